"""Parquet tables."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import (
    SAMPLE_ROWS,
    Block,
    Table,
    as_rows,
    clean,
    plain,
    rows_per_block,
)
from radcop_dask.io.sources import wrap_read_errors

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def recognises(file: File) -> bool:
    """Tell a Parquet file."""
    return file.head.startswith(b"PAR1")


def read(file: File, options: GaugeOptions) -> Iterator[Table]:
    """Yield the one table, whose columns are read in batches."""
    import pyarrow.parquet

    with file.open() as stream:
        content = pyarrow.parquet.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
        names = content.schema_arrow.names

        def read_columns(columns: Sequence[int]) -> Iterator[Block]:
            # A long table holds a value in each row, and a wide one in each cell but the time's.
            width = len(columns) - 1 if len(columns) > 10 else 1
            tables.check_shape(content.metadata.num_rows, width, file.name)
            first, wanted = 1, [names[column] for column in columns]
            length = rows_per_block(len(columns))
            with wrap_read_errors(file.name):
                for batch in content.iter_batches(length, columns=wanted, use_threads=False):
                    arrays = [plain(batch.column(name)) for name in wanted]
                    yield Block(np.arange(first, first + len(batch)), arrays)
                    first += len(batch)

        head = next(content.iter_batches(SAMPLE_ROWS, use_threads=False), None)
        sample = [] if head is None else as_rows([plain(cells) for cells in head.columns])
        headings = ["" if _UNNAMED_INDEX.fullmatch(name) else clean(name) for name in names]
        yield Table(file.name, headings, sample, read_columns, "row", own_name=file.own_name)
