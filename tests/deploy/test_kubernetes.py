import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask.utils import parse_bytes

from radcop_dask.cli.main import main

OLDEST_KUBERNETES = "1.31"


@pytest.fixture
def cluster(deploy):
    return yaml.safe_load((deploy / "kubernetes/cluster.yaml").read_text())


@pytest.fixture
def job(deploy):
    return yaml.safe_load((deploy / "kubernetes/job.yaml").read_text())


@pytest.fixture
def pods(cluster, job):
    parts = {**cluster["spec"], "client": job["spec"]["template"]}
    return {name: part["spec"] for name, part in parts.items()}


def closed(schema):
    """Refuse the unknown fields that Kubernetes would silently drop."""
    if "items" in schema:
        return schema | {"items": closed(schema["items"])}
    if "properties" in schema:
        known = {name: closed(part) for name, part in schema["properties"].items()}
        return schema | {"properties": known, "additionalProperties": False}
    return schema


def test_the_cluster_follows_the_operators_definition(cluster):
    # Kept off the import path, where every `dask` command would load it and its dependencies.
    folder = Path(sys.prefix, "operator")
    if not folder.is_dir():
        pytest.skip(f"needs: pip install --no-deps --target {folder} dask-kubernetes")
    (path,) = folder.rglob("crds/daskcluster.yaml")
    definition = yaml.safe_load(path.read_text())["spec"]
    (served,) = definition["versions"]
    assert cluster["apiVersion"] == f"{definition['group']}/{served['name']}"
    assert cluster["kind"] == definition["names"]["kind"]
    schema = closed(served["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft4Validator(schema)
    validator.validate(cluster["spec"])
    cluster["spec"]["worker"]["spec"]["containers"][0]["envfrom"] = []
    assert not validator.is_valid(cluster["spec"])


def test_the_job_pods_and_service_follow_the_schemas_of_kubernetes(cluster, job, pods):
    specs = [("Pod", pods["scheduler"]), ("Pod", pods["worker"])]
    specs.append(("Service", cluster["spec"]["scheduler"]["service"]))
    for resource in [job, *({"apiVersion": "v1", "kind": k, "spec": s} for k, s in specs)]:
        kubernetes_validate.validate(resource, OLDEST_KUBERNETES, strict=True)
    job["spec"]["backofflimit"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(job, OLDEST_KUBERNETES, strict=True)


def test_all_pods_run_this_version_with_the_same_secret(pods):
    for pod in pods.values():
        (container,) = pod["containers"]
        assert container["envFrom"] == [{"secretRef": {"name": "radcop-s3"}}]
        images = {each["image"] for each in [container, *pod.get("initContainers", [])]}
        assert images == {f"radcop_dask:{version('radcop_dask')}"}


def test_the_commands_parse_and_fit_the_cluster(cluster, pods, parse):
    options = {name: parse(pod["containers"][0]["args"]) for name, pod in pods.items()}
    name, service = cluster["metadata"]["name"], cluster["spec"]["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == name
    assert options["client"]["scheduler"] == f"tcp://{name}-scheduler:8786"
    limit = pods["worker"]["containers"][0]["resources"]["limits"]["memory"]
    assert parse_bytes(options["worker"]["memory_limit"]) < parse_bytes(limit)
    assert options["worker"]["nthreads"] == 1
    waiting = pods["client"]["initContainers"][0]["args"][-1]
    assert f"//{name}-scheduler:8787/" in waiting
    assert subprocess.run(["shellcheck", "--shell=sh", "-"], input=waiting.encode()).returncode == 0


def test_the_job_gives_up_only_on_the_status_of_a_mistake(job):
    rules = job["spec"]["podFailurePolicy"]["rules"]
    (fatal,) = (rule["onExitCodes"] for rule in rules if rule["action"] == "FailJob")
    assert fatal["values"] == [main(["fit", "--no-such-flag"])]
    assert job["spec"]["template"]["spec"]["restartPolicy"] == "Never"
