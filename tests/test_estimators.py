import os
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import distcde
from distcde.estimators import ConditionalDensity, KernelPropensity, Selector

# Without this variable, scikit-learn 1.6 cannot import its checks beside array-api-compat, as anndata brings.
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    from sklearn.utils.estimator_checks import check_estimator

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


@pytest.fixture
def X(data):
    return data[["noise1", "a", "w", "b", "noise2"]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [Selector(), ConditionalDensity(tune=False), KernelPropensity(tune=False)], ids=repr
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    assert {each["check_name"]: each["exception"] for each in results if each["status"] == "failed"} == {}
    assert sum(each["status"] == "passed" for each in results) > 35


def test_the_selector_keeps_text_columns_and_the_given(X, data):
    selector = Selector(given="w").set_output(transform="pandas").fit(X, data["y"])
    pd.testing.assert_frame_equal(selector.transform(X), X[["a", "w", "b"]])
    ranked = distcde.screen(data, "y", given="w", covariates=["noise1", "a", "b", "noise2"])
    np.testing.assert_allclose(selector.scores_, np.insert(ranked["rho"].values, 2, np.nan))
    np.testing.assert_allclose(selector.pvalues_, np.insert(ranked["screen_p_value"].values, 2, np.nan))


def test_the_selector_in_a_searched_pipeline(X, data):
    numbers = X.assign(b=X["b"] == "high").to_numpy(dtype=float)
    pipeline = make_pipeline(Selector(method="paper", refine="none"), LinearRegression())
    search = GridSearchCV(pipeline, {"selector__pool": [1, 2]}, cv=2, error_score="raise").fit(
        numbers, data["y"]
    )
    assert search.best_estimator_[0].get_support(indices=True).tolist() == [1, 3]


def test_a_column_is_kept_if_its_gaps_matter(data):
    gappy = data[["noise1", "noise2"]].assign(noise2=data["noise2"].mask(data["y"] > 2))
    assert Selector(missing="impute").fit(gappy, data["y"]).get_feature_names_out().tolist() == ["noise2"]


def test_the_density_is_that_of_fit_density(X, data):
    fit = distcde.fit_density(X.assign(y=data["y"]), "y", given="w", tune=False)
    model, new = ConditionalDensity(given=2, tune=False).fit(X, data["y"]), X.head(9)
    np.testing.assert_allclose(model.predict(new), fit.cde.mean(new))
    np.testing.assert_allclose(model.predict(new, [0.1, 0.9]), fit.cde.quantile(new, [0.1, 0.9]))
    np.testing.assert_allclose(model.predict_density(new, [0, 1]), fit.cde.pdf(new, [0, 1]))
    assert model.score(new, data["y"].head(9)) == pytest.approx(float(fit.cde.logpdf(data.head(9)).mean()))
    assert list(new.columns) == list(X.columns)


def test_the_density_in_a_searched_pipeline(data):
    X = data[["a", "noise1"]]
    pipeline = make_pipeline(StandardScaler(), ConditionalDensity(tune=False, method="paper"))
    # No covariate passes so high a cut-off, and the log score should notice.
    grid = {"conditionaldensity__threshold": [100.0, None]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, data["y"])
    assert search.best_params_ == {"conditionaldensity__threshold": None}
    low, high = search.best_estimator_.predict(X, quantiles=[0.05, 0.95]).T
    assert data["y"].between(low, high).mean() > 0.85


def test_probabilities_follow_the_order_of_the_classes(data):
    y = pd.cut(data["a"], [-9, -0.5, 0.5, 9], labels=["z", "NA", "b"])
    pipeline = make_pipeline(StandardScaler(), KernelPropensity())
    search = GridSearchCV(pipeline, {"kernelpropensity__tune": [False]}, cv=2, scoring="neg_log_loss")
    search.fit(data[["a", "noise1"]], y)
    assert search.classes_.tolist() == ["NA", "b", "z"]
    assert search.predict(pd.DataFrame({"a": [-2, 0, 2], "noise1": 0})).tolist() == ["z", "NA", "b"]


def test_rows_are_paired_by_position_whatever_the_index_or_the_names(data):
    X = data[["a", "noise1"]].set_axis(["y", "x*"], axis="columns").set_axis([7] * len(data))
    y = data["y"].set_axis(data.index[::-1])
    for table in (X, pl.from_pandas(X)):
        assert Selector(kinds={0: "continuous"}).fit(table, y).get_feature_names_out().tolist() == ["y"]


def test_reordered_columns_are_refused(X, data):
    model = ConditionalDensity(tune=False).fit(X, data["y"])
    with pytest.raises(ValueError, match="same order"):
        model.predict(X[X.columns[::-1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "drop"}, "`missing` must be one of 'raise', 'impute'"),
        ({"given": 5}, "positions from 0 to 4"),
        ({"kinds": ["a"]}, "`kinds` must map"),
        ({"response_kind": "unordered"}, "`response_kind` must be"),
    ],
)
def test_a_failed_fit_is_explained_and_leaves_no_model(X, data, options, message):
    model = ConditionalDensity(tune=False).fit(X.head(30), data["y"].head(30))
    with pytest.raises(distcde.InputError, match=message):
        model.set_params(**options).fit(X, data["y"])
    with pytest.raises(NotFittedError):
        model.predict(X)
