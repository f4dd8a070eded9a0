"""Whether members are as uncertain of an area's mean as they should be, on known truth."""

import warnings
from functools import partial

import numpy as np
import xarray as xr

import radcop_dask as rc
from radcop_dask.methods.ensemble.validation import coverage, ensemble_crps

_SIDES, _MEMBERS = (1, 4, 16), 30


def scores(members: xr.DataArray, truth: xr.DataArray, radar: xr.DataArray, side: int) -> str:
    """Score the means of squares in which the radar is wet."""
    members, truth, radar = (
        cube.coarsen(y=side, x=side).reduce(np.mean).values for cube in (members, truth, radar)
    )
    wet = (radar >= 0.1) & np.isfinite(members[0])
    crps = ensemble_crps(members[:, wet], truth[wet]).mean()
    return f"{side} km: covers {coverage(members[:, wet], truth[wet], 0.9):.0%}, CRPS {crps:.3f}"


def main() -> None:
    """Print the default ensemble, the same with each cell's members shuffled, and the paper's."""
    warnings.simplefilter("ignore", rc.RadcopWarning)
    archive = rc.synthetic_archive(shape=(64, 64), steps=1000, stations=20)
    radar, truth = rc.open_radar(archive.radar.compute()), archive.truth.compute()
    steps = np.flatnonzero(radar.mean(["y", "x"]) > 0.05)[::2][:50]
    drawn = {}
    for method in ("conditional", "gaussian", "student"):
        model = rc.fit(radar, archive.gauges) if method == "conditional" else None
        draw = partial(
            rc.ensemble, gauges=archive.gauges, members=_MEMBERS, method=method, model=model
        )
        drawn[method] = draw(radar[steps], parameters=draw(radar))["precipitation"].compute()
    shuffled = np.random.default_rng(0).permuted(drawn["conditional"].values, axis=0)
    drawn["conditional, cells independent"] = drawn["conditional"].copy(data=shuffled)
    for name, members in drawn.items():
        print(
            name, *(scores(members, truth[steps], radar[steps], side) for side in _SIDES), sep=" | "
        )


if __name__ == "__main__":
    main()
