"""What `event` changes in a call of `screen` or `fit_density`: its options, and its responses."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distcde.data.censoring_signs import censoring_warnings
from distcde.data.column import Column
from distcde.data.events import check_times, event_indicator, reversed_event_warnings
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.errors import InputError

# They shape a kernel estimate or the support of one, and a hazard has neither.
_NOT_FOR_HAZARDS = (
    *("anchors", "reference", "rho_constant", "bandwidths", "pool", "threshold", "refine", "refine_given"),
    *("smoothed_out", "adjust", "bounds", "atoms", "whole"),
)


def _refuse_kernel_options(options: Mapping[str, Any]) -> None:
    if options["method"] == "paper":
        raise InputError('The published procedure has no censoring. With `event`, remove method="paper".')
    given = [
        name for name in _NOT_FOR_HAZARDS if options.get(name) is not None and options[name] is not False
    ]
    if options["kernel"] != "gaussian":
        given.append("kernel")
    if given:
        raise InputError(
            f"`{given[0]}` is for kernel estimates, and a censored time gets a hazard model. Remove it."
        )


def with_events(sample: Sample, options: Mapping[str, Any]) -> Sample:
    """The sample with each response marked where it was seen; or, without `event`, warned if it needs one."""
    responses, events = sample.roles["response"], sample.roles["event"]
    if not events:
        warnings = censoring_warnings(
            sample, "response", "If so, give {time} as the response, and event={event}."
        )
        return replace(sample, reading_warnings=sample.reading_warnings + warnings) if warnings else sample
    _refuse_kernel_options(options)
    if len(events) != len(responses):
        raise InputError(
            f"`event` names {listing([each.name for each in events])}, and `response` "
            f"{listing([each.name for each in responses])}. Give one event for each time, in the same order."
        )
    censored, lacking, warnings = [], dict(sample.lacking), []
    for response, event in zip(responses, events, strict=True):
        # Each of several responses keeps the rows that have both its time and its event.
        gaps = [lacking.pop(each.name) for each in (response, event) if each.name in lacking]
        if gaps:
            lacking[response.name] = np.unique(np.concatenate(gaps))
        known = ~np.isin(sample.rows, lacking.get(response.name, ()))
        if not known.any():
            raise InputError(f"No row has both {response.name!r} and {event.name!r}. Leave that pair out.")
        own = check_times(response.take(known))
        times, seen = np.zeros(sample.n), np.full(sample.n, False)
        times[known], seen[known] = own.values, event_indicator(event.take(known))
        warnings += reversed_event_warnings(event, own, seen[known])
        censored.append(Column(own.encoding, times, seen))
    return replace(
        sample,
        roles=sample.roles | {"response": censored},
        lacking=lacking,
        reading_warnings=sample.reading_warnings + warnings,
    )
