"""Each arm's doubly robust distribution function, and the quantiles and limits that invert it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from distcde.api.effect_call import EffectCall
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.nuisance_models import usual_models
from distcde.effects.crossfit.shape_indices import scored_by_rank, shape_indices
from distcde.effects.design import USUAL_CLIP
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.many_outcomes import Headline
from distcde.effects.numerics.arm_distributions import ArmDistribution
from distcde.effects.numerics.inference import (
    RISK,
    RISK_DIFFERENCE,
    UNBOUNDED,
    held_within,
    pooled,
    two_sided,
)
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import arm_sizes, balancing_weights
from distcde.effects.numerics.tilt import cell_chances
from distcde.effects.numerics.unseen_events import risk_limits, risk_statistics
from distcde.effects.score_inference import Inference
from distcde.effects.study import Study
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import LEAST_DRAWS

# The ranks, within each arm, at which the conditional distribution is modelled; and those that are reported.
_CUTS = np.r_[0.02, 0.05, np.linspace(0.1, 0.9, 11), 0.95, 0.98]
_POINTS = np.linspace(0.05, 0.95, 19)
# A value that holds this share of an arm makes its quantile move in steps.
_TIED = 0.01


def quantile_effects(
    call: EffectCall, data: CausalData, levels: Floats, points: Floats | None
) -> Steps[tuple[Study, dict[str, Floats], list[Diagnostic], Callable[[], Headline]]]:
    """The study, the result's variables by name, the diagnostics, and the quantile effects as a headline."""
    if binary := [each.name for each in data.outcomes if len(np.unique(each.values[data.weights > 0])) == 2]:
        raise InputError(
            f"Outcome {binary[0]!r} has two values, so its quantiles say next to nothing. Use estimate_ate, "
            "whose risk difference is the whole effect on its distribution."
        )
    effect, count = call.design.effect, len(data.outcomes)
    models = usual_models(data, call.design)
    scores = [scored_by_rank(each, data.weights) for each in data.outcomes]
    models["outcome"] = replace(models["outcome"], targets=tuple(scores))
    fit = yield from call.cross_fit(data, models)
    indices = yield from shape_indices(fit, "outcome", scores, fit.predictions.values["outcome"])
    # After the normal scores come the indicators 1(y ≤ cut), which are debiased as far as their scores are.
    repeats, cuts = fit.repeats, np.empty((call.design.repeats, count, 2, len(_CUTS)))
    for repeat, at in product(range(len(repeats)), range(count)):
        cuts[repeat, at], *target = _indicators(repeats[repeat], effect, data.y[at], indices[at][repeat])
        repeats[repeat] = repeats[repeat].with_targets(*target)
    leads = np.r_[np.arange(count), np.repeat(np.arange(count), len(_CUTS))]
    study = yield from Study.of(fit, repeats=repeats, leads=leads)

    parts, by_outcome = [], []
    for at, y in enumerate(data.y):
        inference = study.inference.of_targets(slice(count + at * len(_CUTS), count + (at + 1) * len(_CUTS)))
        pairs = [
            [ArmDistribution(indicators, y, own[arm], arm, effect) for arm in (0, 1)]
            for indicators, own in zip(inference.repeats, cuts[:, at], strict=True)
        ]
        asked = _weighted_quantiles(y, data.weights, _POINTS) if points is None else points
        distributions = _cdf_tables(pairs, asked, inference, call.design.debias)
        by_outcome.append([_Inverted.of(pair, levels, inference) for pair in pairs])
        parts.append(_quantile_tables(by_outcome[-1], inference) | distributions)
    tables = {name: np.array([each[name] for each in parts]) for name in parts[0]}
    diagnostics = (yield from study.diagnose()) + _check_tails(study, levels)
    return study, tables, diagnostics, partial(_headline, by_outcome, study.inference, tables["qte"])


