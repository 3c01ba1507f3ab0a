"""An effect for each level of some factors, added to fitted nuisances.

The effects are neither shrunk nor cross-fitted. With a few rows to a level either would leave a bias, and
with whole clusters held out there would be nothing to learn them from.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.dose_scores import DoseFit
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import level_means, with_both_arms, within

_NEWTON_STEPS = 25


def absorb(fitted: ArmFit, factors: Sequence[Ints], columns: Floats) -> ArmFit:
    """Rows in a level that lacks an arm get weight 0. `columns` (d, n) get their slopes within levels."""
    kept = with_both_arms(fitted.treated, fitted.weights > 0, factors)
    part, factors = fitted.take(kept), [codes[kept] for codes in factors]
    treated, errors = 1.0 * part.treated, part.y - part.own_means
    lines = np.vstack([treated, columns[:, kept]])
    lines = lines / np.maximum(lines.std(axis=1, keepdims=True), 1e-300)
    if part.reach is None:
        shift, step = _regressed(errors, lines, part.weights, factors)
    else:
        apart = [
            _regressed(own[None], lines, part.weights * reach, factors)
            for own, reach in zip(errors, part.reach, strict=True)
        ]
        shift, step = (np.vstack(each) for each in zip(*apart, strict=True))
    step = step / treated.std()
    mu0, mu1, propensity = fitted.mu0.copy(), fitted.mu1.copy(), fitted.propensity.copy()
    mu0[:, kept] += shift - step * treated
    mu1[:, kept] += shift + step * (1 - treated)
    if isinstance(fitted, DoseFit):
        propensity[kept] += _regressed((treated - part.propensity)[None], lines[1:], part.weights, factors)[
            0
        ][0]
    else:
        propensity[kept] = _with_intercepts(part, factors)
    return replace(fitted, propensity=propensity, mu0=mu0, mu1=mu1, weights=fitted.weights * kept)


def _regressed(
    values: Floats, lines: Floats, weights: Floats, factors: Sequence[Ints]
) -> tuple[Floats, Floats]:
    """What the levels and lines explain of each row of `values`, and the slopes on the first line."""
    lines, left = within(lines, weights, factors), within(values, weights, factors)
    # The slight penalty settles columns that are constant within levels, and spares the first.
    gram = (lines * weights) @ lines.T + np.diag(1e-6 * weights.sum() * (np.arange(len(lines)) > 0))
    slopes = np.linalg.lstsq(gram, (lines * weights) @ left.T)[0].T
    return values - (left - slopes @ lines), slopes[:, :1]


def recentred(fitted: ArmFit) -> ArmFit:
    """Shift the log odds until the two arms weigh the same. A few uneven clusters leave them far apart."""
    part = fitted.take(fitted.weights > 0)
    index, sign = part.log_odds, np.where(part.treated, 1.0, -1.0)
    shift = brentq(lambda shift: (sign * part.weights) @ (1 + np.exp(-sign * (index + shift))), -30, 30)
    return replace(fitted, propensity=expit(fitted.log_odds + shift))


def _with_intercepts(fitted: ArmFit, factors: Sequence[Ints]) -> Floats:
    """A logistic regression on the fitted log odds, with an intercept for each level."""
    treated, weights = 1.0 * fitted.treated, fitted.weights
    fitted_odds = logit(np.clip(fitted.propensity, 1e-3, 1 - 1e-3))
    index, slope = logit(level_means(treated, weights, factors[0])), 0.0
    for _ in range(_NEWTON_STEPS):
        for codes in factors:
            m = expit(index)
            gradient, curvature = level_means(np.array([treated - m, m * (1 - m)]), weights, codes)
            index = index + np.clip(gradient / np.maximum(curvature, 1e-9), -1, 1)
        m = expit(index)
        curvature = weights * m * (1 - m)
        line = within(fitted_odds, curvature, factors)
        # A weak pull towards one decides where the log odds hardly vary within levels.
        step = (line @ (weights * (treated - m)) / weights.mean() + 1 - slope) / (
            line**2 @ curvature / weights.mean() + 1
        )
        step = np.clip(slope + np.clip(step, -1, 1), 0, 3) - slope
        index, slope = index + step * line, slope + step
    return expit(index)
