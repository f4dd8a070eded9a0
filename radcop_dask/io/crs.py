"""A coordinate reference system that a user states."""

from typing import Any

import pyproj

from radcop_dask.errors import RadcopError


def parse_crs(crs: Any, option: str = "crs") -> pyproj.CRS | None:
    """Read the value of an option, if it is given."""
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise RadcopError(
            f"the CRS {crs!r} is not known; give {option} (--{option.replace('_', '-')}) an EPSG "
            "code such as EPSG:25832, a PROJ string or WKT"
        ) from error
