import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import distcde
from distcde.cli import main


@pytest.fixture(scope="module")
def found(people, linear):
    frame = people(1200).assign(
        kind=np.resize(["a", "b", "c"], 1200), twin=lambda f: f.other + np.sin(f.index)
    )
    frame["y"] = frame.base + frame.d * (frame.other + 2 * (frame.kind == "b"))
    frame["flat"] = frame.base * np.exp(frame.x / 3) + frame.d
    return distcde.estimate_cate(
        frame, ["y", "flat"], "d", given="other", covariates=["x", "kind", "twin"], **linear
    )


def test_only_the_modifiers_are_found_given_columns_included(found):
    assert [found.covariate[each].values.tolist() for each in found.modifier.values] == [
        ["other", "kind"],
        [],
    ]
    assert found.ranking_p_value[0] < 1e-6 < 0.01 < found.ranking_p_value[1]
    assert np.all(np.diff(found.ranked_effect[0, :, 0]) > 0)


def test_the_stored_model_gives_effects_for_new_rows(found, near):
    effects = found.cde.effect(pd.DataFrame({"other": [-1, 0, 1], "kind": ["a", "b", "c"]}))
    assert near(effects.sel(outcome="y"), [-1, 2, 1])
    np.testing.assert_allclose(effects.sel(outcome="flat")[0], found.ate.sel(outcome="flat"))
    assert found.sel(outcome=["flat"]).cde.effect({"anything": [1, 2]}).shape == (2, 1, 5)


def test_new_rows_that_the_study_cannot_speak_for(found):
    with pytest.warns(distcde.DistcdeWarning, match="outside the study's range"):
        found.cde.effect({"other": [40], "kind": ["a"]})
    with pytest.raises(distcde.InputError, match="lack 'kind'"):
        found.cde.effect({"other": [0]})


@pytest.mark.filterwarnings("ignore:Column 'state' has levels")
def test_every_level_has_its_own_effect_and_an_unseen_one_their_spread(people, linear, near):
    effects, states = np.random.default_rng(0).normal(size=50), np.char.add("s", np.arange(51).astype(str))
    frame = people(2000).assign(
        state=np.resize(states[:50], 2000), y=lambda f: f.base + f.d * np.resize(effects, 2000)
    )
    table = distcde.estimate_cate(frame, "y", "d", covariates=["x", "state"], **linear).cde.effect(
        {"state": states}
    )
    assert near(table[:50], effects)
    assert table[50, 0, 1] > 0.7 * effects.std()


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_a_saved_risk_difference_stays_in_its_range(people, linear, tmp_path):
    frame = people(600).assign(y=lambda f: f.d * (f.other > -0.5))
    found = distcde.estimate_cate(frame, "y", "d", covariates=["x", "other"], debias=True, **linear)
    distcde.save(found, tmp_path / "found.nc")
    effects = distcde.load(tmp_path / "found.nc").cde.effect(frame).values[:, 0]
    for values in (found.cate.values, found.ranked_effect.values[..., [0, 2, 3]], effects[:, [0, 2, 3]]):
        assert np.abs(values).max() <= 1
    assert effects[:, 3].max() == 1
    np.testing.assert_allclose(effects[:, 0], found.cate[0])
    # No row of either arm below the step had the event, which does not prove an effect of exactly 0.
    sure = frame.other < -0.7
    assert np.all(effects[sure, 3] > 2 / np.sum(sure & (frame.d == 1)))


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_with_few_events_rows_and_quarters_get_the_averages_kind_of_interval(linear):
    rows = pd.DataFrame(
        {"d": np.arange(200) // 100, "x": np.cos(np.arange(200)), "y": 1 * (np.arange(200) > 195)}
    )
    found = distcde.estimate_cate(rows, "y", "d", debias=True, **linear)
    (value, _, low, high, _), average = found.cde.effect({"x": [0.0]}).values[0, 0], found.ate.values[0]
    assert low < average[2] < value < average[3] < high
    assert np.all((found.ranked_effect[0, :, 2] < -0.05) & (found.ranked_effect[0, :, 3] > 0.1))


def test_the_search_draws_its_rows_by_the_seed(people, linear):
    frame = people(1500).assign(y=lambda f: f.base + f.d * f.other / 2, fold=np.arange(1500) % 2)
    options = linear | {"covariates": ["x", "other"], "folds": "fold", "max_rows": 1000, "debias": False}
    first, second = (distcde.estimate_cate(frame, "y", "d", seed=each, **options) for each in (1, 2))
    np.testing.assert_allclose(first.ate, second.ate)
    assert not np.allclose(np.log(first.modifier_p_value), np.log(second.modifier_p_value), rtol=0.01)


def test_predict_runs_on_the_workers_that_its_flags_name(found, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distcde.results.table_effects.WORKING_VALUES", 5000)
    distcde.save(found, "found.nc")
    new = pd.DataFrame({"id": np.arange(100), "other": np.tile([-1, 0.5, 1, 40], 25), "kind": [*"ab"] * 50})
    new.to_parquet("new.parquet")
    line, before = "predict found.nc new.parquet --keep id --output out.parquet", cluster.scheduler.n_tasks
    done = CliRunner().invoke(main, [*line.split(), "--scheduler", cluster.scheduler_address])
    assert done.exit_code == 0, done.output
    assert cluster.scheduler.n_tasks > before
    assert "outside the study's range in 25 of the new rows" in " ".join(done.stderr.split())
    with pytest.warns(distcde.DistcdeWarning, match="outside the study's range"):
        expected = found.cde.effect(new)
    np.testing.assert_allclose(pd.read_parquet("out.parquet").iloc[:, 2:], expected.values.reshape(100, -1))


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_a_quarter_that_lacks_an_arm_has_no_effect(people, linear):
    frame = people(200).assign(d=lambda f: f.d | (f.x > 0.3), y=lambda f: f.base + 9 * f.d * f.x)
    options = linear | {"covariates": "x", "debias": True}
    found = distcde.estimate_cate(frame, "y", "d", **options)
    assert np.isnan(found.ranked_effect[0, :, 0]).values.tolist() == [False, False, False, True]
    assert "have no `ranked_effect`: 'highest'" in " ".join(str(found.cde.summary()).split())
    assert "lowest" in distcde.effects_table(found, format="markdown")
    found.cde.plot.effects(ax=Figure().subplots())
