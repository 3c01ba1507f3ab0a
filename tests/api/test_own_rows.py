"""Each of several outcomes, or responses, gets the answer that it would get alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import distcde
from distcde.results.effect_contents import joint_band_name
from distcde.results.outcome_rows import each_study

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def shop(n=300):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=n), "u": rng.normal(size=n), "z": np.arange(n) % 2})
    table["d"] = table.z * (rng.random(n) < 0.85)
    table["order"] = (50 + 5 * table.u + rng.normal(size=n)).where(rng.random(n) < 0.6)
    table["clicks"] = table.x + table.d + rng.normal(size=n)
    table["visits"] = rng.poisson(3, n)
    table["dose"], table["arm"] = table.x + rng.normal(size=n), np.arange(n) % 3
    return table.assign(
        id=np.arange(n) // 2, t=table.z + 1, start=2 * (np.arange(n) // 2 % 2), count=1 + table.z
    )


TABLE, OUTCOMES = shop(), ["order", "clicks", "visits"]
CALLS = {
    "ate": (distcde.estimate_ate, {"treatment": "d", "by": "arm", "frequencies": "count", "repeats": 2}),
    "arms": (distcde.estimate_ate, {"treatment": "arm", "control": 0}),
    "quantiles": (distcde.estimate_quantile_effects, {"treatment": "d"}),
    "dose": (distcde.estimate_dose_response, {"treatment": "dose"}),
    "cate": (distcde.estimate_cate, {"treatment": "d", "cluster": "id"}),
    "late": (distcde.estimate_late, {"treatment": "d", "instrument": "z"}),
    "did": (distcde.estimate_did, {"unit": "id", "time": "t", "first_treated": "start"}),
}


def run(kind, outcomes):
    function, options = CALLS[kind]
    return function(TABLE, outcomes, covariates=["x", "u"], missing="drop", folds=2, **options)


def without_other_outcomes(study):
    """Only what allows for their number depends on them."""
    if "adjusted_p_value" not in study:
        return study
    study = study.drop_vars(["adjusted_p_value", joint_band_name(study[study.adjusted_p_value.attrs["of"]])])
    return study if any("bound" in each.dims for each in study.values()) else study.drop_vars("bound")


@pytest.mark.parametrize("kind", CALLS)
def test_each_outcome_keeps_its_own_rows(kind, tmp_path):
    distcde.save(run(kind, OUTCOMES), tmp_path / "study.nc")
    together, alone = distcde.load(tmp_path / "study.nc"), [run(kind, "order"), run(kind, OUTCOMES[1:])]
    assert together.outcome.values.tolist() == OUTCOMES
    for part, expected in zip(each_study(together), alone, strict=True):
        part, expected = without_other_outcomes(part), without_other_outcomes(expected)
        xr.testing.assert_equal(part, expected)
        assert str(part.cde.summary()) == str(expected.cde.summary())
    (first,) = each_study(together.sel(outcome=["order"]))
    assert str(without_other_outcomes(first).cde.summary()) == str(alone[0].cde.summary())
    assert any(each.startswith("For 'order': Dropped") for each in together.cde.diagnostics["warnings"])
    assert "Each outcome is studied on the rows that have it" in str(together.cde.summary())
    assert set(together.cde.summary().to_frame().reset_index()["outcome"]) >= {"order"}
    table = distcde.effects_table(together, format="frame")
    assert table.loc["N"].iloc[0] == distcde.effects_table(alone[0], format="frame").loc["N"].iloc[0]
    assert together.cde.plot.effects("order", ax=Figure().subplots()).has_data()


def test_what_is_asked_of_such_a_result_is_answered_for_each_outcome(tmp_path):
    together, alone = run("cate", OUTCOMES), run("cate", "order")
    for ask in (lambda cde: cde.sensitivity().robustness_value, lambda cde: cde.effect(TABLE[:3])):
        np.testing.assert_allclose(ask(together.cde).sel(outcome=["order"]), ask(alone.cde))
    balance = together.cde.balance(TABLE).smd_after.sel(outcome="order")
    xr.testing.assert_allclose(balance.drop_vars("outcome"), alone.cde.balance(TABLE).smd_after)
    assert together.propensity.count("obs").values.tolist() == [TABLE.order.count(), 300, 300]
    assert "For order. " in together.cde.report(tmp_path / "page.html").read_text("utf-8")


def test_an_outcome_that_one_arm_lacks_is_named():
    with pytest.raises(distcde.InputError, match="On the rows that have 'order': Column 'z'"):
        distcde.estimate_ate(TABLE.assign(order=TABLE.x.where(TABLE.z == 1)), OUTCOMES, "z", missing="drop")


def test_an_outcome_is_no_candidate_for_another_and_all_are_drawn():
    study = distcde.estimate_ate(TABLE[["x", "z", *OUTCOMES]], OUTCOMES, "z", missing="impute", folds=2)
    assert study.covariate.values.tolist() == ["x"]
    assert list(study.cde.summary().to_dict()["robustness_value"]) == OUTCOMES
    labels = [each.get_text() for each in study.cde.plot.effects(ax=Figure().subplots()).get_yticklabels()]
    assert set(OUTCOMES) <= set(labels)


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_each_response_of_a_screen_keeps_its_own_rows(missing):
    together = distcde.screen(TABLE, OUTCOMES, covariates=["x", "u"], missing=missing)
    for name in OUTCOMES:
        alone = distcde.screen(TABLE, name, covariates=["x", "u"], missing=missing)
        np.testing.assert_allclose(
            together.screen_evidence.sel(response=name), alone.screen_evidence, rtol=1e-5
        )
    assert "Each response keeps its own rows" in together.cde.diagnostics["warnings"][0]


def test_a_right_propensity_is_not_blamed_for_an_outcome_that_the_treatment_reveals():
    table = TABLE.assign(order=TABLE.clicks.where((TABLE.z == 1) | (TABLE.index % 6 == 0)))
    study = distcde.estimate_ate(
        table, ["visits", "order"], "z", covariates="u", propensity=0.5, missing="drop"
    )
    (warning,) = (each for each in study.cde.diagnostics["warnings"] if "`propensity`" in each)
    assert warning.startswith("For 'order'")
    assert "the treatment affects which of them have 'order'" in warning
