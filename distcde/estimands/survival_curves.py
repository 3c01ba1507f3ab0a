"""From censored times to each arm's risk and restricted mean, by way of the average effect's own score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from distcde.api.effect_call import EffectCall
from distcde.data.column import Column
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Diagnostic, notes
from distcde.effects.diagnostics.overlap import EXTREME_ODDS, LEAST_SUPPORT, must_extrapolate
from distcde.effects.many_outcomes import Headline
from distcde.effects.numerics.few_events import TwoRisks
from distcde.effects.numerics.hazards import ArmHazards, FollowUp, Hazard, cell_ends, hazard_indices
from distcde.effects.numerics.inference import Estimate, band
from distcde.effects.numerics.nuisances import Nuisances, centred
from distcde.effects.numerics.score import arm_score, balancing_weights, population
from distcde.effects.score_inference import Inference
from distcde.effects.study import Study
from distcde.effects.target_coding import amount
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import level_means, others_means
from distcde.kernels.limits import FEW, LEAST_DRAWS, ROUNDING
from distcde.kernels.ranks import value_codes
from distcde.kernels.row_design import effective_size

# The curves that are drawn have this many points, and the horizons.
_POINTS = 201
# The control, the treated, and their difference.
_CONTRASTS = ({0: 1}, {1: 1}, {1: 1, 0: -1})


@dataclass(frozen=True, eq=False)
class _Uncensored:
    """One repeat's.

    Attributes
    ----------
    nuisances : their first targets lead the others, and are each outcome's mean time up to the last horizon
    support : (outcomes, horizons), the share of rows that could be followed so long
    curves : (outcomes, arms, times), the models' average survival
    """

    nuisances: Nuisances
    support: Floats
    curves: Floats


def survival_effects(
    call: EffectCall, data: CausalData, asked: Floats | None
) -> Steps[tuple[Study, dict[str, Floats], list[Diagnostic], Callable[[], Headline]]]:
    """The study, the result's variables by name, the diagnostics, and the risk differences' headline."""
    events = np.array([each.seen for each in data.outcomes])
    horizons, cut_short = _round_horizons(data) if asked is None else (asked, [])
    _require_follow_up(data, events, horizons)
    follow_ups = [FollowUp.until(*each, horizons[-1]) for each in zip(data.y, events, strict=True)]
    residuals = np.array([each.martingale_residuals(data.treated, data.weights) for each in follow_ups])
    fit = yield from call.cross_fit(data, _models(call, data, residuals))
    times, found = np.union1d(np.linspace(0, horizons[-1], _POINTS), horizons), []
    for repeat in range(call.design.repeats):
        predicted = yield from _predicted_residuals(fit, repeat, residuals)
        found.append(_uncensored(fit, repeat, follow_ups, *predicted, horizons, times))
    count, each = len(follow_ups), 2 * len(horizons)
    leads = np.r_[np.arange(count), np.repeat(np.arange(count), each)]
    study = yield from Study.of(fit, "restricted mean", [own.nuisances for own in found], leads)

    support = np.mean([own.support for own in found], axis=0)
    diagnostics = _check_support(horizons, support, asked is None)
    shown = np.ones(len(horizons), dtype=bool)
    if asked is None and not diagnostics:
        shown = support.min(axis=0) >= LEAST_SUPPORT
    horizons, places = horizons[shown], count + np.flatnonzero(np.tile(shown, 2))
    by_outcome = [
        _SurvivalTables(study, own, horizons, places + at * each) for at, own in enumerate(follow_ups)
    ]
    drawn = times <= horizons[-1]
    shapes = np.mean([own.curves[..., drawn] for own in found], axis=0)
    parts = [own.tables(times[drawn], shape) for own, shape in zip(by_outcome, shapes, strict=True)]
    tables = {name: np.array([own[name] for own in parts]) for name in parts[0]}
    tables |= {"horizon": horizons, "time": times[drawn], "horizon_support": support[:, shown]}
    diagnostics += cut_short + _check_at_risk(data, tables) + (yield from study.diagnose())
    return study, tables, diagnostics, partial(_headline, by_outcome, study.inference)


def _round_horizons(data: CausalData) -> tuple[Floats, list[Diagnostic]]:
    """Five to ten round times, up to the last at which each arm still has enough rows at risk."""
    ends = []
    for times in data.y:
        for arm in (data.treated, ~data.treated):
            own = np.sort(times[arm & (data.weights > 0)])
            ends.append(own[-min(max(FEW, int(NOTABLE_SHARE * len(own))), len(own) // 2)])
    if not (end := min(ends)) > 0:
        raise InputError(
            "In one arm nearly every time is 0, so there is no follow-up to compare. For the events at time "
            "0 alone, give their indicator to estimate_ate."
        )
    steps = np.array([0.1, 0.2, 0.25, 0.5, 1]) * 10.0 ** np.floor(np.log10(end))
    # Between whole times nothing happens.
    steps = np.ceil(steps) if np.all(data.y % 1 == 0) else steps
    step = steps[np.argmax(end / steps < FEW + 1)]
    horizons = np.array([float(f"{each * step:.12g}") for each in range(1, int(end / step + ROUNDING) + 1)])
    longer = [
        each.name
        for each, own in zip(data.outcomes, np.reshape(ends, (-1, 2)), strict=True)
        if min(own) > 2 * end
    ]
    message = (
        f"The outcomes share their horizons, which end at {horizons[-1]:g}, though {listing(longer)} can be "
        "followed for much longer. Estimate those in a call of their own."
    )
    return horizons, notes([message] if longer else [])


def _require_follow_up(data: CausalData, events: Bools, horizons: Floats) -> None:
    """Past an arm's last row its curve is unknown, unless that has reached zero."""
    for outcome, seen in zip(data.outcomes, events, strict=True):
        for arm, label in enumerate(data.arms):
            rows = (data.arm_codes == arm) & (data.weights > 0)
            last = outcome.values[rows].max()
            if horizons[-1] > last and not seen[rows & (outcome.values == last)].all():
                raise InputError(
                    f"Follow-up of {outcome.name!r} ends at {last:g} where {data.treatment.name!r} = "
                    f"{label!r}, so nothing is known of {listing(horizons[horizons > last].tolist())}. Give "
                    f"`horizons` up to {last:g}, in the units of {outcome.name!r}."
                )


