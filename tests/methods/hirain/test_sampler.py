import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

from benchmarks.hirain_calibration import recovered_priors, trials
from radcop_dask.methods.hirain.fields import (
    LatentFields,
    Neighbourhoods,
    kriged_mean,
    predictive_probability,
)
from radcop_dask.methods.hirain.priors import Priors, thesis_priors
from radcop_dask.methods.hirain.sampler import Network, Observations, Schedule, sample_posterior
from radcop_dask.methods.hirain.simulation import Terms, is_separated, with_pseudo_gauges

# Five sites, and a sixth place to predict at.
NODES = np.array([[0, 0], [1, 1], [2, 9], [8, 3], [9, 9], [4, 4]])
DESIGN = np.array([np.ones(6), [-1.0, 0.5, 1.2, -0.8, 0.1, 0.9]])
WET, GAUGES = np.array([1.0, 5, 1, 1, 2]), np.array([6.0, 6, 3, 3, 3])
PRIORS = Priors(8, 2, 3, 150)


def brute_force(count=40_000):
    """Weigh draws from the priors by the likelihood, range by range. Nothing is integrated out."""
    random, sums = np.random.default_rng(0), []
    for km in PRIORS.ranges():
        mass = stats.invgamma(PRIORS.range_shape, scale=PRIORS.range_scale).pdf(km) * km
        variance = 8 * 2 / random.chisquare(8, count)
        coefficients = random.normal(0, 2.5, (count, 2))
        factor = np.linalg.cholesky(np.exp(-10 * cdist(NODES, NODES) / km))
        field = np.sqrt(variance)[:, None] * (random.normal(size=(count, 6)) @ factor.T)
        field += coefficients @ DESIGN
        likelihood = field[:, :5] @ WET - np.logaddexp(0, field[:, :5]) @ GAUGES
        weights = mass * np.exp(likelihood + (coefficients**2).sum(1) / (2 * 2.5**2))
        values = [*field.T, *(field**2).T, *coefficients.T, np.log(variance), expit(field[:, 5])]
        sums.append([weights.sum(), weights.sum() * np.log(km), *(values @ weights)])
    total = np.sum(sums, 0)
    return np.split(total[1:] / total[0], [1, 7, 13, 15, 16])


def test_sampler_and_predictions_match_brute_force_integration():
    log_range, means, squares, coefficients, log_variance, probability = brute_force()
    deviations = np.sqrt(squares - means**2)
    network, random = Network.of(10.0 * NODES[:5], PRIORS), np.random.default_rng(1)
    observed = Observations(WET, GAUGES, DESIGN[:, :5].copy())
    found = sample_posterior(network, observed, Schedule(205_000, 5_000, 20), random)

    at_sites = found.residuals + found.coefficients @ observed.design
    assert at_sites.mean(0) == pytest.approx(means[:5], abs=0.04)
    assert at_sites.std(0) == pytest.approx(deviations[:5], rel=0.04)
    assert found.coefficients.mean(0) == pytest.approx(coefficients, abs=0.06)
    assert np.log(found.variances).mean() == pytest.approx(log_variance[0], abs=0.03)
    assert np.log(network.ranges[found.range_positions]).mean() == pytest.approx(
        log_range[0], abs=0.03
    )
    assert found.trace.field_acceptance == pytest.approx(0.6, abs=0.06)
    assert found.trace.range_acceptance == pytest.approx(0.25, abs=0.05)

    fields, near = LatentFields((10, 10), (10, 10)), Neighbourhoods.of(10.0 * NODES[5:], network)
    mean = kriged_mean(fields, network, NODES[:5], found)[4, 4:5]
    predicted = predictive_probability(mean, DESIGN[:, 5:].astype("f4"), near, network, found)
    assert predicted == pytest.approx(probability, abs=0.012)
    drawn = np.array([
        fields.conditional(fields.noise(random), variance, network, position, NODES[:5], residuals)
        for residuals, _, variance, position in zip(*(v[:2500] for v in found[:4]), strict=True)
    ])  # fmt: skip
    assert drawn[:, *NODES[:5].T] == pytest.approx(found.residuals[:2500], abs=1e-3)
    unseen = drawn[:, 4, 4] + found.coefficients[:2500] @ DESIGN[:, 5]
    assert unseen.mean() == pytest.approx(means[5], abs=0.12)
    assert unseen.std() == pytest.approx(deviations[5], rel=0.06)


