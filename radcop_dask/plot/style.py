"""Colours that the colour-blind can tell apart, and new axes."""

from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's.
BLUE, VERMILION, GREEN, ORANGE, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
GREY, MISSING = "#666666", "#d4d4d4"
# Paul Tol's muted scheme.
AREAS = "#88ccee #cc6677 #ddcc77 #117733 #332288 #aa4499 #44aa99 #999933 #882255".split()  # noqa: SIM905

_LINES = ((BLUE, "-"), (VERMILION, "--"), (GREEN, "-."), (ORANGE, ":"), (PURPLE, (0, (5, 1, 1, 1))))


def line(number: int) -> dict[str, Any]:
    """Return the style of one line among several. They also differ without colour."""
    colour, dashes = _LINES[number % len(_LINES)]
    return {"color": colour, "linestyle": dashes}


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # It picks a window system, which a report has no use for.

    return plt.subplots(layout="constrained")[1]
