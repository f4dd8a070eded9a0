"""Products whose files leave out what their values and dates mean.

To add one, give it an entry in `PRODUCERS`, a line in docs/reference/radar.md and a test.
"""

import re
from typing import NamedTuple

import numpy as np

from radcop_dask.io.radar.headers import FileHeader, base_name
from radcop_dask.io.radar.options import RadarOptions

HOUR, DAY = 3600, 86_400


class Producer(NamedTuple):
    """A product, which `pattern` finds in a file's name, followed by its title and some attributes.

    A number times `gain` is in `units`. `step` is in seconds. For daily products, `day_ends` is
    how long after the midnight that begins a date its rain ends, in UTC.
    """

    name: str = ""
    pattern: str = ""
    units: str | None = None
    gain: float = 1.0
    step: int | None = None
    day_ends: int | None = None
    is_cumulative: bool = False

    def applied_to(self, header: FileHeader, options: RadarOptions) -> FileHeader:
        """Add what the file does not state. An option that says what stamps mean wins."""
        if not self.name:
            return header
        header = header._replace(producer=self.name, is_usually_cumulative=self.is_cumulative)
        stamps = np.asarray(header.stamps)
        spacing = np.diff(np.sort(stamps)).min() if len(stamps) > 1 else self.step
        if header.step or spacing != self.step:
            return header
        is_open = header.label is None and options.first_time is None
        if self.day_ends is not None and is_open and not (stamps % DAY).any():
            header = header._replace(stamps=stamps + self.day_ends, label="end")
        return header._replace(step=self.step)


PRODUCERS = (
    # rdwd's readDWD.asc. The names of RADKLIM's grids have a version before the date.
    Producer("DWD's RADOLAN RW", r"^RW[-_]\d{8}-\d{4}\.asc", "mm", 0.1, HOUR),
    # Earth Engine's catalogue, OREGONSTATE/PRISM/ANd.
    Producer("PRISM", r"^prism_ppt_\w+_\d{8}[_.]", "mm", step=DAY, day_ends=12 * HOUR),
    # dhis2/open-climate-service, issue 58. ERA5 has the same variable, on a coarser grid.
    Producer("ERA5-Land", r"^\S*era5.?land| tp 0\.1$", is_cumulative=True),
    # dynamical-org/reformatters, issue 774. A date names the day on which the rain fell.
    Producer(
        "CHIRPS",
        r"^chirps?-v\d\S*(\d{4}\.\d\d\.\d\d\.(tif|cog)|days_p\d\d)| CHIRPS Version \S+ day\b",
        "mm",
        step=DAY,
        day_ends=DAY,
    ),
)
_PATTERNS = [(re.compile(each.pattern, re.IGNORECASE), each) for each in PRODUCERS]
_UNKNOWN = Producer()


def producer_of(name: str, *title: object) -> Producer:
    """Return a file's producer, or one that adds nothing."""
    text = " ".join([base_name(name), *map(str, title)])
    return next((each for pattern, each in _PATTERNS if pattern.search(text)), _UNKNOWN)
