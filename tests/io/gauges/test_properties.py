"""Whatever is written in an ordinary way is read back, and nothing else crashes."""

import contextlib
import warnings

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.dates import read_times
from radcop_dask.io.gauges.formats import files
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.gauges.tables import NumberReader, Table, Vocabulary, read_angle

IDS = ["007", "A 1", "Föhr"]
STATIONS = pd.DataFrame({"id": IDS, "lon": 9.0, "lat": 54.0})
MINUTES = st.datetimes(pd.Timestamp("1970"), pd.Timestamp("2068")).map(
    lambda moment: moment.replace(second=0, microsecond=0)
)


def times_of(texts, date_format=None):
    stamps = read_times(pa.array(texts), date_format, lambda _, problem: RadcopError(problem))
    return list(stamps.tz_localize(None))


def read(content, **options):
    fsspec.filesystem("memory").pipe("/properties/rain.csv", content)
    return open_gauges("memory://properties/rain.csv", stations=STATIONS, **options)


@given(
    st.lists(MINUTES, min_size=1, max_size=20),
    st.sampled_from(
        [
            *("%Y-%m-%dT%H:%MZ", "%Y/%m/%d %H:%M:%S.000", "%Y%m%d%H%M", "%Y%m%d %H%M"),
            *("%d.%m.%Y %H:%M", "%d.%m.%y %H.%M Uhr", "%b %d, %Y %I:%M %p", "%d-%b-%y %H:%M"),
            *("%a, %d %B %Y %H:%M:%S GMT", "%d%b%Y:%H:%M:%S"),
        ]
    ),
)
@settings(max_examples=50)
def test_spellings_of_time(moments, spelling):
    assert times_of([moment.strftime(spelling) for moment in moments]) == moments


@given(
    st.lists(MINUTES, min_size=1, max_size=3),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%y", "%m/%d/%y", "%y-%m-%d"]),
)
@settings(max_examples=50)
def test_day_and_month_are_never_guessed(moments, spelling):
    texts = [moment.strftime(f"{spelling} %H:%M") for moment in moments]
    try:
        assert times_of(texts) == moments
    except RadcopError as error:
        assert "may be day/month" in str(error)  # noqa: PT017
    assert times_of(texts, spelling) == times_of(texts, f"{spelling} %H:%M") == moments


@pytest.mark.parametrize(
    "text",
    [
        *("2020-12-31 24:00", "2020-12-31T20:30-03:30", "1-Jan-2021", "2021010100", "44197"),
        *("1609459200", "1609459200000", "1 janvier 2021 00h00", "01.01.2021 01:00 MEZ"),
        *("1 de enero de 2021", "31 déc. 2020 23:00 UTC-1", "1/1/2021 12:00\u202fAM"),
        "2020-12-31 23:59:59.999",
    ],
)
def test_spellings_of_midnight(text):
    assert times_of([text]) == [pd.Timestamp("2021")]


@pytest.mark.parametrize("text", ["2021-02-29", "2021-01-01 24:30", "2021-13-01", "", "9999-12-31"])
def test_impossible_times(text):
    with pytest.raises(RadcopError, match="is not a time"):
        times_of(["2021-01-01", text])


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
)
def test_spellings_of_numbers(hundredths, marks):
    table = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = pa.array([f"{number / 100:,.2f}".translate(table) for number in hundredths])
    reader = NumberReader(Table("a.csv", ["rain"], [], iter))
    assert_array_equal(
        reader.read(np.arange(len(cells)), [cells], ["rain"])[0], np.divide(hundredths, 100)
    )
    reader.finish()


