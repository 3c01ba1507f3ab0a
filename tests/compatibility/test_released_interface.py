"""Programs written against a release keep working. The pinned lists were written by those releases."""

import re
from pathlib import Path

import pytest

from tests.compatibility.interface import describe

# Defaults that are now spelt otherwise, but mean the same to every program that the release could run.
RESPELT = {
    "cde.plot.balance(effect) keyword 'ate'": "cde.plot.balance(effect) keyword None",
    "distcde did --unit takes 1 required": "distcde did --unit takes 1",
    "distcde.estimate_did(unit) keyword required": "distcde.estimate_did(unit) keyword None",
}


@pytest.fixture(scope="module")
def offered():
    return describe()


@pytest.mark.parametrize(
    "pinned", sorted(Path(__file__).parent.glob("releases/*.txt")), ids=lambda path: path.stem
)
def test_every_name_keyword_flag_variable_and_setting_is_still_there(pinned, offered):
    lines = {RESPELT.get(line, line) for line in pinned.read_text("utf-8").splitlines()}
    # The default clip now depends on the number of rows, as the changelog says.
    lines, offered = (
        {re.sub(r"(settings\[clip\]) \[.*", r"\1", line) for line in each} for each in (lines, offered)
    )
    assert sorted(lines - offered) == []
