import datetime as dt
import gzip
import io
import json
import zipfile

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning, UnreadableInputError
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.opening import open_gauges

TIMES = pd.date_range("2021-08-23 23:00", periods=3, freq="h", name="time")
WIDE = pd.DataFrame({"007": [0, 1.25, 3], "Föhr": [0.5, np.nan, 0]}, TIMES)
LONG = WIDE.reset_index().melt("time", var_name="station", value_name="rain")
STATIONS = pd.DataFrame({"id": ["007", "Föhr"], "lon": [9.5, 8.5], "lat": [54.5, 54.75]})
HOURS = "STATIONS_ID;MESS_DATUM;QN_8;  R1;RS_IND;WRTR;eor\r\n" + "".join(
    f"         44;20210823{hour:02};    3;   {hour}.5;   1;-999;eor\r\n" for hour in (0, 1, 3)
)
GEOGRAPHY = """Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname
    44;   40.00; 52.0000;  8.0000;19500101;19991231;Süd
    44;   41.00; 52.5000;  8.2500;20000101;        ;Süd
"""


@pytest.fixture
def read():
    """Read a folder of files from an object store."""
    store, folder = fsspec.filesystem("memory"), "/gauge-formats"

    def read(files, **options):
        for name, content in files.items():
            store.pipe(
                f"{folder}/{name}",
                content.encode("cp1252") if isinstance(content, str) else content,
            )
        try:
            return open_gauges(f"memory:/{folder}", **options)
        finally:
            store.rm(folder, recursive=True)

    return read


def assert_is_the_table(gauges):
    xr.testing.assert_identical(gauges, open_gauges(WIDE, stations=STATIONS))
    assert_array_equal(gauges, WIDE)


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(content := io.BytesIO())
    return content.getvalue()


def rows_of(frame):
    return [list(frame.columns), *frame.itertuples(index=False)]


@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE.tz_localize("UTC").tz_convert("Asia/Tokyo").rename_axis(None),
        LONG,
        LONG.astype({"station": "category", "rain": "float32", "time": str}),
        LONG.assign(date=LONG["time"].dt.date, time=LONG["time"].dt.time),
    ],
)
def test_parquet(read, frame):
    assert_is_the_table(read({"a": frame.to_parquet(), "b": STATIONS.to_parquet()}))


def test_parquet_partitioned_by_station(read):
    files = {f"station={s}/part-0.parquet": WIDE[s].to_frame("rain").to_parquet() for s in WIDE}
    assert_is_the_table(read({**files, "_SUCCESS": ""}, stations=STATIONS))


def test_a_zip_of_files_named_after_their_gauges(read):
    files = {f"2021/{s}.csv": WIDE[s].to_frame("rain").assign(temp=20).to_csv() for s in WIDE}
    files |= {"stations.csv": STATIONS.to_csv(), "README.txt": "Rain", "__MACOSX/._007.csv": "\0"}
    assert_is_the_table(read({"all.zip": zipped(files)}))


