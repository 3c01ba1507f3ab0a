"""Slow, literal transcriptions of the paper's formulas. They share no code with distcde."""

import numpy as np
from scipy.stats import norm

ROOT5 = np.sqrt(5)
KERNEL = {
    "gaussian": norm.pdf,
    "gaussian4": lambda u: (3 - u**2) * norm.pdf(u) / 2,
    "epanechnikov": lambda u: np.maximum(1 - u**2 / 5, 0) * 0.75 / ROOT5,
}
INTEGRATED = {
    "gaussian": norm.cdf,
    "gaussian4": lambda u: norm.cdf(u) + u * norm.pdf(u) / 2,
    "epanechnikov": lambda u: np.polyval([-0.25, 0, 0.75, 0.5], np.clip(u / ROOT5, -1, 1)),
}


def weights(columns, kinds, bandwidths, kernel, query, omit=None):
    """Nadaraya-Watson weights of one query. Kinds are "continuous", "discrete" and "geometric"."""
    n = columns.shape[1]
    logs, factors = np.zeros(n), np.ones(n)
    for column, kind, h, at in zip(columns, kinds, bandwidths, query, strict=True):
        levels = np.unique(column)
        with np.errstate(divide="ignore"):
            if kind == "geometric":
                logs += np.log(h ** np.abs(np.searchsorted(levels, column) - np.searchsorted(levels, at)))
            elif kind == "discrete":
                logs += np.log(np.where(column == at, 1 - h, h / max(len(levels) - 1, 1)))
            elif kernel == "epanechnikov":
                factors *= KERNEL[kernel]((column - at) / h)
            else:
                logs -= ((column - at) / h) ** 2 / 2
                factors *= (3 - ((column - at) / h) ** 2) / 2 if kernel == "gaussian4" else 1
    kept = np.arange(n) != omit
    logs[~kept] = -np.inf
    if not (np.isfinite(logs) & (factors != 0)).any():
        return kept / kept.sum()
    plain = np.exp(logs - logs.max())
    plain /= plain.sum()
    product = plain * factors
    return product / product.sum() if abs(product.sum()) >= 0.01 * np.abs(product).sum() else plain


def rho(x, unordered, y, w, w_kinds, kernel, quantiles=(0.5,), discrete=False, constant=1.06, rows=None):
    """Equations 2.5 to 2.7 and 4.2, and section 2.4, for one covariate `x`. `w` is (q, n)."""
    n, order = len(y), 4 if kernel == "gaussian4" else 2
    rate = n ** (-1 / (2 * order + w_kinds.count("continuous") + (not discrete)))
    bandwidths = [0.0 if discrete else constant * np.std(y, ddof=1) * rate]
    for column, kind in zip(w, w_kinds, strict=True):
        bound = 1 - 1 / len(np.unique(column))
        bandwidths.append(
            constant * np.std(column, ddof=1) * rate if kind == "continuous" else min(rate**order, bound)
        )
    columns, kinds = np.vstack([y, w]), ["discrete" if discrete else "continuous", *w_kinds]
    levels, counts = np.unique(y, return_counts=True)
    references = [levels[counts.argmax()]] if discrete else np.quantile(y, quantiles)
    binary = discrete and len(levels) == 2
    marks = x == np.unique(x)[:, None] if unordered else x <= x[:, None]
    distances = []
    for i in range(n) if rows is None else rows:
        own = weights(columns, kinds, bandwidths, kernel, [levels[1] if binary else y[i], *w[:, i]])
        others = [
            weights(columns, kinds, bandwidths, kernel, [at, *w[:, i]])
            for at in (levels[:1] if binary else references)
        ]
        gaps = [np.abs(marks @ own - marks @ other) for other in others]
        distances.append(max(gap.sum() / 2 if unordered else gap.max() for gap in gaps))
    return np.mean(distances)


def density(shares, y, h, kernel, points):
    return KERNEL[kernel]((np.asarray(points)[:, None] - y) / h) @ shares / h


def distribution(shares, y, h, kernel, points):
    return INTEGRATED[kernel]((np.asarray(points)[:, None] - y) / h) @ shares


def convolved(kernel, gaps):
    """∫K(u)·K(u − gap) du, by Gauss-Legendre quadrature over the overlap of the two kernels."""
    nodes, masses = np.polynomial.legendre.leggauss(60)
    half = np.maximum(ROOT5 - np.abs(gaps) / 2, 0) if kernel == "epanechnikov" else np.full(gaps.shape, 7.0)
    u = half[..., None] * nodes
    return half * (
        (KERNEL[kernel](u + gaps[..., None] / 2) * KERNEL[kernel](u - gaps[..., None] / 2)) @ masses
    )


def cv(columns, kinds, bandwidths, y, h, kernel):
    """Î₁ − 2Î₂ of appendix A.2. An `h` of None makes the response discrete."""
    left_out = np.array(
        [weights(columns, kinds, bandwidths, kernel, columns[:, i], i) for i in range(len(y))]
    )
    gaps = y[:, None] - y
    single = double = (gaps == 0) * 1.0
    if h is not None:
        single, double = KERNEL[kernel](gaps / h) / h, convolved(kernel, gaps / h) / h
    return np.mean(((left_out @ double) * left_out).sum(axis=1) - 2 * (left_out * single).sum(axis=1))
