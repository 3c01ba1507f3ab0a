"""The cross-fitted learners of one comparison, and whether it has use for them."""

from dataclasses import dataclass, field, replace

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import CausalData, default_clip
from distcde.effects.crossfit.cross_fit import cross_fit
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.design import DRAWS_FOR_LEARNERS, Design
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.inference import FEWEST_CLUSTERS
from distcde.effects.numerics.nuisances import Nuisances, without_covariates
from distcde.effects.study import Study
from distcde.effects.target_coding import zero_one
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import FEW, LEAST_DRAWS
from distcde.learners.stack.learner import StackLearner

_OF_GROUPS = ("undeclared_clusters", "unadjusted_factor", "codes_as_numbers")


@dataclass(frozen=True, eq=False)
class Fitted:
    """`used` are the comparison's own rows of those columns. If `absorbed`, factors have fixed effects."""

    repeats: list[Nuisances]
    usage: Floats
    used: list[Column] = field(default_factory=list)
    absorbed: bool = False
    inflation: float = 1.0
    diagnostics: list[Diagnostic] = field(default_factory=list)


def wants_learners(data: CausalData, design: Design) -> bool:
    """Where they have enough to learn from, or the user has asked for something that only they do."""
    usual = all(isinstance(each, StackLearner) for each in (design.propensity_model, design.outcome_model))
    if not (design.debias and usual) or design.trim:
        return True
    return bool(np.sum(~data.treated) >= DRAWS_FOR_LEARNERS) and _enough_changes(data)


def _enough_changes(data: CausalData) -> bool:
    return bool(np.count_nonzero(data.y, axis=1).max() >= LEAST_DRAWS)


def check_groups(
    runner: Runner, sample: Sample, data: CausalData, design: Design, clusters: Ints
) -> Steps[list[Diagnostic]]:
    """Where least squares adjusts alone, the learners still serve to find groups that were not declared."""
    if not _enough_changes(data):
        return []
    fitted = yield from learn(runner, sample, data, design, clusters, checked=True)
    return [each for each in fitted.diagnostics if each.kind in _OF_GROUPS]


def learn(
    runner: Runner, sample: Sample, data: CausalData, design: Design, clusters: Ints, checked: bool
) -> Steps[Fitted]:
    """Only if `checked` does it look for every kind of misleading data."""
    treated = data.treated
    draws = [len(np.unique(clusters[arm])) for arm in (~treated, treated)]
    design = replace(
        design,
        effect="att",
        folds=min(int(design.folds), sum(draws)),
        clip=design.clip or default_clip(data, design.debias),
    )
    # A propensity needs enough clusters in each arm after a fold has taken one.
    small = min(treated.sum(), (~treated).sum()) < FEW or min(draws) <= FEWEST_CLUSTERS
    if small:
        share = np.average(treated, weights=data.weights)
        data = replace(data, known_propensity=np.full(len(treated), share), by_cluster=False)
    models = (_controls_only if small else usual_models)(data, design)
    fit = yield from cross_fit(runner, sample, data, design, models, described=False)
    usage = np.array([fit.predictions.usage[name].mean(axis=0) for name in ("treatment", "outcome")])
    if small:
        repeats = [_from_controls(data, each[:, 0]) for each in fit.predictions.values["outcome"]]
        return Fitted(repeats, usage, fit.used)
    study = yield from Study.of(fit, "effect on this cohort")
    diagnostics = (yield from study.diagnose()) if checked else fit.diagnostics + study.overlap.diagnostics
    if design.debias:  # The averages allow for few events, which this takes for a fault of an amount.
        diagnostics = [each for each in diagnostics if each.kind != "few_events"]
    repeats, absorbed = list(study.inference.repeats), bool(fit.factors.absorbed)
    return Fitted(repeats, usage, fit.used, absorbed, study.sampling.inflation, diagnostics)


def _controls_only(data: CausalData, design: Design) -> dict[str, NuisanceModel]:
    models, controls = usual_models(data, design), zero_one("(control)", ~data.treated)
    return models | {
        "outcome": replace(models["outcome"], arms=None, present=(controls,) * len(data.outcomes))
    }


def _from_controls(data: CausalData, means: Floats) -> Nuisances:
    """What the model leaves, compared as if there were no covariates."""
    return without_covariates(data.exposures, data.y - means, data.weights)
