"""Replications as Dask tasks."""

from collections import defaultdict
from collections.abc import Sequence

from distcde.engine.runner import Runner
from distcde.replication.cells import MAX_REPLICATIONS, TableCell
from distcde.replication.trial import Scores, run_trial


def replicate(
    runner: Runner, cells: Sequence[TableCell], replications: int, seed: int
) -> dict[TableCell, list[Scores]]:
    """Each cell's scores, by replication. They depend neither on the other cells nor on `replications`."""
    sharing = defaultdict(list)
    for cell in cells:
        sharing[cell.design, cell.n].append(cell)
    # Runs with different seeds share no sample.
    seeds = range(seed * MAX_REPLICATIONS, seed * MAX_REPLICATIONS + replications)
    trials = [(group, each) for each in seeds for group in sharing.values()]
    jobs = [([list(cell) for cell in group], each) for group, each in trials]
    found: dict[TableCell, list[Scores]] = {cell: [] for cell in cells}
    for (group, _), scores in zip(trials, runner.map("replicate", run_trial, jobs), strict=True):
        for cell, own in zip(group, scores, strict=True):
            found[cell].append(own)
    return found
