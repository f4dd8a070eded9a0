"""What the held-out gauges say."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from radcop_dask.errors import RadcopError
from radcop_dask.methods.options import check_choice
from radcop_dask.plot.style import BLUE, GREY, VERMILION, axes_or_new, line
from radcop_dask.verify.scoring import RAW, judged_names
from radcop_dask.verify.validation_result import Validation, pooled_scores, sample_of

_LABELS = {
    "rmse": "RMSE (mm per step)",
    "mae": "MAE (mm per step)",
    "r": "Pearson's r",
    "tau": "Kendall's tau",
    "nse": "Nash-Sutcliffe efficiency",
    "volume_bias": "volume bias",
}
_HIGHER_IS_BETTER = ("r", "tau", "nse")


def scores(validation: Validation, *, score: str = "rmse", ax: Axes | None = None) -> Axes:
    """Draw a bar for each method's pooled score. One that is worse than raw radar is hatched.

    `score` is "rmse", "mae", "r", "tau", "nse" or "volume_bias".
    """
    check_choice("score", score, list(_LABELS), has_flag=False)
    values, ax = pooled_scores(validation)[score], axes_or_new(ax)
    loss = -values if score in _HIGHER_IS_BETTER else values.abs()
    for place, method in enumerate(values.index):
        is_worse = loss[method] > loss[RAW]
        colour = GREY if method == RAW else VERMILION if is_worse else BLUE
        ax.barh(place, values[method], color=colour, hatch="//" * int(is_worse), edgecolor="white")
    ax.axvline(values[RAW], color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(values)), values.index, parse_math=False)
    ax.set(xlabel=_LABELS[score], ylim=(len(values) - 0.5, -0.5))
    if score == "volume_bias":
        ax.locator_params("x", nbins=4)  # Signed percentages are wide.
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def calibration(validation: Validation, *, ax: Axes | None = None) -> Axes:
    """Draw how often each method's central intervals hold the gauge, against how often they should.

    Below the diagonal, the intervals are too narrow.
    """
    predictions, wet = validation.predictions, sample_of(validation.predictions).wet
    names = {method: judged_names(method)[1] for method in pooled_scores(validation).index}
    pits = {method: predictions[n].values[wet] for method, n in names.items() if n in predictions}
    if not wet.any():
        raise RadcopError("there is no rain to score at the gauges")
    if not pits:
        raise RadcopError("no method with a distribution, such as the conditional one, was scored")
    nominal, ax = np.linspace(0, 1, 21), axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for number, (method, pit) in enumerate(pits.items()):
        covered = np.searchsorted(np.sort(2 * abs(pit - 0.5)), nominal, "right") / len(pit)
        ax.plot(nominal[:-1], covered[:-1], label=method, **line(number))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect=1)
    ax.set(xlabel="probability of the interval", ylabel="held-out values within it")
    ax.legend(frameon=False, loc="lower right", fontsize="small")
    return ax
