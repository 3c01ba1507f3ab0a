"""Near copies of the selected covariates that would have served as well."""

from collections.abc import Sequence
from copy import copy
from math import log

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Job, Load, Steps, Sweep
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target
from distcde.selection.p_values import Tester

_NEAR, _MOST_NEAR, _CORRELATED_ROWS = 0.7, 100, 2000
# Of naming no stand-in where one is the true covariate; and of a stand-in's own evidence.
_MISSED, _RELATED = 0.02, log(0.05)
_TOLD_APART_IN_A_ROW = 4
# One task holds all rows of the near columns.
_VALUES_HELD = 2**24


def _unit_ranks(block: Floats) -> Floats:
    ranks = mid_ranks(block) - 0.5
    return ranks / np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)


def _closeness_task(load: Load, kinds: Ints, selected: Floats) -> Floats:
    return np.abs(selected @ _unit_ranks(load()).T).astype(np.float32)


def _stand_in_task(others: Target, columns: Floats, kinds: Ints) -> list[int]:
    """Which of the columns after the first leave the first with nothing clear to add."""
    alone, (first,) = DependenceTest(others).log_p(columns, kinds), _unit_ranks(columns[:1])
    # The first was chosen as the best of them all, which flatters it.
    found, told_apart, cut = list[int](), 0, log(_MISSED / len(columns))
    for column in (1 + np.argsort(alone[1:], kind="stable")).tolist():
        if told_apart == _TOLD_APART_IN_A_ROW:
            break
        twin = abs(first @ _unit_ranks(columns[[column]])[0]) > 1 - 1e-12
        if twin or (
            alone[column] < _RELATED
            and DependenceTest(others.given(columns[[column]], kinds[[column]])).log_p(
                columns[:1], kinds[:1]
            )[0]
            > cut
        ):
            found.append(column)
            told_apart = 0
        else:
            told_apart += 1
    return found


def _for_one(tester: Tester, position: int, others: list[int], near: list[int]) -> Steps[list[int]]:
    if not near:
        return []
    columns = [position, *near]
    job = ((yield from tester.given(others)), (yield from tester.read(columns)), tester.sample.kinds[columns])
    return [columns[place] for place in (yield Job("stand-ins", _stand_in_task, job))]


def stand_ins(
    sample: Sample, response: Column, given: Sequence[Column], chosen: Ints, seed: int
) -> Steps[dict[int, int]]:
    """For each candidate that the data cannot tell from a chosen one, the position of that one."""
    rest, selected = np.setdiff1d(sample.usable, chosen), chosen.tolist()
    if not len(rest) or not selected:
        return {}
    few = Tester.on_some_rows(sample, response, given, seed, _CORRELATED_ROWS)
    ranks = _unit_ranks((yield from few.read(selected)))
    blocks = yield Sweep("near-copies", few.sample, rest, _closeness_task, few.cost(len(rest)), (copy, ranks))
    closeness, tester = np.hstack([part for _, (part,) in blocks]), Tester.of(sample, response, given)
    most = min(_MOST_NEAR, max(_TOLD_APART_IN_A_ROW, _VALUES_HELD // sample.n))
    nearest = [
        np.argsort(-row, kind="stable")[: min(np.count_nonzero(row > _NEAR), most)] for row in closeness
    ]
    found = yield Fork(
        [
            _for_one(tester, position, [each for each in selected if each != position], rest[near].tolist())
            for position, near in zip(selected, nearest, strict=True)
        ]
    )
    pairs = [
        (closeness[row, np.searchsorted(rest, each)], each, selected[row])
        for row, own in enumerate(found)
        for each in own
    ]
    return {position: original for _, position, original in sorted(pairs)}