@given(
    st.integers(0, 179 * 3600),
    st.sampled_from(["{}°{}'{}\"W", "W {}° {}\u2032 {},0\u2033", "-{}:{}:{}", "{} {} {} w"]),
)
def test_spellings_of_angles(seconds, spelling):
    text = spelling.format(seconds // 3600, seconds // 60 % 60, seconds % 60)
    assert read_angle(text) == pytest.approx(-seconds / 3600)


@pytest.mark.parametrize(
    "text", ["8º 30\u2019 36\u201d", "8\u02da30\u00b436", "8d30m36", "8\xa030,6"]
)
def test_lookalikes_of_the_signs_of_an_angle(text):
    assert read_angle(text) == pytest.approx(8.51)


@pytest.mark.parametrize("mark", "'\u00b7\u066b\uff0e\uff0c/?")
def test_another_decimal_mark_does_not_make_minutes(mark):
    with pytest.raises(ValueError, match="53"):
        read_angle(f"8{mark}53")


@given(
    st.randoms(use_true_random=False),
    st.sampled_from(["wide", "by time", "by station"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (",", ",")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from(["2021-03-27 22:00", "2021-10-30 22:00", "2021-11-07 03:00"]),
    st.sampled_from(["Europe/Berlin", "Europe/Dublin", "America/New_York", "+05:30"]),
    st.sampled_from(["start", "end"]),
    st.sampled_from([1, -1]),
    st.sampled_from([40, 200, 10**6]),
)
@settings(max_examples=40, phases=[Phase.generate])
def test_tables_in_local_time_read_back_in_blocks_of_any_size(
    random, layout, marks, encoding, first, zone, label, order, block_size
):
    ends = pd.date_range(first, periods=16, freq="30min", tz="UTC")
    rng = np.random.default_rng(random.getrandbits(32))
    truth = rng.choice([0, 0, 0.25, 12.5, np.nan], (16, 3))
    stamps = ends - pd.Timedelta("30min") * int(label == "start")
    local = stamps.tz_convert(zone).strftime("%d.%m.%Y %H:%M").rename("time")
    frame = pd.DataFrame(truth, local, IDS).reset_index()
    if layout != "wide":
        frame = frame.melt("time", var_name="station", value_name="rain", ignore_index=False)
        frame = frame.sort_index(kind="stable") if layout == "by time" else frame
    content = frame[::order].to_csv(sep=marks[0], decimal=marks[1], index=False).encode(encoding)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "_BLOCK_CHARACTERS", block_size)
        patch.setattr(tables, "CELLS_PER_BLOCK", block_size // 4)
        gauges = read(content, gauge_timezone=zone, gauge_label=label)
    assert_array_equal(gauges.time, ends.tz_localize(None))
    assert_array_equal(gauges, truth)


@given(
    st.sampled_from(
        [
            b"time,007\n2021-08-23 09:00,1.5\n2021-08-23 10:00,0\n",
            b"date;time;id;rain;x;y\n23.08.2021;9:00;007;1,5;9;54\n23.08.2021;10:00;007;0;9;54\n",
        ]
    ),
    st.lists(
        st.tuples(
            st.integers(0, 80),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b",", b";", b"#", b"9"]),
        ),
        max_size=3,
    ),
)
@settings(max_examples=80)
def test_damage_gives_a_result_or_a_message(content, edits):
    for place, length, new in edits:
        content = content[:place] + new + content[place + length :]
    with contextlib.suppress(RadcopError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RadcopWarning)
        assert read(content).dims == ("time", "station")


@pytest.mark.parametrize("spell", [pa.array, lambda numbers: pa.array(numbers.astype(str))])
@pytest.mark.parametrize("share_kept", [1, 0.999, 0.5])
def test_a_long_record_gives_equal_cells_one_code(spell, share_kept):
    rng, vocabulary = np.random.default_rng(0), Vocabulary()
    hours = np.concatenate([np.arange(500, 6000), np.arange(7000), np.arange(7000)[::-1]] * 2)
    hours = hours[rng.random(len(hours)) < share_kept]
    blocks = np.array_split(np.arange(len(hours)), 9)
    codes = np.concatenate([vocabulary.encode(spell(hours[rows]), rows) for rows in blocks])
    assert vocabulary.cells.take(codes) == spell(hours)
    assert_array_equal(vocabulary.rows, np.sort(np.unique(hours, return_index=True)[1]))
