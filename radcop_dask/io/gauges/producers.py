"""The conventions of known agencies and loggers, as one table.

To add a producer, add its entry and a test, and put `manual_table()` into docs/reference/gauges.md.
Patterns for headings see only their letters and digits, in lower case, with or without what stands
in brackets. So a table is still known after a spreadsheet has sorted or respelled its columns.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from radcop_dask.io.gauges.headings import fold


@dataclass(frozen=True, eq=False)
class Producer:
    """How to recognise a producer's table, and what the table leaves unsaid.

    Attributes
    ----------
    name, source
        For the manual. `is_checked` says that the entry was compared with the source's text.
    header, first_row
        Patterns for headings that must all be there, set apart by spaces, and one for the first row
        joined by "|". A producer with neither has a reader of its own in `formats`.
    title
        A pattern that the lines above the data must hold.
    headings
        Those of a file that has no header, set apart by spaces.
    columns
        A pattern for the heading of each role that the usual headings do not give.
    units
        The units of whole numbers, and if they differ, of those with one and with two decimals.
        `doubtful_decimals` are the numbers of decimals that leave the units open.
    day_ends
        The hours from the midnight that begins a date to the end of that date's rain day.
    zone
        "UTC", an offset, "local", or "" where the producer does not settle it.
    label
        "start" where a stamp with a time of day is the start of its interval.
    missing, traces
        The cells that mark a missing value, and those that mark a trace or no rain.
    rejected
        For a column of flags, the pattern of those that make a value missing.
    parameter
        The name of the rain, in a table that has a row for each parameter.
    rows, step, longest_gap
        What the rows mean, as in `gauge_rows`, the step where they do not show it, and how long
        a gauge that works may go without a row.
    preamble
        A pattern for lines above the header, with some of the groups station, lon, lat, elevation.
    """

    name: str
    source: str
    is_checked: bool = True
    header: str = ""
    first_row: str = ""
    title: str = ""
    headings: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    units: tuple[str, ...] = ()
    doubtful_decimals: tuple[int, ...] = ()
    day_ends: int | None = None
    zone: str = ""
    label: str | None = None
    missing: tuple[str, ...] = ()
    traces: tuple[str, ...] = ()
    rejected: Mapping[str, str] = field(default_factory=dict)
    parameter: str = ""
    rows: str | None = None
    step: str | None = None
    longest_gap: str | None = None
    preamble: str = ""

    @property
    def has_rain_day(self) -> bool:
        """Whether it is known when the rain of a date ends."""
        return self.day_ends is not None or "reading_time" in self.columns

    def role(self, heading: str) -> str | None:
        """Return the role that this producer gives a heading."""
        return _look_up(heading, {each: role for role, each in self.columns.items()})

    def rejected_flags(self, heading: str) -> str | None:
        """Return the pattern of the flags that make a value missing, if a column holds such."""
        return _look_up(heading, self.rejected)


def _look_up(heading: str, by_pattern: Mapping[str, str]) -> str | None:
    keys = _keys(heading)
    return next((v for p, v in by_pattern.items() if any(re.fullmatch(p, k) for k in keys)), None)


@functools.lru_cache(maxsize=4096)
def _keys(heading: str) -> frozenset[str]:
    """Return a heading's letters and digits, with and without those in brackets."""
    whole = fold(heading[:200])
    return frozenset(re.sub(r"[\W_]", "", text) for text in (whole, re.split(r"[(\[]", whole)[0]))


_MM = ("mm",)
# Whole tenths that have gained decimals were converted by someone.
_TENTHS = ("0.1 mm", "mm")
_INCHES_OR_MM = ("in", "mm", "in")
_LON, _LAT, _ELEVATION = (rf"(?P<{role}>-?\d+(?:[.,]\d+)?)" for role in ("lon", "lat", "elevation"))
_DWD_SOURCE = "DWD's Metadaten_Parameter, as quoted"

