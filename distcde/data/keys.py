"""Which row of another table belongs to each row of the data. Rows meet by key, and never by position."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.column import Name
from distcde.data.names import as_list, exact, hint, listing
from distcde.data.parse import LARGEST_EXACT, in_native_order, parse, to_label, usual_spelling
from distcde.data.sources.pandas_frames import SeriesPart
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints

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


@dataclass(frozen=True)
class Match:
    """`rows` holds, for each row of the data, its partner in the other table or -1."""

    rows: Ints
    ours: Key
    theirs: Key

    def describe_absent(self) -> str:
        absent = np.flatnonzero(self.rows < 0)
        return (
            f"it lacks {len(absent):,} of the data's {len(self.rows):,} "
            f"{f'values of {self.ours}' if self.ours.named else 'row labels'}, such as "
            f"{self.ours.shown(absent[:1])}; its own start with {self.theirs.shown(slice(3))}"
        )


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
    raw, name = table.read([position]), table.names[position]
    numbers, form = raw.numbers[0].astype(np.float64), raw.form(0)
    known = np.isfinite(numbers)
    if form.dates:
        stamps = pd.DatetimeIndex((_ticks(numbers) * _TICK_MICROSECONDS).astype("datetime64[us]"), name=name)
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


def _ticks(days: Floats) -> Floats:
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


def _crossed(ours: Key, theirs: Key) -> bool:
    """Whether a level that both name stands at another place in each, so that others would meet it."""
    names = [[level.name for level in key.levels] for key in (ours, theirs)]
    return any(
        name is not None and name != other and name in names[1] for name, other in zip(*names, strict=True)
    )


def _asked_keys(data: Table, other: Table, on: list[tuple[Name, Name]], subject: str) -> tuple[Key, Key]:
    """Where only one table has columns of these names, they meet the other's row labels."""
    sides = list(zip((data, other), zip(*on, strict=True), ("The data", subject), strict=True))
    named, keys = [_named_key(table, names) for table, names, _ in sides], []
    for key, (table, names, owner) in zip(named, sides, strict=True):
        if key is None and any(named) and (labels := _labels_key(table, len(on))) and not labels.is_numbering:
            key = labels if len(labels.levels) == len(on) else None
        if key is None:
            absent = next(name for name in names if _place(table, name) is None)
            raise InputError(f"{owner} has no column {absent!r}, named in `on`. {hint(table, absent)}")
        keys.append(key)
    return keys[0], keys[1]


def _default_keys(data: Table, other: Table) -> tuple[Key | None, Key | None]:
    """A key that both tables call by one name, and otherwise the row labels of each."""
    labelled = [table.index.names for table in (other, data) if table.labelled]
    for names in (_PERSON, _PERSON[1:], *labelled):
        if all(name is not None and _place(table, name) for table in (data, other) for name in names):
            return _named_key(data, names), _named_key(other, names)
    return _labels_key(data, other.index.nlevels), _labels_key(other, data.index.nlevels)


def _as_number(label: Any) -> Any:
    """The number that text spells. Whole numbers stay exact, however long."""
    for kind in (int, float) if isinstance(label, str) and "_" not in label else ():
        try:
            return to_label(kind(label))
        except ValueError:
            continue
    return label


def _shared_codes(ours: pd.Index, theirs: pd.Index, start: str) -> tuple[Ints, Ints]:
    """One code for each value on either side, and -1 for a gap. Text meets the number that it spells."""
    sides = [ours, theirs]
    if any(
        isinstance(each, pd.DatetimeIndex | pd.PeriodIndex) or each.inferred_type == "date" for each in sides
    ):
        (first_days, first_form), (second_days, second_form) = (parse(pd.Series(each)) for each in sides)
        if not (first_form.dates and second_form.dates):
            raise InputError(f"{start}: only one side holds dates. Store both alike.")
        if first_form.zoned != second_form.zoned:
            raise InputError(f"{start}: only one side's dates have a time zone. Write both alike.")
        sides = [pd.Index(_ticks(first_days)), pd.Index(_ticks(second_days))]
    elif any(each.dtype.kind == "f" and np.abs(each.dropna()).max() > LARGEST_EXACT for each in sides):
        raise InputError(f"{start}: ids that long have been rounded, as floats. Read them as text.")
    coded = [pd.factorize(each) for each in sides]
    labels: list[Any] = [distinct for _, distinct in coded]
    if not (sides[0].dtype == sides[1].dtype and sides[0].dtype.kind in "iuf"):
        labels = [
            [usual_spelling(each) if isinstance(each, str) else each for each in map(to_label, distinct)]
            for distinct in labels
        ]
        if not all(all(isinstance(each, str) for each in own) for own in labels):
            spelt, labels = labels, [list(map(_as_number, own)) for own in labels]
            for words, numbers in zip(spelt, labels, strict=True):
                _refuse_merged(words, numbers, start)
        labels = [pd.Index(own, dtype=object) for own in labels]
    shared = np.split(pd.factorize(labels[0].append(labels[1]))[0], [len(labels[0])])
    first, second = (np.append(own, -1)[codes] for own, (codes, _) in zip(shared, coded, strict=True))
    return first, second


def _refuse_merged(words: list[Any], numbers: list[Any], start: str) -> None:
    first: dict[Any, Any] = {}
    for word, number in zip(words, numbers, strict=True):
        if isinstance(word, str) and first.setdefault(number, word) != word:
            raise InputError(
                f"{start}: one side holds the ids as numbers, which cannot tell {first[number]!r} from "
                f"{word!r}. Read them as text."
            )


