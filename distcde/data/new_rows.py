"""Code new rows as the training rows were coded."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcde.data.coding import level_numbers
from distcde.data.column import Encoding, Label, Name
from distcde.data.joining import only_matched
from distcde.data.missing_codes import with_codes
from distcde.data.names import exact, hint, listing, refuse_namesakes
from distcde.data.parse import LARGEST_EXACT, label_of, spell_one_number, usual_spelling
from distcde.data.raw import ColumnForm
from distcde.data.rows import storable_labels
from distcde.data.sources.opening import open_table
from distcde.data.table import Table
from distcde.data.written_labels import as_labels
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, Kind


@dataclass(frozen=True, eq=False)
class NewRows:
    """`values[row, column]` in the order of the encodings, and each row's position and label in the input."""

    values: Floats
    positions: Ints
    labels: NDArray[Any]
    warnings: list[str]


def as_rows(new: Any, needed: Sequence[Name]) -> Any:
    """A Series is one row, as from frame.iloc[0]; or one column, as from frame["x"]."""
    if not isinstance(new, pd.Series):
        return new
    column = set(needed) == {new.name} or (new.name in needed and not set(needed) <= set(new.index))
    return new.to_frame() if column else new.to_frame().T


def open_rows(new: Any, needed: Sequence[Name], missing_codes: Any = None) -> Table:
    table = only_matched(open_table(as_rows(new, needed), needed))
    refuse_namesakes(table, needed)
    if absent := [name for name in dict.fromkeys(needed) if exact(table, name) is None]:
        raise InputError(
            f"The new rows lack {listing(absent)}, which the model needs. {hint(table, absent[0])}"
        )
    return with_codes(table, missing_codes) if missing_codes else table


def look_like_numbers(encodings: Iterable[Encoding]) -> list[Name]:
    """The columns whose levels only their spelling tells apart."""
    return [each.source for each in encodings if spell_one_number(each.levels or ())]


def encode_rows(new: Any, encodings: Sequence[Encoding]) -> NewRows:
    """Match columns by name and levels by label. A level that the training rows lacked gets the code -1."""
    table = open_rows(new, [encoding.source for encoding in encodings])
    table = as_labels(table, look_like_numbers(encodings), always=True)
    positions = {encoding.source: exact(table, encoding.source) for encoding in encodings}
    columns = {name: column for column, name in enumerate(positions)}
    values = np.empty((table.n, len(encodings)))
    warnings = list(table.warnings)
    if encodings and table.n:
        raw = table.read([position for position in positions.values() if position is not None])
        for place, encoding in enumerate(encodings):
            column = columns[encoding.source]
            values[:, place] = encode_column(raw.numbers[column], raw.form(column), encoding, warnings)
    return NewRows(values, table.input_positions, storable_labels(table.index), warnings)


def encode_column(numbers: Floats, form: ColumnForm, encoding: Encoding, warnings: list[str]) -> Floats:
    missing = ~np.isfinite(numbers)
    if encoding.indicates is not None:
        return missing.astype(np.float64)
    values = np.zeros(len(numbers))
    if missing.any():
        count = f"{missing.sum():,} of the {len(missing):,} new rows"
        if encoding.fill is None:
            raise InputError(
                f"Column {encoding.name!r} is missing or infinite in {count}, first in data row "
                f"{missing.argmax() + 1:,}. Fill or remove those rows; or, if it is a covariate, fit with "
                'missing="impute".'
            )
        values[missing] = encoding.fill
        how = "a level of their own" if encoding.kind == Kind.UNORDERED else "the training median"
        warnings.append(f"Column {encoding.name!r} is missing in {count}; they were given {how}.")
    if not missing.all():
        present = numbers[~missing].astype(np.float64)
        if encoding.levels is None:
            values[~missing] = _as_numbers(present, form, encoding)
        else:
            values[~missing] = _as_codes(present, form, encoding, warnings)
    return values


def _as_numbers(numbers: Floats, form: ColumnForm, encoding: Encoding) -> Floats:
    if form.doubt:
        raise InputError(f"In the new rows, column {encoding.name!r} {form.doubt}.")
    expected = "dates" if encoding.dates else "numbers"
    start = f"Column {encoding.name!r} held {expected} in the training rows, but the new rows have"
    if form.levels is None:
        if form.dates != encoding.dates:
            raise InputError(f"{start} {'dates' if form.dates else 'numbers'}. Give it the same type.")
        if encoding.zoned not in (None, form.zoned):
            had, has = ("with", "none") if encoding.zoned else ("without", "one")
            raise InputError(
                f"Column {encoding.name!r} held dates {had} a time zone in the training rows, but the new "
                f"rows have {has}, which could shift them by hours. Write both alike."
            )
        return numbers
    codes = numbers.astype(np.int64)
    values = level_numbers(form.levels)[codes]
    if encoding.dates or not np.isfinite(values).all():
        raise InputError(f"{start} {form.levels[codes[np.isfinite(values).argmin()]]!r}. Correct that value.")
    return values


def _as_codes(numbers: Floats, form: ColumnForm, encoding: Encoding, warnings: list[str]) -> Floats:
    known = encoding.levels or ()
    by_label = {level: code for code, level in enumerate(known)}
    by_meaning = {_meaning(level): code for code, level in reversed(list(enumerate(known)))}
    rows, seen = pd.factorize(numbers)
    labels = [label_of(value, form) for value in seen]
    codes = np.array([by_label.get(label, by_meaning.get(_meaning(label), -1)) for label in labels])
    if (codes < 0).any():
        unseen = [label for label, code in zip(labels, codes, strict=True) if code < 0]
        effect = "match no level" if encoding.kind == Kind.UNORDERED else "rank below every level"
        warnings.append(
            f"Column {encoding.name!r} has levels that the training rows did not have ({listing(unseen)}) "
            f"in {(codes[rows] < 0).sum():,} of the new rows; they were taken to {effect}."
        )
    return codes[rows].astype(np.float64)


def _meaning(label: Label) -> Label:
    """What survives a trip through a text file: 1, 1.0, "1" and True are one level there."""
    word = usual_spelling(str(label))
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    try:
        number = float(word)
    except ValueError:
        return word
    # Single precision, since a float32 level is written with fewer digits than its float64 value has.
    if number.is_integer() or not abs(number) < LARGEST_EXACT:
        return number if abs(number) < LARGEST_EXACT else word
    return float(np.float32(number))
