"""From the user's data to a `Sample`, with every error in the input raised on the way."""

import sys
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.candidates import (
    keep_aside,
    list_candidates,
    reads_tiles,
    scan_candidates,
    scan_findings,
)
from distcde.data.column import Name
from distcde.data.joining import join_record
from distcde.data.missing import missing_error, missing_report, own_rows_warning, require_rows
from distcde.data.missing_codes import CodedTable
from distcde.data.names import declared_kinds, listing, used_namesakes
from distcde.data.plink_codes import alleles_of, case_control_warnings
from distcde.data.roles import (
    GROUPINGS,
    REGRESSORS,
    RoleColumn,
    candidate_positions,
    check_roles,
    code_roles,
    expanded_rows,
    listed_roles,
    names_in,
    read_roles,
)
from distcde.data.rows import RowSet, storable_labels
from distcde.data.sample import Sample
from distcde.data.scan import Scan, Status
from distcde.data.sources.opening import open_table
from distcde.data.table import Table
from distcde.data.thinning import DEFAULT_MAX_ROWS, LEAST_MAX_ROWS
from distcde.data.written_labels import as_labels
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Ints, Kind
from distcde.option_checks import whole_number


def prepare(runner: Runner, data: Any, **options: Any) -> Sample:
    """`prepare_each`, for at most one outcome."""
    (sample,) = prepare_each(runner, data, **options)
    return sample


def prepare_each(
    runner: Runner,
    data: Any,
    *,
    roles: Mapping[str, Any],
    covariates: Any = None,
    exclude: Any = (),
    kinds: Any = None,
    missing: str = "raise",
    missing_codes: Any = None,
    many_levels: bool = False,
    screening: bool = False,
    gappy: Collection[str] = (),
    max_rows: Any = None,
) -> list[Sample]:
    """Read the role columns, have the workers scan the candidates, and raise every error in the input.

    With `many_levels`, W and declared factors may have any number of levels. With `screening`, there may
    be several responses. Rows stay though they lack a value in the `gappy` roles.
    Outcomes that are missing in other rows than each other get a sample each.
    """
    most = _checked_max_rows(max_rows)
    listed = listed_roles(roles)
    exclude = names_in(exclude)
    covariates = None if covariates is None else names_in(covariates)
    table = open_table(data, [item for items in listed.values() for item in items])
    outside = [item.name for items in listed.values() for item in items if isinstance(item, pd.Series)]
    table = as_labels(table, _label_columns(table, listed, kinds, outside))
    if missing_codes:
        table = CodedTable(table, missing_codes, outside)
    held = read_roles(table, listed, missing)
    responses = [column for column in held if column.role == "response"]
    if "response" in roles and not responses:
        raise InputError("`response` names no column. Name the one to explain.")
    if len(responses) > 1 and not screening:
        raise InputError(
            f"`response` takes one column, but got {listing([each.name for each in responses])}."
        )
    positions = candidate_positions(table, held, covariates, exclude)
    if table.unread and covariates is None and not len(positions):
        raise InputError(
            f"No covariate is left to test, since {listing(table.unread)} cannot be read as columns. Give "
            "each variable one or two dims, or choose a group with `member`."
        )
    declared = declared_kinds(table, kinds, [column.name for column in held if not column.from_table])
    rows = expanded_rows(held, np.arange(table.n) if table.matched is None else table.matched)
    chosen = {
        **join_record(data),
        "covariates": covariates,
        "exclude": exclude,
        "kinds": kinds,
        "max_rows": max_rows if max_rows in (None, "all") else most,
    }
    reading = _Reading(table, list(roles), positions, declared, missing, many_levels, gappy, most, chosen)
    outcomes = [column for column in held if column.role == "outcome"]
    chosen["outcome"] = [column.name for column in outcomes]
    groups: dict[bytes, list[RoleColumn]] = {}
    for column in outcomes if missing != "raise" and "outcome" not in gappy else ():
        groups.setdefault(np.packbits(column.gaps[rows]).tobytes(), []).append(column)
    samples = []
    for group in list(groups.values()) or [outcomes]:
        own = [each for each in held if each.role != "outcome" or each in group]
        try:
            samples.append(_sample(runner, reading, own, rows))
        except InputError as error:
            if len(groups) < 2:
                raise
            raise InputError(
                f"On the rows that have {listing([each.name for each in group])}: {error}"
            ) from error
    return samples


@dataclass(frozen=True, eq=False)
class _Reading:
    """What the samples of one call share. `positions` are the candidates'."""

    table: Table
    roles: list[str]
    positions: Ints
    declared: dict[Name, Kind]
    missing: str
    many_levels: bool
    gappy: Collection[str]
    max_rows: int
    chosen: dict[str, Any]