def _models(call: EffectCall, data: CausalData, residuals: Floats) -> dict[str, NuisanceModel]:
    """Whatever drives the censoring must be in the event's model too, and the reverse."""
    treatment, outcome = usual_models(data, call.design).values()
    if outcome.selected_for is not None:
        outcome = replace(outcome, selected_for=(*outcome.selected_for, "censoring"))

    def targets(process: int) -> tuple[Column, ...]:
        return tuple(
            amount(each.name, own[process]) for each, own in zip(data.outcomes, residuals, strict=True)
        )

    return {
        "treatment": treatment,
        "outcome": replace(outcome, targets=targets(0)),
        "censoring": replace(outcome, targets=targets(1)),
    }


def _predicted_residuals(fit: CrossFit, repeat: int, residuals: Floats) -> Steps[tuple[Floats, Floats]]:
    """Each martingale residual's held-out mean, (outcomes, 2, arms, n), and its smooths by what those lack.

    A smooth of what the models leave would hold each row's own event, through the models that it taught.
    """
    weights, predicted = fit.plan.weights[repeat], fit.predictions.values
    means = np.nan_to_num(np.stack([predicted[name][repeat] for name in ("outcome", "censoring")], axis=1))
    # A model's level is low in just those folds whose rows are high, since it has not seen them.
    means -= level_means(means, weights, fit.plan.folds[repeat])
    factors = [value_codes(each.values) for each in (*fit.factors.absorbed, *fit.factors.unrelated)]
    smooths = np.empty((len(factors) + (fit.ridge is not None), *means.shape))
    if not fit.design.debias:
        return means, smooths[:0]
    # What raises the risk mostly does so in both arms, but each arm may lose its rows for reasons of its own.
    for process, arms, rows in ((0, slice(None), True), (1, 0, ~fit.data.treated), (1, 1, fit.data.treated)):
        own = centred(residuals[:, process], weights * rows)
        found = [others_means(own, weights * rows, codes, None) for codes in factors]
        if fit.ridge is not None:
            found.append((yield from fit.ridge.smooth(own, weights * rows))[0])
        for smooth, each in zip(smooths, found, strict=True):
            smooth[:, process, arms] = each if process else each[:, None]
    return means, smooths


