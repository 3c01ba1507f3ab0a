"""Whether the rows are related, and which are close relatives, from a sample of the columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distcde.data.column import MISSING_LEVEL, Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.data.sweeps import Job, Jobs, Load, Steps, Sweep
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import SECONDS_TO_TEST, spans, task_count
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.limits import FEW, HELD_VALUES, MANY, WORKING_VALUES
from distcde.kernels.ranks import commonest, mid_ranks
from distcde.kernels.risk_sets import log_rank_scores
from distcde.kernels.standardised import Terms
from distcde.linear.kinship import standard_scores
from distcde.selection.numerics.basis import orthonormal, residuals, trend
from distcde.selection.numerics.close_relatives import close_pairs, least_kinship, sparse_kinship
from distcde.selection.numerics.column_groups import GROUP_WIDTH
from distcde.selection.numerics.kinship_signs import inbreeding, kinship_signs, look_like_calls, unit_rows
from distcde.selection.p_values import Tester


class KinshipSigns(NamedTuple):
    """Whether the rows come in small groups; and whether a genome shows relatives or several ancestries."""

    in_groups: bool = False
    in_genome: bool = False


def chromosomes_of(sample: Sample) -> Any:
    """Of the usable candidates, as text. It is empty for a column that is no variant."""
    loci = sample.loci
    if "chromosome" not in loci:
        return np.full(len(sample.usable), "")
    return loci["chromosome"].iloc[sample.usable].astype(object).fillna("").astype(str).to_numpy()


def evenly_spaced(places: Ints, most: int) -> Ints:
    return places if len(places) <= most else places[np.arange(most) * len(places) // most]


def linear_basis(given: Sequence[Column], n: int) -> Floats:
    terms = Terms.learn(matrix(given, n).T, kinds_of(given))[1] if given else np.empty((0, n))
    return orthonormal(np.vstack([np.ones(n), terms]))


def _location(response: Column, known: Bools) -> Floats:
    """Its normal or log-rank scores, or the mark of its commonest class; zero in the rows that lack it."""
    location, y = np.zeros(len(known)), response.values[known]
    if response.seen is not None:
        location[known] = log_rank_scores(y, response.seen[known])
    elif len(y):
        unordered = response.kind == Kind.UNORDERED
        location[known] = y == commonest(y)[0][0] if unordered else trend(mid_ranks(y[None]))[0]
        location[known] -= location[known].mean()
    return location


def _scores_task(load: Load, *_: object) -> tuple[Floats, Floats]:
    values = load.with_gaps()
    return standard_scores(values), inbreeding(values)


def _read_scores(sample: Sample, positions: Ints) -> Steps[list[Floats]]:
    """These candidates' standard scores, and their `inbreeding`."""
    cost = Tester.of(sample, sample.roles["response"][0], []).cost(len(positions))
    blocks = yield Sweep("read-columns", sample, positions, _scores_task, cost, keep=False)
    return [np.concatenate(each) for each in zip(*(part for _, (part,) in blocks), strict=True)]


def find_kinship_signs(sample: Sample, seed: int) -> Steps[list[KinshipSigns]]:
    """For each response. It reads a group of columns from the table's first third, and one from its last.

    Those show a row's summed squared kinships to about 0.006.
    """
    roles = sample.roles
    # The marks of gaps go together in any table, and say nothing of kinship.
    usable = sample.usable[[not str(sample.names[each]).endswith(MISSING_LEVEL) for each in sample.usable]]
    rows = np.random.default_rng([seed, 6]).permutation(sample.n)
    if roles["cluster"]:  # Kinship within a declared cluster has been allowed for.
        rows = rows[np.unique(roles["cluster"][0].values[rows], return_index=True)[1]]
    share = min(1.0, WORKING_VALUES / GROUP_WIDTH / len(rows))
    rows = np.sort(evenly_spaced(rows, WORKING_VALUES // GROUP_WIDTH))
    third = len(usable) // 3
    if roles["frequencies"] or third < FEW or len(rows) < MANY:
        return [KinshipSigns()] * len(roles["response"])

    first, last = (evenly_spaced(each, GROUP_WIDTH) for each in (usable[:third], usable[-third:]))
    some = sample.take(rows)
    scores, coefficients = yield from _read_scores(some, np.r_[first, last])
    genome: bool | None = True
    if len(set(chromosomes_of(sample)) - {""}) < 2:
        genome = None if look_like_calls(coefficients) else False
    responses = [
        _location(each, ~np.isin(some.rows, sample.lacking.get(each.name, ())))
        for each in some.roles["response"]
    ]
    basis = linear_basis(some.roles["given"], some.n)
    arguments = (*np.split(scores, 2), basis, np.array(responses), share, genome)
    in_groups, in_genome = yield Job("check-relatives", kinship_signs, arguments, keep=False)
    # Neighbours in a declared series are alike too, and have been allowed for.
    return [KinshipSigns(bool(in_groups) and not roles["time"], bool(each)) for each in in_genome]


def close_kinship(runner: Runner, sample: Sample) -> Steps[csr_array | None]:
    """None if there are hardly any close relatives, or too many rows to compare each with every other."""
    if 2 * GROUP_WIDTH * sample.n > HELD_VALUES or len(sample.usable) < MANY:
        return None
    scores, _ = yield from _read_scores(sample, evenly_spaced(sample.usable, 2 * GROUP_WIDTH))
    basis = linear_basis(sample.roles["given"], sample.n).astype(np.float32)
    rows = np.ascontiguousarray(unit_rows(residuals(scores, basis)))
    if (cut := least_kinship(rows)) is None:
        return None
    shared, tasks = runner.share(rows), task_count(runner, SECONDS_TO_TEST * sample.n**2 / 2)
    parts = yield Jobs(
        "close-relatives", close_pairs, [(shared, span, cut) for span in spans(sample.n, tasks)]
    )
    return sparse_kinship(parts, sample.n)
