"""Numbers as people spell them."""

from functools import cache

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
# A float may round a longer whole number, so that is taken for an id.
MOST_DIGITS = 15
_SYMBOLS = "$€£¥₹%"


@cache
def marker_array() -> pa.Array:
    return pa.array(sorted(MARKERS))


def _number_pattern(decimal: str) -> str:
    group = f"[{',' if decimal == '.' else '.'}{_GAPS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"^[+-]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


def matches(words: pa.Array, pattern: str) -> Bools:
    return pc.match_substring_regex(words, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def bare(words: pa.Array) -> pa.Array:
    """Without typographic or trailing minus signs, accountants' brackets, or a unit that all share."""
    words = pc.replace_substring(words, "−", "-")
    words = pc.replace_substring_regex(words, r"^\((.*\d.*)\)$", r"-\1")
    words = pc.replace_substring_regex(words, r"^(\d[\d.,]*)-$", r"-\1")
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
    lengths = pc.binary_length(words)
    suspects = words.filter(
        pc.or_(pc.and_(pc.starts_with(words, "0"), pc.greater(lengths, 1)), pc.greater(lengths, MOST_DIGITS))
    )
    code = rf"^(0\d+|[-+]?\d{{{MOST_DIGITS + 1},}})$"
    return bool(matches(suspects, code).any() and not matches(words, r"\d[.,]\d").any())
