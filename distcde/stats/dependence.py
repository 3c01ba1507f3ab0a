"""A test of X ⊥ Y given Z for many columns X at once, in time linear in n.

Features U of the response and Φ of a candidate are both freed of Z, so that under the null UᵀΦ is nearly
normal with mean zero. Each probe takes the squared norm of some weighted entries, a weighted sum of χ²₁,
and looks for one kind of dependence. The probes' p-values are then combined.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtri

from distcde.stats.basis import Profile, conditioning_basis, indicators, residuals, trend, waves
from distcde.stats.kinds import Floats, Ints, Kind
from distcde.stats.ranks import mid_ranks
from distcde.stats.tails import combine, log_chi_square_tail

FEATURES = 5
_MOST_LEVELS = 32
_MOST_MODIFIERS = 6
# Under this p-value, the null that assumes constant variances must agree.
_FAR_TAIL = np.log(0.003)
# A rare X that never meets a rare Y looks almost free of noise. Its variance is held to this share of
# what the response's fitted variance would give.
_LEAST_VARIANCE = 0.9
_FLAT = 1e-6
_VALUES_AT_ONCE = 2**19
_ROWS_AT_ONCE = 2048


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


@cache
def _upper(size: int) -> tuple[Ints, Ints, Ints]:
    """The pairs a ≤ b, and for each cell of a square matrix the pair that it holds."""
    first, second = np.triu_indices(size)
    cells = np.empty((size, size), dtype=np.intp)
    cells[first, second] = cells[second, first] = np.arange(len(first))
    return first, second, cells


def _pair_products(features: Floats) -> Floats:
    """Products of each pair a ≤ b along the first axis."""
    size = len(features)
    out, start = np.empty((size * (size + 1) // 2, *features.shape[1:])), 0
    for first in range(size):
        np.multiply(features[first], features[first:], out=out[start : start + size - first])
        start += size - first
    return out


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
            # Ranks of what Z leaves unexplained show a candidate more sharply than ranks of y itself.
            ranks = mid_ranks(left.round(9))[0] if y_kind == Kind.CONTINUOUS else ranks
            left = residuals(np.array([trend(ranks), *waves(ranks, min(levels - 1, 6))[1:]]), self.basis)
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
            features = indicators(block[column], _MOST_LEVELS - 1)
            factors[column] = len(features) > 1
            if factors[column]:
                log_p[column] = self._test(features[:, None], True, under)[0]
        ranked = np.flatnonzero(varies & ~factors)
        table, width = _feature_table(n), max(16, _VALUES_AT_ONCE // (FEATURES * n))
        for start in range(0, len(ranked), width):
            columns = ranked[start : start + width]
            places = np.rint(2 * n * mid_ranks(block[columns])).astype(np.intp)
            log_p[columns] = self._test(np.take(table, places, axis=1), False, under)
        return log_p

    def _test(self, features: Floats, factor: bool, under: float) -> Floats:
        """`features` is (k, columns, n)."""
        size, count, n = features.shape
        flat = features.reshape(-1, n)
        fitted = (flat @ self.basis.T).reshape(size, count, -1)
        gram = _grams(features) - _grams(fitted)
        # What is left of a function of Z is rounding error, and must not pass for a signal.
        alive = gram.diagonal(axis1=1, axis2=2) > _FLAT * n
        probes = [probe for probe in self.probes if probe.for_factors or not factor]
        shares = np.array([probe.share for probe in probes])
        weights, statistics, spectra = [], [], []
        for probe in probes:
            k = size if factor else len(probe.weights)
            weight = alive[:, :k] * (1.0 if factor else probe.weights)
            scores = (flat[: k * count] @ probe.u.T).reshape(k, count, -1)
            own = np.linalg.eigvalsh(gram[:, :k, :k] * weight[:, :, None] * weight[:, None, :])
            weights.append(weight)
            statistics.append(((scores**2).sum(axis=2).T * weight**2).sum(axis=1))
            spectra.append((own[:, :, None] * probe.spectrum).reshape(count, -1) / self._degrees)
        steady = combine(np.array([*map(log_chi_square_tail, statistics, spectra)]), shares)
        wanted = (steady < under) | (under == 0)
        if wanted.any():
            left = features if wanted.all() else features[:, wanted]
            left -= (fitted[:, wanted].reshape(-1, len(self.basis)) @ self.basis).reshape(left.shape)
            covariances = self._covariances(left, probes, [weight[wanted] for weight in weights])
            squares, tails = left**2, []
            for probe, weight, statistic, covariance in zip(
                probes, weights, statistics, covariances, strict=True
            ):
                spectrum = np.linalg.eigvalsh(covariance)
                expected = squares[: weight.shape[1]] @ (probe.variance * self._inflation)
                least = _LEAST_VARIANCE * (expected.T * weight[wanted] ** 2).sum(axis=1)
                spectrum *= np.maximum(1, least / np.maximum(spectrum.sum(axis=1), 1e-300))[:, None]
                tails.append(log_chi_square_tail(statistic[wanted], spectrum))
            robust = combine(np.array(tails), shares)
            steady[wanted] = np.where(robust < _FAR_TAIL, np.maximum(robust, steady[wanted]), robust)
        return np.where(alive.any(axis=1), steady, 0.0)

    def _covariances(self, features: Floats, probes: list[Probe], weights: list[Floats]) -> list[Floats]:
        """Σᵢ (Φᵢ⊗Uᵢ)(Φᵢ⊗Uᵢ)ᵀ for each probe and column, which allows variances to depend on Z."""
        count, n = features.shape[1:]
        sizes = [weight.shape[1] for weight in weights]
        sums: list[Floats] = [np.zeros(1)] * len(probes)
        for start in range(0, n, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            products = {k: _pair_products(features[:k, :, rows]) for k in set(sizes)}
            for index, (probe, k) in enumerate(zip(probes, sizes, strict=True)):
                own = _pair_products(probe.u[:, rows] * np.sqrt(self._inflation[rows]))
                sums[index] = sums[index] + products[k].reshape(-1, own.shape[1]) @ own.T
        covariances: list[Floats] = []
        for probe, k, weight, total in zip(probes, sizes, weights, sums, strict=True):
            m = len(probe.u)
            by_pairs = total.reshape(-1, count, total.shape[1]).transpose(1, 0, 2)
            full = by_pairs[:, _upper(k)[2][:, None, :, None], _upper(m)[2][None, :, None, :]]
            full = full * weight[:, :, None, None, None] * weight[:, None, None, :, None]
            covariances.append(full.reshape(count, k * m, k * m))
        return covariances


@lru_cache(maxsize=2)
def _feature_table(n: int) -> Floats:
    """A ranked candidate's features at each possible mid-rank, which is a multiple of 1/2n."""
    ranks = np.arange(2 * n + 1) / (2 * n)
    return np.array([trend(ranks), *waves(ranks, FEATURES)[1:]])
