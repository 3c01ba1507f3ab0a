"""Clusters, weights, groups, repeats and the rest, around quick linear models."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import distcde
from distcde import DistcdeWarning, InputError
from distcde.effects.crossfit.fold_selection import Selected, united
from distcde.learners.scikit_learn import seeded, weight_argument
from distcde.results.variables import diagnostics_of, settings_of

pytestmark = pytest.mark.filterwarnings("ignore:One row")


def test_copied_rows_add_no_precision_once_clustered(frame, quick):
    folds = np.arange(240) % 2
    single = quick(frame, folds=folds, propensity_model=LogisticRegression(C=1.0))
    tripled = pd.concat([frame.assign(id=range(240), part=folds)] * 3)
    study = quick(tripled, cluster="id", folds="part", propensity_model=LogisticRegression(C=1 / 3))
    np.testing.assert_allclose(study.ate[0, :2], single.ate[0, :2] * [1, np.sqrt(240 / 239)], rtol=1e-4)
    drawn = quick(tripled.drop(columns="part"), cluster="id", folds=4)
    assert (drawn.fold.values.reshape(3, 240) == drawn.fold.values[:240]).all()
    assert "id" not in drawn.covariate
    with pytest.raises(InputError, match="divide 240 clusters"):
        quick(tripled, cluster="id", folds=np.arange(720) // 360)


def test_whole_weights_act_as_repeated_rows(frame, quick):
    frame = frame.assign(w=np.arange(240) % 4, part=np.arange(240) // 120)
    options = {"folds": "part", "propensity_model": LogisticRegression(C=1e9, tol=1e-10)}
    weighted = quick(frame, weights="w", **options)
    repeated = quick(frame.loc[frame.index.repeat(frame.w)].drop(columns="w"), **options)
    for effect in ("ate", "att", "atc", "ato", "unadjusted"):
        assert weighted[effect][0, 0].item() == pytest.approx(repeated[effect][0, 0].item(), rel=1e-6)
    np.testing.assert_array_equal(weighted.weight, frame.w)
    np.testing.assert_allclose(quick(frame.assign(w=frame.w * 1e6), weights="w", **options).ate, weighted.ate)
    with pytest.warns(DistcdeWarning, match="`outcome_model` takes no sample_weight"):
        quick(frame, weights="w", outcome_model=KNeighborsRegressor())
    with pytest.raises(InputError, match="'w', the `weights`, is negative or no number in 60 rows"):
        quick(frame.assign(w=frame.w - 1), weights="w")


def test_repeats_report_the_median_and_add_the_spread(frame, quick):
    study = quick(frame, repeats=3)
    assert study.score.dims == ("repeat", "outcome", "obs")
    assert len({row.tobytes() for row in study.fold.values}) == 3
    each, variances = study.score.mean("obs").values[:, 0], study.score.var("obs").values[:, 0] / 240
    expected = [np.median(each), np.sqrt(np.median(variances + (each - np.median(each)) ** 2))]
    np.testing.assert_allclose(study.ate[0, :2], expected)
    assert study.cde.sensitivity().estimate.item() == pytest.approx(expected[0])
    assert np.isfinite(study.cde.balance().smd_after).all()


def test_the_choices_of_a_hundred_repeats_can_be_united():
    assert united([Selected(np.array([fold % 7])) for fold in range(2000)]).positions.tolist() == [*range(7)]


def test_trim_clip_winsorize_and_level(frame, quick):
    with pytest.warns(DistcdeWarning) as caught:
        study = quick(frame, trim=(0.15, 0.85), clip=(0.3, 0.7), winsorize=(0.05, 0.95), level=0.5)
    raw = study.raw_propensity.values
    gone = (raw < 0.15) | (raw > 0.85)
    treated = int(frame.d[gone].sum())
    message = f"Trimmed {gone.sum()} of 240 rows for poor overlap ({treated} treated, "
    assert any(message in str(each.message) for each in caught)
    np.testing.assert_array_equal(study.weight, ~gone)
    np.testing.assert_array_equal(study.propensity, raw.clip(0.3, 0.7))
    np.testing.assert_allclose(study.observed[0], frame.y.clip(*frame.y.quantile([0.05, 0.95])))
    estimate, error, _, upper, _ = study.ate.values[0]
    assert upper - estimate == pytest.approx(0.67449 * error, rel=1e-5)


@pytest.mark.parametrize("form", ["ipw", "regression"])
def test_single_model_forms_say_what_they_lack(frame, quick, form):
    with pytest.warns(DistcdeWarning, match="not doubly robust"):
        study = quick(frame, form=form)
    m, d = study.propensity.values, frame.d
    expected = frame.y * (d / m - (1 - d) / (1 - m)) if form == "ipw" else (study.mu1 - study.mu0)[0]
    assert study.ate[0, 0].item() == pytest.approx(float(expected.mean()))


def test_the_default_clip_spares_a_rare_treatment(draw, quick):
    frame = draw(1500)
    frame = pd.concat([frame[frame.d == 0][:570], frame[frame.d == 1][:30]])
    with pytest.warns(DistcdeWarning):
        assert settings_of(quick(frame))["clip"] == pytest.approx([0.005, 0.99])


def test_groups_are_crossed_cut_or_declined(frame, quick):
    frame = frame.assign(k=np.arange(240) % 2 + 10, s=np.where(frame.noise > 0, "z", "a"))
    crossed = quick(frame, by=["s", "k"])
    assert crossed.group.values.tolist() == ["a, 10", "a, 11", "z, 10", "z, 11"]
    np.testing.assert_array_equal(crossed.group_size, pd.crosstab([frame.s, frame.k], frame.d))
    with pytest.warns(DistcdeWarning, match="'noise', in `by`, has 240 values and was cut at its quartiles"):
        assert quick(frame, by="noise").group_size.sum("arm").values.tolist() == [60] * 4
    frame.loc[frame.index[frame.d == 1][:4], "k"] = 3
    with pytest.warns(DistcdeWarning, match="lack rows in one arm, .*have no effect: 3"):
        effects = quick(frame, by="k").group_ate
    assert effects.sel(group=3).isnull().all()
    assert effects.sel(group=10).notnull().all()


def test_fold_labels_come_as_a_column_a_series_or_an_array_and_follow_dropped_rows(frame, quick):
    labels = np.resize(["b", "a", "c"], 240)
    frame.loc[:9, "y"] = np.nan
    series = pd.Series(labels)[::-1]
    with pytest.warns(DistcdeWarning, match="Dropped 10"):
        studies = [quick(frame.assign(part=labels), folds="part", missing="drop")] + [
            quick(frame, folds=each, missing="drop") for each in (series, list(labels))
        ]
    for study in studies:
        np.testing.assert_array_equal(study.fold, np.resize([1, 0, 2], 240)[10:])
        np.testing.assert_array_equal(study.ate, studies[0].ate)


def test_nested_estimators_are_seeded_and_weighted_without_being_touched():
    search = GridSearchCV(RandomForestClassifier(), {"max_depth": [2]}, cv=KFold(shuffle=True))
    pipeline = make_pipeline(StandardScaler(), search)
    copy = seeded(pipeline, 7)[-1]
    assert (copy.estimator.random_state, copy.cv.random_state) == (7, 7)
    assert (search.estimator.random_state, search.cv.random_state) == (None, None)
    assert seeded(RandomForestClassifier(random_state=0), 7).random_state == 0
    assert weight_argument(pipeline) == "gridsearchcv__sample_weight"


class Broken(LinearRegression):
    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "psi3", "select": "both"}, "'psi3' means select='treatment', but select is 'both'"),
        ({"estimator": "psi4", "propensity_model": "kernel"}, "means propensity_model='mlp'"),
        ({"estimator": "psi1", "outcome_model": LinearRegression()}, "means outcome_model='mlp'"),
        ({"estimator": "psi5"}, "`estimator` must be one of"),
        ({"select": "all"}, "`select` must be one of"),
        ({"form": "tmle"}, "`form` must be one of"),
        ({"outcome_model": "forest"}, "`outcome_model` must be 'kernel', 'mlp', 'stack' or an instance"),
        ({"outcome_model": LinearRegression}, "an instance of a scikit-learn estimator"),
        ({"outcome_model": LogisticRegression()}, "classifier, but outcome 'y' is not 0/1"),
        (
            {"outcome_model": Broken(), "propensity_model": Broken()},
            "`outcome_model` predicted values that are not",
        ),
        ({"propensity_model": SVC()}, "no predict_proba"),
        ({"folds": 0}, "`folds` must be a count from 1"),
        ({"folds": 2.5}, "`folds` must be a count from 1"),
        ({"folds": "splt"}, "no column 'splt'"),
        ({"folds": [0, 1]}, "2 labels, but the data has 240 rows"),
        ({"folds": [0] * 240}, "make 1 folds"),
        ({"folds": [0, 1, None] * 80}, "no label for 80 rows"),
        ({"folds": [0, 1] * 120, "repeats": 2}, "`repeats` draws new folds"),
        ({"repeats": 0}, "`repeats` must be a whole number"),
        ({"trim": 0.1}, r"`trim` must be \(low, high\)"),
        ({"clip": (0.9, 0.1)}, r"`clip` must be \(low, high\)"),
        ({"winsorize": (5, 95)}, r"`winsorize` must be \(low, high\)"),
        ({"level": 95}, "`level` must lie between 0 and 1"),
        ({"stabilize": "yes"}, "`stabilize` must be True or False"),
    ],
)
def test_bad_options_are_refused(frame, options, message):
    with pytest.raises(InputError, match=message):
        distcde.estimate_ate(frame, "y", "d", **options)


def test_work_beyond_a_limit_is_refused_before_it_starts(frame):
    wide = frame.assign(**{f"x{j}": frame.noise**2 + j for j in range(20)})
    with pytest.raises(InputError, match='propensity_model="kernel" takes at most 20 columns, not 24'):
        distcde.estimate_ate(wide, "y", "d", select="none", propensity_model="kernel")
    with pytest.raises(InputError, match="5 folds are more than the 4 clusters"):
        distcde.estimate_ate(frame.assign(c=np.arange(240) % 4), "y", "d", cluster="c")
    with pytest.raises(InputError, match="outside fold 0 have only 0 with 'd' = 0"):
        distcde.estimate_ate(frame, "y", "d", folds=frame.d.to_numpy())


def test_few_clusters_are_warned_of(frame, quick):
    with pytest.warns(DistcdeWarning, match="has only 8 clusters"):
        study = quick(frame.assign(c=np.arange(240) % 8), cluster="c")
    assert diagnostics_of(study)["counts"]["clusters"] == 8
