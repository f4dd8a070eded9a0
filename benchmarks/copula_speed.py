"""Time per pair of each copula family beside pyvinecopulib, on one core."""

from functools import partial

import numpy as np
import pyvinecopulib as pv
from numpy.typing import NDArray
from scipy import stats

import radcop_dask as rc
from benchmarks.measure import median_seconds
from benchmarks.reference_fit import pseudo_observations
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.methods.theta.ranks import rank_pairs
from radcop_dask.numerics.wet import wet_series

Series = NDArray[np.float32]

REFERENCE_CELLS = 2


def fit_ours(name: str, cells: Series, gauges: Series) -> NDArray[np.float64]:
    """Go from rain series to the theta of every pair."""
    neighbours = np.tile(np.arange(len(gauges)), (len(cells), 1))
    batches = rank_pairs(wet_series(cells, 0.1), wet_series(gauges, 0.1), neighbours, 15)
    return np.concatenate([COPULAS[name].fit(pairs).theta for pairs in batches])


def fit_reference(name: str, samples: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """Go from ready pseudo-observations to theta."""
    copula = pv.Bicop(family=getattr(pv.families, name))
    return np.array([copula.fit(sample).parameters[0, 0] for sample in samples])


def main() -> None:
    """Print one line per family."""
    archive = rc.synthetic_archive()
    cells = np.ascontiguousarray(archive.radar[:, 2::5, 2::5].values.reshape(4416, -1).T)
    gauges = np.ascontiguousarray(archive.gauges.values.T)

    def rank() -> list[NDArray[np.float64]]:
        return [pseudo_observations(c, g) for c in cells[:REFERENCE_CELLS] for g in gauges]

    samples = rank()
    taus = np.array([stats.kendalltau(*sample.T).statistic for sample in samples])
    print(f"{np.mean([len(sample) for sample in samples]):.0f} values a pair; times in µs a pair")
    print("family       ours   scipy ranks   pyvinecopulib   ratio   without ranks   theta off by")
    for name in COPULAS:
        ours, theirs = partial(fit_ours, name, cells, gauges), partial(fit_reference, name, samples)
        # pyvinecopulib searches no further than 0.1 from the sample's tau.
        free = np.abs(COPULAS[name].tau_from_theta(theirs()) - taus) < 0.0999
        difference = np.abs(ours()[: len(samples)] / theirs() - 1)[free].max()
        seconds = median_seconds({"ours": ours, "ranks": rank, "theirs": theirs}, 5)
        own = 1e6 * seconds["ours"] / (len(cells) * len(gauges))
        ranks, other = (1e6 * seconds[job] / len(samples) for job in ("ranks", "theirs"))
        print(
            f"{name:9}{own:8.1f}{ranks:14.0f}{other:16.0f}{(ranks + other) / own:8.0f}"
            f"{other / own:16.0f}{difference:15.1e}"
        )


if __name__ == "__main__":
    main()
