"""Forward steps and a backward check among a shortlist of columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcde.stats.dependence import DependenceTest
from distcde.stats.kinds import Floats, Ints


@dataclass(frozen=True)
class Stepwise:
    """Steps compare each column's score, its log p-value less its `credit`, with a cut.

    Attributes
    ----------
    z : (d, n) always conditioned on
    shortlist : (columns, n) the candidates
    """

    y: Floats
    y_kind: int
    z: Floats
    z_kinds: Ints
    shortlist: Floats
    kinds: Ints
    credit: Floats

    def _scores(self, columns: list[int], given: list[int], cut: float | None = None) -> Floats:
        z, z_kinds = np.vstack([self.z, self.shortlist[given]]), np.r_[self.z_kinds, self.kinds[given]]
        under = 0.0 if cut is None else min(0.0, cut + self.credit[columns].max())
        test = DependenceTest(self.y, self.y_kind, z, z_kinds)
        return (
            np.nan_to_num(test.log_p(self.shortlist[columns], self.kinds[columns], under))
            - self.credit[columns]
        )

    def forward(self, chosen: Sequence[int], first: Floats, cut: float, most: int) -> dict[int, float]:
        """Columns to add to `chosen`, each with its score on entry, while that is under `cut`.

        `first` holds the shortlist's scores given `chosen`.
        """
        entered: dict[int, float] = {}
        rest = [column for column in range(len(self.shortlist)) if column not in chosen]
        scores = first[rest]
        while rest and scores.min() < cut:
            # Of columns that tie to rounding error, as copies do, the first enters.
            best = int(np.argmax(scores <= scores.min() * (1 - 1e-9)))
            entered[rest.pop(best)] = float(scores[best])
            if not rest or len(chosen) + len(entered) >= most:
                break
            scores = self._scores(rest, [*chosen, *entered], cut)
        return entered

    def backward(self, chosen: Sequence[int], cut: float) -> tuple[dict[int, float], dict[int, float]]:
        """The columns that stay under `cut` given the others, and those dropped, with their scores."""
        kept, dropped = dict.fromkeys(chosen, 0.0), {}
        stale = list(chosen)
        while kept:
            for column in stale:
                kept[column] = float(self._scores([column], [each for each in kept if each != column])[0])
            worst = max(kept, key=kept.__getitem__)
            if kept[worst] < cut:
                break
            dropped[worst] = kept.pop(worst)
            # Dropping a needless column hardly moves one that passed by a wide margin.
            stale = [column for column in kept if kept[column] > 3 * cut]
        return kept, dropped
