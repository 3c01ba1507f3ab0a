"""The mean of each arm, and its difference from the control and ratio to it, with few events allowed for."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distcde.effects.many_outcomes import Headline
from distcde.effects.numerics.few_events import TwoRisks, odds
from distcde.effects.numerics.inference import STATISTICS, Estimate, band, from_logs, in_range
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import arm_score, arm_sizes, balancing_weights, effect_score
from distcde.effects.score_inference import Inference
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import MANY
from distcde.kernels.row_design import effective_size


@dataclass(frozen=True, eq=False)
class ArmEffects:
    """Tables are (outcomes, arms, statistics), and those of a comparison lack the control.

    Outcomes that are `binary` get score intervals where their events are few. With `wald_differences`, as
    in the textbook estimator, only their means and ratios do, and a risk can leave its range.
    """

    inference: Inference
    effect: str
    form: str
    binary: Bools
    wald_differences: bool = False

    def solve(self, nuisances: Nuisances) -> Estimate:
        """The differences, running through the arms for one outcome after another."""
        by_arm = [effect_score(nuisances, self.effect, self.form, arm).solve() for arm in self._treated_arms]
        return Estimate.interleaved(by_arm)

    def differences(self) -> Floats:
        table = self._wald_differences.copy()
        if not self.wald_differences:
            for (outcome, arm), risks in self._few_events.items():
                limits = risks.difference(self.inference.critical)
                table[outcome, arm - 1, 2:] = *limits, risks.p_value(self.inference.degrees)
        return self._in_range(_holding_estimates(table), -1)

    def differences_in(self, part: Inference) -> Floats:
        """Those of a subgroup, in the order of `solve`."""
        return replace(self, inference=part).differences().reshape(-1, len(STATISTICS))

    def headline(self, name: str) -> Headline:
        def differences(inference: Inference) -> Floats:
            return replace(self, inference=inference).differences()

        return Headline.of(name, self.inference, differences, self.solve(self.inference.repeats[0]).influence)

    def band(self) -> Floats:
        """Limits that hold all of an outcome's differences at once."""
        by_outcome = np.split(self.solve(self.inference.repeats[0]).influence, len(self.binary))
        criticals = [self.inference.band_critical(each) for each in by_outcome]
        limits = np.array([band(*each) for each in zip(self._wald_differences, criticals, strict=True)])
        if not self.wald_differences:
            for (outcome, arm), risks in self._few_events.items():
                limits[outcome, arm - 1] = risks.difference(criticals[outcome])
        table = self._wald_differences.copy()
        table[..., 2:4] = limits
        return self._in_range(_holding_estimates(table), -1)[..., 2:4]

    def means(self) -> Floats:
        """The mean outcome of the effect's population in each arm."""
        table = self._wald_means.copy()
        for (outcome, arm), risks in self._few_events.items():
            table[outcome, [0, arm], 2], table[outcome, [0, arm], 3] = risks.limits(self.inference.critical)
        return self._in_range(_holding_estimates(table), 0)

    def ratios(self, in_odds: bool) -> Floats:
        """Of the risks or odds, by the delta method on their logs; NaN for other outcomes."""

        def log_ratio(nuisances: Nuisances, arm: int) -> Estimate:
            control, treated = self._mean(nuisances, 0), self._mean(nuisances, arm)
            risks = np.clip([control.value, treated.value], 0, 1)
            logs = np.log(odds(risks) if in_odds else risks)
            slopes = 1 / (risks * (1 - risks)) if in_odds else 1 / risks
            influence = slopes[1, :, None] * treated.influence - slopes[0, :, None] * control.influence
            allowance = slopes[1] ** 2 * treated.allowance + slopes[0] ** 2 * control.allowance
            return Estimate(logs[1] - logs[0], influence, influence, allowance)

        table = np.full((len(self.binary), len(self._treated_arms), len(STATISTICS)), np.nan)
        if not self.binary.any():
            return table
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            for arm in self._treated_arms:
                logs = self.inference.table(partial(log_ratio, arm=arm))
                table[self.binary, arm - 1] = from_logs(logs[self.binary])
        for (outcome, arm), risks in self._few_events.items():
            limits = risks.ratio(self.inference.critical, odds if in_odds else np.asarray)
            table[outcome, arm - 1, 2:] = *limits, risks.p_value(self.inference.degrees)
        return table

    def _in_range(self, table: Floats, least: int) -> Floats:
        return table if self.wald_differences else in_range(table, self.binary, least)

    @property
    def _treated_arms(self) -> range:
        return range(1, self.inference.repeats[0].arm_count)

    def _mean(self, nuisances: Nuisances, arm: int) -> Estimate:
        return arm_score(nuisances, self.effect, self.form, {arm: 1}).solve()

    @cached_property
    def _wald_differences(self) -> Floats:
        return self.inference.table(self.solve).reshape(len(self.binary), -1, len(STATISTICS))

    @cached_property
    def _wald_means(self) -> Floats:
        arms = (0, *self._treated_arms)
        return np.stack([self.inference.table(partial(self._mean, arm=arm)) for arm in arms], axis=1)

    @cached_property
    def _few_events(self) -> dict[tuple[int, int], TwoRisks]:
        """By outcome and arm, where it or the control has too few events for a normal approximation."""
        first, found = self.inference.repeats[0], {}
        for outcome in np.flatnonzero(self.binary).tolist():
            observed = first.observation_weighted(np.ones(first.y.shape))[outcome]
            weights = balancing_weights(first, self.effect) * observed
            # Weights can make a risk small though many rows had the event, as in a case-control sample.
            events = np.array(
                [
                    min(
                        effective_size(weights * (first.arms == arm) * (first.y[outcome] == y))
                        for y in (0, 1)
                    )
                    for arm in range(first.arm_count)
                ]
            )
            for arm in self._treated_arms:
                pair = [0, arm]
                if events[pair].min() < MANY / 2:
                    rows = np.array(arm_sizes(replace(first, weights=first.weights * observed), self.effect))
                    means, errors = self._wald_means[outcome, pair, :2].T
                    gap_error = self._wald_differences[outcome, arm - 1, 1]
                    found[outcome, arm] = TwoRisks.of(means, errors, rows[pair], gap_error, events[pair])
        return found


def _holding_estimates(table: Floats) -> Floats:
    """A doubly robust risk can stray outside [0, 1], where score limits never do."""
    table[..., 2] = np.minimum(table[..., 2], table[..., 0])
    table[..., 3] = np.maximum(table[..., 3], table[..., 0])
    return table
