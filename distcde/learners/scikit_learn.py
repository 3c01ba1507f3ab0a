"""A user's scikit-learn estimator as a learner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.learners.interface import Arrays, Examples, Learner, Model
from distcde.learners.one_hot import OneHot

_NOT_STORED = 'A scikit-learn model cannot be stored without code. Use a built-in one, such as "stack".'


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


@dataclass(frozen=True)
class EstimatorModel(Model):
    one_hot: OneHot
    fitted: Any

    def predict(self, x: Floats) -> Floats:
        """A regressor's predictions, or a classifier's probabilities of 1."""
        if is_classifier(self.fitted):
            return np.asarray(self.fitted.predict_proba(self.one_hot(x)), dtype=np.float64)[:, 1]
        return np.asarray(self.fitted.predict(self.one_hot(x)), dtype=np.float64).ravel()

    def to_arrays(self) -> Arrays:
        raise InputError(_NOT_STORED)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Model:
        raise InputError(_NOT_STORED)


@dataclass(frozen=True)
class EstimatorLearner(Learner):
    storable = False

    estimator: Any
    code: str = ""
    """A hash of the code behind it, so that a checkpoint notices an edit."""

    @property
    def name(self) -> str:
        return " ".join(str(self.estimator).split())

    @property
    def takes_weights(self) -> bool:
        return weight_argument(self.estimator) is not None

    @property
    def needs_binary(self) -> bool:
        return is_classifier(self.estimator)

    def _fit(self, examples: Examples) -> Model:
        model = seeded(self.estimator, examples.seed)
        weights = examples.weights
        keyword = weight_argument(model) if np.ptp(weights) > 0 else None
        options = {keyword: weights / weights.mean()} if keyword else {}
        one_hot = OneHot.learn(examples.x, examples.kinds)
        # The weights are named as they are without routing, whatever the user's own setting.
        with config_context(enable_metadata_routing=False):
            model.fit(
                one_hot(examples.x),
                examples.y.astype(np.int64) if self.needs_binary else examples.y,
                **options,
            )
        return EstimatorModel(one_hot, model)
