"""How much gauge data is read. Each limit is checked before the memory is taken."""

from radcop_dask.errors import RadcopError

VALUES = 4_000_000_000  # 5,000 gauges over 30 years of hours are 1.3 billion
STATIONS = 200_000
LINE_CHARACTERS = 4 * 2**20
TEXT_BYTES = 256 * 2**30
# A sheet is held whole, at 32 bytes a cell.
WORKBOOK_BYTES = 4 * 2**30
SHEET_CELLS = 200_000_000

CELLS_PER_BLOCK = 2_000_000


def check_shape(steps: int, stations: int, name: str) -> None:
    """Refuse a table of too many stations or values."""
    if stations > STATIONS:
        raise RadcopError(
            f"{name} has over {STATIONS:,} stations, which is the limit; open one region at a "
            "time, or name the column of the ids in gauge_columns (--gauge-columns)"
        )
    if steps * stations > VALUES:
        raise RadcopError(
            f"{name} spans {steps * stations:,} values or more, over the limit of {VALUES:,}; "
            "check its times, or open fewer years or stations at once"
        )


def check_bytes(size: int, limit: int, name: str) -> None:
    """Refuse a file that unpacks to too much."""
    if size > limit:
        raise RadcopError(
            f"{name} unpacks to more than the limit of {limit / 2**30:g} GiB; "
            "split it, or save it as Parquet"
        )
