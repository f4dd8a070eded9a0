"""HIRAIN on data drawn from its own model, where the truth is known.

python -m benchmarks.hirain_calibration
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

from radcop_dask.methods.hirain.fields import (
    LatentFields,
    Neighbourhoods,
    kriged_mean,
    predictive_probability,
)
from radcop_dask.methods.hirain.priors import Priors, estimate_priors, thesis_priors
from radcop_dask.methods.hirain.sampler import (
    Network,
    Observations,
    Schedule,
    assess_convergence,
    sample_posterior,
)

SHAPE, CELL_KM, HELD_OUT = (40, 40), 20.0, 40


def draw_field(distances: np.ndarray, priors: Priors, random: np.random.Generator) -> tuple:
    """Return a field without a trend, its variance, and the position of its range."""
    position = random.choice(len(priors.ranges()), p=np.exp(priors.log_masses()))
    freedom = priors.variance_freedom
    variance = freedom * priors.variance_scale / random.chisquare(freedom)
    root = np.linalg.cholesky(variance * np.exp(-distances / priors.ranges()[position]))
    return root @ random.standard_normal(len(root)), variance, position


def trials(count: int, sites: int, schedule: Schedule) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return per trial the truth's rank among the draws, and the forecasts at held-out places."""
    random, priors = np.random.default_rng(0), thesis_priors(month=6)
    places = random.choice(np.prod(SHAPE), sites + HELD_OUT, replace=False)
    nodes = np.column_stack(np.unravel_index(places, SHAPE))
    points, fields = nodes * CELL_KM, LatentFields(SHAPE, (CELL_KM, CELL_KM))
    network = Network.of(points[:sites], priors)
    near, ones = Neighbourhoods.of(points[sites:], network), np.ones((1, len(places)))
    ranks, forecasts = [], []
    while len(ranks) < count:
        # Wide enough to stand for the flat prior. Choosing trials by their data changes nothing.
        intercept = random.uniform(-18, 18)
        field, variance, position = draw_field(cdist(points, points), priors, random)
        wet = (random.random(len(places)) < expit(intercept + field)) * 1.0
        if not 3 <= wet[:sites].sum() <= sites - 3:
            continue
        observed = Observations(wet[:sites], ones[0, :sites], ones[:, :sites])
        found = sample_posterior(network, observed, schedule, random)
        intercepts = found.coefficients[:, 0]
        truths = {
            "field": (found.residuals[:, 0] + intercepts, field[0] + intercept),
            "intercept": (intercepts, intercept),
            "variance": (found.variances, variance),
            "range": (
                found.range_positions + random.random(len(intercepts)),
                position + random.random(),
            ),
        }
        ranks.append({
            name: ((draws < truth).sum() + random.random()) / (len(draws) + 1)
            for name, (draws, truth) in truths.items()
        } | {"failed": assess_convergence(found.trace, network.ranges).has_failed})  # fmt: skip
        mean = kriged_mean(fields, network, nodes[:sites], found).take(places[sites:])
        chances = predictive_probability(mean, ones[:, sites:].astype("f4"), near, network, found)
        forecasts.append(pd.DataFrame({"probability": chances, "wet": wet[sites:]}))
    return pd.DataFrame(ranks), pd.concat(forecasts)


def recovered_priors(priors: Priors, steps: int, sites: int) -> Priors | None:
    """Estimate the priors from occurrences that were drawn with them."""
    random = np.random.default_rng(1)
    points = random.uniform(0, 800, (sites, 2))
    fields = np.array([draw_field(cdist(points, points), priors, random)[0] for _ in range(steps)])
    return estimate_priors(points, (random.random(fields.shape) < expit(fields - 2)) * 1.0)


if __name__ == "__main__":
    ranks, forecasts = trials(200, 121, Schedule())
    print(f"chains flagged as failed: {ranks.pop('failed').mean():.3f}")
    covered = {
        f"{level:.0%} interval": ((ranks - 0.5).abs() < level / 2).mean() for level in (0.5, 0.9)
    }
    print(pd.DataFrame(covered).round(3))
    print(forecasts.groupby(np.minimum(forecasts["probability"] // 0.2, 4)).mean().round(3))
    for known in (
        thesis_priors(6),
        thesis_priors(1),
        Priors(100, 20, 7.1, 400),
        Priors(100, 4, 7.1, 1000),
    ):
        print(tuple(known), "->", recovered_priors(known, 300, 121))
