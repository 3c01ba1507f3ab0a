"""From a contrast's sums over rows to how far out it truly lies, for skewed terms and dependent rows."""

from typing import NamedTuple

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.contrasts import Moments
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.saddlepoint import saddlepoint_deviates
from distcde.selection.numerics.tails import UNLIMITED

# Of a fit's slope, a residual keeps this little, so that a perfect fit still shows how its rows go together.
_KEPT = 1e-4
_LEAST_DESIGN_EFFECT = 0.02
# Under this, Z explains a column wholly in the rows that have it.
_LEAST_VARIANCE = 1e-5
# The relative error of a variance that rests on enough rows; and the range in which they become too few.
_MANY_ROWS, _FEW_TERMS = 0.25, (0.3, 0.5)
_TINY = 1e-300


class Corrected(NamedTuple):
    """For each contrast.

    Attributes
    ----------
    total, length : Σ c·ε and Σ w·c²
    variance : of the total about its fit, were the rows independent draws from the response's law given Z
    normal, saddlepoint : the squared z-score; and that of the normal deviate with the same tail
    inflation : the true variance over that one
    robust_inflation : the same, were the variance to depend on the candidate too
    design_effect : the part of both that is due to units
    degrees : the degrees of freedom of the inflation
    """

    total: Floats
    length: Floats
    variance: Floats
    normal: Floats
    saddlepoint: Floats
    inflation: Floats
    robust_inflation: Floats
    design_effect: Floats
    degrees: Floats


class Choice(NamedTuple):
    """How each contrast came about.

    Attributes
    ----------
    dimensions : of the scores of which it is the best direction
    steps : between the values of a tied candidate's function; 0 for another
    blurs : the share of its variance that comes from Z, and so lies off those steps
    """

    features: Ints
    dimensions: Floats
    steps: Floats
    blurs: Floats


def corrected(null: NullModel, sums: tuple[Floats, ...], choice: Choice) -> Corrected:
    moments, histograms, by_unit = Moments(*sums[0].T), sums[1], sums[2]
    # A contrast is scaled so that the response's side has a variance of one in the sample. That sets the
    # level, but a few events can make it far too low, and then the law's own stands.
    by_sample = moments.variance * null.n / np.maximum(moments.modifier_variance, _TINY)
    variance = np.maximum(by_sample, np.maximum(moments.variance * null.degrees / null.n, _LEAST_VARIANCE))
    z = moments.total / np.sqrt(variance)
    steps = choice.steps * np.sqrt(histograms[..., 1].sum(axis=(1, 2)))
    deviates, tilted = saddlepoint_deviates(histograms, null.laws, choice.features, z, steps, choice.blurs)

    slopes = (1 - _KEPT) * moments.total / np.maximum(moments.leverage, _TINY)
    residual = moments.squares - 2 * slopes * moments.leverage_products + slopes**2 * moments.leverage_squares
    leverage = moments.leverage_squares / np.maximum(moments.leverage**2, _TINY)
    sandwich = np.maximum(residual, 1e-12 * moments.squares) / np.maximum(1 - leverage, _KEPT) ** 2
    about_fit = variance * np.clip(1 - z**2 / null.effective_degrees[choice.features], _KEPT**2, 1)
    error = np.sqrt(moments.fourths) / np.maximum(moments.squares, _TINY)
    # For a standard error, many rows may also show that the variance is smaller than the law's.
    ratio = np.maximum(sandwich / about_fit, _KEPT**2)
    robust = _beyond_chance(ratio, error) / _beyond_chance(1 / ratio, np.where(error < _MANY_ROWS, error, 1))
    if null.mean_only:
        inflation = robust = np.maximum(ratio * null.n / null.degrees, 1)
    else:
        # The law may miss how the variance depends on Z. The rows' own squares overrule it, where they are
        # larger than an effect of this size would itself make them.
        inflation = _beyond_chance(moments.squares / variance / np.maximum(tilted, 1), error)
        if null.weighted and not len(null.shape.classes):
            inflation = np.maximum(inflation, robust)

    effect: Floats
    effect, degrees = np.ones(len(z)), np.full(len(z), UNLIMITED)
    if null.units:
        effect, shares, free = _design_effects(null, by_unit, moments, slopes, sandwich, choice.dimensions)
        t_squared = moments.total**2 / (about_fit * inflation * effect)
        degrees = np.maximum(_matching_degrees(shares, t_squared) * free, 0.5)
    found = z**2, deviates**2, inflation * effect, robust * effect, effect, degrees
    return Corrected(moments.total, moments.length, about_fit, *found)


