"""Forward steps and a backward check among a shortlist of columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.probes import Target

# With more columns than this, a drop has only the next weakest tested again, and the rest at the end.
_RETESTED = 12


@dataclass(frozen=True)
class Stepwise:
    """Steps compare each column's score, its log p-value less its `credit`, with a cut.

    Attributes
    ----------
    shortlist : (columns, n) the candidates
    """

    target: Target
    shortlist: Floats
    kinds: Ints
    credit: Floats

    def _scores(self, columns: list[int], given: list[int], cut: float | None = None) -> Floats:
        under = 0.0 if cut is None else min(0.0, cut + self.credit[columns].max())
        test = DependenceTest(self.target.given(self.shortlist[given], self.kinds[given]))
        return (
            np.nan_to_num(test.log_p(self.shortlist[columns], self.kinds[columns], under))
            - self.credit[columns]
        )

    def forward(
        self, chosen: Sequence[int], first: Floats, cut: float, most: int, singly: int
    ) -> dict[int, float]:
        """Columns to add to `chosen`, each with its score on entry, while that is under `cut`.

        `first` holds the shortlist's scores given `chosen`. Past the first `singly` columns, those nearly as
        strong as the best enter with it, so that dense dependence takes few steps.
        """
        entered: dict[int, float] = {}
        rest = [column for column in range(len(self.shortlist)) if column not in chosen]
        scores = first[rest]
        while rest and scores.min() < cut:
            count = len(chosen) + len(entered)
            room = 1 if count < singly else min(1 + count // 2, most - count)
            # Of columns that tie to rounding error, as copies do, only the first enters.
            _, distinct = np.unique((scores / -scores.min()).round(9), return_index=True)
            strong = [place for place in distinct[:room] if scores[place] < min(cut, 0.4 * scores.min())]
            entered |= {rest[place]: float(scores[place]) for place in strong}
            rest = [column for column in rest if column not in entered]
            if not rest or len(chosen) + len(entered) >= most:
                break
            scores = self._scores(rest, [*chosen, *entered], cut)
        return entered

    def backward(self, chosen: Sequence[int], cut: float) -> tuple[dict[int, float], dict[int, float]]:
        """The columns that stay under `cut` given the others, and those dropped, with their scores."""
        kept, dropped = dict.fromkeys(chosen, 0.0), {}
        stale, put_off = list(chosen), set[int]()
        while kept:
            for column in stale:
                kept[column] = float(self._scores([column], [each for each in kept if each != column])[0])
            put_off -= set(stale)
            worst = max(kept, key=kept.__getitem__)
            if worst in put_off and kept[worst] >= cut:
                stale = [worst]
                continue
            if kept[worst] >= cut:
                dropped[worst] = kept.pop(worst)
                # Dropping a needless column hardly moves one that passed by a wide margin.
                put_off |= {column for column in kept if kept[column] > 3 * cut}
            elif not put_off:
                break
            stale = [] if worst in dropped and len(kept) > _RETESTED else sorted(put_off)
        return kept, dropped
