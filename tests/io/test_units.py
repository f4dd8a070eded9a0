from datetime import timedelta

import pytest

from radcop_dask.errors import RadcopError
from radcop_dask.io.units import parse_units

HALF_HOUR_FACTORS = {
    1: ["mm", "MM", "kg m-2", "kg/m^2", "kg m**-2", "kg.m-2", "l/m²", "millimetres", "mm/30min"],
    0.5: ["mm/h", "mm h-1", "mm hr^-1", "mm per hour", "mm h⁻¹", "mm_h", "kg m-2 h-1"],
    1 / 48: ["mm/day", "mm d-1"],
    1800: ["kg m-2 s-1", "kg/m2/s", "mm/s"],
    0.1: ["0.1 mm", "1/10 mm", "1e-1 kg m-2", "0.2 mm/h"],
    1000: ["m"],
    1.8e6: ["m s-1"],
    25.4: ["in", "inches"],
    12.7: ["in/hr"],
}


@pytest.mark.parametrize(("factor", "spellings"), HALF_HOUR_FACTORS.items())
def test_spellings(factor, spellings):
    for text in spellings:
        units = parse_units(text, "a.nc", "radar")
        assert units.factor(timedelta(minutes=30)) == pytest.approx(factor), text


@pytest.mark.parametrize("text", [None, "", "K", "1", "mm/month", "0 mm", "0.1", "min", "mm/0h"])
def test_nothing_is_guessed(text):
    with pytest.raises(RadcopError, match="--radar-units"):
        parse_units(text, "a.nc", "radar")
