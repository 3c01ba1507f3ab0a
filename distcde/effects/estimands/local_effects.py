"""The local average treatment effect: on those whom a binary instrument moves into treatment."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import learn
from distcde.effects.design import Design
from distcde.effects.diagnostics import leakage
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.estimand import Estimand, Inference, Nuisance, Scored
from distcde.effects.estimands.average_effects import arm_fit, arm_nuisances
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate, ratio_of_means
from distcde.effects.study import Study
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats

# An instrument is weak if its robust interval is this much longer than the usual one, or its F is under this.
_LONGER, _WEAK_F = 1.25, 10


@dataclass(frozen=True)
class LocalEffect(Estimand):
    """The data' `treatment` is the instrument. The uptake follows the outcomes in each scored fit."""

    uptake: Column

    def nuisances(self, data: CausalData, design: Design) -> dict[str, Nuisance]:
        nuisances = arm_nuisances(data, design)
        outcome = nuisances["outcome"]
        sources = outcome.selected_for and tuple(
            "uptake" if each == "outcome" else each for each in outcome.selected_for
        )
        learner, option = design.propensity_model, "propensity_model"
        return nuisances | {
            "uptake": replace(
                outcome, targets=(self.uptake,), learner=learner, option=option, selected_for=sources
            )
        }

    def solve(self, scored: Scored) -> Estimate:
        scores = _by_offer(scored).scores
        return ratio_of_means(scores[:-1], scores[-1], scored.weights)


@dataclass(frozen=True, eq=False)
class LocalEffects:
    """`uptake` is the share treated in each arm of the instrument, as observed."""

    study: Study
    tables: dict[str, Floats]
    uptake: list[float]
    diagnostics: list[Diagnostic]


def run_local_effects(
    runner: Runner, sample: Sample, data: CausalData, design: Design, folds: Any, uptake: Column
) -> LocalEffects:
    late = LocalEffect(uptake)
    learnt = follow(runner, learn(runner, sample, data, design, late.nuisances(data, design), folds))
    copies = leakage.check_copies(learnt.used, replace(data, treatment=uptake, outcomes=[], role="treatment"))
    shares = [
        float(np.average(uptake.values, weights=data.weights * arm)) for arm in (~data.treated, data.treated)
    ]
    fits = [
        arm_fit(each).beside(each.observed["uptake"], *each.predicted["uptake"].swapaxes(0, 1))
        for each in learnt.repeats
    ]
    mended = learnt.mend(fits)
    study = Study(learnt, replace(mended, fits=[_one_sided(each, shares) for each in mended.fits]), "LATE")
    inference = study.estimation.inference
    by_offer, table = inference(_by_offer), late.statistics(inference)
    robust = np.array([_robust_interval(inference, at, by_offer) for at in range(len(table))])
    tables = {
        "late": table,
        "itt": by_offer[:-1],
        "first_stage": by_offer[-1],
        "late_robust_interval": robust,
    }
    return LocalEffects(
        study, tables, shares, study.diagnostics() + copies + _check_strength(data, uptake, tables)
    )


def _by_offer(scored: Scored) -> Estimate:
    return arm_scores.estimate(arm_fit(scored), "ate", "aipw")


def _one_sided(fit: ArmFit, shares: list[float]) -> ArmFit:
    """Where nobody in an arm is treated, or everybody is, there is nothing to model."""
    mu0, mu1 = fit.mu0.copy(), fit.mu1.copy()
    for means, share in zip((mu0, mu1), shares, strict=True):
        if min(share, 1 - share) < 1e-12:
            means[-1] = round(share)
    return replace(fit, mu0=mu0, mu1=mu1)


def _robust_interval(inference: Inference, outcome: int, by_offer: Floats) -> Floats:
    """Anderson and Rubin's: the effects θ at which the offer has no clear effect on y − θ·d.

    That set may be two rays or the whole line, and then no finite interval holds it.
    """
    centre, spreads = by_offer[[outcome, -1], 0], []
    for scored in inference.repeats:
        found = _by_offer(scored)
        gap = found.value[[outcome, -1]] - centre
        spreads.append(
            inference.sampling.covariance(found.influence[[outcome, -1]], scored.weights) + np.outer(gap, gap)
        )
    (c, b), (_, a) = np.outer(centre, centre) - inference.critical**2 * np.mean(spreads, axis=0)
    if not a > 0:
        return np.array([-np.inf, np.inf])
    return (b + np.array([-1, 1]) * np.sqrt(max(b**2 - a * c, 0))) / a


def _check_strength(data: CausalData, uptake: Column, tables: dict[str, Floats]) -> list[Diagnostic]:
    moved, error = tables["first_stage"][:2]
    robust, usual = np.diff(tables["late_robust_interval"])[:, 0], np.diff(tables["late"][:, 2:4])[:, 0]
    if moved**2 < _WEAK_F * error**2 or np.any(robust > _LONGER * usual):
        message = (
            f"Weak instrument: {data.treatment.name!r} changes the share with {uptake.name!r} by only "
            f"{moved:.3f} (F = {(moved / error) ** 2:.1f}). The estimate and its usual interval cannot be "
            "trusted. Quote `late_robust_interval`, which holds however weak the instrument is."
        )
        return [Diagnostic("weak_instrument", message)]
    lowers = (
        f"{data.treatment.name!r} = {data.arms[1]!r} lowers the share that is treated. The LATE does "
        "not depend on that, but `itt` and `first_stage` change sign with `offered`."
    )
    return notes([lowers] * bool(moved < 0))
