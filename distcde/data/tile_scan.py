"""The scan of a tall table's complete columns of numbers, in tasks of one tile of rows."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcde.data.raw import Raw, Reader
from distcde.data.rows import RowSet
from distcde.data.scan import HEAD, UNDECLARED, Scan, scan
from distcde.data.table import Table
from distcde.data.tiles import RowTile
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools, Floats, Ints, Kind


@dataclass(frozen=True, eq=False)
class _Seen:
    """Of each column in one tile: up to `HEAD` of its values, and those in its first and last row."""

    scan: Scan
    values: list[Floats]
    ends: Floats


def _scan_tile(reader: Reader, picked: RowSet, digest: bool) -> _Seen:
    raw = reader.read()
    found = scan(raw, picked, np.full(len(raw.numbers), UNDECLARED), digest)
    numbers = picked.pick(raw.numbers)
    values = [
        pd.unique(each + 0.0) if count < HEAD else np.arange(HEAD, dtype=float)
        for each, count in zip(numbers, found.distinct, strict=True)
    ]
    return _Seen(found, values, numbers[:, [0, -1]].astype(np.float64))


def _joined(seen: Sequence[_Seen], tiles: Sequence[RowTile], declared: Ints) -> tuple[Scan, Bools]:
    """A few rows that hold each column's distinct values stand in for all its rows."""
    values = [
        np.unique(np.concatenate(each))[:HEAD] for each in zip(*(one.values for one in seen), strict=True)
    ]
    found = scan(
        Raw(np.array([np.resize(each, HEAD) for each in values], np.float64)), RowSet.all(), declared
    )
    ends = np.array([each.ends for each in seen])
    counters = np.full(len(declared), True)
    for each, tile in zip(seen, tiles, strict=True):
        counters &= each.ends[:, 1] - each.ends[:, 0] == tile.places.stop - tile.places.start - 1
        counters &= each.scan.counters | (each.scan.kinds != Kind.CONTINUOUS)
    with np.errstate(invalid="ignore"):
        counters &= (ends[1:, :, 0] - ends[:-1, :, 1] == 1).all(axis=0) & (found.kinds == Kind.CONTINUOUS)
    digests: NDArray[np.uint8] = np.hstack([each.scan.digests for each in seen])
    if digests.size:
        digests = np.array([np.frombuffer(hashlib.sha256(each).digest(), np.uint8) for each in digests])
    incomplete = np.zeros(-(-tiles[-1].places.stop // 8), np.uint8)
    found = replace(
        found, counters=counters, whole=seen[0].scan.whole, digests=digests, incomplete=incomplete
    )
    unsettled = [each.scan.formed | (each.scan.missing > 0) for each in seen]
    return found, np.any(unsettled, axis=0) | (declared == Kind.UNORDERED)


def scan_tiles(
    runner: Runner, table: Table, positions: Ints, tiles: Sequence[RowTile], declared: Ints, width: int
) -> tuple[Scan, Bools]:
    """Also gives the columns that must be scanned whole: text, dates, factors and those with gaps."""
    batches = table.batches(positions, width)
    readers = [table.row_readers(positions[batch]) for batch in batches]
    jobs = [
        (Deferred(reader(tile.rows), ""), tile.picked, runner.checkpointing)
        for reader in readers
        for tile in tiles
    ]
    seen = iter(runner.map("scan", _scan_tile, jobs, keep=False))
    scans, unsettled = zip(
        *(_joined([next(seen) for _ in tiles], tiles, declared[batch]) for batch in batches), strict=True
    )
    return Scan.join(*scans), np.concatenate(unsettled)
