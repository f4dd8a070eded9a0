"""Sizes beyond which an input is taken for a mistake. All lie far above any radar archive."""

from radcop_dask.errors import RadcopError

MOST_CELLS = 250_000_000
MOST_STEPS = 20_000_000
MOST_FILE_BYTES = 8 * 2**30
MOST_LZW_BYTES = 2**29
MOST_ARCHIVE_BYTES = 64 * 2**30
MOST_NESTED_ARCHIVES = 3


def check_cells(rows: int, columns: int, name: str) -> None:
    """Refuse a map that is empty or too large."""
    if min(rows, columns) < 1 or rows * columns > MOST_CELLS:
        raise RadcopError(
            f"{name} has maps of {rows} x {columns} cells, and 1 to {MOST_CELLS:,} are read; "
            "check the file, or cut it into regions"
        )


def check_bytes(size: int, most: int, name: str) -> None:
    """Refuse a file that decompresses to too much."""
    if size > most:
        raise RadcopError(
            f"{name} holds more than {most / 2**30:g} GiB, which is the most that is decompressed; "
            "unpack it first"
        )


def check_steps(steps: int, name: str) -> None:
    """Refuse a time axis that is too long."""
    if steps > MOST_STEPS:
        raise RadcopError(
            f"{name} spans {steps:,} steps, and at most {MOST_STEPS:,} are read; check its times, "
            "or open the periods one by one"
        )
