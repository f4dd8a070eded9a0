"""The ways in which dates and times are written."""

import re

_MONTH_STEMS = (
    "jan ene",
    "feb fev",
    "mar mrz mrt maa mae",
    "apr avr abr",
    "may mai mei maj",
    "jun juin",
    "jul juil",
    "aug aou ago",
    "sep",
    "oct okt",
    "nov",
    "dec dez dic",
)
MONTHS = {stem: month for month, stems in enumerate(_MONTH_STEMS, 1) for stem in stems.split()}
ZONE_HOURS = {
    name: hours
    for hours, names in enumerate(("z utc gmt wet", "cet mez west", "cest mesz eet", "eest"))
    for name in names.split()
}
# What dates hold beside ASCII.
FOREIGN_LETTERS = {"ä": "a", "é": "e", "û": "u", "\xa0": " ", "\u202f": " ", "\u2212": "-"}

_NAME = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d(?![\d:]))"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<first>\d\d?)(?P<dot>\.) ?(?P<second>\d\d?)\. ?{_YEAR}",
    rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}",
    rf"(?P<day>\d\d?)(?:\.|st|nd|rd|th| de)?[-/ ]?{_NAME}(?: de|,)?[-/ ]?{_YEAR}",
    rf"{_NAME}[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ]{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?)(?!\d)",
)
_CLOCK = (
    r"(?:[t ,_:-]*(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)"
    r"(?:[:.]?(?P<seconds>\d\d)(?:[.,](?P<tenths>\d)\d*)?)?)? ?(?:(?P<half>[ap])\.?m\.?|uhr|h)?"
    rf" ?(?P<zone>{'|'.join(ZONE_HOURS)})?"
    # In 09-00 the hyphen begins no offset.
    r"(?:(?P<sign>(?(minute)[+-]|\+))(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?)?"
)
_PATTERNS = [re.compile(_WEEKDAY + pattern + _CLOCK, re.ASCII) for pattern in _DATES]


def match_time(text: str) -> re.Match[str] | None:
    """Find the fields in lower-case text. Which digits it holds makes no difference."""
    if len(text) > 64 or not text.isascii():
        return None
    return next((match for pattern in _PATTERNS if (match := pattern.fullmatch(text))), None)
