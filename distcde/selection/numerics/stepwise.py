"""Forward selection and backward elimination among a shortlist of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import ROUNDING
from distcde.selection.numerics.basis import Profile
from distcde.selection.numerics.dependence import DependenceTest, with_gaps
from distcde.selection.numerics.head_start import plain_columns
from distcde.selection.numerics.null_model import pilot_rows, tile_height
from distcde.selection.numerics.response_side import ResponseSide, Target

# From this many covariates on, dependence counts as dense: a kernel estimate cannot use so many well, and
# testing again after every single change takes long.
DENSE_COUNT = 10
# A log p-value this many times the cut-off is not overturned by more rows, nor by dropping a needless column.
_BEYOND_DOUBT = 3


@dataclass(frozen=True)
class Stepwise:
    """Steps that compare each column's weighted log p-value, log(p / w), with a cut-off.

    Attributes
    ----------
    shortlist : (columns, n) the candidates, as they are conditioned on
    gaps : packed bits that mark their imputed values, which are no evidence
    log_weights : log w of each
    """

    target: Target
    shortlist: Floats
    gaps: NDArray[np.uint8]
    kinds: Ints
    log_weights: Floats

    @cached_property
    def _pilot_rows(self) -> Ints | slice:
        """As many rows as make one tile, however many columns enter. A slice stands for all."""
        most = tile_height(replace(self.target, z=self.shortlist))
        return slice(None) if len(self.target.y) <= most else pilot_rows(self.target, most)[0]

    @cached_property
    def _profiles(self) -> tuple[list[Profile], Callable[[int], Profile]]:
        """On the pilot rows: the profiles of Z, and that of each shortlisted column once it is needed."""
        rows = self._pilot_rows
        target = self.target.take(rows)

        @cache
        def profile(at: int) -> Profile:
            return Profile(self.shortlist[at, rows].astype(np.float64), int(self.kinds[at]), target.design)

        return target.profiles(), profile

    def _log_p(self, test: DependenceTest, columns: list[int], rows: Ints | slice, under: float) -> Floats:
        values = np.array([with_gaps(self.shortlist[at], self.gaps[at])[rows] for at in columns])
        return np.nan_to_num(test.log_p(values, self.kinds[columns], under))

    def _weighted_log_p(self, columns: list[int], given: list[int], cut_off: float) -> Floats:
        """From all rows, unless the pilot rows already put the best column beyond doubt."""
        target = self.target.given(self.shortlist[given], self.kinds[given])
        fixed, profile = self._profiles
        rows = self._pilot_rows
        under = min(0.0, cut_off + self.log_weights[columns].max())
        test = DependenceTest(target.take(rows), profiles=[*fixed, *map(profile, given)])
        log_p = self._log_p(test, columns, rows, under)
        if not isinstance(rows, slice) and log_p.min() > _BEYOND_DOUBT * cut_off:
            log_p = self._log_p(DependenceTest(target), columns, slice(None), under)
        return log_p - self.log_weights[columns]

    def head_start(self, cut_off: float, most: int) -> list[tuple[int, float]]:
        """The `plain_columns`, on the pilot rows."""
        fixed, profile = self._profiles
        side = ResponseSide(self.target.take(self._pilot_rows), fixed)
        return [*plain_columns(side, [*map(profile, range(len(self.shortlist)))], cut_off, most).items()]

    def forward(
        self,
        chosen: Sequence[int],
        initial: Floats,
        cut_off: float,
        most: int,
        single_steps: int,
        faint: float = 0.0,
    ) -> dict[int, float]:
        """The columns that enter beside `chosen`, each with its log(p / w) on entry.

        `initial` holds the shortlist's log(p / w) given `chosen`. The first `single_steps` columns enter one
        at a time. After that a step may enlarge the model by half, so dense dependence takes few steps.
        Columns above `faint` explain too little to reveal others: such a step is the last, if it takes all.
        """
        entered: dict[int, float] = {}
        rest = [column for column in range(len(self.shortlist)) if column not in chosen]
        log_p = initial[rest]
        while rest and log_p.min() < cut_off:
            size = len(chosen) + len(entered)
            room = 1 if size < single_steps else min(1 + size // 2, most - size)
            for place in _strongest(log_p, room):
                if log_p[place] < cut_off:
                    entered[rest[place]] = float(log_p[place])
            waiting = any(
                value < cut_off and column not in entered for column, value in zip(rest, log_p, strict=True)
            )
            last = size >= single_steps and log_p.min() > faint and not waiting
            rest = [column for column in rest if column not in entered]
            if last or not rest or len(chosen) + len(entered) >= most:
                break
            log_p = self._weighted_log_p(rest, [*chosen, *entered], cut_off)
        return entered

    def backward(self, chosen: Sequence[int], cut_off: float) -> tuple[dict[int, float], dict[int, float]]:
        """The columns that stay under `cut_off` given the others, and those dropped, with their log(p / w).

        A drop outdates the other p-values. While the model is dense, only the next weakest column is tested
        again at once, and the others when no more are dropped.
        """
        kept = dict.fromkeys(chosen, 0.0)
        dropped: dict[int, float] = {}
        outdated: set[int] = set()
        to_test = list(chosen)
        while kept:
            for column in to_test:
                others = [each for each in kept if each != column]
                kept[column] = float(self._weighted_log_p([column], others, cut_off)[0])
            outdated -= set(to_test)
            weakest = max(kept, key=kept.__getitem__)
            if kept[weakest] < cut_off:
                if not outdated:
                    break
                to_test = sorted(outdated)
            elif weakest in outdated:
                to_test = [weakest]
            else:
                dropped[weakest] = kept.pop(weakest)
                outdated |= {column for column in kept if kept[column] > _BEYOND_DOUBT * cut_off}
                to_test = [] if len(kept) >= DENSE_COUNT else sorted(outdated)
        return kept, dropped


def _strongest(log_p: Floats, most: int) -> list[int]:
    """The places of up to `most` of the smallest log p-values, if they are at least 0.4 times the best.

    Of those that tie to rounding error, as the p-values of copies do, only the first is given.
    """
    share_of_best = log_p / log_p.min()
    _, distinct = np.unique(np.round(-share_of_best / ROUNDING), return_index=True)
    return [place for place in distinct[:most].tolist() if share_of_best[place] > 0.4]