DWD = Producer(
    "DWD Climate Data Center",
    _DWD_SOURCE,
    units=_MM,
    day_ends=30,
    zone="UTC",
)
SMHI = Producer("SMHI", "the file's own preamble", units=_MM, zone="UTC")
ZRXP = Producer("WISKI ZRXP", "KISTERS' description of ZRXP", False)
FEWS = Producer("Delft-FEWS PI XML", "Deltares' pi_timeseries.xsd, as quoted")
GSDR = Producer("Global Sub-Daily Rainfall (GSDR)", "the INTENSE project's reader", False)
GHCN = Producer(
    "GHCN-Daily, `.dly` and by year",
    "NCEI's readme.txt of GHCN-Daily, as quoted",
    header="id date element datavalue mflag qflag",
    columns={"rain": "datavalue", "date": "date", "reading_time": "obstime"},
    units=_TENTHS,
    zone="local",
    missing=("-9999",),
    rejected={"qflag": "[a-z]", "mflag": "p"},
    parameter="prcp",
)
_GHCN_STATION = Producer(
    "GHCN-Daily, CSV of a station",
    GHCN.source,
    header="station date prcp prcpattributes",
    columns={"rain": "prcp", "reading_time": "prcpattributes"},
    first_row=r".*\b[a-z]{2}[01cemnprsw][a-z0-9]{4}\d{3}\w\b",
    units=(*_TENTHS, "in"),
    doubtful_decimals=(1, 2),
    zone="local",
    rejected={"prcpattributes": "p,.*|[^,]*,[a-z],.*"},
)
_KNMI_DAYS = Producer(
    "KNMI, days",
    "the legend in the file",
    header="stn yyyymmdd rh",
    columns={"rain": "rh"},
    units=_TENTHS,
    day_ends=24,
    zone="UTC",
    traces=("-1",),
    preamble=rf"^\W*(?P<station>\d+):? +{_LON} +{_LAT} +{_ELEVATION}",
)
_SWISS_STATION, _SWISS_TIME = "stationabbr|stationlocation|stn", "referencetimestamp|date|time"
_METEOSWISS = Producer(
    "MeteoSwiss, 10 minutes and hours",
    "MeteoSwiss' open data documentation",
    False,
    header=f"{_SWISS_STATION} {_SWISS_TIME} rre150[zh]0",
    columns={"station": _SWISS_STATION, "time": _SWISS_TIME, "rain": "rre150[zh]0"},
    units=_MM,
    zone="UTC",
)
_MIDAS = Producer(
    "Met Office MIDAS, days",
    "the file's BADC-CSV header",
    False,
    header="obdate obendctime obdaycnt",
    columns={
        "date": "obdate",
        "reading_time": "obendctime",
        "period": "obdaycnt",
        "rain": "prcpamt",
    },
    units=_MM,
    zone="UTC",
    preamble=rf"^location g {_LAT} {_LON}|^height g {_ELEVATION} m",
)
_USCRN = Producer(
    "US Climate Reference Network, hours",
    "NCEI's headers.txt of hourly02, as quoted",
    first_row=r"\d{4,5}(\|\d{8}\|\d{1,4}){2}(\|[^|]+){33}$",
    headings="station date time lst_date lst_time version lon lat t_calc t_avg t_max t_min rain",
    columns={"time": "time"},
    units=_MM,
    zone="UTC",
    missing=("-9999",),
)

