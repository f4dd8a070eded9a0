"""Small work on each of many files, in few tasks."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import dask

from radcop_dask.engine.progress import Stage, compute

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEW_FILES, _MOST_TASKS = 32, 512


def in_groups(
    stage: str, work: Callable[[list[Item]], Result], files: list[Item], *, are_large: bool = False
) -> list[Result]:
    """Return the result of each run of files, in order. A single run needs no worker."""
    size = max(1 if are_large else _FEW_FILES, math.ceil(len(files) / _MOST_TASKS))
    tasks = [partial(work, files[first : first + size]) for first in range(0, len(files), size)]
    if len(tasks) <= 1:
        return [task() for task in tasks]
    return list(compute(Stage(stage), *(dask.delayed(task, pure=False)() for task in tasks)))
