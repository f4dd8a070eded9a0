"""The demo's picture: totals beside the synthetic truth."""

import io

import matplotlib.style
import xarray as xr
from matplotlib.figure import Figure

from radcop_dask import plot
from radcop_dask.reporting.rain import scale_for_totals


def picture_of(totals: xr.Dataset) -> bytes:
    """Draw the maps side by side on one scale, as a PNG."""
    norm = scale_for_totals(totals.to_dataarray().values)
    with matplotlib.style.context("default"):
        figure = Figure((12, 3.5), layout="constrained")
        for ax, (name, total) in zip(figure.subplots(1, 3), totals.items(), strict=True):
            plot.field(total, norm=norm, ax=ax).set_title(str(name))
        figure.savefig(picture := io.BytesIO(), dpi=90, metadata={"Software": None})
    return picture.getvalue()
