"""The errors and the warnings that users are meant to read."""

import difflib
import re
from collections.abc import Iterable, Sequence

# A URL's user and password, and its query, where a signature or a token would be.
_SECRETS = re.compile(r"(?<=://)[^/\s@:]*:[^\s@]*@|(?<=://)[^/\s@]*@|(?<=\S)\?[\w-]+=\S*[^\s;,.)']")


class RadcopError(ValueError):
    """Input or settings that cannot be used. The message is one line: the cause and the cure."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class UnreadableInputError(RadcopError):
    """A damaged or unreachable file or chunk, at `location`."""

    def __init__(self, message: str, location: str = "") -> None:
        super().__init__(message)
        self.location = without_secrets(location)


class ClusterError(RadcopError):
    """A fault of the workers' set-up, not of the data."""


class RadcopWarning(UserWarning):
    """The work goes on, but something about the data should be known."""


class SmallSampleWarning(RadcopWarning):
    """The record is short for theta maps or for intervals. A report says so on its page."""


class NoIntervalsWarning(SmallSampleWarning):
    """The record is too short to resample."""


class FindingsWarning(RadcopWarning):
    """Quality control has left values out."""


def unknown_station(station: object, known: Iterable[str], holder: str) -> RadcopError:
    """Build the error for an id that is not there."""
    similar = difflib.get_close_matches(str(station), list(known), cutoff=0)
    return RadcopError(f"{holder} has no station {str(station)!r}; the closest ids are {similar}")


def listed(names: Sequence[str]) -> str:
    """Name a few things in a message, and count the rest."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def without_secrets(text: str) -> str:
    """Remove credentials from a text that is printed or stored."""
    return _SECRETS.sub("", text) if "://" in text else text
