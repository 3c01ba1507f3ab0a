"""`effect`, `strata`, `frequencies`, `propensity` and `missing_codes`; arm means, ratios and groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import LogisticRegression

import distcde
from distcde import InputError

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning", "error::RuntimeWarning")


def two_by_two(events, sizes):
    y = np.concatenate([np.arange(size) < count for count, size in zip(events, sizes, strict=True)])
    return pd.DataFrame({"d": np.repeat([0, 1], sizes), "y": 1 * y})


def test_effect_chooses_what_the_rest_is_about(frame, quick):
    frame = frame.assign(all=1, half=frame.confounder > 0)
    ate, att = (quick(frame, effect=each, by="half", exclude="half") for each in ("ate", "att"))
    xr.testing.assert_equal(
        ate[["ate", "att", "atc", "ato", "score"]], att[["ate", "att", "atc", "ato", "score"]]
    )
    for study, effect in ((ate, "ate"), (att, "att")):
        assert np.diff(study.arm_mean[0, :, 0]) == pytest.approx(study[effect].values[0, 0])
        assert study.cde.sensitivity().estimate == pytest.approx(study[effect].values[0, 0])
        assert study.cde.balance().effect == effect
    assert att.arm_mean.sel(arm="treated")[0, 0] == pytest.approx(frame.y[frame.d == 1].mean())
    assert np.average(att.group_ate[0, :, 0], weights=att.group_size.sel(arm="treated")) == pytest.approx(
        att.att.values[0, 0]
    )
    assert "for the treated (ATT)" in str(att.cde.summary())
    assert att.risk_ratio.isnull().all()


def test_ratios_without_covariates_are_the_textbook_ones():
    study = distcde.estimate_ate(two_by_two((60, 30), (300, 250)), "y", "d", folds=1)
    expected = {
        "risk_ratio": (0.6, np.sqrt(1 / 30 - 1 / 250 + 1 / 60 - 1 / 300)),
        "odds_ratio": (30 / 220 * 4, np.sqrt(1 / 30 + 1 / 220 + 1 / 60 + 1 / 240)),
    }
    for name, (ratio, error) in expected.items():
        np.testing.assert_allclose(
            study[name][0, :4],
            ratio * np.r_[1, error, np.exp(np.array([-1, 1]) * 1.959964 * error)],
            rtol=1e-6,
        )
    assert study.cde.sensitivity().e_value.item() == pytest.approx(5 / 3 + np.sqrt(10 / 9))
    assert "The risk ratio is 0.600" in " ".join(study.cde.summary().findings)


def test_an_arm_without_events_is_no_proof_of_an_effect():
    study = distcde.estimate_ate(two_by_two((19, 0), (1900, 100)), "y", "d")
    assert study.ate[0, 0] / study.ate[0, 1] < -4
    for name, null in (("ate", 0), ("att", 0), ("unadjusted", 0), ("risk_ratio", 1), ("odds_ratio", 1)):
        assert study[name][0, 2] < null < study[name][0, 3] < 10
        assert study[name][0, 4] > 0.2
    assert study.arm_mean[0, 1, 3] == pytest.approx(0.037, abs=0.001)
    assert study.cde.diagnostics["warning_kinds"] == ["few_events"]
    assert "E-value" in str(study.cde.summary())


def test_a_risk_that_only_weights_make_small_has_many_events():
    frame = two_by_two((200, 400), (600, 800))
    study = distcde.estimate_ate(frame.assign(w=np.where(frame.y, 1, 60)), "y", "d", weights="w")
    assert study.ate[0, 3] - study.ate[0, 0] == pytest.approx(1.96 * study.ate.values[0, 1], rel=1e-3)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_groups_are_tested_for_a_common_effect(draw, quick, cluster):
    frame = draw(900).assign(site=np.arange(900) // 10, coin=np.arange(900) % 3)
    frame = frame.assign(side=frame.confounder > 0)
    same, different = (
        quick(frame, by=by, cluster=cluster, exclude=["site", "coin", "side"]) for by in ("coin", "side")
    )
    assert different.group_p_value < 1e-4 < 0.05 < same.group_p_value


def test_clusters_are_read_within_their_strata(frame, quick):
    stratum, unit = np.divmod(np.arange(240) // 10, 3)
    frame = frame.assign(stratum=stratum, unit=unit, weight=1 + stratum)
    study = quick(frame, strata="stratum", cluster="unit", weights="weight")
    totals = study.influence[0].values.reshape(8, 3, 10).sum(axis=2)
    assert study.ate[0, 1] == pytest.approx(np.sqrt(3 * totals.var(axis=1, ddof=1).sum()))
    assert (study.ate[0, 3] - study.ate[0, 0]) / study.ate[0, 1] == pytest.approx(2.1199, abs=1e-4)
    assert study.cde.sensitivity(cf_y=0, level=0.975).ci_upper.item() == pytest.approx(study.ate.values[0, 3])
    lone = quick(frame[:220], strata="stratum", cluster="unit")
    assert any("hold one cluster each: 7" in each for each in lone.cde.diagnostics["warnings"])


def test_frequencies_give_the_study_of_the_expanded_table(frame):
    counts = np.arange(240) % 4
    frame = frame.round().assign(people=counts, noise=lambda f: f.noise.mask(f.index % 7 == 0))
    expanded = frame.loc[frame.index.repeat(counts)].drop(columns="people")
    found = distcde.estimate_ate(frame, "y", "d", frequencies="people", missing="impute", folds=2)
    expected = distcde.estimate_ate(expanded, "y", "d", missing="impute", folds=2)
    xr.testing.assert_allclose(found.drop_vars("obs"), expected.drop_vars("obs"))
    np.testing.assert_array_equal(found.obs, expanded.index)
    assert found.cde.balance(frame).smd_after.sel(
        covariate="confounder"
    ) == expected.cde.balance().smd_after.sel(covariate="confounder")


def test_a_known_propensity_is_used_as_it_is(frame, tmp_path):
    chance = np.where(frame.noise > 0, 0.005, 0.6)
    frame = frame.assign(p=chance, d=1 * (np.random.default_rng(1).random(240) < chance))
    study = distcde.estimate_ate(frame, "y", "d", propensity="p")
    np.testing.assert_array_equal(study.propensity, chance)
    assert "p" not in study.covariate
    assert not study.in_propensity.any()
    distcde.save(
        distcde.estimate_ate(frame.drop(columns="p"), "y", "d", propensity=0.25, folds="split"),
        tmp_path / "s.nc",
    )
    loaded = distcde.load(tmp_path / "s.nc")
    assert loaded.cde.settings["propensity"] == 0.25 == loaded.propensity.max()
    assert loaded.propensity.isnull().sum() == 120


@pytest.mark.parametrize("codes", [[-99, "refused"], {"y": -99, "n*": [-99.0], "answer": ["refused"]}])
def test_missing_codes_are_gaps(frame, quick, codes, tmp_path):
    gaps = frame.assign(y=frame.y.mask(frame.index < 9), noise=frame.noise.mask(frame.index % 9 == 0))
    gaps["answer"] = np.resize(np.array(["a", "b", None], dtype=object), 240)
    gaps.fillna({"y": -99, "noise": -99, "answer": "refused"}).to_parquet(tmp_path / "coded.parquet")
    found, expected = (
        quick(tmp_path / "coded.parquet", missing="impute", missing_codes=codes),
        quick(gaps, missing="impute"),
    )
    xr.testing.assert_allclose(found.ate, expected.ate)
    xr.testing.assert_allclose(found.cde.balance(tmp_path / "coded.parquet"), expected.cde.balance(gaps))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": "late"}, "`effect` must be one of"),
        ({"propensity": 1.5}, "strictly between 0 and 1"),
        ({"propensity": "noise"}, "the `propensity`, is not strictly between 0 and 1 in"),
        ({"propensity": 0.5, "propensity_model": LogisticRegression()}, "nothing to learn"),
        ({"frequencies": "noise"}, "not a whole number from 0 up.*use `weights`"),
        ({"frequencies": pd.Series(np.full(240, 10**7), name="people")}, "2,400,000,000 rows, and the limit"),
        ({"missing_codes": [None]}, "takes numbers and words"),
        ({"missing_codes": {"nosie": [1]}}, "Did you mean 'noise'"),
    ],
)
def test_bad_options_are_refused(frame, options, message):
    with pytest.raises(InputError, match=message):
        distcde.estimate_ate(frame, "y", "d", **options)
