"""The radar in the gauges' cells, without any quality control."""

from radcop_dask.preprocess.collocation import overlap, read_cells


def align(radar, gauges):
    return read_cells(*overlap(radar, gauges))
