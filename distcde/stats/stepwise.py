"""Forward steps and a backward check among a shortlist of columns."""

from collections.abc import Sequence

import numpy as np

from distcde.stats.dependence import DependenceTest
from distcde.stats.kinds import Floats, Ints


class Stepwise:
    """`z` (d, n) is always conditioned on; `shortlist` (columns, n) holds the candidates."""

    def __init__(
        self, y: Floats, y_kind: int, z: Floats, z_kinds: Ints, shortlist: Floats, kinds: Ints
    ) -> None:
        self._y, self._y_kind, self._z, self._z_kinds = y, y_kind, z, z_kinds
        self._shortlist, self._kinds = shortlist, kinds

    def _log_p(self, columns: Sequence[int], given: Sequence[int], under: float) -> Floats:
        z = np.vstack([self._z, self._shortlist[list(given)]])
        test = DependenceTest(self._y, self._y_kind, z, np.r_[self._z_kinds, self._kinds[list(given)]])
        return np.nan_to_num(test.log_p(self._shortlist[list(columns)], self._kinds[list(columns)], under))

    def forward(self, chosen: Sequence[int], first: Floats, cut: float, most: int) -> dict[int, float]:
        """Columns to add to `chosen`, each with its log p-value on entry, while that is under `cut`.

        `first` holds the shortlist's log p-values given `chosen`.
        """
        entered: dict[int, float] = {}
        rest = [column for column in range(len(self._shortlist)) if column not in chosen]
        log_p = first[rest]
        while rest and log_p.min() < cut:
            # Of columns that tie to rounding error, as copies do, the first enters.
            best = int(np.argmax(log_p <= log_p.min() * (1 - 1e-9)))
            entered[rest.pop(best)] = float(log_p[best])
            if not rest or len(chosen) + len(entered) >= most:
                break
            log_p = self._log_p(rest, [*chosen, *entered], cut)
        return entered

    def backward(self, chosen: Sequence[int], cut: float) -> tuple[dict[int, float], dict[int, float]]:
        """The columns that stay under `cut` given the others, and those dropped, with their log p-values."""
        kept, dropped = dict.fromkeys(chosen, 0.0), {}
        stale = list(chosen)
        while kept:
            for column in stale:
                kept[column] = float(self._log_p([column], [each for each in kept if each != column], 0.0)[0])
            worst = max(kept, key=kept.__getitem__)
            if kept[worst] < cut:
                break
            dropped[worst] = kept.pop(worst)
            # Dropping a needless column hardly moves one that passed by a wide margin.
            stale = [column for column in kept if kept[column] > 2 * cut]
        return kept, dropped
