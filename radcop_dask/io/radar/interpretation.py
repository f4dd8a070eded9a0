"""How the radar files were understood: a note for `check`, and a warning for an open question."""

import warnings
from datetime import timedelta

import xarray as xr

from radcop_dask.errors import AdviceWarning, message_of
from radcop_dask.io.radar.formats.cf import InMemory
from radcop_dask.io.radar.headers import Conversion
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.radar.producers import DAY
from radcop_dask.io.radar.timeline import Timeline
from radcop_dask.io.steps import describe_step, step_of
from radcop_dask.io.units import describe_units
from radcop_dask.options import RADAR_LABEL

# An encoding of the coordinate `x`, which outlives sums and selections and is never stored.
_NOTE = "radcop_interpretation"


def note_reading(radar: xr.DataArray, timeline: Timeline, options: RadarOptions) -> None:
    """Keep with the radar how its files were read."""
    kinds = dict.fromkeys(
        (header.producer, header.source.conversion, header.label, header.step is not None)
        for header in timeline.headers
    )
    step, texts = describe_step(timedelta(seconds=timeline.step)), []
    for producer, conversion, label, is_stated in kinds:
        units = _describe(conversion) + " as running totals" * bool(options.cumulative)
        stamps = f"a stamp is the {label or 'end'} of its interval, in UTC"
        if label != "start" and is_stated and options.first_time is None:
            stamps = "the product states when each interval ends"
        elif not (label or options.cumulative):
            stamps += " (assumed)"
        texts.append(f"{producer}; {units}; steps of {step}; {stamps}")
    radar["x"].encoding[_NOTE] = " | ".join(dict.fromkeys(texts))


def describe_radar_reading(radar: xr.DataArray) -> str:
    """Say how radar was understood."""
    step = describe_step(step_of(radar))
    plain = f"mm per step; steps of {step}; a stamp is the end of its interval, in UTC"
    return radar["x"].encoding.get(_NOTE, plain)


def warn_of_unknown_days(timeline: Timeline, options: RadarOptions) -> None:
    """Point out daily files with bare dates, which most producers give to the day that follows."""
    if timeline.step != DAY or options.first_time is not None or options.cumulative:
        return
    for header in timeline.headers:
        is_settled = header.label or header.step or isinstance(header.source.read, InMemory)
        if not is_settled and header.stamps[0] % DAY == 0:
            message = message_of(
                f"the days of {header.name} are taken to end at the midnight that begins their "
                "date; set ",
                RADAR_LABEL,
                " to start if a date names the day on which the rain fell, or else to end",
            )
            warnings.warn(message, AdviceWarning, stacklevel=2)
            return


def _describe(conversion: Conversion) -> str:
    units = describe_units(conversion.units)
    if conversion.zr:
        units = f"dBZ, with Z = {conversion.zr[0]:g} R^{conversion.zr[1]:g}"
    units += f", after a factor of {conversion.scale:g}" * (conversion.scale != 1)
    return units + f", after an offset of {conversion.offset:g}" * bool(conversion.offset)
