"""Scores of yes-or-no forecasts and their probabilities (Pscheidt 2017, chapter 7), and the FSS.

Each is a function of sums that add up over steps and chunks. One that is undefined is NaN.
"""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.compiled import helper, kernel


class Contingency(NamedTuple):
    """The counts of a contingency table, each of any shape."""

    hits: Floats
    false_alarms: Floats
    misses: Floats
    correct_negatives: Floats

    @classmethod
    def of(cls, forecast: Mask, observed: Mask) -> Self:
        """Count forecasts of the observations' shape, or several members of that shape."""
        hits, forecasts = np.count_nonzero(forecast & observed), np.count_nonzero(forecast)
        misses = np.count_nonzero(observed) * (forecast.size // max(observed.size, 1)) - hits
        counts = hits, forecasts - hits, misses, forecast.size - forecasts - misses
        return cls(*np.array(counts, float))

    def frequency_bias(self) -> Floats:
        """Return forecast events over observed events."""
        return ratio(self.hits + self.false_alarms, self.hits + self.misses)

    def probability_of_detection(self) -> Floats:
        """Return the fraction of the observed events that were forecast."""
        return ratio(self.hits, self.hits + self.misses)

    def false_alarm_ratio(self) -> Floats:
        """Return the fraction of the forecast events that were not observed."""
        return ratio(self.false_alarms, self.hits + self.false_alarms)

    def critical_success_index(self) -> Floats:
        """Return hits over all events that were forecast or observed."""
        return ratio(self.hits, self.hits + self.misses + self.false_alarms)

    def log_odds_ratio(self) -> Floats:
        """Return `log(hits * correct negatives / (misses * false alarms))`."""
        odds = ratio(self.hits * self.correct_negatives, self.misses * self.false_alarms)
        return np.log(np.where(odds > 0, odds, np.nan))

    def equitable_threat_score(self) -> Floats:
        """Return hits over all forecast or observed events, both less the hits of chance."""
        forecast, observed = self.hits + self.false_alarms, self.hits + self.misses
        chance = ratio(forecast * observed, forecast + self.misses + self.correct_negatives)
        return ratio(self.hits - chance, forecast + self.misses - chance)

    def hanssen_kuipers(self) -> Floats:
        """Return the probability of detection less that of a false detection."""
        false = ratio(self.false_alarms, self.false_alarms + self.correct_negatives)
        return self.probability_of_detection() - false


CATEGORICAL_SCORES = {
    "frequency_bias": Contingency.frequency_bias,
    "pod": Contingency.probability_of_detection,
    "far": Contingency.false_alarm_ratio,
    "log_odds_ratio": Contingency.log_odds_ratio,
    "ets": Contingency.equitable_threat_score,
    "hanssen_kuipers": Contingency.hanssen_kuipers,
}


def squared_errors(probability: Floats, observed: Mask) -> float:
    """Return the sum whose mean is the Brier score."""
    return float(np.square(probability.astype(float) - observed).sum())


def brier_skill(brier_score: Floats, base_rate: Floats, climatology: Floats) -> Floats:
    """Return the skill against always forecasting the probability `climatology`."""
    reference = base_rate * (1 - climatology) ** 2 + (1 - base_rate) * climatology**2
    return 1 - ratio(brier_score, reference)


def best_cut(cuts: Floats, brier_scores: Floats, frequency_biases: Floats) -> float:
    """Choose, of the cuts within 5 % of the best Brier score, the one that is least biased."""
    usable = (frequency_biases > 0) & np.isfinite(brier_scores)
    if not usable.any():
        return np.nan
    usable &= brier_scores <= 1.05 * brier_scores[usable].min()
    return float(cuts[usable][np.abs(np.log(frequency_biases[usable])).argmin()])


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with NaN for a division by 0."""
    return numerator / np.where(denominator != 0, denominator, np.nan)


def fractions_skill(sums: Floats) -> Floats:
    """Return the fractions skill score (FSS) of Roberts and Lean (2008).

    It is `1 - sum((f - o)**2) / sum(f**2 + o**2)`, given `fraction_sums` on the last axis.
    """
    return 1 - ratio(sums[..., 0], sums[..., 1])


@kernel
def fraction_sums(members: Mask, observed: Mask, windows: Integers) -> Floats:
    """Return both sums over all cells and members, for square windows of odd widths in cells.

    There is no event beyond the grid's edge.
    """
    (rows, columns), halo = observed.shape, windows.max() // 2
    sums, observed_area = np.zeros((len(windows), 2)), _summed_area(observed, halo)
    for member in members:
        forecast_area = _summed_area(member, halo)
        for index, width in enumerate(windows):
            first, errors, reference = halo - width // 2, 0.0, 0.0
            for row in range(first, first + rows):
                above, below = forecast_area[row, first:], forecast_area[row + width, first:]
                over, under = observed_area[row, first:], observed_area[row + width, first:]
                for left in range(columns):
                    f = float(below[left + width] - below[left] - above[left + width] + above[left])
                    o = float(under[left + width] - under[left] - over[left + width] + over[left])
                    errors += (f - o) ** 2
                    reference += f * f + o * o
            sums[index, 0] += errors
            sums[index, 1] += reference
    return sums


@helper
def _summed_area(event: Mask, halo: int) -> Integers:
    """Count the events above and to the left of each corner, on the grid with an empty halo."""
    rows, columns = event.shape
    table = np.zeros((rows + 2 * halo + 1, columns + 2 * halo + 1), np.int32)
    for row in range(halo, rows + 2 * halo):
        count = 0
        for column in range(halo, columns + 2 * halo):
            if row < halo + rows and column < halo + columns:
                count += event[row - halo, column - halo]
            table[row + 1, column + 1] = table[row, column + 1] + count
    return table
