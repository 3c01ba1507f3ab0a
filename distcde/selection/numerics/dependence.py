"""A test of X ⊥ Y given Z for many columns X at once, in time linear in n.

Features U of the response and Φ of a candidate are both freed of Z, so that under the null UᵀΦ is nearly
normal with mean zero. Each probe takes the squared norm of some weighted entries, a weighted sum of χ²₁,
and looks for one kind of dependence. The probes' p-values are then combined.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.basis import Profile, conditioning_basis, indicators, residuals, trend, waves
from distcde.selection.numerics.tails import combine, log_chi_square_tail

FEATURES = 5
_MOST_LEVELS = 32
_MOST_MODIFIERS = 6
# Under this p-value, the null that assumes constant variances must agree.
_FAR_TAIL = np.log(0.003)
# A rare X that never meets a rare Y looks almost free of noise. Its variance is held to this share of
# what the response's fitted variance would give.
_LEAST_VARIANCE = 0.9
_LEAST_SCALE = 0.3
_FLAT = 1e-6
_COLUMNS_AT_ONCE, _VALUES_AT_ONCE = 64, 2**17


@dataclass(frozen=True)
class Probe:
    """Weighted features (m, n) of the response, to meet the first weighted features of a candidate.

    Attributes
    ----------
    weights : of a ranked candidate's features; all levels of an unordered one weigh the same
    share : of the significance level
    spectrum : the eigenvalues of UUᵀ
    variance : (n,) the fitted mean of ‖Uᵢ‖² given Z
    """

    u: Floats
    weights: Floats
    share: float
    spectrum: Floats
    variance: Floats
    for_factors: bool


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


def _grams(features: Floats) -> Floats:
    """Each column's matrix of inner products, from features (k, columns, any)."""
    by_column = features.transpose(1, 0, 2)
    return by_column @ by_column.transpose(0, 2, 1)


def _modifiers(profiles: Sequence[Profile]) -> list[Profile]:
    """The columns of Z that may modify an effect: the first, which are W, and the latest."""
    varying = [profile for profile in profiles if profile.levels > 1]
    return varying if len(varying) <= _MOST_MODIFIERS else varying[: _MOST_MODIFIERS - 2] + varying[-2:]


