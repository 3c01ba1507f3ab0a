"""Our results with their Monte Carlo errors, beside the paper's."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pandas as pd

from distcde.replication.cells import ESTIMATORS, WIDTHS, TableCell
from distcde.replication.trial import Scores

PAPER_REPLICATIONS = 1000
# The tables have hundreds of cells, so gaps of two standard errors are bound to occur.
REAL_GAP = 3.0
_NOT_RATES = ("bias", "rmse", "length")


class Figure(NamedTuple):
    replications: int
    ours: float
    std_error: float


@cache
def _published() -> dict[tuple, float]:
    with files("distcde.replication").joinpath("published.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#", keep_default_na=False)
    return {
        (procedure, ranking, design, n, p, measure): value
        for procedure, ranking, design, n, measure, *values in table.itertuples(index=False)
        for p, value in zip(WIDTHS, values, strict=True)
    }


def published(cell: TableCell, measure: str) -> float:
    """The paper's figure, or NaN. It names a ranking in its screening tables only."""
    key = cell if cell.procedure == "screening" else cell._replace(ranking="")
    return _published().get((*key, measure), math.nan)


def _rate(hits: pd.Series) -> Figure:
    share = hits.mean()
    return Figure(len(hits), share, math.sqrt(share * (1 - share) / max(len(hits), 1)))


def _mean(values: pd.Series) -> Figure:
    return Figure(len(values), values.mean(skipna=False), values.sem(skipna=False))


def _figures(cell: TableCell, scores: Sequence[Scores]) -> dict[str, Figure]:
    table = pd.DataFrame(scores, dtype=float)
    if cell.procedure not in ESTIMATORS:
        return {name: _rate(hits) for name, hits in table.items()}
    done = table[table.failed == 0].reindex(columns=["error", "length", "coverage"])
    count, square, error = _mean(done.error**2)
    return {
        "bias": _mean(done.error),
        "rmse": Figure(count, math.sqrt(square), error / (2 * math.sqrt(square))),
        "length": _mean(done.length),
        "coverage": _rate(done.coverage),
        "failed": _rate(table.failed),
    }


def _gap(measure: str, figure: Figure, paper: float) -> float:
    """Ours less the paper's, in standard errors of that difference."""
    count, ours, error = figure
    if ours == paper:
        return 0.0
    variance = error**2 * count
    if measure not in _NOT_RATES:
        # Pooled, because a rate of 0 or 1 has no error of its own.
        share = np.average([ours, paper], weights=[count, PAPER_REPLICATIONS])
        variance = share * (1 - share)
    return (ours - paper) / math.sqrt(variance / max(count, 1) + variance / PAPER_REPLICATIONS)


def compare(found: Mapping[TableCell, Sequence[Scores]]) -> pd.DataFrame:
    """One row for each measure of each cell."""
    rows = []
    for cell, scores in found.items():
        for measure, figure in _figures(cell, scores).items():
            paper = published(cell, measure)
            rows.append((*cell, measure, *figure, paper, _gap(measure, figure, paper)))
    return pd.DataFrame(rows, columns=[*TableCell._fields, "measure", *Figure._fields, "paper", "gap"])


def _entry(ours: float, error: float, paper: float, gap: float) -> str:
    beside = "" if math.isnan(paper) else f" ({paper:.3f})"
    star = " *" if abs(gap) > REAL_GAP else ""
    return f"{ours:.3f} ± {error:.3f}{beside}{star}"


def as_text(comparison: pd.DataFrame) -> str:
    """A table for each procedure and ranking, with p across the top as in the paper."""
    figures = comparison[["ours", "std_error", "paper", "gap"]].itertuples(index=False)
    entries = comparison.assign(entry=[_entry(*each) for each in figures])
    parts = []
    for (procedure, ranking), part in entries.groupby(["procedure", "ranking"], sort=False):
        lines = [["design", "n", "measure", *(f"p={p}" for p in part.p.unique())]]
        for labels, row in part.groupby(["design", "n", "measure"], sort=False):
            lines.append([*map(str, labels), *row.entry])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        parts.append("\n".join([f"{procedure}, ranked by {ranking}", *body]))
    legend = (
        f"Ours ± its Monte Carlo error over {comparison.replications.max():,} replications (the paper's, "
        f"over {PAPER_REPLICATIONS:,}).\n* marks a gap of more than {REAL_GAP:g} standard errors."
    )
    return "\n\n".join([*parts, legend])
