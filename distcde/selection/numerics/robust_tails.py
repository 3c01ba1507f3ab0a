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
# The products of the response's features cost as much to form as this many columns do without them.
_FEW_COLUMNS = 4


class Covariance(NamedTuple):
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
def pair_places(size: int) -> Ints:
    """Where `_pair_products` puts each cell of a square matrix."""
    larger, smaller = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return larger * (larger + 1) // 2 + smaller


def _pair_products(features: Floats, out: Floats) -> None:
    """Products of each pair along the first axis. Those among the first k features come first."""
    for last, feature in enumerate(features):
        np.multiply(feature, features[: last + 1], out=out[_pair_count(last) : _pair_count(last + 1)])


def covariances(
    side: ResponseSide, candidates: Features, fitted: Floats, probes: list[Probe], weights: list[Floats]
) -> list[Covariance]:
    """Σ (Φ⊗U)(Φ⊗U)ᵀ over rows or units, which lets variances depend on Z."""
    if side.design.windows is None and fitted.shape[1] <= _FEW_COLUMNS:
        return _by_column(side, candidates, fitted, probes, weights)
    if side.design.windows is None:
        return from_pair_sums(_over_rows(side, candidates, fitted, probes, weights), probes, weights)
    return _over_units(side, candidates, fitted, probes, weights, side.design.windows)


def robust_tails(side: ResponseSide, found: list[Covariance], statistics: list[Floats]) -> list[Floats]:
    share = _LEAST_VARIANCE if side.design.plain else _LEAST_DESIGN_VARIANCE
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


def _by_column(
    side: ResponseSide, candidates: Features, fitted: Floats, probes: list[Probe], weights: list[Floats]
) -> list[Covariance]:
    freed = np.hstack([features for _, features in candidates.freed(fitted, side.basis)])
    (_, count, n), found, room = freed.shape, [], Room()
    for probe, weight in zip(probes, weights, strict=True):
        k, m = weight.shape[1], len(probe.u)
        matrix, expected = np.empty((count, k * m, k * m)), np.empty(count)
        for column in range(count):
            own = freed[:k, column] * weight[column, :, None]
            terms = np.multiply(own[:, None], probe.swollen, out=room(k, m, n)).reshape(-1, n)
            matrix[column], expected[column] = terms @ terms.T, np.sum(own**2 @ probe.variance)
        found.append(Covariance(matrix, expected, np.zeros(count)))
    return found


def _over_rows(
    side: ResponseSide, candidates: Features, fitted: Floats, probes: list[Probe], weights: list[Floats]
) -> list[Floats]:
    count, precision = fitted.shape[1], candidates.precision
    slopes: Floats = fitted.reshape(-1, len(side.basis)).astype(precision)
    sums = [
        np.zeros((_pair_count(weight.shape[1]) * count, _pair_count(len(probe.u)) + 1))
        for probe, weight in zip(probes, weights, strict=True)
    ]
    for_products, for_own = Room(precision), Room(precision)
    for rows, features in candidates.by_rows():
        flat, height = features.reshape(len(slopes), -1), features.shape[2]
        functions: Floats = side.basis.functions[:, rows].astype(precision, copy=False)
        flat -= np.matmul(slopes, functions, out=for_products(*flat.shape))
        products = for_products(_pair_count(len(features)) * count, height)
        _pair_products(features, products.reshape(-1, count, height))
        for probe, total in zip(probes, sums, strict=True):
            total += products[: len(total)] @ response_products(probe, rows, for_own).T
    return sums


def response_products(probe: Probe, rows: slice, room: Room) -> Floats:
    """Those of each pair of the probe's features, and then its fitted variance."""
    own = room(_pair_count(len(probe.u)) + 1, len(probe.variance[rows]))
    _pair_products(probe.swollen[:, rows].astype(own.dtype, copy=False), own)
    own[-1] = probe.variance[rows]
    return own


def from_pair_sums(sums: list[Floats], probes: list[Probe], weights: list[Floats]) -> list[Covariance]:
    """`sums` are of the candidates' products (pairs by columns) with each probe's `response_products`."""
    found, count = [], len(weights[0])
    for probe, weight, total in zip(probes, weights, sums, strict=True):
        k, m = weight.shape[1], len(probe.u)
        by_pairs = total.reshape(-1, count, total.shape[-1]).transpose(1, 0, 2)
        full = by_pairs[:, pair_places(k)[:, None, :, None], pair_places(m)[None, :, None, :]]
        full = full * weight[:, :, None, None, None] * weight[:, None, None, :, None]
        expected = (by_pairs[:, pair_places(k).diagonal(), -1] * weight**2).sum(axis=1)
        found.append(Covariance(full.reshape(count, k * m, k * m), expected, np.zeros(count)))
    return found


def _over_units(
    side: ResponseSide,
    candidates: Features,
    fitted: Floats,
    probes: list[Probe],
    weights: list[Floats],
    windows: csr_array,
) -> list[Covariance]:
    count, weighted = fitted.shape[1], windows.copy()
    found = [
        Covariance(np.empty((count, *[weight.shape[1] * len(probe.u)] * 2)), *np.empty((2, count)))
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
