"""The conventions of known agencies and loggers, as one table.

To add a producer, add its entry and a test, and put `manual_table()` into docs/gauges.md.
Patterns match whole headings or cells, in lower case and without accents.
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
        Patterns for the start of the headings and of the first row, each joined by "|". A producer
        with neither has a reader of its own in `formats`.
    headings
        Those of a file that has no header, set apart by spaces.
    columns
        A pattern for the heading of each role that the usual headings do not give.
    units
        The units of whole numbers, and if they differ, of those with one and with two decimals.
        `doubts_units` marks a producer that writes the same headings for all of them.
    day_ends
        The hours from the midnight that begins a date to the end of that date's rain day.
    zone
        "UTC", "local", or "" where the producer does not settle it.
    missing, traces
        The cells that mark a missing value, and rain too slight to measure.
    rejected
        For a column of flags, the pattern of those that make a value missing.
    parameter
        The name of the rain, in a table that has a row for each parameter.
    rows, step
        What the rows mean, as in `gauge_rows`, and the step where they do not show it.
    preamble
        A pattern for lines above the header, with some of the groups station, lon, lat, elevation.
    """

    name: str
    source: str
    is_checked: bool = True
    header: str = ""
    first_row: str = ""
    headings: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    units: tuple[str, ...] = ()
    doubts_units: bool = False
    day_ends: int | None = None
    zone: str = ""
    missing: tuple[str, ...] = ()
    traces: tuple[str, ...] = ()
    rejected: Mapping[str, str] = field(default_factory=dict)
    parameter: str = ""
    rows: str | None = None
    step: str | None = None
    preamble: str = ""

    @property
    def has_rain_day(self) -> bool:
        """Whether it is known when the rain of a date ends."""
        return self.day_ends is not None or "reading_time" in self.columns

    def role(self, heading: str) -> str | None:
        """Return the role that this producer gives a heading."""
        name = plain_heading(heading)
        return next((role for role, each in self.columns.items() if re.fullmatch(each, name)), None)


_MM = ("mm",)
# Whole tenths that have gained decimals were converted by someone.
_TENTHS = ("0.1 mm", "mm")
_LON, _LAT, _ELEVATION = (rf"(?P<{role}>-?\d+(?:[.,]\d+)?)" for role in ("lon", "lat", "elevation"))

