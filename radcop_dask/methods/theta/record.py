"""The gauges beside their own cells: whether that is enough to fit, and what it gives pooled."""

import warnings
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.errors import RadcopError, SmallSampleWarning
from radcop_dask.methods.seasons import season_of_steps
from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.calibration import Neighbours, fit_cells
from radcop_dask.methods.theta.parameters import Parameters
from radcop_dask.prepare.alignment import Aligned, by_station
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.marginals.fitted import fit_marginals
from radcop_dask.stats.selection import NO_FAMILY
from radcop_dask.stats.wet import lowest_wet, wet_series

_MOST_POOLED_VALUES = 500_000
COMFORTABLE_PAIRS = 100


class Record(NamedTuple):
    """`cells` and `gauges` as `(gauge, time)`, and the season of each step."""

    cells: Floats
    gauges: Floats
    season: Integers
    settings: FitSettings

    @classmethod
    def of(cls, aligned: Aligned, settings: FitSettings) -> Self:
        """Take the series out of aligned data."""
        season = season_of_steps(aligned.gauges, settings.seasons)
        return cls(by_station(aligned.at_gauges), by_station(aligned.gauges), season, settings)

    def at_steps(self, steps: Mask) -> Self:
        """Keep some steps."""
        if steps.all():
            return self
        cells, gauges = self.cells[:, steps], self.gauges[:, steps]
        return self._replace(cells=cells, gauges=gauges, season=self.season[steps])

    def wet_pairs(self) -> Integers:
        """Count for each gauge the steps at which it and its own cell are wet."""
        lowest = np.float64(lowest_wet(self.settings.wet_threshold))
        return ((self.cells >= lowest) & (self.gauges >= lowest)).sum(axis=1)

    def usable(self) -> Mask:
        """Tell which gauges have a marginal, and so can be a cell's neighbour."""
        wet = wet_series(self.gauges, self.settings.wet_threshold)
        return fit_marginals(wet, "exponential", self.settings.min_pairs).family != NO_FAMILY

    def is_sufficient(self) -> bool:
        """Tell whether any gauge can be fitted against its own cell."""
        return bool((self.usable() & (self.wet_pairs() >= self.settings.min_pairs)).any())

    def season_steps(self) -> list[tuple[Mask, bool]]:
        """Return the steps to fit each season on, and whether they are its own rather than all."""
        seasons = [self.season == index for index in range(len(self.settings.seasons))]
        all_steps = np.ones(len(self.season), bool)
        own = [(steps, self.at_steps(steps).is_sufficient()) for steps in seasons]
        return [(steps if ok else all_steps, ok) for steps, ok in own] or [(all_steps, True)]

    def pooled(self) -> Parameters:
        """Fit all gauges and their cells as if they were one pair."""
        rained = (self.cells + self.gauges > 0) & self.usable()[:, None]  # Neither is missing.
        stride = 1 + int(rained.sum()) // _MOST_POOLED_VALUES
        cell, gauge = self.cells[rained][None, ::stride], self.gauges[rained][None, ::stride]
        pooled = fit_cells(cell, gauge, Neighbours.one_to_one(1), self.settings)
        if pooled.is_thin[0]:
            raise RadcopError(
                "the wet values of the radar or of the gauges are all the same, so no copula can "
                "be fitted; check that both hold rain amounts"
            )
        return pooled

    def shortage(self) -> str:
        """Say why a record is not sufficient."""
        most_pairs, needed = self.wet_pairs().max(initial=0), self.settings.min_pairs
        if most_pairs >= needed:
            return "the wet values of the gauges are all the same"
        return (
            f"too few wet pairs for theta maps: at best a gauge is wet together with its cell at "
            f"{most_pairs} steps, and min_pairs (--min-pairs) is {needed}"
        )

    def warn_if_thin(self) -> None:
        """Warn where the typical gauge is seldom wet together with its own cell."""
        has_data = ~np.isnan(self.cells + self.gauges).all(axis=1)
        seasons = [self.at_steps(steps) for steps, _ in self.season_steps()]
        typical = min(np.median(season.wet_pairs()[has_data]) for season in seasons)
        if typical < COMFORTABLE_PAIRS:
            when = " of a season" if self.settings.seasons else ""
            message = (
                f"a typical gauge is wet together with its cell at only {typical:.0f} steps{when}; "
                f"below {COMFORTABLE_PAIRS}, theta is noisy and can win a maximum by chance"
            )
            warnings.warn(message, SmallSampleWarning, stacklevel=3)
