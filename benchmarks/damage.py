"""Remove, truncate and alter each file of a small model and a small cube in turn.

Each is done to a store without checksums, from tests/compatibility, and to a new one of the same
values. To alter a file, one random bit is flipped.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from radcop_dask.io.store.opening import open_cube

_OLDER = Path(__file__).parents[1] / "tests" / "compatibility" / "format-1.zip"


def harmed(content: bytes, random: np.random.Generator) -> dict[str, bytes | None]:
    """Return a file's content after each kind of harm."""
    altered = bytearray(content)
    altered[random.integers(len(content))] ^= 1 << random.integers(8)
    return {"removed": None, "truncated": content[: len(content) // 2], "altered": bytes(altered)}


def outcomes(store: Path, read: Callable[[Path], xr.Dataset]) -> Iterator[tuple[str, str]]:
    """Yield each harm and what reading the whole store then gives."""
    whole, random = read(store).compute(), np.random.default_rng(0)
    for file in sorted(file for file in store.rglob("*") if file.is_file()):
        content = file.read_bytes()
        for harm, changed in harmed(content, random).items():
            file.unlink() if changed is None else file.write_bytes(changed)
            try:
                outcome = "right" if read(store).compute().identical(whole) else "wrong"
            except rc.RadcopError as error:
                outcome = "refused by name" if str(file) in str(error) else "refused otherwise"
            yield harm, outcome
            file.write_bytes(content)


def main() -> None:
    """Print how often each outcome comes."""
    with tempfile.TemporaryDirectory() as name, dask.config.set(scheduler="synchronous"):
        shutil.unpack_archive(_OLDER, folder := Path(name).resolve())
        rc.Model.open(folder / "model.zarr").save(folder / "new-model.zarr")
        rc.write(open_cube(folder / "conditional.zarr").chunk(time=8), folder / "new-cube.zarr")
        stores: dict[str, Callable[[Path], xr.Dataset]] = {
            "new-model": lambda store: rc.Model.open(store).dataset,
            "new-cube": open_cube,
            "model": lambda store: rc.Model.open(store).dataset,
            "conditional": open_cube,
        }
        rows = [
            (store, *each)
            for store, read in stores.items()
            for each in outcomes(folder / f"{store}.zarr", read)
        ]
    table = pd.DataFrame(rows, columns=["store", "harm", "outcome"])
    print(pd.crosstab([table["store"], table["harm"]], table["outcome"]).to_string())


if __name__ == "__main__":
    main()
