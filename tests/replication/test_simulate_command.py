import json

import pandas as pd
import pytest
from click.testing import CliRunner

from distcde.cli import main
from distcde.replication import trial

CELL = "screening --design 4 --n 250 --p 100"


def simulate(words, *paths):
    return CliRunner().invoke(main, ["simulate", *words.split(), *map(str, paths)])


@pytest.fixture
def seeds_drawn(monkeypatch):
    seeds, draw = [], trial.simulate
    monkeypatch.setattr(trial, "simulate", lambda *arguments: seeds.append(arguments[3]) or draw(*arguments))
    return seeds


def test_text_json_and_csv_hold_the_same_figures(tmp_path):
    text = simulate(f"{CELL} --replications 4 --output", tmp_path / "cells.csv").stdout
    table = pd.read_csv(tmp_path / "cells.csv")
    records = json.loads(simulate(f"{CELL} --replications 4 --json").stdout)
    pd.testing.assert_frame_equal(pd.DataFrame(records), table)
    assert table.paper.tolist() == [0.884, 0.786, 0.776, 0.514]
    for row in table.itertuples():
        assert f"{row.ours:.3f} ± {row.std_error:.3f} ({row.paper:.3f})" in text


def test_a_checkpoint_leaves_only_the_further_replications_to_run(tmp_path, seeds_drawn):
    simulate(f"{CELL} --replications 3 --checkpoint", tmp_path)
    resumed = simulate(f"{CELL} --replications 5 --checkpoint", tmp_path)
    assert sorted(seeds_drawn) == [0, 1, 2, 3, 4]
    assert resumed.stdout == simulate(f"{CELL} --replications 5").stdout


def test_another_seed_shares_no_sample(tmp_path, seeds_drawn):
    for seed in (0, 1):
        simulate(f"{CELL} --replications 2 --seed {seed} --checkpoint", tmp_path)
    assert len(set(seeds_drawn)) == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("psi3 --design 1", "Designs 4 to 6"),
        ("screening --p 30", "'30' is not one of"),
        ("screening --replications 1", "--replications"),
        ("screening --output cells.txt", "must end in .csv"),
        ("", "PROCEDURE"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(words, message, seeds_drawn):
    result = simulate(words)
    assert (result.exit_code, seeds_drawn) == (2, [])
    assert message in result.stderr
