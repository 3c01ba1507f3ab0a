"""Learn a hazard: relative risks by period from a stack, and then a baseline from the risk sets.

Each row gives the stack one example for each period that it is at risk in, weighted by that time at risk, and
one for its event. The odds of an event against time at risk are the hazard, however the rows are censored.
"""

from typing import NamedTuple

import numpy as np

from distcde.density.numerics.hazard import HazardDistribution, period_risks, relative_risks
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.limits import LEAST_DRAWS, MANY
from distcde.kernels.risk_sets import RiskSets, even_cuts
from distcde.kernels.row_design import RowDesign
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import StackPlan

# So many examples of time at risk for each event lose about a twentieth of the information in all of them.
_EXAMPLES_PER_EVENT = 20
# Bounds the time that the stack takes.
_MOST_EXAMPLES = 200_000
# A curve keeps so many steps, which leaves it within a thousandth of the whole at any time.
_MOST_STEPS = 1000


class HazardFit(NamedTuple):
    """The model, and what it says of each training row when that is left out.

    Attributes
    ----------
    log_scores : the log density of its event, or the log chance of outliving its time
    pit : its CDF at its time. A censored row's is drawn from what lies above that
    """

    model: HazardDistribution
    log_scores: Floats
    pit: Floats


def end_of_follow_up(times: Floats, seen: Bools) -> float:
    """The last time with a few rows at risk. A curve that rests on fewer is not worth stating."""
    last = np.sort(times)[max(len(times) - LEAST_DRAWS, 0)]
    return float(max(last, times[seen].min()) or times.max())


def _period_ends(times: Floats, seen: Bools, horizon: float) -> Floats:
    """As many as the cube root of the events, as for a histogram."""
    cuts = even_cuts(times[seen], min(round(np.cbrt(seen.sum())), MANY))
    return np.r_[cuts[cuts > 0], horizon]


def _drawn(sizes: Floats, chance_per_size: float, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Rows drawn in proportion to their sizes, and the size that each then stands for."""
    chances = np.minimum(sizes * chance_per_size, 1)
    rows = np.flatnonzero(rng.random(len(sizes)) < chances)
    return rows, sizes[rows] / chances[rows]


def _learn(
    x: Floats, kinds: Ints, sets: list[RiskSets], design: RowDesign, seed: int, plan: StackPlan
) -> tuple[Stack, list[tuple[Ints, Floats]]]:
    """The stack; and for each period, the rows that it learnt from, with their held-out relative risks."""
    rng, n = np.random.default_rng([seed, 8]), len(x)
    weights = design.case_weights(n)
    count = sum(int(each.seen.sum()) for each in sets)
    total = sum(each.events.sum() for each in sets)
    event_rate = np.inf if count <= _MOST_EXAMPLES // 4 else _MOST_EXAMPLES / 4 / total
    exposure_rate = min(_EXAMPLES_PER_EVENT * count, _MOST_EXAMPLES) / total
    parts = []
    for period, own in enumerate(sets):
        # Time is counted in the hazard of the whole sample, so that the stack has no baseline to learn.
        rows, sizes = _drawn(weights * own.exposures(), exposure_rate, rng)
        parts.append((rows, sizes, np.full(len(rows), period), np.zeros(len(rows))))
        events = np.flatnonzero(own.seen)
        rows, sizes = _drawn(weights[events], event_rate, rng)
        parts.append((events[rows], sizes, np.full(len(rows), period), np.ones(len(rows))))
    rows, sizes, periods, y = map(np.concatenate, zip(*parts, strict=True))
    for kind in (y == 0, y == 1):  # Each example then counts about once, as the stack's penalties assume.
        sizes[kind] /= sizes[kind].mean()
    stack, held_out = fit_stack(
        np.column_stack([x[rows], periods]),
        np.append(kinds, Kind.CONTINUOUS),
        y,
        seed,
        plan,
        binary=True,
        weights=sizes,
        groups=design.unit_codes(n)[rows],
    )
    risks = relative_risks(held_out)
    return stack, [(rows[periods == each], risks[periods == each]) for each in range(len(sets))]


def _fewer_steps(sets: RiskSets, cuts: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Neighbouring steps are merged into the last of them, but never across a cut."""
    if len(steps) <= _MOST_STEPS:
        return sets.times, steps
    fallen = np.r_[0, 1 - sets.survival()[:-1]]  # Before each step, so that a large one keeps its own time.
    groups = np.floor(fallen / fallen[-1] * _MOST_STEPS) + np.searchsorted(cuts, sets.times)
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    return sets.times[np.r_[firsts[1:], len(steps)] - 1], np.add.reduceat(steps, firsts)


def fit_hazard(
    x: Floats, kinds: Ints, times: Floats, seen: Bools, design: RowDesign, seed: int, plan: StackPlan
) -> HazardFit:
    """`x` is (n, d), and d may be 0. An event past the end of follow-up counts as outliving it."""
    n, horizon = len(times), end_of_follow_up(times, seen)
    seen, times = seen & (times <= horizon), np.minimum(times, horizon)
    ends, weights = _period_ends(times, seen, horizon), design.case_weights(n)
    periods = np.searchsorted(ends, times)

    def sets_of(period: int) -> RiskSets:
        return RiskSets(times, seen & (periods == period), weights)

    learner = None
    held_out: list[tuple[Ints, Floats]] = []
    if x.shape[1]:
        learner, held_out = _learn(x, kinds, [*map(sets_of, range(len(ends)))], design, seed, plan)

    # Each row's cumulative hazard before its last period, over all of that, and just before and at its time.
    earlier, last, before, at = np.zeros((4, n))
    steps = []
    for period in range(len(ends)):
        sets, own, risks = sets_of(period), periods == period, np.ones(n)
        risks[periods >= period] = period_risks(learner, x[periods >= period], period)
        if held_out:  # A baseline for new rows must not rest on risks that were fitted to these.
            risks[held_out[period][0]] = held_out[period][1]
        steps.append(sets.product_limit_steps(risks))
        cumulative = np.r_[0, np.cumsum(steps[-1])]
        earlier[periods > period] += risks[periods > period] * cumulative[-1]
        last[own] = risks[own] * cumulative[-1]
        before[own] = risks[own] * cumulative[np.searchsorted(sets.times, times[own])]
        at[own] = risks[own] * cumulative[sets.reached[own]]

    log_densities = np.log(-np.expm1(-last)) - np.log(np.diff(ends, prepend=0))[periods]
    draws = (np.random.default_rng(1).permutation(n) + 0.5) / n
    above, below = np.exp(-earlier - np.where(seen, before, at)), np.exp(-earlier - at) * seen
    kept = _fewer_steps(RiskSets(times, seen, weights), ends, np.concatenate(steps))
    return HazardFit(
        HazardDistribution(*kept, ends, learner),
        np.where(seen, log_densities, -at) - earlier,
        1 - above + draws * (above - below),
    )
