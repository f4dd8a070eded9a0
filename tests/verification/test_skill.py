import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist
from scores import categorical, probability, spatial

import radcop_dask as rc
from radcop_dask.preprocess.geometry import gauge_points
from radcop_dask.verification.categorical import best_cut


@pytest.fixture(scope="module")
def truth(archive):
    """The 12 wettest steps, with a dry border: `scores` slides its windows within the grid only."""
    wettest = np.sort(np.argsort(archive.truth.sum(["y", "x"]).values)[-12:])
    rain = archive.truth[:12].copy(data=np.zeros_like(archive.truth[:12]))
    rain[:, 4:-4, 4:-4] = archive.truth.values[wettest, 4:-4, 4:-4]
    return rain


@pytest.fixture(scope="module")
def ensemble(truth):
    noise = np.random.default_rng(0).lognormal(0, 0.8, (4, *truth.shape)).astype("f4")
    rain = (xr.DataArray(noise, dims=("member", *truth.dims)) * truth).assign_attrs(units="mm")
    chance = (truth / (truth + xr.DataArray([1.0, 4], {"threshold": [1.0, 4]}))).transpose(
        "threshold", ...
    )
    return xr.Dataset({"precipitation": rain, "probability": chance})


def test_scores_agree_with_the_scores_package(ensemble, truth):
    found = rc.skill(ensemble, truth=truth, climatology=[0.3, 0.1], windows=[1, 3, 5])
    for limit, climate in zip((1, 4), (0.3, 0.1), strict=True):
        own, rain = found.sel(threshold=limit), ensemble["precipitation"]
        forecast, observed = (rain >= limit) * 1.0, (truth >= limit) * 1.0
        table = categorical.BinaryContingencyManager(forecast, observed)
        chance = ensemble["probability"].sel(threshold=limit, drop=True)
        brier = probability.brier_score(chance, observed)
        by_members = probability.brier_score_for_ensemble(
            rain, truth, "member", limit, fair_correction=False
        )
        reference = probability.brier_score(xr.full_like(observed, climate), observed)
        expected = {
            "frequency_bias": table.frequency_bias(),
            "pod": table.probability_of_detection(),
            "far": table.false_alarm_ratio(),
            "log_odds_ratio": np.log(table.odds_ratio()),
            "ets": table.equitable_threat_score(),
            "hanssen_kuipers": table.peirce_skill_score(),
            "brier_score": brier,
            "brier_skill": 1 - brier / reference,
            "ensemble_brier_score": by_members,
            "ensemble_brier_skill": 1 - by_members / reference,
        }
        for name, value in expected.items():
            assert own[name].item() == pytest.approx(value.item(), rel=1e-4), name
        at_cut = categorical.BinaryContingencyManager((chance >= 0.3) * 1.0, observed)
        assert own["cut_far"].sel(cut=0.3) == pytest.approx(
            at_cut.false_alarm_ratio().item(), rel=1e-4
        )
        for width in (1, 3, 5):
            window = {"window_size": (width, width), "spatial_dims": ("y", "x")}
            fss = spatial.fss_2d(
                forecast, observed.broadcast_like(forecast), event_threshold=0.5, **window
            )
            assert own["fss"].sel(window=width) == pytest.approx(fss.item(), rel=1e-5)


def test_chunks_and_stores_change_nothing(ensemble, truth, tmp_path):
    whole = rc.skill(ensemble, truth=truth)
    cut = ensemble.chunk(time=5, y=11, member=1)
    xr.testing.assert_allclose(rc.skill(cut, truth=truth.chunk(time=7, x=9)), whole, rtol=1e-12)
    rc.write(cut, tmp_path / "cube.zarr")
    xr.testing.assert_allclose(rc.skill(tmp_path / "cube.zarr", truth=truth[:, ::-1]), whole)


def test_lorelogram_of_a_grid(truth):
    found = rc.skill(truth, truth=truth, thresholds=[1]).isel(threshold=0)
    wet = truth.values >= 1
    first = np.append(wet[:, 1:], wet[:, :, 1:])
    second = np.append(wet[:, :-1], wet[:, :, :-1])
    odds = (first & second).sum() * (~first & ~second).sum() / ((first != second).sum() / 2) ** 2
    assert found["distance"][0] == pytest.approx(1, rel=0.01)
    assert found["lorelogram"][0] == found["observed_lorelogram"][0] == pytest.approx(np.log(odds))
    assert found["brier_skill"] == found["ets"] == found["fss"].min() == 1


