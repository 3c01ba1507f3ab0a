"""The conda, container and Kubernetes files keep step with the package."""

import re
import tomllib
from pathlib import Path

import pytest
import yaml

import distcde

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize("recipe", ["environment.yml", "Dockerfile"])
def test_the_extras_exist(recipe):
    (extras,) = re.findall(r"(?:\.\.|/distcde)\[(.+?)\]", (ROOT / "deploy" / recipe).read_text())
    assert set(extras.split(",")) <= set(PROJECT["optional-dependencies"])


def test_the_image_holds_what_the_build_reads():
    lines = re.findall(r"(?m)^COPY (.+) \S+$", (ROOT / "deploy" / "Dockerfile").read_text())
    needed = {"pyproject.toml", "distcde", PROJECT["readme"], *PROJECT.get("license-files", ())}
    assert set(" ".join(lines).split()) == needed


def test_every_pod_runs_this_version():
    texts = [path.read_text() for path in (ROOT / "deploy" / "kubernetes").glob("*.yaml")]
    resources = [each for text in texts for each in yaml.safe_load_all(text)]
    pods = [each["spec"]["template"]["spec"] for each in resources if each["kind"] in ("Deployment", "Job")]
    images = {container["image"] for pod in pods for container in pod["containers"]}
    assert images == {f"distcde:{distcde.__version__}"}
