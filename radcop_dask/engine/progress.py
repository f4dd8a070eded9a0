"""Progress: following Dask collections while they are computed, and showing how far they are."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any, NamedTuple

import dask
from distributed import Client, Future, as_completed, futures_of

from radcop_dask.engine.budget import active_client
from radcop_dask.errors import RadcopWarning

Listener = Callable[[str, float], None]

_STALL_CHECK_SECONDS = 60.0
_SECONDS_BETWEEN_LOG_LINES = 10

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def show_progress() -> Iterator[None]:
    """Show the progress of the work within a ``with`` block, as the commands do.

    A terminal or a Jupyter notebook shows a bar for each stage. A log file gets a line from time to
    time.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> with rc.show_progress():
    ...     rc.write(archive.radar, "radar.zarr")
    Writing: 100%
    """
    from rich.console import Console  # Workers import this module, and never show anything.
    from rich.progress import Progress, TaskID, TimeElapsedColumn

    console = Console()
    if console.is_jupyter or not console.is_terminal:
        with listening(_NotebookBars() if console.is_jupyter else _LogLines()):
            yield
        return
    bars = Progress(*Progress.get_default_columns()[:-1], TimeElapsedColumn(), console=console)
    tasks: dict[str, TaskID] = {}

    def advance(stage: str, done: float) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=1)
        bars.update(tasks[stage], completed=done)

    with bars, listening(advance):
        yield


class Stage(NamedTuple):
    """A named step of a job, and which of its batches is meant."""

    name: str
    batch: int = 0
    batches: int = 1

    def report(self, batch_done: float = 1.0) -> None:
        """Tell the listener that this share of the batch is done."""
        if listener := _listener.get():
            listener(self.name, (self.batch + batch_done) / self.batches)

    @contextmanager
    def covering(self) -> Iterator[None]:
        """Report the progress of a stage within as that of this batch."""
        outer = _listener.get()

        def relay(_: str, done: float) -> None:
            if outer:
                outer(self.name, (self.batch + done) / self.batches)

        with listening(relay):
            yield


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call `listener(stage name, share done)` as work advances."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def compute(stage: Stage, *collections: Any) -> tuple[Any, ...]:
    """Do what `dask.compute` does, on whichever scheduler is active."""
    return finish(stage, collections if _listener.get() is None else dask.persist(*collections))


def finish(stage: Stage, collections: Sequence[Any]) -> tuple[Any, ...]:
    """Compute collections, and report on those parts of them that a cluster has begun."""
    futures = futures_of(collections) if _listener.get() and active_client() else []
    stage.report(0.0)
    for done, future in enumerate(_as_done(futures), start=1):
        if future.status == "error":
            future.result()
        stage.report(done / len(futures))
    results = dask.compute(*collections)
    if not futures:
        stage.report()
    return results


def _as_done(futures: Sequence[Future[Any]]) -> Iterator[Future[Any]]:
    """Wait for as long as it takes, since workers may come back, but never in silence."""
    waiting = {future.key: future for future in futures}
    while waiting:
        try:
            for future in as_completed(list(waiting.values()), timeout=_STALL_CHECK_SECONDS):
                yield waiting.pop(future.key)
        except TimeoutError:
            _warn_if_stalled(futures[0].client)


def _warn_if_stalled(client: Client) -> None:
    states = {each["status"] for each in client.scheduler_info(n_workers=-1)["workers"].values()}
    if not states:
        message = "the cluster has lost all its workers; waiting for one"
    elif states == {"paused"}:
        message = "all workers have paused for want of memory; if that lasts, give each more"
    else:
        return
    warnings.warn(message, RadcopWarning, stacklevel=1)


class _LogLines:
    """Prints a line when a stage ends, and now and then before that."""

    def __init__(self) -> None:
        self._printed_at = time.monotonic()

    def __call__(self, stage: str, done: float) -> None:
        if done == 1 or time.monotonic() - self._printed_at > _SECONDS_BETWEEN_LOG_LINES:
            self._printed_at = time.monotonic()
            print(f"{stage}: {done:.0%}", flush=True)


class _NotebookBars:
    """Keeps one output of a cell up to date. Plain HTML needs no widget extension."""

    def __init__(self) -> None:
        self._percent: dict[str, int] = {}
        self._output: Any = None

    def __call__(self, stage: str, done: float) -> None:
        from IPython.display import display

        if self._percent.get(stage) == (percent := int(100 * done)):
            return
        self._percent[stage] = percent
        each = self._percent.items()
        bar = '<div><progress max="100" value="{1}"></progress> {0}: {1}%</div>'
        content = {
            "text/html": "".join(bar.format(escape(name), share) for name, share in each),
            "text/plain": "\n".join(f"{name}: {share}%" for name, share in each),
        }
        if self._output is None:
            self._output = display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)
