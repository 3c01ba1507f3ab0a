"""Decide which columns play which role, and read those that the client holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask import is_dask_collection

from distcde.data.coding import DIGITS, LOOK_ALIKE, code, indicator, level_numbers, look_alike, refusal
from distcde.data.column import Column, Name
from distcde.data.events import RECODED, is_records, says_the_same, split_records
from distcde.data.matching import align
from distcde.data.missing import MIN_ROWS
from distcde.data.missing_codes import CodedTable, blanked
from distcde.data.names import as_list, exact, find, listing, refuse_namesakes
from distcde.data.parse import MAX_LEVELS, parse
from distcde.data.period_labels import as_periods
from distcde.data.plink_codes import MINUS_NINE, coded_missing
from distcde.data.raw import ColumnForm, stack
from distcde.data.rows import RowSet
from distcde.data.scan import UNDECLARED, Status, scan
from distcde.data.table import Table
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints, Kind

TARGETS = ("response", "treatment", "outcome", "instrument")
REGRESSORS = ("given", "outcome_covariates")
GROUPINGS = ("cluster", "folds", "strata", "unit")
_NUMBERS = ("weights", "frequencies", "propensity")
_SINGLE = ("treatment", "instrument", "time", "first_treated", *GROUPINGS, *_NUMBERS)
MAX_EXPANDED_ROWS = 20_000_000
# Asking for effects by a column, or forcing it into the outcome models, must not stop it being adjusted for.
_STILL_CANDIDATES = ("by", "outcome_covariates")

Verdict = tuple[Kind, Status]


@dataclass(frozen=True, eq=False)
class RoleColumn:
    """A column with a role, on all rows of the input. `position` is its place, or its namesake's."""

    role: str
    name: Name
    position: int | None
    numbers: Floats
    form: ColumnForm
    from_table: bool

    @property
    def gaps(self) -> Bools:
        return ~np.isfinite(self.numbers)


def _may_be_values(value: Any) -> bool:
    return (
        isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray)
        and value.ndim == 1
        and len(value) >= MIN_ROWS
    )


def refuse_records(values: Any, role: str) -> None:
    if is_records(values):
        fields = values.dtype.names
        raise InputError(
            f"The array given as `{role}` holds records, with the fields {listing(fields)}. Give one value "
            "for each row. If it is a censored time and its event, as in scikit-survival, the time alone "
            "would give a biased answer: give it to `screen`, `fit_density` or `estimate_survival`."
        )


def _as_items(table: Table, role: str, item: Any) -> list[Any]:
    """An array holds one value for each row, unless it is a list of distinct columns."""
    if isinstance(item, xr.DataArray):  # It has no labels, and so is a plain array with a name.
        if item.shape != (table.n,):
            raise InputError(
                f"The array given as `{role}` has the shape {item.shape}, but the data has {table.n:,} rows. "
                "Give one value for each row, or label them with a coordinate."
            )
        return [pd.Series(item.values, table.index, name=item.name)]
    if not _may_be_values(item):
        return [item]
    refuse_records(item, role)
    names = all(exact(table, each) is not None for each in item) and len(set(item)) == len(item)
    if names or (len(item) != table.n and item.dtype.kind in "OUT" and len(set(item)) == len(item)):
        return list(item)
    if len(item) != table.n:
        raise InputError(
            f"The array given as `{role}` has {len(item):,} values, but the data has {table.n:,} rows. Give "
            "one for each row, or a named Series, which is aligned by label."
        )
    return [pd.Series(item, table.index, name=role if exact(table, role) is None else f"({role})")]


def _as_pandas(value: Any) -> Any:
    """A Dask Series has labels, and one of Polars has none."""
    library = type(value).__module__.split(".")[0]
    series = type(value).__name__ == "Series"
    if series and library == "polars":
        return xr.DataArray(value.to_numpy(), name=value.name or None)
    return value.compute() if series and is_dask_collection(value) else value


def _with_event(roles: dict[str, Any]) -> dict[str, Any]:
    """Where the call takes an `event`, a scikit-survival response fills that role as well as its own."""
    for role in ("response", "outcome") if "event" in roles else ():
        if is_records(roles.get(role)):
            if roles["event"] is not None:
                raise InputError(f"The records given as `{role}` hold the event already. Leave out `event`.")
            times, events = split_records(roles[role], role)
            return roles | {role: times, "event": events}
    return roles


