"""The bits of `quality_flag`."""

from enum import IntFlag
from typing import Any


class QualityFlag(IntFlag):
    """Ways in which a corrected value falls back. The numbers are stored, so they never change."""

    POOLED_PARAMETERS = 1
    BEYOND_CALIBRATION_RANGE = 2
    VOLUME_SCALE_LIMITED = 4
    PREFILTER_FAILED = 8
    ALL_SEASONS = 16
    NO_GAUGE_IN_REACH = 32
    NO_THETA_MAPS = 64
    RADAR_SPIKE = 128
    BLIND_CELL = 256


def flag_attributes() -> dict[str, Any]:
    """Return the CF attributes of `quality_flag`."""
    return {
        "standard_name": "quality_flag",
        "long_name": "fallbacks used in the correction",
        "flag_masks": [flag.value for flag in QualityFlag],
        "flag_meanings": " ".join(name.lower() for name in QualityFlag.__members__),
    }
