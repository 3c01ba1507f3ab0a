"""A curve along one regressor, fitted beside additive terms in the others, with bands for all of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.stats import norm
from scipy.stats import t as student

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.row_design import RowDesign, effective_size

# Those that cross-validation compares, in roughly geometric steps.
_KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 28)
# The terms have no penalty, so their number has to stay well below that of the rows.
_ROWS_PER_TERM = 10
# Of one factor among the controls. Rarer levels join the commonest.
_MOST_LEVELS = 50
# Normal draws behind a sup-t critical value, which give it a Monte Carlo error of about 1%.
_DRAWS = 4000
# The share of rows that lie beyond each outermost knot.
_TAIL = 0.025
# Keeps the left-out residual finite for a row that the fit interpolates.
_MOST_LEVERAGE = 0.95


def spread_nodes(x: Floats, count: int) -> Floats:
    """From the least x to the greatest: half as the rows lie, and half in even steps."""
    values, counts = np.unique(x, return_counts=True)
    measure = (np.cumsum(counts) - counts / 2) / len(x) + (values - values[0]) / np.ptp(values)
    return np.unique(np.interp(np.linspace(measure[0], measure[-1], count), measure, values))


def spline(x: Floats, count: int, degree: int = 3) -> BSpline:
    """All B-splines with `count` knots. From four up, two cut off the tails, which would bend the rest."""
    low, high = np.quantile(x, [_TAIL, 1 - _TAIL], method="nearest")
    inner = np.unique(np.quantile(x, np.linspace(0, 1, count + 2)[1:-1]))
    if count > 3 and low < high:
        inner = spread_nodes(x[(low <= x) & (x <= high)], count)
    inner = inner[(x.min() < inner) & (inner < x.max())]
    knots = np.r_[[x.min()] * (degree + 1), inner, [x.max()] * (degree + 1)]
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def control_terms(along: Floats, x: Floats, kinds: Ints, weights: Floats) -> Floats:
    """Smooth additive functions of `x`, and its slopes times `along`. At any `along`, each averages zero."""
    terms = [np.empty((len(x), 0))]
    room = len(x) // (_ROWS_PER_TERM * max(len(kinds), 1))  # terms for each column
    for column, kind in zip(x.T, kinds, strict=True):
        values, counts = np.unique(column, return_counts=True)
        if kind == Kind.UNORDERED or len(values) <= 4:
            commonest_first = values[np.argsort(-counts, kind="stable")]
            terms.append(column[:, None] == commonest_first[1 : min(_MOST_LEVELS, room + 2)])
        else:
            basis = spline(column, count=int(np.clip(room - 3, 0, 3)), degree=3 if room > 2 else 1)
            terms.append(basis(column)[:, 1:])
    additive = np.hstack(terms)
    additive = additive - np.average(additive, 0, weights)
    if room <= 2:
        return additive
    slopes = x[:, kinds != Kind.UNORDERED]
    slopes = slopes - np.average(slopes, 0, weights)
    return np.hstack([additive, along[:, None] * slopes / slopes.std(axis=0).clip(1e-300)])


def _left_out_shift(terms: Floats, solver: Floats, errors: Floats) -> Floats:
    """(I − H)⁻¹e − e for one unit's block H of the hat matrix, in whichever dimension is smaller."""
    if len(terms) <= len(solver):
        return np.linalg.solve(np.eye(len(terms)) - _MOST_LEVERAGE * terms @ solver, errors) - errors
    return terms @ np.linalg.solve(np.eye(len(solver)) / _MOST_LEVERAGE - solver @ terms, solver @ errors)


@dataclass(frozen=True)
class Regression:
    """Weighted least squares on the curve's terms, and then the controls.

    Attributes
    ----------
    influence : (terms, n) how each row's value moves the curve's coefficients
    errors : each row's residual when it is left out, with the rest of its unit
    """

    coefficients: Floats
    influence: Floats
    errors: Floats

    @classmethod
    def of(cls, terms: Floats, controls: Floats, values: Floats, design: RowDesign) -> Self:
        weights = design.case_weights(len(values))
        both = np.hstack([terms, controls])
        roots = np.sqrt(weights)
        solver = np.linalg.pinv(both * roots[:, None], rcond=1e-9) * roots
        coefficients = solver @ values
        leverage = np.einsum("ij,ji->i", both, solver)
        errors = values - both @ coefficients
        if design.units is None:
            errors /= np.maximum(1 - leverage, 1 - _MOST_LEVERAGE)
        else:
            order = np.argsort(design.units, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(design.units[order])) + 1):
                errors[rows] += _left_out_shift(both[rows], solver[:, rows], errors[rows])
        return cls(coefficients[: terms.shape[1]], solver[: terms.shape[1]], errors)


def undersmoothed_spline(x: Floats, controls: Floats, values: Floats, design: RowDesign) -> BSpline:
    """With more knots than predict best, so that the bias is small beside the bands."""
    most = min(len(x) // _ROWS_PER_TERM, len(np.unique(x)) // 2, int(design.effective_units(len(x)) / 2)) - 4
    counts = [count for count in _KNOT_COUNTS if count <= max(most, 0)]
    errors = [Regression.of(spline(x, count)(x), controls, values, design).errors for count in counts]
    best = counts[int(np.argmin(np.square(errors) @ design.case_weights(len(x))))]
    # Noise can hide a bend from cross-validation that still shows in the slope.
    return spline(x, min(max(best + 3 + best // 3, round(1.6 * len(x) ** 0.25)), max(most, 0)))


def widest_deviate(covariance: Floats, level: float) -> float:
    """The sup-t critical value: the `level` quantile of maxⱼ |Zⱼ|/sd(Zⱼ), for Z ~ N(0, covariance)."""
    errors = np.sqrt(np.diag(covariance).clip(0))
    scale = np.where(errors > 0, errors, np.inf)
    sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    # The symmetric root does not depend on the signs of the axes, which rounding can flip.
    root = axes * np.sqrt(sizes.clip(0)) @ axes.T
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(sizes))) @ root
    return float(np.quantile(np.abs(draws).max(axis=1), level))


def half_widths(
    own: Floats, expected: Floats, averaging: Floats, design: RowDesign, level: float
) -> tuple[Floats, Floats]:
    """Standard errors, and the half-widths of a band that holds every point at once.

    `own` (points, n) and `averaging` (points, any) are independent contributions to the points' errors. Where
    events are rare, a stretch of rows can show no error at all, so those `expected` by the fit set a floor.
    """
    sums = design.sums(own)
    lacking = np.sqrt(np.clip(1 - np.sum(sums**2, axis=1) / np.sum(expected**2, axis=1).clip(1e-300), 0, 1))
    averaging = np.hstack([averaging, lacking[:, None] * expected])
    covariance = sums @ sums.T + averaging @ averaging.T
    errors = np.sqrt(np.diag(covariance))
    critical = widest_deviate(covariance, level)
    # A point that rests on a few rows or clusters has an uncertain error too (Satterthwaite).
    counts = [2 * effective_size(np.r_[a, b] ** 2) for a, b in zip(sums, averaging, strict=True)]
    degrees = np.clip(counts, 1, max(design.effective_units(own.shape[1]) - 1, 1))
    return errors, errors * student.isf(norm.sf(critical), degrees)
