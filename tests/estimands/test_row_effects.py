"""The model of each row's effect, which adds the outcome models' contrasts to that of the modifiers."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.optimize import minimize

import distcde
from distcde.cli import main
from distcde.effects.numerics.outcome_contrasts import Blend, blend
from distcde.effects.numerics.sampling import Sampling
from distcde.learners.interface import Constant
from distcde.results.row_model import RowModel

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


def test_the_shares_minimise_the_r_loss_and_noise_gets_none():
    rng = np.random.default_rng(0)
    truth, weights = rng.normal(size=500), rng.uniform(0.1, 1, 500)
    scores, guesses = truth + rng.normal(size=500), truth + rng.normal(size=(3, 500)) + [[0], [5], [-2]]
    found = blend(guesses, scores, weights, Sampling())

    def loss(shares):
        errors = guesses - scores
        errors[1:] -= np.average(errors[1:], axis=1, weights=weights)[:, None]
        return np.average((shares @ errors) ** 2, weights=weights)

    best = minimize(
        loss, np.ones(3) / 3, constraints={"type": "eq", "fun": lambda each: each.sum() - 1}, tol=1e-12
    )
    np.testing.assert_allclose(found.shares, best.x, atol=1e-4)
    errors = found.shift + found.shares @ guesses - scores
    assert found.floor == pytest.approx(4 * np.sum((weights * errors) ** 2) / weights.sum() ** 2)
    assert blend(np.r_[[truth], rng.normal(size=(2, 500))], scores, weights, Sampling()).shares == [1, 0, 0]


def test_the_error_is_the_jackknifes_with_the_modifiers_share_and_the_floor():
    """Folds whose models are means without the fold give the mean's usual variance."""
    values = np.array([1.0, 4, 2, 8, 5])
    folds = [[Constant(0.0), Constant(np.delete(values, at).mean())] for at in range(5)]
    model = RowModel(Blend([0.25, 0, 0.75], shift=1.0, floor=0.3), [], {"by_arm": folds})
    modifiers = np.array([[2, 0.5, 2 - 0.5 * 1.959964, 2 + 0.5 * 1.959964, 0]])
    ((value, error, low, high, _),) = model.statistics(
        modifiers, np.empty((1, 0)), np.inf, 0.95, (-np.inf, np.inf)
    )
    assert value == pytest.approx(1 + 0.25 * 2 + 0.75 * values.mean())
    assert error**2 == pytest.approx(0.3 + 0.25 * 0.5**2 + 0.75**2 * values.var(ddof=1) / 5)
    assert (low, high) == pytest.approx((value - 1.959964 * error, value + 1.959964 * error))