def _sample(runner: Runner, reading: _Reading, held: list[RoleColumn], rows: Ints) -> Sample:
    table = reading.table
    positions = reading.positions
    declared = reading.declared
    missing = reading.missing
    many_levels, most = reading.many_levels, reading.max_rows
    n = len(rows)
    target = held[0].name if held else None
    require_rows(n, n, target, {}, {})
    verdicts = check_roles(held, RowSet(rows, table.n), declared, many_levels)

    regressors = [column for column in held if column.role in REGRESSORS and missing != "skip"]
    # Each of several responses keeps its own rows.
    responses = [column for column in held if column.role == "response"]
    events = [column for column in held if column.role == "event"]
    apart = responses + events if missing != "raise" and len(responses) > 1 else []
    apart = apart + [column for column in held if column.role in reading.gappy]
    essential = [column for column in held if column not in regressors and column not in apart]
    essential_gaps = _gaps(essential, rows)
    if missing != "raise":
        rows = _complete(essential, rows)
        require_rows(len(rows), n, target, essential_gaps, {})
    found = scan_candidates(runner, table, positions, rows, declared, many_levels, most)
    covariate_gaps = _gaps(regressors, rows) | _candidate_gaps(table, positions, found)
    dropped_for = essential_gaps
    imputed = {}
    if missing == "impute":
        imputed = covariate_gaps
    elif missing != "skip" and (essential_gaps or covariate_gaps):
        complete = _complete(
            essential + regressors, rows[np.unpackbits(found.incomplete, count=len(rows)) == 0]
        )
        if missing == "raise":
            raise missing_error(essential_gaps, covariate_gaps, n - len(complete), n, table.gap_causes)
        require_rows(len(complete), n, target, essential_gaps, covariate_gaps)
        dropped_for = essential_gaps | covariate_gaps
        rows = complete
        if covariate_gaps:  # kinds and constants are those of the rows that are left
            again = scan_candidates(runner, table, positions, rows, declared, many_levels, most)
            found = keep_aside(found, again)

    kept = RowSet(rows, table.n)
    if len(rows) < n:
        verdicts = check_roles(held, kept, declared, many_levels)
    coded, role_warnings = code_roles(held, kept, verdicts, missing == "impute")
    candidates = list_candidates(table, positions, found, mark=missing != "skip")
    missing_warnings, record = missing_report(dropped_for, imputed, len(rows), n, table.gap_causes)
    if len(apart) > 1 and apart[0].role == "response" and missing != "skip" and (own := _gaps(apart, rows)):
        missing_warnings.append(own_rows_warning(own, table.gap_causes))
    if table.calls.any():
        phenotypes = [
            each
            for each in held
            if each.role in ("response", "outcome") and each.name not in table.loci.index
        ]
        role_warnings += [
            warning
            for each in phenotypes
            for warning in case_control_warnings(each.name, each.numbers, each.form)
        ]
        record["alleles"] = alleles_of(table, [each.name for each in held])
    reasons = [status.label for status in Status]
    numbered = isinstance(table.index, pd.RangeIndex) and table.index.equals(pd.RangeIndex(table.n))
    sample = Sample(
        rows=rows,
        labels=rows if numbered else storable_labels(table.index)[rows],
        roles={role: coded.get(role, []) for role in reading.roles},
        names=candidates.names,
        kinds=candidates.kinds,
        status=[reasons[status] for status in candidates.status.tolist()],
        usable=np.flatnonzero(candidates.status == Status.OK),
        reading_warnings=table.warnings + _renamed(table, positions) + missing_warnings + role_warnings,
        findings=scan_findings(table, positions, found),
        notes={**table.notes, "missing": missing, **record},
        lacking={each.name: np.flatnonzero(each.gaps) for each in apart if each.gaps[rows].any()},
        declared=declared,
        chosen=reading.chosen,
        max_rows=most,
        task_bytes=runner.memory,
        _table=table,
        _candidates=candidates,
        _kept=kept,
        _kept_count=len(rows),
        _taken=np.arange(len(rows)),
    )
    return sample.in_tiles(runner) if len(positions) and reads_tiles(table, positions, most) else sample


def _label_columns(table: Table, roles: Mapping[str, list[Any]], kinds: Any, outside: list[Any]) -> list[Any]:
    """Those that the user's options show to hold labels. A plain array is called after its role."""
    declared: dict[Name, Kind] = {}
    with suppress(InputError):  # A column that is absent is better named by its role, later.
        declared = declared_kinds(table, kinds, [*outside, *roles, *(f"({role})" for role in roles)])
    groupings = [item for role in (*GROUPINGS, "by") for item in roles.get(role, ())]
    return groupings + [name for name, kind in declared.items() if kind == Kind.UNORDERED]


def _renamed(table: Table, positions: Ints) -> list[str]:
    repeated = used_namesakes(table, (table.names[position] for position in positions))
    if not repeated:
        return []
    return [
        f"Several columns are each called {listing(repeated)}. The later ones have "
        f"been numbered, as in {table.namesakes[repeated[0]][1]!r}."
    ]


def _checked_max_rows(max_rows: Any) -> int:
    if max_rows is None:
        return DEFAULT_MAX_ROWS
    if isinstance(max_rows, str) and max_rows == "all":
        return sys.maxsize
    return whole_number("max_rows", max_rows, LEAST_MAX_ROWS, otherwise=', "all" or None')


def _gaps(columns: Sequence[RoleColumn], rows: Ints) -> dict[Name, int]:
    return {column.name: count for column in columns if (count := int(column.gaps[rows].sum()))}


def _candidate_gaps(table: Table, positions: Ints, found: Scan) -> dict[Name, int]:
    gappy = np.flatnonzero((found.missing > 0) & (found.status == Status.OK))
    return {table.names[positions[place]]: int(found.missing[place]) for place in gappy}


def _complete(columns: Sequence[RoleColumn], rows: Ints) -> Ints:
    for column in columns:
        rows = rows[~column.gaps[rows]]
    return rows
