"""A censored time and its event, read from the user's columns."""

import re
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.coding import level_numbers
from distcde.data.column import Column, Encoding, Label, Name
from distcde.data.names import listing
from distcde.data.parse import to_label
from distcde.data.raw import ColumnForm
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Kind
from distcde.kernels.limits import FEW

_SEEN_WORDS = frozenset(
    {"event", "dead", "death", "died", "deceased", "failed", "failure", "observed", "uncensored"}
    | {"relapse", "relapsed", "recurred", "recurrence", "progressed", "progression", "churned"}
)
_CENSORED_WORDS = frozenset({"censored", "censor", "alive", "living", "survived"})
_YES, _NO = frozenset({"1", "yes", "y", "true", "t"}), frozenset({"0", "no", "n", "false", "f"})
# A column so called is as often 1 where the time is censored as where it was seen.
_REVERSED_NAMES = _CENSORED_WORDS | {"cens", "cnsr", "censoring"}
# Ends the name of an event that was computed from the column whose name it bears.
RECODED = " (recoded)"


def words_of(name: Label) -> list[str]:
    """The words of a name in any style, such as daysToDeath or OS_MONTHS, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def worded_event(label: Label) -> bool | None:
    """Whether a label such as "Dead", "no event" or "0:LIVING" says that the time was seen, if it says."""
    words = words_of(label)
    denied = len(words) == 2 and words[0] in ("no", "not", "non")
    if len(words) != 1 + denied or words[-1] not in _SEEN_WORDS | _CENSORED_WORDS:
        return None
    return (words[-1] in _SEEN_WORDS) != denied


def _says_seen(label: Label) -> bool | None:
    spelt = str(label).casefold().removesuffix(".0")
    return spelt in _YES if spelt in _YES | _NO else worded_event(label)


def says_the_same(first: Floats, first_form: ColumnForm, second: Floats, second_form: ColumnForm) -> bool:
    """Whether two columns, read as events, agree wherever both are known."""
    known = np.isfinite(first) & np.isfinite(second)

    def meaning(value: float, form: ColumnForm) -> bool | None:
        return _says_seen(to_label(value) if form.levels is None else form.levels[int(value)])

    pairs = np.unique(np.column_stack([first[known], second[known]]), axis=0).tolist()
    return all(meaning(one, first_form) == meaning(other, second_form) for one, other in pairs)


def event_indicator(column: Column, needs_events: bool = True) -> Bools:
    """True where the time was seen, and false where it is only known to be larger."""
    values, places = np.unique(column.values, return_inverse=True)
    levels = column.encoding.levels
    labels = [to_label(value) if levels is None else levels[int(value)] for value in values.tolist()]
    name = column.name
    start = f"Column {name!r}, the `event`,"
    if {str(label) for label in labels} == {"1", "2"}:
        raise InputError(
            f"{start} holds 1 and 2. In R's survival 2 is the event, but elsewhere 1 often is. Recode it as "
            f"1 where the time was seen and 0 where it was censored, as in event=data[{name!r}] == 2."
        )
    meanings = [_says_seen(label) for label in labels]
    # Labels that differ only in their letter case are one. Two kinds of event are not.
    kinds_of_event = {str(label).casefold() for label, seen in zip(labels, meanings, strict=True) if seen}
    if len(labels) > 2 and (None in meanings or len(kinds_of_event) > 1):
        raise InputError(
            f"{start} has {len(labels):,} values ({listing(labels)}), but must only say whether the time "
            "was seen. If they are competing risks, recode it as 1 for an event of any kind and 0 for none. "
            "Counting the other kinds as censored gives the hazard of one cause, but overstates its risk."
        )
    if None in meanings or len(kinds_of_event) > 1:
        raise InputError(
            f"{start} holds {listing(labels)}, which does not say where the time was seen. Recode it as 1 "
            f"there and 0 where it was censored, as in event=data[{name!r}] == {labels[-1]!r} if that is "
            "the event."
        )
    if needs_events and not any(meanings):
        raise InputError(
            f"{start} is {labels[0]!r} in all {len(places):,} rows, so no time was seen and nothing can be "
            "estimated. It must be 1 or true where the event happened."
        )
    return np.array(meanings, dtype=bool)[places]


def check_times(column: Column) -> Column:
    """The times as a continuous column of plain numbers. Durations are in days.

    Zero is a time like any other: an event on the day of entry, or a row that was never followed.
    """
    start = f"Column {column.name!r}, the time to the `event`,"
    if column.encoding.dates:
        raise InputError(f"{start} holds dates. Subtract the date on which each row's follow-up began.")
    times, levels = column.values, column.encoding.levels
    if levels is not None:
        times = level_numbers(levels)[times.astype(np.int64)]
        if np.isnan(times).any() or isinstance(levels[0], bool):
            example = levels[int(column.values[np.isnan(times).argmax()])]
            raise InputError(
                f"{start} holds labels such as {example!r}. It must hold numbers or durations, and `event` "
                "the column that says whether each was seen."
            )
    if negative := np.count_nonzero(times < 0):
        raise InputError(
            f"{start} is negative in {negative:,} rows, down to {times.min():g}. Count it from the start of "
            "follow-up or, if such values stand for gaps, list them in `missing_codes`."
        )
    return Column(Encoding(column.name, Kind.CONTINUOUS), times)


def reversed_event_warnings(event: Column, times: Column, seen: Bools) -> list[str]:
    """A warning if the indicator may be 1 where the time was censored."""
    if any(worded_event(level) is not None for level in event.encoding.levels or ()):
        return []
    last = times.values == times.values.max()
    # Follow-up that ends on one day leaves a heap of censored rows there, and no heap of events.
    heap = seen[last].sum() >= max(FEW, seen.sum() / 2) and seen[last].all() and not seen.all()
    if heap:
        sign = f"{last.sum():,} of those share the longest time, as censored rows do"
    elif _REVERSED_NAMES.intersection(words_of(event.name)) and not str(event.name).endswith(RECODED):
        sign = "its name suggests the reverse"
    else:
        return []
    return [
        f"The `event` {event.name!r} was read as 1 or true where the time was seen, in {seen.sum():,} of "
        f"{len(seen):,} rows, but {sign}. If it marks the censored rows, every answer is wrong: give "
        f'event=(data[{event.name!r}] == 0).rename("event"), and exclude {event.name!r}.'
    ]


def is_records(values: Any) -> bool:
    return bool(getattr(getattr(values, "dtype", None), "names", None))


def split_records(records: Any, role: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The times and the events of a scikit-survival response, whose two fields may come in either order."""
    fields: list[Name] = list(records.dtype.names)
    flags = [name for name in fields if records.dtype[name].kind == "b"]
    flags = flags or [name for name in fields if np.isin(records[name], (0, 1)).all()]
    if len(fields) != 2 or len(flags) != 1:
        raise InputError(
            f"The array given as `{role}` holds records, with the fields {listing(fields)}. A censored "
            "response has two, as in scikit-survival: the time, and true or false for its event."
        )
    (time,) = set(fields) - set(flags)
    return xr.DataArray(records[time], name=time), xr.DataArray(records[flags[0]], name=flags[0])