class DependenceTest:
    """The response's side of the test, for the conditioning columns `z` (d, n)."""

    def __init__(self, y: Floats, y_kind: int, z: Floats, z_kinds: Ints) -> None:
        n, levels = len(y), len(np.unique(y))
        finest = min(round(2 * n**0.3), 16)
        profiles = [
            Profile(column, kind, max(finest, round(n**0.27)))
            for column, kind in zip(z, z_kinds, strict=True)
        ]
        ranks = mid_ranks(y[None])[0]
        labelled = y_kind == Kind.UNORDERED or levels <= 2
        features = indicators(y, 8) if labelled else np.array([ndtri(ranks)])
        self.basis = conditioning_basis(profiles, features[0] if len(features) else np.zeros(n))
        self._inflation = 1 / np.maximum(1 - (self.basis**2).sum(axis=0), 0.05)
        self._degrees = max(n - len(self.basis), 1)
        self.probes: list[Probe] = []
        left = residuals(features, self.basis)
        if (left**2).sum() <= _FLAT**2 * n:
            return
        if not labelled:
            scaled_ranks = ranks
            if y_kind == Kind.CONTINUOUS:
                # Ranks of what Z leaves unexplained show a candidate more sharply than ranks of y itself.
                # Finer features line up across Z only once its effect on the spread is gone too.
                sizes = np.abs(left[0])
                scale = np.maximum((self.basis @ sizes) @ self.basis, _LEAST_SCALE * sizes.mean())
                ranks, scaled_ranks = mid_ranks(np.vstack([left, left / scale]).round(9))
            coarse, fine = waves(ranks, min(levels - 1, 3))[1:], waves(scaled_ranks, min(levels - 1, 6))[3:]
            left = residuals(np.array([trend(ranks), *coarse, *fine]), self.basis)
        self._add_probes(left, len(left) if labelled else 1, _modifiers(profiles), finest)

    def _add_probes(self, features: Floats, leading: int, modifiers: list[Profile], finest: int) -> None:
        left, details = np.split(features, [max(leading, 3)])
        lead, first = left[:leading], left[: min(leading, 2)]

        def modified(features: Floats, profile: Profile, weights: Sequence[float]) -> list[Floats]:
            if profile.unordered:
                weights = [weights[0] * 0.7] * max(len(weights), 3)
            pairs = zip(weights, profile.functions, strict=False)
            return [weight * function * feature for weight, function in pairs for feature in features]

        def add(
            rows: Sequence[Floats], weights: Sequence[float], share: float, for_factors: bool = True
        ) -> None:
            u = residuals(np.array(rows), self.basis)
            variance = np.maximum((self.basis @ (u**2).sum(axis=0)) @ self.basis, 0)
            spectrum = np.linalg.eigvalsh(u @ u.T)
            self.probes.append(Probe(u, np.array(weights), share, spectrum, variance, for_factors))

        # A monotone effect, which Z may modify smoothly.
        smooth = [row for profile in modifiers for row in modified(first, profile, [0.7, 0.35])]
        add([*lead, *smooth], [1.0], 0.55)
        # A bend in the mean, or a change in the spread or the skew.
        bends = [row for profile in modifiers[:3] for row in modified(left[:2], profile, [0.6])]
        add(
            [*(left * np.where(np.arange(len(left)) < max(leading, 2), 1, 0.6)[:, None]), *bends],
            [1, 1, 0.5],
            0.17,
        )
        # A mean that waves in the candidate.
        add(list(lead), [1.0] * FEATURES, 0.05, for_factors=False)
        # A change in finer features of the response, such as the width of each of its modes.
        if len(details):
            add(list(details), [1.0], 0.03)
        # An effect that is local in one column of Z.
        fine = [profile for profile in modifiers if len(profile.functions) > 2]
        for profile in fine:
            rows = [lead[0], *modified(lead[:1], profile, [0.8] * finest)]
            add(rows, [1.0], 0.23 / len(fine), for_factors=False)

    def log_p(self, block: Floats, kinds: Ints, under: float = 0.0) -> Floats:
        """Log p-values for the columns of `block` (columns, n); NaN for a constant one.

        A search that wants only those below `under` saves most of the work, and gets rough ones above it.
        """
        n = block.shape[1]
        varies = block.min(axis=1) < block.max(axis=1)
        log_p = np.where(varies, 0.0, np.nan)
        if not self.probes:
            return log_p
        factors = varies & (kinds == Kind.UNORDERED)
        for column in np.flatnonzero(factors):
            _, first, codes = np.unique(block[column], return_index=True, return_inverse=True)
            table = indicators(block[column], _MOST_LEVELS - 1)[:, first]
            factors[column] = len(table) > 1
            if factors[column]:
                log_p[column] = self._test(_Candidates(table, codes[None]), True, under)[0]
        ranked = np.flatnonzero(varies & ~factors)
        for start in range(0, len(ranked), _COLUMNS_AT_ONCE):
            columns = ranked[start : start + _COLUMNS_AT_ONCE]
            places = np.rint(2 * n * mid_ranks(block[columns])).astype(np.intp)
            log_p[columns] = self._test(_Candidates(_feature_table(n), places), False, under)
        return log_p

    def _test(self, candidates: _Candidates, factor: bool, under: float) -> Floats:
        size, (count, n) = len(candidates.table), candidates.places.shape
        probes = [probe for probe in self.probes if probe.for_factors or not factor]
        sizes = [size if factor else len(probe.weights) for probe in probes]
        fitted, gram = np.zeros((size, count, len(self.basis))), np.zeros((count, size, size))
        scores = [np.zeros((k * count, len(probe.u))) for probe, k in zip(probes, sizes, strict=True)]
        for rows, features in candidates.by_rows():
            flat = features.reshape(size * count, -1)
            fitted += (flat @ self.basis[:, rows].T).reshape(fitted.shape)
            gram += _grams(features)
            for probe, total in zip(probes, scores, strict=True):
                total += flat[: len(total)] @ probe.u[:, rows].T
        gram -= _grams(fitted)
        # What is left of a function of Z is rounding error, and must not pass for a signal.
        alive = gram.diagonal(axis1=1, axis2=2) > _FLAT * n
        shares = np.array([probe.share for probe in probes])
        weights, statistics, spectra = [], [], []
        for probe, k, total in zip(probes, sizes, scores, strict=True):
            weight = alive[:, :k] * (1.0 if factor else probe.weights)
            own = np.linalg.eigvalsh(gram[:, :k, :k] * weight[:, :, None] * weight[:, None, :])
            weights.append(weight)
            statistics.append(((total**2).sum(axis=1).reshape(k, count).T * weight**2).sum(axis=1))
            spectra.append((own[:, :, None] * probe.spectrum).reshape(count, -1) / self._degrees)
        steady = combine(np.array([*map(log_chi_square_tail, statistics, spectra)]), shares)
        wanted = (steady < under) | (under == 0)
        if wanted.any():
            some = _Candidates(candidates.table, candidates.places[wanted])
            varying = self._robust_spectra(
                some, fitted[:, wanted], probes, [each[wanted] for each in weights]
            )
            tails = map(log_chi_square_tail, [each[wanted] for each in statistics], varying)
            robust = combine(np.array([*tails]), shares)
            steady[wanted] = np.where(robust < _FAR_TAIL, np.maximum(robust, steady[wanted]), robust)
        return np.where(alive.any(axis=1), steady, 0.0)

    def _robust_spectra(
        self, candidates: _Candidates, fitted: Floats, probes: list[Probe], weights: list[Floats]
    ) -> list[Floats]:
        """Eigenvalues of Σᵢ (Φᵢ⊗Uᵢ)(Φᵢ⊗Uᵢ)ᵀ for each probe and column, which lets variances depend on Z."""
        count, slopes = fitted.shape[1], fitted.reshape(-1, len(self.basis))
        sums = [
            np.zeros((_pair_count(weight.shape[1]) * count, _pair_count(len(probe.u)) + 1))
            for probe, weight in zip(probes, weights, strict=True)
        ]
        for_products, for_own = _Room(), _Room()
        for rows, features in candidates.by_rows():
            flat, height = features.reshape(len(slopes), -1), features.shape[2]
            flat -= np.matmul(slopes, self.basis[:, rows], out=for_products(*flat.shape))
            products = for_products(_pair_count(len(features)) * count, height)
            _pair_products(features, products.reshape(-1, count, height))
            for probe, total in zip(probes, sums, strict=True):
                own = for_own(total.shape[1], height)
                _pair_products(probe.u[:, rows], own)
                own[-1] = probe.variance[rows]
                own *= self._inflation[rows]
                total += products[: len(total)] @ own.T
        spectra = []
        for probe, weight, total in zip(probes, weights, sums, strict=True):
            k, m = weight.shape[1], len(probe.u)
            by_pairs = total.reshape(-1, count, total.shape[1]).transpose(1, 0, 2)
            full = by_pairs[:, _pair_places(k)[:, None, :, None], _pair_places(m)[None, :, None, :]]
            full = full * weight[:, :, None, None, None] * weight[:, None, None, :, None]
            spectrum = np.linalg.eigvalsh(full.reshape(count, k * m, k * m))
            least = _LEAST_VARIANCE * (by_pairs[:, _pair_places(k).diagonal(), -1] * weight**2).sum(axis=1)
            spectra.append(
                spectrum * np.maximum(1, least / np.maximum(spectrum.sum(axis=1), 1e-300))[:, None]
            )
        return spectra


@lru_cache(maxsize=2)
def _feature_table(n: int) -> Floats:
    """A ranked candidate's features at each possible mid-rank, which is a multiple of 1/2n."""
    ranks = np.arange(2 * n + 1) / (2 * n)
    return np.array([trend(ranks), *waves(ranks, FEATURES)[1:]])
