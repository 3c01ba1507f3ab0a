"""The search of all pairs of candidates, whose cost grows with the square of their number."""

from collections.abc import Sequence
from math import comb, log

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Job, Load, Steps, Sweep
from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.pairs import pair_features, strongest_pair
from distcde.selection.p_values import Tester
from distcde.selection.settings import Settings

MOST_PAIRED = 2500
# A study selects anew for each model in each fold.
_MOST_PAIRED_IN_FOLDS = 500
_MOST_ROWS, _FEWEST_ROWS = 4000, 40
_FALSE_PAIRS = 0.02


def _features_task(load: Load, kinds: Ints, count: int) -> Floats:
    return pair_features(load.with_gaps(), kinds, count)


class PairSearch:
    def __init__(self, sample: Sample, response: Column, given: Sequence[Column], settings: Settings) -> None:
        self._tester = Tester.on_some_rows(sample, response, given, settings.seed, _MOST_ROWS)
        most = _MOST_PAIRED_IN_FOLDS if settings.generous else MOST_PAIRED
        self.runs = 2 <= len(sample.usable) <= most and sample.n >= _FEWEST_ROWS
        # A bend beside each trend makes four times the pairs.
        self._count = 2 if 2 * len(sample.usable) <= most else 1
        self._features = np.empty((0, self._count, self._tester.rows), dtype=np.float32)

    def read(self) -> Steps[None]:
        if self.runs:
            sample = self._tester.sample
            cost = self._tester.cost(len(sample.usable))
            blocks = yield Sweep(
                "read-features", sample, sample.usable, _features_task, cost, (int, self._count), keep=False
            )
            self._features = np.vstack([part for _, (part,) in blocks])

    def beside(self, chosen: Sequence[int]) -> Steps[dict[int, float]]:
        """Both members of the strongest pair given W and the `chosen`, with its log p-value; or nothing."""
        usable = self._tester.sample.usable
        rest = np.flatnonzero(~np.isin(usable, chosen))
        if not self.runs or len(rest) < 2:
            return {}
        target, cut = (
            (yield from self._tester.given(chosen)),
            log(_FALSE_PAIRS / max(comb(len(rest), 2) * self._count**2, 100)),
        )
        found = yield Job("pairs", strongest_pair, (target, self._features[rest], cut))
        return {} if found is None else {int(usable[rest[place]]): found[0] for place in found[1:]}
