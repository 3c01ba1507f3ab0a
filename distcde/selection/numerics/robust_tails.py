"""The probes' tails when variances may depend on Z, and rows on each other."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.candidate_features import Features, Room
from distcde.selection.numerics.probes import Probe, ResponseSide
from distcde.selection.numerics.tails import log_chi_square_tail

# A rare X that never meets a rare Y looks almost free of noise. Its variance is held to this share of
# what the response's fitted variance would give. Weights and units make sums noisier, and so get more room.
_LEAST_VARIANCE, _LEAST_DESIGN_VARIANCE = 0.9, 0.6
_LEAST_MOVING = 0.25


class _Covariance(NamedTuple):
    """Of one probe, for each column.

    Attributes
    ----------
    expected : the trace at the response's fitted variance
    own_squares : the part of the matrix's squared norm that pairs a unit with itself
    """

    matrix: Floats
    expected: Floats
    own_squares: Floats


def _pair_count(size: int) -> int:
    return size * (size + 1) // 2


@cache
def _pair_places(size: int) -> Ints:
    """Where `_pair_products` puts each cell of a square matrix."""
    larger, smaller = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return larger * (larger + 1) // 2 + smaller


def _pair_products(features: Floats, out: Floats) -> None:
    """Products of each pair along the first axis. Those among the first k features come first."""
    for last, feature in enumerate(features):
        np.multiply(feature, features[: last + 1], out=out[_pair_count(last) : _pair_count(last + 1)])


def robust_tails(
    side: ResponseSide,
    candidates: Features,
    fitted: Floats,
    probes: list[Probe],
    weights: list[Floats],
    statistics: list[Floats],
) -> list[Floats]:
    """From the eigenvalues of Σ (Φ⊗U)(Φ⊗U)ᵀ over rows or units, which lets variances depend on Z."""
    windows = side.design.windows
    share = _LEAST_VARIANCE if side.design.plain else _LEAST_DESIGN_VARIANCE
    if windows is None:
        found = _over_rows(side, candidates, fitted, probes, weights)
    else:
        found = _over_units(side, candidates, fitted, probes, weights, windows)
    tails = []
    for statistic, (covariance, expected, own_squares) in zip(statistics, found, strict=True):
        spectrum = np.linalg.eigvalsh(covariance)
        # A unit's own square is in the statistic and the covariance alike, so it cannot move the test.
        moving = np.sqrt(
            np.clip(1 - own_squares / np.maximum((spectrum**2).sum(axis=1), 1e-300), _LEAST_MOVING, 1)
        )
        spectrum *= np.maximum(1, share * expected / np.maximum(spectrum.sum(axis=1), 1e-300))[:, None]
        tails.append(
            log_chi_square_tail(statistic - (1 - moving) * spectrum.sum(axis=1), spectrum * moving[:, None])
        )
    return tails


def _over_rows(
    side: ResponseSide, candidates: Features, fitted: Floats, probes: list[Probe], weights: list[Floats]
) -> list[_Covariance]:
    count, slopes = fitted.shape[1], fitted.reshape(-1, len(side.basis))
    sums = [
        np.zeros((_pair_count(weight.shape[1]) * count, _pair_count(len(probe.u)) + 1))
        for probe, weight in zip(probes, weights, strict=True)
    ]
    for_products, for_own = Room(), Room()
    for rows, features in candidates.by_rows():
        flat, height = features.reshape(len(slopes), -1), features.shape[2]
        flat -= np.matmul(slopes, side.basis.functions[:, rows], out=for_products(*flat.shape))
        products = for_products(_pair_count(len(features)) * count, height)
        _pair_products(features, products.reshape(-1, count, height))
        for probe, total in zip(probes, sums, strict=True):
            own = for_own(total.shape[1], height)
            _pair_products(probe.swollen[:, rows], own)
            own[-1] = probe.variance[rows]
            total += products[: len(total)] @ own.T
    found = []
    for probe, weight, total in zip(probes, weights, sums, strict=True):
        k, m = weight.shape[1], len(probe.u)
        by_pairs = total.reshape(-1, count, total.shape[1]).transpose(1, 0, 2)
        full = by_pairs[:, _pair_places(k)[:, None, :, None], _pair_places(m)[None, :, None, :]]
        full = full * weight[:, :, None, None, None] * weight[:, None, None, :, None]
        expected = (by_pairs[:, _pair_places(k).diagonal(), -1] * weight**2).sum(axis=1)
        found.append(_Covariance(full.reshape(count, k * m, k * m), expected, np.zeros(count)))
    return found


def _over_units(
    side: ResponseSide,
    candidates: Features,
    fitted: Floats,
    probes: list[Probe],
    weights: list[Floats],
    windows: csr_array,
) -> list[_Covariance]:
    count, weighted = fitted.shape[1], windows.copy()
    found = [
        _Covariance(np.empty((count, *[weight.shape[1] * len(probe.u)] * 2)), *np.empty((2, count)))
        for probe, weight in zip(probes, weights, strict=True)
    ]
    for columns, features in candidates.freed(fitted, side.basis):
        by_row = {k: features[:k].transpose(2, 1, 0).copy() for k in {each.shape[1] for each in weights}}
        for probe, weight, into in zip(probes, weights, found, strict=True):
            width, k = weight[columns].shape
            sums = np.empty((width, k, len(probe.u), windows.shape[0]))
            for place, u in enumerate(probe.swollen):
                weighted.data = windows.data * u[windows.indices]
                sums[:, :, place] = (weighted @ by_row[k].reshape(len(u), -1)).T.reshape(width, k, -1)
            flat = (sums * weight[columns, :, None, None]).reshape(width, -1, windows.shape[0])
            into.matrix[columns] = flat @ flat.transpose(0, 2, 1)
            into.expected[columns] = ((features[:k] ** 2 @ probe.variance).T * weight[columns] ** 2).sum(
                axis=1
            )
            into.own_squares[columns] = ((flat**2).sum(axis=1) ** 2).sum(axis=1)
    return found
