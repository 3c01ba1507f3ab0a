"""Columns that give away the treatment or an outcome."""

from collections.abc import Sequence

import numpy as np

from distcde.data.column import Column
from distcde.data.names import listing
from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.separation import unexplained
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind

_COPY = 1e-9
_NEAR_COPY = 0.01
_NEAR_COPY_OF_TWO_LEVELS = 0.1  # one wrong row costs these far more than noise costs a correlation
_FIRST_ROWS, _FIRST_EVENTS, _CLEARLY_NO_COPY = 50_000, 100, 0.3


def _unexplained(x: Floats, unordered: bool, target: Floats) -> float:
    """In a tall table, a few of the rows can show that a column is nowhere near a copy."""
    some = slice(None, None, len(x) // _FIRST_ROWS | 1)
    telling = len(x) > 4 * _FIRST_ROWS and np.sum(target[some] != np.median(target[some])) > _FIRST_EVENTS
    if telling and (left := unexplained(x[some], unordered, target[some])) > _CLEARLY_NO_COPY:
        return left
    return unexplained(x, unordered, target)


def check_copies(columns: Sequence[Column], data: CausalData) -> list[Diagnostic]:
    """Refuse a column that is the treatment or an outcome under another name; warn of one that nearly is."""
    diagnostics = []
    for target, rows in [
        (data.treatment, slice(None)),
        *zip(data.outcomes, data.seen, strict=True),
    ]:
        subject = f"the {data.role if target is data.treatment else 'outcome'} {target.name!r}"
        for column in columns:
            left = _unexplained(column.values[rows], column.kind == Kind.UNORDERED, target.values[rows])
            remedy = f"leave it out with exclude=[{column.encoding.source!r}], and out of any other role"
            if left < _COPY:
                raise InputError(
                    f"Column {column.name!r} gives away {subject} in every row, so nothing is left to "
                    "compare once it is adjusted "
                    f"for.{_as_design(column, data) * (target is data.treatment)} If it is a copy or "
                    f"a consequence, {remedy}."
                )
            if left < (_NEAR_COPY_OF_TWO_LEVELS if data.binary(target) else _NEAR_COPY):
                message = (
                    f"Column {column.name!r} nearly copies {subject}. Unless it was fixed before the "
                    f"treatment, the estimate means nothing: {remedy}."
                )
                diagnostics.append(Diagnostic("near_copy", message))
    return diagnostics


def _as_design(column: Column, data: CausalData) -> str:
    if not column.values[~data.treated].any() and np.all(
        np.isin(column.values[data.treated], range(1800, 2200))
    ):
        return " If it is the year in which each unit of a panel was first treated, use estimate_did."
    if not 3 < len(np.unique(column.values)) <= len(column.values) // 2:
        return ""
    return f" If whole groups were treated together, give it only as cluster={column.name!r}."


def check_exact_fits(data: CausalData, r_squared: Floats) -> list[Diagnostic]:
    """`r_squared` is the held-out share of the variance within arms that the outcome models explain."""
    exact = [
        each.name for each, share in zip(data.outcomes, r_squared, strict=True) if share > 1 - _NEAR_COPY / 10
    ]
    message = (
        f"The covariates predict outcome {listing(exact)} almost exactly. If some were measured after the "
        "treatment, or are parts of the outcome, the estimate means nothing: leave them out with `exclude`."
    )
    return [Diagnostic("near_copy", message)] if exact else []
