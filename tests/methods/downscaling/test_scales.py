import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from radcop_dask.geostat.random_fields import GaussianFields
from radcop_dask.methods.downscaling import validation
from radcop_dask.methods.downscaling.fields import (
    FieldGenerator,
    NoiseIndex,
    Texture,
    fit_texture,
    pad_margin,
)
from radcop_dask.methods.downscaling.interpolation import Interpolation, conserve_means
from radcop_dask.methods.downscaling.scales import (
    PROBABILITIES,
    JointHistogram,
    Marginals,
    Scales,
    SubPixel,
    _fit_family,
    as_cells,
    coarsen,
    field_wide,
)
from radcop_dask.methods.theta.copulas import COPULAS

FACTOR, DRY_RATE, SPREAD = 8, -3.0, 0.5
LEVELS = (np.arange(4000) + 0.5) / 4000


@pytest.fixture(scope="module")
def known():
    """Gamma depths, in which values are dry at a known rate and else lognormal."""
    random = np.random.default_rng(0)
    depths = random.gamma(0.8, 2.0, (80, 80))
    shape = (80, 80, FACTOR, FACTOR)
    is_wet = random.random(shape) > np.exp(DRY_RATE * depths)[..., None, None]
    is_wet[..., 0, 0] |= ~is_wet.any(axis=(2, 3))
    values = is_wet * random.lognormal(0, SPREAD, shape)
    values *= (depths / values.mean(axis=(2, 3)))[..., None, None]
    return depths, values.swapaxes(1, 2).reshape(80 * FACTOR, -1).astype(np.float32)


@pytest.fixture(scope="module")
def scales(known):
    return Scales.fit(JointHistogram.of(known[1], FACTOR), FACTOR, "empirical")


def smooth_depths(count, side, seed=0):
    gaussian = GaussianFields.of(lambda d: np.exp(-d / 3), (side, side), (1, 1), 15)
    random = np.random.default_rng(seed)
    return np.maximum([gaussian.draw(random) + 0.8 for _ in range(count)], 0) ** 2


def test_the_marginal_and_the_dry_rate_are_recovered(known, scales):
    shape, _, scale = stats.gamma.fit(known[0].ravel(), floc=0)
    assert scales.marginals[:2] == pytest.approx((shape, scale), rel=1e-5)
    assert scales.dry_rate == pytest.approx(DRY_RATE, rel=0.03)


def test_the_exponent_of_a_cascade_is_recovered():
    # Each halving wets three of four children, so the mean wet depth grows by 4 / 3.
    fine = np.random.default_rng(0).gamma(1.0, 1.0, (10, 10))
    for _ in range(3):
        fine = np.kron(fine, np.array([[0, 4], [4, 4]]) / 3)
    marginals = Scales.fit(JointHistogram.of(fine, 8), 8, "empirical").marginals
    assert marginals.exponent == pytest.approx(-np.log2(4 / 3))
    assert marginals.fine.scale / marginals.coarse.scale == pytest.approx((4 / 3) ** 3)


@pytest.mark.parametrize("depth", [0.5, 3.0, 500.0])
def test_a_cell_gets_its_true_distribution_even_beyond_the_training(scales, depth):
    dry, levels = np.exp(DRY_RATE * depth), np.array([0.1, 0.5, 0.9])
    wet = stats.lognorm(SPREAD, scale=depth / (1 - dry) * np.exp(-(SPREAD**2) / 2))
    expected = np.nan_to_num(wet.ppf((levels - dry) / (1 - dry)))
    found = scales.subpixel().quantiles(np.array([depth]), levels)[0]
    np.testing.assert_allclose(found, expected, rtol=0.06)


@pytest.mark.parametrize("copula", ["empirical", *COPULAS])
def test_distributions_rise_and_have_the_coarse_mean(known, copula):
    subpixel = Scales.fit(JointHistogram.of(known[1][:80], FACTOR), FACTOR, copula).subpixel()
    depths = np.array([0.1, 1, 10, 1000])
    quantiles = subpixel.quantiles(depths, LEVELS)
    assert (np.diff(quantiles) >= 0).all()
    np.testing.assert_allclose(quantiles.mean(axis=1), depths, rtol=0.01)


def test_a_gaussian_copula_is_recovered_from_its_slices():
    marginals, depths = Marginals(0.7, 2.0, -0.1, 4), np.geomspace(0.05, 15, 12)
    given = stats.norm.ppf(stats.gamma.cdf(depths, 0.7, scale=2))[:, None]
    ranks = stats.norm.cdf(0.8 * given + 0.6 * stats.norm.ppf(PROBABILITIES))
    empirical = SubPixel.of(depths, stats.gamma.ppf(ranks, 0.7), -5, 4)
    assert _fit_family(COPULAS["gaussian"], marginals, empirical, depths)[2] == pytest.approx(
        0.8, 1e-3
    )


def test_histograms_of_blocks_add_up(known):
    whole = JointHistogram.of(known[1], FACTOR)
    merged = JointHistogram.of(known[1][:160], FACTOR).merged(
        JointHistogram.of(known[1][160:], FACTOR)
    )
    for first, second in zip(whole, merged, strict=True):
        np.testing.assert_array_equal(first, second)


