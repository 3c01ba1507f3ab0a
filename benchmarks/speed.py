"""The two kernels against plain NumPy and against the memory they stream, on one core.

python -m benchmarks.speed
"""

from functools import partial

import numpy as np
import pandas as pd

import distcde
from benchmarks.common import cpu_seconds, show
from distcde.kernels import simd
from distcde.kernels.jit import aligned, jit
from distcde.kernels.leave_one_out import cv_losses
from distcde.kernels.sorting import SortOrders
from distcde.kernels.training import ContinuousTraining
from distcde.selection.numerics.rho import TILE, as_counts, walk_columns

N, COLUMNS = 2000, 1000
# Appendix B costs the same for each column, so it is timed on a few and scaled up.
NUMPY_COLUMNS = 20


def gaussian(values, centres, h):
    return np.exp(-0.5 * ((values - centres[:, None]) / h) ** 2)


def appendix_b_weights(y, w):
    h_y, h_w = (1.06 * each.std(ddof=1) * len(y) ** (-1 / 6) for each in (y, w))
    both = [gaussian(y, at, h_y) * gaussian(w, w, h_w) for at in (y, np.median(y)[None])]
    return [each / each.sum(axis=1, keepdims=True) for each in both]


def appendix_b(own, reference, x):
    order = np.argsort(x)
    cdfs = [np.cumsum(np.take(each, order, axis=1), axis=1) for each in (own, reference)]
    return np.abs(cdfs[0] - cdfs[1]).max(axis=1).mean()


def one_cumulative_sum(differences, x):
    return np.abs(np.cumsum(np.take(differences, np.argsort(x), axis=1), axis=1)).max(axis=1).mean()


def screening(rng):
    x, w = rng.normal(size=(COLUMNS, N)), rng.normal(size=N)
    y = x[0] + w + rng.normal(size=N)
    frame = pd.concat([pd.DataFrame({"y": y, "w": w}), pd.DataFrame(x.T).add_prefix("x")], axis=1)

    def ours():
        return distcde.screen(frame, "y", given="w", method="paper", progress=False)

    weights = appendix_b_weights(y, w)
    setup, seconds = cpu_seconds(lambda: appendix_b_weights(y, w)), cpu_seconds(ours, 4)
    for name, baseline in (
        ("appendix B", partial(appendix_b, *weights)),
        ("one cumulative sum", partial(one_cumulative_sum, weights[0] - weights[1])),
    ):
        error = max(abs(baseline(x[j]) - rho) for j, rho in enumerate(ours().rho.values[:3]))
        few = cpu_seconds(lambda baseline=baseline: [*map(baseline, x[:NUMPY_COLUMNS])], 2)
        slow = setup + few * COLUMNS / NUMPY_COLUMNS
        yield comparison(f"screen, n=2,000, p=1,000, against {name}", seconds, slow, error)


def matrix_cv(x, y, h):
    weights = np.prod([gaussian(column, column, h) for column in x.T], axis=0)
    np.fill_diagonal(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    single = gaussian(y, y, h) / (h * np.sqrt(2 * np.pi))
    double = gaussian(y, y, h * np.sqrt(2)) / (2 * h * np.sqrt(np.pi))
    return np.trace(weights @ double @ weights.T) / len(y) - 2 * (weights * single).sum(axis=1).mean()


def cross_validation(rng):
    x = rng.normal(size=(N, 5))
    y = x[:, 0] + rng.normal(size=N)

    def ours():
        training = ContinuousTraining.of(x, np.zeros(5), y)
        return cv_losses(training, np.full((1, 6), 0.5), "gaussian", np.arange(N)).mean()

    error = abs(ours() - matrix_cv(x, y, 0.5))
    slow = cpu_seconds(lambda: matrix_cv(x, y, 0.5), 2)
    return comparison("one CV, n=2,000, five regressors", cpu_seconds(ours, 20), slow, error)


def comparison(job, ours, slow, error):
    return {"job": job, "distcde s": ours, "NumPy s": slow, "ratio": slow / ours, "difference": error}


@jit
def stream(tile, passes, out):
    for each in range(passes):
        even = odd = simd.full_whole(0)
        for row in range(0, len(tile), 2):
            even += simd.load_whole(tile, row * TILE)
            odd += simd.load_whole(tile, (row + 1) * TILE)
        simd.store(out, each * TILE, even + odd)


def random_walk(rng, n, columns):
    """Arguments for `walk_columns`."""
    tile = aligned((n, TILE), np.float32)
    tile[:] = rng.normal(size=tile.shape)
    return *as_counts(tile)[:2], SortOrders.of(rng.normal(size=(columns, n))), np.zeros(columns, np.int8)


def rates(rng, n, columns=200):
    tile, *others = random_walk(rng, n, columns)
    sums = np.zeros((columns, TILE), np.int32)
    jobs = (lambda: walk_columns(tile, *others), lambda: stream(tile, columns, sums))
    # Taking turns gives both the same share of the machine's slow spells.
    seconds = np.min([[cpu_seconds(job, 3) for job in jobs] for _ in range(15)], axis=0)
    walk, bare = n * columns * TILE / seconds / 1e9
    return {"n": f"{n:,} rows", "ρ̂ kernel": walk, "streaming sum": bare, "share": walk / bare}


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    show("Against NumPy, CPU seconds", [*screening(generator), cross_validation(generator)])
    show("10⁹ cells a second", [rates(generator, n) for n in (2000, 20_000)])
