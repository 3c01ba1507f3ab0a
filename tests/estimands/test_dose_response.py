import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import distcde
from distcde.effects.numerics.nuisances import partially_linear
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import effect_score
from distcde.effects.numerics.second_order import Correction

LINEAR = {
    "propensity_model": LinearRegression(),
    "outcome_model": LinearRegression(),
    "select": "none",
    "debias": True,
}


def estimate(frame, **options):
    return distcde.estimate_dose_response(
        frame, "y", "dose", **{"covariates": ["x", "other"], "folds": 2} | options
    )


def test_a_bent_curve_whose_slope_depends_on_the_confounder(people, near):
    found = estimate(people(1500).assign(y=lambda f: f.base + f.dose**2 + f.dose * f.x))
    assert near(found.dose_response, found.dose**2)
    assert found.dose_response.sel(statistic="std_error").median() < 0.15
    assert found.cde.diagnostics["warnings"] == []


def test_the_density_alone_removes_confounding(people, near):
    frame = people(3000).assign(y=lambda f: f.base)
    assert near(
        estimate(frame, outcome_model=DummyRegressor(), select="none", doses=[-1, 0, 1]).dose_response, 0
    )


def test_a_jump_from_no_dose_to_some(people, near):
    frame = people(1000).assign(dose=lambda f: f.dose.clip(0), y=lambda f: f.base + 2 * (f.dose > 0))
    assert near(estimate(frame, doses=[0, 0.1, 1]).dose_effect, [0, 2, 2])


