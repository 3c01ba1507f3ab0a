"""Small generalised linear models, for how a response's chances and variances depend on Z."""

import numpy as np
from scipy.special import expit

from distcde.kernels.kinds import Floats
from distcde.selection.numerics.basis import Basis

_MOST_TERMS, _MOST_STEPS = 24, 30
# With more terms, a fit would single out the few rows that have an event.
_EVENTS_PER_TERM = 5
# A Newton step moves no row's linear predictor by more than this.
_LONGEST_STEP = 3.0


def _mean_and_slope(predictor: Floats, logistic: bool) -> tuple[Floats, Floats]:
    mean = expit(predictor) if logistic else np.exp(np.minimum(predictor, 30))
    return mean, mean * (1 - mean) if logistic else mean


def newton(
    terms: Floats, y: Floats, weights: Floats, penalties: Floats, logistic: bool, offset: Floats | float = 0.0
) -> Floats:
    """Ridge-penalised logistic or quasi-Poisson regression. The first of the `terms` (k, n) is constant."""
    coefficients, share = np.zeros(len(terms)), np.clip(weights @ y / weights.sum(), 1e-12, None)
    start = share / (1 - share) if logistic else share / np.average(np.exp(offset + 0 * y), weights=weights)
    coefficients[0] = np.log(start) / terms[0, 0]
    predictor = offset + coefficients @ terms
    for _ in range(_MOST_STEPS if len(terms) > 1 else 0):
        mean, slope = _mean_and_slope(predictor, logistic)
        score = terms @ (weights * (y - mean)) - penalties * coefficients
        information = (terms * (weights * slope)) @ terms.T + np.diag(penalties + 1e-12)
        step = np.linalg.solve(information, score)
        change = step @ terms
        length = min(1.0, _LONGEST_STEP / max(np.abs(change).max(), 1e-300))
        coefficients, predictor = coefficients + length * step, predictor + length * change
        if step @ score < 1e-2:
            break
    return coefficients


def sparse_fits(basis: Basis, targets: Floats, logistic: bool, weights: Floats | None = None) -> Floats:
    """Each target's log mean or log odds, as coefficients (targets, terms) of the basis.

    Only the orthonormal functions that stand out are used, each shrunk by its evidence, and the later and
    rougher ones need more. So a target that does not depend on Z gets a constant, free of noise.
    `weights` (targets, n) take the place of the case weights.
    """
    n, transform = targets.shape[1], basis.transform
    case_weights = basis.weighted(np.ones(n))
    centred = targets - (targets @ case_weights / case_weights.sum())[:, None]
    variances = np.maximum((centred * case_weights) ** 2 @ np.ones(n) / case_weights.sum(), 1e-300)
    squares = (basis.weighted(centred) @ basis.terms.T @ transform.T) ** 2 / variances[:, None]
    needed = 2 + 2 * np.log(np.maximum(np.arange(len(transform)), 1))
    found = np.zeros((len(targets), len(basis.terms)))
    for at, (target, own) in enumerate(zip(targets, squares, strict=True)):
        clear = np.flatnonzero(own[1:] > needed[1:]) + 1
        events = min(target.sum(), n - target.sum()) if logistic else n
        most = min(int(events) // _EVENTS_PER_TERM, _MOST_TERMS)
        clear = clear[np.argsort(-own[clear], kind="stable")[:most]]
        chosen, fitted_weights = transform[np.r_[0, clear]], case_weights if weights is None else weights[at]
        mean = np.average(target, weights=fitted_weights)
        information = mean * (1 - mean) if logistic else mean
        penalties = np.r_[0, information * needed[clear] / (own[clear] - needed[clear])]
        terms = chosen @ basis.terms if len(clear) else chosen[0, 0] * basis.terms[:1]
        found[at] = newton(terms, target, fitted_weights, penalties, logistic) @ chosen
    return found
