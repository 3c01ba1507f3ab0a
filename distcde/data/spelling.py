"""Numbers and dates as people spell them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distcde.kernels.kinds import Bools, Floats

# "None", "-" and "?" are left out on purpose: they are often an answer, or a zero.
MARKERS = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT", "\\N"]
    + ["#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
)
# These could be words in a text column, but not among numbers.
NUMERIC_MARKERS = frozenset(["na", "n/a", "n.a.", "nan", "-nan", "null", "..", "#n/a"])

PADDING = " \0\t\r\n\u00a0\u2009\u202f\u3000\u200b\ufeff"
#: In place of a decimal mark: 1.234 and 1,234 are both in doubt.
EITHER = "either"

_GAPS = " '’\u00a0\u202f\u2009"
_SYMBOLS = "$€£¥₹%"


def _number_pattern(decimal: str) -> str:
    group = f"[{',' if decimal == '.' else '.'}{_GAPS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"^[+-]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


def matches(words: pa.Array, pattern: str) -> Bools:
    return pc.match_substring_regex(words, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def bare(words: pa.Array) -> pa.Array:
    """Without typographic minus signs, accountants' brackets, or the one unit that all the words share."""
    words = pc.replace_substring(words, "−", "-")
    words = pc.replace_substring_regex(words, r"^\((.*\d.*)\)$", r"-\1")
    marked = matches(words, f"[{_SYMBOLS}]")
    if marked.any():
        symbol = next(letter for letter in words[int(marked.argmax())].as_py() if letter in _SYMBOLS)
        # 5% beside 0.05 may or may not be the same amount, so a percent sign must be on every number.
        if symbol != "%" or not (matches(words, "[1-9]") & ~marked).any():
            words = pc.replace_substring_regex(words, f"[ \u00a0\u202f]?[{symbol}][ \u00a0]?", "")
    return words


def spelt_with(words: pa.Array, decimal: str) -> Bools:
    """Which of the `bare` words are numbers, given the decimal mark."""
    return matches(words, _number_pattern(decimal))


def evidence(words: pa.Array) -> dict[str, int]:
    """For each decimal mark, how many of the `bare` words are numbers under that mark alone."""
    point, comma = spelt_with(words, "."), spelt_with(words, ",")
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def to_numbers(words: pa.Array, decimal: str) -> Floats:
    """The value of each of the `bare` words; NaN for one that is no number."""
    words = pc.if_else(spelt_with(words, decimal), words, None)
    words = pc.replace_substring_regex(words, f"[{',' if decimal == '.' else '.'}{_GAPS}]|^\\+", "")
    return pc.cast(pc.replace_substring(words, ",", "."), pa.float64()).to_numpy(zero_copy_only=False)


def are_codes(words: pa.Array) -> bool:
    """Whether digits are labels: postcodes with leading zeros, or ids too long for a float to tell apart."""
    return bool(matches(words, r"^(0\d+|\d{16,})$").any() and not matches(words, r"\d[.,]\d").any())


_TIME = r"([T ]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm]|Z|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_NAMED_MONTH = r"\d\d?[- ]?[A-Za-z]{3,9}[- ]?(\d{4}|\d\d)|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
_YEAR_LAST = r"(\d\d?)[-/.](\d\d?)[-/.](?:\d{4}|\d\d)"
_MONTHS = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"


def look_like_dates(words: pa.Array) -> Bools:
    numeric = matches(words, f"^({_YEAR_FIRST}|{_YEAR_LAST}){_TIME}$")
    return numeric | (matches(words, f"^({_NAMED_MONTH}){_TIME}$") & matches(words, _MONTHS))


def to_days(words: Sequence[str]) -> Floats | None:
    """Days since 1970 of words that `look_like_dates`; None if nothing tells the day from the month."""
    fields = [found.groups() for word in words if (found := re.match(_YEAR_LAST + r"\b", word))]
    day_first = any(int(first) > 12 for first, _ in fields)
    if fields and day_first == any(int(second) > 12 for _, second in fields):
        return None
    series = pd.Series(words, dtype=object)
    year_first = series.str.match(_YEAR_FIRST).to_numpy(dtype=bool)
    result = np.empty(len(words))
    for rows, flipped in ((year_first, False), (~year_first, day_first)):
        stamps = pd.to_datetime(series[rows], format="mixed", dayfirst=flipped, errors="coerce", utc=True)
        result[rows] = days(stamps)
    return result


def days(times: pd.Series) -> Floats:
    """Dates as days since 1970-01-01 UTC, and durations in days."""
    if times.dtype.kind == "M":
        if times.dt.tz is not None:
            times = times.dt.tz_convert("UTC").dt.tz_localize(None)
        spans = times.to_numpy("datetime64[us]") - np.datetime64(0, "us")
    else:
        spans = times.to_numpy()
    return np.asarray(spans / np.timedelta64(1, "D"), dtype=np.float64)
