"""Checks and defaults of the options that only effects have. They run before any data is read."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.api.shared_options import selection_settings
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.splits import MAX_FOLDS
from distcde.effects.design import Design, Interval
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.learners.interface import Learner
from distcde.learners.local_regression import LocalLinear, LocalMean
from distcde.learners.network import NetworkLearner
from distcde.learners.stack.learner import StackLearner
from distcde.option_checks import flag, is_number, numbers, whole_number
from distcde.options import METHOD, REFINEMENT
from distcde.selection.methods import PAPER
from distcde.selection.settings import Settings

_PRESET_OPTIONS = ("select", "propensity_model", "outcome_model")
_PRESETS = {
    "psi1": ("none", "mlp", "mlp"),
    "psi2": ("treatment", "kernel", "mlp"),
    "psi3": ("treatment", "kernel", "mlp"),
    "psi4": ("treatment", "mlp", "mlp"),
}
_AUTO_FOLDS = 5
_PAPER_TRIM = (0.1, 0.9)
# Each repeat fits every model anew, so a slip of the keyboard is refused before it runs for days.
_MOST_REPEATS = 10_000
# A simultaneous band rests on the covariance of all the points, which grows with their square.
_MOST_POINTS = 200


def study_design(options: Mapping[str, Any]) -> Design:
    """The design, in which only the default `clip` is still open, because it depends on the data."""
    of_selection = [each.name for each in (*METHOD, *REFINEMENT) if each.name in options]
    selection = selection_settings(seed=options["seed"], **{name: options[name] for name in of_selection})
    select, folds, trim, level = (options[name] for name in ("select", "folds", "trim", "level"))
    estimator = options.get("estimator")
    asked = (select, *(_model(name, options[name]) for name in ("propensity_model", "outcome_model")))
    as_published = estimator is not None or selection.method is PAPER
    if estimator is not None:
        defaults = _PRESETS[estimator]
        for option, value, preset in zip(_PRESET_OPTIONS, asked, defaults, strict=True):
            if value is not None and value != preset:
                raise InputError(
                    f"estimator={estimator!r} means {option}={preset!r}, but {option} is {value!r}. "
                    "Leave out one of the two."
                )
    elif as_published:
        defaults = ("outcome", "kernel", "kernel") if select == "outcome" else _PRESETS["psi3"]
    else:
        defaults = ("both", "stack", "stack")
    chosen = [default if value is None else value for value, default in zip(asked, defaults, strict=True)]

    if not (is_number(level) and 0 < level < 1):
        raise InputError(f"`level` must lie between 0 and 1, such as 0.95, but is {level!r}.")
    # Whoever brings learners of their own and no selection expects the estimator that other packages give.
    textbook = as_published or (chosen[0] == "none" and not all(isinstance(each, str) for each in chosen[1:]))
    design = Design(
        selection,
        select=chosen[0],
        propensity_model=_learner("propensity_model", chosen[1], selection),
        outcome_model=_learner("outcome_model", chosen[2], selection),
        outcomes_use_all=estimator == "psi2",
        folds=_folds(("split" if as_published else _AUTO_FOLDS) if folds is None else folds),
        repeats=whole_number("repeats", options["repeats"], 1, _MOST_REPEATS),
        form=options["form"],
        trim=_interval("trim", _PAPER_TRIM if trim is None and as_published else trim),
        clip=_interval("clip", options["clip"]),
        winsorize=_interval("winsorize", options.get("winsorize")),
        level=float(level),
        stabilize=flag("stabilize", options.get("stabilize", False)),
        as_published=as_published,
        debias=not textbook if options["debias"] is None else flag("debias", options["debias"]),
        effect=options["effect"],
    )
    if design.folds == "labels" and design.repeats > 1:
        raise InputError("`repeats` draws new folds each time, so `folds` must be a count, not labels.")
    return design


def fold_source(design: Design, folds: Any) -> tuple[Any, Any]:
    """The user's fold labels, either as a column (a name or a Series) or as an array in row order."""
    if design.folds != "labels":
        return None, None
    if isinstance(folds, str) or (isinstance(folds, pd.Series | xr.DataArray) and folds.name is not None):
        return folds, None
    if isinstance(folds, pd.Series):
        return folds.rename("(folds)"), None
    return None, np.asarray(folds)


