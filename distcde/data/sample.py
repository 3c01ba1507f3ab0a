"""From the user's data to a `Sample`: role columns in hand, and candidates that workers read in blocks."""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from distcde.data.block import Block, Recipe, read_columns, read_encodings
from distcde.data.candidates import (
    FINDINGS,
    Candidates,
    block_width,
    keep_aside,
    list_candidates,
    scan_candidates,
    scan_findings,
)
from distcde.data.column import Column, Encoding, Name
from distcde.data.missing import missing_error, missing_report, require_rows
from distcde.data.missing_codes import CodedTable
from distcde.data.names import declared_kinds, listing
from distcde.data.roles import (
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
from distcde.data.rows import GroupMeans, RowSet, storable_labels
from distcde.data.scan import Scan, Status
from distcde.data.sources.opening import open_table
from distcde.data.table import Table, build
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Ints, Kind
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.option_checks import one_of


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows in use.

    Attributes
    ----------
    rows, labels
        Each row's position in the input, and the user's label for it.
    roles
        The columns of each role.
    names, kinds, status
        One entry per candidate, those set aside included. The status is "ok", or why it was set aside.
    usable
        Positions of the candidates that are "ok".
    findings
        The candidates that each of `candidates.FINDINGS` is about.
    notes
        A JSON-safe record of how the data was read, and of what was dropped or imputed.
    lacking
        For each response that some of these rows lack, the positions in the input of those rows.
    declared, chosen
        The kinds that the user gave; and the options that chose and typed the candidates, as given.
    design
        The weights and units that selection and densities heed.
    """

    rows: Ints
    labels: NDArray[Any]
    roles: dict[str, list[Column]]
    names: list[Name]
    kinds: NDArray[np.int8]
    status: list[str]
    usable: Ints
    reading_warnings: list[str]
    findings: dict[str, list[Name]]
    notes: dict[str, Any]
    lacking: dict[Name, Ints]
    declared: dict[Name, Kind]
    chosen: dict[str, Any]
    _table: Table
    _candidates: Candidates
    _kept: RowSet
    _kept_count: int
    _taken: Ints
    _whole: "Sample | None" = None
    _means: GroupMeans | None = None
    design: RowDesign = INDEPENDENT

    @property
    def n(self) -> int:
        return len(self.rows)

    @property
    def chunk(self) -> int:
        """How many neighbouring candidates are best read together."""
        return self._table.chunk

    @property
    def input_rows(self) -> int:
        """The rows that a worker reads for each column, before any are left out."""
        return self._table.n

    @property
    def in_memory(self) -> bool:
        return self._table.in_memory

    @property
    def whole(self) -> "Sample":
        """The sample that this one was taken from, on all its rows."""
        return self._whole or self

    @property
    def view(self) -> RowSet | GroupMeans:
        """How the rows of `whole` become these."""
        return self._means or self._taken_set

    @property
    def working_rows(self) -> int:
        """The most rows that a worker holds of each column. Frequencies can make more than it reads."""
        return max(self._table.n, self._kept_count)

    @property
    def distinct(self) -> Ints:
        """Each candidate's number of values; for plain numbers, any count above ten may be too low."""
        return self._candidates.distinct

    @property
    def whole_numbers(self) -> Bools:
        """Whether each candidate starts with whole numbers."""
        return self._candidates.whole

    @property
    def skipped(self) -> Ints:
        """The usable candidates whose blocks hold NaN for gaps."""
        return self.usable[self._candidates.gaps[self.usable] & (self.notes["missing"] == "skip")]

    def warnings(self, explained: Collection[Name] = ()) -> list[str]:
        """About the input, except for columns of which more is said elsewhere."""
        left = {
            key: [name for name in names if name not in explained] for key, names in self.findings.items()
        }
        return self.reading_warnings + [
            FINDINGS[key].format(listing(names)) for key, names in left.items() if names
        ]

    def batches(self, positions: ArrayLike, width: int) -> list[Ints]:
        """Runs of at most `width` of these candidates, cut between stored chunks where possible."""
        positions = np.asarray(positions, dtype=np.int64)
        return [positions[run] for run in self._table.batches(self._candidates.sources[positions], width)]

    def block(self, positions: ArrayLike) -> Deferred:
        """A task argument whose `.load()` gives these candidates as a `[column, row]` array."""
        positions = np.asarray(positions, dtype=np.int64)
        candidates = self._candidates
        read, sources = np.unique(candidates.sources[positions], return_inverse=True)
        flags = (candidates.kinds[positions], candidates.gaps[positions], candidates.indicators[positions])
        skips = self.notes["missing"] == "skip"
        recipe = Recipe(sources.astype(np.int32), *flags, self._kept, self._taken_set, skips)
        token = ""
        if candidates.digests.size:
            content = b"".join(array.tobytes() for array in (candidates.digests[positions], *flags))
            token = hashlib.sha256(self._rows_digest + content + bytes(skips)).hexdigest()
        return Deferred(build(Block, self._table.reader(read), recipe), token)

    def columns(self, runner: Runner, positions: ArrayLike) -> list[Column]:
        """A few candidates, read by workers and brought here."""
        return self._read(runner, positions, read_columns)

    def encodings(self, runner: Runner, positions: ArrayLike) -> list[Encoding]:
        return self._read(runner, positions, read_encodings)

    def _read(self, runner: Runner, positions: ArrayLike, task: Callable[..., list[Any]]) -> list[Any]:
        impute = self.notes["missing"] == "impute"
        jobs = [
            (self.block(run), [self._table.names[source] for source in self._candidates.sources[run]])
            for run in self.batches(positions, block_width(runner, self._table, self._kept_count))
        ]
        if self.in_memory:
            found = [task(block.payload, names, impute) for block, names in jobs]
        else:
            found = runner.map("read-columns", task, [(*job, impute) for job in jobs], keep=False)
        return [each for part in found for each in part]

    def take(self, rows: ArrayLike) -> "Sample":
        """The same sample on some of its rows, given by position or by mask. Codes keep their meaning."""
        rows = np.asarray(rows)
        roles = {role: [column.take(rows) for column in columns] for role, columns in self.roles.items()}
        return replace(
            self,
            rows=self.rows[rows],
            labels=self.labels[rows],
            roles=roles,
            _taken=self._taken[rows],
            _whole=self.whole,
            _means=self._means and self._means.take(rows),
            design=self.design.take(rows),
        )

    def averaged(self, groups: Ints) -> "Sample":
        """One row for each group, for requests to `sweeps`."""
        own = GroupMeans(np.arange(self.n), groups)
        roles = {
            role: [Column(each.encoding, own.of(each.values, each.kind)) for each in columns]
            for role, columns in self.roles.items()
        }
        return replace(
            self.take(own.first), roles=roles, _means=GroupMeans(self._taken, groups), design=INDEPENDENT
        )

    def recast(self, usable: Ints | None = None, **roles: list[Column]) -> "Sample":
        """The same rows, with other columns in some roles, and perhaps fewer candidates."""
        usable = self.usable if usable is None else usable
        return replace(self, roles=self.roles | roles, usable=usable, _whole=self.whole)

    def drawn_by(self, design: RowDesign) -> "Sample":
        return replace(self, design=design, _whole=self.whole)

    @cached_property
    def _taken_set(self) -> RowSet:
        return RowSet(self._taken, self._kept_count)

    @cached_property
    def _rows_digest(self) -> bytes:
        return b"".join(hashlib.sha256(bytes(rows)).digest() for rows in (self._kept, self._taken_set))


def prepare(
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
) -> Sample:
    """Read the role columns, have the workers scan the candidates, and raise every error in the input.

    With `many_levels`, W and declared factors may have any number of levels. With `screening`, there may
    be several responses, and gaps may be skipped.
    """
    if not screening and isinstance(missing, str) and missing == "skip":
        raise InputError(
            'missing="skip" judges one covariate at a time, so only `screen` takes it. '
            'Use "impute" or "drop".'
        )
    one_of("missing", missing, ["raise", "drop", "impute", *["skip"] * screening])
    listed, exclude = listed_roles(roles), names_in(exclude)
    covariates = None if covariates is None else names_in(covariates)
    table = open_table(data, [item for items in listed.values() for item in items])
    if missing_codes:
        outside = [item.name for items in listed.values() for item in items if isinstance(item, pd.Series)]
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
    rows = expanded_rows(held, table.n)
    n, target = len(rows), held[0].name if held else None
    require_rows(n, n, target, {}, {})
    verdicts = check_roles(held, RowSet(rows, table.n), declared, many_levels)

    regressors = [column for column in held if column.role in REGRESSORS and missing != "skip"]
    # Where gaps are skipped, each of several responses keeps its own rows.
    apart = responses if missing == "skip" and len(responses) > 1 else []
    essential = [column for column in held if column not in regressors and column not in apart]
    essential_gaps = _gaps(essential, rows)
    if missing != "raise":
        rows = _complete(essential, rows)
        require_rows(len(rows), n, target, essential_gaps, {})
    found = scan_candidates(runner, table, positions, rows, declared, many_levels)
    covariate_gaps = _gaps(regressors, rows) | _candidate_gaps(table, positions, found)
    dropped_for, imputed = essential_gaps, {}
    if missing == "impute":
        imputed = covariate_gaps
    elif missing != "skip" and (essential_gaps or covariate_gaps):
        complete = _complete(held, rows[np.unpackbits(found.incomplete, count=len(rows)) == 0])
        if missing == "raise":
            raise missing_error(essential_gaps, covariate_gaps, n - len(complete), n)
        require_rows(len(complete), n, target, essential_gaps, covariate_gaps)
        dropped_for, rows = essential_gaps | covariate_gaps, complete
        if covariate_gaps:  # kinds and constants are those of the rows that are left
            found = keep_aside(found, scan_candidates(runner, table, positions, rows, declared, many_levels))

    kept = RowSet(rows, table.n)
    if len(rows) < n:
        verdicts = check_roles(held, kept, declared, many_levels)
    coded, role_warnings = code_roles(held, kept, verdicts, missing == "impute")
    candidates = list_candidates(table, positions, found, mark=missing != "skip")
    missing_warnings, record = missing_report(dropped_for, imputed, len(rows), n)
    reasons = [status.label for status in Status]
    return Sample(
        rows=rows,
        labels=storable_labels(table.index)[rows],
        roles={role: coded.get(role, []) for role in roles},
        names=candidates.names,
        kinds=candidates.kinds,
        status=[reasons[status] for status in candidates.status.tolist()],
        usable=np.flatnonzero(candidates.status == Status.OK),
        reading_warnings=table.warnings + missing_warnings + role_warnings,
        findings=scan_findings(table, positions, found),
        notes={**table.notes, "missing": missing, **record},
        lacking={each.name: np.flatnonzero(each.gaps) for each in apart if each.gaps[rows].any()},
        declared=declared,
        chosen={"covariates": covariates, "exclude": exclude, "kinds": kinds},
        _table=table,
        _candidates=candidates,
        _kept=kept,
        _kept_count=len(rows),
        _taken=np.arange(len(rows)),
    )


def _gaps(columns: Sequence[RoleColumn], rows: Ints) -> dict[Name, int]:
    return {column.name: count for column in columns if (count := int(column.gaps[rows].sum()))}


def _candidate_gaps(table: Table, positions: Ints, found: Scan) -> dict[Name, int]:
    gappy = np.flatnonzero((found.missing > 0) & (found.status == Status.OK))
    return {table.names[positions[place]]: int(found.missing[place]) for place in gappy}


def _complete(columns: Sequence[RoleColumn], rows: Ints) -> Ints:
    for column in columns:
        rows = rows[~column.gaps[rows]]
    return rows
