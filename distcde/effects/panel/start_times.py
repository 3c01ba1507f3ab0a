"""When each unit's treatment starts, set against the periods in which it is seen."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column, Encoding
from distcde.data.names import listing
from distcde.data.roles import as_numbers
from distcde.data.sample import Sample
from distcde.effects.target_coding import code_treatment
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints

# Every cell has a fit of its own.
MAX_CELLS = 5000
# A month written to two decimals of a year is off by a twenty-fifth of itself.
_ROUNDED_SHARE = 1 / 20
# Months in a year. Finer starts are each unit's own date, and would give each its own event times.
_MOST_STARTS_A_GAP = 12


@dataclass(frozen=True, eq=False)
class Starts:
    """
    Attributes
    ----------
    places : each unit's first treated period; the number of periods if there is none
    cohorts : each unit's place in `onsets`, or −1 if it is treated never or throughout
    onsets : the time at which each cohort starts, ascending
    events : (cohorts, periods) the time since then
    """

    places: Ints
    cohorts: Ints
    onsets: Floats
    events: NDArray[Any]
    warnings: list[str]

    @classmethod
    def of(cls, when: Floats, periods: Floats, first: Encoding, time: Encoding, noun: str) -> Self:
        """`when` is NaN for a `noun` that has no start. `first` and `time` are how the columns are stored."""
        warnings, stated, name, dates = [], when, first.name, first.dates
        zero_is_a_time = periods[0] <= 0 <= periods[-1]
        if not (zero_is_a_time and np.isnan(when).any()):
            if zero_is_a_time and periods[0] < 0 and np.any(when == 0):
                warnings.append(
                    f"{noun.capitalize()}s with {name!r} = 0 count as never treated, though 0 lies among "
                    "the periods. If they start then, mark the never treated by a missing value, or shift "
                    "both columns."
                )
            when = np.where(when == 0, np.nan, when)
        if len(periods) > 2 and periods[0] < 1 and set(np.unique(stated).tolist()) == {0, 1}:
            warnings.append(
                f"Column {name!r} holds only 0 and 1, so treatment was taken to start when {time.name!r} is "
                "1. If it just marks the treated, give them the period in which they start."
            )
        if periods.tolist() == [0, 1] and set(np.unique(stated).tolist()) == {1, 2}:
            warnings.append(
                f"Column {name!r} holds 1 and 2, which were read as starts: 1 is treated in the later "
                f"period, and 2 only after it. If they are codes and 2 is the treated group, the effect has "
                f"the wrong sign: give first_treated=data[{name!r}] == 2."
            )
        values, codes = np.unique(when, return_inverse=True)
        matched = _matched(values, periods, first, time)
        if moved := np.count_nonzero((np.abs(matched - values) > 0)[codes]):
            warnings.append(
                f"In {moved:,} {noun}s, {name!r} misses a period only by "
                f"{'the time of day' if dates else 'rounding'}, and was taken to be that period."
            )
        when = matched[codes]
        places = np.searchsorted(periods, when)
        inside = (places > 0) & (places < len(periods))
        if not inside.any():
            raise InputError(
                f"No {noun} starts treatment after the first period and by the last: {name!r} holds "
                f"{listing(np.unique(stated).tolist())}, and {time.name!r} runs from {periods[0]:g} to "
                f"{periods[-1]:g}. `first_treated` is the period in which its treatment starts, and 0 or "
                "missing if it never does."
            )
        if always := np.count_nonzero(places == 0):
            warnings.append(
                f"Left out {always:,} {noun}s that were treated from the first period, and so have no "
                f"change to show. If they are never treated, give them a missing {name!r}."
            )
        onsets, own = np.unique(when[inside], return_inverse=True)
        if between := np.count_nonzero(~np.isin(when[inside], periods)):
            fate = "Their cohorts keep their own start, from which event time is counted."
            in_a_gap = np.bincount(np.searchsorted(periods, onsets)).max()
            if in_a_gap > _MOST_STARTS_A_GAP or len(onsets) * len(periods) > MAX_CELLS:
                onsets, own = np.unique(periods[places[inside]], return_inverse=True)
                fate = "Their starts are too many to keep apart, so each joins the cohort of the next period."
            warnings.append(
                f"{between:,} {noun}s start between two periods, and count as untreated in the earlier. "
                + fate
            )
        if len(onsets) * len(periods) > MAX_CELLS:
            raise InputError(
                f"{len(onsets):,} cohorts by {len(periods):,} periods are over the limit of {MAX_CELLS:,} "
                "effects. Use longer periods, such as quarters or years."
            )
        cohorts = np.full(len(when), -1)
        cohorts[inside] = own
        return cls(places, cohorts, onsets, _event_times(onsets, periods, dates), warnings)


def read_periods(time: Column) -> tuple[Floats, Ints]:
    """The distinct times, and each row's place among them."""
    periods, places = np.unique(_times(time, "time"), return_inverse=True)
    if len(periods) == 1:
        raise InputError(
            f"Column {time.name!r}, the `time`, has one value. The table needs rows from before the "
            "treatment and from after it."
        )
    return periods, places


