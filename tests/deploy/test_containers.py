import re
import shlex
import subprocess

import pytest
import yaml
from dask.utils import parse_bytes


@pytest.fixture(scope="module")
def services(deploy):
    return yaml.safe_load((deploy / "compose.yaml").read_text())["services"]


def test_the_dockerfile_passes_hadolint(deploy):
    assert subprocess.run(["hadolint", deploy / "Dockerfile"]).returncode == 0


def test_the_image_is_warmed_by_a_valid_command_as_its_final_user(deploy, parse):
    as_user = (deploy / "Dockerfile").read_text().rpartition("\nUSER 1000\n")[2]
    (line,) = re.findall(r"^ENV NUMBA_CACHE_DIR=.*\nRUN (radcop .*) &&", as_user, re.MULTILINE)
    assert parse(shlex.split(line))["workers"] == 1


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