def test_posterior_is_calibrated_on_data_from_the_model():
    ranks, forecasts = trials(120, 30, Schedule(2500, 500, 20))
    assert ranks.pop("failed").mean() < 0.2
    assert min(stats.kstest(column, "uniform").pvalue for _, column in ranks.items()) > 0.005
    bins = forecasts.groupby(forecasts["probability"] // 0.25).mean()
    assert bins["wet"].values == pytest.approx(bins["probability"].values, abs=0.05)


@pytest.mark.parametrize("km", [3, 40, 2000])
def test_fields_have_the_exact_variogram_at_any_range(km):
    fields = LatentFields((5, 8), (7.0, 4.0))
    noise = fields.noise(np.random.default_rng(0))
    # A field is linear in its noise, so the responses to each number give its covariances.
    responses = []
    for part in noise:
        for index in range(part.size):
            noise.spectrum[:], noise.slopes[:], part.flat[index] = 0, 0, 1
            responses.append(fields.unconditional(noise, km).ravel())
    points = np.indices((5, 8)).reshape(2, -1).T * (7.0, 4.0)
    semivariances = cdist(*[np.transpose(responses)] * 2, "sqeuclidean") / 2
    assert semivariances == pytest.approx(1 - np.exp(-cdist(points, points) / km), rel=1e-3)


def test_discrete_range_prior_is_the_thesis_inverse_gamma():
    for month, scale in {4: 1000, 5: 2000, 9: 2000, 10: 1000}.items():
        priors = thesis_priors(month)
        assert np.exp(priors.log_masses()) @ priors.ranges() == pytest.approx(scale / 6.1, rel=0.01)


@pytest.mark.parametrize("known", [thesis_priors(6), Priors(100, 20, 7.1, 400)])
def test_lorelograms_recover_the_priors(known):
    found = recovered_priors(known, steps=200, sites=100)
    assert np.log(found) == pytest.approx(np.log(known), abs=np.log(1.7))


@pytest.mark.parametrize(
    ("wet", "covariate", "expected"),
    [
        ([1, 0, 1, 0], [], False),
        ([1, 1, 1, 1], [], True),
        ([1, 1, 0, 0], [[4, 3, 2, 1]], True),
        ([1, 1, 0, 0], [[4, 0, 0, 0]], True),
        ([1, 1, 0, 0], [[4, 2, 3, 1]], False),
        ([1, 1, 0, 0], [[4, 2, 3, 1], [0, 3, -1, 0]], True),
    ],
)
def test_separation_is_found_and_pseudo_gauges_end_it(wet, covariate, expected):
    observed = Observations(np.array(wet, float), np.ones(4), np.array([[1.0] * 4, *covariate]))
    assert is_separated(observed) == expected
    assert not is_separated(with_pseudo_gauges(observed))


def test_terms_leave_out_what_the_sites_cannot_estimate():
    first, second = np.random.default_rng(0).normal(size=(2, 20))
    mostly_missing = np.where(np.arange(20) < 5, second, np.nan)
    terms = Terms.of(np.array([first, np.zeros(20), 3 - 2 * first, mostly_missing, second]))
    assert terms.used.tolist() == [True, False, False, False, True]
    far_out = (first.max() - first.mean()) / first.std()
    assert terms.design(np.array([[99, 0, 0, 0, np.nan]]).T)[:, 0] == pytest.approx([1, far_out, 0])
    assert not Terms.of(first[None, :5]).used.any()
