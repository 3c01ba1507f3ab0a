"""Scan the candidate columns, and say what was found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from distcde.data.coding import DIGITS, LOOK_ALIKE, refusal
from distcde.data.column import Name, indicator_name
from distcde.data.names import listing
from distcde.data.raw import Raw
from distcde.data.roles import too_many_levels
from distcde.data.rows import RowSet
from distcde.data.scan import SHARED_LEVELS, UNDECLARED, Scan, Status, scan, scan_block
from distcde.data.table import Table
from distcde.data.tile_scan import scan_tiles
from distcde.data.tiles import tile_height, tiles_of
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Ints, Kind

# A cell is read, copied, compared and perhaps sorted: four float64 copies at the worst.
_BYTES_PER_CELL = 32
_CELLS_AT_ONCE = 2**20
FINDINGS = {
    "identifiers": "Set aside as identifiers, with a new label in most rows: {}.",
    "levels": "Set aside for having too many levels: {}.",
    "counters": "These covariates go up by one from row to row: {}. If they only number the rows, leave them "
    "out with `exclude`.",
    "text": "These covariates are stored as text, but were read as the numbers they spell: {}. If they are "
    "codes, declare them unordered with `kinds`.",
    "digits": DIGITS,
    "alike": LOOK_ALIKE,
}


@dataclass(frozen=True, eq=False)
class Candidates:
    """One entry per candidate. `sources` are columns of the table; see `Recipe` and `Scan`."""

    names: list[Name]
    sources: Ints
    kinds: NDArray[np.int8]
    status: NDArray[np.int8]
    gaps: Bools
    indicators: Bools
    digests: NDArray[np.uint8]
    distinct: Ints
    whole: Bools
    formed: Bools
    labelled: Bools

    @property
    def filled(self) -> Bools:
        """Whether each is a number with gaps, which imputing gives its median."""
        return self.gaps & ~self.indicators & (self.kinds != Kind.UNORDERED)

    @property
    def plain(self) -> Bools:
        """Whether each is just the numbers that are stored."""
        return ~(self.formed | self.gaps | (self.kinds == Kind.UNORDERED))


def block_width(runner: Runner, rows: int) -> int:
    return max(1, int(runner.memory // (_BYTES_PER_CELL * max(rows, 1))))


def reads_tiles(table: Table, positions: Ints, max_rows: int) -> bool:
    return table.n > max_rows and all(part.reads_rows for part, _ in table.by_part(positions))


def _scan_whole(runner: Runner, table: Table, positions: Ints, rows: Ints, asked: Ints) -> Scan:
    kept = RowSet(rows, table.n)
    height = max(table.height, len(rows))
    if not len(positions):
        return scan(Raw(np.empty((0, table.n))), kept, asked)
    if table.in_memory:
        width = max(1, _CELLS_AT_ONCE // height)
        batches = [slice(start, start + width) for start in range(0, len(positions), width)]
        return Scan.join(
            *(scan_block(table.reader(positions[b]), kept, asked[b], runner.checkpointing) for b in batches)
        )
    even_share = max(-(-len(positions) // runner.cores), table.chunk)
    jobs = [
        (Deferred(table.reader(positions[batch]), ""), kept, asked[batch], runner.checkpointing)
        for batch in table.batches(positions, min(block_width(runner, height), even_share))
    ]
    return runner.reduce("scan", scan_block, jobs, Scan.join, keep=False)


def _scan(runner: Runner, table: Table, positions: Ints, rows: Ints, asked: Ints, max_rows: int) -> Scan:
    if not len(positions) or not reads_tiles(table, positions, max_rows):
        return _scan_whole(runner, table, positions, rows, asked)
    tiles = tiles_of(table, rows, max_rows)
    width = block_width(runner, tile_height(max_rows))
    found, unsettled = scan_tiles(runner, table, positions, tiles, asked, width)
    if not len(places := np.flatnonzero(unsettled)):
        return found
    return found.revised(places, _scan_whole(runner, table, positions[places], rows, asked[places]))


def scan_candidates(
    runner: Runner,
    table: Table,
    positions: Ints,
    rows: Ints,
    declared: Mapping[Name, Kind],
    many_levels: bool,
    max_rows: int,
) -> Scan:
    """Scan the table's columns at `positions`, and refuse any that cannot be used as it is.

    With `many_levels`, a factor may have any number of them, so long as some rows share one.
    """
    names = [table.names[position] for position in positions.tolist()]
    asked = np.full(len(names), UNDECLARED, dtype=np.int8)
    if declared:
        asked[:] = [declared.get(name, UNDECLARED) for name in names]
    found = _scan(runner, table, positions, rows, asked, max_rows)
    faulty = np.flatnonzero(found.objections.astype(bool))
    if faulty.size:
        error = refusal(names[faulty[0]], found.objections[faulty[0]], candidate=True)
        others = [names[place] for place in faulty[1:]]
        raise InputError(f"{error} Also check {listing(others)}.") if others else error
    refused = (found.status >= Status.IDENTIFIER) & (asked == Kind.UNORDERED)
    for place in np.flatnonzero(refused & (found.distinct > many_levels * SHARED_LEVELS * len(rows))):
        raise InputError(
            f"Column {names[place]!r} is declared unordered, but "
            f"{too_many_levels(found.distinct[place], len(rows))}, or leave it out with "
            f"exclude=[{names[place]!r}]."
        )
    return found


def keep_aside(earlier: Scan, later: Scan) -> Scan:
    """A column that was set aside had no say in which rows were dropped, so it stays aside."""
    return replace(later, status=np.where(earlier.status == Status.OK, later.status, earlier.status))


def list_candidates(table: Table, positions: Ints, found: Scan, mark: bool) -> Candidates:
    """The scanned columns. With `mark`, a number with gaps, unless a genotype, gets a 0/1 column."""
    gappy = (found.missing > 0) & (found.status == Status.OK) & ((found.kinds != Kind.UNORDERED) | (not mark))
    origin = np.repeat(np.arange(len(positions)), 1 + (gappy & ~table.calls[positions]) * mark)
    indicators = np.diff(origin, prepend=-1) == 0
    names = [table.names[position] for position in positions[origin].tolist()]
    for place in np.flatnonzero(indicators):
        names[place] = indicator_name(names[place])
        if names[place] in table.positions:
            raise InputError(
                f"Imputing {names[place - 1]!r} adds a column {names[place]!r}, but the data has one "
                "already. Rename it."
            )
    kinds = found.kinds[origin]
    status = found.status[origin]
    kinds[indicators] = Kind.ORDERED
    status[(gappy & (found.distinct == 1))[origin] & ~indicators] = Status.CONSTANT
    gaps = found.missing[origin] > 0
    scanned = found.digests[origin], np.where(indicators, 2, found.distinct[origin]), found.whole[origin]
    return Candidates(
        names,
        positions[origin],
        kinds,
        status,
        gaps,
        indicators,
        *scanned,
        found.formed[origin],
        found.labelled[origin],
    )


def scan_findings(table: Table, positions: Ints, found: Scan) -> dict[str, list[Name]]:
    """The columns that each of `FINDINGS` is about."""
    usable = found.status == Status.OK
    which = {
        "identifiers": found.status == Status.IDENTIFIER,
        "levels": found.status == Status.TOO_MANY_LEVELS,
        "counters": found.counters & usable,
        "alike": found.alike & usable,
        "text": found.from_text & usable & ~found.labelled,
        "digits": found.from_text & usable & found.labelled,
    }
    return {key: [table.names[position] for position in positions[mask]] for key, mask in which.items()}
