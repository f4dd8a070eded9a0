"""The one error and the one warning that users are meant to read."""


class RadcopError(ValueError):
    """Input or settings that cannot be used. The message is one line: the cause and the cure."""


class RadcopWarning(UserWarning):
    """The work goes on, but something about the data should be known."""
