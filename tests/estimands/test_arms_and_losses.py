import numpy as np
import pytest
from scipy.special import expit

import distcde

X = {"covariates": ["x", "other"]}


def test_each_worded_arm_is_compared_with_the_control_in_each_group(people, near):
    frame = people(900).assign(y=lambda f: f.base + f.arm, half=np.arange(900) % 2)
    frame["arm"] = np.array(["none", "small", "large"])[frame.arm]
    found = distcde.estimate_ate(frame, "y", "arm", control="none", by="half", folds=2, **X)
    assert near(found.ate.sel(contrast=["small", "large"]), [1, 2])
    assert near(found.group_ate.sel(contrast="large"), 2)
    assert found.cde.diagnostics["warnings"] == []


def test_a_control_of_two_levels_names_the_other_as_treated(people, linear):
    frame = people(150)
    ours, usual = (
        distcde.estimate_ate(frame, "base", "d", **X, **linear, **each)
        for each in ({"control": 1}, {"treated": 0})
    )
    np.testing.assert_allclose(ours.ate, usual.ate)


def test_an_arm_that_some_rows_never_get_is_named(people, linear):
    frame = people(600).assign(arm=lambda f: f.arm.mask((f.arm == 2) & (f.x < 0), 1))
    with pytest.warns(distcde.DistcdeWarning, match="counterparts with 'arm' = 2"):
        distcde.estimate_ate(frame, "base", "arm", control=0, **X, **linear)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "control="),
        ({"control": 7}, "no level 7"),
        ({"control": 0, "effect": "att"}, "two arms"),
        ({"control": 0, "treated": 1}, "`treated`"),
    ],
)
def test_refusals_of_several_arms(people, options, cause):
    with pytest.raises(distcde.InputError, match=cause):
        distcde.estimate_ate(people(200), "base", "arm", **X, **options)


def test_lost_outcomes_stay_in_the_population_each_by_itself(people, near):
    frame = people(1500).assign(whole=lambda f: f.base + f.d * (1 + 2 * f.x))
    frame["y"] = frame.whole.where(np.random.default_rng(1).random(1500) < expit(0.7 + frame.x))
    frame["well"] = frame.y.gt(0).map({True: "yes", False: "no"}).where(frame.y.notna())
    found = distcde.estimate_ate(frame, ["y", "whole", "well"], "d", missing_outcomes="weight", folds=2, **X)
    assert near(found.ate[:2], 1 + 2 * frame.x.mean())
    assert near(found.arm_mean.sel(outcome="well", arm="control"), 0.5)
    assert found.observed.count("obs").values.tolist() == [frame.y.count(), 1500, frame.y.count()]
    np.testing.assert_allclose(found.cde.sensitivity().estimate, found.ate[:, 0])


def test_the_score_for_lost_outcomes_is_the_textbooks(people, linear):
    frame = people(300).assign(y=lambda f: f.base.where(f.other + np.sin(f.index) < 1))
    found = distcde.estimate_ate(frame, "y", "d", missing_outcomes="weight", **X, **linear).isel(outcome=0)
    pull = found.observed_weight * np.where(frame.d, 1 / found.propensity, -1 / (1 - found.propensity))
    score = (
        found.mu1 - found.mu0 + pull * (frame.y.fillna(0).values - np.where(frame.d, found.mu1, found.mu0))
    )
    np.testing.assert_allclose(found.ate[0], score.mean())


def test_rows_that_are_never_followed_up_are_flagged(people, linear):
    with pytest.warns(distcde.DistcdeWarning, match="next to no chance"):
        distcde.estimate_ate(
            people(400).assign(y=lambda f: f.base.where(f.other < 0.5)),
            "y",
            "d",
            missing_outcomes="weight",
            **X,
            **linear,
        )


def test_time_widens_the_interval_for_rows_that_follow_each_other(people, linear):
    spells = np.random.default_rng(0).normal(size=(2, 100)).repeat(10, axis=1)
    frame = people(1000).assign(d=1 * (spells[0] > 0), y=spells[1], day=np.arange(1000))
    with pytest.warns(distcde.DistcdeWarning, match="runs of neighbouring rows"):
        plain = distcde.estimate_ate(frame, "y", "d", **X, **linear)
    timed = distcde.estimate_ate(frame, "y", "d", time="day", **X, **linear)
    assert timed.ate[0, 1] > 2 * plain.ate[0, 1]
    assert "stretches of day" in " ".join(str(timed.cde.summary()).split())


@pytest.mark.parametrize("trim", [None, (0.4, 0.6)])
def test_lost_outcomes_change_neither_the_spread_nor_the_e_value(people, linear, trim):
    frame = people(3000).assign(whole=lambda f: 100 + f.base + f.d)
    frame["y"] = frame.whole.where(np.random.default_rng(1).random(3000) < expit(0.7 + frame.x / 2))
    study = distcde.estimate_ate(
        frame, ["whole", "y"], "d", missing_outcomes="weight", trim=trim, **X, **linear
    ).cde
    table = study.balance()
    np.testing.assert_allclose(*table.outcome_mean.values, atol=0.15)
    np.testing.assert_allclose(*table.outcome_sd.values, rtol=0.06)
    np.testing.assert_allclose(*study.sensitivity().e_value.values, rtol=0.1)


def test_each_repeat_of_a_split_scores_and_counts_its_own_half(people, linear):
    frame, options = people(600), X | linear | {"folds": "split", "repeats": 3}
    arms = distcde.estimate_ate(frame, "base", "arm", control=0, **options)
    np.testing.assert_allclose((arms.weight > 0).sum("obs"), 300, atol=3)
    counts = distcde.estimate_ate(frame, "base", "d", **options).cde.diagnostics["counts"]
    assert abs(counts["scored"] - 300) <= 3
