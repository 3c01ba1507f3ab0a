"""Tables on which cross-fitted models of a few selected columns give a confident wrong answer."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import distcde
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.second_order import Correction
from tests.effects.numerics.two_arms import two_arms

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning", "error::RuntimeWarning")


def confounded(rng, x, risk, pull=2.0, **more):
    d = 1 * (rng.random(len(risk)) < expit(risk))
    return pd.DataFrame(x).add_prefix("x").assign(d=d, y=d + pull * risk + rng.normal(size=len(d)), **more)


def by_level(levels, size, seed=0):
    rng, codes = np.random.default_rng(seed), np.arange(levels * size) // size
    risk = rng.normal(size=levels)[codes]
    return confounded(rng, rng.normal(size=(len(codes), 2)), risk, code=rng.permutation(levels)[codes])


def as_text(frame):
    return frame.assign(code=[f"level {each}" for each in frame.code])


def errors_off(study):
    return abs(study.ate.values[0, 0] - 1) / study.ate.values[0, 1]


def kinds(study):
    return study.cde.diagnostics["warning_kinds"]


def test_many_weak_confounders_are_adjusted_for_or_else_warned_of():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 120))
    frame = confounded(rng, x, x.sum(axis=1) / 11, 1)
    study, paper = (distcde.estimate_ate(frame, "y", "d", method=each, folds=2) for each in ("auto", "paper"))
    assert errors_off(study) < 2 < 4 < errors_off(paper)
    assert (study.leftover_adjustment.item(), paper.leftover_adjustment.item()) == (1, 0)
    assert study.leftover_confounding > 4
    assert (kinds(study), kinds(paper)[0]) == ([], "leftover_confounding")
    assert "adjusted for them all" in str(study.cde.summary()).replace("\n  ", " ")


def test_noise_in_the_outcome_model_is_taken_out_where_a_line_does_better():
    rng, n = np.random.default_rng(0), 4000
    line, noise, treated = rng.normal(size=n), rng.normal(size=n) / 2, rng.random(n) < 0.5
    y = (line + treated + rng.normal(size=n))[None]

    def error_left(truth, extra):
        mean = (truth + extra)[None]
        fit = two_arms(treated, y - line + truth, np.full(n, 0.5), mean, mean + 1, np.ones(n))
        corrected = Correction(fit, np.zeros((2, n)), (0.01, 0.99), Sampling(None), line[None]).corrected(1.0)
        return np.std(corrected.means[:, 0] - truth)

    assert error_left(line, noise) < 0.05
    assert error_left(line + noise, 0) < 0.05  # A bend that the outcome has is kept.


@pytest.mark.parametrize(("spells", "shuffled"), [(False, False), (True, False), (True, True)])
def test_effects_that_vary_by_level_make_clusters_only_where_treatment_comes_in_spells(spells, shuffled):
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(1200), 20)
    start = rng.integers(4, 17, 60)[firm]
    d = 1 * ((year >= start) ^ (firm % 2 == 0) if spells else rng.random(1200) < 0.4)
    y = d * 2 * rng.normal(size=60)[firm] + rng.normal(size=1200)
    frame = as_text(pd.DataFrame({"code": firm, "year": year, "d": d, "y": y}))
    study = distcde.estimate_ate(
        frame.sample(frac=1, random_state=0) if shuffled else frame, "y", "d", given=["code", "year"]
    )
    assert study.cde.diagnostics["counts"]["clusters"] == (60 if spells else None)
    assert study.cde.diagnostics["fixed_effects"] == ["code"]


def test_many_given_columns_are_adjusted_for_as_fully_as_candidates(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 130))
    frame = confounded(rng, x, x.sum(axis=1) / 11, 1)
    study = distcde.estimate_ate(frame, "y", "d", given="x*", folds=2, refine="none", checkpoint=tmp_path)
    assert (study.leftover_confounding > 2, study.leftover_adjustment) == (True, 1)
    assert errors_off(study) < 2


def test_a_known_propensity_is_kept_beside_a_factor_with_small_levels():
    frame = as_text(by_level(150, 4)).assign(d=np.random.default_rng(1).integers(0, 2, 600))
    study = distcde.estimate_ate(frame, "y", "d", given="code", propensity=0.5)
    assert (study.propensity == 0.5).all()
    assert study.weight.all()
    assert study.ate[0, 1] < 0.7 * study.unadjusted[0, 1]


def test_confounding_too_dense_to_remove_is_said_first():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 700))
    study = distcde.estimate_ate(confounded(rng, x, x.sum(axis=1) / 22), "y", "d", folds=2)
    text = " ".join(str(study.cde.summary()).split())
    assert text.count("is still confounded") == 1
    assert text.index("probably too high") < text.index("changes y by")


def test_columns_that_predict_only_one_side_seldom_raise_an_alarm():
    alarms = 0
    for rng in map(np.random.default_rng, range(3)):
        x = rng.normal(size=(300, 400))
        frame = confounded(rng, x, x[:, :200].sum(axis=1) / 14, 0)
        study = distcde.estimate_ate(frame.assign(y=frame.y + x[:, 200:].sum(axis=1) / 7), "y", "d", folds=2)
        assert abs(study.leftover_confounding) < 2
        alarms += "leftover_confounding" in kinds(study)
    assert alarms <= 1


def test_a_factor_that_proxies_share_joins_the_models():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=200)
    study = distcde.estimate_ate(
        confounded(rng, latent[:, None] + rng.normal(size=(200, 40)), latent), "y", "d", folds=2
    )
    assert abs(np.corrcoef(study.column_values.sel(column="(principal component 1)"), latent)[0, 1]) > 0.97
    assert errors_off(study) < 2.5


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (by_level(40, 25), {"given": "code", "cluster": "code"}),
        (as_text(by_level(12, 80)), {"given": "code", "cluster": "code"}),
        (as_text(by_level(40, 25)), {"covariates": ["x0", "code"], "cluster": "code"}),
        (as_text(by_level(1100, 6)), {}),
        (as_text(by_level(1100, 6)), {"given": "code", "repeats": 2}),
        (by_level(1100, 6), {"kinds": {"code": "unordered"}, "folds": "split"}),
    ],
)
@pytest.mark.slow
def test_factors_with_small_levels_get_fixed_effects(frame, options):
    study = distcde.estimate_ate(frame, "y", "d", **options)
    assert errors_off(study) < 2.5
    assert study.ate[0, 1] < 0.12 < 0.7 < study.unadjusted[0, 0] - 1
    assert study.cde.diagnostics["fixed_effects"] == ["code"]
    assert set(kinds(study)) <= {"one_arm_levels", "few_clusters"}
    assert "Fixed effects adjust for code" in str(study.cde.summary())
    if "code" in study.covariate:
        assert study.role.sel(covariate="code") == "both"
    assert np.isfinite(study.cde.balance(frame).smd_after.sel(covariate="x0"))


def test_a_factor_with_few_levels_is_adjusted_for_within_the_fixed_effects():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(1200), 8)
    start = rng.integers(2, 7, 150)[firm]
    d = 1 * (year >= start)
    frame = pd.DataFrame(
        {"firm": firm, "year": year, "d": d, "y": d + 0.3 * year + start / 2 + rng.normal(size=1200) / 4}
    )
    study = distcde.estimate_ate(
        frame, "y", "d", given=["firm", "year"], cluster="firm", kinds={"year": "unordered"}
    )
    assert abs(study.ato[0, 0] - 1) < 0.12


def test_errors_allow_for_the_fixed_effects_of_pairs():
    frame = as_text(by_level(200, 2)).assign(d=np.arange(400) % 2)
    study = distcde.estimate_ate(frame[["y", "d", "code"]], "y", "d", given="code")
    gaps = np.diff(frame.y.to_numpy().reshape(-1, 2)).ravel()
    np.testing.assert_allclose(study.ate[0, :2], [gaps.mean(), gaps.std() / np.sqrt(200)], rtol=0.02)
    np.testing.assert_allclose(np.sqrt((study.influence**2).sum("obs")), study.ate[:, 1])


def test_rows_in_levels_with_one_arm_are_left_out_and_counted():
    frame = as_text(by_level(300, 3))
    study, alone = (
        distcde.estimate_ate(frame, "y", "d", given="code"),
        frame.groupby("code").d.transform("nunique") == 1,
    )
    np.testing.assert_array_equal(study.weight == 0, alone)
    assert study.cde.diagnostics["warnings"][0].startswith(f"Left out {alone.sum()} of 900 rows")


def test_levels_that_a_textbook_estimator_has_not_seen_are_not_scored_in_silence(quick):
    study = quick(as_text(by_level(40, 25)), given="code", cluster="code")
    assert "adjusts for next to nothing" in study.cde.diagnostics["warnings"][0]
    assert "Every model uses" not in str(study.cde.summary())


def test_a_factor_that_only_predicts_the_outcome_sharpens_the_effect():
    frame = as_text(by_level(60, 10)).assign(d=np.random.default_rng(1).integers(0, 2, 600))
    study = distcde.estimate_ate(frame, "y", "d")
    assert study.ate[0, 1] < 0.6 * study.unadjusted[0, 1]
    assert study.role.sel(covariate="code") == "outcome only"


def sites(seed, count=40):
    rng, site = np.random.default_rng(seed), np.arange(12 * count) // 12
    x = np.c_[rng.normal(size=len(site)), rng.normal(size=(count, 5))[site]]
    y = site % 2 + x[:, 0] + rng.normal(size=count)[site] + rng.normal(size=len(site))
    return pd.DataFrame(x).add_prefix("x").assign(d=site % 2, y=y, site=site)


@pytest.mark.parametrize("seed", range(3))
def test_a_cluster_trial_does_not_take_its_sites_columns_for_causes(seed):
    study = distcde.estimate_ate(sites(seed), "y", "d", cluster="site")
    assert kinds(study) == []
    assert study.ate[0, 1] < 1.4 * study.unadjusted[0, 1]
    assert study.in_outcome.sel(covariate="x0") == 1
    assert study.propensity.groupby(study.cluster).std().max() < 1e-12


def test_a_few_clusters_are_too_few_to_select_on():
    study = distcde.estimate_ate(sites(0, 6), "y", "d", cluster="site", folds=3)
    assert set(kinds(study)) == {"few_clusters"}
    assert not study.in_propensity.any()
    assert study.ate[0, 3] - study.ate[0, 0] > 4 * study.ate[0, 1]


def test_detail_that_the_learners_miss_is_found_in_cells():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    frame = confounded(rng, x, np.sin(3 * x[:, 0]) * np.sign(x[:, 1]))
    crude = {"propensity_model": DummyRegressor(), "outcome_model": DummyRegressor(), "given": ["x0", "x1"]}
    study = distcde.estimate_ate(frame.assign(spare=rng.normal(size=3000)), "y", "d", **crude)
    assert abs(study.ate[0, 0] - 1) < (study.unadjusted[0, 0] - 1) / 2
    assert "within fine cells" in study.cde.diagnostics["warnings"][0]


@pytest.mark.parametrize("frame", [by_level(40, 25), sites(0)], ids=["fixed effects", "treated by cluster"])
def test_worker_processes_and_a_file_change_nothing(frame, client, tmp_path):
    frame.to_parquet(tmp_path / "table.parquet")
    roles = {"given": "code", "cluster": "code"} if "code" in frame else {"cluster": "site"}
    with dask.config.set(scheduler="synchronous"):
        expected = distcde.estimate_ate(frame, "y", "d", folds=2, **roles)
    found = distcde.estimate_ate(
        tmp_path / "table.parquet", "y", "d", folds=2, checkpoint=tmp_path / "kept", **roles
    )
    xr.testing.assert_allclose(found, expected, atol=1e-6)


def test_noise_that_the_models_took_in_is_shrunk_away_and_a_confounder_is_not():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 3))).add_prefix("x")
    frame = frame.assign(d=1 * (rng.random(600) < 0.2), y=rng.normal(size=600))
    options = {"select": "none", "folds": 3, "outcome_model": KNeighborsRegressor(3)}
    noisy, shrunk = (
        distcde.estimate_ate(frame, "y", "d", propensity_model=KNeighborsClassifier(), debias=each, **options)
        for each in (False, True)
    )
    assert noisy.ate[0, 1] > 2 * noisy.unadjusted[0, 1]
    assert shrunk.ate[0, 1] < 1.1 * shrunk.unadjusted[0, 1]
    frame["d"] = 1 * (rng.random(600) < expit(frame.x0))
    plain, kept = (
        distcde.estimate_ate(frame, "y", "d", propensity_model=LogisticRegression(), debias=each, **options)
        for each in (False, True)
    )
    assert kept.raw_propensity.std() > 0.9 * plain.raw_propensity.std()


@pytest.mark.parametrize("workers", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_confounder_that_a_tall_tables_sample_cannot_show_is_found_in_all_rows(workers, request, tmp_path):
    rng, n = np.random.default_rng(0), 150_000
    frame = pd.DataFrame(rng.normal(size=(n, 2))).add_prefix("x")
    far = frame.x1.abs() > 2.5
    frame["d"] = 1 * (rng.random(n) < expit(2.5 * far - 1.5))
    frame["y"] = frame.d + far + rng.normal(size=n)
    if workers:
        request.getfixturevalue("client")
        frame.to_parquet(tmp_path / "tall.parquet")
    study = distcde.estimate_ate(
        tmp_path / "tall.parquet" if workers else frame, "y", "d", max_rows=1000, folds=2, seed=2
    )
    assert not study.in_outcome.sel(covariate="x1").any()
    assert study.unadjusted[0, 0] > 1 + 4 * study.unadjusted[0, 1]
    assert errors_off(study) < 2


def test_noise_in_the_propensity_leaves_no_share_of_a_large_dense_bias():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 20))
    frame = confounded(rng, x, x.sum(axis=1) / 4, 20)
    forest = ExtraTreesClassifier(10, min_samples_leaf=5, random_state=0)
    models = {"select": "none", "propensity_model": forest, "outcome_model": DummyRegressor()}
    study = distcde.estimate_ate(frame, "y", "d", debias=True, folds=2, **models)
    least_squares = np.linalg.lstsq(np.c_[frame.d, x, np.ones(2000)], frame.y)[0][0]
    assert study.unadjusted[0, 0] > 15
    assert study.ato[0, 0] == pytest.approx(least_squares, abs=0.05)