# The first that fits a table is taken.
PRODUCERS = (
    DWD,
    Producer(
        "DWD's days, exported by wetterdienst",
        _DWD_SOURCE,
        header="stationid dataset parameter date value",
        first_row=r".*\b(climate_summary|precipitation_more)\b",
        units=_MM,
        day_ends=30,
        zone="UTC",
        parameter="precipitation_height",
    ),
    SMHI,
    Producer(
        "KNMI, manual gauges",
        "the legend in the file",
        header="stn yyyymmdd rd",
        columns={"rain": "rd"},
        units=_TENTHS,
        day_ends=8,
        zone="UTC",
    ),
    replace(
        _KNMI_DAYS,
        name="KNMI, hours",
        header="stn yyyymmdd hh? rh",
        columns={"rain": "rh", "hour": "hh?"},
        day_ends=None,
    ),
    _KNMI_DAYS,
    Producer(
        "Météo-France, days",
        "Q_descriptif_champs_RR-T-Vent.csv, as quoted",
        # The numbers of posts overseas, whose days are local, begin with 97 or 98.
        header="numposte aaaammjj rr",
        first_row=r"(?!.*\b9[78]\d{6}\b)",
        units=_MM,
        day_ends=30,
        zone="UTC",
    ),
    Producer(
        "Météo-France, 6 minutes and hours",
        "H_descriptif_champs.csv, as quoted",
        header="numposte aaaammjjhh(mn)? rr1?",
        first_row=r"(?!.*\b9[78]\d{6}\b)",
        columns={"time": "aaaammjjhh(mn)?"},
        units=_MM,
        zone="UTC",
    ),
    _METEOSWISS,
    *(
        replace(
            _METEOSWISS,
            name=f"MeteoSwiss, days (`{rain}`)",
            source="MeteoSwiss' ogd-smn_meta_parameters.csv, as quoted",
            is_checked=True,
            header=f"{_SWISS_STATION} {_SWISS_TIME} {rain}",
            columns={**_METEOSWISS.columns, "rain": rain},
            day_ends=day_ends,
        )
        for rain, day_ends in (("rre150d0", 30), ("rka150d0", 24))
    ),
    Producer(
        "MeteoSwiss, list of stations",
        "its headings",
        header="stationabbr stationcoordinateswgs84lat",
        columns={
            "station": "stationabbr",
            "lon": "stationcoordinateswgs84lon",
            "lat": "stationcoordinateswgs84lat",
            "elevation": "stationheightmasl",
        },
    ),
    _MIDAS,
    replace(
        _MIDAS,
        name="Met Office MIDAS, hours",
        header="obendtime obhourcount prcpamt",
        columns={"end": "obendtime", "period": "obhourcount", "rain": "prcpamt"},
    ),
    Producer(
        "ECA&D",
        "the legend in the file",
        header="souid date rr qrr",
        columns={"station": "staid"},
        units=_TENTHS,
        missing=("-9999",),
        rejected={"qrr": "9"},
    ),
    Producer(
        "ECA&D, list of stations",
        "the legend in the file",
        header="staid staname lat lon",
        columns={"station": "staid", "elevation": "hght"},
    ),
    GHCN,
    replace(
        GHCN,
        header="",
        first_row=r"[a-z]{2}[a-z0-9]{9}\|\d{8}\|[a-z][a-z0-9]{3}\|-?\d+",
        headings="id date element data_value m_flag q_flag s_flag obs_time",
    ),
    Producer(
        "NOAA Global Summary of the Day",
        "NCEI's readme.txt of GSOD, as quoted",
        header="station date prcp frshtt",
        columns={"rain": "prcp"},
        units=("in",),
        missing=("99.99",),
        # On these days a 0 stands for reports that are lacking.
        rejected={"prcpattributes": "[hi]"},
    ),
    _GHCN_STATION,
    replace(
        _GHCN_STATION,
        name="NOAA Climate Data Online, days",
        source="NCEI's GHCND_documentation.pdf, as quoted",
        header="station date prcp",
        doubtful_decimals=(0, 1, 2),
    ),
    Producer(
        "NOAA Hourly Precipitation Data",
        "NCEI's PRECIP_HLY_documentation.pdf, as quoted",
        header="station date hpcp",
        columns={"rain": "hpcp"},
        units=("0.01 in", "mm", "in"),
        doubtful_decimals=(0, 1, 2),
        zone="local",
        missing=("99999", "999.99", "25399.75"),
        # Brackets enclose missing and deleted hours, and a and A those of one sum.
        rejected={"measurementflag": r"[\[\]{}a]", "qualityflag": "q"},
        rows="wet",
        step="1h",
        longest_gap="31D",
    ),
    Producer(
        "NOAA Hourly Precipitation Data, version 2",
        "NCEI's readme.csv.txt of HPD, as quoted",
        header="hour hrval hrmf hrqf",
        columns={"station": "station|stnid", "date": "date|yearmonthday", "rain": "hrval"},
        units=("0.01 in",),
        zone="local",
        missing=("-9999",),
        rejected={"hrmf": "a", "hrqf": "[a-z]"},
        parameter="hpcp",
    ),
    Producer(
        "NOAA Local Climatological Data",
        "NCEI's LCD_documentation.pdf",
        False,
        header="station date reporttype hourlyprecipitation",
        columns={"rain": "hourlyprecipitation"},
        units=_INCHES_OR_MM,
        doubtful_decimals=(0, 1),
        zone="local",
        rows="partial",
    ),
    Producer(
        "CoCoRaHS, daily reports",
        "CoCoRaHS' description of its export",
        False,
        header="observationdate observationtime stationnumber totalprecipamt",
        columns={
            "date": "observationdate",
            "reading_time": "observationtime",
            "station": "stationnumber",
            "rain": "totalprecipamt",
        },
        units=_INCHES_OR_MM,
        doubtful_decimals=(0, 1),
        zone="local",
    ),
    Producer(
        "Synoptic (MesoWest), hours",
        "Synoptic's list of variables",
        False,
        header="stationid datetime precipaccumonehourset1",
        columns={"rain": "precipaccumonehourset1"},
        rows="partial",
    ),
    _USCRN,
    replace(
        _USCRN,
        name="US Climate Reference Network, 5 minutes",
        source="NCEI's headers.txt of subhourly01, as quoted",
        first_row=r"\d{4,5}(\|\d{8}\|\d{1,4}){2}(\|[^|]+){18}$",
        headings="station date time lst_date lst_time version lon lat temperature rain",
    ),
    Producer(
        "ASOS, from the Iowa Environmental Mesonet",
        "IEM's description of its download, as quoted",
        header="station valid p01i",
        columns={"time": "valid", "rain": "p01i"},
        units=("in",),
        missing=("m",),
        traces=("0.0001",),
        rows="partial",
    ),
    Producer(
        "USGS, RDB",
        "the legend in the file",
        header=r"agencycd siteno datetime \d+00045(00006)?",
        columns={"station": "siteno", "rain": r"\d+00045(00006)?", "zone": "tzcd"},
        units=("in",),
        missing=("eqp", "ice", "mnt", "ssn", "dis", "***"),
    ),
    Producer(
        "Environment Canada, days",
        "ECCC's documentation of its climate archive, as quoted",
        header="datetime year totalprecip totalprecipflag",
        columns={"station": "climateid", "time": "datetime", "rain": "totalprecip"},
        units=_MM,
        day_ends=30,
        zone="UTC",
        # Sums over several days, and the days of unknown amounts before them.
        rejected={"totalprecipflag": "[acflm]"},
    ),
    Producer(
        "Bureau of Meteorology, days",
        "the Bureau's notes on daily rainfall, as quoted",
        header="bureauofmeteorologystationnumber year month day rainfallamount",
        columns={"station": "bureauof.*", "period": "periodoverwhich.*"},
        units=_MM,
        day_ends=9,
        zone="local",
    ),
    Producer(
        "INMET, hours",
        "the file's own headings",
        header="data horautc precipitacaototal.*",
        columns={"date": "data", "time": "horautc", "rain": "precipita.*"},
        units=_MM,
        zone="UTC",
        missing=("-9999",),
    ),
    Producer(
        "CEMADEN",
        "CEMADEN's notes on its gauges",
        False,
        header="codestacao datahora (valor)?medida",
        columns={"station": "codestacao", "time": "datahora", "rain": "(valor)?medida"},
        units=_MM,
        zone="UTC",
        rows="wet",
        step="10min",
        longest_gap="1h",
    ),
    Producer(
        "SILO, stations",
        "SILO's notes on its variables",
        False,
        header="station yyyymmdd dailyrain dailyrainsource",
        columns={"rain": "dailyrain"},
        units=_MM,
        day_ends=9,
        zone="local",
    ),
    Producer(
        "Environment Agency, days",
        "the Hydrology API's reference",
        False,
        header="measure datetime value",
        first_row=".*-rainfall-t-86400-",
        units=_MM,
        zone="UTC",
        label="start",
    ),
    Producer(
        "GeoSphere Austria",
        "the metadata of klima-v2-1d, as quoted",
        header="time station rr substation",
        units=_MM,
        day_ends=30,
        zone="UTC",
        traces=("-1",),
    ),
    Producer(
        "eHYD, days",
        "the file's own preamble",
        first_row="messstelle:",
        title=r"niederschlag\W+i\W+sum\W+t\b",
        headings="time rain",
        zone="local",
        label="start",
        missing=("lücke",),
        preamble=r"^hzb-nummer: (?P<station>\d+)",
    ),
    Producer(
        "MET Norway, Seklima",
        "its headings, and Frost's list of elements",
        False,
        header="stasjon tidnorsknormaltid nedbør(1t|10min|døgn)",
        columns={"station": "stasjon", "time": "tid", "rain": "nedbør(1t|10min|døgn)"},
        units=_MM,
        day_ends=7,
        zone="+01:00",
    ),
    Producer(
        "FMI, in UTC",
        "FMI's guidance to observations",
        False,
        header="year m|month d|day time(zone|utc) precipitationamount",
        columns={"month": "m", "day": "d", "station": "observationstation"},
        day_ends=30,
        traces=("-1",),
    ),
    Producer(
        "Onset HOBO, events",
        "HOBOware's guide",
        False,
        header=r"datetime\w* event\w*lgrsn\w*",
        columns={"time": "datetime.*", "counter": "event.*lgrsn.*"},
        rows="wet",
    ),
    Producer(
        "Campbell TOA5",
        "Campbell Scientific's LoggerNet manual",
        False,
        header="timestamp record",
        title="toa5",
        columns={"rain": "(rain|precip|prcp|ppt).*tot"},
        zone="local",
        preamble=r"^toa5 (?P<station>.+?) cr\d",
    ),
    ZRXP,
    FEWS,
    GSDR,
)

