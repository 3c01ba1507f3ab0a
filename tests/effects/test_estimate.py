"""What the default and the paper's estimators find, and that the Dataset tells the whole story."""

import numpy as np
import pytest
import xarray as xr
from sklearn.linear_model import LinearRegression

import distcde
from distcde.estimands.ate import paper_estimate
from distcde.results.variables import diagnostics_of, settings_of

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def used(shares):
    return set(shares.covariate.values[np.ravel(shares) == 1])


@pytest.fixture(scope="module")
def table(draw):
    frame = draw(600)
    return frame.assign(
        high=np.where(frame.y > 1, "Yes", "No"), side=np.where(frame.confounder > 0, "b", "a")
    )


@pytest.fixture(scope="module")
def study(table):
    return distcde.estimate_ate(table, ["y", "high"], "d", by="side", exclude="side", folds=3)


def test_the_default_removes_the_confounding(study, table):
    effects = 2 + table.confounder
    truths = {"ate": 2, "att": effects[table.d == 1].mean(), "atc": effects[table.d == 0].mean(), "ato": 2}
    for effect, truth in truths.items():
        estimate, error = study[effect].sel(outcome="y").values[:2]
        assert abs(estimate - truth) < 3 * error < 0.6
    assert study.unadjusted.sel(outcome="y", statistic="ci_lower") > 3
    groups = study.group_ate.sel(outcome="y", statistic="estimate").to_series()
    np.testing.assert_allclose(groups[["a", "b"]], [1.2, 2.8], atol=0.45)


def test_covariates_are_labelled_and_used_by_role(study):
    roles = study.role.sel(outcome="y").to_series().to_dict()
    assert list(roles.values()) == ["both", "treatment only", "outcome only", "neither"]
    assert used(study.in_propensity) == set(study.cde.selected) == {"confounder", "instrument"}
    assert used(study.in_outcome.sel(outcome="y")) == {"confounder", "instrument", "predictor"}
    assert study.rho.to_series().nlargest(2).index.tolist() in (
        ["confounder", "instrument"],
        ["instrument", "confounder"],
    )


def test_the_estimate_is_recomputed_from_the_arrays(study, table):
    d, m, weight = table.d.to_numpy(), study.propensity, study.weight
    score = (
        study.mu1
        - study.mu0
        + d * (study.observed - study.mu1) / m
        - (1 - d) * (study.observed - study.mu0) / (1 - m)
    )
    np.testing.assert_allclose(study.score, score, atol=1e-10)
    np.testing.assert_allclose(study.ate[:, 0], score.weighted(weight).mean("obs"))
    np.testing.assert_allclose(study.ate[:, 1] ** 2, score.var("obs") / 600 + study.extrapolation_error**2)
    np.testing.assert_allclose(study.group_ate[:, 1, 0], score[:, table.side == "b"].mean("obs"))
    inverse = 1 / m[d == 1]
    assert study.effective_sample_size.sel(arm="treated") == pytest.approx(
        float(inverse.sum() ** 2 / (inverse**2).sum())
    )
    assert diagnostics_of(study)["influential"]["y"][0]["obs"] == np.argmax(
        abs(score[0] - score[0].mean()).values
    )


def test_a_yes_no_outcome_is_a_risk_difference(study, table):
    assert diagnostics_of(study)["counted_as_one"] == {"high": "Yes"}
    high = study.sel(outcome="high")
    np.testing.assert_array_equal(high.observed, table.high == "Yes")
    assert 0 <= high.mu0.min() < high.mu1.max() <= 1
    assert 0.1 < high.ate[0] < 0.35


def test_an_outcome_is_unaffected_by_its_company_or_its_units(study, table):
    moved = table.assign(y=table.y / 1000 + 5, confounder=20 * table.confounder + 2e6)
    alone = distcde.estimate_ate(moved, "y", "d", exclude=["side", "high"], folds=3)
    np.testing.assert_allclose(1000 * alone.ate[0, :4], study.ate[0, :4], rtol=1e-4)


@pytest.mark.parametrize("name", ["study.nc", "study.zarr"])
def test_a_saved_study_still_answers(study, tmp_path, name):
    distcde.save(study, tmp_path / name)
    loaded = distcde.load(tmp_path / name)
    xr.testing.assert_equal(loaded.cde.balance(), study.cde.balance())
    xr.testing.assert_equal(loaded.cde.sensitivity(), study.cde.sensitivity())
    assert all("long_name" in variable.attrs for variable in loaded.variables.values())


