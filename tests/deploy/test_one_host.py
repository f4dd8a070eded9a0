import os
import subprocess
from subprocess import PIPE

import psutil
from distributed import Client


def test_the_script_passes_shellcheck(deploy):
    assert subprocess.run(["shellcheck", deploy / "one-host.sh"]).returncode == 0


def test_a_cluster_answers_on_loopback_and_ends_with_the_script(
    deploy, start, tmp_path, monkeypatch
):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    bystander = start(["sleep", 600])
    script = start([deploy / "one-host.sh", "-n", 1, "-p", 0, "-d", 0], stdout=PIPE)
    with Client(script.stdout.readline().strip(), set_as_default=False, timeout=60) as client:
        client.wait_for_workers(1, timeout=120)
        assert client.submit(pow, 2, 5).result() == 32
        (worker,) = client.scheduler_info()["workers"].values()
    assert (worker["nthreads"], worker["memory_limit"]) == (1, 2 * 2**30)
    family = script.children(recursive=True)
    ids = {process.pid for process in family}
    sockets = [each for each in psutil.net_connections() if each.pid in ids]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}

    script.terminate()
    assert script.wait(60) == 143
    _, left = psutil.wait_procs(family, timeout=10)
    assert [process for process in left if process.status() != psutil.STATUS_ZOMBIE] == []
    assert bystander.poll() is None
    assert not list(tmp_path.glob("tmp.*"))


def test_a_scheduler_that_does_not_start_is_a_failure(deploy, start, tmp_path, monkeypatch):
    (tmp_path / "dask").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "dask").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    script = start([deploy / "one-host.sh"], stdout=PIPE, stderr=PIPE)
    address, log = script.communicate(timeout=60)
    assert (script.returncode, address) == (1, "")
    assert "error: the scheduler did not start" in log
