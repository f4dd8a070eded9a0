"""The small synthetic archive that the manual's pictures show, and what is made from it."""

from dataclasses import replace
from functools import cached_property

import xarray as xr

import radcop_dask as rc


class Sample:
    """Computes each result once, for all pictures."""

    @cached_property
    def archive(self) -> rc.SyntheticArchive:
        """Radar, gauges and the true rain, in memory."""
        made = rc.synthetic_archive(shape=(64, 64), steps=2000, stations=20, seed=1)
        return replace(made, radar=made.radar.compute(), truth=made.truth.compute())

    @cached_property
    def model(self) -> rc.Model:
        """The model of all gauges."""
        return rc.fit(self.archive.radar, self.archive.gauges)

    @cached_property
    def corrected(self) -> xr.Dataset:
        """The conditional mean."""
        return self._corrected("mean")

    @cached_property
    def matched(self) -> xr.Dataset:
        """The field with the gauges' frequencies."""
        return self._corrected("matched")

    def _corrected(self, estimator: str) -> xr.Dataset:
        radar, gauges = self.archive.radar, self.archive.gauges
        return rc.correct(radar, self.model, gauges=gauges, estimator=estimator).compute()
