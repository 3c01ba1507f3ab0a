"""Proxies: near copies of the selected covariates that would have served as well."""

from collections.abc import Sequence
from copy import copy
from math import ceil, log

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Job, Load, Steps, Sweep
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import HELD_VALUES, ROUNDING
from distcde.kernels.ranks import mid_ranks
from distcde.selection.methods import EXACT_ROWS
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target
from distcde.selection.p_values import Tester
from distcde.selection.settings import FAMILYWISE_ERROR, LOG_LEVEL, NEAR_COPY, SHORTLIST

# Each near copy takes a test of its own, and a spectrum or a genome can hold thousands.
_MOST_NEAR_COPIES = 100


def _unit_ranks(block: Floats) -> Floats:
    """Centred ranks of length one, whose inner products are Spearman's correlations."""
    ranks = mid_ranks(block) - 0.5
    return ranks / np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)


def _correlation_task(load: Load, kinds: Ints, selected: Floats) -> Floats:
    return np.abs(selected @ _unit_ranks(load()).T).astype(np.float32)


def _stand_in_task(target: Target, columns: Floats, kinds: Ints) -> list[int]:
    """Which of the columns after the first, which is the selected one s, could take its place.

    Given the target's Z, a column x can if p(x | Z) < 0.05 while p(s | x, Z) is not significant; or if its
    ranks are those of s.
    """
    log_p = DependenceTest(target).log_p(columns, kinds)
    (selected_ranks,) = _unit_ranks(columns[:1])
    # Bonferroni's cut-off, since s was chosen as the best of them all.
    cut_off = log(FAMILYWISE_ERROR / len(columns))

    def can_replace(column: int) -> bool:
        (ranks,) = _unit_ranks(columns[[column]])
        if abs(selected_ranks @ ranks) > 1 - ROUNDING:
            return True
        if not log_p[column] < LOG_LEVEL:
            return False
        test = DependenceTest(target.given(columns[[column]], kinds[[column]]))
        return bool(test.log_p(columns[:1], kinds[:1])[0] > cut_off)

    found = []
    for column in (1 + np.argsort(log_p[1:], kind="stable")).tolist():
        if can_replace(column):
            found.append(column)
        elif log_p[0] - log_p[column] < 2 * cut_off:
            # As for likelihood ratios, p(s | x, Z) is at most about p(s | Z) / p(x | Z). That bound is now
            # far under the cut-off, and only falls for the weaker columns that follow.
            break
    return found


def _stand_ins_for(tester: Tester, position: int, others: list[int], near: list[int]) -> Steps[list[int]]:
    if not near:
        return []
    positions = [position, *near]
    target = yield from tester.given(others)
    columns = yield from tester.read(positions)
    places = yield Job("stand-ins", _stand_in_task, (target, columns, tester.sample.kinds[positions]))
    return [positions[place] for place in places]


def _rank_correlations(tester: Tester, selected: list[int], rest: Ints) -> Steps[Floats]:
    """Their absolute values, as (selected, rest)."""
    ranks = _unit_ranks((yield from tester.read(selected)))
    cost = tester.cost(len(rest))
    blocks = yield Sweep("near-copies", tester.sample, rest, _correlation_task, cost, (copy, ranks))
    return np.hstack([part for _, (part,) in blocks])


def stand_ins(
    sample: Sample, response: Column, given: Sequence[Column], chosen: Ints, seed: int
) -> Steps[dict[int, int]]:
    """For each candidate that the data cannot tell from a chosen one, the position of the closest such."""
    selected = chosen.tolist()
    rest = np.setdiff1d(sample.usable, chosen)
    if not len(rest) or not selected:
        return {}
    subsample = Tester.on_some_rows(sample, response, given, seed, EXACT_ROWS)
    correlations = yield from _rank_correlations(subsample, selected, rest)

    tester = Tester.of(sample, response, given)
    # All rows of the near copies are held twice: by the tester, and as a task's argument. However tall the
    # table, there is room for as many columns as the steps held.
    room = max(HELD_VALUES // (2 * sample.n), ceil(SHORTLIST / len(selected)))
    most = min(room, _MOST_NEAR_COPIES)
    searches = []
    for position, own in zip(selected, correlations, strict=True):
        nearest = np.argsort(-own, kind="stable")[:most]
        near = rest[nearest[own[nearest] > NEAR_COPY]].tolist()
        others = [each for each in selected if each != position]
        searches.append(_stand_ins_for(tester, position, others, near))
    found = yield Fork(searches)

    matches = [
        (own[np.searchsorted(rest, stand_in)], stand_in, position)
        for position, own, its_stand_ins in zip(selected, correlations, found, strict=True)
        for stand_in in its_stand_ins
    ]
    # In ascending order of correlation, so that the closest is written last.
    return {stand_in: position for _, stand_in, position in sorted(matches)}
