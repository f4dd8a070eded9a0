"""The one error and the one warning that users are meant to read."""

from collections.abc import Sequence


class RadcopError(ValueError):
    """Input or settings that cannot be used. The message is one line: the cause and the cure."""


class RadcopWarning(UserWarning):
    """The work goes on, but something about the data should be known."""


def listed(names: Sequence[str]) -> str:
    """Name a few things in a message, and count the rest."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
