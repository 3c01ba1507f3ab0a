"""Leakage: columns that reproduce the treatment or an outcome."""

from collections.abc import Sequence

import numpy as np

from distcde.data.column import Column, Name
from distcde.data.names import listing
from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Diagnostic
from distcde.effects.diagnostics.odd_columns import row_numbers, sorted_outcome
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.separation import unexplained
from distcde.effects.target_coding import zero_one
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Kind
from distcde.kernels.limits import CLEAR_Z, FEW, MANY, ROUNDING
from distcde.selection.diagnostics import CHECKED_ROWS

# A correlation of 0.995 leaves this share of the variance. A baseline measure seldom comes so close.
_NEAR_COPY = 0.01
# For two levels the share is of wrong guesses, and a wrong row costs more than noise costs a correlation.
_NEAR_COPY_OF_TWO_LEVELS = 0.1


def _unexplained(column: Column, target: Column, rows: Bools | slice, near_copy: float) -> float:
    """In a tall table, some of the rows can show that the share is clearly above that of a `near_copy`."""
    x, y = column.values[rows], target.values[rows]
    unordered = column.kind == Kind.UNORDERED
    step = len(x) // CHECKED_ROWS | 1  # odd, since arms often alternate
    if step > 1 and (events := np.count_nonzero(y[::step] != np.median(y[::step]))) >= MANY:
        share = unexplained(x[::step], unordered, y[::step])
        if share > near_copy + CLEAR_Z * np.sqrt(near_copy / events):
            return share
    return unexplained(x, unordered, y)


def check_copies(columns: Sequence[Column], data: CausalData) -> list[Diagnostic]:
    """Refuse a column that is the treatment or an outcome under another name; warn of one that nearly is."""
    targets: list[tuple[Column, Bools | slice]] = [(data.treatment, slice(None))]
    for outcome, rows in zip(data.outcomes, data.seen, strict=True):
        if outcome.seen is None:
            targets.append((outcome, rows))
            continue
        # Where follow-up ends on one day, the date of entry gives every censored time, and leaks nothing.
        targets += [(outcome, outcome.seen)] if outcome.seen.sum() >= FEW else []
        targets.append((zero_one(f"{outcome.name} (event)", outcome.seen), rows))
    diagnostics = []
    for target, rows in targets:
        is_treatment = target is data.treatment
        subject = f"the {data.role if is_treatment else 'outcome'} {target.name!r}"
        near_copy = _NEAR_COPY_OF_TWO_LEVELS if data.binary(target) else _NEAR_COPY
        for column in columns:
            share = _unexplained(column, target, rows, near_copy)
            remedy = f"leave it out with exclude=[{column.encoding.source!r}], and out of any other role"
            if share < near_copy and row_numbers([column]) and sorted_outcome(column, data):
                continue  # It has a diagnostic of its own, which leaves it out.
            if share < ROUNDING and is_treatment and _is_cut(column, data):
                raise InputError(_cut_off_message(column, subject, data))
            if share < ROUNDING:
                hint = _design_hint(column, data) if is_treatment else ""
                raise InputError(
                    f"Column {column.name!r} gives away {subject} in every row, so nothing is left to "
                    f"compare once it is adjusted for.{hint} If it is a copy or a consequence, {remedy}."
                )
            if share < near_copy:
                message = (
                    f"Column {column.name!r} nearly copies {subject}. Unless it was fixed before the "
                    f"treatment, the estimate means nothing: {remedy}."
                )
                diagnostics.append(Diagnostic("near_copy", message))
    return diagnostics


def _is_cut(column: Column, data: CausalData) -> bool:
    """A recoding of the treatment has one value in each arm, and an amount received one among controls."""
    return (
        column.kind != Kind.UNORDERED
        and not data.dosed
        and all(np.ptp(column.values[arm]) > 0 for arm in (data.treated, ~data.treated))
    )


def _cut_off_message(column: Column, subject: str, data: CausalData) -> str:
    message = (
        f"A cut-off in {column.name!r} sets {subject} in every row, so no rows that are alike in it differ "
        "in treatment. That is a regression discontinuity design, which needs a method of that name. Leaving "
        f"the column out would count its own effect as the {data.role}'s. If the {data.role} is only a name "
        "for high values of it, estimate_dose_response gives the effect of the column itself."
    )
    if row_numbers([column]):
        return (
            f"{message} Only if it just numbers rows that were sorted by arm, and is no time or rank, give "
            f"exclude=[{column.name!r}]."
        )
    if len(np.unique(column.values)) <= len(column.values) // 2:
        return f"{message} If it just numbers groups that were treated whole, give it as the `cluster`."
    return message


def check_determined(
    data: CausalData, nuisances: Nuisances, columns: Sequence[Name], keeps_to_overlap: bool
) -> list[Diagnostic]:
    """Whether the `columns` of the propensity reproduce an arm together, in rows that it has not seen.

    If the user `keeps_to_overlap`, the few rows that they fail to reproduce may be enough.
    """
    if data.dosed or data.known_propensity is not None:
        return []
    rows = nuisances.weights > 0
    units = np.flatnonzero(rows) if data.clusters is None else data.clusters[rows]
    for treated, propensity in zip(nuisances.treatment[:, rows], nuisances.propensity[:, rows], strict=True):
        rarer = min(treated == 1, treated == 0, key=np.sum)
        wrong = np.count_nonzero((propensity > 0.5) != treated)
        if wrong >= NOTABLE_SHARE * rarer.sum() or len(np.unique(units[rarer])) < FEW:
            continue
        if keeps_to_overlap and wrong >= MANY:
            continue
        rest = f"all but {wrong:,} of {rows.sum():,} rows" if wrong else "every row"
        message = (
            f"Together, the values of {listing(list(columns))} give away the {data.role} "
            f"{data.treatment.name!r} in {rest}, so next to nothing is left to compare once they are "
            "adjusted for. If whole groups were treated together, name them as `cluster`. If some columns "
            "are its parts or its consequences, or only number the rows, leave those "
            "out with `exclude`. If a rule on them assigned it, leaving them out gives a wrong answer, and "
            "the design is a regression discontinuity."
        )
        if wrong >= MANY:
            message += " For the effect in the few rows where the arms overlap, give `trim`."
        return [Diagnostic("determined_treatment", message, refuses=True)]
    return []


def _design_hint(column: Column, data: CausalData) -> str:
    """A sentence for a column that reproduces the treatment because it describes how that was assigned."""
    years_if_treated = np.all(np.isin(column.values[data.treated], range(1800, 2200)))
    if years_if_treated and not column.values[~data.treated].any():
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
