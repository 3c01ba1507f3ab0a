"""The search of all pairs of candidates, whose cost grows with the square of their number."""

from collections.abc import Sequence
from math import comb, log

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Job, Load, Steps, Sweep
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import MANY
from distcde.selection.methods import EXACT_ROWS
from distcde.selection.numerics.pairs import pair_features, strongest_pair
from distcde.selection.p_values import Tester
from distcde.selection.settings import FAMILYWISE_ERROR, SHORTLIST, Settings

# The three million pairs of this many features take about a second.
MOST_PAIRED = 2500
# A study selects anew for each model in each fold, so each of its searches gets a 25th of that time.
_MOST_PAIRED_IN_FOLDS = 500


def _features_task(load: Load, kinds: Ints, count: int) -> Floats:
    return pair_features(load.with_gaps(), kinds, count)


def feature_values(rows: int, candidates: int) -> int:
    """At most how many numbers a search holds."""
    return min(rows, EXACT_ROWS) * min(2 * candidates, MOST_PAIRED) if candidates <= MOST_PAIRED else 0


class PairSearch:
    """`runs` is false where the candidates are too many, or the rows too few for a normal score."""

    def __init__(self, sample: Sample, response: Column, given: Sequence[Column], settings: Settings) -> None:
        self._tester = Tester.on_some_rows(sample, response, given, settings.seed, EXACT_ROWS)
        most = _MOST_PAIRED_IN_FOLDS if settings.liberal else MOST_PAIRED
        self.runs = 2 <= len(sample.usable) <= most and sample.n >= MANY
        self._per_column = 2 if 2 * len(sample.usable) <= most else 1
        self._features = np.empty((0, self._per_column, self._tester.rows), dtype=np.float32)

    def read(self) -> Steps[None]:
        if not self.runs:
            return
        sample = self._tester.sample
        cost = self._tester.cost(len(sample.usable))
        blocks = yield Sweep(
            "read-features", sample, sample.usable, _features_task, cost, (int, self._per_column), keep=False
        )
        self._features = np.vstack([part for _, (part,) in blocks])

    def strongest(self, chosen: Sequence[int]) -> Steps[tuple[float, int, int] | None]:
        """The log p-value and the positions of the best pair given W and the `chosen`, if it is significant.

        The cut-off is Bonferroni's for all products of features, which are counted as at least 100.
        """
        usable = self._tester.sample.usable
        rest = np.flatnonzero(~np.isin(usable, chosen))
        if not self.runs or len(rest) < 2:
            return None
        target = yield from self._tester.given(chosen)
        products = comb(len(rest), 2) * self._per_column**2
        cut_off = log(FAMILYWISE_ERROR / max(products, 100))
        found = yield Job("pairs", strongest_pair, (target, self._features[rest], cut_off, SHORTLIST))
        if found is None:
            return None
        log_p, first, second = found
        return log_p, int(usable[rest[first]]), int(usable[rest[second]])