def test_gauges_with_gaps_verify_one_field(archive):
    gauges = archive.gauges[:300].copy()
    gauges[::3, 0] = np.nan
    radar = archive.radar[:300].where(archive.radar.time[:300] != archive.radar.time[7])
    found = rc.skill(radar, gauges=gauges, thresholds=[0.1]).isel(threshold=0)
    observed = np.delete(gauges.values, 7, axis=0)
    assert found["n"] == np.isfinite(observed).sum()
    assert found["base_rate"] == pytest.approx((observed > 0.0999).sum() / found["n"])
    assert found["brier_score"] == found["ensemble_brier_score"]
    assert found["pod"] > 0.6
    assert "fss" not in found

    wet = np.where(np.isnan(observed), np.nan, observed > 0.0999)
    sums = np.add(*(wet[:, side] for side in np.triu_indices(wet.shape[1], 1)))
    longest = found["distance"].values[found["pairs"].values.argmax()]
    bins = [np.rint(2 * np.log2(km)) for km in (pdist(gauge_points(gauges)), longest)]
    neither, one, both = ((sums[:, bins[0] == bins[1]] == count).sum() for count in range(3))
    assert found["observed_lorelogram"].sel(distance=longest) == pytest.approx(
        np.log(4 * both * neither / one**2)
    )


def test_probabilities_alone_and_a_corrected_cube(ensemble, truth):
    alone, both = (rc.skill(c, truth=truth) for c in (ensemble[["probability"]], ensemble))
    assert alone["brier_skill"].equals(both["brier_skill"])
    assert alone["best_cut"].values.tolist() == [0.5, 0.5]
    corrected = ensemble.isel(member=0).rename(probability="exceedance_probability")
    found = rc.skill(corrected, truth=truth, thresholds=[1, 2])
    assert found["brier_skill"][0] == both["brier_skill"][0] != found["ensemble_brier_skill"][0]
    assert found["brier_skill"][1] == found["ensemble_brier_skill"][1]


def test_rain_is_summed_to_the_step_of_the_truth(ensemble, truth):
    longer, rain = rc.open_radar(truth, step="3h"), ensemble["precipitation"]
    members = [rc.open_radar(member, step="3h") for member in rain]
    summed = rc.skill(xr.concat(members, "member"), truth=longer, thresholds=[1])
    xr.testing.assert_equal(
        rc.skill(rain.rename("precipitation"), truth=longer, thresholds=[1]), summed
    )
    assert rc.skill(truth, truth=longer, thresholds=[1])["ets"] == 1


def test_a_grid_of_the_whole_earth(truth):
    coords = {"time": truth.time, "lat": np.linspace(-80, 80, 30), "lon": np.arange(0.0, 360, 10)}
    world = xr.DataArray(truth.values, coords, attrs={"units": "mm"})
    assert rc.skill(world, truth=world, thresholds=[1])["ets"] == 1


def test_the_cut_is_the_least_biased_of_the_accurate():
    cuts = np.array([0.2, 0.3, 0.4, 0.5])
    assert best_cut(cuts, np.array([0.2, 0.104, 0.102, 0.1]), np.array([1, 1.3, 0.9, 0.7])) == 0.4
    assert np.isnan(best_cut(cuts, np.zeros(4), np.full(4, np.nan)))


def test_bad_input_is_refused(ensemble, truth):
    for cube, options, message in [
        (ensemble, {"truth": None}, "either gauges"),
        (ensemble, {"windows": [2]}, "odd numbers"),
        (ensemble, {"climatology": [0.1, 0.2, 0.3]}, "--climatology"),
        (ensemble[["probability"]], {"thresholds": [2]}, "among these"),
        (ensemble, {"truth": rc.open_radar(truth, step="3h")}, "cannot verify"),
        (ensemble.isel(time=slice(4)), {"truth": truth[6:]}, "share no step"),
        (ensemble, {"truth": truth.assign_coords(x=truth.x + 1e5)}, "share no cell"),
        (ensemble, {"truth": truth.where(False)}, "never have a value"),
    ]:
        with pytest.raises(rc.RadcopError, match=message):
            rc.skill(cube, **{"truth": truth} | options)
