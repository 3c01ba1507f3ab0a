"""Forward steps and a backward check among a shortlist of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.additive_test import AdditiveTest
from distcde.selection.numerics.basis import Profile
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.probes import Target

# With more columns than this, a drop has only the next weakest tested again, and the rest at the end.
_RETESTED = 12
# Dependence counts as dense when this many are selected.
DENSE_COUNT = 10


@dataclass(frozen=True)
class Stepwise:
    """Steps compare each column's score, its log p-value less its `credit`, with a cut.

    Attributes
    ----------
    shortlist : (columns, n) the candidates
    rough : the `AdditiveTest` lets columns in; and among `DENSE_COUNT` or more, keeps those that it can
    """

    target: Target
    shortlist: Floats
    kinds: Ints
    credit: Floats
    rough: bool = False

    @cached_property
    def _profiles(self) -> tuple[list[Profile], Callable[[int], Profile]]:
        """Of Z, and of each column of the shortlist once it is needed."""
        design = self.target.design
        return self.target.profiles(), cache(
            lambda at: Profile(self.shortlist[at], int(self.kinds[at]), design)
        )

    @cached_property
    def _additive(self) -> AdditiveTest:
        fixed, profile = self._profiles
        return AdditiveTest(self.target, fixed, [*map(profile, range(len(self.shortlist)))])

    def _rough_scores(self, columns: list[int], given: list[int]) -> Floats:
        return self._additive.log_p(columns, given) - self.credit[columns]

    def _score_to_stay(self, column: int, given: list[int], cut: float) -> float:
        if (
            self.rough
            and len(given) + 1 >= DENSE_COUNT
            and (rough := self._rough_scores([column], given)[0]) < cut
        ):
            return float(rough)
        return float(self._scores([column], given)[0])

    def _scores(self, columns: list[int], given: list[int], cut: float | None = None) -> Floats:
        under = 0.0 if cut is None else min(0.0, cut + self.credit[columns].max())
        fixed, profile = self._profiles
        test = DependenceTest(
            self.target.given(self.shortlist[given], self.kinds[given]),
            [*fixed, *map(profile, given)],
        )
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
            given = [*chosen, *entered]
            scores = self._rough_scores(rest, given) if self.rough else self._scores(rest, given, cut)
        return entered

    def backward(self, chosen: Sequence[int], cut: float) -> tuple[dict[int, float], dict[int, float]]:
        """The columns that stay under `cut` given the others, and those dropped, with their scores."""
        kept, dropped = dict.fromkeys(chosen, 0.0), {}
        stale, put_off = list(chosen), set[int]()
        while kept:
            for column in stale:
                kept[column] = self._score_to_stay(column, [each for each in kept if each != column], cut)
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
