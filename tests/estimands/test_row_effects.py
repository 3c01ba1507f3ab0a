"""The model of each row's effect, which adds the outcome models' contrasts to that of the modifiers."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import distcde
from distcde.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Dependence looks dense")


def draw(seed, n=500):
    """Every column moves the untreated outcome a little, and none the treated one."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 14))
    d, untreated = rng.random(n) < 0.4, np.exp(x.sum(axis=1) / 5)
    y = np.where(d, 2, untreated) + rng.normal(size=n) / 3
    return pd.DataFrame(x).add_prefix("x").assign(d=d, y=y), 2 - untreated


@pytest.fixture(scope="module")
def found():
    return distcde.estimate_cate(draw(0)[0], "y", "d", folds=2)


def test_all_columns_give_a_row_its_effect_and_the_modifiers_their_average(found):
    new, truth = draw(1)
    own = found.cde.effect(new).values[:, 0]
    with pytest.warns(distcde.DistcdeWarning, match="average effect among rows with its modifiers"):
        average = found.cde.effect(new[found.covariate[found.modifier[0]].values]).values[:, 0]
    assert np.std(own[:, 0] - truth) < 0.4 * np.std(average[:, 0] - truth)
    assert np.mean((own[:, 2] < truth) & (truth < own[:, 3])) > 0.85
    np.testing.assert_allclose(found.cde.effect(draw(0)[0])[:, 0, 0], found.cate[0])


def test_a_column_that_is_no_modifier_is_checked_for_its_range_too(found):
    spare = found.covariate[~found.modifier[0]].values[0]
    with pytest.warns(distcde.DistcdeWarning, match=f"'{spare}' lies well outside"):
        found.cde.effect(draw(1, 5)[0].assign(**{spare: 100}))


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
@pytest.mark.parametrize("lacking", [False, True])
def test_a_saved_model_answers_a_file_as_it_does_a_frame(found, lacking, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    distcde.save(found, "found.nc")
    spare = found.covariate[~found.modifier[0]].values[0]
    new = draw(1, 30)[0].drop(columns=["d", "y", *[spare] * lacking])
    new.to_csv("new.csv", index=False)
    done = CliRunner().invoke(main, ["predict", "found.nc", "new.csv", "--output", "out.csv"])
    assert done.exit_code == 0, done.output
    assert (spare in done.stderr) == lacking
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, 1:], found.cde.effect(new)[:, 0], atol=1e-9)


def test_workers_give_the_same_effects(found, client):
    there = distcde.estimate_cate(draw(0)[0], "y", "d", folds=2)
    np.testing.assert_allclose(there.cate, found.cate, atol=1e-6)


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_under_thin_overlap_a_constant_effect_is_taken_where_the_arms_overlap():
    """The outcome bends where no row is untreated, which misleads the ATE and plain outcome models."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 4))
    index = x[:, :3].sum(axis=1)
    d = 2.5 * index + rng.logistic(size=1500) > 0
    frame = pd.DataFrame(x).add_prefix("x").assign(d=d, y=4 * np.tanh(index) + d + rng.normal(size=1500))
    found = distcde.estimate_cate(frame, "y", "d", folds=2)
    assert np.sqrt(np.mean((found.cate - 1) ** 2)) < 0.2
    np.testing.assert_allclose(found.cde.effect(frame)[:, 0, 0], found.cate[0])


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
@pytest.mark.parametrize("seed", [0, 12])
def test_rows_beyond_every_control_do_not_make_a_constant_effect_vary(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, 6))
    index, noise = x[:, 0] + x[:, 1] / 2, rng.normal(size=500)
    d = rng.random(500) < 1 / (1 + np.exp(-index))
    frame = pd.DataFrame(x).add_prefix("x").assign(d=d, y=2 * np.exp(index) + d + noise)
    assert np.abs(distcde.estimate_cate(frame, "y", "d").cate - 1).max() < 2