_HEADERS = {
    each: re.compile("".join(f"(?=.* (?:{heading}) )" for heading in each.header.split()))
    for each in PRODUCERS
    if each.header
}
# A table with more columns has one for each station.
MOST_COLUMNS = 400


@functools.lru_cache(maxsize=256)
def with_headings(headings: tuple[str, ...]) -> tuple[Producer, ...]:
    """Return the producers that write these headings."""
    if not 1 < len(headings) <= MOST_COLUMNS:
        return ()
    keys = f" {' '.join(key for heading in headings for key in _keys(heading))} "
    return tuple(producer for producer, header in _HEADERS.items() if header.match(keys))


def with_header(headings: Sequence[str], first_row: Sequence[str], title: str) -> list[Producer]:
    """Return the producers that write these headings between such a title and such a row."""
    return [each for each in with_headings(tuple(headings)) if _fits(each, first_row, [title])]


def without_header(first_row: Sequence[str], lines: Sequence[str]) -> Producer | None:
    """Return the producer whose files begin with such a row and such lines."""
    return next((p for p in PRODUCERS if p.headings and _fits(p, first_row, lines)), None)


def _fits(producer: Producer, first_row: Sequence[str], lines: Sequence[str]) -> bool:
    row = "|".join(cell.strip() for cell in first_row).lower().strip("|")
    has_title = (re.search(producer.title, line, re.IGNORECASE) for line in lines)
    return bool(re.match(producer.first_row, row)) and any(has_title)


