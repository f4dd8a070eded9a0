"""The radar in the gauges' cells, without any quality control."""

from radcop_dask.preprocess.collocation import open_collocated, read_cells


def align(radar, gauges):
    return read_cells(*open_collocated(radar, gauges)[:2])
