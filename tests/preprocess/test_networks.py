import warnings

import pandas as pd
import pytest

import radcop_dask as rc
from radcop_dask.io.steps import Intervals
from radcop_dask.preprocess.networks import Inputs
from tests.cells import summed, thirds


@pytest.fixture(scope="module")
def fine(archive):
    """Radar and gauges with steps of five minutes."""
    times = pd.date_range("2006-06-01T00:05", periods=1500, freq="5min")
    return [data.assign_coords(time=times) for data in (archive.radar, archive.gauges)]


@pytest.mark.parametrize(
    ("networks", "output_step", "working"),
    [
        (["1h"], "5min", "1h"),
        (["1h"], "3h", "3h"),
        (["5min"], "15min", "15min"),
        (["10min"], "15min", "10min"),
        (["24h 6"], "1h", "1D ending at 06:00"),
        (["1h", "24h 6"], "5min", "1h"),
        (["1h", "24h 6"], "1D", "1D ending at 06:00"),
        (["24h 6", "24h 9"], "1h", "3h"),
        (["24h 7", "24h 9"], None, "2h ending at 01:00"),
        (["10min", "15min"], "5min", "5min"),
    ],
)
def test_the_working_step_is_the_longest_that_all_networks_allow(
    fine, networks, output_step, working
):
    radar, gauges = fine
    steps = [(*text.split(), 0)[:2] for text in networks]
    given = [summed(gauges[:, index::2], *step) for index, step in enumerate(steps)]
    collocation = Inputs.opened(radar, given).collocate(output_step)
    assert str(Intervals.of(collocation.radar)) == working
    assert collocation.gauges.sizes["station"] == sum(each.sizes["station"] for each in given)


@pytest.mark.parametrize("output_step", ["1min", "7min", "often", 5])
def test_an_output_step_must_be_a_multiple_of_the_radars(fine, output_step):
    with pytest.raises(rc.RadcopError, match=r"output_step \(--output-step\)"):
        rc.fit(*fine, output_step=output_step)


def test_gauges_that_are_never_read_with_the_radar_name_the_shift(archive):
    late = rc.open_gauges(summed(archive.gauges, "24h", 6), gauge_shift="30min")
    with pytest.raises(rc.RadcopError, match="gauge_shift"):
        rc.fit(archive.radar, late, output_step="1h")


def test_a_network_of_another_period_is_left_out_by_name(archive):
    daily = summed(archive.gauges[900:, 6:], "24h", 6)
    with pytest.warns(rc.RadcopWarning, match="steps of 1D ending at 06:00 are left out"):
        found = Inputs.opened(archive.radar[:800], [archive.gauges[:, :6], daily]).collocate("1h")
    assert found.gauges.sizes["station"] == 6


def test_one_id_at_two_places_is_refused(archive):
    hourly, daily = archive.gauges[:, :2], summed(archive.gauges[:, 2:4], "24h", 6)
    with pytest.raises(rc.RadcopError, match=hourly["station"].values[0]):
        Inputs.opened(
            archive.radar, [hourly, daily.assign_coords(station=hourly["station"].values)]
        )


@pytest.mark.filterwarnings("ignore::radcop_dask.errors.SmallSampleWarning")
def test_coarsening_the_radar_is_said_once_unless_it_is_asked_for(archive, tmp_path, monkeypatch):
    monkeypatch.setattr("radcop_dask.reporting.page.render", lambda _: b"")
    radar, gauges = archive.radar[:900], summed(archive.gauges, "2h")
    model = rc.fit(radar, gauges)
    for call in (
        lambda: rc.fit(radar, gauges),
        lambda: rc.validate(radar, gauges, method="raw", bootstrap=0),
        lambda: rc.correct(radar, model, gauges=gauges),
        lambda: rc.run(radar, gauges, tmp_path, folds=2),
    ):
        with pytest.warns(rc.RadcopWarning, match="1h are summed to 2h.*output_step") as caught:
            call()
        assert sum("output_step" in str(each.message) for each in caught) == 1
    with pytest.warns(rc.RadcopWarning, match="1h are summed to 1D"):
        rc.fit(radar, thirds(archive.gauges)[1:])
    with warnings.catch_warnings(action="error"):
        rc.correct(radar, model, gauges=gauges, output_step="2h")
