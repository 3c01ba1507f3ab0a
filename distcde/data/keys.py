"""Find the key by which two tables meet, among their columns and their row labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.column import Name
from distcde.data.names import as_list, exact, hint, listing
from distcde.data.parse import LARGEST_EXACT, to_label
from distcde.data.sources.pandas_frames import SeriesPart
from distcde.data.table import Table
from distcde.errors import InputError
from distcde.kernels.kinds import Floats

_PERSON = ("FID", "IID")
# Dates are held as days, whose floats are no finer than this.
_TICK_MICROSECONDS = 10
# What sgkit calls them.
_ALIASES = {"fid": "sample_family_id", "iid": "sample_member_id"}


@dataclass(frozen=True)
class Key:
    """One table's side of a match.

    Attributes
    ----------
    levels : the values, one Index for each part of the key
    columns : the table's columns that hold it
    people : it names people in a genetic study, and so cannot repeat
    saved : it is a text file's first column, which a reader of that file may well have numbered anew
    """

    levels: list[pd.Index]
    columns: list[Name]
    people: bool = False
    saved: bool = False

    @property
    def named(self) -> bool:
        return all(level.name is not None for level in self.levels)

    @property
    def may_number_rows(self) -> bool:
        """Whether it may be pandas' default index, or what a filter or a sort leaves of that."""
        level, *others = self.levels
        if others or level.dtype.kind not in "iu" or not len(level):
            return False
        # A Dataset's coordinate has a name, whatever it holds.
        return is_count(level) and not self.columns if self.named else bool(level.min() < len(level))

    @property
    def is_numbering(self) -> bool:
        """Whether it is 0, 1, 2 and so on, in any order."""
        return self.may_number_rows and is_count(self.levels[0].sort_values())

    def __str__(self) -> str:
        return " and ".join(repr(level.name) for level in self.levels) if self.named else "row label"

    def shown(self, rows: Any) -> str:
        labels = list(zip(*(level[rows].tolist() for level in self.levels), strict=True))
        return listing([tuple(map(to_label, each)) if each[1:] else to_label(each[0]) for each in labels])


