"""A contrast's variance and tail, from its sums over rows, allowing for skewed terms and dependent rows."""

from typing import NamedTuple

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import FEW, MANY
from distcde.selection.numerics.contrasts import ContrastMoments, UnitSums
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.saddlepoint import saddlepoint_deviates
from distcde.selection.numerics.tails import UNLIMITED
from distcde.selection.numerics.tolerances import SINGLE_ROUNDING, quotient

# Pairing gains at most what a correlation of 0.98 gives, since discrete rows may cancel exactly.
_LEAST_DESIGN_EFFECT = 0.02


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


class ContrastTraits(NamedTuple):
    """What the corrections need to know of each contrast, beside its sums.

    Attributes
    ----------
    features : the response's feature
    dimensions : the number of scores of which it is the best direction
    steps : the lattice spacing of a tied candidate's function; 0 for another
    off_lattice : the share of its variance that comes from Z, and so lies off that lattice
    within : for a censored time, the share of its variance that the baseline hazard leaves
    """

    features: Ints
    dimensions: Floats
    steps: Floats
    off_lattice: Floats
    within: Floats


def corrected(null: NullModel, sums: tuple[Floats, ...], traits: ContrastTraits) -> Corrected:
    """From the totals of `contrast_sums`."""
    stacked_moments, histograms, by_unit = sums
    moments = ContrastMoments(*stacked_moments.T)
    variance = _null_variance(null, moments) * traits.within
    z = moments.total / np.sqrt(variance)
    g_squares = histograms[..., 1].sum(axis=(1, 2))
    if null.response.censored:  # Its histograms count draws, and not rows.
        g_squares = quotient(moments.modifier_variance, null.n * null.law_variances[traits.features])
    steps = traits.steps * np.sqrt(g_squares)
    deviates, tilted_squares = saddlepoint_deviates(
        histograms, null.laws, traits.features, z, steps, traits.off_lattice
    )

    r_squared = z**2 / null.effective_degrees[traits.features]
    about_fit = variance * np.clip(1 - r_squared, SINGLE_ROUNDING**2, 1)
    sandwich_ratio = np.maximum(_sandwich(moments) / about_fit, SINGLE_ROUNDING**2)
    terms = _effective_terms(moments)
    robust = _shrunk_to_one(sandwich_ratio, terms)
    # For a standard error, many rows may also show that the variance is smaller than the law's.
    robust /= np.where(terms > MANY, _shrunk_to_one(1 / sandwich_ratio, terms), 1)
    if null.mean_only:
        inflation = robust = np.maximum(sandwich_ratio * null.n / null.degrees, 1)
    elif null.response.censored and not null.weighted:
        # A martingale's variance is its exposure. Its square would count long lives against their own effect.
        inflation = np.ones(len(z))
    else:
        # The law may miss how the variance depends on Z. The rows' own squares overrule it, where they are
        # larger than an effect of this size would itself make them.
        inflation = _shrunk_to_one(
            moments.squares * traits.within / variance / np.maximum(tilted_squares, 1), terms
        )
        if null.weighted and not (null.response.categorical or null.response.censored):
            inflation = np.maximum(inflation, robust)

    design_effect: Floats = np.ones(len(z))
    degrees: Floats = np.full(len(z), UNLIMITED)
    if null.units:
        units = UnitSums(*np.moveaxis(by_unit, 2, 0))
        design_effect, free_share = _design_effects(null, units, moments, traits.dimensions)
        t_squared = moments.total**2 / (about_fit * inflation * design_effect)
        shares = _noise_shares(null, units, design_effect)
        degrees = np.maximum(_matching_degrees(shares, t_squared) * free_share, 0.5)
    return Corrected(
        total=moments.total,
        length=moments.length,
        variance=about_fit,
        normal=z**2,
        saddlepoint=deviates**2,
        inflation=inflation * design_effect,
        robust_inflation=robust * design_effect,
        design_effect=design_effect,
        degrees=degrees,
    )


def _null_variance(null: NullModel, moments: ContrastMoments) -> Floats:
    """Σ c²·v, rescaled so that the modified response has the variance of one that it has in the sample.

    A few events can make that far too low, and then the law's own variance stands. The floor is for a column
    that Z explains wholly in the rows that have it.
    """
    by_sample = quotient(moments.variance * null.n, moments.modifier_variance)
    by_law = moments.variance * null.degrees / null.n
    return np.maximum(np.maximum(by_sample, by_law), SINGLE_ROUNDING)


def _slopes(moments: ContrastMoments) -> Floats:
    """β = Σ c·ε / Σ q, less a trifle so that a perfect fit's residuals show how rows go together."""
    return (1 - SINGLE_ROUNDING) * quotient(moments.total, moments.leverage)


