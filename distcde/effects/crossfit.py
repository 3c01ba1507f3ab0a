"""Select and fit on each split's training rows, and gather the predictions for its scored rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.effects import fitting
from distcde.effects.design import Design, Draw
from distcde.effects.fold_selection import TREATMENT, Choice, Question, choose, for_models, united
from distcde.effects.splits import Split
from distcde.effects.subjects import Subjects
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.learners.local_regression import MAX_COLUMNS

MAX_CELLS_UNSELECTED = 2**27


@dataclass(frozen=True, eq=False)
class Predictions:
    """
    Attributes
    ----------
    propensity, mu0, mu1
        Shaped (repeats, n) and (repeats, outcomes, n); NaN for a row that was not scored.
    in_propensity, in_outcome
        The share of splits whose model used each candidate: (candidates,) and (outcomes, candidates).
    columns
        Every column that a model used.
    """

    propensity: Floats
    mu0: Floats
    mu1: Floats
    in_propensity: Floats
    in_outcome: Floats
    columns: list[Column]


def check_limits(sample: Sample, design: Design) -> None:
    """Refuse at once models that cannot take every covariate, if they would be given all."""
    count = len(sample.usable) + len(sample.roles["given"])
    unselected = {
        "propensity_model": design.select == "none" and design.propensity_model,
        "outcome_model": (design.select == "none" or design.outcomes_use_all) and design.outcome_model,
    }
    remedy = "Let `select` choose among them, or name fewer with `covariates`."
    for option, model in unselected.items():
        if model == "kernel" and count > MAX_COLUMNS:
            raise InputError(
                f'{option}="kernel" takes at most {MAX_COLUMNS} columns, not {count:,}. {remedy}'
            )
        if model is not False and count * sample.n > MAX_CELLS_UNSELECTED:
            raise InputError(
                f"Without selection each model holds all {count:,} columns of {sample.n:,} rows, which is "
                f"over the limit of {MAX_CELLS_UNSELECTED:,} values. {remedy}"
            )


def cross_fit(
    runner: Runner, sample: Sample, subjects: Subjects, design: Design, folds: Ints, splits: Sequence[Split]
) -> Predictions:
    choices = _choices(runner, sample, subjects, design, folds, splits)
    used = united([choice for row in choices for choice in row]).positions
    given, extra = sample.roles["given"], sample.roles.get("outcome_covariates", [])
    columns = [*given, *sample.columns(runner, used)]
    columns += [column for column in extra if column.name not in {each.name for each in columns}]
    places = {column.name: place for place, column in enumerate(columns)}

    def model_columns(target: int, choice: Choice) -> Ints:
        always = [places[column.name] for column in (given if target == TREATMENT else given + extra)]
        return np.union1d(always, len(given) + np.searchsorted(used, choice.positions)).astype(np.int64)

    arrays = fitting.Arrays(
        np.array([column.values for column in columns]).reshape(len(columns), sample.n),
        np.array([column.kind for column in columns], dtype=np.int8),
        subjects.treated,
        subjects.y,
        subjects.weights,
        subjects.clusters,
        folds,
    )
    shared, jobs = runner.share(arrays), []
    # The outcome models take longest, so they start first.
    tasks = [
        (target, at) for target in reversed(range(1 + len(subjects.outcomes))) for at in range(len(splits))
    ]
    for target, at in tasks:
        choice, learner = choices[at][target], _learner(subjects, design, target, splits[at])
        # The paper's kernel propensity keeps the bandwidths that selected its covariates.
        bandwidths = None if design.auto else choice.bandwidths
        detail = bandwidths if target == TREATMENT else target - 1
        jobs.append((shared, target, splits[at], model_columns(target, choice), learner, detail))

    propensity = np.full(folds.shape, np.nan)
    means = np.full((2, len(folds), len(subjects.outcomes), sample.n), np.nan)
    uses = np.zeros((1 + len(subjects.outcomes), len(sample.names)))
    for (target, at), predicted in zip(tasks, runner.map("fit-models", _fit, jobs), strict=True):
        split = splits[at]
        _check_finite(predicted, "propensity_model" if target == TREATMENT else "outcome_model")
        into = propensity[split.repeat] if target == TREATMENT else means[:, split.repeat, target - 1]
        into[..., split.scored(folds)] = predicted
        uses[target, choices[at][target].positions] += 1
    forced = {column.name for column in extra}
    uses[1:, [name in forced for name in sample.names]] = len(splits)
    uses /= len(splits)
    return Predictions(np.clip(propensity, 0, 1), means[0], means[1], uses[0], uses[1:], columns)


def _fit(arrays: fitting.Arrays, target: int, *job: Any) -> Floats:
    return (fitting.propensities if target == TREATMENT else fitting.outcome_means)(arrays, *job)


def _learner(subjects: Subjects, design: Design, target: int, split: Split) -> fitting.Learner:
    if target == TREATMENT:
        model, binary, draw = design.propensity_model, True, Draw.PROPENSITY
    else:
        outcome = subjects.outcomes[target - 1]
        model, binary, draw = design.outcome_model, subjects.binary(outcome), Draw.OUTCOME
    seed = design.seed(draw, split.repeat, split.fold)
    return fitting.Learner(model, binary, seed, design.selection.kernel, design.auto)


def _check_finite(predicted: Floats, option: str) -> None:
    if not np.isfinite(predicted).all():
        raise InputError(
            f"`{option}` predicted values that are not finite. Check its settings, or standardise the "
            "columns in a Pipeline."
        )


def _choices(
    runner: Runner, sample: Sample, subjects: Subjects, design: Design, folds: Ints, splits: Sequence[Split]
) -> list[list[Choice]]:
    """For each split, the candidates of the propensity and then of each outcome's models."""
    outcomes = range(1, 1 + len(subjects.outcomes))
    sides = {"treatment": [TREATMENT], "outcome": [*outcomes], "both": [TREATMENT, *outcomes], "none": []}
    targets = sides[design.select]
    questions = [
        Question(target, split.training(folds, subjects.weights), (split.repeat, split.fold))
        for split in splits
        for target in targets
    ]
    answers = iter(choose(runner, sample, subjects, for_models(design), questions))
    everything, choices = Choice(sample.usable), []
    for _ in splits:
        found = {target: next(answers) for target in targets}
        if design.select == "none":
            row = [everything for _ in range(1 + len(outcomes))]
        elif design.select == "outcome":
            row = [Choice(united(list(found.values())).positions), *found.values()]
        else:
            base = everything if design.outcomes_use_all else found[TREATMENT]
            row = [found[TREATMENT], *(base | found.get(outcome, base) for outcome in outcomes)]
        choices.append(row)
    return choices