def is_count(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def checked_on(on: Any) -> list[tuple[Name, Name]]:
    """The name of each part of the key, in the data and in the other tables."""
    pairs = list(on.items()) if isinstance(on, Mapping) else [(name, name) for name in as_list(on)]
    if not all(isinstance(name, str | int | np.integer) for pair in pairs for name in pair):
        raise InputError(
            "`on` takes the name of a column, a list of them, or a dict from the data's names to those of "
            f"the joined table, but is {on!r:.80}."
        )
    return pairs


def _plainly(name: Any) -> str:
    """PLINK writes #FID, and people write fid."""
    return str(name).lstrip("#").casefold()


def _place(table: Table, name: Any) -> tuple[str, int] | None:
    """Where a key of this name is: among the levels of the row labels, or among the columns."""
    levels = list(table.index.names) if table.labelled else []
    if name in levels:
        return "level", levels.index(name)
    if (position := exact(table, name)) is not None:
        return "column", position
    wanted = {_plainly(name), _ALIASES.get(_plainly(name))}
    for kind, names in (("level", levels), ("column", table.names)):
        alike = [at for at, own in enumerate(names) if own is not None and _plainly(own) in wanted]
        if len(alike) == 1:
            return kind, alike[0]
    return ("level", 0) if _plainly(name) == "iid" and table.labelled and table.calls.any() else None


def column_key(table: Table, position: int) -> pd.Index:
    """A column's values, as they were written wherever reading them as numbers or as gaps may lose some."""
    raw = table.read([position])
    name = table.names[position]
    numbers = raw.numbers[0].astype(np.float64)
    form = raw.form(0)
    known = np.isfinite(numbers)
    if form.dates:
        stamps = pd.DatetimeIndex((ticks(numbers) * _TICK_MICROSECONDS).astype("datetime64[us]"), name=name)
        return stamps.tz_localize("UTC") if form.zoned else stamps
    lossy = (numbers[known] % 1).any() if form.levels is None else not known.all()
    if lossy and (text := table.text(np.array([position])).get(name)) is not None:
        return pd.Index([each or None for each in text.to_pylist()], dtype=object, name=name)
    if form.levels is None:
        return pd.Index(
            numbers.astype(np.int64) if known.all() and _are_exact(numbers) else numbers, name=name
        )
    labels = np.array([*form.levels, None], dtype=object)
    return pd.Index(labels[np.where(known, numbers, -1).astype(np.int64)], dtype=object, name=name)


def ticks(days: Floats) -> Floats:
    return np.rint(days * (86_400e6 / _TICK_MICROSECONDS))


def _are_exact(numbers: Any) -> bool:
    return not (numbers % 1).any() and np.abs(numbers).max(initial=0) <= LARGEST_EXACT


def _named_key(table: Table, names: Sequence[Any]) -> Key | None:
    places = [place for name in names if name is not None and (place := _place(table, name))]
    if len(places) < len(names):
        return None
    levels = [
        table.index.get_level_values(at) if kind == "level" else column_key(table, at) for kind, at in places
    ]
    return Key(
        [
            level if level.name is not None else level.rename(name)
            for level, name in zip(levels, names, strict=True)
        ],
        [table.names[at] for kind, at in places if kind == "column"],
        people=bool(table.calls.any()) and any(_plainly(name) == "iid" for name in names),
    )


def _labels_key(table: Table, depth: int) -> Key | None:
    """The user's labels of the rows. `depth` is the number of parts in the other side's key."""
    if table.labelled and table.calls.any() and table.index.nlevels == 1:
        return _named_key(table, _PERSON if depth == 2 else _PERSON[1:])
    if table.labelled:
        return Key([table.index.get_level_values(at) for at in range(table.index.nlevels)], [])
    if table.saved_index is None or table.saved_index not in table.positions:
        return None
    labels = column_key(table, table.positions[table.saved_index]).rename(None)
    # R writes 1, 2, 3 for rows that have no names.
    if labels.dtype.kind == "i" and is_count(labels - 1):
        return None
    return Key([labels], [table.saved_index], saved=True)


def asked_keys(data: Table, other: Table, on: list[tuple[Name, Name]], subject: str) -> tuple[Key, Key]:
    """Where only one table has columns of these names, they meet the other's row labels."""
    sides = list(zip((data, other), zip(*on, strict=True), ("The data", subject), strict=True))
    named = [_named_key(table, names) for table, names, _ in sides]
    keys = []
    for key, (table, names, owner) in zip(named, sides, strict=True):
        if key is None and any(named) and (labels := _labels_key(table, len(on))) and not labels.is_numbering:
            key = labels if len(labels.levels) == len(on) else None
        if key is None:
            absent = next(name for name in names if _place(table, name) is None)
            raise InputError(f"{owner} has no column {absent!r}, named in `on`. {hint(table, absent)}")
        keys.append(key)
    return keys[0], keys[1]


def default_keys(data: Table, other: Table) -> tuple[Key | None, Key | None]:
    """A key that both tables call by one name, and otherwise the row labels of each."""
    labelled = [table.index.names for table in (other, data) if table.labelled]
    for names in (_PERSON, _PERSON[1:], *labelled):
        if all(name is not None and _place(table, name) for table in (data, other) for name in names):
            return _named_key(data, names), _named_key(other, names)
    return _labels_key(data, other.index.nlevels), _labels_key(other, data.index.nlevels)


def has_key(table: Table, name: Name) -> bool:
    return _place(table, name) is not None


def with_labels_kept(table: Table, keep: Sequence[Any]) -> Table:
    """With a column for each level of the row labels that `keep` names, such as a PLINK file's IID."""
    places = {name: _place(table, name) for name in keep if isinstance(name, str)}
    levels = {
        name: table.index.get_level_values(place[1])
        for name, place in places.items()
        if place and place[0] == "level" and exact(table, name) is None
    }
    labels = [
        pd.Categorical(level) if level.dtype.kind in "OT" else level.to_series() for level in levels.values()
    ]
    return table.beside(Table([SeriesPart(list(levels), labels)], table.n)) if levels else table
