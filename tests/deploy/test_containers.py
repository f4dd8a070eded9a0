import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import yaml
from dask.utils import parse_bytes

CACHE_HITS = """
import numpy as np
from radcop_dask.numerics import wet
wet.wet_series(np.ones((1, 2)), 0.1)
_, cpu, features = wet._collect.targetctx.codegen().magic_tuple()
print(sum(wet._collect.stats.cache_hits.values()), cpu, features)
"""


@pytest.fixture(scope="module")
def services(deploy):
    return yaml.safe_load((deploy / "compose.yaml").read_text())["services"]


def test_the_dockerfile_passes_hadolint(deploy):
    assert subprocess.run(["hadolint", deploy / "Dockerfile"]).returncode == 0


def test_the_image_s_scripts_pass_shellcheck(deploy):
    scripts = deploy / "with-kernels.sh", deploy / "warm-up.sh"
    assert subprocess.run(["shellcheck", *scripts]).returncode == 0


def test_the_image_is_warmed_by_valid_commands_with_one_worker(deploy, parse):
    lines = re.findall(r"^radcop .*", (deploy / "warm-up.sh").read_text(), re.MULTILINE)
    assert {parse(shlex.split(line))["workers"] for line in lines} == {1}


def test_a_container_reuses_the_kernels_of_a_read_only_image(deploy, tmp_path):
    script, kernels = shutil.copy(deploy / "with-kernels.sh", tmp_path), tmp_path / "kernels"
    outside = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}

    def run(**variables):
        command = [script, sys.executable, "-c", CACHE_HITS]
        return subprocess.check_output(command, env=outside | variables, text=True).split()

    hits, cpu = run(NUMBA_CACHE_DIR=str(kernels))  # No feature of this host is in the key.
    assert hits == "0"
    assert cpu in ("x86-64-v3", "generic")
    subprocess.run(["chmod", "-R", "a-w", kernels], check=True)
    assert run(TMPDIR=str(tmp_path)) == ["1", cpu]


def test_no_service_bypasses_the_image_s_kernels(deploy, services):
    (own,) = re.findall(r"^ENTRYPOINT (.*)", (deploy / "Dockerfile").read_text(), re.MULTILINE)
    own = yaml.safe_load(own)
    assert all(service.get("entrypoint", own)[: len(own)] == own for service in services.values())


def test_the_build_context_holds_what_the_image_copies(deploy):
    lines = re.findall(r"^COPY (.*) \S+$", (deploy / "Dockerfile").read_text(), re.MULTILINE)
    copied = set(" ".join(lines).split())
    let_in = re.findall(r"^!(.*)", (deploy.parent / ".dockerignore").read_text(), re.MULTILINE)
    assert copied == set(let_in)
    assert all((deploy.parent / name).exists() for name in copied)


def test_the_compose_file_follows_the_specification(deploy):
    check = ["check-jsonschema", "--builtin-schema", "vendor.compose-spec"]
    assert subprocess.run([*check, deploy / "compose.yaml"]).returncode == 0


def test_compose_publishes_on_loopback_and_holds_no_credentials(services):
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    for service in services.values():
        keys = [value for name, value in service["environment"].items() if "ACCESS_KEY" in name]
        assert [key.partition(":?")[0] for key in keys] == [
            "${AWS_ACCESS_KEY_ID",
            "${AWS_SECRET_ACCESS_KEY",
        ]


def test_the_compose_client_and_workers_join_one_scheduler(services, parse):
    client = services["radcop"]
    *_, script, name = client["entrypoint"]
    # Compose turns $$ into $. The shell then prints the words that it would run.
    script = script.replace("$$", "$").replace("exec", r"printf '%s\n'")
    words = subprocess.check_output(["sh", "-c", script, name, *client["command"]], text=True)
    worker = parse(services["worker"]["command"])
    assert parse(words.splitlines())["scheduler"] == worker["scheduler"] == "tcp://scheduler:8786"
    assert parse(services["scheduler"]["command"])["port"] is None


def test_a_compose_worker_has_one_thread_and_fits_its_container(services, parse):
    worker = parse(services["worker"]["command"])
    container = services["worker"]["deploy"]["resources"]["limits"]["memory"]
    assert worker["nthreads"] == 1
    assert parse_bytes(worker["memory_limit"]) < parse_bytes(f"{container}iB")