DWD = Producer(
    "DWD Climate Data Center",
    "the data sets' descriptions",
    False,
    units=_MM,
    day_ends=30,
    zone="UTC",
)
SMHI = Producer("SMHI", "the file's own preamble", units=_MM, zone="UTC")
ZRXP = Producer("WISKI ZRXP", "KISTERS' description of ZRXP", False)
FEWS = Producer("Delft-FEWS PI XML", "Deltares' pi_timeseries.xsd", False)
GHCN = Producer(
    "GHCN-Daily, `.dly` and by year",
    "NCEI's readme.txt of GHCN-Daily, as quoted",
    header=r"id\|date\|element\|data_value\|m_flag\|q_flag",
    columns={"rain": "data_value", "date": "date", "reading_time": "obs_time"},
    units=_TENTHS,
    zone="local",
    missing=("-9999",),
    rejected={"q_flag": "[a-z]", "m_flag": "p"},
    parameter="prcp",
)
_GHCN_STATION = Producer(
    "GHCN-Daily, CSV of a station",
    GHCN.source,
    header=r"station\|date\|latitude\|longitude\|elevation\|name\|(.*\|)?prcp\|prcp_attributes",
    columns={"rain": "prcp", "reading_time": "prcp_attributes"},
    units=(*_TENTHS, "in"),
    zone="local",
    rejected={"prcp_attributes": "p,.*|[^,]*,[a-z],.*"},
)
_KNMI_DAYS = Producer(
    "KNMI, days",
    "the legend in the file",
    header=r"stn\|yyyymmdd\|(.*\|)?rh(\||$)",
    columns={"rain": "rh"},
    units=_TENTHS,
    day_ends=24,
    zone="UTC",
    traces=("-1",),
    preamble=rf"^\W*(?P<station>\d+):? +{_LON} +{_LAT} +{_ELEVATION}",
)
_METEOSWISS = Producer(
    "MeteoSwiss, 10 minutes and hours",
    "MeteoSwiss' ogd-smn_meta_parameters.csv",
    False,
    header=r"station_abbr\|reference_timestamp\|(.*\|)?rre150[zh]0",
    columns={"station": "station_abbr", "time": "reference_timestamp", "rain": "rre150[zh]0"},
    units=_MM,
    zone="UTC",
)
_MIDAS = Producer(
    "Met Office MIDAS, days",
    "the file's BADC-CSV header",
    False,
    header=r"(.*\|)?ob_date\|.*ob_end_ctime\|ob_day_cnt",
    columns={
        "date": "ob_date",
        "reading_time": "ob_end_ctime",
        "period": "ob_day_cnt",
        "rain": "prcp_amt",
    },
    units=_MM,
    zone="UTC",
    preamble=rf"^location g {_LAT} {_LON}|^height g {_ELEVATION} m",
)
_USCRN = Producer(
    "US Climate Reference Network, hours",
    "NCEI's readme.txt of hourly02",
    False,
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
        "DWD's description of RSK",
        False,
        header=r"station_id\|(resolution\|)?dataset\|parameter\|date\|value",
        first_row=r".*\|(climate_summary|precipitation_more)\|",
        units=_MM,
        day_ends=30,
        zone="UTC",
        parameter="precipitation_height",
    ),
    SMHI,
    Producer(
        "KNMI, manual gauges",
        "the legend in the file",
        header=r"stn\|yyyymmdd\|rd(\||$)",
        columns={"rain": "rd"},
        units=_TENTHS,
        day_ends=8,
        zone="UTC",
    ),
    replace(
        _KNMI_DAYS,
        name="KNMI, hours",
        header=r"stn\|yyyymmdd\|hh?\|(.*\|)?rh(\||$)",
        columns={"rain": "rh", "hour": "hh?"},
        day_ends=None,
    ),
    _KNMI_DAYS,
    Producer(
        "Météo-France, days",
        "Q_descriptif_champs_RR-T-Vent.csv, as quoted",
        # The numbers of posts overseas, whose days are local, begin with 97 or 98.
        header=r"num_poste\|nom_usuel\|(.*\|)?aaaammjj\|rr(\||$)",
        first_row=r"(?!9[78]\d{6})",
        units=_MM,
        day_ends=30,
        zone="UTC",
    ),
    Producer(
        "Météo-France, 6 minutes and hours",
        "H_descriptif_champs.csv",
        False,
        header=r"num_poste\|nom_usuel\|(.*\|)?aaaammjjhh(mn)?\|rr1?(\||$)",
        first_row=r"(?!9[78]\d{6})",
        columns={"time": "aaaammjjhh(mn)?"},
        units=_MM,
        zone="UTC",
    ),
    _METEOSWISS,
    replace(
        _METEOSWISS,
        name="MeteoSwiss, days (`rre150d0`)",
        header=r"station_abbr\|reference_timestamp\|(.*\|)?rre150d0",
        columns={**_METEOSWISS.columns, "rain": "rre150d0"},
        day_ends=30,
    ),
    replace(
        _METEOSWISS,
        name="MeteoSwiss, days (`rka150d0`)",
        header=r"station_abbr\|reference_timestamp\|(.*\|)?rka150d0",
        columns={**_METEOSWISS.columns, "rain": "rka150d0"},
        day_ends=24,
    ),
    Producer(
        "MeteoSwiss, list of stations",
        "its headings",
        header=r"station_abbr\|.*station_coordinates_wgs84_lat",
        columns={
            "station": "station_abbr",
            "lon": "station_coordinates_wgs84_lon",
            "lat": "station_coordinates_wgs84_lat",
            "elevation": "station_height_masl",
        },
    ),
    _MIDAS,
    replace(
        _MIDAS,
        name="Met Office MIDAS, hours",
        header=r"(.*\|)?ob_end_time\|.*ob_hour_count\|.*prcp_amt",
        columns={"end": "ob_end_time", "period": "ob_hour_count", "rain": "prcp_amt"},
    ),
    Producer(
        "ECA&D",
        "the legend in the file",
        header=r"(staid\|)?souid\|date\|rr\|q_rr",
        columns={"station": "staid"},
        units=_TENTHS,
        missing=("-9999",),
        rejected={"q_rr": "9"},
    ),
    Producer(
        "ECA&D, list of stations",
        "the legend in the file",
        False,
        header=r"staid\|staname\|cn\|lat\|lon",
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
        header=r"station\|(.*\|)?prcp\|.*frshtt|station\|(.*\|)?frshtt\|.*prcp",
        columns={"rain": "prcp"},
        units=("in",),
        missing=("99.99",),
        # On these days a 0 stands for reports that are lacking.
        rejected={"prcp_attributes": "[hi]"},
    ),
    _GHCN_STATION,
    replace(
        _GHCN_STATION,
        name="NOAA Climate Data Online, days",
        source="NCEI's GHCND_documentation.pdf",
        is_checked=False,
        header=r"station\|(.*\|)?date\|(.*\|)?prcp(\||$)",
        first_row=r"(ghcnd:)?[a-z]{2}[01cemnprsw][a-z0-9]{4}\d{4}\|",
        doubts_units=True,
    ),
    Producer(
        "NOAA Hourly Precipitation Data",
        "NCEI's PRECIP_HLY_documentation.pdf, as quoted",
        header=r"station\|(.*\|)?date\|hpcp",
        columns={"rain": "hpcp"},
        units=("0.01 in", "mm", "in"),
        doubts_units=True,
        zone="local",
        missing=("99999", "999.99", "25399.75"),
        # Brackets enclose missing and deleted hours, and a and A those of one sum.
        rejected={"measurement flag": r"[\[\]{}a]", "quality flag": "q"},
        rows="wet",
        step="1h",
    ),
    _USCRN,
    replace(
        _USCRN,
        name="US Climate Reference Network, 5 minutes",
        source="NCEI's readme.txt of subhourly01",
        first_row=r"\d{4,5}(\|\d{8}\|\d{1,4}){2}(\|[^|]+){18}$",
        headings="station date time lst_date lst_time version lon lat temperature rain",
    ),
    Producer(
        "ASOS, from the Iowa Environmental Mesonet",
        "IEM's description of its download, as quoted",
        header=r"station\|valid\|(.*\|)?p01i(\||$)",
        columns={"time": "valid", "rain": "p01i"},
        units=("in",),
        missing=("m",),
        traces=("0.0001",),
        rows="partial",
    ),
    Producer(
        "USGS, RDB",
        "USGS' About tab-delimited output",
        False,
        header=r"agency_cd\|site_no\|datetime\|(.*\|)?\d+_00045(_00006)?(\||$)",
        columns={"station": "site_no", "rain": r"\d+_00045(_00006)?", "zone": "tz_cd"},
        units=("in",),
        missing=("eqp", "ice", "mnt", "ssn", "dis", "***"),
    ),
    Producer(
        "Environment Canada, days",
        "ECCC's documentation of its climate archive",
        False,
        header=r".*date/time\|year\|month\|day\|.*total precip \(mm\)\|total precip flag",
        columns={"station": "climate id", "time": "date/time", "rain": r"total precip \(mm\)"},
        units=_MM,
        day_ends=30,
        zone="UTC",
        # Sums over several days, and the days of unknown amounts before them.
        rejected={"total precip flag": "[acflm]"},
    ),
    Producer(
        "Bureau of Meteorology, days",
        "the Bureau's notes on daily rainfall, as quoted",
        header=r"product code\|bureau of meteorology station number\|year\|month\|day\|rainfall",
        columns={"station": "bureau of .*", "period": "period over which .*"},
        units=_MM,
        day_ends=9,
        zone="local",
    ),
    Producer(
        "INMET, hours",
        "the file's own headings",
        header=r"data[^|]*\|hora \(?utc\)?\|precipita",
        columns={"date": r"data( \(.*)?", "time": r"hora \(?utc\)?", "rain": "precipita.*"},
        units=_MM,
        zone="UTC",
        missing=("-9999",),
    ),
    Producer(
        "Campbell TOA5",
        "Campbell Scientific's LoggerNet manual",
        False,
        header=r"timestamp( \(ts\))?\|record( \(rn\))?\|",
        columns={"rain": r"(rain|precip|prcp|ppt)\w*_tot( \(.*)?"},
        zone="local",
        preamble=r"^toa5 (?P<station>.+?) cr\d",
    ),
    ZRXP,
    FEWS,
)