def test_fixed_effects_hold_for_a_dose(people, near):
    frame = people(800).assign(site=np.arange(800) // 8)
    frame["dose"] += (level := np.random.default_rng(1).normal(size=100)[frame.site]) / 2
    found = estimate(
        frame.assign(y=frame.base + 2 * level), given="site", kinds={"site": "unordered"}, doses=[-0.5, 0.5]
    )
    assert near(found.slope, 0)
    assert near(found.dose_effect, 0)


def test_slopes_that_differ_between_levels_are_no_bend(people, near):
    frame, level = (
        people(2000).assign(site=np.arange(2000) // 20),
        np.random.default_rng(1).normal(size=100).repeat(20),
    )
    frame = frame.assign(dose=frame.dose + level, y=lambda f: f.base + f.dose * (level - level.mean()))
    assert near(
        estimate(frame, given="site", kinds={"site": "unordered"}, doses=[-1.5, 0, 1.5]).dose_effect, 0
    )


def test_a_rare_dose_still_gets_a_curve(people):
    frame = people(600).assign(dose=lambda f: np.exp(f.dose) * (f.index % 25 == 0), y=lambda f: f.base)
    assert estimate(frame, covariates="other").sizes["dose"] > 10


def test_a_dose_in_a_gap_has_no_support(people):
    frame = people(300).assign(dose=lambda f: f.other + 30 * f.d, y=lambda f: f.base)
    with pytest.warns(distcde.DistcdeWarning, match="could hardly have had 'dose' = 15"):
        assert estimate(frame, covariates="x", doses=[0, 15, 30]).dose_support.round().values.tolist() == [
            1,
            0,
            1,
        ]


def test_noise_that_both_models_share_is_taken_out_of_the_slope():
    own, error, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    fit = partially_linear(own[None], (own + error)[None], noise[None] / 2, 2 * noise[None], np.ones(20_000))
    correction = Correction(fit, np.zeros((2, 20_000)), (0, 1), Sampling(), np.zeros((2, 20_000)))
    assert effect_score(fit).solve().value > 1.5
    assert effect_score(correction.corrected(1.0)).solve().value == pytest.approx(1, abs=0.03)


def test_doses_that_the_covariates_dictate_are_flagged(people):
    with pytest.warns(distcde.DistcdeWarning, match="Poor overlap"):
        found = estimate(people(400).assign(dose=lambda f: f.dose + 4 * f.x, y=lambda f: f.base))
    assert found.dose_support.max() < 0.8


@pytest.mark.parametrize(
    ("dose", "options", "cause"),
    [
        (lambda f: f.d, {}, "Use estimate_ate"),
        (lambda f: f.arm.map(dict(enumerate("abc"))), {}, "words"),
        (lambda f: f.dose, {"doses": 50}, "runs only from"),
    ],
)
def test_refusals(people, dose, options, cause):
    with pytest.raises(distcde.InputError, match=cause):
        estimate(people(100).assign(dose=dose, y=lambda f: f.base), **options)


def test_a_sharp_step_is_not_rounded_off(people):
    frame = people(600).assign(y=lambda f: f.base + 4 * (f.dose > 0.3))
    low, high = estimate(frame, doses=[-1, 0.2, 0.4, 1], **LINEAR).dose_effect_band.values[0].T
    assert np.all((low <= [0, 0, 4, 4]) & (high >= [0, 0, 4, 4]))
    assert high[1] < 1.5 < 2.5 < low[2]


def test_the_steep_end_of_a_skewed_dose(people, near):
    frame = people(1000).assign(y=lambda f: f.base / 5 + 2 * f.dose, dose=lambda f: np.exp(2 * f.dose))
    found = estimate(frame, doses=[0.02, 0.05, 1, 20], **LINEAR)
    assert near(found.dose_response, np.log(found.dose))
    assert found.dose_response.sel(statistic="std_error").max() < 0.1


@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_a_trend_that_the_model_missed_is_carried_to_rows_without_counterparts(people, near):
    frame = people(600).assign(dose=lambda f: f.dose + 3 * f.x, y=lambda f: f.base)
    found = estimate(frame, doses=[-4, 0, 4], **LINEAR | {"outcome_model": DummyRegressor()})
    assert near(found.dose_response, 0)
    errors = found.dose_response.values[0, :, 1]
    assert 1.5 * errors[1] < errors[[0, 2]].min() < 0.6


@pytest.mark.filterwarnings("ignore:Few events")
@pytest.mark.parametrize("flipped", [False, True])
def test_a_dose_with_no_event_keeps_an_interval_within_the_range_of_a_risk(flipped):
    dose, place = np.repeat([0, 1, 2], 100), np.tile(np.arange(100), 3)
    events = place < np.array([0, 4, 20])[dose]
    rows = pd.DataFrame({"dose": dose, "y": 1 * (events != flipped), "x": np.cos(np.arange(300))})
    found = estimate(rows, covariates="x", **LINEAR).isel(outcome=0)
    limits = np.c_[found.dose_response[:, 2:4], found.dose_response_band]
    assert np.all((limits >= 0) & (limits <= 1))
    # Clopper and Pearson's limit for 0 of 100 is 0.036, and Fisher's test of 0 against 4 gives 0.12.
    assert 0.036 < np.ptp(limits[0, :2]) < 0.05
    assert found.dose_effect[1, 4] > 0.05 > found.dose_effect[2, 4]


@pytest.mark.filterwarnings("ignore:Few events")
def test_three_events_do_not_make_a_sure_slope():
    """They lie at middling doses, where they show next to no error."""
    dose = np.arange(300) % 10
    rows = pd.DataFrame(
        {"dose": dose, "y": 1 * np.isin(np.arange(300), [5, 16, 25]), "x": np.cos(np.arange(300))}
    )
    found = estimate(rows.assign(half=rows.index // 150), covariates="x", by="half", **LINEAR)
    # One more event at the lowest dose would move the slope by 4.5 over the doses' sum of squares.
    assert found.slope[0, 2] < found.slope[0, 0] - 2 * 4.5 / (300 * dose.var())
    assert found.group_slope[0, 1, 3] > 2 * 4.5 / (150 * dose.var())


def test_the_origin_of_the_dose_changes_nothing(people):
    frame = people(300).assign(y=lambda f: f.base + f.dose)
    plain, far = (estimate(frame.assign(dose=frame.dose + shift), **LINEAR) for shift in (0, 1e9))
    for name in ("slope", "dose_response"):
        np.testing.assert_allclose(far[name].values[..., :4], plain[name].values[..., :4], atol=1e-5)
    np.testing.assert_allclose(far.mean_dose - 1e9, plain.mean_dose, atol=1e-5)
    np.testing.assert_allclose(far.cde.sensitivity().ci_lower, plain.cde.sensitivity().ci_lower, atol=1e-5)


def test_rows_of_weight_zero_do_not_move_the_curve(people):
    frame = people(300).assign(y=lambda f: f.base + f.dose**2, w=np.arange(300) % 3, fold=np.arange(300) % 2)
    changed = frame.assign(**{name: frame[name].where(frame.w > 0, 50) for name in ("y", "dose")})
    first, second = (estimate(each, weights="w", **LINEAR | {"folds": "fold"}) for each in (frame, changed))
    np.testing.assert_allclose(second.dose_response, first.dose_response, atol=1e-9)
