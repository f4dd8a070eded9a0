"""All that the conditional method learns from a record, for `fit` and for each fold alike."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.methods.conditional.calibration import fit_conditional, rainy_steps
from radcop_dask.methods.conditional.parameters import Conditional
from radcop_dask.methods.conditional.screening import AtGauges, screen
from radcop_dask.methods.conditional.sight import Sight, sight_tolerance
from radcop_dask.methods.seasons import season_of_steps
from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.at_gauges import curves_at_gauges
from radcop_dask.methods.theta.record import Record
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import gauge_points
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.conditional.surroundings import Network
from radcop_dask.stats.lookup import apply_curves, curve_nodes
from radcop_dask.stats.wet import lowest_wet


class Trained(NamedTuple):
    """The parameters, any theta curves of the gauges `(season, node, gauge)`, and the sight."""

    conditional: Conditional
    curves: Floats | None
    sight: Sight

    def screened(self, aligned: Aligned, settings: FitSettings) -> tuple[Network, Floats]:
        """Return the network of the gauges trained on, and their roots in any period."""
        link, spacing, nuggets = self.conditional
        network = Network(gauge_points(aligned.gauges), nuggets, spacing)
        rain, cell, box = (side.values for side in aligned[1:])
        season = season_of_steps(aligned.gauges, settings.seasons)
        theta = theta_at_gauges(cell, season, self.curves, settings.wet_threshold)
        at_gauges, blind = AtGauges(rain, cell, box, theta), self.sight.is_blind(*aligned.centres)
        return network, screen(at_gauges, link, network, network.candidates(), blind).roots

    def variables(self, settings: FitSettings) -> dict[str, xr.Variable]:
        """Label all for the model."""
        variables = self.conditional.variables() | self.sight.variables()
        if self.curves is not None:
            described = {
                "long_name": "Multiple Theta in the gauge's cell, without it",
                "units": "mm",
            }
            curves = xr.Variable(("season", "radar_amount", "station"), self.curves, described)
            variables["gauge_curve"] = curves if settings.seasons else curves.isel(season=0)
            nodes = curve_nodes(settings.wet_threshold)
            variables["radar_amount"] = xr.Variable("radar_amount", nodes, {"units": "mm"})
        return variables


def train(aligned: Aligned, record: Record, sight: Sight) -> Trained:
    """Fit the conditional method on aligned data, of which `record` holds the series."""
    threshold = record.settings.wet_threshold
    curves = curves_at_gauges(aligned, record) if record.is_sufficient() else None
    steps = rainy_steps(aligned.gauges.values, aligned.at_gauges.values, threshold)
    sides = aligned.gauges, aligned.at_gauges, aligned.around_gauges
    rain, cell, box = (side.values[steps] for side in sides)
    theta = theta_at_gauges(cell, record.season[steps], curves, threshold)
    own_sight = sight.at(*aligned.centres)
    wet_steps = (record.cells >= lowest_wet(threshold)).sum(axis=1)
    tolerance = sight_tolerance(
        float(np.median(wet_steps[wet_steps > 0])) if wet_steps.any() else 0
    )
    at_gauges, points = AtGauges(rain, cell, box, theta), gauge_points(aligned.gauges)
    return Trained(
        fit_conditional(at_gauges, points, own_sight, tolerance, threshold), curves, sight
    )


def theta_at_gauges(
    cell: Floats, season: Integers, curves: Floats | None, threshold: float
) -> Floats:
    """Look `cell (time, gauge)` up in its season's curves. Without curves, the result is NaN."""
    theta = np.full(cell.shape, np.nan, np.float32)
    if curves is not None:
        for index in np.unique(season):
            theta[season == index] = apply_curves(cell[season == index], curves[index], threshold)
    return theta
