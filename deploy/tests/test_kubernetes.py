"""The manifests: checked against Kubernetes' schemas, and their commands run here as plain processes."""

import os
import re
import shutil
from contextlib import ExitStack

import yaml

import distcde
from deploy.tests.analysis import GIVEN, RESPONSE, assert_same_numbers
from deploy.tests.processes import DEPLOY, await_port, daemon, exposed, make_certificate, run

MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
# What the kubelet would supply.
POD_FIELDS = {"status.podIP": "127.0.0.1", "limits.cpu": "2", "limits.memory": str(2**31)}


def test_manifests_fit_the_schemas():
    report = run("kubernetes-validate", "--strict", *MANIFESTS)
    resources = sum(len(list(yaml.safe_load_all(path.read_text()))) for path in MANIFESTS)
    assert report.count("passed for resource") == resources > 0, report


def container_commands(root):
    """Each container's words and variables, with its volumes under `root` and the Service on loopback."""
    text = "\n---\n".join(path.read_text() for path in MANIFESTS)
    text = re.sub(r"(?<=[ =])/(tls|data)/", rf"{root}/\1/", text).replace(
        "//distcde-scheduler:", "//127.0.0.1:"
    )
    resources = list(yaml.safe_load_all(text))
    maps = {each["metadata"]["name"]: each["data"] for each in resources if each["kind"] == "ConfigMap"}
    for resource in resources:
        for container in resource.get("spec", {}).get("template", {}).get("spec", {}).get("containers", ()):
            variables = dict(maps[container["envFrom"][0]["configMapRef"]["name"]])
            for variable in container.get("env", ()):
                (reference,) = variable["valueFrom"].values()
                variables[variable["name"]] = POD_FIELDS[reference.get("fieldPath") or reference["resource"]]
            templates = [re.sub(r"\$\((\w+)\)", r"{\1}", word) for word in container["args"]]
            words = container["command"] + [template.format(**variables) for template in templates]
            yield container["name"], (words, os.environ | variables)


def test_the_commands_of_the_containers_give_the_local_numbers(analysis, tmp_path):
    make_certificate(tmp_path / "tls")
    (tmp_path / "data").mkdir()
    shutil.copy(analysis.table, tmp_path / "data" / "table.parquet")
    commands = dict(container_commands(tmp_path))
    with ExitStack() as stack:
        for name in ("scheduler", "worker"):
            words, environment = commands[name]
            await_port(stack.enter_context(daemon(words, tmp_path / f"{name}.log", env=environment)), 8786)
        words, environment = commands["client"]
        roles = {"--response=y": f"--response={RESPONSE}", "--given=w": f"--given={GIVEN}"}
        run(*(roles.get(word, word) for word in words), env=environment)
        assert not exposed()
    assert_same_numbers(distcde.load(tmp_path / "data" / "fit.nc"), analysis.expected)