def propensity_source(propensity: Any, propensity_model: Any) -> tuple[Any, float | None]:
    """A propensity that is known by design, either as a column or as one number."""
    if propensity is not None and propensity_model is not None:
        raise InputError(
            "`propensity` is known, so `propensity_model` has nothing to learn. Give one of them."
        )
    if not isinstance(propensity, float | np.floating):
        return propensity, None
    if not 0 < propensity < 1:
        raise InputError(
            f"`propensity` must be a column, or a chance strictly between 0 and 1, but is {propensity!r}."
        )
    return None, float(propensity)


def model_warnings(design: Design, subjects: CausalData) -> list[str]:
    """Refuse a model that does not suit its target, and say where a choice weakens the inference."""
    warnings = []
    numeric = [outcome.name for outcome in subjects.outcomes if not subjects.binary(outcome)]
    if numeric and design.outcome_model.needs_binary:
        raise InputError(
            f"`outcome_model` is a classifier, but outcome {numeric[0]!r} is not 0/1. Give a regressor."
        )
    for option in ("propensity_model", "outcome_model"):
        if np.ptp(subjects.weights) > 0 and not getattr(design, option).takes_weights:
            warnings.append(f"`{option}` takes no sample_weight, so `weights` enter only the averages.")
    if design.form in ("ipw", "regression"):
        model = "propensity" if design.form == "ipw" else "outcome"
        warnings.append(
            f"form={design.form!r} is not doubly robust: any bias of the {model} model passes into the "
            "estimate, and the interval does not allow for it."
        )
    return warnings


def _built_in(option: str, settings: Settings) -> dict[str, Learner]:
    kernel = (settings.kernel, settings.method.ordered_kernel)
    published = settings.method is PAPER
    local_mean = LocalMean(*kernel, prior_rows=0.0 if published else 1.0, keeps_bandwidths=published)
    learners = (
        local_mean if option == "propensity_model" else LocalLinear(*kernel),
        NetworkLearner(),
        StackLearner(),
    )
    return {learner.name: learner for learner in learners}


def _learner(option: str, model: Any, settings: Settings) -> Learner:
    if isinstance(model, str):
        return _built_in(option, settings)[model]
    # Importing scikit-learn takes a second, which the built-in models need not pay.
    from distcde.learners.scikit_learn import EstimatorLearner
    from distcde.learners.user_code import code_digest

    return EstimatorLearner(model, code_digest(model))


def _model(option: str, model: Any) -> Any:
    names = list(_built_in(option, Settings()))
    if model is None or (isinstance(model, str) and model in names):
        return model
    if isinstance(model, type) or not all(hasattr(model, method) for method in ("fit", "get_params")):
        raise InputError(
            f"`{option}` must be {', '.join(map(repr, names))} or an instance of a scikit-learn estimator, "
            f"but is {model!r}."
        )
    from sklearn.base import clone, is_classifier

    needed = "predict_proba" if is_classifier(model) else "predict"
    # A stack shows the methods of its default final estimator only once it is fitted.
    defaults = any(
        key.endswith("final_estimator") and value is None for key, value in model.get_params().items()
    )
    if not hasattr(model, needed) and not defaults:
        raise InputError(
            f"`{option}` has no {needed} method: {model!r}. Give a regressor, or a classifier with "
            "probabilities."
        )
    return clone(model)


def _folds(folds: Any) -> int | str:
    if isinstance(folds, str):
        return folds if folds == "split" else "labels"
    if isinstance(folds, Integral) and not isinstance(folds, bool) and 1 <= int(folds) <= MAX_FOLDS:
        return int(folds)
    if isinstance(folds, Iterable) and np.asarray(folds, dtype=object).ndim == 1:
        return "labels"
    raise InputError(
        f'`folds` must be a count from 1 to {MAX_FOLDS}, "split", a column, or one label for each row, '
        f"but is {repr(folds)[:80]}."
    )


def _interval(option: str, value: Any) -> Interval | None:
    if value is None:
        return None
    ends = list(value) if isinstance(value, Iterable) and not isinstance(value, Mapping) else []
    if len(ends) != 2 or not all(map(is_number, ends)) or not 0 <= ends[0] < ends[1] <= 1:
        raise InputError(
            f"`{option}` must be (low, high) with 0 ≤ low < high ≤ 1, such as (0.05, 0.95), but is {value!r}."
        )
    return float(ends[0]), float(ends[1])


def ascending(option: str, values: Any) -> Floats | None:
    """The user's points on a curve."""
    if values is None:
        return None
    points = np.unique(numbers(option, values))
    if len(points) > _MOST_POINTS or not np.isfinite(points).all():
        raise InputError(
            f"`{option}` takes up to {_MOST_POINTS} finite numbers. Give fewer, or leave it out."
        )
    return points
