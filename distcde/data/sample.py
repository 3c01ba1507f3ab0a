"""The data of one analysis: role columns in hand, and candidates that workers read in blocks."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from distcde.data.block import Block, Recipe, read_columns, read_encodings
from distcde.data.candidates import FINDINGS, Candidates, block_width
from distcde.data.coding import code
from distcde.data.column import Column, Encoding, Name
from distcde.data.names import listing
from distcde.data.raw import PLAIN, Raw
from distcde.data.rows import GroupMeans, RowSet
from distcde.data.sources.pandas_frames import ArrayPart
from distcde.data.table import Table, build
from distcde.data.thinning import thinned
from distcde.data.tiles import Coded, RowTile, TiledBlock, tile_height, tiles_of
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.level_lists import FEW_LEVELS
from distcde.kernels.row_design import INDEPENDENT, RowDesign

_COLUMNS_AT_ONCE = 4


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
        For each role column that some of these rows lack, the positions in the input of those rows.
    declared, chosen
        The kinds that the user gave; and the options that chose and typed the candidates, as given.
    max_rows
        The most rows that one task learns from. A `tall` sample has more.
    task_bytes
        The memory that one task may use.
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
    max_rows: int
    task_bytes: int
    _table: Table
    _candidates: Candidates
    _kept: RowSet
    _kept_count: int
    _taken: Ints
    _whole: "Sample | None" = None
    _means: GroupMeans | None = None
    # If the table is read in tiles of rows, the encodings of the candidates that need one.
    _tile_codes: dict[int, Encoding] | None = None
    design: RowDesign = INDEPENDENT

    @property
    def n(self) -> int:
        return len(self.rows)

    @property
    def tall(self) -> bool:
        return self.n > self.max_rows

    @property
    def tiled(self) -> bool:
        return self._tile_codes is not None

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
    def loci(self) -> pd.DataFrame:
        """The chromosome, position and allele of each candidate, as far as the source has them."""
        loci = self._table.loci.drop(columns="other", errors="ignore")
        return loci.reindex(self.names).dropna(axis=1, how="all") if len(loci) else loci

    @property
    def whole(self) -> "Sample":
        """The sample that this one was taken from, on all its rows."""
        return self._whole or self

    @property
    def view(self) -> RowSet | GroupMeans:
        """How the rows of `whole` become these."""
        return self._means or self._taken_set

    @property
    def needed(self) -> Ints:
        """The rows of `whole` that these are made from."""
        return self._means.rows if self._means else self._taken

    def view_among(self, rows: Ints) -> RowSet | GroupMeans:
        """`view`, for values on only these ascending rows of `whole`."""
        return (
            self._means.among(rows) if self._means else RowSet(np.searchsorted(rows, self._taken), len(rows))
        )

    @property
    def working_rows(self) -> int:
        """The most rows that a worker holds of each column. Frequencies can make more than it reads."""
        if self.tiled:
            return max(tile_height(self.max_rows), self.max_rows, len(self.needed))
        return max(self._table.height, self._kept_count)

    @property
    def distinct(self) -> Ints:
        """Each candidate's number of values; for plain numbers, any count above ten may be too low."""
        return self._candidates.distinct

    @property
    def whole_numbers(self) -> Bools:
        """Whether each candidate starts with whole numbers."""
        return self._candidates.whole

    @property
    def bytes_per_value(self) -> int:
        """The bytes that a task needs to read, code and order a candidate. Genotypes need no sort."""
        few = self.whole_numbers & (self.distinct <= FEW_LEVELS)
        return 8 if few[self.usable].all() else 20

    @property
    def skipped(self) -> Ints:
        """The usable candidates whose blocks hold NaN for gaps."""
        return self.usable[self._candidates.gaps[self.usable] & (self.notes["missing"] == "skip")]

    def warnings(self, explained: Collection[Name] = ()) -> list[str]:
        """Warnings about the input, except for columns of which more is said elsewhere."""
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

    def block(self, positions: ArrayLike, gaps: bool = False) -> Deferred:
        """A task argument whose `.load()` gives these candidates as a `[column, row]` array.

        `gaps` promises that it is loaded only with its gaps, so that it need not know how to fill them.
        """
        positions = np.asarray(positions, dtype=np.int64)
        token = ""
        candidates = self._candidates
        skips = self.notes["missing"] == "skip"
        if candidates.digests.size:
            facts = candidates.digests, candidates.kinds, candidates.gaps, candidates.indicators
            content = b"".join(each[positions].tobytes() for each in facts)
            token = hashlib.sha256(self._rows_digest + content + bytes(skips)).hexdigest()
        return Deferred(
            self._tiled_block(positions, gaps) if self._tiles else self._whole_block(positions), token
        )

    def _whole_block(self, positions: Ints) -> Any:
        candidates = self._candidates
        skips = self.notes["missing"] == "skip"
        read, sources = np.unique(candidates.sources[positions], return_inverse=True)
        flags = (candidates.kinds[positions], candidates.gaps[positions], candidates.indicators[positions])
        recipe = Recipe(sources.astype(np.int32), *flags, self._kept, self._taken_set, skips)
        return build(Block, self._table.reader(read), recipe)

    def _tiled_block(self, positions: Ints, gaps: bool) -> TiledBlock:
        candidates = self._candidates
        encodings = self._tile_codes or {}
        read, sources = np.unique(candidates.sources[positions], return_inverse=True)
        reader = self._table.row_readers(read)
        filled = candidates.filled
        as_stored = candidates.plain | (filled & ~candidates.formed & gaps)
        special = np.flatnonzero(~as_stored[positions]).tolist()
        coded = {
            place: Coded(
                encodings.get(at),
                bool(candidates.labelled[at]),
                bool(filled[at]),
                self._whole_block(np.array([at])),
            )
            for place, at in zip(special, positions[special].tolist(), strict=True)
        }
        return TiledBlock(self._tiles, [reader(each.rows) for each in self._tiles], sources, coded)

    def in_tiles(self, runner: Runner) -> "Sample":
        """The same sample, to be read one tile of rows at a time."""
        special = np.setdiff1d(self.usable[~self._candidates.plain[self.usable]], self.skipped)
        encodings = self.encodings(runner, special)
        return replace(self, _tile_codes=dict(zip(special.tolist(), encodings, strict=True)))

    def slices_rows(self, positions: Ints) -> Bools:
        """Whether a run of rows of each of these candidates can be read without the rest."""
        return self._table.slices_rows(self._candidates.sources[positions]) & (self._means is None)

    @property
    def stored_height(self) -> int:
        """The most rows that the table stores in one piece, or 0 if it can be cut anywhere."""
        edges = self._table.row_edges()
        return 0 if edges is None else int(np.diff(edges).max())

    def in_stretches(self, height: int) -> tuple["Sample", list[slice]]:
        """The same sample, to be read about so many rows at a time where it can be; and those rows."""
        sample = self
        if self.slices_rows(self.usable).all():
            # Tiles are a power of two high, and should not cut what is stored together.
            height = 1 << (height.bit_length() - 1) if height > self.stored_height else height
            sample = replace(self, max_rows=height, _tile_codes=self._tile_codes or {})
        runs = (slice(start, start + sample.max_rows) for start in range(0, self.n, sample.max_rows))
        return sample, [each.places for each in sample._tiles] or list(runs)

    def by_tile(self) -> Iterator[tuple[slice, "Sample"]]:
        """The rows of each tile, and a sample of them alone that has no role columns."""
        return ((each.places, self.bare(each.places)) for each in self._tiles)

    def bare(self, rows: Any) -> "Sample":
        """A cheaper `take`, whose result serves only to read blocks."""
        return replace(self, roles={}, design=INDEPENDENT, _whole=self.whole).take(rows)

    def columns(self, runner: Runner, positions: ArrayLike) -> list[Column]:
        """A few candidates, read by workers and brought here."""
        positions = np.asarray(positions, dtype=np.int64)
        known = self._candidates.plain[positions] | np.isin(positions, list(self._tile_codes or ()))
        if not self._tiles or not known.all():
            return self._read(runner, positions, read_columns)
        return [
            each for run in self.batches(positions, _COLUMNS_AT_ONCE) for each in self._gathered(runner, run)
        ]

    def _gathered(self, runner: Runner, positions: Ints) -> Iterator[Column]:
        jobs = [(part.block(positions),) for _, part in self.by_tile()]
        tiles = runner.map("read-columns", TiledBlock.load, jobs, keep=False)
        impute = self.notes["missing"] == "impute"
        for place, at in enumerate(positions.tolist()):
            values = np.concatenate([each[place] for each in tiles], dtype=np.float64)
            encoding = (self._tile_codes or {}).get(at)
            kind = Kind(self.kinds[at])
            yield (
                Column(encoding, values)
                if encoding
                else code(self.names[at], values, PLAIN, kind, impute=impute)
            )

    def input_values(self, name: Name) -> Floats | None:
        """A column of the table on all its rows, also those that this sample lacks; None if there is none."""
        return self.input_columns([name]).numbers[0] if name in self._table.positions else None

    @property
    def input_names(self) -> list[Name]:
        """Those of all the table's columns, whether they are in use or not."""
        return self._table.names

    def input_columns(self, names: Sequence[Name]) -> Raw:
        """`input_values`, for several columns, and with what their numbers stand for."""
        return self._table.read([self._table.positions[name] for name in names])

    def encodings(self, runner: Runner, positions: ArrayLike) -> list[Encoding]:
        return self._read(runner, np.asarray(positions, dtype=np.int64), read_encodings)

    def _read(self, runner: Runner, positions: Ints, task: Callable[..., list[Any]]) -> list[Any]:
        """Read these candidates as whole columns, and not by tiles."""
        impute = self.notes["missing"] == "impute"
        width = block_width(runner, max(self._table.height, self._kept_count))
        jobs = [
            (
                self._whole_block(run),
                [self._table.names[source] for source in self._candidates.sources[run]],
                impute,
            )
            for run in self.batches(positions, width)
        ]
        if self.in_memory:
            found = [task(*job) for job in jobs]
        else:
            found = runner.map("read-columns", task, jobs, keep=False)
        return [each for part in found for each in part]

    def take(self, rows: ArrayLike | slice) -> "Sample":
        """The same sample on some of its rows, given by position or by mask. Codes keep their meaning."""
        rows = rows if isinstance(rows, slice) else np.asarray(rows)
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

    def holding(self, values: Floats) -> "Sample":
        """A sample in memory, from the `values` of the usable candidates on these rows, gaps and all."""
        sources, none = np.zeros(len(self.names), dtype=np.int64), np.zeros(len(self.names), dtype=bool)
        sources[self.usable] = np.arange(len(self.usable))
        rows = np.arange(self.n)
        digests = self._candidates.digests
        gaps = none.copy()
        gaps[self.usable] = np.isnan(values).any(axis=1)
        if digests.size:  # They must tell these rows from others.
            digests = digests ^ np.frombuffer(hashlib.sha256(values.tobytes()).digest(), np.uint8)
        return replace(
            self,
            rows=rows,
            labels=rows,
            notes=self.notes | {"missing": "impute" if gaps.any() else "raise"},
            lacking={},
            _table=Table([ArrayPart([self.names[at] for at in self.usable], values)], self.n),
            _candidates=replace(
                self._candidates, sources=sources, gaps=gaps, indicators=none, digests=digests
            ),
            _kept=RowSet.all(),
            _kept_count=self.n,
            _taken=rows,
            _whole=None,
            _means=None,
            _tile_codes=None,
        )

    def thinned(self, seed: int, response: Column) -> tuple[Ints, "Sample"]:
        """A random `max_rows` rows, which favour heavy ones and rare responses, and are weighted to match."""
        levels = None if response.kind == Kind.CONTINUOUS else response.values
        levels = levels if response.seen is None else 1.0 * response.seen
        rows, weights = thinned(self.n, self.max_rows, seed, levels, sizes=self.design.weights)
        part = self.take(rows)
        if weights is None:
            return rows, part
        weights = weights * part.design.case_weights(part.n)
        return rows, part.drawn_by(replace(part.design, weights=weights / weights.mean()))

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
    def _tiles(self) -> list[RowTile]:
        in_order = self.tiled and (self.rows[1:] >= self.rows[:-1]).all()
        return tiles_of(self._table, self.rows, self.max_rows) if in_order else []

    @cached_property
    def _taken_set(self) -> RowSet:
        return RowSet(self._taken, self._kept_count)

    @cached_property
    def _rows_digest(self) -> bytes:
        return b"".join(hashlib.sha256(bytes(rows)).digest() for rows in (self._kept, self._taken_set))
