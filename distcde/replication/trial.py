"""The task: draw one sample, and score every cell that uses it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from distcde.datasets import simulate, true_effects
from distcde.errors import InputError
from distcde.estimands.ate import paper_estimate
from distcde.replication.cells import ESTIMATORS, WIDTHS, TableCell, covariate_names
from distcde.replication.selection_trial import select_covariates

Scores = dict[str, float]


def run_trial(fields: Sequence[Sequence[Any]], seed: int) -> list[Scores]:
    """The scores of cells that have one design and one n. A checkpoint needs them as plain lists."""
    cells = [TableCell(*each) for each in fields]
    # In every design, the first columns of each kind are a sample of that design at a smaller p.
    frame = simulate(cells[0].design, cells[0].n, max(WIDTHS), seed)
    selecting = [cell for cell in cells if cell.procedure not in ESTIMATORS]
    kept = dict(zip(selecting, select_covariates(frame, selecting), strict=True)) if selecting else {}
    return [
        _score_selection(cell, set(kept[cell]), frame.attrs["relevant"])
        if cell in kept
        else _score_estimate(cell, frame, seed)
        for cell in cells
    ]


def _score_selection(cell: TableCell, kept: set[str], relevant: list[str]) -> Scores:
    complete = kept >= set(relevant)
    needless = bool(kept - set(relevant))
    if cell.procedure == "screening":
        return {name: name in kept for name in relevant} | {"all": complete}
    return {"exact": complete and not needless, "missed": not complete, "needless": needless}


def _score_estimate(cell: TableCell, frame: pd.DataFrame, seed: int) -> Scores:
    data = frame[["y", "d", "w", *covariate_names(cell.p)]]
    try:
        (estimate, _, low, high, _), weights = paper_estimate(data, "y", "d", "w", cell.procedure, seed)
    except InputError:  # An overfitted propensity can leave too few rows after trimming.
        return {"failed": True}
    # Trimming changes the population, so the truth is the effect on the rows that were averaged.
    truth = np.average(true_effects(frame), weights=weights)
    return {
        "failed": False,
        "error": float(estimate - truth),
        "length": float(high - low),
        "coverage": bool(low <= truth <= high),
    }