def _uncensored(
    fit: CrossFit,
    repeat: int,
    follow_ups: Sequence[FollowUp],
    learnt: Floats,
    smooths: Floats,
    horizons: Floats,
    times: Floats,
) -> _Uncensored:
    nuisances, design = fit.repeats[repeat], fit.design
    weights = nuisances.weights
    if not fit.predictions.columns and fit.data.known_propensity is None:
        # With nothing to learn, the folds' shares of treated would only jitter Kaplan and Meier's weights.
        nuisances = replace(nuisances, propensity=nuisances.unadjusted().propensity)
    (bounded,) = Inference.of([nuisances], fit.data, design).repeats
    balancing = balancing_weights(bounded, design.effect)
    belonging = np.nan_to_num(population(bounded, design.effect)) * bounded.weights
    log_odds = np.nan_to_num(bounded.log_odds)
    log_odds -= level_means(log_odds, weights, fit.plan.folds[repeat])
    y = np.zeros((len(follow_ups), 2 * len(horizons), len(weights)))
    means, curves = np.empty((*y.shape[:2], 2, len(weights))), np.empty((len(y), 2, len(times)))
    support = np.empty((len(y), 2, len(horizons)))
    for (at, follow_up), arm in product(enumerate(follow_ups), (0, 1)):
        rows = (nuisances.arms == arm) & (weights > 0)
        plain = follow_up.curves(rows, weights)
        indices = hazard_indices(plain, learnt[at, :, arm], smooths[:, at, :, arm], log_odds)
        own, ends = [each[:, rows] for each in indices], cell_ends(follow_up.times[rows], horizons)
        hazards = ArmHazards(Hazard.fit(plain[0], ends, own[0]), Hazard.fit(plain[1], ends, own[1]), horizons)
        means[at, :, arm], curves[at, arm] = hazards.means(indices[0], belonging, times)
        y[at][:, rows], followed = hazards.outcomes(own[0], own[1], balancing[rows])
        support[at, arm] = np.average(followed > 1 / EXTREME_ODDS, axis=1, weights=balancing[rows])
    leading = replace(nuisances, y=horizons[-1] * (1 - y[:, -1]), means=horizons[-1] * (1 - means[:, -1]))
    return _Uncensored(
        leading.with_targets(np.concatenate(y), np.concatenate(means)), support.min(axis=1), curves
    )


@dataclass(frozen=True, eq=False)
class _SurvivalTables:
    """One outcome's tables. `targets` are its places among the study's: the risks, then the shares lost."""

    study: Study
    follow_up: FollowUp
    horizons: Floats
    targets: Ints

    def solve(self, nuisances: Nuisances, signs: dict[int, int]) -> Estimate:
        own = nuisances.of_targets(self.targets)
        return arm_score(own, self.study.design.effect, "aipw", signs).solve()

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        """Plain and effective counts of the rows with the event and those at risk: (2, arms, horizons)."""
        first, follow_up = self.study.inference.repeats[0], self.follow_up
        weights = balancing_weights(first, self.study.design.effect)
        found = np.empty((2, 2, 2, len(self.horizons)))
        for at, horizon in enumerate(self.horizons):
            failed = follow_up.events & (follow_up.times <= horizon)
            for status, rows in enumerate((failed, (follow_up.times >= horizon) & ~failed)):
                for arm in (0, 1):
                    own = weights[rows & (first.arms == arm)]
                    found[:, status, arm, at] = np.count_nonzero(own), effective_size(own)
        return found[0], found[1]

    def shares(self, inference: Inference) -> Floats:
        """`STATISTICS` of the `_CONTRASTS`, as (3, targets, statistics)."""
        table = np.array([inference.table(partial(self.solve, signs=each)) for each in _CONTRASTS])
        if self.study.design.debias:
            # A risk never falls, and nor does the share of the time that is lost.
            table[:2, :, 0] = np.sort(table[:2, :, 0].reshape(4, -1)).reshape(2, -1).clip(0, 1)
            table[2, :, 0] = table[1, :, 0] - table[0, :, 0]
        return table

    def with_limits(self, shares: Floats, criticals: Floats | float) -> Floats:
        """Wilson's, at the precision that each share's error implies. `criticals` may be (3, targets)."""
        table, criticals = shares.copy(), np.broadcast_to(criticals, shares.shape[:2])
        table[..., 2:4] = band(table, criticals[..., None])
        if not self.study.design.debias:
            return table
        failed, surviving = self.counts[1]
        degrees = self.study.inference.degrees
        known, events = np.tile(failed + surviving, 2), np.hstack([np.minimum(failed, surviving), failed])
        for at in range(table.shape[1]):
            (*means, _), (*errors, gap) = table[:, at, :2].T
            risks = TwoRisks.of(np.array(means), np.array(errors), known[:, at], gap, events[:, at])
            for arm in (0, 1):
                table[arm, at, 2:4] = np.array(risks.limits(criticals[arm, at]))[:, arm]
            table[2, at, 2:] = *risks.difference(criticals[2, at]), risks.p_value(degrees)
        return table

    def differences(self, inference: Inference) -> Floats:
        return self.with_limits(self.shares(inference), inference.critical)[2, : len(self.horizons)]

    def tables(self, times: Floats, shapes: Floats) -> dict[str, Floats]:
        inference, count = self.study.inference, len(self.horizons)
        influences = [self.solve(inference.repeats[0], each).influence for each in _CONTRASTS]
        joint = [[inference.band_critical(half) for half in np.split(each, 2)] for each in influences]
        shares = self.shares(inference)
        table = self.with_limits(shares, inference.critical)
        bands = self.with_limits(shares, np.repeat(joint, count, axis=1))
        table[:2, :, 4] = np.nan
        tables: dict[str, Floats] = {}
        for ending, own, columns in (("", table, slice(None)), ("_band", bands, slice(2, 4))):
            risks, lost = np.split(own, 2, axis=1)
            tables |= {
                f"arm_survival{ending}": _reversed(risks[:2], 1, 1)[..., columns],
                f"risk_difference{ending}": risks[2][..., columns],
                f"arm_rmst{ending}": _reversed(lost[:2], 1, self.horizons)[..., columns],
                f"rmst_difference{ending}": _reversed(lost[2], 0, self.horizons)[..., columns],
            }
        data, (failed, at_risk) = self.study.data, self.counts[0].astype(np.int64)
        plain = [self.follow_up.curves(rows, data.weights)[0] for rows in (~data.treated, data.treated)]
        estimates = zip(shapes, tables["arm_survival"][..., 0], strict=True)
        return tables | {
            "events": failed,
            "at_risk": at_risk,
            "survival_curve": np.array([self._between_horizons(times, *each) for each in estimates]),
            "kaplan_meier": np.array([each.survival(times) for each in plain]),
        }

    def _between_horizons(self, times: Floats, shape: Floats, survival: Floats) -> Floats:
        """The estimates, joined by the steps of the models' own curve."""
        # Time breaks the ties of a stretch with no event.
        rising = ROUNDING * times / times[-1] - shape
        return np.interp(rising, np.r_[-1, rising[np.isin(times, self.horizons)]], np.r_[1, survival])


