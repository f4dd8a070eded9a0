import os
import re
import runpy
import shlex
import subprocess
import sys
from subprocess import PIPE

import psutil
import pytest
from click.testing import CliRunner
from dask.utils import parse_timedelta

# Stand-ins for SLURM, whose job ids are process ids.
SBATCH = """
script=$(cat "$1")  # The file goes as soon as sbatch returns.
bash -c "$script" >>workers.log 2>&1 & echo $! >>submitted; echo "Submitted batch job $!"
"""
SCANCEL = 'echo "$1" >>cancelled'
# In place of radcop: it sends its worker away, and needs another to finish.
CLIENT = """
import sys
from distributed import Client

assert sys.argv[1:-1] == ["fit", "--seasons", "--scheduler"]
with Client(sys.argv[-1]) as client:
    client.wait_for_workers(1, timeout=120)
    client.retire_workers(list(client.nthreads()), close_workers=True)
    sys.exit(client.submit(abs, -7).result(timeout=120))
"""


@pytest.fixture(scope="module")
def launch(deploy):
    return runpy.run_path(str(deploy / "slurm/launch.py"))["launch"]


@pytest.fixture
def submit(deploy, start, tmp_path, monkeypatch):
    """Run the batch file in a folder where these scripts stand in for SLURM's commands."""
    (tmp_path / "deploy").symlink_to(deploy)
    (tmp_path / "radcop_dask.py").write_text(CLIENT)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "0.1s")
    # A site's settings, which here spare the time that a nanny and dashboards take to start.
    site = "DASK_JOBQUEUE__SLURM_"
    monkeypatch.setenv(f"{site}_WORKER_EXTRA_ARGS", "['--no-nanny', '--no-dashboard']")
    monkeypatch.setenv(f"{site}_SCHEDULER_OPTIONS", "{'dashboard': False}")
    loopback = next(name for name in psutil.net_if_addrs() if name in ("lo", "lo0"))

    def submit(**scripts):
        for name, text in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o755)
        words = ["--workers", 1, "--interface", loopback, "fit", "--seasons"]
        command = ["bash", "deploy/slurm/radcop.sbatch", *words]
        return start(command, cwd=tmp_path, stdout=PIPE, stderr=PIPE)

    return submit


def test_the_batch_file_passes_shellcheck_and_its_example_parses(deploy, launch, parse):
    path = deploy / "slurm/radcop.sbatch"
    assert subprocess.run(["shellcheck", path]).returncode == 0
    (example,) = re.findall(r"sbatch deploy/slurm/radcop.sbatch (.*)", path.read_text())
    options = launch.make_context("launch", shlex.split(example)).params
    assert options["workers"] == 64
    assert parse(["radcop", *options["command"]])["workers"] is None


def test_a_job_holds_one_worker_that_retires_before_its_walltime(launch, parse):
    flags = "--print-job-script --walltime 90 --memory-limit 3GiB --queue short --account rain"
    script = CliRunner().invoke(launch, flags, catch_exceptions=False).stdout
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
    directives = set(re.findall(r"^#SBATCH (.*)", script, re.MULTILINE))
    assert {"-t 01:30:00", "--cpus-per-task=1", "--mem=3328M", "-p short", "-A rain"} <= directives
    python, _, module, *arguments = shlex.split(script.strip().splitlines()[-1])
    assert (python, module) == (sys.executable, "distributed.cli.dask_worker")
    worker = parse(["dask", "worker", *arguments])
    assert (worker["nthreads"], worker["memory_limit"]) == (1, "3.00GiB")
    assert sum(parse_timedelta(worker[key]) for key in ("lifetime", "lifetime_stagger")) == 85 * 60


def test_a_retired_worker_is_replaced_and_the_commands_status_returned(submit, tmp_path):
    job = submit(sbatch=SBATCH, scancel=SCANCEL)
    _, log = job.communicate(timeout=300)
    assert job.returncode == 7, log
    submitted = (tmp_path / "submitted").read_text().split()
    assert len(submitted) == 2
    assert set((tmp_path / "cancelled").read_text().split()) == set(submitted)


def test_a_refused_submission_ends_the_job(submit):
    job = submit(sbatch="echo invalid partition >&2; exit 1", scancel=SCANCEL)
    _, log = job.communicate(timeout=120)
    assert job.returncode == 1
    assert "invalid partition" in log
    assert "Error: sbatch refused every worker's job" in log


def test_a_cancelled_job_cancels_its_workers(submit, tmp_path):
    (tmp_path / "radcop_dask.py").write_text("import time; print(flush=True); time.sleep(120)")
    job = submit(sbatch="echo Submitted batch job 41", scancel=SCANCEL)
    job.stdout.readline()
    (client,) = job.children()
    job.terminate()
    assert job.wait(60) == 143
    assert (tmp_path / "cancelled").read_text().split() == ["41"]
    assert not client.is_running()
