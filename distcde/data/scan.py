"""The quick look at a block of columns that finds their kinds, gaps and faults."""

import hashlib
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.data.coding import look_alike, objection
from distcde.data.parse import FEW_VALUES, MAX_LEVELS
from distcde.data.raw import PLAIN, Raw, Reader
from distcde.data.rows import RowSet
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import count_values

SHARED_LEVELS = 0.9  # with more levels than this for each row, too few rows share one to learn anything
UNDECLARED = -1
HEAD = 32  # rows, or values, that are enough to show what a plain number is


class Status(IntEnum):
    OK = 0
    CONSTANT = 1
    EMPTY = 2
    IDENTIFIER = 3
    TOO_MANY_LEVELS = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True, eq=False)
class Scan:
    """One entry per column, except for `incomplete`.

    Attributes
    ----------
    distinct
        The number of values; for plain numbers, any count above `FEW_VALUES` may be too low.
    objections
        Why the column cannot be used, or None.
    counters, from_text, alike, whole
        Whether it merely counts the rows; whether its numbers were stored as text; whether two of its labels
        seem to be one, typed in two ways; whether its first rows hold whole numbers.
    formed, labelled
        Whether its numbers stand for something else, such as dates; whether for labels.
    digests
        32 bytes that identify its content, or no bytes if none were asked for.
    incomplete
        Packed bits: the rows with a gap in a usable column.
    """

    kinds: NDArray[np.int8]
    status: NDArray[np.int8]
    missing: Ints
    distinct: Ints
    objections: NDArray[np.object_]
    counters: Bools
    from_text: Bools
    alike: Bools
    whole: Bools
    formed: Bools
    labelled: Bools
    digests: NDArray[np.uint8]
    incomplete: NDArray[np.uint8]

    @classmethod
    def join(cls, *scans: "Scan") -> "Scan":
        parts: dict[str, Any] = {
            field.name: [getattr(scan, field.name) for scan in scans] for field in fields(cls)
        }
        incomplete = np.bitwise_or.reduce(parts.pop("incomplete"))
        return cls(incomplete=incomplete, **{name: np.concatenate(part) for name, part in parts.items()})

    def revised(self, places: Ints, other: "Scan") -> "Scan":
        """With the columns of `other` in these places."""
        own = {name: values.copy() for name, values in vars(self).items() if name != "incomplete"}
        for name, values in own.items():
            values[places] = getattr(other, name)
        return Scan(incomplete=self.incomplete | other.incomplete, **own)


def scan_block(reader: Reader, rows: RowSet, declared: Ints, digest: bool) -> Scan:
    """The task that workers run."""
    return scan(reader.read(), rows, declared, digest)


def scan(raw: Raw, rows: RowSet, declared: Ints, digest: bool = False) -> Scan:
    """Look at `rows` of each column. `declared` holds the user's kinds, or `UNDECLARED`."""
    numbers = rows.pick(raw.numbers)
    width, n = numbers.shape
    finite = np.isfinite(numbers)
    missing = np.zeros(width, dtype=np.int64)
    gappy = np.flatnonzero(~finite.all(axis=1))
    missing[gappy] = n - np.count_nonzero(finite[gappy], axis=1)

    natural = np.full(width, UNDECLARED, dtype=np.int8)
    objections = np.full(width, None, dtype=object)
    from_text, alike, formed, labelled = np.zeros((4, width), dtype=bool)
    for column, form in raw.forms.items():
        formed[column] = form != PLAIN
        labelled[column] = form.levels is not None
        if form.levels is not None:
            natural[column] = Kind.ORDERED if form.ordered else Kind.UNORDERED
        asked = None if declared[column] == UNDECLARED else Kind(declared[column])
        objections[column] = objection(form, asked)
        from_text[column] = form.from_text and asked is None
        alike[column] = look_alike(form)
    kinds = np.where(declared == UNDECLARED, natural, declared).astype(np.int8)

    unordered = kinds == Kind.UNORDERED
    distinct = count_values(numbers, HEAD)
    distinct[unordered] = _count_distinct(numbers[unordered])
    by_count = np.where(distinct <= FEW_VALUES, Kind.ORDERED, Kind.CONTINUOUS)
    kinds = np.where(kinds == UNDECLARED, by_count, kinds).astype(np.int8)

    status = np.zeros(width, dtype=np.int8)
    status[unordered & (distinct > MAX_LEVELS)] = Status.TOO_MANY_LEVELS
    status[unordered & (distinct > FEW_VALUES) & (2 * distinct > n - missing)] = Status.IDENTIFIER
    status[(distinct == 1) & (missing == 0)] = Status.CONSTANT  # one value and gaps may mean yes and no
    status[distinct == 0] = Status.EMPTY

    incomplete = np.packbits(~finite[gappy[status[gappy] == Status.OK]].all(axis=0))
    counters = _counters(numbers) & (kinds == Kind.CONTINUOUS)
    head = np.where(finite[:, :HEAD], numbers[:, :HEAD], 0)
    whole = (head == np.round(head)).all(axis=1)
    digests = _digests(raw) if digest else np.empty((width, 0), dtype=np.uint8)
    flags = counters, from_text, alike, whole, formed, labelled
    return Scan(kinds, status, missing, distinct, objections, *flags, digests, incomplete)


def _count_distinct(numbers: Floats) -> Ints:
    ascending = np.sort(numbers, axis=1)
    first = np.isfinite(ascending)
    first[:, 1:] &= ascending[:, 1:] != ascending[:, :-1]
    return np.count_nonzero(first, axis=1)


def _counters(numbers: Floats) -> Bools:
    found = numbers[:, -1] == numbers[:, 0] + (numbers.shape[1] - 1)
    with np.errstate(invalid="ignore"):
        found[found] = (np.diff(numbers[found], axis=1) == 1).all(axis=1)
    return found


def _digests(raw: Raw) -> NDArray[np.uint8]:
    digests = np.empty((len(raw.numbers), 32), dtype=np.uint8)
    for column, numbers in enumerate(raw.numbers):
        # Always as float64: a column's type here depends on which others share its block.
        content = hashlib.sha256(np.ascontiguousarray(numbers, dtype=np.float64).data)
        if column in raw.forms:
            content.update(repr(raw.forms[column]).encode())
        digests[column] = np.frombuffer(content.digest(), dtype=np.uint8)
    return digests