def manual_table() -> str:
    """Write the producers as a table in Markdown."""
    rows = ["| producer | units | rain day ends | also | source |", "|---|---|---|---|---|"]
    for each in {producer.name: producer for producer in PRODUCERS}.values():
        units = " or ".join(each.units if each.doubtful_decimals else each.units[:1])
        source = each.source + ("" if each.is_checked else " (not checked)")
        rows.append(f"| {each.name} | {units} | {_day(each)} | {_remarks(each)} | {source} |")
    return "\n".join(rows)


def _day(producer: Producer) -> str:
    if "reading_time" in producer.columns:
        return f"as its column says, {producer.zone}"
    if producer.day_ends is None:
        return ""
    days, hour = divmod(producer.day_ends, 24)
    return f"{hour:02}:00 {producer.zone or 'UTC'} on the {'next day' if days else 'date'}"


def _remarks(producer: Producer) -> str:
    remarks = [f"`{code}` is 0" for code in producer.traces]
    remarks += [f"`{code}` is missing" for code in producer.missing[:1]]
    remarks += ["stamps are starts"] * (producer.label == "start")
    remarks += ["flagged values are missing"] * bool(producer.rejected)
    remarks += [f"rows are `{producer.rows}`"] * bool(producer.rows)
    return "; ".join(remarks)