@pytest.mark.parametrize(
    "frame",
    [
        WIDE.reset_index().rename(columns={"007": 7}),
        LONG.replace({"station": {"007": 7}}),
        LONG.assign(time=(LONG["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
        LONG.assign(date=LONG["time"].dt.normalize(), time=LONG["time"].dt.time),
        LONG.assign(
            date=[dt.date(2021, 8, day) for day in (23, 23, 24)] * 2,
            time=pd.to_timedelta([23, 24, 1] * 2, "h"),
        ),
    ],
    ids=["wide", "long", "serial numbers", "date and time", "24:00"],
)
def test_excel(read, frame):
    rows = [
        [],
        [None, "Rain of 2021"],
        [],
        *([None, *row] for row in rows_of(frame)),
        [None, "End"],
    ]
    notes = [["Date", dt.date(2024, 1, 1)], ["Author", "the water board"]]
    assert_is_the_table(read({"a.xlsx": workbook(Notes=notes, Rain=rows, Sites=rows_of(STATIONS))}))


def test_sheets(read):
    sheets = {s: rows_of(WIDE[s].rename("rain").reset_index()) for s in WIDE}
    files = {"a.xlsx": workbook(**sheets, Sites=rows_of(STATIONS))}
    assert_is_the_table(read(files))
    assert list(read(files, gauge_sheet="föhr").station) == ["Föhr"]
    with pytest.raises(RadcopError, match=r"no sheet 'Rain'.*'Sites'"):
        read(files, gauge_sheet="Rain")
    with pytest.raises(RadcopError, match="sheet 'A', row 4: 'wet' under 'rain'"):
        read({"a.xlsx": workbook(A=[[], ["time", "rain"], [TIMES[0], 1], [TIMES[1], "wet"]])})


def test_open_document_sheets(read):
    def cell(value):
        if isinstance(value, str) or pd.isna(value):
            text = f"<text:p>{'' if pd.isna(value) else value}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        kind, name = ("float", "value") if isinstance(value, float) else ("date", "date-value")
        spelled = str(value).replace(" ", "T")
        return f'<table:table-cell office:value-type="{kind}" office:{name}="{spelled}"/>'

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows_of(LONG)
    )
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<office:document-content><table:table table:name="A">{rows}</table:table>'
        "</office:document-content>",
    }
    assert_is_the_table(read({"a.ods": zipped(members)}, stations=STATIONS))


def station_dataset(layout):
    """The examples of appendix H.2 of the CF conventions."""
    samples = LONG.dropna()
    if layout == "indexed":
        samples = samples.sort_values("time")
    index = (samples["station"] == "Föhr").to_numpy(int)
    rain, time, dims = samples["rain"].to_numpy(), samples["time"].to_numpy(), ("obs",)
    extra = {
        "contiguous": {"row_size": ("site", [3, 2], {"sample_dimension": "obs"})},
        "indexed": {"which": ("obs", index, {"instance_dimension": "site"})},
    }.get(layout, {})
    if layout == "incomplete":
        rain, time = np.append(rain, np.nan), np.append(time, np.datetime64("NaT", "ns"))
        rain, time, dims = rain.reshape(2, 3), time.reshape(2, 3), ("site", "obs")
    dataset = xr.Dataset(
        {
            "pr": (dims, rain, {"units": "kg m-2"}),
            "t": (dims, time, {"standard_name": "time"}),
            "label": ("site", [s.encode() for s in WIDE], {"cf_role": "timeseries_id"}),
            "lon": ("site", STATIONS["lon"].to_numpy()),
            "lat": ("site", STATIONS["lat"].to_numpy()),
            **extra,
        }
    )
    dataset["t"].encoding = {"units": "days since 1970-01-01", "dtype": "f8"}
    if layout == "orthogonal":
        return dataset.assign(
            pr=(("obs", "site"), WIDE.values, {"units": "mm"}), t=("obs", TIMES.values)
        )
    if layout == "points":
        return dataset.isel(site=xr.DataArray(index, dims="obs"))
    return dataset


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed", "points"])
def test_cf_layouts(read, tmp_path, layout):
    station_dataset(layout).to_netcdf(tmp_path / "g.nc", format="NETCDF3_CLASSIC")
    content = (tmp_path / "g.nc").read_bytes()
    assert_is_the_table(read({"g.nc": content}))
    assert_is_the_table(read({"g.zip": zipped({"g.nc.gz": gzip.compress(content)})}))


def test_bounds_of_a_ragged_array():
    dataset = station_dataset("indexed")
    ends = dataset["t"].values
    starts = ends - np.timedelta64(1, "h")
    dataset["t"] = ("obs", starts, {"bounds": "edges"})
    assert_is_the_table(open_gauges(dataset.assign(edges=(("obs", "nv"), np.c_[starts, ends]))))


def test_variables_are_named_swapped_and_projected(tmp_path):
    dataset = station_dataset("orthogonal")
    two = dataset.assign(raw=dataset["pr"] * 2).rename(lon="lat", lat="lon")
    two["raw"].attrs["units"] = "mm"
    with pytest.raises(RadcopError, match="rain=NAME"):
        open_gauges(two)
    assert_is_the_table(open_gauges(two, gauge_columns={"rain": "pr", "lon": "lat", "lat": "lon"}))

    projected = dataset.drop_vars(["lon", "lat"]).assign(
        x=("site", [500, 500], {"units": "km"}), y=("site", [5983.52166, 0], {"units": "km"})
    )
    for gauges in (
        open_gauges(projected, gauge_crs=32632),
        open_gauges(projected.assign(crs=((), 0, {"spatial_ref": "EPSG:32632"}))),
    ):
        np.testing.assert_allclose([gauges.lon, gauges.lat], [[9, 9], [54, 0]], atol=1e-5)


def test_dwd_zip_with_its_metadata(read):
    members = {
        "Metadaten_Geographie_00044.txt": GEOGRAPHY.encode("cp1252"),
        "Metadaten_Fehldaten_00044.html": "<html>",
        "Metadaten_Geraete_00044.txt": "Stations_ID;Stationsname;Geo. Laenge [Grad]\n44;Süd;1",
        "produkt_rr_stunde_00044.txt": HOURS + "\x1a",
    }
    gauges = read({"a.zip": zipped(members), "BESCHREIBUNG.pdf": "%PDF"}, gauge_timezone="CET")
    assert_array_equal(gauges.sel(station="00044"), [0.5, 1.5, np.nan, 3.5])
    assert (gauges.time[0], gauges.lon, gauges.lat) == (pd.Timestamp("2021-08-23"), 8.25, 52.5)
    assert gauges.elevation == 41

    members["Metadaten_Parameter_rr.txt"] = "44;19950901;19961001;Süd;R1;Höhe;mm;Werte in MEZ;eor"
    with pytest.warns(RadcopWarning, match="19950901 to 19961001 in MEZ"):
        read({"a.zip": zipped(members)})


@pytest.mark.parametrize(
    ("column", "stamp", "end"),
    [
        ("RWS_10", "199912311200", "1999-12-31 11:00"),
        ("RWS_10", "200001011200", "2000-01-01 12:00"),
        ("RS", "20210823", "2021-08-24 06:00"),
    ],
)
def test_dwd_time_bases(read, column, stamp, end):
    product = f"STATIONS_ID;MESS_DATUM;QN;RWS_DAU_10;{column};eor\n 44;{stamp};3;10;0.25;eor\n"
    gauges = read({"product.txt": product, "sites.txt": GEOGRAPHY})
    assert (gauges.time.values[0], gauges.item()) == (pd.Timestamp(end), 0.25)


def test_dwd_files_of_other_things_are_refused(read):
    with pytest.raises(RadcopError, match="DWD file without rain"):
        read({"product.txt": HOURS.replace("R1", "TT_TU")})


def test_smhi_days_at_a_station_that_moved(read):
    text = """Stationsnamn;Stationsnummer;Stationsnät
Å;123;SMHI

Parameternamn;Beskrivning;Enhet
Nederbördsmängd;summa 1 dygn;millimeter

Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd;Latitud (decimalgrader);Longitud (decimalgrader)
1950-01-01 00:00:00;1999-12-31 23:59:59;5;60.0;15.0
2000-01-01 00:00:00;2021-12-31 23:59:59;5;60.5;15.5

Från Datum Tid (UTC);Till Datum Tid (UTC);Representativt dygn;Nederbördsmängd;Kvalitet;;Tidsutsnitt:
2021-08-23 06:00:01;2021-08-24 06:00:00;2021-08-23;2.5;G;;A note; with a separator
2021-08-24 06:00:01;2021-08-25 06:00:00;2021-08-24;0.0;Y
"""
    gauges = read({"a.csv": text.encode("utf-8-sig")}).sel(station="123")
    assert (gauges.time[0], gauges.lat, list(gauges)) == (
        pd.Timestamp("2021-08-24 06:00"),
        60.5,
        [2.5, 0],
    )


def test_the_dwd_sample(shared_data):
    folder = shared_data / "formats/gauges"
    for options in ({"stations": folder / "RR_*"}, {}):
        with pytest.warns(RadcopWarning, match="markers: 77"):
            gauges = open_gauges(folder / ("produkt*" if options else "*.txt"), **options)
        assert (gauges.count(), gauges.sum()) == (13_161 - 77, pytest.approx(903.3))
        assert (gauges.station, gauges.lon, gauges.lat) == ("01975", 9.9881, 53.6332)
        assert json.loads(gauges.attrs["radcop_unread"]) == {"missing_marker": {"01975": 77}}


def test_the_smhi_sample(shared_data):
    path = shared_data / "formats/gauges/smhi_hourly.csv"
    rows = [line.split(";") for line in path.read_text("utf-8").splitlines()[10:]]
    expected = {pd.Timestamp(f"{row[0]} {row[1]}"): np.float32(row[2]) for row in rows}
    gauges = open_gauges(path).sel(station="65090")
    assert gauges.to_series().dropna().to_dict() == expected
    assert (gauges.lon, gauges.lat) == (15.5921, 56.1498)


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("MAX_VALUES", 5, WIDE.to_csv()),
        ("MAX_VALUES", 5, LONG.to_parquet()),
        ("MAX_STATIONS", 1, LONG.to_csv()),
        ("MAX_LINE_CHARACTERS", 10, WIDE.to_csv()),
        ("MAX_TEXT_BYTES", 50, gzip.compress(WIDE.to_csv().encode())),
        ("MAX_TEXT_BYTES", 50, zipped({"a.csv": WIDE.to_csv()})),
        ("MAX_WORKBOOK_BYTES", 50, workbook(A=rows_of(LONG))),
    ],
    ids=lambda value: value if str(value).isupper() else "",
)
def test_limits(read, monkeypatch, limit, value, content):
    monkeypatch.setattr(tables, limit, value)
    with pytest.raises(RadcopError, match="limit"):
        read({"a": content})