def _reversed(table: Floats, whole: float, scale: Floats | float) -> Floats:
    """The `STATISTICS` of scale·(whole − x), from those of x."""
    value, error, low, high, p_value = np.moveaxis(table, -1, 0)
    ends = [scale * (whole - each) for each in (high, low)]
    return np.stack([scale * (whole - value), scale * error, *ends, p_value], axis=-1)


def _headline(curves: Sequence[_SurvivalTables], inference: Inference) -> Headline:
    def differences(stricter: Inference) -> Floats:
        return np.array([each.differences(stricter) for each in curves])

    parts = [np.split(each.solve(inference.repeats[0], _CONTRASTS[2]).influence, 2)[0] for each in curves]
    return Headline.of("risk_difference", inference, differences, np.vstack(parts))


def _check_support(horizons: Floats, support: Floats, chosen_here: bool) -> list[Diagnostic]:
    poor = support.min(axis=0) < LEAST_SUPPORT
    if not must_extrapolate(poor, chosen_here):
        return []
    message = (
        f"Given their covariates, up to {1 - support.min():.0%} of the rows had next to no chance of being "
        f"followed until {listing(horizons[poor].tolist(), 4)}, as happens to those who were enrolled late. "
        "Their risk is extrapolated from the others', and the intervals assume that its trend goes on. "
        "Earlier `horizons` need no such assumption. If a column was measured during follow-up, leave it "
        "out with `exclude`."
    )
    return [Diagnostic("follow_up", message)]


def _check_at_risk(data: CausalData, tables: dict[str, Floats]) -> list[Diagnostic]:
    alive = tables["arm_survival"][..., 0] > NOTABLE_SHARE
    thin = np.any((tables["at_risk"] < LEAST_DRAWS) & alive, axis=(0, 1))
    message = (
        f"Under {LEAST_DRAWS} rows of one arm of {data.treatment.name!r} are still followed at "
        f"{listing(tables['horizon'][thin].tolist())}, so the intervals there are rough. Take "
        "earlier `horizons`."
    )
    return [Diagnostic("few_rows", message)] if thin.any() else []
