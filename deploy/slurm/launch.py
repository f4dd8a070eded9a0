"""Run a radcop command on Dask workers that are SLURM jobs."""

import signal
import subprocess
import sys
from typing import Any

import click
import dask.config
from dask.utils import parse_bytes
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed.core import Status

_MIB = 2**20
# Room for the process that watches the worker, which SLURM counts and Dask does not.
_NANNY_BYTES = 256 * _MIB
# Workers retire 5 to 15 minutes early, and not all at once, so that others can take their results.
_EARLY_MINUTES, _STAGGER_MINUTES = 10, 5
_POLL_SECONDS = 10


class _Job(SLURMJob):
    async def close(self) -> None:
        await super().close()
        # A closing cluster asserts this of its jobs, and dask-jobqueue does not set it.
        self.status = Status.closed


@click.command(context_settings={"allow_interspersed_args": False, "show_default": True})
@click.option("--workers", default=16, type=click.IntRange(min=1), help="Jobs of one core each.")
@click.option("--memory-limit", default="2GiB", type=parse_bytes, metavar="SIZE", help="For each.")
@click.option("--walltime", default=240, type=click.IntRange(min=30), help="Of each, in minutes.")
@click.option("--queue", help="The workers' partition.")
@click.option("--account", help="The account that the workers are charged to.")
@click.option("--interface", help="The network of scheduler and workers, such as ib0.")
@click.option("--print-job-script", is_flag=True, help="Print a worker's script, and submit none.")
@click.argument("command", nargs=-1)
def launch(command: tuple[str, ...], workers: int, print_job_script: bool, **job: Any) -> None:
    """Run `radcop COMMAND...` on workers that are SLURM jobs, and exit with its status.

    Other settings of the site come from dask-jobqueue's jobqueue.yaml.
    """
    settings = _job_settings(**job)
    if print_job_script:
        click.echo(SLURMJob("tcp://SCHEDULER:PORT", name="NAME", **settings).job_script())
        return
    if not command:
        raise click.UsageError("name a radcop command, such as: fit radar.zarr --gauges ...")
    # SLURM ends a job with SIGTERM. Leaving by an exception cancels the workers' jobs too.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    of_site = dask.config.get("jobqueue.slurm.scheduler-options", {})
    scheduler = {"dashboard_address": "127.0.0.1:0", **of_site}
    with SLURMCluster(job_cls=_Job, scheduler_options=scheduler, **settings) as cluster:
        sys.exit(_run(command, cluster, workers))


def _job_settings(memory_limit: int, walltime: int, **site: str | None) -> dict[str, Any]:
    return {
        "job_name": "radcop-worker",
        # Dask notices the end of a job only if that job holds a single worker.
        "cores": 1,
        "processes": 1,
        "memory": memory_limit,
        "job_mem": f"{(memory_limit + _NANNY_BYTES) // _MIB}M",
        "walltime": f"{walltime // 60:02}:{walltime % 60:02}:00",
        "worker_extra_args": [
            *dask.config.get("jobqueue.slurm.worker-extra-args", []),
            f"--lifetime={walltime - _EARLY_MINUTES}m",
            f"--lifetime-stagger={_STAGGER_MINUTES}m",
            "--dashboard-address=127.0.0.1:0",
        ],
        **site,
    }


def _run(command: tuple[str, ...], cluster: SLURMCluster, workers: int) -> int:
    """Run the command to its end, and meanwhile replace the workers that leave."""
    _top_up(cluster, workers)
    radcop = [sys.executable, "-m", "radcop_dask", *command]
    with subprocess.Popen([*radcop, "--scheduler", cluster.scheduler_address]) as client:
        try:
            while True:
                try:
                    return client.wait(_POLL_SECONDS)
                except subprocess.TimeoutExpired:
                    _top_up(cluster, workers)
        finally:
            client.terminate()


def _top_up(cluster: SLURMCluster, workers: int) -> None:
    """Submit the missing jobs, which `adapt` does not do while its target stays the same."""
    cluster.scale(jobs=workers)
    # Awaiting a cluster waits for its submissions, and repeats those that were refused.
    cluster.sync(lambda: cluster)
    ids = [job.job_id for job in list(cluster.workers.values())]
    if ids and not any(ids):
        raise click.ClickException("sbatch refused every worker's job, for the reason above")


if __name__ == "__main__":
    launch()
