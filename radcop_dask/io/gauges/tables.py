"""Tables of any origin: what their columns mean, and the numbers in them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.units import find_units

# The headings of each role, best first, in lower case and without punctuation.
_HEADINGS = {
    "end": "endtime timeend enddate intervalend end",
    "start": "starttime timestart startdate intervalstart start",
    "time": "time datetime timestamp validtime zeit uhrzeit zeitstempel hour",
    "date": "date datum day fecha",
    "station": "stationid stationsid gaugeid siteid id stationcode code station gauge site "
    "stationname name",
    "lon": "lon longitude long lng",
    "lat": "lat latitude",
    "units": "units unit",
    "remark": "remark remarks comment comments note notes",
    "rain": "precipitation precipitationamount rainfallamount rainfall rain precip prcp pr rr "
    "niederschlag amount value depth mm",
    "rate": "precipitationrate preciprate rainfallrate rainrate rainintensity intensity rate",
}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}


@dataclass(frozen=True)
class Table:
    """Cells under their headings. The index holds the line or row numbers that messages name."""

    cells: pd.DataFrame
    name: str
    row_word: str = "line"

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """Take a user's DataFrame, whose index may hold the times or the stations."""
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            is_repeated = all(name in frame.columns for name in frame.index.names)
            frame = frame.reset_index(drop=is_repeated, allow_duplicates=True)
        headings = [str(heading).strip() for heading in frame.columns]
        return cls(frame.set_axis(headings, axis=1).reset_index(drop=True), "the DataFrame", "row")

    def __post_init__(self) -> None:
        headings = self.cells.columns
        if headings.has_duplicates:
            twice = headings[headings.duplicated()][0]
            raise RadcopError(f"{self.name} has two columns {twice!r}; rename or remove one")
        if self.cells.empty:
            raise RadcopError(f"{self.name} has no rows of data; check that it is complete")

    def error(self, row: object, problem: str) -> RadcopError:
        """Build the error for a problem in one row."""
        return RadcopError(f"{self.name}, {self.row_word} {row}: {problem}")

    def columns(self, role: str) -> list[str]:
        """Return the headings that fit a role, best first."""
        found = [heading for heading in self.cells.columns if role_of(heading) == role]
        known = _HEADINGS[role].split()
        return sorted(found, key=lambda heading: known.index(split_heading(heading)[0]))

    def column(self, role: str) -> str | None:
        """Return the heading that best fits a role."""
        found = self.columns(role)
        if len(found) > 1 and role in ("rain", "rate"):
            raise RadcopError(f"{self.name} has the rain columns {found}; keep only one")
        return found[0] if found else None

    def ids(self, heading: str) -> pd.Index:
        """Read station ids as they are written."""
        codes, texts = pd.factorize(self.cells[heading], use_na_sentinel=False)
        names = np.array(["" if pd.isna(text) else str(text).strip() for text in texts], object)
        if (blank := names[codes] == "").any():
            raise self.error(self.cells.index[blank][0], "the station id is empty; fill it in")
        return pd.Index(names[codes], dtype=object)

    def numbers(self, heading: str) -> NDArray[np.float64]:
        """Read a column with decimal points or decimal commas."""
        cells = self.cells[heading]
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(float, na_value=np.nan)
        # Gauges repeat few values, so each spelling is read once.
        codes, written = pd.factorize(cells.astype(object).where(cells.notna(), ""))
        texts = [str(text).strip().lower().replace("\N{MINUS SIGN}", "-") for text in written]
        has_points = any("." in text for text in texts)
        numbers = np.full(len(texts), np.nan)
        for code, text in enumerate(texts):
            if text in _MISSING:
                continue
            try:
                # Beside decimal points, a comma may separate thousands.
                numbers[code] = float(text if has_points else text.replace(",", "."))
            except ValueError as error:
                raise self.error(
                    cells.index[codes == code][0],
                    f"{written[code]!r} under {heading!r} is not a number; "
                    "write it like 1.5, or leave the cell empty if it is missing",
                ) from error
        return numbers[codes]


def split_heading(heading: str) -> tuple[str, str]:
    """Split "Rain (mm/h)" or "rain_mm" into a known name and a remark, such as the units."""
    words = list(re.finditer(r"[^\W_]+", re.split(r"[(\[]", heading)[0]))
    for count in range(len(words), 0, -1):
        name = "".join(word[0] for word in words[:count]).lower()
        if any(name in known.split() for known in _HEADINGS.values()):
            return name, heading[words[count - 1].end() :].strip(" _-()[],")
    return "", ""


def role_of(heading: str) -> str | None:
    """Tell what a column holds. "rain_mm" is rain, but "rain_flag" and "station_1" are nothing."""
    name, remark = split_heading(heading)
    role = next((role for role, known in _HEADINGS.items() if name in known.split()), None)
    is_qualifier = re.fullmatch(r"utc|gmt|local|deg(rees)?|dd|wgs84", remark.lower())
    is_bracketed = heading.rstrip().endswith((")", "]"))
    has_units = role in ("rain", "rate") and find_units(remark)
    return role if not remark or is_qualifier or is_bracketed or has_units else None