def test_distances_agree_with_scipy(known, scales):
    fine, other = known[1][:8, :160], known[1][8:16, :160]
    depths = coarsen(fine, FACTOR)
    observed, simulated = (validation.sorted_values(f, FACTOR, depths > 0) for f in (fine, other))
    cells = as_cells(fine, FACTOR).reshape(20, -1)
    expected = list(map(stats.wasserstein_distance, cells, simulated))
    np.testing.assert_allclose(validation.between_samples(observed, simulated), expected, rtol=1e-5)

    shape, _, scale = stats.gamma.fit(depths[0], floc=0)
    wide = stats.gamma.ppf(LEVELS, shape, scale=scale * FACTOR**-scales.marginals.exponent)
    expected = [
        stats.wasserstein_distance(cell, [0, *wide], None, [dry, *np.full(4000, (1 - dry) / 4000)])
        for cell, dry in zip(cells, scales.subpixel().dry_fraction(depths[0]), strict=True)
    ]
    found = validation.to_distribution(observed, depths[0], field_wide(depths[0], scales))
    assert found.mean() == pytest.approx(np.mean(expected), rel=0.03)


@pytest.mark.parametrize("kernel", [Interpolation.spline, Interpolation.lanczos])
def test_interpolation_keeps_means_and_even_slopes(kernel):
    interpolate = kernel(5).mean_preserving()
    radius = len(interpolate.weights) // 2
    coarse = np.random.default_rng(0).random((12, 14))
    inner = coarse[radius:-radius, radius:-radius]
    np.testing.assert_allclose(coarsen(interpolate(coarse), 5), inner, atol=1e-6)
    ramp = interpolate(np.tile(np.arange(14.0), (12, 1)))
    np.testing.assert_allclose(np.diff(ramp), 1 / 5, atol=1e-5)


ALL_BITS_SET = np.uint32(2**32 - 1).view(np.float32)
DEPTHS = st.sampled_from(np.float32([0, 1e-30, 1e-6, 0.1, 3, 2000, np.nan]).tolist())


@given(arrays(np.float32, st.tuples(st.integers(1, 5), st.integers(1, 5)), elements=DEPTHS))
def test_any_map_keeps_its_means_its_dry_cells_and_its_gaps(scales, coarse):
    texture = Texture(np.array([0.3, 0.5, 0.5]), 0.0, 0.1)
    fine = FieldGenerator.of(scales).generate(pad_margin(coarse), texture, NoiseIndex(0, 0, 0))
    np.testing.assert_allclose(coarsen(fine, FACTOR), coarse, rtol=1e-4)
    assert not (fine < 0).any()
    assert np.isnan(as_cells(fine, FACTOR)[np.isnan(coarse)]).all()


def test_rounding_keeps_any_kind_of_nan():
    fine = conserve_means(np.ones((2, 4), np.float32), np.array([[1, ALL_BITS_SET]], np.float32), 2)
    np.testing.assert_array_equal(fine, [[1, 1, np.nan, np.nan]] * 2)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 0.01, 0.03, 0.06], [0, 0, 0, 0.1]),
        ([0.02, 0.06, 0.32, 0.6], [0, 0.06 / 0.98, 0.32 / 0.98, 0.6 / 0.98]),
        ([0.039, 0.040, 0.041, 0.042], [0, *(np.array([40, 41, 42]) * 0.162 / 123)]),
        ([0.001] * 4, [0.001] * 4),
    ],
)
def test_drizzle_is_dried_no_further_than_the_detection_limit_asks(values, expected):
    sqrt_rain, coarse = (
        np.sqrt(values, dtype=np.float32).reshape(2, 2),
        np.float32([[np.mean(values)]]),
    )
    np.testing.assert_allclose(
        conserve_means(sqrt_rain, coarse, 2, 0.1).ravel(), expected, rtol=1e-3
    )


def test_the_detection_limit_is_learnt_from_the_edge_of_the_rain(scales):
    generator, tenths = FieldGenerator.of(scales), smooth_depths(4, 48).round(1).astype(np.float32)
    tenths[0, 0, 0] = 0.003
    assert fit_texture(generator, tenths, tenths).detection_limit == pytest.approx(0.1)
    holed = tenths + 5
    holed[:, 0, 0] = 0
    assert fit_texture(generator, holed, holed).detection_limit == 0


def test_white_ranks_have_the_same_spread_in_every_cell():
    cells = as_cells(Texture(np.array([0.5, 0]), 0.0).scores(NoiseIndex(0, 0, 0), (20, 30), 2), 2)
    np.testing.assert_allclose(cells.mean(axis=(2, 3)), 0, atol=1e-6)
    np.testing.assert_allclose(cells.std(axis=(2, 3)), 0.5, rtol=1e-5)


def test_the_texture_of_generated_fields_is_recovered(scales):
    generator, true = FieldGenerator.of(scales), Texture(np.array([0.2, 0.4, 0.5]), 0.6)
    coarse = smooth_depths(24, 12)
    earlier, now = (
        np.array(
            [
                generator.generate(pad_margin(c), true, NoiseIndex(7, m, step))
                for m, c in enumerate(coarse)
            ]
        )
        for step in (0, 1)
    )
    found = fit_texture(generator, now, earlier)
    np.testing.assert_allclose(found.weights, true.weights, atol=0.1)
    assert found.persistence == pytest.approx(true.persistence, abs=0.1)
    assert fit_texture(generator, now, earlier * np.nan).persistence == 0
