"""What every estimand starts with: find the factors, select inside the folds, and fit the nuisances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcde.data.column import Column, Encoding, Name
from distcde.data.parse import MAX_LEVELS
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.factors import Factors, find_factors
from distcde.effects.crossfit.fold_selection import Selected
from distcde.effects.crossfit.nuisance_models import NuisanceModel
from distcde.effects.crossfit.plan import FittingPlan, ModelKey, Predictions
from distcde.effects.crossfit.whole_sample import Description, describe
from distcde.effects.design import Design, Draw
from distcde.effects.diagnostics import leakage
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import CLEAR_Z
from distcde.kernels.ranks import group_ids
from distcde.linear.all_columns import AllColumns
from distcde.linear.numerics.row_spaces import RowSpace

# A column is in use if the models of this share of the folds have it: two of five, since one may be chance.
IN_USE = 0.4


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Held-out predictions, and what they were fitted on. Two models are named "treatment" and "outcome".

    Attributes
    ----------
    ridge : over every candidate; None if there is none, or if the propensity is known and nothing is censored
    units : the groups of dependent rows, which a held-out smoother must leave out whole
    """

    runner: Runner
    sample: Sample
    plan: FittingPlan
    factors: Factors
    ridge: AllColumns | None
    units: Ints | None
    components: list[Column]
    description: Description | None
    selected: dict[ModelKey, Selected]
    selected_columns: dict[int, Column]
    predictions: Predictions
    diagnostics: list[Diagnostic]

    @property
    def data(self) -> CausalData:
        return self.plan.data

    @property
    def design(self) -> Design:
        return self.plan.design

    @property
    def repeats(self) -> list[Nuisances]:
        return self.plan.nuisances(self.predictions)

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
        """The columns in use, in order: those of every propensity, then W, then the other candidates."""
        usage = self.predictions.usage
        in_propensity = usage["treatment"].max(axis=0)
        in_any = np.max([each.max(axis=0) for each in usage.values()], axis=0)
        shares = {self.sample.names[at]: (in_propensity[at], in_any[at]) for at in np.flatnonzero(in_any)}

        def priority(column: Column) -> tuple[bool, bool, float]:
            if column.name not in shares:
                return True, False, 0.0
            return shares[column.name][0] < 1, True, -sum(shares[column.name])

        rare = {name for name, (_, share) in shares.items() if share < IN_USE}
        return sorted((each for each in self.predictions.columns if each.name not in rare), key=priority)

    @property
    def in_propensity(self) -> list[Name]:
        """The columns in use that the treatment's models have."""
        shares = dict(zip(self.sample.names, self.predictions.usage["treatment"].max(axis=0), strict=True))
        return [each.name for each in self.used if shares.get(each.name, 1) >= IN_USE]

    def fit_more(self, name: str, targets: Sequence[tuple[int, Column]]) -> Steps[Floats]:
        """Cross-fit more targets, each on the covariates of the numbered target of that model."""
        model = replace(self.plan.models[name], targets=tuple(column for _, column in targets))
        selected = {
            (name, place, split): self.selected[name, like, split]
            for split in self.plan.splits
            for place, (like, _) in enumerate(targets)
        }
        plan = replace(self.plan, models={name: model})
        predictions = yield from plan.fit(self.runner, selected, self.selected_columns)
        return predictions.values[name]


def cross_fit(
    runner: Runner,
    sample: Sample,
    data: CausalData,
    design: Design,
    models: Mapping[str, NuisanceModel],
    fold_labels: Any = None,
    described: bool = True,
) -> Steps[CrossFit]:
    """If `described`, it also selects in the whole sample, for the reader."""
    plan = FittingPlan.of(sample, data, design, models, fold_labels)
    factors = yield from find_factors(sample, data, design)
    diagnostics = list(factors.diagnostics)
    # With no model by arm, the treated are a handful of rows, which some column singles out by chance.
    check_leakage = any(each.arms for each in models.values())
    if check_leakage:
        diagnostics += leakage.check_copies(_modelled(sample, factors) + data.outcome_covariates, data)

    for_models = factors.withheld_from(sample)
    space = _row_space(data, factors)
    ridge, components = None, []
    if data.known_propensity is None or data.censored:
        ridge = AllColumns.of(runner, for_models, space, design.seed(Draw.RIDGE))
    if ridge is not None and data.known_propensity is None and design.debias and design.select != "none":
        components = _related_components((yield from ridge.components()), data, space)
    plan = replace(plan, sample=for_models.recast(given=for_models.roles["given"] + components))

    description: Description | None = None
    if described:
        for_reader = for_models.recast(given=[*filter(_can_smooth, sample.roles["given"])])
        (selected, columns), description = yield Fork(
            [plan.select(runner), describe(runner, for_reader, data, design)]
        )
    else:
        selected, columns = yield from plan.select(runner)
    if description:
        # One copy of each column is enough.
        held = {each.name: each for each in columns.values()}
        description = replace(
            description, columns=[held.get(each.name, each) for each in description.columns]
        )
        if description.selection.ranking and not factors.absorbed:
            diagnostics += notes(description.selection.ranking.warnings)
    if check_leakage:
        # A copy of the treatment or of an outcome is the first thing that a selection finds.
        diagnostics += leakage.check_copies(description.columns if description else [*columns.values()], data)

    predictions = yield from plan.fit(runner, selected, columns)
    return CrossFit(
        runner=runner,
        sample=sample,
        plan=plan,
        factors=factors,
        ridge=ridge,
        units=space.units,
        components=components,
        description=description,
        selected=selected,
        selected_columns=columns,
        predictions=predictions,
        diagnostics=diagnostics,
    )


def _row_space(data: CausalData, factors: Factors) -> RowSpace:
    units, codes = data.clusters, tuple(factors.codes)
    if codes and (units is None or group_ids([codes[0], units], len(units)).max() > codes[0].max()):
        units = codes[0]  # Taking out a level's mean ties its rows together.
    return RowSpace(data.weights, units, codes, data.by_cluster and not codes)


def _related_components(components: Floats, data: CausalData, space: RowSpace) -> list[Column]:
    """Those that the treatment depends on. One stands in for many noisy proxies of the same thing."""
    treatment = data.exposures - data.exposures.mean(axis=1, keepdims=True)
    related = []
    for place, scores in enumerate(components, start=1):
        terms = (scores - scores.mean()) * treatment
        errors = np.linalg.norm(Sampling(space.units).totals(terms), axis=1)
        if np.any(np.abs(terms.sum(axis=1)) > CLEAR_Z * errors):
            related.append(Column(Encoding(f"(principal component {place})", Kind.CONTINUOUS), scores))
    return related


def _modelled(sample: Sample, factors: Factors) -> list[Column]:
    return [each for each in sample.roles["given"] if each.name not in factors.absorbed_names]


def _can_smooth(column: Column) -> bool:
    return column.kind != Kind.UNORDERED or column.values.max() < min(MAX_LEVELS, len(column.values) / 2)
