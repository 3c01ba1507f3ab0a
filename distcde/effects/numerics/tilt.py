"""A conditional distribution over ordered cells: the marginal one, tilted by a few cross-fitted indices.

log P(cell j | x) = αⱼ + Σ index(x)·β·shape(j). A normal law with any mean and variance has this form, a point
mass has a shape of its own, and the parameters are too few to need folds.
"""

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from distcde.effects.numerics.inference import NEWTON_STEPS
from distcde.kernels.kinds import Floats, Ints

# A value that holds this share of the rows is a point mass, and gets a term of its own.
HEAP = 0.1
# The few dozen parameters are learnt well enough from this many rows.
_MOST_ROWS = 20_000
# A prior variance of two for each standardised slope, which keeps a cell that few rows reach finite.
_PENALTY = 0.5


def cell_chances(indices: Floats, cells: Ints, weights: Floats, count: int) -> Floats:
    """(count, n), learnt from the rows of positive weight. `indices` (any, n) may be NaN elsewhere."""
    rows = np.flatnonzero(weights > 0)
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    seen, own = np.unique(cells[rows], return_inverse=True)
    w = weights[rows] / weights[rows].mean()
    centre = indices[:, rows].mean(axis=1, keepdims=True)
    spread = indices[:, rows].std(axis=1, keepdims=True)
    terms = np.nan_to_num((indices - centre) / np.where(spread > 1e-9, spread, np.inf)).clip(-5, 5)
    shares = np.bincount(own, w) / w.sum()
    shapes = _shapes(shares)
    start, slopes = _fit(terms[:, rows], own, w, shapes, np.log(shares))
    chances = np.zeros((count, len(cells)))
    chances[seen] = softmax(start[:, None] + shapes.T @ slopes @ terms, axis=0)
    return chances


def _shapes(shares: Floats) -> Floats:
    """Functions of the cell, orthonormal under its `shares`."""
    score = ndtri(np.cumsum(shares) - shares / 2)
    heaps = np.eye(len(shares))[shares > max(HEAP, 1.5 * float(np.median(shares)))]
    raw = np.vstack([score, score**2, np.tanh(2 * score), heaps])
    raw -= (raw @ shares)[:, None]
    sizes, axes = np.linalg.eigh((raw * shares) @ raw.T)
    kept = sizes > 1e-9
    # Dividing by less than their length keeps the faint shapes under the penalty.
    return axes[:, kept].T @ raw / np.sqrt(np.maximum(sizes[kept], 0.25))[:, None]


def _fit(terms: Floats, cells: Ints, weights: Floats, shapes: Floats, start: Floats) -> tuple[Floats, Floats]:
    """Damped Newton steps on the penalised likelihood."""
    count, n, size = len(start), len(cells), len(shapes) * len(terms)
    penalty = np.r_[np.full(count, 1e-6), np.full(size, _PENALTY)]
    observed = np.eye(count)[:, cells]

    def logs(theta: Floats) -> Floats:
        index = theta[:count, None] + shapes.T @ theta[count:].reshape(len(shapes), len(terms)) @ terms
        return index - logsumexp(index, axis=0)

    def loss(theta: Floats) -> float:
        return float(penalty @ theta**2 / 2 - logs(theta)[cells, np.arange(n)] @ weights)

    theta = np.r_[start, np.zeros(size)]
    for _ in range(NEWTON_STEPS if size else 0):
        chances = np.exp(logs(theta))
        left, weighted = (observed - chances) * weights, chances * weights
        gradient = np.r_[left.sum(axis=1), (shapes @ left @ terms.T).ravel()] - penalty * theta
        means = np.vstack([chances, ((shapes @ chances)[:, None] * terms).reshape(size, n)])
        cross = (shapes.T[:, :, None] * (weighted @ terms.T)[:, None]).reshape(count, size)
        grams = np.array([(terms * each) @ terms.T for each in weighted])
        inner = np.einsum("aj,bj,jfg->afbg", shapes, shapes, grams).reshape(size, size)
        second = np.block([[np.diag(weighted.sum(axis=1)), cross], [cross.T, inner]])
        step = np.linalg.solve(second - (means * weights) @ means.T + np.diag(penalty), gradient)
        before = loss(theta)
        theta = next((trial for half in range(20) if loss(trial := theta + step / 2**half) <= before), theta)
        if gradient @ step < 1e-8:
            break
    return theta[:count], theta[count:].reshape(len(shapes), len(terms))
