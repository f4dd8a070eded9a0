"""What the user states about the gauge files."""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import TypeAlias

import pandas as pd
import pyproj

from radcop_dask.errors import MessagePart, RadcopError
from radcop_dask.io.gauges.headings import MAPPABLE_ROLES, fold
from radcop_dask.io.times import check_label
from radcop_dask.io.units import parse_crs
from radcop_dask.options import GAUGE_COLUMNS, GAUGE_ENCODING, GAUGE_ROWS, GAUGE_TIMEZONE, Values

Columns: TypeAlias = Mapping[str, str | Sequence[str]]
Markers: TypeAlias = float | str | Iterable[float | str]

_AXES = (("lon", "lat"), ("x", "y"))


@dataclass(frozen=True)
class ColumnNames:
    """The user's headings by role. One mapping serves all inputs, so each may lack some."""

    by_role: dict[str, tuple[str, ...]] = field(default_factory=dict)
    swaps_axes: bool = False
    _found: set[str] = field(default_factory=set, compare=False)

    @classmethod
    def parse(cls, columns: Columns | None) -> "ColumnNames":
        """Check a mapping. Axes that name each other are swapped, whatever their headings."""
        if not isinstance(columns := columns or {}, Mapping) or columns.keys() - MAPPABLE_ROLES:
            raise RadcopError(
                GAUGE_COLUMNS,
                f" is {columns!r}; map some of {', '.join(MAPPABLE_ROLES)} to their headings",
            )
        by_role = {
            role: tuple(fold(str(name)) for name in _as_list(names))
            for role, names in columns.items()
        }
        swapped = [
            role
            for one, other in _AXES
            if (by_role.get(one), by_role.get(other)) == ((other,), (one,))
            for role in (one, other)
        ]
        return cls({k: v for k, v in by_role.items() if k not in swapped}, bool(swapped))

    def role(self, heading: object) -> str | None:
        """Return the role that the user gave a heading or a variable."""
        if not self.by_role:
            return None
        whole = fold(str(heading))
        # Units from a row of their own were added in brackets, and a header may be a comment.
        for name in (whole, whole.rpartition(" (")[0], whole.lstrip("# ")):
            for role, names in self.by_role.items():
                if name and name in names:
                    self._found.add(name)
                    return role
        return None

    @property
    def are_numbers(self) -> bool:
        """Whether the columns of a file without a header are named by their numbers."""
        return {"rain"} < {r for r, names in self.by_role.items() if any(map(str.isdigit, names))}

    def check_all_found(self) -> None:
        """Refuse a heading that no input has, since a usual one was read in its place."""
        for role, names in self.by_role.items():
            if not self._found.intersection(names):
                raise RadcopError(
                    f"no gauge input has the column {names[0]!r}; correct {role} in ", GAUGE_COLUMNS
                )


@dataclass(frozen=True)
class GaugeOptions:
    """The keywords of `open_gauges`, checked, and the ids that its `stations` table lists.

    `shift` and `step` are applied after reading. They are here since they settle some doubts.
    """

    units: str | None = None
    label: str | None = None
    zone: tzinfo | None = None
    crs: pyproj.CRS | None = None
    columns: ColumnNames = field(default_factory=ColumnNames)
    date_format: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    cumulative: bool | None = None
    rows: str | None = None
    listed_ids: frozenset[str] = frozenset()
    shift: pd.Timedelta = field(default=pd.Timedelta(0), compare=False)
    step: pd.Timedelta | None = field(default=None, compare=False)

    @classmethod
    def parse(cls, reading: Values) -> "GaugeOptions":
        """Check the values of the options in `GAUGE_READING`."""
        check_label(reading["gauge_label"], "gauge")
        GAUGE_ROWS.check(reading["gauge_rows"])
        return cls(
            units=reading["gauge_units"],
            label=reading["gauge_label"],
            zone=_parse_zone(reading["gauge_timezone"]),
            crs=parse_crs(reading["gauge_crs"], "gauge_crs"),
            columns=ColumnNames.parse(reading["gauge_columns"]),
            date_format=reading["gauge_date_format"],
            encoding=_parse_encoding(reading["gauge_encoding"]),
            missing=_parse_markers(reading["gauge_missing"]),
            sheet=reading["gauge_sheet"],
            cumulative=reading["gauge_cumulative"],
            rows=reading["gauge_rows"],
        )

    @property
    def dtype(self) -> str:
        """The type that values are read as. A counter's differences need more digits."""
        return "float64" if self.cumulative else "float32"


def columns_hint(*mappings: str) -> list[MessagePart]:
    """Name `gauge_columns` in an error, with its flag for each mapping such as "rain=HEADING"."""
    parts: list[MessagePart] = [GAUGE_COLUMNS.name]
    for index, mapping in enumerate(mappings):
        parts += [" " if index else " (", GAUGE_COLUMNS.as_flag, f" {mapping}"]
    return [*parts, ")"]


def _parse_zone(timezone: str | None) -> tzinfo | None:
    """Read the name of a time zone, or an offset."""
    try:
        return None if timezone is None else pd.Timestamp(0, tz=timezone).tz
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise RadcopError(
            f"the time zone {timezone!r} is not known; write ",
            GAUGE_TIMEZONE,
            " like Europe/Berlin or +01:00",
        ) from error


def _parse_encoding(encoding: str | None) -> str | None:
    """Return the usual name of a text encoding."""
    if encoding is None:
        return None
    try:
        "a".encode(encoding)
    except LookupError as error:
        raise RadcopError(
            f"the encoding {encoding!r} is not known; write ", GAUGE_ENCODING, " like cp1250"
        ) from error
    return codecs.lookup(encoding).name


def _parse_markers(markers: Markers | None) -> tuple[str, ...]:
    """Return missing-value markers as stripped lower-case text, the form that cells take."""
    return () if markers is None else tuple(str(m).strip().lower() for m in _as_list(markers))


def _as_list(values: object) -> list[object]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
