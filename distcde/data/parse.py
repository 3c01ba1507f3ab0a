"""Turn one column of any type into numbers and a `ColumnForm`. Nothing is refused here: it may go unused."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distcde.data import dates, spelling
from distcde.data.column import Label
from distcde.data.raw import PLAIN, ColumnForm, Raw, float_type, stack
from distcde.kernels.kinds import Bools, Floats, Ints

FEW_VALUES = 10
LARGEST_EXACT = 2**53
MAX_LEVELS = 1000
_FEW_WORDS = 3
_SPACES = str.maketrans("\u00a0\u2007\u202f", "   ")

Parsed = tuple[NDArray[Any], ColumnForm]


def is_plain(array: NDArray[Any]) -> bool:
    """Whether floats can stand for the array's values without confusing any two."""
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8 and array.size:
        return bool(array.min() >= -LARGEST_EXACT and array.max() <= LARGEST_EXACT)
    return array.dtype.kind in "fiu"


def in_native_order(values: Any) -> Any:
    """pandas cannot take or hash big-endian numbers, as FITS files hold them."""
    swapped = isinstance(values.dtype, np.dtype) and not values.dtype.isnative
    return values.astype(values.dtype.newbyteorder("=")) if swapped else values


def unmasked(array: Any) -> NDArray[Any]:
    """A plain array, with NaN in place of any masked values."""
    if not np.ma.is_masked(array):
        return np.asarray(array)
    if array.dtype.kind in "Mm":
        return array.filled(array.dtype.type("NaT"))
    return array.astype(float if is_plain(array.compressed()) else object).filled(np.nan)


def parse_rows(array: NDArray[Any]) -> Raw:
    """Parse each row of a 2-D array. The result may share its memory."""
    if is_plain(array):
        return Raw(np.require(np.asarray(array), float_type(array.dtype), ["C", "A"]))
    return stack([parse(row) for row in array])


