"""Warnings about where a censored sample has too little follow-up to bear a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from distcde.data.column import Column
from distcde.kernels.kaplan_meier import survival_at
from distcde.kernels.kinds import Bools, Floats, Kind
from distcde.kernels.limits import FEW
from distcde.kernels.ranks import commonest


def _groups(column: Column) -> Iterator[tuple[str, Bools]]:
    values = column.values
    if column.kind == Kind.UNORDERED:
        for code in commonest(values)[0][:FEW]:
            yield f"{column.name!r} = {column.labels([code]).tolist()[0]!r}", values == code
    else:
        low, high = np.quantile(values, [1 / FEW, 1 - 1 / FEW], method="inverted_cdf")
        yield f"the highest {column.name!r}", values >= high if high > values.min() else values > high
        yield f"the lowest {column.name!r}", values <= low if low < values.max() else values < low


def _cut_short(times: Floats, seen: Bools, group: Bools) -> bool:
    """Whether many of the group would have outlived its longest time, were it censored as all rows are."""
    longest = times[group].max(keepdims=True)
    alive = survival_at(times[group], seen[group], np.nextafter(longest, -1))
    return bool(group.sum() * alive[0] * survival_at(times, ~seen, longest)[0] > FEW)


def follow_up_warnings(response: Column, used: Sequence[Column], horizon: float) -> list[str]:
    times, seen = response.values, response.seen
    assert seen is not None
    warnings = []
    if (events := int(seen.sum())) < FEW:
        warnings.append(
            f"Only {events} of the times in {response.name!r} were seen, so every probability is rough, and "
            "all but the strongest covariates will be missed."
        )
    short = [
        (times[group].max(), words)
        for column in used
        for words, group in _groups(column)
        if group.any() and times[group].max() < horizon and not seen[group][times[group].argmax()]
        if _cut_short(times, seen, group)
    ]
    if short:
        longest, words = min(short)
        warnings.append(
            f"Rows with {words} were followed for at most {longest:,.4g}, and others up to {horizon:,.4g}. "
            "Between the two, answers for such rows are carried over from the others, and no row can vouch "
            "for them."
        )
    return warnings