_ANY_HEADER = re.compile("|".join(f"(?:{each.header})" for each in PRODUCERS if each.header))


@functools.lru_cache(maxsize=4096)
def plain_heading(heading: str) -> str:
    """Free a heading of its case, its accents and a comment sign."""
    return fold(heading).lstrip("# ")


def is_known_header(cells: Sequence[str]) -> bool:
    """Tell the header of any producer."""
    return len(cells) < 400 and bool(_ANY_HEADER.match(_joined(cells)))


def with_header(headings: Sequence[str], first_row: Sequence[str]) -> list[Producer]:
    """Return the producers that write these headings above such a row."""
    if not is_known_header(headings):
        return []
    header, row = _joined(headings), _joined(first_row)
    fitting = (each for each in PRODUCERS if each.header and re.match(each.header, header))
    return [each for each in fitting if re.match(each.first_row, row)]


def without_header(first_row: Sequence[str]) -> Producer | None:
    """Return the producer whose files begin with such a row."""
    row = _joined(first_row).strip("|")
    return next((p for p in PRODUCERS if p.headings and re.match(p.first_row, row)), None)


def _joined(cells: Sequence[str]) -> str:
    return "|".join(cell.strip() for cell in cells).lower().lstrip("# ")


def manual_table() -> str:
    """Write the producers as a table in Markdown."""
    rows = ["| producer | units | rain day ends | also | source |", "|---|---|---|---|---|"]
    for each in {producer.name: producer for producer in PRODUCERS}.values():
        units = " or ".join(each.units if each.doubts_units else each.units[:1])
        source = each.source + ("" if each.is_checked else " (not checked)")
        rows.append(f"| {each.name} | {units} | {_day(each)} | {_remarks(each)} | {source} |")
    return "\n".join(rows)


def _day(producer: Producer) -> str:
    if "reading_time" in producer.columns:
        return f"as its column says, {producer.zone}"
    if producer.day_ends is None:
        return ""
    days, hour = divmod(producer.day_ends, 24)
    return f"{hour:02}:00 {producer.zone} on the {'next day' if days else 'date'}"


def _remarks(producer: Producer) -> str:
    remarks = [f"`{code}` is a trace" for code in producer.traces]
    remarks += [f"`{code}` is missing" for code in producer.missing[:1]]
    remarks += ["flagged values are missing"] * bool(producer.rejected)
    remarks += [f"rows are `{producer.rows}`"] * bool(producer.rows)
    return "; ".join(remarks)
