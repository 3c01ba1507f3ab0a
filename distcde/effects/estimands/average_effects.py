"""The average effect of a binary treatment: on everyone, the treated, the controls, or where they overlap."""

from dataclasses import dataclass

from distcde.effects.design import Design
from distcde.effects.estimand import Estimand, Nuisance, Scored
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate
from distcde.effects.subjects import Subjects

# By the option `select`: whose covariates the propensity uses, and whose the outcome models.
_SELECTED_FOR = {
    "both": (("treatment",), ("treatment", "outcome")),
    "treatment": (("treatment",), ("treatment",)),
    "outcome": (("outcome",), ("outcome",)),
    "none": (None, None),
}


def arm_fit(scored: Scored) -> ArmFit:
    means, propensity = scored.predicted["outcome"], scored.predicted["treatment"][0, 0]
    treated, y = scored.observed["treatment"][0] == 1, scored.observed["outcome"]
    return ArmFit(treated, y, propensity, means[:, 0], means[:, 1], scored.weights)


@dataclass(frozen=True)
class AverageEffect(Estimand):
    """`effect` is one of `arm_scores.EFFECTS`, and `form` one of its `FORMS`."""

    effect: str
    form: str

    def nuisances(self, subjects: Subjects, design: Design) -> dict[str, Nuisance]:
        for_propensity, for_outcomes = _SELECTED_FOR[design.select]
        return {
            "treatment": Nuisance(
                (subjects.treatment,), design.propensity_model, "propensity_model", for_propensity
            ),
            "outcome": Nuisance(
                tuple(subjects.outcomes),
                design.outcome_model,
                "outcome_model",
                None if design.outcomes_use_all else for_outcomes,
                arms=subjects.treatment,
                always=tuple(subjects.outcome_covariates),
            ),
        }

    def solve(self, scored: Scored) -> Estimate:
        return arm_scores.estimate(arm_fit(scored), self.effect, self.form)
