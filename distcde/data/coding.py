"""Give one raw column its kind, its codes and a stand-in for its missing values."""

import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from distcde.data.column import MISSING_LEVEL, Column, Encoding, Label, Name, indicator_name
from distcde.data.parse import label_of
from distcde.data.raw import ColumnForm
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind

LOOK_ALIKE = (
    "Labels differ only in letter case, width, spacing or a final full stop in {}, and were kept apart. "
    "If they mean the same, spell them alike."
)
DIGITS = (
    "Numbers are stored as text in {}, and so were read as categories. If they are amounts, declare them "
    "continuous with `kinds`."
)


def level_numbers(levels: tuple[Label, ...]) -> Floats:
    """The number that each label spells; NaN for a word."""
    return pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(np.float64)


def objection(form: ColumnForm, declared: Kind | None) -> str | None:
    """Why the column cannot be used as declared: the rest of a sentence that starts with its name."""
    if form.levels is None or declared == Kind.UNORDERED:
        return None
    if form.doubt:
        return form.doubt
    if declared is None or (declared == Kind.ORDERED and (form.sequenced or len(form.levels) <= 2)):
        return None
    words = np.isnan(level_numbers(form.levels))
    if not words.any():
        return None
    example = form.levels[int(words.argmax())]
    if declared == Kind.ORDERED:
        return (
            f"is declared ordered, but the order of words such as {example!r} is unknown. "
            "Store it as numbers or as an ordered categorical"
        )
    return f"is declared continuous, but holds labels such as {example!r}. Store it as numbers"


def look_alike(form: ColumnForm) -> bool:
    """Whether two labels seem to be one, typed in two ways."""
    words = [_plainly(level) for level in form.levels or () if isinstance(level, str)]
    return len(set(words)) < len(words)


def _plainly(label: str) -> str:
    plain = " ".join(unicodedata.normalize("NFKC", label).rstrip(".。 ").split()) or label
    # In short codes, such as Aa and AA, the case is meant.
    return plain.casefold() if len(plain) > 2 or plain.lower() == "no" else plain


def refusal(name: Name, reason: str, *, candidate: bool) -> InputError:
    leave_out = f", leave it out with exclude=[{name!r}]" if candidate else ""
    return InputError(
        f"Column {name!r} {reason}{leave_out}, or, if its values are categories, say so with "
        f'kinds={{{name!r}: "unordered"}}.'
    )


def code(name: Name, numbers: Floats, form: ColumnForm, kind: Kind, *, impute: bool) -> Column:
    """Code the rows in use. Only with `impute` may any of them be missing."""
    values = numbers.astype(np.float64)
    missing = ~np.isfinite(values)
    if kind == Kind.UNORDERED:
        values[missing] = np.inf
        codes, seen = pd.factorize(values + 0.0)  # adding zero turns -0.0 into 0.0
        levels = tuple(MISSING_LEVEL if value == np.inf else label_of(value, form) for value in seen.tolist())
        fill = float(codes[missing.argmax()]) if missing.any() else -1.0 if impute else None
        last = levels[np.where(np.isfinite(seen), seen, -1).argmax()] if form.sequenced else None
        return Column(
            Encoding(name, kind, levels, fill, dates=form.dates, last=last), codes.astype(np.float64)
        )

    encoding = Encoding(name, kind, form.levels, dates=form.dates, zoned=form.zoned if form.dates else None)
    if form.levels is not None and not (kind == Kind.ORDERED and form.sequenced):
        spelt = level_numbers(form.levels)
        if np.isnan(spelt).any():  # two words: any order is as good as the other
            encoding = replace(encoding, levels=tuple(sorted(form.levels, key=str)))
            spelt = np.argsort([str(level) for level in form.levels]).astype(np.float64)
        else:
            encoding = replace(encoding, levels=None)
        values[~missing] = spelt[values[~missing].astype(np.int64)]
    if impute and not missing.all():
        # The lower median of an ordered column is one of its own levels.
        method = "linear" if kind == Kind.CONTINUOUS else "lower"
        fill = float(np.quantile(values[~missing], 0.5, method=method))  # type: ignore[call-overload]
        values[missing] = fill
        encoding = replace(encoding, fill=fill)
    return Column(encoding, values)


def indicator(name: Name, numbers: Floats) -> Column:
    """The 0/1 column that keeps the gaps in `name` visible after they are filled."""
    encoding = Encoding(indicator_name(name), Kind.ORDERED, indicates=name)
    return Column(encoding, (~np.isfinite(numbers)).astype(np.float64))
