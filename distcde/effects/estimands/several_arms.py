"""The mean outcome under each of several treatments, and each one's difference from the control."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import CrossFit, learn
from distcde.effects.debias import Mended
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.diagnostics.overlap import KEEP_TO_OVERLAP, judge_overlap
from distcde.effects.estimand import Estimand, Nuisance, Scored
from distcde.effects.estimands.average_effects import arm_nuisances
from distcde.effects.estimands.follow_up import reach_of
from distcde.effects.estimation import Estimation
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate, from_logs
from distcde.effects.shared_checks import shared_diagnostics
from distcde.effects.target_coding import zero_one
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats


def against_the_rest(scored: Scored, arm: int) -> ArmFit:
    """One arm as a binary treatment. Every row keeps the residual that it has in its own arm."""
    means, chances = scored.predicted["outcome"], scored.predicted["treatment"][:, 0]
    codes, others = scored.observed["treatment"].argmax(axis=0), np.arange(len(chances)) != arm
    mixed = np.sum(means[:, others] * chances[others], axis=1) / np.maximum(
        chances[others].sum(axis=0), 1e-300
    )
    rest = np.where(codes == arm, mixed, means[:, codes, np.arange(len(codes))])
    return ArmFit(
        codes == arm,
        scored.observed["outcome"],
        chances[arm],
        rest,
        means[:, arm],
        scored.weights,
        reach_of(scored, codes),
    )


@dataclass(frozen=True)
class Contrasts(Estimand):
    """Its estimates run through the arms for one outcome after another."""

    form: str

    def nuisances(self, data: CausalData, design: Design) -> dict[str, Nuisance]:
        return arm_nuisances(data, design)

    def means(self, scored: Scored) -> Estimate:
        return _flat(self._by_arm(scored))

    def solve(self, scored: Scored) -> Estimate:
        return _flat([each[:, 1:] - each[:, :1] for each in self._by_arm(scored)])

    def log_ratios(self, scored: Scored, in_odds: bool) -> Estimate:
        risks, _, influence = self._by_arm(scored)
        rest = 1 - risks if in_odds else np.ones(risks.shape)
        logs, influence = np.log(risks / rest), influence / (risks * rest)[..., None]
        return _flat([each[:, 1:] - each[:, :1] for each in (logs, influence, influence)])

    def _by_arm(self, scored: Scored) -> list[Floats]:
        arms = range(len(scored.observed["treatment"]))
        found = [arm_scores.estimate(against_the_rest(scored, arm), "ate", self.form, 1) for arm in arms]
        return [np.stack(each, axis=1) for each in zip(*(vars(one).values() for one in found), strict=True)]


def _flat(parts: list[Floats]) -> Estimate:
    return Estimate(*(each.reshape(-1, *each.shape[2:]) for each in parts))


@dataclass(frozen=True, eq=False)
class SeveralArms:
    """`mended` is that of the control, with the rows that every arm kept."""

    learnt: CrossFit
    mended: Mended
    estimation: Estimation
    tables: dict[str, Floats]
    diagnostics: list[Diagnostic]


def run_several_arms(
    runner: Runner, sample: Sample, data: CausalData, design: Design, folds: Any
) -> SeveralArms:
    contrasts, arms = Contrasts(design.form), range(len(data.arms))
    learnt = follow(runner, learn(runner, sample, data, design, contrasts.nuisances(data, design), folds))
    repeats = learnt.repeats if not design.debias else [*map(_summing_to_one, learnt.repeats)]
    by_arm = [learnt.mend([against_the_rest(each, arm) for each in repeats]) for arm in arms]
    weights = np.min([each.weights_by_repeat for each in by_arm], axis=0)
    joined = [
        _joined(each, [own.fits[repeat] for own in by_arm], weights[repeat])
        for repeat, each in enumerate(repeats)
    ]
    estimation = Estimation.of(learnt.fitting, joined, learnt.factors.inflation(data, weights[0]))
    tables, warnings = _tables(estimation, contrasts)

    first, sampling = estimation.repeats[0], estimation.inference.sampling
    mended = replace(
        by_arm[0],
        fits=[replace(each, weights=own) for each, own in zip(by_arm[0].fits, weights, strict=True)],
        left_out=int(np.count_nonzero(repeats[0].weights) - np.count_nonzero(weights[0])),
        diagnostics=next((each.diagnostics for each in by_arm if each.diagnostics), []),
    )
    diagnostics: dict[str, list[Diagnostic]] = {}
    for arm in arms:
        fit = against_the_rest(first, arm)
        mean, found = arm_scores.estimate(fit, "ate", design.form), dict[str, list[Diagnostic]]()
        for each in _check_overlap(learnt, arm, by_arm[arm], fit) + shared_diagnostics(
            learnt, mended, [fit], sampling, mean.influence, mean, "effects"
        ):
            found.setdefault(each.kind, []).append(each)
        # One cause shows in several arms, and is told once.
        diagnostics = found | diagnostics
    return SeveralArms(
        learnt,
        mended,
        estimation,
        tables,
        [each for kind in diagnostics.values() for each in kind] + notes(warnings),
    )


def _summing_to_one(scored: Scored) -> Scored:
    chances = np.maximum(scored.predicted["treatment"], 1e-12)
    return replace(scored, predicted={**scored.predicted, "treatment": chances / chances.sum(axis=0)})


def _joined(scored: Scored, fits: list[ArmFit], weights: Floats) -> Scored:
    predicted = {
        "treatment": np.array([[each.propensity] for each in fits]),
        "outcome": np.stack([each.mu1 for each in fits], axis=1),
    }
    return Scored(scored.observed, {**scored.predicted, **predicted}, weights)


def _tables(estimation: Estimation, contrasts: Contrasts) -> tuple[dict[str, Floats], list[str]]:
    data, inference, warnings = estimation.fitting.data, estimation.inference, list[str]()
    count, binary = len(data.outcomes), np.array([*map(data.binary, data.outcomes)])
    tables = dict(zip(("ate", "ate_band"), inference.curves(contrasts.solve, count), strict=True))
    tables["arm_mean"] = inference(contrasts.means).reshape(count, -1, 5)
    for name in ("risk_ratio", "odds_ratio"):
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            logs = inference(partial(contrasts.log_ratios, in_odds=name == "odds_ratio"))
            table = from_logs(logs).reshape(count, -1, 5)
        tables[name] = np.where(binary[:, None, None], table, np.nan)
    if data.groups is not None:
        groups, p_values, warnings = estimation.by_group(contrasts)
        tables.update(
            group_ate=groups.reshape(count, -1, *groups.shape[1:]), group_p_value=p_values.reshape(count, -1)
        )
    return tables, warnings


def _check_overlap(learnt: CrossFit, arm: int, mended: Mended, fit: ArmFit) -> list[Diagnostic]:
    data = learnt.data
    alone = replace(data, treatment=zero_one(data.treatment.name, fit.treated), arms=data.arms[:2])
    overlap = judge_overlap(
        alone,
        mended.propensities[:1],
        mended.weights[None],
        fit.propensity[None],
        fit.weights[None],
        learnt.separating,
        "atc",
    )
    message = (
        f"Poor overlap: many rows have few or no counterparts with {data.treatment.name!r} = "
        f"{data.arms[arm]!r}. So that arm's mean, and each contrast with it, is an extrapolation, whose "
        f"error its interval leaves out. {KEEP_TO_OVERLAP}"
    )
    return [
        replace(each, message=message) if each.kind == "overlap" else each for each in overlap.diagnostics
    ]
