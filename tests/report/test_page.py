import base64
import os
from html.parser import HTMLParser

import matplotlib
import pytest
from matplotlib import pyplot

import distcde
from distcde.report import page


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def coarse_images(monkeypatch):
    monkeypatch.setattr(page, "_DOTS_PER_INCH", 30)


def test_the_page_is_self_contained_and_runs_nothing(hostile_fit, tmp_path):
    state = dict(matplotlib.rcParams.copy()), pyplot.get_fignums()
    page = Page(hostile_fit.cde.report(tmp_path / "fit.html"))
    assert (dict(matplotlib.rcParams.copy()), pyplot.get_fignums()) == state
    assert not page.tags & {"script", "link", "iframe"}
    assert len(page.links) >= 4
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    for text in ("<script>alert(1)</script>", "Imputed missing values", "Settings", '"impute"'):
        assert text in page.text
    assert os.listdir(tmp_path) == ["fit.html"]


def test_a_study_gets_its_findings_and_plots(study, tmp_path):
    page = Page(study.sel(outcome=["wage"]).cde.report(tmp_path / "study.html"))
    assert "changes wage by" in page.text
    assert len(page.links) >= 4


def test_a_failed_write_leaves_the_old_page(empty_fit, data, tmp_path, monkeypatch):
    evaluation = empty_fit.cde.evaluate(data.head(20))
    path = evaluation.cde.report(tmp_path / "page.html")
    old = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        evaluation.assign_attrs(rows=21).cde.report(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (old, ["page.html"])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("data.csv", "must end in .html"),
        ("lost/page.html", "does not exist"),
        ("folder.html", "is a folder"),
    ],
)
def test_a_bad_destination_is_refused(ranked, tmp_path, name, message):
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(distcde.InputError, match=message):
        ranked.cde.report(tmp_path / name)
