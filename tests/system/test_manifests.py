import copy
import subprocess
from importlib.metadata import distribution

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask.utils import parse_bytes

from tests.samples import ROOT

DEPLOY = ROOT / "deploy"
DEFINITION = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"


def strict(schema):
    """Kubernetes drops unknown fields in silence, which would hide a misspelt one."""
    if isinstance(schema, dict):
        schema = {key: strict(value) for key, value in schema.items()}
        if isinstance(schema.get("properties"), dict) and schema.get("type") == "object":
            schema.setdefault("additionalProperties", False)
    return schema


def test_the_daskjob_fits_the_operators_definition():
    definition = yaml.safe_load(distribution("dask-kubernetes").locate_file(DEFINITION).read_text())
    schema = strict(
        definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    )
    job = yaml.safe_load((DEPLOY / "kubernetes" / "daskjob.yaml").read_text())
    assert job["apiVersion"].split("/")[0] == definition["spec"]["group"]
    jsonschema.validate(job["spec"], schema)
    misspelt = copy.deepcopy(job["spec"])
    misspelt["job"]["spec"]["containers"][0]["arg"] = []
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(misspelt, schema)


def test_a_kubernetes_worker_may_use_its_pods_whole_memory():
    job = yaml.safe_load((DEPLOY / "kubernetes" / "daskjob.yaml").read_text())
    (worker,) = job["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"]
    limit = worker["args"][worker["args"].index("--memory-limit") + 1]
    assert parse_bytes(limit) == parse_bytes(worker["resources"]["limits"]["memory"])


def test_the_network_policy_is_valid_and_selects_the_jobs_pods():
    policy, job = (
        yaml.safe_load((DEPLOY / "kubernetes" / f"{n}.yaml").read_text())
        for n in ("network-policy", "daskjob")
    )
    kubernetes_validate.validate(policy, kubernetes_validate.utils.latest_version(), strict=True)
    assert policy["spec"]["podSelector"]["matchLabels"] == {
        "dask.org/cluster-name": job["metadata"]["name"]
    }


def test_the_compose_file_fits_the_specification():
    command = [
        "check-jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        DEPLOY / "docker" / "compose.yaml",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
