"""Values that CF and NetCDF call missing, and that xarray's decoding leaves in place.

These are the values outside a variable's valid range, and NetCDF's default fill value, which
stands wherever nothing was written to a variable without `_FillValue`.
"""

from typing import Any, NamedTuple, Self

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

RANGE_ATTRIBUTES = frozenset({"valid_range", "valid_min", "valid_max"})


class Validity(NamedTuple):
    """The lowest and highest valid value and the default fill value, all unpacked."""

    lowest: float = -np.inf
    highest: float = np.inf
    fill: float | None = None

    @classmethod
    def of(cls, variable: xr.Variable | xr.DataArray) -> Self:
        """Read the attributes and the encoding of a decoded variable."""
        if variable.dtype.kind not in "iuf":
            return cls()
        return cls(*_valid_range(variable), _default_fill(variable))

    def mask(self, values: Any) -> Any:
        """Put NaN for the invalid values of a NumPy or Dask array."""
        if self == Validity():
            return values
        if isinstance(values, da.Array):
            return values.map_blocks(self.mask, dtype=np.result_type(values.dtype, np.float32))
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        invalid = (values < self.lowest) | (values > self.highest)
        if self.fill is not None:
            invalid |= values == self.fill
        return np.where(invalid, np.nan, values) if invalid.any() else values


def masked(data: xr.DataArray) -> xr.DataArray:
    """Put NaN for a variable's invalid values. Unless it has Dask chunks, that may load it."""
    if (validity := Validity.of(data)) == Validity():
        return data
    return data.copy(deep=False, data=validity.mask(data.data))


def without_ranges(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the valid ranges of a user's object, since they outlive sums and other arithmetic."""
    copy = dataset.copy(deep=False)
    for variable in copy.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRIBUTES}
    return copy


def _valid_range(variable: xr.Variable | xr.DataArray) -> tuple[float, float]:
    both = np.ravel(variable.attrs.get("valid_range", []))
    each = [variable.attrs.get(key, []) for key in ("valid_min", "valid_max")]
    stated: list[Any] = list(both) if both.size == 2 else each
    is_reversed = np.all(np.less(variable.encoding.get("scale_factor", 1), 0))
    lowest, highest = -np.inf, np.inf
    for is_upper, limit in enumerate(map(np.ravel, stated)):
        if limit.size != 1 or limit.dtype.kind not in "iuf":
            continue
        # CF states the range of packed integers in their own type, and some writers unpacked.
        is_packed = limit.dtype.kind != "f" or _stored_type(variable).kind == "f"
        if is_packed:
            value = _unpacked(limit, variable)
        else:  # Unpacking may round the last valid number to just beyond the limit.
            value = float(limit[0]) + (1e-6 if is_upper else -1e-6) * abs(float(limit[0]))
        if is_upper != (is_packed and is_reversed):
            highest = value
        else:
            lowest = value
    # A range without width is a writer's placeholder.
    return (lowest, highest) if lowest < highest else (-np.inf, np.inf)


def _default_fill(variable: xr.Variable | xr.DataArray) -> float | None:
    # Only xarray's NetCDF readers note a variable's source, and arithmetic drops the note.
    if "source" not in variable.encoding or variable.encoding.get("_FillValue") is not None:
        return None
    stored = _stored_type(variable)
    # Bytes have too few numbers to spare one, so NetCDF tells readers to assume no default.
    if stored.itemsize == 1 or stored.str[1:] not in netCDF4.default_fillvals:
        return None
    return _unpacked(np.array([netCDF4.default_fillvals[stored.str[1:]]], stored), variable)


def _unpacked(number: NDArray[Any], variable: xr.Variable | xr.DataArray) -> float:
    """Unpack one stored number as xarray does the values, so that both are rounded alike."""
    if _is_unsigned(variable) and number.dtype.kind == "i":
        number = number.astype(f"u{_stored_type(variable).itemsize}") if number < 0 else number
    with np.errstate(over="ignore"):
        value = number.astype(np.result_type(variable.dtype, np.float32))
        value *= variable.encoding.get("scale_factor", 1)
        value += variable.encoding.get("add_offset", 0)
    return value.item()


def _stored_type(variable: xr.Variable | xr.DataArray) -> np.dtype[Any]:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _is_unsigned(variable: xr.Variable | xr.DataArray) -> bool:
    return variable.encoding.get("_Unsigned") == "true" and _stored_type(variable).kind == "i"
