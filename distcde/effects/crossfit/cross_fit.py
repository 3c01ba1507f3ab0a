"""What every estimand starts with: find the factors, select inside the folds, and fit the nuisances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcde.data.column import Column, Name
from distcde.data.parse import MAX_LEVELS
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.factors import Factors, find_factors
from distcde.effects.crossfit.fold_selection import Selected
from distcde.effects.crossfit.plan import CrossFitting, ModelKey, Predictions
from distcde.effects.crossfit.whole_sample import Description, describe
from distcde.effects.debias import Mended, Mender
from distcde.effects.design import Design, Interval
from distcde.effects.diagnostics import leakage
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.estimand import Nuisance, Scored
from distcde.effects.estimation import fitted_rows, plan_fitting
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints, Kind

_CLIP = 0.01
# A column counts as in use if the models of this share of the folds have it.
IN_USE = 0.4
# Just below a candidate that every propensity uses, whose two shares add up to 2.
_GIVEN_PRIORITY = 1.9


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Cross-fitted nuisances, neither mended nor scored. Two are named "treatment" and "outcome"."""

    runner: Runner
    sample: Sample
    fitting: CrossFitting
    factors: Factors
    mender: Mender
    components: list[Column]
    description: Description | None
    chosen: tuple[dict[ModelKey, Selected], dict[int, Column]]
    predictions: Predictions
    diagnostics: list[Diagnostic]

    @property
    def data(self) -> CausalData:
        return self.fitting.data

    @property
    def design(self) -> Design:
        return self.fitting.design

    @property
    def repeats(self) -> list[Scored]:
        return fitted_rows(self.fitting, self.predictions)

    @property
    def described(self) -> list[Column]:
        """The candidates that matter in the whole sample."""
        return self.description.columns if self.description else self.used

    @property
    def separating(self) -> list[Column]:
        """The columns in which to look for values that an arm lacks."""
        return [] if self.data.by_cluster else _modelled(self.sample, self.factors) + self.described

    @cached_property
    def used(self) -> list[Column]:
        """W and the candidates that most folds use, with those of the propensity first."""
        names, usage = self.sample.names, self.predictions.usage
        in_propensity = usage["treatment"].max(axis=0)
        shares = np.max([each.max(axis=0) for each in usage.values()], axis=0)
        order: dict[Name, float] = {
            names[at]: in_propensity[at] + shares[at] for at in np.flatnonzero(shares)
        }
        rare = {names[at] for at in np.flatnonzero((shares > 0) & (shares < IN_USE))}
        return sorted(
            (each for each in self.predictions.columns if each.name not in rare),
            key=lambda each: -order.get(each.name, _GIVEN_PRIORITY),
        )

    def mend(self, fits: Sequence[ArmFit], leads: Ints | None = None) -> Mended:
        return self.mender(fits, self.used, leads)

    def also(self, name: str, targets: Sequence[tuple[int, Column]]) -> Floats:
        """Cross-fit more targets, each on the covariates of the numbered target of that nuisance."""
        nuisance = replace(self.fitting.nuisances[name], targets=tuple(column for _, column in targets))
        choices = {
            (name, place, split): self.chosen[0][name, like, split]
            for split in self.fitting.splits
            for place, (like, _) in enumerate(targets)
        }
        return (
            replace(self.fitting, nuisances={name: nuisance})
            .fit(self.runner, choices, self.chosen[1])
            .values[name]
        )


def default_clip(data: CausalData) -> Interval:
    """0.01 from each end, or less where an arm is so rare that most true propensities lie beyond that."""
    shares = np.bincount(data.arm_codes, data.weights) / data.weights.sum()
    low = shares[1] if len(shares) == 2 else shares.min()
    return min(_CLIP, float(low) / 10), 1 - min(_CLIP, float(shares[0]) / 10)


def learn(
    runner: Runner,
    sample: Sample,
    data: CausalData,
    design: Design,
    nuisances: Mapping[str, Nuisance],
    fold_labels: Any = None,
    described: bool = True,
) -> Steps[CrossFit]:
    """If `described`, it also selects in the whole sample, for the reader."""
    fitting = plan_fitting(sample, data, design, nuisances, fold_labels)
    factors = find_factors(runner, sample, data, design)
    # Chance alone lets some column single out a handful of rows, of which nothing is learnt.
    by_arm = any(each.arms for each in nuisances.values())
    forced = _modelled(sample, factors) + data.outcome_covariates
    diagnostics = factors.diagnostics + leakage.check_copies(forced * by_arm, data)

    for_models = factors.withheld_from(sample)
    mender = Mender(runner, for_models, data, design, factors)
    components = mender.components()
    fitting = replace(fitting, sample=for_models.recast(given=for_models.roles["given"] + components))
    for_reader = for_models.recast(given=[*filter(_can_smooth, sample.roles["given"])])
    chosen, *more = yield Fork(
        [fitting.choose(runner), *[describe(runner, for_reader, data, design)] * described]
    )
    description: Description | None = more[0] if described else None
    if description:  # one copy of each column is enough
        held = {each.name: each for each in chosen[1].values()}
        description = replace(
            description, columns=[held.get(each.name, each) for each in description.columns]
        )
    del more
    if description and description.selection.ranking and not factors.absorbed:
        diagnostics += notes(description.selection.ranking.warnings)
    # A copy of the treatment or of an outcome is the first thing that a selection finds.
    suspects = description.columns if description else list(chosen[1].values())
    diagnostics += leakage.check_copies(suspects * by_arm, data)
    predictions = fitting.fit(runner, *chosen)
    return CrossFit(
        runner, sample, fitting, factors, mender, components, description, chosen, predictions, diagnostics
    )


def _modelled(sample: Sample, factors: Factors) -> list[Column]:
    return [each for each in sample.roles["given"] if each.name not in factors.absorbed_names]


def _can_smooth(column: Column) -> bool:
    return column.kind != Kind.UNORDERED or column.values.max() < min(MAX_LEVELS, len(column.values) / 2)