def _partners(ours: Key, theirs: Key, start: str, remedy: str) -> Ints:
    n = len(ours.levels[0])
    codes = np.zeros(n + len(theirs.levels[0]), dtype=np.int64)
    for pair in zip(ours.levels, theirs.levels, strict=True):
        own = np.concatenate(_shared_codes(*pair, start))
        gaps = (own < 0) | (codes < 0)
        codes = np.where(gaps, -1, pd.factorize(codes * (own.max() + 2) + own)[0])
    size = codes.max() + 2  # The last place takes the gaps.
    counts = [np.bincount(side % size, minlength=size) for side in (codes[:n], codes[n:])]
    shared = (counts[0] > 0) & (counts[1] > 0) & (np.arange(size) < size - 1)
    # Many rows may share one partner, as people do their county, but only by a key that has a name.
    distinct = ours.people or theirs.people or not (ours.named or theirs.named)
    for owner, key, side, count in (
        ("its own", theirs, codes[n:], counts[1]),
        ("the data's", ours, codes[:n], counts[0]),
    ):
        repeats = np.flatnonzero((shared & (count > 1))[side])
        if len(repeats) and (key is theirs or distinct):
            families = (ours.people or theirs.people) and len(key.levels) == 1
            raise InputError(
                f"{start}: {owner} {key} repeats, as {key.shown(repeats[:1])} does. "
                + ("Give both FID and IID, and each person one row." if families else remedy)
            )
    partners = np.full(size, -1)
    partners[codes[n:]] = np.arange(len(codes) - n)
    return np.where(shared, partners, -1)[codes[:n]]


def _may_be_numbered(ours: Key, theirs: Key, rows: Ints) -> bool:
    """Row numbers meet only the row numbers of the same table. Ids such as 1, 2, 3 look just like them."""
    lengths = len(rows), len(theirs.levels[0])
    same_labels = lengths[0] == lengths[1] and (rows >= 0).all()
    if ours.may_number_rows != theirs.may_number_rows:
        numbered, ids = (ours, theirs) if ours.may_number_rows else (theirs, ours)
        unnamed_numbers = not ids.named and ids.levels[0].dtype.kind in "iu"
        return not unnamed_numbers and (numbered.is_numbering or not same_labels)
    if not ours.may_number_rows or np.array_equal(rows, np.arange(lengths[1])):
        return False
    counts = [is_count(key.levels[0]) for key in (ours, theirs)]
    shifted = any(counts) and lengths[0] == lengths[1] and not same_labels
    return shifted or (ours.saved and counts[1]) or (theirs.saved and counts[0])


def match(data: Table, other: Table, on: list[tuple[Name, Name]], subject: str, remedy: str) -> Match:
    """`subject` names the other table at the start of a sentence; `remedy` says how to give both a key."""
    ours, theirs = _asked_keys(data, other, on, subject) if on else _default_keys(data, other)
    start = f"{subject} cannot be aligned with the data"
    if ours is None or theirs is None:
        bare, owner = (data, "the data") if ours is None else (other, "it")
        raise InputError(
            f"{start}: {owner} has no row labels, and the order of its rows proves nothing. {remedy} "
            f"{'The data has' if bare is data else 'It has'} the columns {listing(bare.names, 8)}."
        )
    if len(ours.levels) != len(theirs.levels) or _crossed(ours, theirs):
        raise InputError(
            f"{start}: its labels have the levels {[each.name for each in theirs.levels]}, and the "
            f"data's have {[each.name for each in ours.levels]}. {remedy}"
        )
    start += f" by {ours if ours.named or not theirs.named else theirs}"
    rows = _partners(ours, theirs, start, f"A key must pick out one row. {remedy}")
    if (rows >= 0).any() and _may_be_numbered(ours, theirs, rows):
        raise InputError(
            f"{start}: one side seems only to number its rows, and not as the other does. {remedy}"
        )
    return Match(rows, ours, theirs)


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


def align(series: pd.Series, table: Table, *, allow_gaps: bool) -> Ints:
    """The position in `series` of each row of the table; -1 for a row that it lacks."""
    index, subject = series.index, f"Series {series.name!r}"
    other = Table([Part(["(values)"])], in_native_order(index))
    keyed = all(name is not None and exact(table, name) is not None for name in index.names)
    if index.is_(table.index) or (not keyed and _in_same_order(index, table)):
        return np.arange(table.n)
    remedy = (
        "Index the Series by a key that the data holds, under that column's name; or, if it has the data's "
        "rows in the data's order, pass its .to_numpy()."
    )
    found = match(table, other, [], subject, remedy)
    absent = found.rows[slice(None) if table.matched is None else table.matched] < 0
    if absent.all() or (absent.any() and not allow_gaps):
        drop = "" if absent.all() else ', or leave those rows out with missing="drop"'
        raise InputError(
            f"{subject} cannot be aligned with the data by label: {found.describe_absent()}. Index both by "
            f"the same ids{drop}."
        )
    return found.rows


def _in_same_order(index: pd.Index, table: Table) -> bool:
    """Equal labels that repeat may stand in another order, unless they are row numbers of stacked frames."""
    if not table.labelled:
        return table.plain and len(index) == table.n and is_count(index)
    stacked = table.in_memory and index.dtype.kind in "iu" and index.name is None is table.index.name
    return index.equals(table.index) and (stacked or index.is_unique)
