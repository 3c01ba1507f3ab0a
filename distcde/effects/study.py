"""A comparison of two arms: what goes into its scores, and what a reader needs to judge them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.debias import Mended
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.diagnostics.overlap import Overlap, judge_overlap
from distcde.effects.estimand import Inference
from distcde.effects.estimands.average_effects import AverageEffect, arm_fit, as_scored
from distcde.effects.estimation import Estimation, sampling_of
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.shared_checks import shared_diagnostics
from distcde.kernels.kinds import Floats


@dataclass(frozen=True, eq=False)
class Study:
    """`answer` names what is estimated, where that is not the design's `effect`."""

    learnt: CrossFit
    mended: Mended
    answer: str | None = None

    @classmethod
    def of(cls, learnt: CrossFit, answer: str | None = None) -> "Study":
        return cls(learnt, learnt.mend([*map(arm_fit, learnt.repeats)]), answer)

    @cached_property
    def estimation(self) -> Estimation:
        inflation = self.learnt.factors.inflation(self.learnt.data, self.mended.weights)
        return Estimation.of(self.learnt.fitting, [*map(as_scored, self.mended.fits)], inflation)

    @property
    def sampling(self) -> Sampling:
        return self.estimation.inference.sampling

    @cached_property
    def all_passes(self) -> list[ArmFit]:
        """What goes into the scores in each repeat, with any targets that follow the outcomes."""
        return [arm_fit(each) for each in self.estimation.repeats]

    @property
    def passes(self) -> list[ArmFit]:
        return [each.of_outcomes(slice(len(self.learnt.data.outcomes))) for each in self.all_passes]

    def estimates(self, effect: str) -> list[Estimate]:
        return [arm_scores.estimate(each, effect, self.learnt.design.form) for each in self.passes]

    @property
    def influence(self) -> Floats:
        """Each row's mean influence on the chosen effect over the repeats, (outcomes, n)."""
        return np.mean([each.influence for each in self.estimates(self.learnt.design.effect)], axis=0)

    @cached_property
    def overlap(self) -> Overlap:
        learnt, mended = self.learnt, self.mended
        rows = (
            mended.propensities,
            mended.weights_by_repeat,
            np.array([each.propensity for each in self.passes]),
            np.array([each.weights for each in self.passes]),
        )
        return judge_overlap(learnt.data, *rows, learnt.separating, learnt.design.effect, self.answer)

    def diagnostics(self) -> list[Diagnostic]:
        answer, mean = self.answer or self.learnt.design.effect.upper(), self.estimates("ate")[0]
        return self.overlap.diagnostics + shared_diagnostics(
            self.learnt, self.mended, self.passes, self.sampling, self.influence, mean, answer
        )


def average_effects(study: Study) -> tuple[dict[str, Floats], list[str]]:
    """The tables of statistics, by the name of their variable, and warnings."""
    estimation, data, design = study.estimation, study.learnt.data, study.learnt.design
    inference = estimation.inference
    risks = tuple(at for at, outcome in enumerate(data.outcomes) if data.binary(outcome))
    guarded = () if not design.debias else risks
    effects = {
        name: AverageEffect(name, design.form, guarded).statistics(inference) for name in arm_scores.EFFECTS
    }
    raw = as_scored(arm_scores.without_covariates(data.treated, data.y, data.weights, data.present))
    effects["unadjusted"] = AverageEffect("ate", "aipw", guarded).statistics(
        Inference([raw], sampling_of(data, design), design.level)
    )
    chosen, warnings = AverageEffect(design.effect, design.form, risks), list[str]()
    effects["arm_mean"] = chosen.arm_means(inference)
    effects["risk_ratio"], effects["odds_ratio"] = (
        chosen.ratio(inference, in_odds) for in_odds in (False, True)
    )
    if data.groups is not None:
        effects["group_ate"], effects["group_p_value"], warnings = estimation.by_group(
            replace(chosen, risks=guarded)
        )
    return effects, warnings
