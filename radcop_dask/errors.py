"""The errors and the warnings that users are meant to read."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

# A URL's user and password, and its query, where a signature or a token would be.
_SECRETS = re.compile(r"(?<=://)[^/\s@:]*:[^\s@]*@|(?<=://)[^/\s@]*@|(?<=\S)\?[\w-]+=\S*[^\s;,.)']")


@dataclass(frozen=True)
class Hint:
    """An option as a message names it. By default that is its keyword and flag: `crs (--crs)`."""

    name: str
    has_keyword: bool = field(default=True, kw_only=True)
    has_brackets: bool = field(default=True, kw_only=True)
    is_negated: bool = field(default=False, kw_only=True)

    @property
    def flag(self) -> str:
        """The option on the command line."""
        return f"--{'no-' * self.is_negated}{self.name.replace('_', '-')}"

    @property
    def in_brackets(self) -> "Hint":
        """The flag in brackets, to follow words other than the keyword: `the CRS (--crs)`."""
        return Hint(self.name, has_keyword=False, is_negated=self.is_negated)

    @property
    def as_flag(self) -> "Hint":
        """The flag alone: `--crs`."""
        return Hint(self.name, has_keyword=False, has_brackets=False, is_negated=self.is_negated)

    @property
    def negated(self) -> "Hint":
        """The flag that turns a switch off: `--no-qc`."""
        return Hint(self.name, is_negated=True)

    def spelled(self, flag: str) -> str:
        """Write the hint with another text in the flag's place, or with none."""
        keyword = self.name if self.has_keyword else ""
        return keyword + (f" ({flag})" if flag and self.has_brackets else flag)

    def __str__(self) -> str:
        return self.spelled(self.flag)


# A message is a run of these. An error stands for its own message, and keeps its hints.
MessagePart: TypeAlias = "str | Hint | RadcopError"


class RadcopError(ValueError):
    """Input or settings that cannot be used. The message is one line: the cause and the cure."""

    def __init__(self, message: MessagePart, *more: MessagePart) -> None:
        self.parts: tuple[str | Hint, ...] = tuple(_flattened(message, *more))
        super().__init__(message_of(*self.parts))

    @property
    def options(self) -> tuple[str, ...]:
        """The keywords of the options that the message names, such as `("crs",)`."""
        return tuple(dict.fromkeys(part.name for part in self.parts if isinstance(part, Hint)))

    def with_hints(self, replace: Callable[[Hint], str | Hint]) -> "RadcopError":
        """Return the message with other hints, for a caller whose options have other names."""
        return RadcopError(*(replace(p) if isinstance(p, Hint) else p for p in self.parts))


class UnreadableInputError(RadcopError):
    """A damaged or unreachable file or chunk, at `location`."""

    def __init__(self, message: MessagePart, *more: MessagePart, location: str = "") -> None:
        super().__init__(message, *more)
        self.location = without_secrets(location)


class UnreachableInputError(UnreadableInputError):
    """A file whose bytes could not be had. It may be intact, so it is never skipped."""

    def __init__(
        self,
        message: MessagePart,
        *more: MessagePart,
        location: str = "",
        is_transient: bool = False,
    ) -> None:
        super().__init__(message, *more, location=location)
        self.is_transient = is_transient


class CRSError(RadcopError):
    """A grid whose CRS is missing or does not fit. `cause` is the message without the cure."""

    def __init__(self, cause: str, *cure: MessagePart) -> None:
        super().__init__(cause, *["; "] * bool(cure), *cure)
        self.cause = without_secrets(cause)


class ClusterError(RadcopError):
    """A fault of the workers' set-up, not of the data."""


class RadcopWarning(UserWarning):
    """The work goes on, but something about the data should be known."""


class SmallSampleWarning(RadcopWarning):
    """The record is short for theta maps or for intervals. A report says so on its page."""


class NoIntervalsWarning(SmallSampleWarning):
    """The record is too short to resample."""


class AdviceWarning(RadcopWarning):
    """A default is used where an option would likely serve better."""


class GaugesEndWarning(RadcopWarning):
    """The gauges end before the radar, so its last steps are corrected without them."""


class FindingsWarning(RadcopWarning):
    """Quality control has left values out."""


def message_of(*parts: MessagePart) -> str:
    """Write a message out, as for a warning."""
    return without_secrets("".join(map(str, parts)))


def unknown_station(station: object, known: Iterable[str], holder: str) -> RadcopError:
    """Build the error for an id that is not there."""
    similar = difflib.get_close_matches(str(station), list(known), cutoff=0)
    return RadcopError(f"{holder} has no station {str(station)!r}; the closest ids are {similar}")


def unwritable(location: str, error: OSError) -> OSError:
    """Name the file in the error of a failed write. The error's number, and so its class, stays."""
    reason = error.strerror or error
    message = without_secrets(f"cannot write {location} ({reason})")
    return OSError(error.errno, message) if error.errno else OSError(message)


def listed(names: Sequence[str]) -> str:
    """Name a few things in a message, and count the rest."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def without_secrets(text: str) -> str:
    """Remove credentials from a text that is printed or stored."""
    return _SECRETS.sub("", text) if "://" in text else text


def _flattened(*parts: MessagePart) -> Iterator[str | Hint]:
    for part in parts:
        if isinstance(part, RadcopError):
            yield from part.parts
        else:
            yield part if isinstance(part, Hint) else without_secrets(part)
