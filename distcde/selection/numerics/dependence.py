"""A test of X ⊥ Y given Z for many columns X at once, in time linear in n.

Features U of the response and Φ of a candidate are both freed of Z, so that under the null UᵀΦ is nearly
normal with mean zero. Each probe takes the squared norm of some weighted entries, a weighted sum of χ²₁,
and looks for one kind of dependence. The probes' p-values are then combined.
"""

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.basis import indicators
from distcde.selection.numerics.candidate_features import Features, rank_table
from distcde.selection.numerics.few_units import MOST_UNITS, SingleFeatures
from distcde.selection.numerics.fine_bins import fine_log_p
from distcde.selection.numerics.probes import FLAT, ResponseSide, Target
from distcde.selection.numerics.robust_tails import robust_tails
from distcde.selection.numerics.tails import combine, log_chi_square_tail

_MOST_LEVELS = 32
# Under this p-value, the null that assumes constant variances must agree, and the extra probes count.
_FAR_TAIL = np.log(0.003)
# Fine bins of a column with less of its variance its own would see what the basis missed of Z.
_LEAST_OWN = 0.05
_COLUMNS_AT_ONCE = 64


def _grams(features: Floats, weighted: Floats) -> Floats:
    """Each column's matrix of inner products, from features (k, columns, any)."""
    return features.transpose(1, 0, 2) @ weighted.transpose(1, 2, 0)


class DependenceTest:
    def __init__(self, target: Target) -> None:
        self.side = side = ResponseSide(target)
        self.basis, self.probes, n = side.basis, side.probes(), len(target.y)
        self._degrees = max(n - len(self.basis), 1)
        few = self.probes and target.design.effective_units(n) <= MOST_UNITS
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
                found[:, column] = self._test(Features(table, codes[None]), True, under)[:, 0]
        ranked = np.flatnonzero(varies & ~factors)
        for start in range(0, len(ranked), _COLUMNS_AT_ONCE) if self.probes else ():
            columns = ranked[start : start + _COLUMNS_AT_ONCE]
            places = np.rint(2 * n * mid_ranks(block[columns])).astype(np.intp)
            found[:, columns] = self._test(Features(rank_table(n), places), False, under)
        found[1] *= np.where(kinds == Kind.UNORDERED, np.nan, self.side.ascending)
        return found

    def _test(self, candidates: Features, factor: bool, under: float) -> Floats:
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
            some = Features(candidates.table, candidates.places[wanted])
            tails = robust_tails(
                self.side,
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
        self, candidates: Features, fitted: Floats, factor: bool, own: Bools, log_p: Floats
    ) -> Floats:
        """Those that matter only far out in the tail, each with its share of the level taken off."""
        found = np.zeros(len(log_p))
        if not factor:
            found = own * fine_log_p(
                candidates.places, self.probes[0].swollen[: min(self.side.leading, 3)], self.side.design
            )
        if self._single:
            for columns, features in candidates.freed(fitted[: len(fitted) if factor else 3], self.basis):
                under = np.minimum(log_p[columns], _FAR_TAIL)
                found[columns] = np.minimum(
                    found[columns], self._single.log_p(features, candidates.places[columns], factor, under)
                )
        return found
