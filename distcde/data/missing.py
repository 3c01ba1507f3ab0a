"""What is said about missing values: the refusal, the warnings and the record."""

from collections.abc import Mapping
from typing import Any

from distcde.data.column import Name
from distcde.errors import InputError

MIN_ROWS = 10
_SHOWN = 8  # columns in a message; a wide table may have gaps in every one
_RECORDED = 100  # columns in a result's diagnostics, for the same reason

Counts = Mapping[Name, int]
Causes = Mapping[Name, str]


def _worst_first(counts: Counts) -> list[tuple[Name, int]]:
    return sorted(counts.items(), key=lambda item: -item[1])


def _tally(counts: Counts) -> str:
    shown = ", ".join(f"{name!r} ({count:,})" for name, count in _worst_first(counts)[:_SHOWN])
    return shown if len(counts) <= _SHOWN else f"{shown} and {len(counts) - _SHOWN:,} more columns"


def _mostly_missing(covariates: Counts, n: int) -> str:
    names = [name for name, count in _worst_first(covariates) if 2 * count > n]
    if not names:
        return ""
    return f" Mostly missing columns are better imputed, or left out with exclude={names[:_SHOWN]!r}."


def _causes(counts: Counts, causes: Causes) -> str:
    named: dict[str, list[str]] = {}
    for name in (name for name in causes if name in counts):
        named.setdefault(causes[name], []).append(repr(name))
    return "".join(f" In {', '.join(names[:_SHOWN])}, {cause}" for cause, names in named.items())


def own_rows_warning(responses: Counts, causes: Causes) -> str:
    return (
        f"Each response keeps its own rows, and leaves out those that it lacks: {_tally(responses)}."
        + _causes(responses, causes)
    )


def missing_error(
    essential: Counts, covariates: Counts, incomplete: int, n: int, causes: Causes
) -> InputError:
    """`essential` counts the gaps in columns that are never imputed, such as the response."""
    remedy = f'Use missing="drop" to keep the {n - incomplete:,} complete rows'
    if covariates:
        remedy += ', or missing="impute" to fill in the covariates'
        remedy += f" and drop only rows without {' or '.join(map(repr, essential))}" if essential else ""
    found = "; ".join(_tally(counts) for counts in (essential, covariates) if counts)
    return InputError(
        f"{incomplete:,} of {n:,} rows have missing or infinite values, in {found}. {remedy}."
        + _causes({**essential, **covariates}, causes)
        + _mostly_missing(covariates, n)
    )


def require_rows(kept: int, n: int, target: Name | None, essential: Counts, covariates: Counts) -> None:
    if kept >= MIN_ROWS:
        return
    if kept == n:
        subject = "The data" if target is None else f"Column {target!r}"
        raise InputError(f"{subject} has only {n} rows; at least {MIN_ROWS} are needed.")
    remedy = ' Use missing="impute" to fill in the covariates instead.' if covariates else ""
    raise InputError(
        f"Only {kept} of {n:,} rows are left without missing values, and at least {MIN_ROWS} are needed. "
        f"Values are missing in {_tally({**essential, **covariates})}.{remedy}"
        + _mostly_missing(covariates, n)
    )


def missing_report(
    dropped_for: Counts, imputed: Counts, kept: int, n: int, causes: Causes
) -> tuple[list[str], dict[str, Any]]:
    """Warnings, and the record for the result's diagnostics."""
    warnings = []
    if kept < n:
        warnings.append(
            f"Dropped {n - kept:,} of {n:,} rows ({(n - kept) / n:.1%}) for missing values in "
            f"{_tally(dropped_for)}. The results describe the {kept:,} rows that are left."
            + _causes(dropped_for, causes)
        )
    if imputed:
        warnings.append(
            f"Imputed missing values in {_tally(imputed)}: a number by its median, beside a 0/1 column that "
            "marks the gaps, except for a genotype; a category by a level of its own."
            + _causes(imputed, causes)
        )
    return warnings, {
        "rows_read": n,
        "rows_dropped": n - kept,
        "dropped_for": {str(name): count for name, count in _worst_first(dropped_for)[:_RECORDED]},
        "columns_imputed": len(imputed),
        "imputed": {str(name): count for name, count in _worst_first(imputed)[:_RECORDED]},
    }