def parse(values: Any) -> Parsed:
    """Numbers (NaN where missing) for a 1-D array or Series, and what they stand for."""
    if isinstance(values, np.ndarray):
        if is_plain(values):
            return values, PLAIN
        if values.dtype.kind in "STUV":
            values = values.astype(object)
    series = in_native_order(pd.Series(values, copy=False))
    if isinstance(series.dtype, pd.ArrowDtype):
        series = pa.chunked_array(pa.array(series)).to_pandas(integer_object_nulls=True)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = list(map(to_label, dtype.categories))
        codes, levels = _one_spelling(series.cat.codes.to_numpy(), levels)
        return _spread(codes, len(levels)), ColumnForm(tuple(levels), bool(dtype.ordered), True)
    if isinstance(dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind in "Mm":
        return dates.series_days(series), ColumnForm(
            dates=series.dtype.kind == "M", zoned=hasattr(series.dtype, "tz")
        )
    if dtype.kind == "b":
        return series.to_numpy(np.float32, na_value=np.nan), ColumnForm((False, True), sequenced=True)
    if dtype.kind == "f" or (dtype.kind in "iu" and is_plain(np.asarray(series.dropna()))):
        return series.to_numpy(np.float64, na_value=np.nan), PLAIN
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # lists, dicts and arrays in the cells
        doubt = "holds lists or records, not single values. Give each part a column of its own"
        codes, distinct = pd.factorize(series.map(str, na_action="ignore"))
        return _spread(codes, len(distinct)), ColumnForm(tuple(distinct), doubt=doubt)
    return _parse_objects(codes, distinct.tolist())


def to_label(value: Any) -> Label:
    """The value as one of JSON's own types."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufSU":
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) <= LARGEST_EXACT else value
    return value if type(value) in (bool, int) else str(value)


def label_of(value: float, form: ColumnForm) -> Label:
    """What one of a raw column's numbers stands for."""
    return to_label(value) if form.levels is None else form.levels[int(value)]


def _spread(codes: Ints, values: Floats | int) -> Floats:
    """Each row's value, or its code where `values` only counts the levels. A code of -1 is missing."""
    if isinstance(values, int):
        values = np.arange(values, dtype=np.float32 if values < 2**24 else np.float64)
    return np.append(values, values.dtype.type(np.nan))[codes]


def usual_spelling(word: str) -> str:
    """Without what no reader can see: padding, the kind of space, and whether an accent is a code apart."""
    word = word.strip(spelling.PADDING)
    return word if word.isascii() else unicodedata.normalize("NFC", word).translate(_SPACES)


def _one_spelling(codes: Ints, labels: list[Any]) -> tuple[Ints, list[Any]]:
    usual = [usual_spelling(each) if isinstance(each, str) else each for each in labels]
    if usual == labels:
        return codes, labels
    merged, distinct = pd.factorize(np.array(usual, dtype=object))
    return np.append(merged, -1)[codes], distinct.tolist()


def _is_long_id(value: Any) -> bool:
    """Whether it is stored as a whole number, and a float could confuse it with the next."""
    whole = isinstance(value, int | np.integer) or (
        isinstance(value, Decimal) and value.as_tuple().exponent == 0
    )
    return whole and abs(int(value)) > LARGEST_EXACT


def _parse_objects(codes: Ints, distinct: list[Any]) -> Parsed:
    for kind in (date, time | timedelta):
        if distinct and all(isinstance(value, kind) for value in distinct):
            zoned = kind is date and any(getattr(value, "tzinfo", None) for value in distinct)
            days = np.array([dates.object_days(value) for value in distinct])
            return _spread(codes, days), ColumnForm(dates=kind is date, zoned=zoned)
    if distinct and all(isinstance(value, bool | np.bool_) for value in distinct):
        return _spread(codes, np.array(distinct, np.float32)), ColumnForm((False, True), sequenced=True)
    if all(isinstance(value, int | float | Decimal | np.integer | np.floating) for value in distinct):
        if not any(map(_is_long_id, distinct)):
            return _spread(codes, np.array(distinct, np.float64)), PLAIN
        return _spread(codes, len(distinct)), ColumnForm(tuple(map(to_label, distinct)))
    labels = [
        (value if type(value) is str else str(to_label(value))).strip(spelling.PADDING) for value in distinct
    ]
    marked = np.array([None if label in spelling.MARKERS else label for label in labels], dtype=object)
    merged, words = pd.factorize(marked)
    text = all(isinstance(value, str | bytes) for value in distinct)
    # A word such as NA among numbers is why a reader leaves them as text, and no sign that they are labels.
    typed_text = text and bool((merged >= 0).all())
    return parse_words(
        np.append(merged, -1)[codes], pa.array(words, pa.string()), typed_text=typed_text, verbatim=text
    )


def spell_one_number(words: Sequence[Any]) -> bool:
    """Whether two of these labels, such as 1.1 and 1.10, would become one if they were read as numbers."""
    fractions = {word for word in words if isinstance(word, str) and re.fullmatch(r"-?\d+\.\d+", word)}
    return len(set(map(float, fractions))) < len(fractions)


def _stay_text(words: list[str], text: pa.Array, rows: int, typed_text: bool, verbatim: bool) -> bool:
    """Text that spells numbers is read as numbers only if it would be of no use as levels."""
    if spelling.are_codes(text):
        return True
    if not (typed_text or verbatim) or not spelling.matches(text, r"^-?\d+(\.\d+)?$").all():
        return False
    signed = spelling.matches(text, "^-").any()
    recurring = len(words) <= min(rows / 2, MAX_LEVELS) and not signed
    few_whole = len(words) <= FEW_VALUES and not spelling.matches(text, r"\.").any()
    return (typed_text and (few_whole or recurring)) or spell_one_number(words)


def parse_words(
    codes: Ints,
    text: pa.Array,
    *,
    typed_text: bool,
    verbatim: bool = False,
    decimal: str | None = None,
    style: dates.DateStyle | None = None,
) -> Parsed:
    """Decide whether distinct words are numbers, dates or levels.

    `typed_text` says that someone chose a text type for them; `verbatim`, that other words are other values.
    `decimal` is the mark to assume where the words fit both; without one, 1.234 is taken as it stands
    and 1,234 is doubted.
    """
    words = text.to_numpy(zero_copy_only=False).tolist()
    if not pc.all(pc.string_is_ascii(text)).as_py():
        codes, words = _one_spelling(codes, words)
        text = pa.array(words, pa.string())
    as_levels = _spread(codes, len(words))
    if not spelling.matches(text, dates.NUMBER_OR_DATE).any():
        return as_levels, ColumnForm(tuple(words))
    if _stay_text(words, text, int(np.sum(codes >= 0)), typed_text, verbatim):
        doubtful = len(words) > FEW_VALUES and not (spelling.are_codes(text) or spell_one_number(words))
        return as_levels, ColumnForm(tuple(words), from_text=doubtful)

    if len(words) > FEW_VALUES and spelling.matches(text, dates.DURATION).all():
        return _spread(codes, np.array([dates.duration_days(word) for word in words])), PLAIN

    counts = np.bincount(codes[codes >= 0], minlength=len(words))
    counts[[word.lower() in spelling.NUMERIC_MARKERS for word in words]] = 0
    bare = spelling.bare(text)
    readings = {mark: spelling.to_numbers(bare, mark) for mark in (",." if decimal == "," else ".,")}
    numbers = max(readings.values(), key=lambda values: counts[~np.isnan(values)].sum())
    form = ColumnForm(from_text=typed_text)
    noun = "numbers"
    fitting = ~np.isnan(numbers)
    doubt = None
    if decimal not in (".", ",") and not any(np.isnan(one[counts > 0]).any() for one in readings.values()):
        grouped = spelling.matches(text, "[.,]" if decimal else ",") & (counts > 0)
        if grouped.any():
            word = words[grouped.argmax()]
            remedy = "Set `decimal` to '.' or ','" if decimal else "Store it as numbers"
            mark = "comma" if "," in word else "point"
            doubt = f"holds {word!r}, where the {mark} may mark decimals or thousands. {remedy}"
    # Many different numbers beside a word or two are measurements, even if most rows say "<0.5".
    measured = fitting.sum() > FEW_VALUES and (~fitting).sum() <= _FEW_WORDS
    if 2 * counts[fitting].sum() <= counts.sum() and not measured:
        # Amounts in several currencies or units are still no categories.
        fitting = dates.look_like_dates(text)
        if 2 * counts[fitting].sum() <= counts.sum():
            amounts = spelling.matches(text, r"^[-+(]?[$€£¥₹]? ?-?\d[\d.,]* ?[$€£¥₹%]?\)?$")
            if 2 * counts[amounts].sum() > counts.sum():
                odd = words[(amounts & np.isnan(numbers)).argmax()]
                doubt = f"holds numbers in mixed styles or units, such as {odd!r}. Store it as plain numbers"
            return as_levels, ColumnForm(tuple(words), doubt=doubt)
        noun = "dates"
        numbers = np.full(len(words), np.nan)
        try:
            numbers[fitting], zoned = dates.to_days(
                list(compress(words, fitting)), style or dates.DateStyle()
            )
            form = ColumnForm(dates=True, zoned=zoned)
        except dates.DateDoubtError as error:
            doubt = str(error)
    doubt = doubt or _stray(codes, words, np.isnan(numbers) & (counts > 0), noun)
    if doubt:
        return as_levels, ColumnForm(tuple(words), doubt=doubt)
    return _spread(codes, numbers), form


def _stray(codes: Ints, words: list[str], strays: Bools, noun: str) -> str | None:
    rows = np.flatnonzero(np.append(strays, False)[codes])
    if not rows.size:
        return None
    more = f" (and {rows.size - 1:,} more such)" if rows.size > 1 else ""
    word = words[codes[rows[0]]]
    return f"holds {noun}, but data row {rows[0] + 1:,} has {word[:60]!r}{more}. Correct or empty that cell"
