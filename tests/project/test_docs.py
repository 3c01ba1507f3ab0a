"""The examples in the manual run, and its reference and links keep up with the code."""

import inspect
import re
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

import distcde
from distcde.api.accessor import Accessor
from distcde.cli import main
from distcde.effects.diagnostics.diagnostic import KINDS
from distcde.registry import ESTIMANDS
from distcde.results.effect_contents import COMMON
from distcde.results.fit_dataset import FIT
from distcde.results.joint_dataset import JOINT
from distcde.results.stored_hazard import HAZARD
from distcde.results.stored_model import MODEL
from distcde.results.variables import RESULTS, SHARED

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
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
    functions = [getattr(distcde, name) for name in RESULTS.values()]
    options = {name for function in functions for name in inspect.signature(function).parameters}
    methods = {name for name in vars(Accessor) if not name.startswith("_")}
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))
    variables = {name for each in ESTIMANDS.values() for name in each.estimand.variables}
    assert {
        *variables,
        *options,
        *methods,
        *SHARED,
        *FIT,
        *MODEL,
        *HAZARD,
        *JOINT,
        *COMMON,
        *distcde.__all__,
    } - quoted == set()


def test_the_manual_explains_every_kind_of_warning():
    text = (ROOT / "docs" / "trust.md").read_text("utf-8")
    assert [kind for kind in KINDS if f"`{kind}`" not in text] == []


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.rst").read_text("utf-8")
    names = {*distcde.__all__, *distcde.estimators.__all__} - {"__version__"}
    assert [name for name in names if not re.search(rf"\.{name}\b", text)] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {distcde.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_readme_shows_what_the_demo_prints(tmp_path, monkeypatch):
    def effects(text):
        rows = re.findall(r"^  AT[ET] +(\S+) +(\S+) +(\S+) to (\S+)", text, re.MULTILINE)
        return [float(figure) for row in rows[:2] for figure in row]

    monkeypatch.chdir(tmp_path)
    printed = effects(CliRunner().invoke(main, ["demo"], catch_exceptions=False).stdout)
    assert len(printed) == 8
    # Another processor may round the last digit the other way.
    assert effects((ROOT / "README.md").read_text("utf-8")) == pytest.approx(printed, abs=0.015)
