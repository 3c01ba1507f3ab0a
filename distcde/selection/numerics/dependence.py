"""A test of X ⊥ Y given Z for many columns X at once, in time linear in n.

Features U of the response and Φ of a candidate are both freed of Z, so that under the null UᵀΦ is nearly
normal with mean zero. Each probe takes the squared norm of some weighted entries, a weighted sum of χ²₁,
and looks for one kind of dependence. The probes' p-values are then combined.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.basis import indicators, trend, waves
from distcde.selection.numerics.few_units import FEW_UNITS, SingleFeatures
from distcde.selection.numerics.fine_bins import fine_log_p
from distcde.selection.numerics.probes import FEATURES, FLAT, Probe, ResponseSide, Target
from distcde.selection.numerics.tails import combine, log_chi_square_tail

_MOST_LEVELS = 32
# Under this p-value, the null that assumes constant variances must agree, and the extra probes count.
_FAR_TAIL = np.log(0.003)
# A rare X that never meets a rare Y looks almost free of noise. Its variance is held to this share of
# what the response's fitted variance would give. Weights and units make sums noisier, and so get more room.
_LEAST_VARIANCE, _LEAST_DESIGN_VARIANCE = 0.9, 0.6
# Fine bins of a column with less of its variance its own would see what the basis missed of Z.
_LEAST_OWN = 0.05
_LEAST_MOVING = 0.25
_COLUMNS_AT_ONCE, _VALUES_AT_ONCE, _WHOLE_VALUES_AT_ONCE = 64, 2**17, 2**21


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


class _Room:
    """Memory for one temporary array after another.

    Dask's workers hand freed memory straight back to the system, which makes fresh arrays slow.
    """

    def __init__(self, dtype: type = np.float64) -> None:
        self._flat: NDArray[Any] = np.empty(0, dtype)

    def __call__(self, *shape: int) -> NDArray[Any]:
        if prod(shape) > len(self._flat):
            self._flat = np.empty(prod(shape), self._flat.dtype)
        return self._flat[: prod(shape)].reshape(shape)


@dataclass(frozen=True)
class _Candidates:
    """Columns, as places (columns, n) in a table (k, any) of features."""

    table: Floats
    places: Ints

    def by_rows(self) -> Iterator[tuple[slice, Floats]]:
        """Features (k, columns, rows), for few enough rows at a time to stay in the CPU's cache.

        Each array overwrites the one before.
        """
        for_places, for_features = _Room(np.intp), _Room()
        step = max(1, _VALUES_AT_ONCE // (len(self.table) * len(self.places)))
        for start in range(0, self.places.shape[1], step):
            rows = slice(start, start + step)
            places = for_places(*self.places[:, rows].shape)
            places[:] = self.places[:, rows]
            features = for_features(len(self.table), *places.shape)
            # The default mode would fill a copy of `out`.
            yield rows, np.take(self.table, places, axis=1, out=features, mode="clip")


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


def _grams(features: Floats, weighted: Floats) -> Floats:
    """Each column's matrix of inner products, from features (k, columns, any)."""
    return features.transpose(1, 0, 2) @ weighted.transpose(1, 2, 0)


