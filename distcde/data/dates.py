"""Dates and durations, as days."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distcde.data.spelling import matches
from distcde.kernels.kinds import Bools, Floats

_ZONE = r"Z|[+-]\d\d:?\d\d"
_TIME = rf"([T ]\d{{1,2}}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm]|{_ZONE})?)?"
_NUMERIC = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
_NAMED = r"\d\d?[- ]?[A-Za-z]{3,9}[- ]?(?:\d{4}|\d\d)|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
#: How a number or a date starts, in any of the spellings that are understood.
NUMBER_OR_DATE = rf"^[^A-Za-z]*\d|^(?i:{'|'.join(_MONTHS)})[A-Za-z.]* \d"
_DAY = re.compile(f"({_NUMERIC}|{_NAMED})[T ]?(.*)")
DURATION = r"^-?\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?$"
# POSIX puts two-digit years in 1969 to 2068.
_USUAL_FIRST_YEAR = 1969
# Few data reach past 2030, so later ones are in doubt.
_DOUBTED_YEARS = range(31, 69)
_ADVICE = "or write them as year-month-day with four-digit years"


@dataclass(frozen=True)
class DateStyle:
    order: str | None = None
    first_year: int | None = None


class DateDoubtError(ValueError):
    """The rest of a sentence that starts with the column's name."""


def look_like_dates(words: pa.Array) -> Bools:
    named = matches(words, f"^({_NAMED}){_TIME}$") & matches(words, f"(?i:{'|'.join(_MONTHS)})")
    return matches(words, f"^({_NUMERIC}){_TIME}$") | named


def iso_days(words: pa.Array) -> Floats | None:
    """The usual case, quickly: dates and times with no zone, as a program writes them."""
    try:
        words[:100].cast(
            pa.timestamp("us")
        )  # Arrow would word an error for every cell of a column of labels.
        return series_days(words.cast(pa.timestamp("us")).to_pandas(coerce_temporal_nanoseconds=False))
    except pa.ArrowInvalid:
        return None


def _order(fields: list[list[str]], example: str) -> str:
    """The order of the parts in numeric dates that do not start with a whole year."""
    first, second, third = np.array(fields, dtype=np.int64).T
    fits = {"dmy": second.max() <= 12 and first.max() <= 31, "mdy": first.max() <= 12 and second.max() <= 31}
    if (
        all(len(each[2]) == 2 for each in fields)
        and second.max() <= 12
        and 0 < third.min() <= third.max() <= 31
    ):
        # Nearly any day/month/year could be read backwards. That counts where it is usual, or likelier.
        fits["ymd"] = first.max() > 31 or "-" in example[:3] or len(set(first)) < len(set(third))
    orders = [order for order, possible in fits.items() if possible]
    if len(orders) != 1:
        other = "year" if "ymd" in orders else "month"
        raise DateDoubtError(
            f"holds dates such as {example!r}, where the day cannot be told from the {other}. Set "
            f"`date_order` for the file, {_ADVICE}"
        )
    return orders[0]


def to_days(words: Sequence[str], style: DateStyle) -> tuple[Floats, bool]:
    """Days since 1970 of words that `look_like_dates`, or NaN; and whether they name time zones."""
    days, times = zip(*(found.groups() for word in words if (found := _DAY.match(word))), strict=True)
    fields = {day: re.findall(r"\d+|[A-Za-z]+", day) for day in days}
    loose = {day: parts for day, parts in fields.items() if len(parts[0]) < 4 and "".join(parts).isdigit()}
    order = style.order or (_order(list(loose.values()), next(iter(loose))) if loose else "ymd")
    numbers = {}
    for day, parts in fields.items():
        own = (
            order if day in loose else "mdy" if parts[0].isalpha() else "dmy" if parts[1].isalpha() else "ymd"
        )
        numbers[day] = _day_number(dict(zip(own, parts, strict=True)), style, day)
    codes, clocks = pd.factorize(np.array(times, dtype=object))
    stamps = pd.to_datetime("1970-01-01 " + pd.Series(clocks), format="mixed", errors="coerce", utc=True)
    zoned = any(re.search(f"({_ZONE})$", clock) for clock in clocks)
    return np.array([numbers[day] for day in days]) + series_days(stamps)[codes], zoned


def _day_number(parts: dict[str, str], style: DateStyle, word: str) -> float:
    year, month = int(parts["y"]), parts["m"].lower()
    if len(parts["y"]) <= 2:
        if style.first_year is None and year in _DOUBTED_YEARS:
            raise DateDoubtError(
                f"holds dates with two-digit years, such as {word!r}, whose century is ambiguous. Set "
                f"`first_year` for the file to the earliest that they can mean, {_ADVICE}"
            )
        first = style.first_year or _USUAL_FIRST_YEAR
        year = first + (year - first) % 100
    try:
        day = date(year, int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(parts["d"]))
    except ValueError:
        return np.nan
    return float((day - date(1970, 1, 1)).days)


def duration_days(word: str) -> float:
    """The length in days of hours:minutes, perhaps with seconds."""
    parts = word.removeprefix("-").split(":")
    return sum(float(part) / 60**place for place, part in enumerate(parts)) / (-24 if word[0] == "-" else 24)


def object_days(value: date | time | timedelta) -> float:
    """A time of day counts from midnight."""
    if isinstance(value, time):
        value = datetime.combine(date(1970, 1, 1), value)
    if isinstance(value, datetime):
        value = value.replace(tzinfo=None) - datetime(1970, 1, 1) - (value.utcoffset() or timedelta())
    elif isinstance(value, date):
        value = value - date(1970, 1, 1)
    return value / timedelta(days=1)


def series_days(times: pd.Series) -> Floats:
    """Dates as days since 1970-01-01 UTC, and durations in days."""
    if times.dtype.kind == "M":
        if times.dt.tz is not None:
            times = times.dt.tz_convert("UTC").dt.tz_localize(None)
        spans = times.to_numpy("datetime64[us]") - np.datetime64(0, "us")
    else:
        spans = times.to_numpy()
    return np.asarray(spans / np.timedelta64(1, "D"), dtype=np.float64)


def as_stamps(days: Any) -> Any:
    """In milliseconds, since nanoseconds end in 2262."""
    return np.rint(np.asarray(days, dtype=np.float64) * 86_400_000).astype("datetime64[ms]")
