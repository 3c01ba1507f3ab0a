"""What an estimand asks cross-fitting to learn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcde.data.column import Column
from distcde.effects.causal_data import CausalData
from distcde.effects.design import Design
from distcde.effects.target_coding import zero_one
from distcde.kernels.kinds import Floats
from distcde.learners.interface import Learner

# By the option `select`: whose covariates the propensity uses, and whose the outcome models.
_SELECTED_FOR: dict[str, tuple[tuple[str, ...] | None, tuple[str, ...] | None]] = {
    "both": (("treatment",), ("treatment", "outcome")),
    "treatment": (("treatment",), ("treatment",)),
    "outcome": (("outcome",), ("outcome",)),
    "none": (None, None),
}
# From this many rows, a needless column costs a propensity nothing, and a faint missed one biases the effect.
_TALL = 20_000


@dataclass(frozen=True, eq=False)
class NuisanceModel:
    """The conditional means of some targets, learnt on each split's training rows.

    Attributes
    ----------
    option : the user's option that chose the learner
    selected_for : the models whose selected covariates this one uses; None for every candidate.
        Of those that are `by_outcome`, only the same outcome's count.
    arms : a column of 0, 1, …, for each level of which the mean is predicted
    always : columns that the models use beside W, selected or not
    known : a propensity that is known by design, so that nothing is learnt
    doses : the values at which to predict, if `arms` is an amount
    by_outcome : it has a target for each outcome. Otherwise it describes the treatment.
    present : for each target, a 0/1 column of the rows that can teach it
    """

    targets: tuple[Column, ...]
    learner: Learner
    option: str
    selected_for: tuple[str, ...] | None
    arms: Column | None = None
    always: tuple[Column, ...] = ()
    known: Floats | None = None
    doses: Floats | None = None
    by_outcome: bool = False
    present: tuple[Column, ...] = ()

    @cached_property
    def is_propensity(self) -> bool:
        of_treatment = self.arms is None and not self.by_outcome
        return of_treatment and all(np.isin(each.values, (0, 1)).all() for each in self.targets)


def usual_models(data: CausalData, design: Design) -> dict[str, NuisanceModel]:
    """The treatment's mean, each outcome's by arm, and its chance of being observed if any is lost."""
    for_propensity, for_outcomes = _SELECTED_FOR[design.select]
    if design.select == "both" and len(data.weights) >= _TALL and design.debias:
        for_propensity = for_outcomes
    if data.known_propensity is not None:
        for_propensity = ()
        for_outcomes = None if for_outcomes is None else ("outcome",)
    exposures = [data.treatment]
    if len(data.arms) > 2:
        exposures = [zero_one(data.treatment.name, each) for each in data.exposures]
    treatment = NuisanceModel(
        tuple(exposures),
        design.propensity_model,
        "propensity_model",
        for_propensity,
        known=data.known_propensity,
    )
    outcome = NuisanceModel(
        tuple(data.outcomes),
        design.outcome_model,
        "outcome_model",
        None if design.outcomes_use_all else for_outcomes,
        arms=data.treatment,
        always=tuple(data.outcome_covariates),
        by_outcome=True,
    )
    if data.present is None:
        return {"treatment": treatment, "outcome": outcome}

    # Outcomes are learnt where they are present, also on whatever predicts their loss.
    observed = tuple(
        zero_one(f"{each.name} (observed)", seen) for each, seen in zip(data.outcomes, data.seen, strict=True)
    )
    if outcome.selected_for is not None:
        outcome = replace(outcome, selected_for=(*outcome.selected_for, "follow_up"))
    follow_up = replace(outcome, targets=observed, learner=design.propensity_model, option="propensity_model")
    return {"treatment": treatment, "outcome": replace(outcome, present=observed), "follow_up": follow_up}
