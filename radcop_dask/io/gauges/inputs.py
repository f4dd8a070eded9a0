"""From paths and objects to records and positions."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import is_zarr, naming_faults, open_binary
from radcop_dask.io.datasets import as_dataset, open_zarr
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.formats.registry import Content, is_document, read_file
from radcop_dask.io.gauges.from_datasets import read_dataset
from radcop_dask.io.gauges.from_tables import read_table
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.station_tables import read_station_table
from radcop_dask.io.gauges.tables import Table
from radcop_dask.io.sources import Loaded, name_of


def read_data(items: list[str | Loaded], options: GaugeOptions) -> Iterator[Record | Positions]:
    """Read the rain in the inputs, and the positions that they bring along."""
    for content in _contents(items, options):
        yield from read_table(content, options) if isinstance(content, Table) else [content]


def read_stations(items: list[str | Loaded], options: GaugeOptions) -> list[Positions]:
    """Read the `stations` input. In a workbook, sheets without positions are passed over."""
    lists: list[Positions] = []
    others: list[Layout] = []
    for content in _contents(items, replace(options, sheet=None)):
        if isinstance(content, Positions):
            lists.append(replace(content, rank=Rank.STATIONS))
        elif isinstance(content, Table):
            if axes := (layout := Layout(content, options)).axes():
                lists.append(read_station_table(layout, axes, Rank.STATIONS))
            else:
                others.append(layout)
    if others and not lists:
        absent = {"lon": "lat", "x": "y", "y": "x"}
        raise others[0].missing(next((absent[r] for r in absent if others[0].has(r)), "lon"))
    if items and not lists:
        raise RadcopError(
            f"{name_of(items[0])} has no positions; "
            "set stations (--stations) to a table with the columns station, lon and lat"
        )
    return lists


def _contents(items: list[str | Loaded], options: GaugeOptions) -> Iterator[Content]:
    data = [item for item in items if not (isinstance(item, str) and is_document(item))]
    for item in data or items:
        yield from _read(item, options)


def _read(item: str | Loaded, options: GaugeOptions) -> Iterable[Content]:
    if isinstance(item, pd.DataFrame):
        return [Table.from_frame(item)]
    if not isinstance(item, str):
        return read_dataset(as_dataset(item), name_of(item), options)
    if is_zarr(item):
        with open_zarr(item) as dataset, naming_faults(item):
            return list(read_dataset(dataset, item, options))
    return read_file(File(item, functools.partial(open_binary, item)), options)
