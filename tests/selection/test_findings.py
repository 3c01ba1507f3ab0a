"""What `screen` reports beside a p-value, and that it does so from every row however they are held."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bed_reader import to_bed
from click.testing import CliRunner

import distcde
from distcde.cli import main
from distcde.data.tiles import TiledBlock
from distcde.engine import runner
from distcde.selection import stretches
from distcde.selection.numerics import null_model
from tests.selection.conftest import fit, prose, quietly, screen, table

FOUND = ["screen_evidence", "mean_p_value", "spread_p_value", "coefficient", "coefficient_std_error"]


@pytest.fixture(scope="module")
def cells():
    rng = np.random.default_rng(0)
    kind = rng.choice([f"c{at}" for at in range(12)], 900)
    return table(rng.normal(size=(900, 4)), y=kind, marker=3 * (kind == "c7") + rng.normal(size=900))


@pytest.mark.parametrize("analysis", [screen, fit])
def test_each_class_has_its_p_value(cells, analysis, tmp_path):
    distcde.save(analysis(cells), tmp_path / "saved.nc")
    found = distcde.load(tmp_path / "saved.nc")
    assert found.level_p_value.dims == ("covariate", "level")
    assert found.level_p_value.sel(covariate="marker").idxmin() == "c7"
    assert found.coefficient.isnull().all()


def test_several_responses_share_the_dim_of_classes(cells, tmp_path):
    frame = cells.assign(size=np.digitize(cells.x0, [-1, 1]))
    found = screen(frame, ["y", "size", "x1"], kinds={"size": "unordered"})
    assert found.level_p_value.count("level").sel(covariate="x2").values.tolist() == [12, 3, 0]
    assert found.level_p_value.sel(response="size", covariate="x0", level="2") < 1e-20
    assert "c7" in prose(found.sel(response="y"))
    cells.to_csv(tmp_path / "cells.csv", index=False)
    words = ["screen", tmp_path / "cells.csv", "--response", "y", "--output", tmp_path / "out.csv"]
    assert CliRunner().invoke(main, [*map(str, words)]).exit_code == 0
    written = pd.read_csv(tmp_path / "out.csv", index_col="covariate")
    assert len(written) == 5
    assert written.filter(like="level_p_value").loc["marker"].idxmin() == "level_p_value_c7"


@pytest.mark.parametrize("first", [False, True])
def test_a_slope_runs_from_no_to_yes_whichever_comes_first(first):
    rng = np.random.default_rng(1)
    flag, noise = np.r_[first, rng.random(499) < 0.3], rng.normal(size=500)
    frame = pd.DataFrame(
        {"flag": flag, "said": np.where(flag, "Yes", "No"), "side": np.where(flag, "l", "r")}
    )
    slopes = screen(frame.assign(y=2 * flag + noise)).coefficient.values
    np.testing.assert_allclose(slopes, [*[np.polyfit(flag, 2 * flag + noise, 1)[0]] * 2, np.nan], rtol=1e-4)
    found = screen(pd.DataFrame({"x": 2 * flag + noise, "y": np.where(flag, "ill", "well")}))
    assert found.coefficient.item() > 1
    assert "log odds of ill" in prose(found)


def lost_in_cases(n=1500, p=60):
    rng = np.random.default_rng(2)
    y, calls = rng.permutation(n) % 2, rng.binomial(2, rng.uniform(0.1, 0.5, p), (n, p))
    return y, np.where(rng.random((n, p)) < np.where(y, 0.3, 0.01)[:, None], np.nan, calls)


def test_imputed_calls_make_no_finding_in_any_analysis(tmp_path):
    y, calls = lost_in_cases()
    to_bed(path := tmp_path / "calls.bed", calls, properties={"pheno": (y + 1).astype(str)})
    fitted = quietly(distcde.fit_density, path, "pheno", missing="impute", tune=False)
    assert fitted.screen_p_value.min() > 1e-3
    assert fitted.cde.selected == []
    marked = screen(table(calls, y=y), missing="impute").screen_p_value.to_series()
    assert marked.filter(regex=r"^x\d+$").min() > 1e-3 > marked.filter(like="missing").max()


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    """Sorted by the response, with an effect that only all rows show, gaps, a factor and a rare column."""
    rng, n = np.random.default_rng(3), 9000
    x, rare, word = rng.normal(size=(n, 3)), rng.permutation(n) < 8, rng.choice(list("abcd"), n)
    y = x[:, 0] + 0.07 * x[:, 1] + 4 * rare + 0.2 * (word == "c") + rng.normal(size=n)
    frame = table(x, y=y, rare=1 * rare, word=word, key=np.arange(n) % 300).sort_values("y")
    frame["x2"] = frame.x2.abs().mask((frame.y > 0) & (rng.random(n) < 0.4))
    frame.to_parquet(
        path := tmp_path_factory.mktemp("tall") / "tall.parquet", row_group_size=1000, index=False
    )
    return path


@pytest.mark.parametrize("rows", [{"exclude": "key"}, {"cluster": "key"}])
def test_stretches_of_a_tall_file_add_up_to_the_whole(tall, rows, monkeypatch):
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**18)
    monkeypatch.setattr(stretches, "_ROWS_FOR_BINS", 8192)
    whole, parts = (
        screen(tall, given="x0", missing="impute", max_rows=most, **rows) for most in ("all", 2000)
    )
    assert whole.screen_evidence.sel(covariate=["x1", "rare", "word"]).min() > 6
    assert parts.screen_evidence.sel(covariate="x2") < 2
    np.testing.assert_allclose(parts.screen_evidence, whole.screen_evidence, rtol=0.1, atol=0.5)
    np.testing.assert_allclose(parts.coefficient, whole.coefficient, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_worker_processes_and_a_checkpoint_give_the_same_stretches(tall, request, tmp_path, monkeypatch):
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**18)

    def found(**options):
        return screen(tall, given="x0", cluster="key", missing="impute", max_rows=2000, **options)[FOUND]

    here = found(checkpoint=tmp_path)
    xr.testing.assert_allclose(found(checkpoint=tmp_path), here)
    request.getfixturevalue("client")
    xr.testing.assert_allclose(found(), here)


def test_the_command_screens_a_bed_file_given_ten_columns(tmp_path):
    rng = np.random.default_rng(4)
    calls = rng.binomial(2, 0.3, (800, 40))
    y = calls[:, :10].sum(axis=1) + 0.5 * calls[:, 25] + rng.normal(size=800)
    to_bed(
        path := tmp_path / "calls.bed",
        calls,
        properties={"pheno": y.astype(str), "sid": [f"v{at}" for at in range(40)]},
    )
    given = [word for at in range(10) for word in ("--given", f"v{at}")]
    words = [
        "screen",
        path,
        "--response",
        "pheno",
        *given,
        "--leading",
        "5",
        "--output",
        tmp_path / "out.csv",
    ]
    assert CliRunner().invoke(main, [*map(str, words)]).exit_code == 0
    best = pd.read_csv(tmp_path / "out.csv").iloc[0]
    assert best.covariate == "v25"
    assert best.coefficient == pytest.approx(0.5, abs=3 * best.coefficient_std_error)
    assert best.mean_p_value < 1e-8 < 0.01 < best.spread_p_value


def test_an_imputed_given_column_lends_nothing_to_those_related_to_it():
    rng = np.random.default_rng(5)
    w = rng.normal(size=2000)
    frame = table(
        w[:, None] + rng.normal(size=(2000, 30)),
        y=2 * w + rng.normal(size=2000),
        w=np.where(np.arange(2000) % 10, w, np.nan),
    )
    found = screen(frame, given="w", missing="impute")
    assert found.screen_p_value.min() > 1e-3
    assert "1,800 of the rows" in prose(found)


@pytest.mark.parametrize("source", ["bed", "arrays"])
def test_a_worker_too_small_for_the_tiles_reads_short_stretches_of_wide_blocks(source, tmp_path, monkeypatch):
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**17)
    y, calls = lost_in_cases(4000, 300)
    calls[:, 7] = np.where(np.arange(4000) % 400, 0, 1 + y)
    calls[:, 8] = np.where(np.arange(4000) % 9, calls[:, 8], 2 * y)
    to_bed(data := tmp_path / "calls.bed", calls, properties={"pheno": (y + 1).astype(str)})
    data = data if source == "bed" else {"x": calls, "pheno": y}
    whole, heights, load = screen(data, "pheno", missing="impute", leading=1), [], TiledBlock.load
    monkeypatch.setattr(runner, "_MAX_TASK_BYTES", 10**6)
    monkeypatch.setattr(
        TiledBlock,
        "load",
        lambda block, gaps: heights.append((values := load(block, gaps)).shape[1]) or values,
    )
    parts = screen(data, "pheno", missing="impute", leading=1)
    assert 0 < np.median(heights) < 1500
    assert parts.screen_evidence.argmax("covariate") == whole.screen_evidence.argmax("covariate")
    xr.testing.assert_allclose(
        parts[["screen_evidence", "coefficient"]],
        whole[["screen_evidence", "coefficient"]],
        rtol=1e-3,
        atol=1e-3,
    )