def _sandwich(moments: ContrastMoments) -> Floats:
    """Σ(c·ε − β·q)² / (1 − h)², the HC3 variance with the leverage h = Σq²/(Σq)² for every row."""
    slopes = _slopes(moments)
    squares = moments.squares - 2 * slopes * moments.leverage_products + slopes**2 * moments.leverage_squares
    leverage = quotient(moments.leverage_squares, moments.leverage**2)
    return np.maximum(squares, 1e-12 * moments.squares) / np.maximum(1 - leverage, SINGLE_ROUNDING) ** 2


def _effective_terms(moments: ContrastMoments) -> Floats:
    """Kish's count (Σt²)²/Σt⁴ of the terms t = c·ε. Σt² has a relative variance of about one over it."""
    return np.maximum(quotient(moments.squares**2, moments.fourths), 1)


def _shrunk_to_one(ratios: Floats, terms: Floats) -> Floats:
    """1 + (r − 1)·(1 − Var(r)/(r − 1)²)₊ for a variance ratio r > 1, with Var(r) = r²/terms. Else 1."""
    excess = np.maximum(ratios - 1, 0)
    return 1 + np.maximum(excess - quotient(ratios**2 / terms, excess), 0)


def _design_effects(
    null: NullModel, units: UnitSums, moments: ContrastMoments, dimensions: Floats
) -> tuple[Floats, Floats]:
    """The jackknife variance over units, divided by that over rows; and the share of the units left free."""
    leverages = quotient(units.leverages, units.leverages.sum(axis=1, keepdims=True))
    residuals = units.totals - _slopes(moments)[:, None] * units.leverages
    jackknife = ((residuals / np.maximum(1 - leverages, SINGLE_ROUNDING)) ** 2).sum(axis=1)

    # Terms of Z that vary between units use some of them up, unless the contrast lies within units.
    count = np.count_nonzero(null.unit_shares)
    exposure = np.minimum(quotient((units.candidate_totals**2).sum(axis=1), moments.length), 1)
    free_of_z = np.maximum(1 - (null.unit_terms - 1) * exposure / count, 0.5 / count)
    # So does each dimension in which the contrast was chosen, by the share of c's variance between units.
    between = quotient(units.candidate_totals**2, null.unit_shares * null.n).sum(axis=1)
    between_share = np.minimum(quotient(between, moments.length), 1)
    free_of_choice = np.maximum(1 - (dimensions - 1) * between_share / count, SINGLE_ROUNDING) ** 2

    # That rows cancel within units, as in a paired design, takes a few terms to show.
    least = np.interp(_effective_terms(moments), [1, FEW], [1, _LEAST_DESIGN_EFFECT])
    effects = np.maximum(quotient(jackknife, _sandwich(moments)) / free_of_z, least) / free_of_choice
    return effects, free_of_z * free_of_choice - 2 / count


def _noise_shares(null: NullModel, units: UnitSums, design_effects: Floats) -> Floats:
    """Each unit's share of the noise in the design effect.

    Independent rows give it a share by its variance. As its rows move together, that grows with its effective
    size, and tends to its share of the weight.
    """
    shares = quotient(units.variances, units.variances.sum(axis=1, keepdims=True))
    # (Σ v^¾)⁴ / (Σ v)³ is m for m equal rows, and 1 where one row decides the unit's sum.
    sizes = np.maximum(quotient(units.variance_powers, units.variances**0.75) ** 4, 1)
    largest_effect = np.maximum((shares * sizes).sum(axis=1), 1)
    coherence = np.minimum(design_effects / largest_effect, 1)[:, None]
    shares = shares * (1 + coherence * (sizes - 1))
    shares = quotient(shares, shares.sum(axis=1, keepdims=True))
    return (1 - coherence) * shares + coherence * null.unit_shares


def _matching_degrees(shares: Floats, t_squared: Floats) -> Floats:
    """The ν with ν·log(1 + t²/ν) = Σ log(1 + shareᵢ·t²), by bisection on log ν.

    Student's t then has the tail, at this point, of a ratio whose variance is Σ shareᵢ·χ²₁. Near the centre ν
    is Satterthwaite's. Far out that is too few, since many small shares keep such a variance from being as
    small as a χ² would be.
    """
    t_squared = np.maximum(t_squared, 1)
    exponent = np.log1p(shares * t_squared[:, None]).sum(axis=1)
    low = np.zeros(len(shares))
    high = np.full(len(shares), np.log(shares.shape[1] + 1))
    for _ in range(24):
        middle = (low + high) / 2
        degrees = np.exp(middle)
        too_few = degrees * np.log1p(t_squared / degrees) < exponent
        low = np.where(too_few, middle, low)
        high = np.where(too_few, high, middle)
    return np.exp(low)