def listed_roles(roles: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each role's names and Series, with the targets first."""
    roles = _with_event({role: _as_pandas(value) for role, value in roles.items()})
    listed = {
        role: [roles[role]] if _may_be_values(roles[role]) else as_list(roles[role])
        for role in sorted(roles, key=lambda role: role not in TARGETS)
    }
    return {
        role: [
            item.to_series() if isinstance(item, xr.DataArray) and item.indexes else _as_pandas(item)
            for item in items
        ]
        for role, items in listed.items()
    }


def read_roles(table: Table, roles: dict[str, list[Any]], missing: str) -> list[RoleColumn]:
    roles = {
        role: [each for item in items for each in _as_items(table, role, item)]
        for role, items in roles.items()
    }
    named = {exact(table, item) for items in roles.values() for item in items}
    chosen: list[tuple[str, Any]] = []
    for role, items in roles.items():
        found: list[Any] = []
        for item in items:
            if isinstance(item, pd.Series):
                found.append(item)
            elif exact(table, item) is None:  # a pattern passes over columns that are named outright
                matched = find(table, item, role)
                fresh = [position for position in matched if position not in named] or matched
                found.extend(fresh)
                named.update(fresh)
            else:
                found.append(exact(table, item))
        if role in _SINGLE and len(found) > 1:
            names = [item.name if isinstance(item, pd.Series) else table.names[item] for item in found]
            raise InputError(f"`{role}` takes one column, but got {listing(names)}.")
        chosen.extend((role, item) for item in found)

    positions = sorted({item for _, item in chosen if isinstance(item, int)})
    refuse_namesakes(table, (table.names[position] for position in positions))
    raw = table.read(positions) if positions else None
    columns = []
    for role, item in chosen:
        if raw is not None and isinstance(item, int):
            place = positions.index(item)
            columns.append(
                RoleColumn(role, table.names[item], item, raw.numbers[place], raw.form(place), True)
            )
        else:
            columns.append(_from_series(table, role, item, missing))
    columns = [_as_meant(table, column) for column in columns]
    _refuse_clashes(columns)
    return [_with_plink_code(table, column) for column in columns] if table.calls.any() else columns


def _as_meant(table: Table, column: RoleColumn) -> RoleColumn:
    if column.role == "time":
        numbers, form = as_periods(column.numbers, column.form)
        return replace(column, numbers=numbers, form=form)
    if column.role == "event" and not column.from_table and column.position is not None:
        # data["cens"] == 0 keeps the name, by which a fit would later read the reverse in new rows.
        namesake = table.read([column.position])
        if not says_the_same(column.numbers, column.form, namesake.numbers[0], namesake.form(0)):
            return replace(column, name=f"{column.name}{RECODED}")
    return column


def _with_plink_code(table: Table, column: RoleColumn) -> RoleColumn:
    """Also for a Series, and for a table that is too large to be searched whole."""
    if column.form.dates or not (coded := coded_missing(column.numbers)).any():
        return column
    table.gap_causes[column.name] = MINUS_NINE
    return replace(column, numbers=np.where(coded, np.nan, column.numbers))


def _from_series(table: Table, role: str, series: pd.Series, missing: str) -> RoleColumn:
    if series.name is None:
        raise InputError(f'The Series given as `{role}` has no name. Give it one with .rename("name").')
    name = int(series.name) if isinstance(series.name, int | np.integer) else str(series.name)
    places = align(series, table, allow_gaps=missing != "raise")
    numbers, form = parse(series)
    if isinstance(table, CodedTable):
        numbers = blanked(numbers, form, table.codes(name))
    aligned = np.append(numbers.astype(np.float64), np.nan)[places]
    return RoleColumn(role, name, exact(table, name), aligned, form, False)


def _refuse_clashes(columns: Sequence[RoleColumn]) -> None:
    earlier: dict[str, list[str]] = {}
    for column in columns:
        for role in earlier.setdefault(str(column.name), []):
            if role == column.role:
                raise InputError(f"Column {column.name!r} is named twice in `{role}`. Name it once.")
            if role in TARGETS or "event" in (role, column.role) or {role, column.role} == set(REGRESSORS):
                raise _two_roles(column.name, role, column.role)
        earlier[str(column.name)].append(column.role)


def _two_roles(name: Name, first: str, second: str) -> InputError:
    return InputError(f"Column {name!r} has two roles, `{first}` and `{second}`. Keep it in one of them.")


def candidate_positions(
    table: Table, roles: Sequence[RoleColumn], covariates: list[Any] | None, exclude: list[Any]
) -> Ints:
    """The table's columns that are candidates, in the order asked for."""
    taken = {
        column.position: column.role
        for column in roles
        if column.position is not None and column.role not in _STILL_CANDIDATES
    }
    excluded = set()
    for name in exclude:
        excluded.update(find(table, name, "exclude"))
        if taken.get(exact(table, name)) == "given":  # type: ignore[arg-type]
            raise _two_roles(name, "given", "exclude")
    if covariates is None:
        asked = [position for position, name in enumerate(table.names) if name not in table.auxiliary]
    else:
        asked = []
        for name in covariates:
            asked.extend(find(table, name, "covariates"))
            role = taken.get(exact(table, name))  # type: ignore[arg-type]
            if role in (*TARGETS, "event", "given"):
                raise _two_roles(name, role, "covariates")
            if role is not None:  # a cluster or a weight is a covariate only when named as one
                del taken[asked[-1]]
    kept = [
        position for position in dict.fromkeys(asked) if position not in taken and position not in excluded
    ]
    if not table.expects_namesakes:
        refuse_namesakes(table, (table.names[position] for position in kept))
    return np.array(kept, dtype=np.int64)


def names_in(value: Any) -> list[Any]:
    return value.tolist() if isinstance(value, pd.Series | xr.DataArray) and value.ndim else as_list(value)


def check_roles(
    columns: Sequence[RoleColumn], rows: RowSet, declared: Mapping[Name, Kind], many_levels: bool
) -> list[Verdict]:
    """Refuse a column that cannot play its role; return the kind and status of each."""
    if not columns:
        return []
    asked = [
        Kind.UNORDERED if column.role in GROUPINGS else declared.get(column.name, UNDECLARED)
        for column in columns
    ]
    found = scan(stack([(column.numbers, column.form) for column in columns]), rows, np.array(asked))
    n = len(rows.pick(columns[0].numbers))
    for place, column in enumerate(columns):
        start = f"Column {column.name!r}, the `{column.role}`,"
        status = found.status[place]
        if found.objections[place]:
            raise refusal(column.name, found.objections[place], candidate=False)
        if status == Status.EMPTY:
            raise InputError(f"{start} is missing in all {n:,} rows. Choose another column.")
        if status == Status.CONSTANT and column.role in TARGETS:
            raise InputError(
                f"{start} is constant: it has one value in all {n:,} rows, so there is nothing to explain. "
                "Choose a column that varies."
            )
        if column.role == "time" and found.kinds[place] == Kind.UNORDERED:
            raise InputError(f"{start} holds labels with no order. Store it as numbers or dates.")
        any_levels = column.role in GROUPINGS or (many_levels and column.role == "given")
        if status >= Status.IDENTIFIER and not any_levels:
            raise InputError(
                f"{start} {too_many_levels(found.distinct[place], n)}, or choose another column."
            )
        if column.role in _NUMBERS and column.form.levels is not None and asked[place] != Kind.CONTINUOUS:
            raise InputError(f"{start} holds labels such as {column.form.levels[0]!r}. It must hold numbers.")
    return [(Kind(kind), Status(status)) for kind, status in zip(found.kinds, found.status, strict=True)]


def expanded_rows(columns: Sequence[RoleColumn], rows: Ints) -> Ints:
    """Each of `rows`, as often as its frequency says. A row that lacks one stays, as a gap."""
    for column in (each for each in columns if each.role == "frequencies"):
        counts = np.where(column.gaps, 1, column.numbers).astype(np.float64)
        levels = column.form.levels
        if levels is not None:
            counts[~column.gaps] = level_numbers(levels)[counts[~column.gaps].astype(np.int64)]
        counts = counts[rows]
        start = f"Column {column.name!r}, the `frequencies`,"
        if wrong := np.count_nonzero(~(counts >= 0) | (counts % 1 > 0)):
            raise InputError(
                f"{start} is not a whole number from 0 up in {wrong:,} rows. For survey weights, use "
                "`weights`."
            )
        if counts.sum() > MAX_EXPANDED_ROWS:
            raise InputError(
                f"{start} stands for {counts.sum():,.0f} rows, and the limit is {MAX_EXPANDED_ROWS:,}. If "
                "it scales a sample up to a population, give it as `weights`; otherwise thin the counts at "
                "random."
            )
        return np.repeat(rows, counts.astype(np.int64))
    return rows


def too_many_levels(levels: int, n: int) -> str:
    return (
        f"has {levels:,} levels in {n:,} rows, too many for an unordered column (at most {MAX_LEVELS:,}, "
        "and one for every two rows). Merge rare levels, treat it as a number"
    )


def code_roles(
    columns: Sequence[RoleColumn], rows: RowSet, verdicts: Sequence[Verdict], impute: bool
) -> tuple[dict[str, list[Column]], list[str]]:
    """The columns of each role on the rows in use, and warnings."""
    coded: dict[str, list[Column]] = {}
    warnings = []
    for column, (kind, status) in zip(columns, verdicts, strict=True):
        numbers = rows.pick(column.numbers)
        regressor = column.role in REGRESSORS
        if look_alike(column.form):
            warnings.append(LOOK_ALIKE.format(repr(column.name)))
        digits_as_levels = column.form.from_text and column.form.levels is not None and kind == Kind.UNORDERED
        if digits_as_levels and column.role in ("response", *REGRESSORS):
            warnings.append(DIGITS.format(repr(column.name)))
        into = coded.setdefault(column.role, [])
        main = code(
            column.name,
            numbers,
            column.form,
            kind,
            impute=(impute and regressor) or not np.isfinite(numbers).all(),
        )
        if regressor and (status == Status.CONSTANT or np.ptp(main.values) == 0):
            warnings.append(f"Column {column.name!r}, in `{column.role}`, is constant and was set aside.")
        else:
            into.append(main)
        if regressor and kind != Kind.UNORDERED and not np.isfinite(numbers).all():
            into.append(indicator(column.name, numbers))
    return coded, warnings


def as_numbers(column: Column) -> Floats:
    if column.encoding.levels is None:
        return column.values
    return level_numbers(column.encoding.levels)[column.values.astype(np.int64)]


def survey_weights(column: Column) -> Floats:
    weights = as_numbers(column)
    if not np.all(weights >= 0):
        raise InputError(
            f"Column {column.name!r}, the `weights`, is negative or no number in "
            f"{np.sum(~(weights >= 0)):,} rows. Weights must be zero or more."
        )
    return weights
