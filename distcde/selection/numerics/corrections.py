"""From a contrast's sums over rows to how far out it truly lies, for skewed terms and dependent rows."""

from typing import NamedTuple

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.contrasts import Moments
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.saddlepoint import saddlepoint_deviates
from distcde.selection.numerics.tails import UNLIMITED

# Of a fit's slope, a residual keeps this little, so that a perfect fit still shows how its rows go together.
_KEPT = 1e-3
_LEAST_DESIGN_EFFECT = 0.02
# Under this, Z explains a column wholly in the rows that have it.
_LEAST_VARIANCE = 1e-5
_TINY = 1e-300


class Corrected(NamedTuple):
    """For each contrast.

    Attributes
    ----------
    total, length : Σ c·ε and Σ w·c²
    variance : of the total, were the rows independent draws from the response's law given Z
    normal, exact : the squared z-score; and that of the normal deviate with the same tail
    inflation : the true variance over that one
    degrees : the degrees of freedom of the inflation
    """

    total: Floats
    length: Floats
    variance: Floats
    normal: Floats
    exact: Floats
    inflation: Floats
    degrees: Floats


def corrected(null: NullModel, sums: tuple[Floats, ...], features: Ints, heap_shares: Floats) -> Corrected:
    """`heap_shares` are those of tied candidates, and otherwise zero."""
    moments, histograms, by_unit = Moments(*sums[0].T), sums[1], sums[2]
    # A contrast is scaled so that the response's side has a variance of one in the sample. That sets the level,
    # but a few events can make it far too low, and then the law's own stands.
    by_law = moments.variance * null.degrees / null.n
    variance = np.maximum(moments.variance * null.n / np.maximum(moments.modifier_variance, _TINY), by_law)
    variance = np.maximum(variance, _LEAST_VARIANCE)
    z = moments.total / np.sqrt(variance)
    typical_g = moments.g_fourths / np.maximum(moments.g_cubes, _TINY)
    steps = typical_g / np.where(heap_shares > 0, heap_shares, np.inf)
    deviates, tilted = saddlepoint_deviates(histograms, null.laws, features, z, steps)
    slopes = (1 - _KEPT) * moments.total / np.maximum(moments.leverage, _TINY)
    residual = moments.squares - 2 * slopes * moments.leverage_products + slopes**2 * moments.leverage_squares
    leverage = moments.leverage_squares / np.maximum(moments.leverage**2, _TINY)
    sandwich = np.maximum(residual, 1e-12 * moments.squares) / np.maximum(1 - leverage, _KEPT) ** 2
    excess = sandwich / (variance * np.clip(1 - z**2 / null.degrees, _KEPT, 1))
    if null.mean_only:
        excess *= null.n / null.degrees
    else:
        # The law may miss how the variance depends on Z. The rows' own variance overrules it as far as they are
        # enough to show that, and beyond what an effect of this size would itself add.
        error = np.sqrt(moments.fourths) / np.maximum(moments.squares, _TINY)
        excess *= (1 - error) / np.maximum(tilted, 1)
    inflation, degrees = np.maximum(excess, 1), np.full(len(z), UNLIMITED)
    if null.units:
        unexplained = np.clip(1 - z**2 / null.degrees, _KEPT, 1)
        effect, degrees = _design_effects(
            null, by_unit, slopes, moments, sandwich, z**2 / unexplained / inflation
        )
        inflation *= effect
    return Corrected(moments.total, moments.length, variance, z**2, deviates**2, inflation, degrees)


def _design_effects(
    null: NullModel, by_unit: Floats, slopes: Floats, moments: Moments, sandwich: Floats, statistics: Floats
) -> tuple[Floats, Floats]:
    """The jackknife variance over units, divided by that over rows; and the degrees of freedom of that ratio."""
    totals, leverages, variances, powers, means = np.moveaxis(by_unit, 2, 0)
    pulls = leverages / np.maximum(leverages.sum(axis=1, keepdims=True), _TINY)
    residuals = (totals - slopes[:, None] * leverages) / np.maximum(1 - pulls, _KEPT)
    effect = (residuals**2).sum(axis=1) / np.maximum(sandwich, _TINY)
    # Terms of Z that vary between units use some of them up, unless the contrast lies within units.
    units = np.count_nonzero(null.unit_shares)
    spent = (null.unit_terms - 1) * np.minimum((means**2).sum(axis=1) / np.maximum(moments.length, _TINY), 1)
    free = np.maximum(units - spent, 0.5) / units
    effect = np.maximum(effect / free, _LEAST_DESIGN_EFFECT)
    # The ratio is free of noise where one row decides each unit's sum, or where all its rows move together.
    shares = variances / np.maximum(variances.sum(axis=1, keepdims=True), _TINY)
    sizes = np.maximum((powers / np.maximum(variances, 1e-100) ** 0.75) ** 4, 1)
    most = (shares * sizes).sum(axis=1, keepdims=True)
    coherence = np.minimum(effect[:, None] / np.maximum(most, 1), 1)
    shares = shares * (1 + coherence * (sizes - 1))
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), _TINY)
    degrees = _matching_degrees((1 - coherence) * shares + coherence * null.unit_shares, statistics / effect)
    return effect, np.maximum(degrees * (free - 2 / units), 0.5)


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
