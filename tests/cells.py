"""The radar in the gauges' cells, without any quality control."""

from radcop_dask.prepare.alignment import overlap, read_cells


def align(radar, gauges):
    return read_cells(*overlap(radar, gauges))
