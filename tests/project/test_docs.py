"""The examples in the manual run, and its reference and links keep up with the code."""

import inspect
import re
from pathlib import Path

import matplotlib
import pytest

import distcde
from distcde.api.accessor import Accessor
from distcde.effects.threats import KINDS
from distcde.results.fit_dataset import FIT
from distcde.results.stored_model import MODEL
from distcde.results.study_dataset import VARIABLES as STUDY
from distcde.results.variables import SHARED

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- no-run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_option_method_and_variable():
    functions = (distcde.screen, distcde.fit_density, distcde.estimate_ate)
    options = {name for function in functions for name in inspect.signature(function).parameters}
    methods = {name for name in vars(Accessor) if not name.startswith("_")}
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))
    assert {*options, *methods, *SHARED, *FIT, *MODEL, *STUDY, *distcde.__all__} - quoted == set()


def test_the_manual_explains_every_kind_of_warning():
    text = (ROOT / "docs" / "effects.md").read_text("utf-8")
    assert [kind for kind in KINDS if f"`{kind}`" not in text] == []