def _headline(by_outcome: list[list["_Inverted"]], inference: Inference, table: Floats) -> Headline:
    def effects(stricter: Inference) -> Floats:
        found = np.array([_quantile_tables(each, stricter)["qte"] for each in by_outcome])
        found[..., 2] = np.minimum(found[..., 2], table[..., 2])
        found[..., 3] = np.maximum(found[..., 3], table[..., 3])
        return found

    influence = np.vstack([each[0].influence for each in by_outcome])
    sizes = np.sqrt(inference.sampling.variance(influence, inference.repeats[0].weights))
    scales = table[..., 1].ravel() / np.maximum(sizes, 1e-300)
    return Headline.of("qte", inference, effects, influence * scales[:, None])


def _weighted_quantiles(y: Floats, weights: Floats, levels: Floats) -> Floats:
    return np.quantile(y[weights > 0], levels, weights=weights[weights > 0], method="inverted_cdf")


def _indicators(
    nuisances: Nuisances, effect: str, y: Floats, indices: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each arm's cuts, whether each row lies under those of its own, and the chances of that in each arm."""
    bounded = replace(nuisances, propensity=nuisances.propensity.clip(USUAL_CLIP, 1 - USUAL_CLIP))
    balancing, cuts, chances = balancing_weights(bounded, effect), [], []
    for arm in (0, 1):
        rows = nuisances.arms == arm
        cuts.append(_weighted_quantiles(y, balancing * rows, _CUTS))
        terms = np.vstack([indices[arm], bounded.log_odds])
        cells = cell_chances(terms, np.searchsorted(cuts[arm], y), nuisances.weights * rows, len(_CUTS) + 1)
        chances.append(np.cumsum(cells, axis=0)[:-1])
    return np.array(cuts), 1.0 * (y <= np.array(cuts)[nuisances.arms].T), np.stack(chances, axis=1)


def _cdf_tables(
    pairs: list[list[ArmDistribution]], points: Floats, inference: Inference, debias: bool
) -> dict[str, Floats]:
    weights = [each.weights for each in inference.repeats]
    sampling = inference.sampling
    curves = [[pair[arm].cdf(points) for pair in pairs] for arm in (0, 1)]
    curves.append([treated - control for control, treated in zip(*curves, strict=True)])
    values, plain = np.array([pooled(each, weights, sampling) for each in curves]).swapaxes(0, 1)
    # Beyond an arm's last row the scores show no error at all.
    one_row = 1 / np.square(arm_sizes(pairs[0][0].indicators, pairs[0][0].effect))[:, None]
    spans = RISK, RISK, RISK_DIFFERENCE
    if debias:
        # As in `event_variance`, for rows that count alike.
        events = one_row * (1 - 2 * values[:2].clip(*RISK)) ** 2
        variances, events = plain**2, np.vstack([events, events.max(axis=0)])
        values[2] += np.diff(values[:2].clip(*RISK) - values[:2], axis=0)[0]
    else:
        floors = 2 * np.vstack([one_row, one_row.sum()])
        variances, events = plain**2 + floors, np.zeros(plain.shape)
    tables, bands = [], []
    for value, variance, event, span, by_repeat in zip(values, variances, events, spans, curves, strict=True):
        # The textbook's limits are drawn round the estimate where it falls, and are then cut off.
        start = span if debias else UNBOUNDED
        table = risk_statistics(value, variance, event, inference.degrees, inference.level, start)
        tables.append(held_within(table, span))
        critical = inference.band_critical(by_repeat[0].influence)
        bands.append(risk_limits(value, variance, event, critical, start).clip(*span))
    arm_tables = np.array(tables[:2])
    arm_tables[..., 4] = np.nan
    return {
        "value": points,
        "arm_cdf": arm_tables,
        "arm_cdf_band": np.array(bands[:2]),
        "cdf_effect": tables[2],
        "cdf_effect_band": bands[2],
    }


@dataclass(frozen=True, eq=False)
class _Inverted:
    """Limits of quantiles from those of the distribution function (Woodruff). They need no density."""

    pair: list[ArmDistribution]
    levels: Floats
    quantiles: Floats
    errors: Floats
    correlation: Floats
    influence: Floats

    @classmethod
    def of(cls, pair: list[ArmDistribution], levels: Floats, inference: Inference) -> "_Inverted":
        weights, sampling = pair[0].indicators.weights, inference.sampling
        quantiles = np.array([each.quantile(levels) for each in pair])
        # A quantile at a heap may move either way, so the noisier of the heap's two ends counts.
        sides = np.array(
            [
                [each.cdf(side).influence for each, side in zip(pair, points, strict=True)]
                for points in (quantiles, np.nextafter(quantiles, -np.inf))
            ]
        )
        sizes = np.sqrt(sampling.variance(sides.reshape(-1, len(weights)), weights)).reshape(sides.shape[:3])
        errors = np.maximum(sizes.max(axis=0), 1e-300)
        control, treated = np.where((sizes[0] >= sizes[1])[..., None], sides[0], sides[1]) / errors[..., None]
        variance = sampling.variance(treated - control, weights)
        counted = weights > 0
        # The errors of two arms that move in steps do not cancel.
        tied = np.max(
            [
                np.mean(each.y[(each.indicators.arms == each.arm) & counted] == own[:, None], axis=1)
                for each, own in zip(pair, quantiles, strict=True)
            ],
            axis=0,
        )
        correlation = np.clip(1 - variance / 2, -1, np.where(tied > max(_TIED, 3 / counted.sum()), 0, 1))
        allowances = [each.cdf(own).allowance for each, own in zip(pair, quantiles, strict=True)]
        widened = np.hypot(errors, np.sqrt(np.array(allowances)))
        correlation *= np.prod(errors / widened, axis=0)
        return cls(pair, levels, quantiles, widened, correlation, treated - control)

    def margins(self, critical: float) -> Floats:
        """How far down and up each arm's quantiles, and then their difference, may lie: (3, 2, levels)."""
        control, treated = (
            np.abs([each.quantile(self.levels + sign * critical * error) - centre for sign in (-1, 1)])
            for each, error, centre in zip(self.pair, self.errors, self.quantiles, strict=True)
        )
        both = np.sqrt(treated**2 + control[::-1] ** 2 - 2 * self.correlation * treated * control[::-1])
        return np.array([control, treated, both])


def _quantile_tables(found: list[_Inverted], inference: Inference) -> dict[str, Floats]:
    """`found` has one for each repeat."""
    values = np.array([[*each.quantiles, each.quantiles[1] - each.quantiles[0]] for each in found])
    centre = np.median(values, axis=0)

    def limits(critical: float) -> Floats:
        squares = (
            np.array([each.margins(critical) for each in found]) ** 2
            + (critical * (values - centre)[:, :, None]) ** 2
        )
        return centre[..., None] + np.sqrt(np.median(squares, axis=0)).swapaxes(1, 2) * [-1, 1]

    low, high = np.moveaxis(limits(critical := inference.critical), -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        deviates = np.nan_to_num(critical * np.abs(centre) / np.abs(centre - np.where(centre > 0, low, high)))
    table = np.stack(
        [centre, (high - low) / (2 * critical), low, high, two_sided(deviates, inference.degrees)], axis=-1
    )
    table[:2, :, 4] = np.nan
    joint = inference.band_critical(found[0].influence)
    # Where the arms' errors cancel, a step in one arm's limit alone can narrow their difference's.
    least, most = limits(joint)[2].T
    band = np.stack([np.minimum(least, low[2]), np.maximum(most, high[2])], axis=-1)
    return {"arm_quantile": table[:2], "qte": table[2], "qte_band": band}


def _check_tails(study: Study, levels: Floats) -> list[Diagnostic]:
    rows = min(arm_sizes(study.inference.repeats[0], study.design.effect))
    thin = levels[rows * np.minimum(levels, 1 - levels) < LEAST_DRAWS].round(6).tolist()
    message = (
        f"One arm counts as only {rows:,.0f} rows, of which under {LEAST_DRAWS} lie beyond the quantiles "
        f"{listing(thin)}. Their intervals may cover too rarely: take `quantiles` nearer to 0.5."
    )
    return [Diagnostic("few_rows", message)] if thin else []
