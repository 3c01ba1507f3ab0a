"""The average effect of a binary treatment: on everyone, the treated, the controls, or where they overlap."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distcde.effects.causal_data import CausalData
from distcde.effects.design import Design
from distcde.effects.estimand import Estimand, Inference, Nuisance, Scored
from distcde.effects.estimands.follow_up import reach_of, with_follow_up
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.few_events import TwoRisks, odds
from distcde.effects.numerics.inference import STATISTICS, Estimate, from_logs
from distcde.effects.target_coding import zero_one
from distcde.kernels.kinds import Floats
from distcde.kernels.row_design import effective_size

# By the option `select`: whose covariates the propensity uses, and whose the outcome models.
_SELECTED_FOR: dict[str, tuple[tuple[str, ...] | None, tuple[str, ...] | None]] = {
    "both": (("treatment",), ("treatment", "outcome")),
    "treatment": (("treatment",), ("treatment",)),
    "outcome": (("outcome",), ("outcome",)),
    "none": (None, None),
}
_FEW_EVENTS = 15
# From this many rows, a needless column costs a propensity nothing, and a faint missed one biases the effect.
_TALL = 20_000


def arm_fit(scored: Scored) -> ArmFit:
    means, propensity = scored.predicted["outcome"], scored.predicted["treatment"][0, 0]
    treated, y = scored.observed["treatment"][0] == 1, scored.observed["outcome"]
    return ArmFit(treated, y, propensity, means[:, 0], means[:, 1], scored.weights, reach_of(scored, treated))


def as_scored(fit: ArmFit) -> Scored:
    predicted = {"treatment": fit.propensity[None, None], "outcome": np.stack([fit.mu0, fit.mu1], axis=1)}
    observed = {"treatment": 1.0 * fit.treated[None], "outcome": fit.y}
    return Scored(observed | ({} if fit.reach is None else {"reach": fit.reach}), predicted, fit.weights)


def arm_nuisances(data: CausalData, design: Design) -> dict[str, Nuisance]:
    """The treatment's mean, each outcome's by arm, and its chance of being observed if any is lost."""
    for_propensity, for_outcomes = _SELECTED_FOR[design.select]
    if design.select == "both" and len(data.weights) >= _TALL and design.debias:
        for_propensity = for_outcomes
    if data.known_propensity is not None:
        for_propensity, for_outcomes = (), for_outcomes and ("outcome",)
    exposures = [data.treatment]
    if len(data.arms) > 2:
        exposures = [zero_one(data.treatment.name, each) for each in data.exposures]
    nuisances = {
        "treatment": Nuisance(
            tuple(exposures),
            design.propensity_model,
            "propensity_model",
            for_propensity,
            known=data.known_propensity,
        ),
        "outcome": Nuisance(
            tuple(data.outcomes),
            design.outcome_model,
            "outcome_model",
            None if design.outcomes_use_all else for_outcomes,
            arms=data.treatment,
            always=tuple(data.outcome_covariates),
            by_outcome=True,
        ),
    }
    return nuisances if data.present is None else with_follow_up(nuisances, data, design)


@dataclass(frozen=True)
class AverageEffect(Estimand):
    """`effect` is one of `arm_scores.EFFECTS`, and `form` one of its `FORMS`.

    The outcomes at the places `risks` are 0 or 1, and get score intervals where their events are few.
    """

    effect: str
    form: str
    risks: tuple[int, ...] = ()

    def nuisances(self, data: CausalData, design: Design) -> dict[str, Nuisance]:
        return arm_nuisances(data, design)

    def solve(self, scored: Scored) -> Estimate:
        return arm_scores.estimate(arm_fit(scored), self.effect, self.form)

    def statistics(self, inference: Inference) -> Floats:
        table = inference(self.solve)
        for outcome, risks in self._few_events(inference).items():
            table[outcome, 2:] = *risks.difference(inference.critical), risks.p_value(inference.degrees)
        return _holding_estimates(table)

    def arm_means(self, inference: Inference) -> Floats:
        """The mean outcome of the effect's population in each arm, as (outcomes, arms, statistics)."""
        table = self._plain_arm_means(inference)
        for outcome, risks in self._few_events(inference).items():
            table[outcome, :, 2], table[outcome, :, 3] = risks.limits(inference.critical)
        return _holding_estimates(table)

    def ratio(self, inference: Inference, in_odds: bool) -> Floats:
        """Of the risks or odds; NaN for other outcomes. The standard error is on the ratio's scale."""

        def log_ratio(scored: Scored) -> Estimate:
            control, treated = (self._arm_mean(scored, arm) for arm in (0, 1))
            risks = np.clip([control.value, treated.value], 0, 1)
            logs, slopes = (
                (np.log(odds(risks)), 1 / (risks * (1 - risks))) if in_odds else (np.log(risks), 1 / risks)
            )
            influence = slopes[1, :, None] * treated.influence - slopes[0, :, None] * control.influence
            return Estimate(logs[1] - logs[0], influence, influence)

        table = np.full((len(inference.repeats[0].observed["outcome"]), len(STATISTICS)), np.nan)
        if not self.risks:
            return table
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            table[list(self.risks)] = from_logs(inference(log_ratio)[list(self.risks)])
        for outcome, risks in self._few_events(inference).items():
            table[outcome, 2:] = (
                *risks.ratio(inference.critical, odds if in_odds else np.asarray),
                risks.p_value(inference.degrees),
            )
        return table

    def _arm_mean(self, scored: Scored, arm: int) -> Estimate:
        return arm_scores.estimate(arm_fit(scored), self.effect, self.form, arm)

    def _plain_arm_means(self, inference: Inference) -> Floats:
        return np.stack([inference(partial(self._arm_mean, arm=arm)) for arm in (0, 1)], axis=1)

    def _few_events(self, inference: Inference) -> dict[int, TwoRisks]:
        if not self.risks:
            return {}
        fit, found = arm_fit(inference.repeats[0]), {}
        means, errors = self._plain_arm_means(inference), inference(self.solve)[:, 1]
        weights = arm_scores.balancing_weights(fit, self.effect)
        for at in self.risks:
            # Weights can make a risk small though many rows had the event, as in a case-control sample.
            events = np.array(
                [
                    [
                        effective_size(weights * arm * fit.reached(1.0 * (fit.y == value))[at])
                        for value in (1, 0)
                    ]
                    for arm in (~fit.treated, fit.treated)
                ]
            )
            if events.min() < _FEW_EVENTS:
                rows = np.array(
                    arm_scores.arm_sizes(
                        replace(fit, weights=fit.weights * fit.reached(np.ones(fit.y.shape))[at]), self.effect
                    )
                )
                found[at] = TwoRisks.of(
                    means[at, :, 0], means[at, :, 1], rows, errors[at], events.min(axis=1)
                )
        return found


def _holding_estimates(table: Floats) -> Floats:
    """A doubly robust risk can stray outside [0, 1], where score limits never do."""
    table[..., 2], table[..., 3] = (
        np.minimum(table[..., 2], table[..., 0]),
        np.maximum(table[..., 3], table[..., 0]),
    )
    return table