def read_starts(sample: Sample, periods: Floats) -> tuple[Floats, Encoding]:
    """Each row's `first_treated`, which is infinite for a gap; and how it is stored."""
    (time,), (first,) = sample.roles["time"], sample.roles["first_treated"]
    gaps = np.isin(sample.rows, sample.lacking.get(first.name, []))
    # With two periods there is only one start, so it is enough to say who has it, unless 1 is that start.
    between = first.encoding.levels is None and periods[0] < 1 < periods[-1]
    if len(periods) == 2 and not (gaps.any() or between) and (marked := marked_rows(first)) is not None:
        return np.where(marked, periods[1], np.inf), replace(time.encoding, name=first.name)
    if len(periods) > 2 and first.encoding.levels is not None and _is_yes_or_no(first):
        raise InputError(
            f"Column {first.name!r}, the `first_treated`, says who is treated but not when, and "
            f"{time.name!r} has {len(periods):,} periods. Give the period in which treatment starts, and 0 "
            "or a gap where it never does."
        )
    if len(periods) == 2 and np.isnan(as_numbers(first)).any() and len(np.unique(first.values)) == 2:
        raise InputError(
            f"Column {first.name!r}, the `first_treated`, holds words. Say which of them is treated, as in "
            f"first_treated=data[{first.name!r}] == {first.labels(first.values.max(keepdims=True)).item()!r}."
        )
    if first.encoding.dates != time.encoding.dates:
        raise InputError(f"Of {time.name!r} and {first.name!r}, only one holds dates. Store both alike.")
    return np.where(gaps, np.inf, _times(first, "first_treated")), first.encoding


def marked_rows(column: Column) -> Bools | None:
    """Where it is 1, yes or true, if it is 0, no or false in all the other rows."""
    if column.encoding.dates:
        return None
    try:
        return code_treatment(column, None)[0].values == 1
    except InputError:
        return None


def _is_yes_or_no(column: Column) -> bool:
    """Rather than 0 and 1, which may be periods."""
    spelt = {str(each) for each in column.encoding.levels or ()}
    return marked_rows(column) is not None and not spelt & {"1", "1.0"}


def _times(column: Column, role: str) -> Floats:
    if np.isnan(numbers := as_numbers(column)).any():
        raise InputError(
            f"Column {column.name!r}, the `{role}`, holds words. Store periods as numbers or dates."
        )
    return numbers


def _matched(starts: Floats, periods: Floats, stored: Encoding, time: Encoding) -> Floats:
    """Each start, or the period that it differs from only in how it was written down."""
    after = np.clip(np.searchsorted(periods, starts), 1, len(periods) - 1)
    earlier, later = periods[after - 1], periods[after]
    nearest = np.where(starts - earlier < later - starts, earlier, later)
    off = np.abs(starts - nearest)
    if not stored.dates:
        single = starts.astype(np.float32) == nearest.astype(np.float32)
        whole = (starts % 1 == 0) & (nearest % 1 == 0)
        return np.where(single | (~whole & (off <= _ROUNDED_SHARE * (later - earlier))), nearest, starts)
    if np.any(np.diff(np.floor(periods)) == 0):  # Periods within a day make the time of day count.
        return starts
    # A plain date means the period on that day. A time stamp means the period in whose 24 hours it lies.
    on_day = periods[np.searchsorted(periods, starts).clip(max=len(periods) - 1)]
    last = periods[(np.searchsorted(periods, starts, side="right") - 1).clip(0)]
    plain = (starts % 1 == 0) & (not stored.zoned)
    # So the first of April is not the quarter that was stamped late on the last of March.
    no_period = plain & (not time.zoned)
    return np.select(
        [plain & (np.floor(on_day) == starts), no_period, (last <= starts) & (starts < last + 1), off < 1],
        [on_day, starts, last, nearest],
        starts,
    )


def _event_times(onsets: Floats, periods: Floats, dates: bool) -> NDArray[Any]:
    """In the units of time if those are whole numbers, and the periods are even or miss a start."""
    whole = not dates and not np.any(periods % 1)
    on_periods = np.isin(onsets, periods)
    if whole and (np.ptp(np.diff(periods)) == 0 or not on_periods.all()):
        events = np.round(periods - onsets[:, None], 6)
    else:
        # To a tenth of a period, so that months of different lengths do not part like starts.
        after = np.searchsorted(periods, onsets)
        early = (periods[after] - onsets) / (periods[after] - periods[after - 1])
        early = np.where(on_periods, 0, np.round(early, 1).clip(0.1, 0.9))
        events = np.round(np.arange(len(periods)) - (after - early)[:, None], 1)
    return events if np.any(events % 1) else events.astype(np.int64)
