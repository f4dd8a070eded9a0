"""Times for files that hold none: from their names, or from the options."""

import functools
import posixpath
import re
from datetime import datetime, timedelta

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.options import Options
from radcop_dask.io.radar.parts import seconds_of

# The year comes first and has four digits. Digits before a letter are a length, as in "24h".
# Four of them, as in "0500CET", may be either, so the name is not plain.
_PLAIN_TIME = re.compile(
    r"(?<!\d)(19[5-9]\d|20\d\d)([-_.]?)(\d\d)\2(\d\d)"
    r"(?:[-_.T ]?(\d\d)(?:[-_.:h]?(\d\d)(?:[-_.:]?(\d\d))?)?(?=Z|UTC|[^a-z\d]|$)"
    r"|(?![-_.T ]?\d{4}[a-z]))(?!\d)",
    re.IGNORECASE,
)
_FIELDS = {
    **dict.fromkeys("ymdHIMS", r"\d\d"),
    **dict.fromkeys("bBp", r"[A-Za-z]+"),
    "Y": r"\d{4}",
    "j": r"\d{3}",
    "z": r"(?:Z|[+-]\d\d:?\d\d)",
    "%": "%",
}


def plain_times(text: str) -> list[int]:
    """Return the different times that are written year first in a text."""
    found = []
    for match in _PLAIN_TIME.finditer(text):
        year, month, day, hour, minute, second = (
            int(match[group] or 0) for group in (1, 3, 4, 5, 6, 7)
        )
        clock = timedelta(hours=hour, minutes=minute, seconds=second)
        try:
            date = datetime(year, month, day)
        except ValueError:
            continue
        if max(minute, second) < 60 and clock <= timedelta(days=1):
            found.append(seconds_of(date + clock))
    return list(dict.fromkeys(found))


def stamps_from_outside(name: str, count: int, options: Options) -> tuple[range, int | None]:
    """Return the stamps of a file's `count` maps, and the step if that took one."""
    base = posixpath.basename(name.partition("?")[0] if name.startswith("http") else name)
    if options.time_format is not None:
        # A pattern with a slash reaches into the names of the folders.
        text = name if "/" in options.time_format else base
        first = _formatted_time(text, options.time_format, name)
    elif options.first_time is not None:
        first = options.first_time
    elif len(found := plain_times(base)) == 1 and count == 1:
        first = found[0]
    elif count == 1:
        raise RadcopError(
            f"{name} has no time, and {'several' if found else 'none'} in its name; set "
            "time_format (--time-format) to a pattern like %y%m%d%H%M, or first_time (--first-time)"
        )
    else:
        first = None
    if first is not None and count == 1:
        return range(first, first + 1), None
    if first is None or options.step is None:
        raise RadcopError(
            f"{name} has no times for its {count} maps; set step (--step), and first_time "
            "(--first-time) or, where the name has the first, time_format (--time-format)"
        )
    return range(first, first + count * options.step, options.step), options.step


def _formatted_time(text: str, time_format: str, name: str) -> int:
    if match := _pattern(time_format).search(text):
        try:
            return seconds_of(datetime.strptime(match[0], time_format))
        except (ValueError, re.error):
            pass
    raise RadcopError(
        f"the name of {name} has no time like {time_format!r}; correct time_format (--time-format)"
    )


@functools.lru_cache(maxsize=4)
def _pattern(time_format: str) -> re.Pattern[str]:
    """Match what `strptime` would, so that the rest of a name need not be spelled out."""
    fields = re.findall("%(.?)", time_format)
    if not _FIELDS.keys() >= set(fields) or not {"Y", "y"} & set(fields):
        raise RadcopError(
            f"time_format (--time-format) is {time_format!r}; give a pattern with the year, made "
            f"of {' '.join('%' + field for field in _FIELDS)}"
        )
    pieces = re.split("%(.)", time_format)
    body = "".join(_FIELDS[p] if i % 2 else re.escape(p) for i, p in enumerate(pieces))
    before, after = (
        guard if not piece else ""
        for guard, piece in ((r"(?<!\d)", pieces[0]), (r"(?!\d)", pieces[-1]))
    )
    return re.compile(before + body + after)
