"""Local clocks."""

import pandas as pd

from radcop_dask.errors import RadcopError


def to_utc(stamps: pd.DatetimeIndex, timezone: str | None, name: str) -> pd.DatetimeIndex:
    """Convert local stamps. Their order tells the two passes of a repeated hour apart."""
    if stamps.tz is not None or timezone is None:
        return stamps.tz_convert(None) if stamps.tz else stamps
    try:
        zone = pd.Timestamp(0, tz=timezone).tz
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise RadcopError(
            f"the time zone {timezone!r} is not known; "
            "write gauge_timezone (--gauge-timezone) like Europe/Berlin or +01:00"
        ) from error
    unclear = stamps.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()
    repeated = stamps.duplicated(keep=False)
    newest_first = stamps[0] > stamps[-1]
    is_summer = ~stamps.duplicated(keep="last" if newest_first else "first")
    local = stamps.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
    if len(wrong := stamps[local.isna() | (unclear & ~repeated)]):
        raise RadcopError(
            f"the time {wrong[0]} in {name} is skipped or repeated by the clocks of {timezone}; "
            "if the logger keeps standard time, write gauge_timezone (--gauge-timezone) like +01:00"
        )
    return local.tz_convert(None)