def test_small_files_that_would_fill_the_memory_are_refused(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(content := io.BytesIO())
    seconds = "time,007\n2000-01-01 00:00:00,0\n2000-01-01 00:00:01,0\n2150-01-01 00:00:00,0\n"
    for files in ({"a.xlsx": content.getvalue()}, {"a.csv": seconds}):
        with pytest.raises(RadcopError, match="limit"):
            read(files, stations=STATIONS)


def test_a_damaged_netcdf_file_is_named_instead_of_its_temporary_copy(read):
    with pytest.raises(UnreadableInputError, match=r"a\.zip/b\.nc cannot be read") as caught:
        read({"a.zip": zipped({"b.nc": b"\x89HDF" + bytes(100)})})
    assert caught.value.location.endswith("a.zip/b.nc")
    assert "".join(caught.value.parts) == str(caught.value)


@pytest.mark.parametrize(
    ("content", "option"),
    [
        ("time,rain\n2021-08-23 23:00,wet\n", "gauge_missing"),
        ("time,rain\n01/02/2021 23:00,1\n", "gauge_date_format"),
        ("time,rain,precipitation\n2021-08-23 23:00,1,1\n", "gauge_columns"),
    ],
)
def test_an_error_about_a_file_carries_the_option_that_cures_it(read, content, option):
    with pytest.raises(RadcopError, match=r"a\.csv") as caught:
        read({"a.csv": content})
    assert caught.value.options == (option,)
