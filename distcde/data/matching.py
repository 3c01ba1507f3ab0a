"""Which row of another table belongs to each row of the data. Rows meet by key, and never by position."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.column import Name
from distcde.data.keys import Key, asked_keys, default_keys, is_count, ticks
from distcde.data.names import exact, listing
from distcde.data.parse import LARGEST_EXACT, in_native_order, parse, to_label, usual_spelling
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.kernels.kinds import Ints


@dataclass(frozen=True)
class Match:
    """`rows` holds, for each row of the data, its partner in the other table or -1."""

    rows: Ints
    ours: Key
    theirs: Key

    @property
    def by_person(self) -> bool:
        return self.ours.people or self.theirs.people

    def describe_absent(self) -> str:
        absent = np.flatnonzero(self.rows < 0)
        return (
            f"it lacks {len(absent):,} of the data's {len(self.rows):,} "
            f"{f'values of {self.ours}' if self.ours.named else 'row labels'}, such as "
            f"{self.ours.shown(absent[:1])}; its own start with {self.theirs.shown(slice(3))}"
        )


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
        sides = [pd.Index(ticks(first_days)), pd.Index(ticks(second_days))]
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
            spelt = labels
            labels = [list(map(_as_number, own)) for own in labels]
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
    if ours.named and theirs.named:
        return False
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


def _crossed(ours: Key, theirs: Key) -> bool:
    """Whether a level that both name stands at another place in each, so that others would meet it."""
    names = [[level.name for level in key.levels] for key in (ours, theirs)]
    return any(
        name is not None and name != other and name in names[1] for name, other in zip(*names, strict=True)
    )


def match(data: Table, other: Table, on: list[tuple[Name, Name]], subject: str, remedy: str) -> Match:
    """`subject` names the other table at the start of a sentence; `remedy` says how to give both a key."""
    ours, theirs = asked_keys(data, other, on, subject) if on else default_keys(data, other)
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


def align(series: pd.Series, table: Table, *, allow_gaps: bool) -> Ints:
    """The position in `series` of each row of the table; -1 for a row that it lacks."""
    index = series.index
    subject = f"Series {series.name!r}"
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
