"""The errors and the one warning that users are meant to read."""

import re
from collections.abc import Sequence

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


def listed(names: Sequence[str]) -> str:
    """Name a few things in a message, and count the rest."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def without_secrets(text: str) -> str:
    """Remove credentials from a text that is printed or stored."""
    return _SECRETS.sub("", text) if "://" in text else text