def test_a_fold_is_scored_by_models_that_never_saw_it(frame):
    folds = np.arange(len(frame)) % 2
    changed = frame.copy()
    changed.loc[folds == 0, ["d", "y"]] = np.column_stack([frame.noise > 0, 50 * frame.noise])[folds == 0]
    # This form leaves the models' predictions as they are; the others add a term from all rows' residuals.
    before, after = (
        distcde.estimate_ate(each, "y", "d", folds=folds, form="regression") for each in (frame, changed)
    )
    for name in ("raw_propensity", "mu0", "mu1"):
        np.testing.assert_array_equal(before[name][..., folds == 0], after[name][..., folds == 0])
        assert not np.allclose(before[name][..., folds == 1], after[name][..., folds == 1])


def test_the_papers_default_is_psi3_on_one_half_trimmed(draw):
    frame = draw(400)
    study = distcde.estimate_ate(frame, "y", "d", method="paper")
    scored = study.fold == 1
    inside = (study.propensity >= 0.1) & (study.propensity <= 0.9)
    assert scored.sum() == 200
    np.testing.assert_array_equal(study.propensity.notnull(), scored)
    np.testing.assert_array_equal(study.weight, inside)
    counts = diagnostics_of(study)["counts"]
    assert counts["trimmed_treated"] == (scored & ~inside & study.treatment).sum()
    assert counts["trimmed_treated"] + counts["trimmed_control"] == 200 - inside.sum() > 0
    assert np.average(study.score[0], weights=study.weight) == pytest.approx(study.ate.values[0, 0])
    assert abs(study.ate[0, 0] - 2) < 3 * study.ate[0, 1]
    np.testing.assert_array_equal(paper_estimate(frame, "y", "d", (), "psi3", 0)[0], study.ate[0])

    half = distcde.fit_density(frame[~scored.values].drop(columns="y"), "d", method="paper")
    expected = half.cde.probability(frame[scored.values]).sel(level=1)
    np.testing.assert_allclose(study.propensity[scored], expected, atol=1e-9)


FOR_TREATMENT, FOR_OUTCOME = {"confounder", "instrument"}, {"confounder", "predictor"}
EVERY = {"confounder", "instrument", "predictor", "noise"}


@pytest.mark.parametrize(
    ("options", "models", "in_propensity", "in_outcome"),
    [
        ({"estimator": "psi1"}, ["mlp", "mlp"], EVERY, EVERY),
        ({"estimator": "psi2"}, ["kernel", "mlp"], FOR_TREATMENT, EVERY),
        ({"estimator": "psi4"}, ["mlp", "mlp"], FOR_TREATMENT, FOR_TREATMENT),
        (
            {"estimator": "psi3", "outcome_covariates": "noise"},
            ["kernel", "mlp"],
            FOR_TREATMENT,
            {*FOR_TREATMENT, "noise"},
        ),
        ({"method": "paper", "select": "outcome"}, ["kernel", "kernel"], FOR_OUTCOME, FOR_OUTCOME),
    ],
)
def test_presets_choose_columns_and_models(draw, options, models, in_propensity, in_outcome):
    study = distcde.estimate_ate(draw(360), "y", "d", folds=1, **options)
    assert [settings_of(study)[each] for each in ("propensity_model", "outcome_model")] == models
    assert (used(study.in_propensity), used(study.in_outcome)) == (in_propensity, in_outcome)
    assert abs(study.ate[0, 0] - 2) < 0.7


def test_each_model_is_given_the_columns_that_the_study_reports(draw):
    frame, seen = draw(400), []

    class Spy(LinearRegression):
        def fit(self, x, y):
            seen.append({name for name in frame for column in x.T if np.isin(column, frame[name]).all()})
            return super().fit(x, y)

    models = {"propensity_model": Spy(), "outcome_model": Spy()}
    distcde.estimate_ate(
        frame, "y", "d", given="noise", select="treatment", outcome_covariates="predictor", folds=1, **models
    )
    assert sorted(seen, key=len) == [{*FOR_TREATMENT, "noise"}, EVERY, EVERY]


def test_stabilize_unites_the_selections_of_the_sample_and_its_halves(draw, quick):
    frame = draw(120).assign(**{f"x{j}": np.random.default_rng(j + 1).normal(size=120) for j in range(12)})
    plain, stable = (quick(frame, select="treatment", folds=1, stabilize=each) for each in (False, True))
    assert used(plain.in_propensity) == used(plain.selected) < used(stable.selected)
    assert used(plain.in_propensity) < used(stable.in_propensity)


@pytest.mark.parametrize("options", [{}, {"method": "paper"}])
def test_with_no_covariate_the_effect_is_the_difference_in_means(frame, options, tmp_path):
    study = distcde.estimate_ate(frame[["y", "d"]], "y", "d", folds=1, **options)
    np.testing.assert_allclose(study.ate, study.unadjusted)
    distcde.save(study, tmp_path / "empty.nc")
    assert distcde.load(tmp_path / "empty.nc").cde.balance().sizes["covariate"] == 0
