"""Forward steps through all the candidates, for those that change the mean of a score."""

from dataclasses import dataclass
from math import log

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Load, Steps, Sweep
from distcde.effects.numerics.mean_test import MeanTest
from distcde.engine.task_sizes import Cost
from distcde.kernels.kinds import Floats, Ints

FALSE_ALARMS, MOST_MODIFIERS = 0.05, 8
_MOST_ROWS, _ROWS_A_MODIFIER = 100_000, 40
_SECONDS_PER_VALUE, _BYTES_PER_VALUE, _FIXED_BYTES_PER_ROW = 1e-7, 16, 2500


@dataclass(frozen=True, eq=False)
class Scores:
    """For each row: an unbiased guess at its effect, the weight of that guess, and the design."""

    values: Floats
    weights: Floats
    survey: Floats
    clusters: Ints | None


@dataclass(frozen=True, eq=False)
class Modifiers:
    """Places count the `given` columns and then the candidates. Each `log_p` is given the other modifiers."""

    places: list[int]
    columns: list[Column]
    log_p: Floats


def _test_task(load: Load, kinds: Ints, test: MeanTest) -> Floats:
    return test.log_p(load(), kinds)


def search(sample: Sample, scores: Scores, rows: Ints, least: int = 0) -> Steps[Modifiers]:
    """On these rows of the sample. The first `least` steps are taken whatever the evidence."""
    if len(rows) > _MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
    part, given, chosen = sample.take(rows), sample.roles["given"], dict[int, Column]()
    cut = log(FALSE_ALARMS / max(len(given) + len(sample.usable), 1))
    own = (
        scores.values[rows],
        scores.weights[rows],
        scores.survey[rows],
        None if scores.clusters is None else scores.clusters[rows],
    )

    def on_rows(columns: list[Column]) -> tuple[Floats, Ints]:
        return matrix(columns, sample.n).T[:, rows], kinds_of(columns)

    def full_pass() -> Steps[Floats]:
        arguments = *own, *on_rows(list(chosen.values()))
        found = np.r_[
            MeanTest(*arguments).log_p(*on_rows(given)) if given else [], np.full(len(sample.names), np.nan)
        ]
        cost = Cost(
            _SECONDS_PER_VALUE * part.n * len(sample.usable),
            _BYTES_PER_VALUE * sample.working_rows,
            _FIXED_BYTES_PER_ROW * part.n,
        )
        for block, (tested,) in (
            yield Sweep("modifiers", part, sample.usable, _test_task, cost, (MeanTest, *arguments))
        ):
            found[len(given) + block] = tested
        found[list(chosen)] = np.nan
        return found

    def given_the_others(place: int) -> float:
        others = [column for at, column in chosen.items() if at != place]
        return float(MeanTest(*own, *on_rows(others)).log_p(*on_rows([chosen[place]]))[0])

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
    while len(chosen) > 1 and given_the_others(weakest := max(chosen, key=given_the_others)) >= cut + log(10):
        del chosen[weakest]
    if len(chosen) < entered:
        log_p = yield from full_pass()
    log_p[list(chosen)] = [*map(given_the_others, chosen)]
    return Modifiers(list(chosen), list(chosen.values()), log_p)
