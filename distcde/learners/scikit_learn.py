"""A user's scikit-learn estimator as a learner."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from distcde.kernels.kinds import Floats


def seeded(estimator: Any, seed: int) -> Any:
    """An unfitted copy, in which every `random_state` that was left open is `seed`."""
    copy = clone(estimator)
    parameters = copy.get_params(deep=True)
    open_states = [key for key, value in parameters.items() if key.endswith("random_state") and value is None]
    copy.set_params(**dict.fromkeys(open_states, seed))
    for value in parameters.values():  # such as a shuffling splitter, which has no parameters of its own
        if getattr(value, "random_state", seed) is None:
            value.random_state = seed
    return copy


def weight_argument(estimator: Any) -> str | None:
    """The keyword under which `fit` takes case weights, if it does."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return weight_argument(estimator.estimator)  # a search hands its keywords on
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def fit_and_predict(estimator: Any, x: Floats, y: Floats, weights: Floats, new: Floats, seed: int) -> Floats:
    """A regressor's predictions for `new`, or a classifier's probabilities of 1."""
    model = seeded(estimator, seed)
    keyword = weight_argument(model) if np.ptp(weights) > 0 else None
    options = {keyword: weights / weights.mean()} if keyword else {}
    if is_classifier(model):
        model.fit(x, y.astype(np.int64), **options)
        return np.asarray(model.predict_proba(new), dtype=np.float64)[:, 1]
    model.fit(x, y, **options)
    return np.asarray(model.predict(new), dtype=np.float64).ravel()
