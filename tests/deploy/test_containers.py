"""No container engine is used: the files are checked against their schemas, and their commands are run."""

import json
import os
import re
import shlex
import socket
import subprocess
import tomllib
from contextlib import ExitStack
from importlib import metadata, util

import jsonschema
import pytest
import yaml


def load(path):
    return yaml.load(path.read_text(), yaml.CSafeLoader)


def closed(schema):
    """`schema`, refusing the unknown keys that Kubernetes would drop without a word."""
    if isinstance(schema, dict):
        schema = {key: closed(part) for key, part in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


def test_the_dockerfile_installs_this_package_and_compiles_as_its_user(repository):
    text = (repository / "deploy/Dockerfile").read_text().replace("\\\n", " ")
    steps = [line.split(maxsplit=1) for line in text.splitlines() if line and not line.startswith("#")]
    for verb, arguments in steps:
        if verb == "RUN":
            subprocess.run(["sh", "-n", "-c", arguments], check=True)
        if verb == "COPY":
            assert all((repository / source).exists() for source in shlex.split(arguments)[:-1])
    project = tomllib.loads((repository / "pyproject.toml").read_text())["project"]
    assert re.search(r'"\.\[(\w+)\]"', text)[1] in project["optional-dependencies"]
    assert steps.index(["USER", "1000"]) < steps.index(["RUN", "python -m rbfpipe.rbf.warm"])
    assert [verb for verb, _ in steps].count("USER") == 1
    assert util.find_spec("rbfpipe.rbf.warm")
    assert "run" in subprocess.check_output(json.loads(dict(steps)["CMD"]), text=True)


def test_the_compose_file_fits_its_schema_and_publishes_no_port(repository):
    path = repository / "deploy/compose.yaml"
    subprocess.run(["check-jsonschema", "--builtin-schema", "vendor.compose-spec", path], check=True)
    assert not any("ports" in service for service in load(path)["services"].values())


def test_the_dask_job_fits_the_operators_schema(repository):
    crds = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
    definition = load(metadata.distribution("dask-kubernetes").locate_file(f"{crds}/daskjob.yaml"))["spec"]
    [version] = definition["versions"]
    job = load(repository / "deploy/daskjob.yaml")
    assert job["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert job["kind"] == definition["names"]["kind"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(job["spec"])
    assert job["spec"]["job"]["spec"]["restartPolicy"] == "Never"
    selector = job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == job["metadata"]["name"]


def compose_commands(repository):
    services = load(repository / "deploy/compose.yaml")["services"]
    assert services["driver"]["environment"]["DASK_SCHEDULER_ADDRESS"] == "tcp://scheduler:8786"
    return [services[name]["command"] for name in ("scheduler", "worker", "driver")]


def dask_job_commands(repository):
    spec = load(repository / "deploy/daskjob.yaml")["spec"]
    pods = [spec["cluster"]["spec"]["scheduler"], spec["cluster"]["spec"]["worker"], spec["job"]]
    return [pod["spec"]["containers"][0]["command"] for pod in pods]


@pytest.mark.slow
@pytest.mark.parametrize("commands", [compose_commands, dask_job_commands])
def test_the_containers_commands_make_a_grid_on_loopback(repository, plane_job, commands):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    local = {
        "//scheduler": "//127.0.0.1",
        "8786": port,
        "/data": str(plane_job.folder),
        "$(DASK_WORKER_NAME)": "w",
    }
    pattern = re.compile("|".join(map(re.escape, local)))
    *servers, driver = [
        [pattern.sub(lambda found: local[found[0]], word) for word in command]
        for command in commands(repository)
    ]
    options = {
        "cwd": plane_job.folder,
        "env": os.environ | {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}"},
    }
    with ExitStack() as stack:
        for command in servers:
            loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
            server = stack.enter_context(subprocess.Popen(command + loopback, **options))
            stack.callback(server.kill)  # a nanny's worker ends with it
        subprocess.run(driver, check=True, timeout=180, **options)
    plane_job.check()
