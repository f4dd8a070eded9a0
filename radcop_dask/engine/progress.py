"""Computing Dask collections while a listener, if there is one, hears how far they are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import dask

Listener = Callable[[str, float], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


class Stage(NamedTuple):
    """A named piece of work, and which of its batches is meant."""

    name: str
    batch: int = 0
    batches: int = 1

    def report(self, batch_done: float = 1.0) -> None:
        """Tell the listener that this share of the batch is done."""
        if listener := _listener.get():
            listener(self.name, (self.batch + batch_done) / self.batches)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call `listener(stage name, share done)` as work advances. Needs a distributed client."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def compute(stage: Stage, *collections: Any) -> tuple[Any, ...]:
    """Do what `dask.compute` does, on whichever scheduler is active."""
    if _listener.get() is None:
        return dask.compute(*collections)
    from distributed import as_completed, futures_of

    stage.report(0.0)
    started = dask.persist(*collections)
    futures = futures_of(started)
    for done, future in enumerate(as_completed(futures), start=1):
        if future.status == "error":
            future.result()
        stage.report(done / len(futures))
    return dask.compute(*started)