def _beyond_chance(ratios: Floats, errors: Floats) -> Floats:
    """Ratios of variances, shrunk to one within their relative errors of it, and never below."""
    excess = np.maximum(ratios - 1, _KEPT)
    return 1 + excess * np.maximum(1 - (errors * (1 + excess) / excess) ** 2, 0) * (ratios > 1)


def _design_effects(
    null: NullModel, by_unit: Floats, moments: Moments, slopes: Floats, sandwich: Floats, dimensions: Floats
) -> tuple[Floats, Floats, Floats]:
    """The jackknife variance over units, divided by that over rows.

    Also gives each unit's share of the noise in that ratio, and the share of the units that fits leave free.
    """
    totals, leverages, variances, powers, means = np.moveaxis(by_unit, 2, 0)
    pulls = leverages / np.maximum(leverages.sum(axis=1, keepdims=True), _TINY)
    residuals = (totals - slopes[:, None] * leverages) / np.maximum(1 - pulls, _KEPT)
    # Terms of Z that vary between units use some of them up, unless the contrast lies within units.
    units = np.count_nonzero(null.unit_shares)
    between = np.minimum((means**2).sum(axis=1) / np.maximum(moments.length, _TINY), 1)
    free = np.maximum(1 - (null.unit_terms - 1) * between / units, 0.5 / units)
    # So does each dimension in which the contrast was chosen, and most where it weighs most.
    unit_weights = np.where(null.unit_shares > 0, null.unit_shares * null.n, np.inf)
    constant = np.minimum((means**2 / unit_weights).sum(axis=1) / np.maximum(moments.length, _TINY), 1)
    unchosen = np.maximum(1 - (dimensions - 1) * constant / units, _KEPT) ** 2
    effect = (residuals**2).sum(axis=1) / np.maximum(sandwich, _TINY)
    # That rows cancel within units, as in a paired design, takes more than a few terms to show.
    error = np.sqrt(moments.fourths) / np.maximum(moments.squares, _TINY)
    least = np.interp(error, _FEW_TERMS, [_LEAST_DESIGN_EFFECT, 1])
    effect = np.maximum(effect / free, least) / unchosen
    # The ratio is free of noise where one row decides each unit's sum, or where all its rows move together.
    shares = variances / np.maximum(variances.sum(axis=1, keepdims=True), _TINY)
    sizes = np.maximum((powers / np.maximum(variances, 1e-100) ** 0.75) ** 4, 1)
    coherence = np.minimum(effect / np.maximum((shares * sizes).sum(axis=1), 1), 1)[:, None]
    shares = shares * (1 + coherence * (sizes - 1))
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), _TINY)
    return effect, (1 - coherence) * shares + coherence * null.unit_shares, free * unchosen - 2 / units


def _matching_degrees(shares: Floats, t_squared: Floats) -> Floats:
    """Of the t whose tail falls as fast, at this point, as with a variance of Σ shareᵢ·χ²₁.

    Near the centre they are Satterthwaite's. Far out those are too few, since many small shares keep such a
    variance from being as small as a χ² would be.
    """
    t_squared = np.maximum(t_squared, 1)
    exponent = np.log1p(shares * t_squared[:, None]).sum(axis=1)
    low, high = np.zeros(len(shares)), np.full(len(shares), np.log(shares.shape[1] + 1))
    for _ in range(24):
        degrees = np.exp(middle := (low + high) / 2)
        short = degrees * np.log1p(t_squared / degrees) < exponent
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.exp(low)
