"""Forward steps through all the candidates, for those that move how responses depend on each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Fork, Steps
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import DISCOVERY_RATE, FEW, MANY
from distcde.selection.numerics.response_side import Target
from distcde.selection.p_values import Tester


@dataclass(frozen=True, eq=False)
class DependenceSelection:
    """The `chosen` candidates by position. Each `log_p` is given W and the other chosen ones."""

    chosen: dict[int, Column]
    log_p: Floats
    cut_off: float


def select_for_dependence(sample: Sample, products: Floats) -> Steps[DependenceSelection]:
    """The candidates that move the mean of any of these `LatentScores.products`.

    Bonferroni's correction is made for the products and for the candidates. Only means are tested, since the
    rest of a product's distribution follows any error in the margins.
    """
    given = sample.roles["given"]
    cut_off = log(DISCOVERY_RATE / max(len(sample.usable), 1))
    chosen: dict[int, Column] = {}

    def test(candidates: Sequence[int], held: Sequence[int]) -> Steps[Floats]:
        columns = [*given, *(chosen[each] for each in held)]
        among = sample.recast(np.setdiff1d(np.array(candidates, dtype=np.int64), held).astype(np.int64))
        if not len(among.usable):
            return np.full(len(sample.names), np.nan)
        z = matrix(columns, sample.n).T.copy(), kinds_of(columns)
        targets = [Target.of_mean(each, sample.design).given(*z) for each in products]
        # These run side by side, and so share one pass over the table.
        found = yield Fork([Tester(among, target).full_pass([]) for target in targets])
        return np.minimum(np.fmin.reduce(found) + log(len(products)), 0)

    log_p = yield from test(sample.usable.tolist(), [])
    # Each step is a pass over the table, and a correlation takes many rows to learn.
    while len(chosen) < np.clip(sample.n // MANY, 1, FEW) and (log_p < cut_off).any():
        best = int(np.nanargmin(log_p.round(9)))
        (chosen[best],) = yield Columns(sample, [best])
        log_p = yield from test(sample.usable.tolist(), list(chosen))
    # A stand-in that entered first has nothing left to say once the covariates themselves are in.
    while chosen:
        found = yield Fork([test([each], [other for other in chosen if other != each]) for each in chosen])
        log_p[list(chosen)] = own = np.nan_to_num([p[each] for p, each in zip(found, chosen, strict=True)])
        if len(chosen) == 1 or own.max() < cut_off + log(FEW):
            break
        del chosen[list(chosen)[int(own.argmax())]]
    return DependenceSelection(chosen, log_p, cut_off)
