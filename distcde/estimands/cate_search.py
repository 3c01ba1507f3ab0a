"""Forward steps through all the candidates, for those that change the mean of a score."""

from dataclasses import dataclass
from math import log

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Fork, Job, Steps
from distcde.data.thinning import thinned
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.dependence import DependenceTest, with_gaps
from distcde.selection.numerics.response_side import Target
from distcde.selection.p_values import Tester

# Each step is a pass over the table, and a longer list is no longer one that a reader can use.
MOST_MODIFIERS = 8
# A modifier brings about four effective terms into the model, each of which needs ten rows.
_ROWS_A_MODIFIER = 40


@dataclass(frozen=True, eq=False)
class PseudoOutcome:
    """For each row: an unbiased guess at its effect, the weight of that guess, and its cluster."""

    values: Floats
    weights: Floats
    clusters: Ints | None


@dataclass(frozen=True, eq=False)
class Modifiers:
    """Places count the `given` columns and then the candidates. Each `log_p` is given the other modifiers."""

    places: list[int]
    columns: list[Column]
    log_p: Floats


def _log_p_task(target: Target, columns: Floats, kinds: Ints) -> Floats:
    return DependenceTest(target).log_p(columns, kinds)


def search(sample: Sample, scores: PseudoOutcome, rows: Ints, seed: int, least: int = 0) -> Steps[Modifiers]:
    """On these rows of the sample. The first `least` steps are taken whatever the evidence.

    A doubly robust score's spread follows the propensity, so a test of its whole distribution would find
    every confounder. The test is therefore of its mean alone.
    """
    rows = rows[thinned(len(rows), sample.max_rows, seed)[0]]
    part, given, chosen = sample.take(rows), sample.roles["given"], dict[int, Column]()
    cut = log(DISCOVERY_RATE / max(len(given) + len(sample.usable), 1))
    design = RowDesign(scores.weights, scores.clusters).take(rows)
    alone = Target.of_mean(scores.values[rows], design)
    reader = Tester(part, alone)

    def on_rows(columns: list[Column]) -> tuple[Floats, Ints]:
        return matrix(columns, sample.n).T[:, rows], kinds_of(columns)

    def full_pass() -> Steps[Floats]:
        target = alone.given(*on_rows(list(chosen.values())))
        of_given = (yield Job("modifiers", _log_p_task, (target, *on_rows(given)))) if given else []
        found = np.r_[of_given, (yield from Tester(part, target).full_pass([]))]
        found[list(chosen)] = np.nan
        return found

    def given_the_others(place: int) -> Steps[float]:
        target = alone.given(*on_rows([column for at, column in chosen.items() if at != place]))
        values, kinds = on_rows([chosen[place]])
        if place >= len(given):
            values = with_gaps(
                (yield from reader.read([place - len(given)])), reader.gaps([place - len(given)])
            )
        return float((yield Job("modifiers", _log_p_task, (target, values, kinds)))[0])

    log_p = yield from full_pass()
    while (
        len(chosen) < np.clip(len(rows) // _ROWS_A_MODIFIER, 1, MOST_MODIFIERS) and not np.isnan(log_p).all()
    ):
        best = int(np.nanargmin(log_p.round(9)))
        if log_p[best] >= cut and len(chosen) >= least:
            break
        chosen[best] = given[best] if best < len(given) else (yield Columns(sample, [best - len(given)]))[0]
        log_p = yield from full_pass()
    entered = len(chosen)
    # A stand-in that entered first has nothing left to say once the modifiers themselves are in.
    while True:
        own = yield Fork([given_the_others(place) for place in chosen])
        if len(chosen) <= 1 or max(own) < cut + log(10):
            break
        del chosen[list(chosen)[int(np.argmax(own))]]
    if len(chosen) < entered:
        log_p = yield from full_pass()
    log_p[list(chosen)] = own
    return Modifiers(list(chosen), list(chosen.values()), log_p)
