"""Select and fit on each split's training rows, and gather the predictions for its scored rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.fitting import ModelInputs, ModelTask, fit_models
from distcde.effects.crossfit.fold_selection import Question, Selected, choose, harmless_columns, united
from distcde.effects.crossfit.follow_up import observation_weights
from distcde.effects.crossfit.nuisance_models import NuisanceModel
from distcde.effects.crossfit.splits import Split, plan_splits, require_arms
from distcde.effects.design import DRAWS_FOR_LEARNERS, Design, Draw
from distcde.effects.numerics.nuisances import Nuisances
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints, stacked
from distcde.kernels.limits import FEW, MOST_VALUES
from distcde.selection.procedures import procedure_of

ModelKey = tuple[str, int, Split]
"""The model, the place of the target in it, and the split."""


@dataclass(frozen=True, eq=False)
class Predictions:
    """
    Attributes
    ----------
    values
        By model, as (repeats, targets, arms, n); NaN for a row that was not scored.
    usage
        By model, the share of splits whose model used each candidate, as (targets, candidates).
    columns
        Every column that a model used.
    """

    values: dict[str, Floats]
    usage: dict[str, Floats]
    columns: list[Column]


@dataclass(frozen=True, eq=False)
class FittingPlan:
    sample: Sample
    data: CausalData
    design: Design
    models: Mapping[str, NuisanceModel]
    folds: Ints
    splits: Sequence[Split]

    @classmethod
    def of(
        cls,
        sample: Sample,
        data: CausalData,
        design: Design,
        models: Mapping[str, NuisanceModel],
        fold_labels: Any = None,
    ) -> Self:
        folds, splits = plan_splits(sample, data, design, fold_labels)
        if any(each.arms for each in models.values()):
            require_arms(data, folds, splits)
        return cls(sample, data, design, models, folds, splits)

    def __post_init__(self) -> None:
        """Refuse at once models that cannot take every covariate, if they would be given all."""
        n = self.sample.n
        count = len(self.sample.usable) + len(self.sample.roles["given"])
        remedy = "Let `select` choose among them, or name fewer with `covariates`."
        for each in self.models.values():
            if each.selected_for is None and count > each.learner.max_columns:
                raise InputError(
                    f'{each.option}="{each.learner.name}" takes at most {each.learner.max_columns} columns, '
                    f"not {count:,}. {remedy}"
                )
            if each.selected_for is None and count * n > MOST_VALUES:
                raise InputError(
                    f"Without selection each model holds all {count:,} columns of {n:,} rows, which is "
                    f"over the limit of {MOST_VALUES:,} values. {remedy}"
                )

    @property
    def scored(self) -> Bools:
        """The rows that each repeat scores, as (repeats, n)."""
        return np.isin(self.folds, [split.fold for split in self.splits])

    @property
    def weights(self) -> list[Floats]:
        """Of each repeat, with 0 for the rows that it does not score."""
        return [self.data.weights if rows.all() else self.data.weights * rows for rows in self.scored]

    def nuisances(self, predictions: Predictions) -> list[Nuisances]:
        """Each repeat's predictions from the `usual_models` of a treatment with arms."""
        data, values = self.data, predictions.values
        treatment = data.exposures
        y = stacked([column.values for column in self.models["outcome"].targets])
        repeats = []
        for repeat, weights in enumerate(self.weights):
            propensity = values["treatment"][repeat, :, 0]
            if len(propensity) > 1 and self.design.debias:
                # Each arm's chance was learnt against the rest, so they need not sum to one.
                propensity = np.maximum(propensity, 1e-12)
                propensity = propensity / propensity.sum(axis=0)
            observed = (
                None if data.present is None else observation_weights(data, values["follow_up"][repeat])
            )
            repeats.append(Nuisances(treatment, propensity, y, values["outcome"][repeat], weights, observed))
        return repeats

    def select(self, runner: Runner) -> Steps[tuple[dict[ModelKey, Selected], dict[int, Column]]]:
        """The candidates of each model, and all of those by position."""
        wanted = {name for each in self.models.values() for name in each.selected_for or ()}
        asked = [key for key in self._keys() if key[0] in wanted]
        settings = self.design.selection
        design = replace(self.design, selection=procedure_of(settings).inside_folds(settings))
        found = yield from self._selected_once(runner, design, asked)
        rest = [key for key in asked if key not in found]
        questions = [
            self._question(
                name, target, split.training(self.folds, self.data.weights), split.repeat, split.fold
            )
            for name, target, split in rest
        ]
        found |= dict(
            zip(rest, (yield from choose(runner, self.sample, self.data, design, questions)), strict=True)
        )
        selected = {key: self._united(key, found) for key in self._keys()}
        used = united(list(selected.values())).positions.tolist()
        return selected, dict(zip(used, (yield Columns(self.sample, used)), strict=True))

    def fit(
        self, runner: Runner, selected: Mapping[ModelKey, Selected], chosen: Mapping[int, Column]
    ) -> Steps[Predictions]:
        sample, models, given = self.sample, self.models, self.sample.roles["given"]
        always = [column for each in models.values() for column in each.always]
        columns = list({column.name: column for column in (*given, *chosen.values(), *always)}.values())
        places = {column.name: place for place, column in enumerate(columns)}
        targets = [
            column
            for each in models.values()
            for column in (*each.targets, each.arms, *each.present)
            if column
        ]
        held = [*columns, *dict.fromkeys(targets)]
        inputs = ModelInputs(
            [column.values for column in held],
            np.array([column.kind for column in held], dtype=np.int8),
            self.data.weights,
            self.data.clusters,
            self.folds,
        )

        few_draws = self.data.by_cluster and np.max(np.asarray(self.data.clusters)) + 1 < DRAWS_FOR_LEARNERS

        def task(name: str, target: int, split: Split) -> ModelTask:
            model, choice = models[name], selected[name, target, split]
            of_treatment = name == "treatment"
            used = (*given, *model.always, *(chosen[position] for position in choice.positions))
            return ModelTask(
                model.learner.cautious() if few_draws else model.learner,
                split,
                held.index(model.targets[target]),
                held.index(model.arms) if model.arms else None,
                np.unique([places[column.name] for column in used]).astype(np.int64),
                self.data.binary(model.targets[target]),
                self.design.seed(Draw.PROPENSITY if of_treatment else Draw.OUTCOME, split.repeat, split.fold),
                choice.bandwidths if model.selected_for == (name,) and not model.arms else None,
                self.data.by_cluster and of_treatment,
                held.index(model.present[target]) if model.present else None,
                model.doses,
            )

        # Models by arm take longest, so they start first.
        keys = [key for key in selected if models[key[0]].known is None]
        keys.sort(key=lambda key: models[key[0]].arms is None)
        found = yield from fit_models(runner, inputs, [task(*key) for key in keys], sample.max_rows)
        return Predictions(
            self._gathered(dict(zip(keys, found, strict=True))), self._usage(selected), columns
        )

    def _question(self, name: str, target: int, rows: Bools, *place: int) -> Question:
        model = self.models[name]
        rows = rows & (model.present[target].values == 1) if model.present else rows
        return Question(model.targets[target], model.arms, rows, place)

    def _selected_once(
        self, runner: Runner, design: Design, asked: Sequence[ModelKey]
    ) -> Steps[dict[ModelKey, Selected]]:
        """Selections on all rows, for the targets with so many that no selection can overfit them."""
        if not (design.debias and design.selection.liberal and isinstance(design.folds, int)):
            return {}
        questions = {key[:2]: self._question(*key[:2], self.data.weights > 0) for key in asked}
        room = {
            key: harmless_columns(self.data, each, len(self.sample.usable)) for key, each in questions.items()
        }
        tried = {key: each for key, each in questions.items() if room[key] >= FEW}
        choices = yield from choose(runner, self.sample, self.data, design, [*tried.values()])
        kept = {
            key: each for key, each in zip(tried, choices, strict=True) if len(each.positions) <= room[key]
        }
        return {key: replace(kept[key[:2]], on_all_rows=True) for key in asked if key[:2] in kept}

    def _keys(self) -> list[ModelKey]:
        return [
            (name, target, split)
            for split, (name, each) in product(self.splits, self.models.items())
            for target in range(len(each.targets))
        ]

    def _united(self, key: ModelKey, found: Mapping[ModelKey, Selected]) -> Selected:
        name, target, split = key
        if (sources := self.models[name].selected_for) is None:
            return Selected(self.sample.usable)
        if not sources:
            return Selected(np.empty(0, np.int64))

        def targets(source: str) -> Iterable[int]:
            matched = self.models[name].by_outcome and self.models[source].by_outcome
            return [target] if matched else range(len(self.models[source].targets))

        return united([found[source, other, split] for source in sources for other in targets(source)])

    def _gathered(self, found: Mapping[ModelKey, Floats]) -> dict[str, Floats]:
        values: dict[str, Floats] = {}
        for (name, target, split), predicted in found.items():
            model = self.models[name]
            if not np.isfinite(predicted).all():
                raise InputError(
                    f"`{model.option}` predicted values that are not finite. Check its settings, or "
                    "standardise the columns in a Pipeline."
                )
            if name not in values:
                values[name] = np.full(
                    (len(self.folds), len(model.targets), len(predicted), self.sample.n), np.nan
                )
            values[name][split.repeat, target][:, split.scored(self.folds)] = (
                predicted.clip(0, 1) if model.is_propensity else predicted
            )
        scored = self.scored[:, None, None]
        return {
            name: values[name] if each.known is None else np.where(scored, each.known, np.nan)
            for name, each in self.models.items()
        }

    def _usage(self, selected: Mapping[ModelKey, Selected]) -> dict[str, Floats]:
        names = self.sample.names
        counts = {name: np.zeros((len(each.targets), len(names))) for name, each in self.models.items()}
        for (name, target, _), choice in selected.items():
            counts[name][target, choice.positions] += 1
        for name, each in self.models.items():
            forced = {column.name for column in each.always}
            counts[name][:, [candidate in forced for candidate in names]] = len(self.splits)
        return {name: count / len(self.splits) for name, count in counts.items()}
