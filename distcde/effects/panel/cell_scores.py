"""From one comparison's nuisances to its effects, with each unit's influence and the controls' weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcde.effects.numerics.bias_bounds import bias_scale
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import balancing_weights, effect_score
from distcde.effects.panel.calibration import Calibration
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import level_sums
from distcde.kernels.limits import FEW, MANY
from distcde.kernels.row_design import effective_size


@dataclass(frozen=True, eq=False)
class Solved:
    """One repeat, with a row for each outcome and cell. `weights` sum to one in each arm.

    `allowance` is as in `Estimate`, and `scale` and its influence are the `bias_scale`.
    `signed` has each cell's weights, as in `Calibration`, or one row if there is no driver to part them.
    """

    value: Floats
    influence: Floats
    allowance: Floats
    residuals: Floats
    scale: Floats
    scale_influence: Floats
    weights: Floats
    calibration: Calibration | None = None
    signed: Sequence[Floats] = ()


def scored(nuisances: Nuisances, form: str, controls: float) -> Solved:
    """By the usual score of an ATT. The controls count as so many equal clusters."""
    estimate, treated = effect_score(nuisances, "att", form).solve(), nuisances.arms == 1
    influence = estimate.influence
    if controls < MANY:  # Measured from their own mean, they hide one part in so many of their variance.
        influence = influence * np.where(treated, 1, np.sqrt(1 + 1 / max(controls - 1, 1)))
    weights = balancing_weights(nuisances, "att")
    weights = weights / np.where(treated, weights @ treated, weights @ ~treated)
    residuals, allowance = np.nan_to_num(nuisances.residuals), np.asarray(estimate.allowance)
    return Solved(estimate.value, influence, allowance, residuals, *bias_scale(nuisances, "att"), weights)


def calibrated(
    nuisances: Nuisances, count: int, terms: Floats, drivers: Ints, clusters: Ints, small: bool, bounded: bool
) -> Solved:
    """By least squares on what the learners left of the first `count` targets.

    `drivers` (any, cells) are the places of later targets that are terms too, or −1. A `small` cohort is
    left to `borrowed`.
    """
    treated, survey = nuisances.arms == 1, nuisances.weights
    weights = balancing_weights(nuisances, "att")
    weights = bounded_odds(weights, survey, treated) if bounded else weights
    left = np.nan_to_num(nuisances.y - nuisances.means[:, 0])
    value, (influence, residuals, restored) = np.empty(count), np.empty((3, count, len(treated)))
    # Without drivers all cells have the same weights. With them, those of the last cell are reported.
    cells, signed = drivers.shape[1] if len(drivers) else 1, []
    for cell in range(cells):
        rows, own = slice(cell, count, cells), drivers[:, cell]
        fit = Calibration.of(np.vstack([left[own[own >= 0]], terms]), treated, weights, clusters)
        value[rows], residuals[rows] = fit.solve(left[rows])
        restored[rows] = fit.restored(residuals[rows])
        influence[rows] = restored[rows] * fit.signed
        signed.append(fit.signed)
    if not small:  # Each of the cohort's clusters hides its own share of its variance.
        influence /= np.sqrt(1 - np.bincount(clusters, fit.shares * treated)[clusters] * treated)
    part = nuisances.of_targets(slice(count))
    allowance = np.asarray(effect_score(part, "att", "hajek").solve().allowance)
    means = part.means.copy()
    means[:, 0] = part.y - residuals
    scale, on_scale = bias_scale(replace(part, means=means, raw_propensity=None), "att")
    # Calibration lengthens the Riesz representer beyond what the propensity implies.
    after, before = np.divide([fit.weights**2, fit.shares**2], np.where(survey > 0, survey, 1)).sum(axis=1)
    ratio = np.sqrt(after / before)
    return Solved(
        value, influence, allowance, restored, ratio * scale, ratio * on_scale, fit.weights, fit, signed
    )


def bounded_odds(weights: Floats, survey: Floats, treated: Bools) -> Floats:
    """At odds over the root of the cohort's size, one control would add more variance than all of it.

    Where the controls are so few that ordinary ones come near that, the bound is a multiple of theirs.
    """
    size = survey @ treated
    odds = weights / np.where(survey > 0, survey, 1) * size / (weights @ ~treated)
    most = max(np.sqrt(effective_size(survey * treated)), FEW * size / (survey @ ~treated))
    return np.where(treated, weights, survey * np.minimum(odds, most))


def borrowed(residuals: Floats, weights: Floats, treated: Bools, clusters: Ints, count: int) -> Floats:
    """Measured from their own mean, a few clusters hide a part of their variance, and one hides all.

    The controls show that part, as a term for each of the panel's `count` clusters.
    """
    cohort, controls = (np.bincount(clusters, weights * arm, count) for arm in (treated, ~treated))
    sums = np.zeros((len(residuals), count))
    sums[:, : clusters.max() + 1] = level_sums(residuals * weights * ~treated, clusters)
    shares = cohort / cohort.sum()
    hidden = np.sum(2 * shares**3) - np.sum(shares**2) ** 2
    return sums / np.maximum(controls, 1e-300) * np.sqrt(hidden / np.count_nonzero(controls))