class DependenceTest:
    def __init__(self, target: Target) -> None:
        self.side = side = ResponseSide(target)
        self.basis, self.probes, n = side.basis, side.probes(), len(target.y)
        self._degrees = max(n - len(self.basis), 1)
        few = self.probes and target.design.effective_units(n) <= FEW_UNITS
        self._single = SingleFeatures(side) if few else None

    def log_p(self, block: Floats, kinds: Ints, under: float = 0.0) -> Floats:
        """Log p-values for the columns of `block` (columns, n); NaN for a constant one.

        A search that wants only those below `under` saves most of the work, and gets rough ones above it.
        """
        return self.measure(block, kinds, under)[0]

    def measure(self, block: Floats, kinds: Ints, under: float = 0.0) -> Floats:
        """`log_p`, and how each column's trend correlates with the response given Z, as (2, columns)."""
        n = block.shape[1]
        varies = block.min(axis=1) < block.max(axis=1)
        found = np.tile(np.where(varies, 0.0, np.nan), (2, 1))
        factors = varies & (kinds == Kind.UNORDERED)
        for column in np.flatnonzero(factors) if self.probes else ():
            _, first, codes = np.unique(block[column], return_index=True, return_inverse=True)
            table = indicators(block[column], _MOST_LEVELS - 1)[:, first]
            factors[column] = len(table) > 1
            if factors[column]:
                found[:, column] = self._test(_Candidates(table, codes[None]), True, under)[:, 0]
        ranked = np.flatnonzero(varies & ~factors)
        for start in range(0, len(ranked), _COLUMNS_AT_ONCE) if self.probes else ():
            columns = ranked[start : start + _COLUMNS_AT_ONCE]
            places = np.rint(2 * n * mid_ranks(block[columns])).astype(np.intp)
            found[:, columns] = self._test(_Candidates(_feature_table(n), places), False, under)
        found[1] *= np.where(kinds == Kind.UNORDERED, np.nan, self.side.ascending)
        return found

    def _test(self, candidates: _Candidates, factor: bool, under: float) -> Floats:
        size, (count, n), basis = len(candidates.table), candidates.places.shape, self.basis
        probes = [probe for probe in self.probes if probe.for_factors or not factor]
        sizes = [size if factor else len(probe.weights) for probe in probes]
        fitted, gram = np.zeros((size, count, len(basis))), np.zeros((count, size, size))
        scores = [np.zeros((k * count, len(probe.u))) for probe, k in zip(probes, sizes, strict=True)]
        for rows, features in candidates.by_rows():
            flat = features.reshape(size * count, -1)
            fitted += (basis.weighted(flat, rows) @ basis.functions[:, rows].T).reshape(fitted.shape)
            gram += _grams(features, basis.weighted(features, rows))
            for probe, total in zip(probes, scores, strict=True):
                total += flat[: len(total)] @ probe.u[:, rows].T
        spread = gram[:, 0, 0] - fitted[0, :, 0] ** 2
        gram -= _grams(fitted, fitted)
        # What is left of a function of Z is rounding error, and must not pass for a signal.
        alive = gram.diagonal(axis1=1, axis2=2) > FLAT * n
        shares = np.array([probe.share for probe in probes])
        weights, statistics, spectra = [], [], []
        for probe, k, total in zip(probes, sizes, scores, strict=True):
            weight = alive[:, :k] * (1.0 if factor else probe.weights)
            own = np.linalg.eigvalsh(gram[:, :k, :k] * weight[:, :, None] * weight[:, None, :])
            weights.append(weight)
            statistics.append(((total**2).sum(axis=1).reshape(k, count).T * weight**2).sum(axis=1))
            spectra.append((own[:, :, None] * probe.spectrum).reshape(count, -1) / self._degrees)
        log_p = combine(np.array([*map(log_chi_square_tail, statistics, spectra)]), shares)
        wanted = (log_p < under) | (under == 0)
        if wanted.any():
            some = _Candidates(candidates.table, candidates.places[wanted])
            tails = self._robust_tails(
                some,
                fitted[:, wanted],
                probes,
                *([each[wanted] for each in part] for part in (weights, statistics)),
            )
            robust = combine(np.array(tails), shares)
            log_p[wanted] = np.where(robust < _FAR_TAIL, np.maximum(robust, log_p[wanted]), robust)
        extra = self._extra_probes(candidates, fitted, factor, gram[:, 0, 0] > _LEAST_OWN * spread, log_p)
        log_p = np.where(extra < _FAR_TAIL, np.minimum(log_p, extra), log_p)
        lengths = np.sqrt(np.maximum(gram[:, 0, 0] * (probes[0].u[0] @ self.side.left[0]), 1e-300))
        return np.array([alive.any(axis=1) * log_p, alive[:, 0] * scores[0][:count, 0] / lengths])

    def _extra_probes(
        self, candidates: _Candidates, fitted: Floats, factor: bool, own: Bools, log_p: Floats
    ) -> Floats:
        """Those that matter only far out in the tail, each with its share of the level taken off."""
        found = np.zeros(len(log_p))
        if not factor:
            found = own * fine_log_p(
                candidates.places, self.probes[0].swollen[: min(self.side.leading, 3)], self.side.design
            )
        if self._single:
            for columns, features in self._freed(candidates, fitted[: len(fitted) if factor else 3]):
                under = np.minimum(log_p[columns], _FAR_TAIL)
                found[columns] = np.minimum(
                    found[columns], self._single.log_p(features, candidates.places[columns], factor, under)
                )
        return found

    def _freed(self, candidates: _Candidates, fitted: Floats) -> Iterator[tuple[slice, Floats]]:
        """The first features (k, columns, n) less their fit on Z, on all rows of a few columns at a time."""
        step = max(1, _WHOLE_VALUES_AT_ONCE // (len(fitted) * candidates.places.shape[1]))
        for start in range(0, len(candidates.places), step):
            columns = slice(start, start + step)
            features = np.take(candidates.table[: len(fitted)], candidates.places[columns], axis=1)
            features -= fitted[:, columns] @ self.basis.functions
            yield columns, features

    def _robust_tails(
        self,
        candidates: _Candidates,
        fitted: Floats,
        probes: list[Probe],
        weights: list[Floats],
        statistics: list[Floats],
    ) -> list[Floats]:
        """From the eigenvalues of Σ (Φ⊗U)(Φ⊗U)ᵀ over rows or units, which lets variances depend on Z."""
        windows = self.side.design.windows
        share = _LEAST_VARIANCE if self.side.design.plain else _LEAST_DESIGN_VARIANCE
        if windows is None:
            found = self._over_rows(candidates, fitted, probes, weights)
        else:
            found = self._over_units(candidates, fitted, probes, weights, windows)
        tails = []
        for statistic, (covariance, expected, own_squares) in zip(statistics, found, strict=True):
            spectrum = np.linalg.eigvalsh(covariance)
            # A unit's own square is in the statistic and the covariance alike, so it cannot move the test.
            moving = np.sqrt(
                np.clip(1 - own_squares / np.maximum((spectrum**2).sum(axis=1), 1e-300), _LEAST_MOVING, 1)
            )
            spectrum *= np.maximum(1, share * expected / np.maximum(spectrum.sum(axis=1), 1e-300))[:, None]
            tails.append(
                log_chi_square_tail(
                    statistic - (1 - moving) * spectrum.sum(axis=1), spectrum * moving[:, None]
                )
            )
        return tails

    def _over_rows(
        self, candidates: _Candidates, fitted: Floats, probes: list[Probe], weights: list[Floats]
    ) -> list[_Covariance]:
        count, slopes = fitted.shape[1], fitted.reshape(-1, len(self.basis))
        sums = [
            np.zeros((_pair_count(weight.shape[1]) * count, _pair_count(len(probe.u)) + 1))
            for probe, weight in zip(probes, weights, strict=True)
        ]
        for_products, for_own = _Room(), _Room()
        for rows, features in candidates.by_rows():
            flat, height = features.reshape(len(slopes), -1), features.shape[2]
            flat -= np.matmul(slopes, self.basis.functions[:, rows], out=for_products(*flat.shape))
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
        self,
        candidates: _Candidates,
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
        for columns, features in self._freed(candidates, fitted):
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


@lru_cache(maxsize=2)
def _feature_table(n: int) -> Floats:
    """A ranked candidate's features at each possible mid-rank, which is a multiple of 1/2n."""
    ranks = np.arange(2 * n + 1) / (2 * n)
    return np.array([trend(ranks), *waves(ranks, FEATURES)[1:]])
