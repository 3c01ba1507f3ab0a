"""Forward steps and a backward check among a shortlist of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.basis import Profile
from distcde.selection.numerics.dependence import DependenceTest, with_gaps
from distcde.selection.numerics.null_model import pilot_rows, tile_height
from distcde.selection.numerics.response_side import Target

# With more columns than this, a drop has only the next weakest tested again, and the rest at the end.
_RETESTED = 12
# A log p-value this many times the cut needs no more rows to settle a step.
_BEYOND_DOUBT = 3


@dataclass(frozen=True)
class Stepwise:
    """Steps compare each column's score, its log p-value less its `credit`, with a cut.

    Attributes
    ----------
    shortlist : (columns, n) the candidates, as they are conditioned on
    gaps : packed bits that mark their imputed values, which are no evidence
    """

    target: Target
    shortlist: Floats
    gaps: NDArray[np.uint8]
    kinds: Ints
    credit: Floats

    @cached_property
    def _first_rows(self) -> Ints | slice:
        """As many as make one tile, however many columns enter."""
        most = tile_height(replace(self.target, z=self.shortlist))
        return slice(None) if len(self.target.y) <= most else pilot_rows(self.target, most)[0]

    @cached_property
    def _profiles(self) -> tuple[list[Profile], Callable[[int], Profile]]:
        """On those rows: of Z, and of each column of the shortlist once it is needed."""
        target, rows = self.target.take(self._first_rows), self._first_rows

        @cache
        def profile(at: int) -> Profile:
            return Profile(self.shortlist[at, rows].astype(np.float64), int(self.kinds[at]), target.design)

        return target.profiles(), profile

    def _log_p(self, test: DependenceTest, columns: list[int], rows: Ints | slice, under: float) -> Floats:
        values = np.array([with_gaps(self.shortlist[at], self.gaps[at])[rows] for at in columns])
        return np.nan_to_num(test.log_p(values, self.kinds[columns], under))

    def _scores(self, columns: list[int], given: list[int], cut: float) -> Floats:
        """On all rows, unless some of them already put the best column far beyond doubt."""
        target, (fixed, profile) = self.target.given(self.shortlist[given], self.kinds[given]), self._profiles
        rows, under = self._first_rows, min(0.0, cut + self.credit[columns].max())
        test = DependenceTest(target.take(rows), profiles=[*fixed, *map(profile, given)])
        log_p = self._log_p(test, columns, rows, under)
        if not isinstance(rows, slice) and log_p.min() > _BEYOND_DOUBT * cut:
            log_p = self._log_p(DependenceTest(target), columns, slice(None), under)
        return log_p - self.credit[columns]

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
                kept[column] = float(
                    self._scores([column], [each for each in kept if each != column], cut)[0]
                )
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
