"""A test of X ⊥ Y given Z for many columns X at once, in time linear in n.

Features U of the response and Φ of a candidate are both freed of Z, so that under the null UᵀΦ is nearly
normal with mean zero. Each probe takes the squared norm of some weighted entries, a weighted sum of χ²₁,
and looks for one kind of dependence. The probes' p-values are then combined.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import ranks_of, value_codes
from distcde.kernels.sorting import SortOrders
from distcde.selection.numerics.basis import Profile, indicators
from distcde.selection.numerics.candidate_features import Features, rank_table
from distcde.selection.numerics.candidate_sums import FAR_TAIL, Candidates, LookedUp, Walk, Walked, grams
from distcde.selection.numerics.few_units import MOST_UNITS, SingleFeatures
from distcde.selection.numerics.probes import FLAT, ResponseSide, Target
from distcde.selection.numerics.robust_tails import robust_tails
from distcde.selection.numerics.tails import combine, log_chi_square_tail

_MOST_LEVELS = 32
# Fine bins of a column with less of its variance its own would see what the basis missed of Z.
_LEAST_OWN = 0.05
_COLUMNS_AT_ONCE, _WALKED_AT_ONCE = 64, 512
_SINGLE_FROM_ROWS, _SINGLE_FROM_COLUMNS, _SINGLE_AT_ONCE = 2000, 8, 256
# Single precision is too rough for a column of which Z leaves less than this share.
_LEAST_LEFT_IN_SINGLE = 0.01


class DependenceTest:
    def __init__(self, target: Target, profiles: Sequence[Profile] | None = None) -> None:
        self.side = side = ResponseSide(target, profiles)
        self.basis, self.probes, n = side.basis, side.probes(), len(target.y)
        self._degrees = max(n - len(self.basis), 1)
        few = self.probes and target.design.effective_units(n) <= MOST_UNITS
        self._single = SingleFeatures(side) if few else None

    def log_p(self, block: Floats, kinds: Ints, under: float = 0.0) -> Floats:
        """Log p-values for the columns of `block` (columns, n); NaN for a constant one.

        A search that wants only those below `under` saves most of the work, and gets rough ones above it.
        """
        return self.measure(block, kinds, under)[0]

    def measure(
        self, block: Floats, kinds: Ints, under: float = 0.0, orders: SortOrders | None = None
    ) -> Floats:
        """`log_p`, and how each column's trend correlates with the response given Z, as (2, columns).

        `orders` are the block's, if they are at hand.
        """
        orders = orders or SortOrders.of(block)
        varies = ~orders.constant
        found = np.tile(np.where(varies, 0.0, np.nan), (2, 1))
        factors = varies & (kinds == Kind.UNORDERED)
        for column in np.flatnonzero(factors) if self.probes else ():
            order = orders.rows[column]
            table = indicators(block[column], _MOST_LEVELS - 1)[:, order[order >= 0]]
            factors[column] = len(table) > 1
            if factors[column]:
                features = Features(table, value_codes(block[column])[None])
                found[:, [column]] = self._test(
                    LookedUp(self.side, features, self._single, factor=True), under
                )[:2]
        ranked = np.flatnonzero(varies & ~factors)
        if len(ranked) and self.probes:
            found[:, ranked] = self._test_ranked(orders, ranked, under)
        found[1] *= np.where(kinds == Kind.UNORDERED, np.nan, self.side.ascending)
        return found

    def _test_ranked(self, orders: SortOrders, ranked: Ints, under: float) -> Floats:
        n = len(self.side.target.y)
        quick = n >= _SINGLE_FROM_ROWS and len(ranked) >= _SINGLE_FROM_COLUMNS and not self._single
        step, found = _WALKED_AT_ONCE if self._walk else _SINGLE_AT_ONCE if quick else _COLUMNS_AT_ONCE, []
        precision = np.float32 if quick else np.float64
        for columns in np.array_split(ranked, -(-len(ranked) // step)):
            if self._walk:
                found.append(self._test(Walked(self._walk, orders, columns), under))
                continue
            places = (2 * n * ranks_of(orders.rows[columns]) + 0.5).astype(np.int32)
            found.append(self._looked_up(Features(rank_table(n), places, precision), under))
        return np.hstack(found)[:2]

    def _looked_up(self, features: Features, under: float) -> Floats:
        found = self._test(LookedUp(self.side, features, self._single), under)
        if features.precision is np.float32 and (again := found[2] < _LEAST_LEFT_IN_SINGLE).any():
            found[:, again] = self._looked_up(replace(features.of(again), precision=np.float64), under)
        return found

    @cached_property
    def _walk(self) -> Walk | None:
        return Walk(self.side, self.probes) if Walk.serves(self.side) and not self._single else None

    def _test(self, candidates: Candidates, under: float) -> Floats:
        """What `measure` gives, and the least share that Z leaves of any run of first features."""
        probes = [probe for probe in self.probes if probe.for_factors or not candidates.factor]
        fitted, gram, scores = candidates.moments(probes)
        count, n = len(gram), len(self.side.target.y)
        sizes = [len(each) // count for each in scores]
        spread = gram[:, 0, 0] - fitted[0, :, 0] ** 2
        before = gram.diagonal(axis1=1, axis2=2).cumsum(axis=1)
        gram -= grams(fitted, fitted)
        left = gram.diagonal(axis1=1, axis2=2).cumsum(axis=1) / np.maximum(before, 1e-300)
        # What is left of a function of Z is rounding error, and must not pass for a signal.
        alive = gram.diagonal(axis1=1, axis2=2) > FLAT * n
        shares = np.array([probe.share for probe in probes])
        weights, statistics, spectra = [], [], []
        for probe, k, total in zip(probes, sizes, scores, strict=True):
            weight = alive[:, :k] * (1.0 if candidates.factor else probe.weights)
            own = np.linalg.eigvalsh(gram[:, :k, :k] * weight[:, :, None] * weight[:, None, :])
            weights.append(weight)
            statistics.append(((total**2).sum(axis=1).reshape(k, count).T * weight**2).sum(axis=1))
            spectra.append((own[:, :, None] * probe.spectrum).reshape(count, -1) / self._degrees)
        log_p = combine(np.array([*map(log_chi_square_tail, statistics, spectra)]), shares)
        wanted = (log_p < under) | (under == 0)
        if wanted.any():
            spreads = candidates.covariances(wanted, fitted, probes, [each[wanted] for each in weights])
            tails = robust_tails(self.side, spreads, [each[wanted] for each in statistics])
            robust = combine(np.array(tails), shares)
            log_p[wanted] = np.where(robust < FAR_TAIL, np.maximum(robust, log_p[wanted]), robust)
        extra = candidates.extra_probes(probes, fitted, gram[:, 0, 0] > _LEAST_OWN * spread, log_p)
        log_p = np.where(extra < FAR_TAIL, np.minimum(log_p, extra), log_p)
        lengths = np.sqrt(np.maximum(gram[:, 0, 0] * (probes[0].u[0] @ self.side.left[0]), 1e-300))
        direction = alive[:, 0] * scores[0][:count, 0] / lengths
        return np.array([alive.any(axis=1) * log_p, direction, left.min(axis=1)])
