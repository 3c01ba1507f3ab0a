import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

import distcde
from distcde.effects.numerics.nuisances import partially_linear
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import effect_score
from distcde.effects.numerics.second_order import Correction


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
