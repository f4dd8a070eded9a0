"""Sizes beyond which an input is taken for a mistake. All lie far above any radar archive."""

from radcop_dask.errors import RadcopError

MAX_CELLS = 250_000_000
MAX_STEPS = 20_000_000
MAX_FILE_BYTES = 8 * 2**30
MAX_LZW_BYTES = 2**29
MAX_ARCHIVE_BYTES = 64 * 2**30
MAX_NESTED_ARCHIVES = 3


def check_cells(rows: int, columns: int, name: str, *, is_fine: bool = False) -> None:
    """Refuse a map that is empty or too large. Of a fine one, only the axes are held whole."""
    if min(rows, columns) < 1 or (rows + columns if is_fine else rows * columns) > MAX_CELLS:
        raise RadcopError(
            f"{name} has maps of {rows} x {columns} cells, and 1 to {MAX_CELLS:,} are read; "
            "check the file, or cut it into regions"
        )


def check_bytes(size: int, limit: int, name: str) -> None:
    """Refuse a file that decompresses to too much."""
    if size > limit:
        raise RadcopError(
            f"{name} holds more than {limit / 2**30:g} GiB, which is the most that is "
            "decompressed; unpack it first"
        )


def check_steps(steps: int, name: str) -> None:
    """Refuse a time axis that is too long."""
    if steps > MAX_STEPS:
        raise RadcopError(
            f"{name} spans {steps:,} steps, and at most {MAX_STEPS:,} are read; check its times, "
            "or open the periods one by one"
        )
