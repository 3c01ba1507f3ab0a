"""A study's shortcuts: one selection where rows are plentiful, and a head start for the plainest columns."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import distcde
from distcde.effects.crossfit import plan
from distcde.selection import forward_steps

LINEAR = {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression(), "folds": 2}
pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def table(n, odds=0.0):
    """Six columns move the mean, `x6` only the spread, and `twin` follows two of the six."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 12))
    d = rng.random(n) < expit(odds + x[:, 0] / 2)
    y = x[:, :5].sum(axis=1) + 2 * np.abs(x[:, 5]) + d + rng.normal(size=n) * np.exp(x[:, 6] / 2)
    twin = x[:, 1] + x[:, 2] + rng.normal(size=n) / 2
    return pd.DataFrame(x).add_prefix("x").assign(twin=twin, d=d, y=y, school=np.arange(n) % 40)


@pytest.mark.parametrize(
    ("n", "odds", "options", "rows"),
    [
        (1200, 0, {}, 1200),
        (300, 0, {}, 150),
        (1200, -3, {}, 600),
        (1200, 0, {"debias": False}, 600),
        (1200, 0, {"cluster": "school"}, 600),
    ],
)
def test_only_many_independent_and_telling_rows_are_selected_on_once(n, odds, options, rows, monkeypatch):
    asked, choose = [], plan.choose

    def spy(*arguments):
        asked.extend(each.rows.sum() for each in arguments[-1])
        return choose(*arguments)

    monkeypatch.setattr(plan, "choose", spy)
    found = distcde.estimate_ate(table(n, odds), "y", "d", covariates="x*", **LINEAR | options)
    assert set(asked) == {rows}
    assert ("or once" in " ".join(str(found.cde.summary()).split())) == (rows == n)


def test_more_columns_than_are_harmless_are_selected_again_in_the_folds():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(800, 30))).add_prefix("x")
    frame = frame.assign(
        y=frame.iloc[:, :20] @ np.linspace(0.05, 0.5, 20) + rng.normal(size=800), d=frame.index % 2
    )
    found = distcde.estimate_ate(frame, "y", "d", **LINEAR)
    assert 0.5 in found.in_outcome


def test_a_head_start_changes_no_finding(monkeypatch):
    def study():
        return distcde.estimate_ate(table(1200), "y", "d", exclude="school", **LINEAR)

    started, head_start = [], forward_steps.Stepwise.head_start
    monkeypatch.setattr(
        forward_steps.Stepwise, "head_start", lambda *each: started.append(1) or head_start(*each)
    )
    quick = study()
    monkeypatch.setattr(forward_steps, "_MANY_CLEAR", np.inf)
    slow = study()
    assert len(started) == 2
    assert quick.covariate[quick.role[0] != "neither"].values.tolist() == [f"x{at}" for at in range(7)]
    np.testing.assert_array_equal(quick.role, slow.role)
    assert quick.in_outcome[0, :7].all()
