"""A curve along one regressor, fitted beside additive terms in the others, with bands for all of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.stats import norm
from scipy.stats import t as student

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.row_design import RowDesign, effective_size

_KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 28)
_ROWS_PER_TERM, _MOST_LEVELS, _DRAWS = 10, 50, 4000

Basis = Callable[[Floats], Floats]


def spline(x: Floats, count: int, degree: int = 3) -> BSpline:
    """All B-splines with `count` knots at quantiles of x, held back from where ties would stack them."""
    inner = np.unique(np.quantile(x, np.linspace(0.02, 0.98, count + 2)[1:-1]))
    inner = inner[(x.min() < inner) & (inner < x.max())]
    knots = np.r_[[x.min()] * (degree + 1), inner, [x.max()] * (degree + 1)]
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def control_terms(x: Floats, kinds: Ints) -> Floats:
    """Centred columns that span smooth additive functions of `x`."""
    n, terms = len(x), [np.empty((len(x), 0))]
    room = n // (_ROWS_PER_TERM * max(len(kinds), 1))
    for column, kind in zip(x.T, kinds, strict=True):
        values, counts = np.unique(column, return_counts=True)
        if kind == Kind.UNORDERED or len(values) <= 4:
            terms.append(
                column[:, None] == values[np.argsort(-counts, kind="stable")[1 : min(_MOST_LEVELS, room + 2)]]
            )
        else:
            terms.append(spline(column, int(np.clip(room - 3, 0, 3)), 3 if room > 2 else 1)(column)[:, 1:])
    return np.hstack(terms) - np.hstack(terms).mean(axis=0)


@dataclass(frozen=True)
class Regression:
    """Weighted least squares on the curve's terms, and then the controls.

    Attributes
    ----------
    influence : (terms, n) how each row's value moves the curve's coefficients
    errors : each row's residual when it is left out
    """

    coefficients: Floats
    influence: Floats
    errors: Floats

    @classmethod
    def of(cls, terms: Floats, controls: Floats, values: Floats, weights: Floats) -> Self:
        both, roots = np.hstack([terms, controls - np.average(controls, 0, weights)]), np.sqrt(weights)
        solver = np.linalg.pinv(both * roots[:, None], rcond=1e-9) * roots
        coefficients, leverage = solver @ values, np.einsum("ij,ji->i", both, solver)
        errors = (values - both @ coefficients) / np.maximum(1 - leverage, 0.05)
        return cls(coefficients[: terms.shape[1]], solver[: terms.shape[1]], errors)


def undersmoothed_spline(x: Floats, controls: Floats, values: Floats, weights: Floats) -> BSpline:
    """With more knots than predict best, so that the bias is small beside the bands."""
    most = min(len(x) // _ROWS_PER_TERM, len(np.unique(x)) // 2) - 4
    counts = [count for count in _KNOT_COUNTS if count <= max(most, 0)]
    errors = [Regression.of(spline(x, count)(x), controls, values, weights).errors for count in counts]
    best = counts[int(np.argmin(np.square(errors) @ weights))]
    return spline(x, min(best + 2 + best // 3, max(most, 0)))


def half_widths(own: Floats, averaging: Floats, design: RowDesign, level: float) -> tuple[Floats, Floats]:
    """Standard errors, and the half-widths of a band that holds every point at once.

    `own` (points, n) and `averaging` (points, any) are independent contributions to the points' errors.
    """
    sums = design.sums(own)
    covariance = sums @ sums.T + averaging @ averaging.T
    errors = np.sqrt(np.diag(covariance))
    scale = np.where(errors > 0, errors, np.inf)
    sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(sizes))) * np.sqrt(sizes.clip(0)) @ axes.T
    critical = np.quantile(np.abs(draws).max(axis=1), level)
    # A point that rests on a few rows or clusters has an uncertain error too (Satterthwaite).
    counts = [2 * effective_size(np.r_[a, b] ** 2) for a, b in zip(sums, averaging, strict=True)]
    degrees = np.clip(counts, 1, max(design.effective_units(own.shape[1]) - 1, 1))
    return errors, errors * student.isf(norm.sf(critical), degrees)
