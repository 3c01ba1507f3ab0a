"""The model of each row's effect: the outcome models' contrasts, cross-fitted and stacked."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of
from distcde.data.sweeps import Columns, Job, Jobs, Steps
from distcde.data.thinning import thinned
from distcde.effects.design import Draw
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.numerics.outcome_contrasts import (
    BY_ARM,
    LEARNERS,
    POOLED,
    PROPENSITY,
    Blend,
    blend,
    by_arm,
    fit_outcomes,
)
from distcde.effects.study import Study
from distcde.engine.deferred import Later
from distcde.estimands.cate_search import PseudoOutcome
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import FEW, HELD_VALUES, WORKING_VALUES
from distcde.learners.interface import Arrays, Examples
from distcde.learners.stack.blend import MAX_PROCESS_COLUMNS, Stack
from distcde.learners.stack.learner import fit_propensity, with_columns
from distcde.results.row_model import RowModel

# Their models are averaged, which steadies the search for terms, and their spread gives the error.
_FOLDS = 5
# A stack's members learn from no more rows.
_MOST_ROWS = 200_000


def _propensity_task(examples: Examples, treated: Bools, predictors: list[int]) -> tuple[Arrays, Floats]:
    own = replace(examples, x=examples.x[:, predictors], kinds=examples.kinds[predictors])
    model = fit_propensity(own, treated)
    return model.to_arrays(), model.predict(own.x)


def _fit_task(
    examples: Examples, treated: Bools, folds: Ints, fold: int, learner: str
) -> tuple[list[Arrays], Floats]:
    models = fit_outcomes(learner, examples.take(folds != fold), treated[folds != fold])
    return [each.to_arrays() for each in models], by_arm(models, examples.x[folds == fold])


def _restored(stored: dict[str, list[list[Arrays]]]) -> dict[str, list[list[Stack]]]:
    return {name: [[*map(Stack.from_arrays, fold)] for fold in folds] for name, folds in stored.items()}


def _contrasts_task(mix: Blend, stored: dict[str, list[list[Arrays]]], x: Floats) -> Floats:
    return mix.contrasts(_restored(stored), x)[0]


def _rows_of(columns: list[Column], rows: Ints | slice) -> Floats:
    return np.column_stack([each.values[rows] for each in columns])


def _columns(study: Study, modifiers: list[Column]) -> Steps[list[Column]]:
    """Those that any model of the study used; and in a narrow table all, since weak ones help together."""
    fit = study.fit
    tested = fit.factors.withheld_from(fit.sample)
    columns = {each.name: each for each in (*tested.roles["given"], *fit.predictions.columns, *modifiers)}
    for each in fit.components:  # New rows have no scores on them.
        del columns[each.name]
    if len(tested.usable) <= min(MAX_PROCESS_COLUMNS, tested.n // FEW, HELD_VALUES // tested.n):
        rest = [at for at in tested.usable.tolist() if tested.names[at] not in columns]
        columns |= {each.name: each for each in (yield Columns(fit.sample, rest))}
    return list(columns.values())


def _draws_by_arm(study: Study, rows: Ints) -> Iterator[int]:
    data = study.data
    for arm in (rows[data.treated[rows]], rows[~data.treated[rows]]):
        yield len(arm if data.clusters is None else np.unique(data.clusters[arm]))


def _modifiers_alone(study: Study, scores: PseudoOutcome, fitted: Floats) -> tuple[RowModel, Floats]:
    """Centred on all rows, though the contrasts may have been tried on a sample."""
    one_fold = np.zeros(len(fitted), np.int64)
    mix = blend(fitted[None], one_fold, fitted, scores.values, scores.weights, study.sampling)
    return RowModel(mix, [], {}), np.full(len(fitted), mix.shift)


def row_model(
    study: Study,
    outcome: int,
    scores: PseudoOutcome,
    modifiers: list[Column],
    fitted: Floats,
    refit: Callable[[Floats], Floats],
) -> Steps[tuple[RowModel, Floats]]:
    """The model, and what its contrasts add to each of the study's rows.

    `fitted` is every row's effect by the model of the modifiers, and `refit` gives it under other weights.
    """
    data, fit = study.data, study.fit
    seed = study.design.seed(Draw.CONTRASTS, outcome)
    columns = yield from _columns(study, modifiers)
    rows = np.flatnonzero((scores.weights > 0) & data.seen[outcome])
    most = min(_MOST_ROWS, fit.sample.max_rows, HELD_VALUES // max(len(columns), 1))
    rows = rows[thinned(len(rows), most, seed)[0]]
    # Outcome models that know nothing of the fixed effects would be confounded by them.
    if not columns or fit.factors.absorbed or min(_draws_by_arm(study, rows)) < FEW:
        return _modifiers_alone(study, scores, fitted)

    every_fold = assign_folds(data.treated, data.clusters, _FOLDS, np.random.default_rng(seed))
    folds, y = every_fold[rows], data.outcomes[outcome]
    clusters = None if data.clusters is None else data.clusters[rows]
    examples = Examples(
        _rows_of(columns, rows),
        kinds_of(columns),
        y.values[rows],
        data.weights[rows],
        clusters,
        data.binary(y),
        seed,
    )
    stored: dict[str, list[list[Arrays]]] = {name: [] for name in LEARNERS}
    confounders = set(fit.in_propensity) if data.known_propensity is None else set()
    if predictors := [at for at, each in enumerate(columns) if each.name in confounders]:
        arrays, chances = yield Job(
            "fit-contrasts", _propensity_task, (examples, data.treated[rows], predictors)
        )
        stored[PROPENSITY] = [[arrays]]
        examples = with_columns(examples, [chances])
    shared, keys = fit.runner.share(examples), [*product(range(_FOLDS), LEARNERS)]
    found = yield Jobs(
        "fit-contrasts", _fit_task, [(shared, data.treated[rows], folds, *key) for key in keys]
    )
    held_out = np.zeros((1 + len(LEARNERS), len(every_fold)))
    for fold in range(_FOLDS):
        held_out[0, every_fold == fold] = refit(scores.weights * (every_fold != fold))[every_fold == fold]
    losses = dict.fromkeys(LEARNERS, 0.0)
    for (fold, name), (arrays, predicted) in zip(keys, found, strict=True):
        own = rows[folds == fold]
        held_out[1 + LEARNERS.index(name), own] = predicted[1] - predicted[0]
        losses[name] += (
            data.weights[own] @ (y.values[own] - np.where(data.treated[own], *predicted[::-1])) ** 2
        )
        stored[name].append(arrays)
    # The difference of two separate models is noisy, and worth that only if they predict the outcome better.
    held_out = held_out if losses[BY_ARM] < losses[POOLED] else held_out[:-1]
    weights = np.zeros(len(every_fold))
    weights[rows] = scores.weights[rows]
    mix = blend(held_out, every_fold, fitted, scores.values, weights, study.sampling)
    if not mix.learners:
        return _modifiers_alone(study, scores, fitted)

    mix = replace(mix, predictors=predictors)
    stored = {name: each for name, each in stored.items() if name in (*mix.learners, PROPENSITY)}
    models, height = fit.runner.share(stored), WORKING_VALUES // max(len(columns), MAX_PROCESS_COLUMNS)
    tiles = [
        Later(partial(_rows_of, columns, slice(at, at + height))) for at in range(0, len(weights), height)
    ]
    added = yield Jobs("predict", _contrasts_task, [(mix, models, each) for each in tiles])
    return RowModel(mix, [each.encoding for each in columns], _restored(stored)), np.concatenate(added)
