"""A fitted study of any treatment: what goes into its scores, and the checks that a reader needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcde.data.sweeps import Steps
from distcde.effects.arm_effects import ArmEffects
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.crossfit.factors import check_levels_left_out
from distcde.effects.crossfit.follow_up import check_follow_up
from distcde.effects.debias import Debiased, debias
from distcde.effects.design import Design
from distcde.effects.diagnostics.checks import FitSummary, shared_diagnostics
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.diagnostics.leakage import check_determined
from distcde.effects.diagnostics.overlap import KEEP_TO_OVERLAP, Overlap, extrapolation, judge_overlap
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import effect_score
from distcde.effects.score_inference import Inference
from distcde.effects.target_coding import zero_one
from distcde.kernels.kinds import Floats, Ints, stacked


@dataclass(frozen=True, eq=False)
class Study:
    """`answer` names what is estimated, where that is not the design's `effect`."""

    fit: CrossFit
    debiased: Debiased
    answer: str | None = None

    @classmethod
    def of(
        cls,
        fit: CrossFit,
        answer: str | None = None,
        repeats: Sequence[Nuisances] | None = None,
        leads: Ints | None = None,
    ) -> Steps["Study"]:
        """An estimand with targets beyond the outcomes gives its own `repeats`. `leads` is as in `debias`."""
        debiased = yield from debias(fit, fit.repeats if repeats is None else repeats, leads)
        return cls(fit, debiased, answer)

    @property
    def data(self) -> CausalData:
        return self.fit.data

    @property
    def design(self) -> Design:
        return self.fit.design

    @cached_property
    def inference(self) -> Inference:
        """On every target."""
        inflation = self.fit.factors.inflation(self.data, self.debiased.weights)
        return Inference.of(self.debiased.repeats, self.data, self.design, inflation)

    @cached_property
    def outcomes(self) -> Inference:
        """On the outcomes alone."""
        return self.inference.of_targets(slice(len(self.data.outcomes)))

    @property
    def sampling(self) -> Sampling:
        return self.inference.sampling

    def arm_effects(self, effect: str | None = None) -> ArmEffects:
        binary = np.array([self.data.binary(each) for each in self.data.outcomes])
        design = self.design
        return ArmEffects(self.outcomes, effect or design.effect, design.form, binary, not design.debias)

    def estimates(self, effect: str, arm: int = 1) -> list[Estimate]:
        """Of each repeat."""
        return [effect_score(each, effect, self.design.form, arm).solve() for each in self.outcomes.repeats]

    def influence(self, arm: int = 1) -> Floats:
        """Each row's mean influence on the chosen effect over the repeats, as (outcomes, n)."""
        return np.mean([each.influence for each in self.estimates(self.design.effect, arm)], axis=0)

    @cached_property
    def r_squared(self) -> Floats:
        return np.median([each.r_squared() for each in self.outcomes.repeats], axis=0)

    @cached_property
    def overlap(self) -> Overlap:
        """Of two arms."""
        return self._overlap(self.data, 0, self.design.effect, self.answer)

    def diagnose(self) -> Steps[list[Diagnostic]]:
        fit, debiased = self.fit, self.debiased
        found = [*fit.diagnostics, *debiased.diagnostics]
        found += check_levels_left_out(
            fit.factors, int(np.count_nonzero(debiased.weights)), debiased.left_out
        )
        if "follow_up" in fit.predictions.values:
            found += check_follow_up(self.data, fit.predictions.values["follow_up"][0], debiased.weights)
        if not fit.factors.absorbed:  # Fixed effects are fitted to the very rows that they predict.
            keeps_to_overlap = bool(self.design.trim) or self.design.effect == "ato"
            found += check_determined(self.data, debiased.repeats[0], fit.in_propensity, keeps_to_overlap)
        told: set[str] = set()
        for row in range(len(debiased.repeats[0].treatment)):
            own = self._check_overlap(row) + (yield from shared_diagnostics(fit, self._summary(row)))
            # One cause shows in several arms, and is told once.
            found += [each for each in own if each.kind not in told]
            told |= {each.kind for each in own}
        return found

    def _summary(self, row: int) -> FitSummary:
        """For one row of the treatment. A control's is judged beside the first contrast."""
        first, arm = self.outcomes.repeats[0], max(row, 1)
        rows = [row, *range(len(first.treatment), len(first.treatment) + len(first.y))]
        adjusted = [name for name, gate in self.debiased.factor_gates.items() if gate.any()]
        return FitSummary(
            residuals=first.centred_residuals()[rows],
            raw_residuals=first.unadjusted().centred_residuals()[rows],
            weights=first.weights,
            untrimmed_weights=self.debiased.weights,
            sampling=self.sampling,
            r_squared=self.r_squared,
            answer=self.answer or self.design.effect.upper(),
            influence=self.influence(arm),
            mean=effect_score(first, "ate", self.design.form, arm).solve(),
            factors_used=self.fit.factors.absorbed_names + adjusted,
        )

    def _overlap(self, data: CausalData, row: int, effect: str, answer: str | None = None) -> Overlap:
        return judge_overlap(
            data,
            self.debiased.propensities(row),
            self.debiased.weights_by_repeat,
            stacked([each.propensity[row] for each in self.inference.repeats]),
            stacked([each.weights for each in self.inference.repeats]),
            self.fit.separating,
            effect,
            answer,
            self.design.debias,
        )

    def _check_overlap(self, row: int) -> list[Diagnostic]:
        data = self.data
        if data.dosed:
            return []  # Its overlap is judged dose by dose, with the curve.
        if len(data.arms) == 2:
            return self.overlap.diagnostics
        # An arm's mean needs counterparts in that arm for all the other rows, as the ATC does.
        alone = replace(
            data, treatment=zero_one(data.treatment.name, data.arm_codes == row), arms=data.arms[:2]
        )
        message = (
            f"Poor overlap: many rows have few or no counterparts with {data.treatment.name!r} = "
            f"{data.arms[row]!r}. So that arm's mean, like each contrast with it, "
            f"{extrapolation(self.design.debias)} {KEEP_TO_OVERLAP}"
        )
        found = self._overlap(alone, row, "atc").diagnostics
        return [replace(each, message=message) if each.kind == "overlap" else each for each in found]
