"""One running command: the values of its flags, its inputs and outputs, and its cluster."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

import radcop_dask as rc
from radcop_dask.cli.display import describe_inputs, print_adjusted, print_writing, say
from radcop_dask.engine.budget import active_client
from radcop_dask.engine.cluster import connect, in_threads, planning_for
from radcop_dask.engine.progress import show_progress
from radcop_dask.errors import RadcopError
from radcop_dask.io.outputs import check_file_output, check_outside
from radcop_dask.io.sources import Loaded, origins
from radcop_dask.io.store.append import Appended
from radcop_dask.io.store.write import check_cube_output, outputs_in_folder, write_cube
from radcop_dask.options import (
    APPEND,
    CLUSTER,
    FIT_INPUTS,
    OVERWRITE,
    READING,
    UPDATE,
    Group,
    Values,
    pick,
)

if TYPE_CHECKING:  # The methods are slow to import, and `ingest` needs none.
    from radcop_dask.model import Model
    from radcop_dask.preprocess.collocation import Collocation

# Up to this size, starting a cluster would take a large part of a job's time.
_FEW_VALUES = 2**30
# The result that each input takes from the folder of `run` or `validate`.
_IN_FOLDER = {
    **dict.fromkeys(("store", "cube", "corrected"), "corrected.zarr"),
    "model": "model.zarr",
    "validation": "predictions.nc",
}


class Job:
    """What the commands share. Each checks all that it can before a cluster starts."""

    # As a job's size. A simulation takes long for few values, and threads would wait on Python.
    SIMULATION = math.inf

    def __init__(self, values: Values) -> None:
        self.values = values
        self.output: str = values.get("output", "")
        self.is_dry: bool = values.get("dry_run", False)
        self.write_modes = {o.name: values.get(o.name, False) for o in (OVERWRITE, APPEND, UPDATE)}
        self._has_cluster = False
        self._until_the_end = ExitStack()

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def pick(self, *groups: Group) -> dict[str, Any]:
        """Return the values of these groups' flags, as keywords."""
        return pick(self.values, *groups)

    def perform(self, work: Callable[["Job"], None]) -> None:
        """Do a command's work, planned for the workers that its flags name."""
        self._refuse_folders_of_results()
        if self.output:
            check_outside(self.output, self.values.get("radar"), self.values.get("gauges"))
        with planning_for(**self.pick(CLUSTER)), self._until_the_end:
            work(self)

    def open_model(self) -> "Model | None":
        """Open the model, if one is named."""
        return rc.Model.open(self["model"]) if self["model"] else None

    def open_inputs(self, model: "Model | None" = None) -> tuple[xr.DataArray, xr.DataArray]:
        """Open radar and gauges, for a model or else on one step."""
        return rc.open_inputs(self["radar"], self["gauges"], model=model, **self.pick(READING))

    def open_collocated(self) -> tuple[xr.DataArray, xr.DataArray, "Collocation"]:
        """Open radar and gauges on one step, and refuse them at once if they do not overlap."""
        from radcop_dask.preprocess.collocation import collocate

        radar, gauges = self.open_inputs()
        return radar, gauges, collocate(radar, gauges).warn_of_outside()

    def collocate_for_fit(self) -> "Collocation":
        """Open radar and gauges as `fit` does, with any output step and terrain."""
        from radcop_dask.inputs import read_inputs
        from radcop_dask.preprocess.networks import collocate_for_fit

        inputs = read_inputs(self["radar"], self["gauges"], self.values)
        return collocate_for_fit(inputs, **self.pick(FIT_INPUTS))

    def check_file(self, *inputs: str | Loaded) -> None:
        """Refuse an output file that may not be written."""
        check_file_output(self.output, overwrite=self["overwrite"], inputs=origins(*inputs))

    def check_cube(self, *inputs: str | Loaded) -> None:
        """Refuse an output store that may not be written."""
        check_cube_output(self.output, origins(*inputs), **self.write_modes)

    def in_folder(self, names: Sequence[str], *inputs: str | Loaded) -> list[str]:
        """Return the places of these results in the output folder, having checked each."""
        overwrite = self["overwrite"]
        return outputs_in_folder(self.output, *names, inputs=origins(*inputs), overwrite=overwrite)

    @contextmanager
    def working(self, values: float | None = None, /, **inputs: xr.DataArray) -> Iterator[None]:
        """Say what is worked on, and show progress. A small job runs in this process's threads.

        Its size is so many `values`, or else that of its largest input. A cluster that is started
        serves until the command ends.
        """
        if values is None:
            values = max((data.size for data in inputs.values()), default=0)
        cluster = self.pick(CLUSTER)
        is_named = any(value is not None for value in cluster.values())
        describe_inputs(inputs)
        if not self._has_cluster and (is_named or values > _FEW_VALUES):
            joined = active_client() if self["scheduler"] is not None else None
            client = joined or self._until_the_end.enter_context(connect(**cluster))
            say(f"Dask dashboard: {client.dashboard_link}")
            self._has_cluster = True
        with nullcontext() if self._has_cluster else in_threads(), show_progress():
            yield

    def write(
        self,
        cube: xr.Dataset,
        inputs: Mapping[str, xr.DataArray],
        fitted: Callable[[], xr.Dataset] | None = None,
        values: float | None = None,
    ) -> None:
        """Write a lazy cube to the output, or print the plan for that.

        Where a fit on the cluster must come first, `cube` only stands in for what `fitted` makes.
        """
        self.check_cube(cube)
        if self.is_dry:
            print_writing(cube, inputs)
            return
        with self.working(values, **inputs):
            written = write_cube(fitted() if fitted else cube, self.output, **self.write_modes)
        self.say_written(written)

    def say_written(self, written: Appended) -> None:
        """Say what became of the output."""
        added, rewritten, kept = written
        again = "updated" if self.write_modes["update"] else "filled in"
        counts = f": {added} steps added, {rewritten} {again}, {kept} already there"
        is_changed = self.write_modes["append"] or self.write_modes["update"]
        say(f"Wrote {self.output}{counts if is_changed else ''}")
        if added or rewritten:
            print_adjusted(self.output)

    def _refuse_folders_of_results(self) -> None:
        for name, result in _IN_FOLDER.items():
            given = self.values.get(name) or ()
            for folder in [given] if isinstance(given, str) else given:
                if "://" not in folder and (meant := Path(folder, result)).exists():
                    raise RadcopError(f"{folder} is a folder of results; name one, such as {meant}")
