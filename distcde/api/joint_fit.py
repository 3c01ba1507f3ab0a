"""`fit_density` with two or three responses."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from distcde.api.shared_options import drawn_from, response_record
from distcde.data.column import MISSING_LEVEL, Column, Name
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.data.thinning import thinned
from distcde.density.joint_estimate import ResponseFit, complete_rows, estimate_joint, refuse_exact_ties
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.results.fit_dataset import fit_dataset
from distcde.results.joint_dataset import joint_dataset
from distcde.results.variables import Contents, diagnostics_of, settings_of
from distcde.selection.declared_rows import Declared, declare_rows
from distcde.selection.settings import Settings

# A fourth would need 32 ordinary fits in place of 12, and more rows than most tables have.
MOST_RESPONSES = 3
SHAPE_OPTIONS = ("bounds", "atoms", "whole")
# What each margin has found out about the rows, and the joint fit repeats.
_ROW_FACTS = ("units", "effective_units", "block_length", "adopted", "drawn_from")


def refuse_for_joint(options: Mapping[str, Any]) -> None:
    reasons = {
        "event": "A censored time has no joint density with other responses",
        "bandwidths": "`bandwidths` describe the kernel estimate of one response",
    }
    for option, reason in reasons.items():
        if options[option] is not None:
            raise InputError(f"{reason}. Remove `{option}`, or fit the responses one at a time.")
    if options["method"] == "paper":
        raise InputError(
            'The published procedure has one response. For a joint density, remove method="paper".'
        )


def _without_gaps(response: Column) -> Column:
    """Rows that lack it are left out, so a gap in a new row is no value of it either."""
    encoding = response.encoding
    levels, values = encoding.levels, response.values
    if levels and encoding.fill is not None and levels[int(encoding.fill)] == MISSING_LEVEL:
        gap = int(encoding.fill)
        levels, values = levels[:gap] + levels[gap + 1 :], values - (values > gap)
    return Column(replace(encoding, levels=levels, fill=None), values)


def _warnings(names: list[Name], margins: list[xr.Dataset]) -> list[str]:
    """Each once, and with its response unless it is about all."""
    about: dict[str, list[Name]] = {}
    for name, margin in zip(names, margins, strict=True):
        for warning in diagnostics_of(margin)["warnings"]:
            about.setdefault(warning, []).append(name)
    return [text if len(own) >= len(names) else f"For {listing(own)}: {text}" for text, own in about.items()]


def fit_joint(
    runner: Runner,
    sample: Sample,
    options: Mapping[str, Any],
    settings: Settings,
    fit_response: Callable[[Declared], tuple[ResponseFit, xr.Dataset]],
) -> xr.Dataset:
    """Responses are taken in the order of their names, so that the user's order changes only the labels."""
    as_named = [each.name for each in sample.roles["response"]]
    if len(as_named) > MOST_RESPONSES:
        raise InputError(
            f"`response` takes one column, or two or three for a joint density, but got {listing(as_named)}."
        )
    refuse_for_joint(options)  # again, since a pattern may have named them
    whole = sample
    if sample.tall:  # one draw for all, so that the margins share their rows
        sample = sample.take(thinned(sample.n, sample.max_rows, settings.seed)[0])
    responses = sorted(map(_without_gaps, sample.roles["response"]), key=lambda each: str(each.name))
    names = [each.name for each in responses]

    declared = []
    for response in responses:
        exclude = [*sample.chosen["exclude"], *(name for name in names if name != response.name)]
        own = replace(sample, chosen=sample.chosen | {"exclude": exclude})
        rows = follow(runner, declare_rows(own, response))
        declared.append(drawn_from(rows, whole) if whole.tall else rows)
    refuse_exact_ties(complete_rows([each.sample for each in declared]).roles["response"])
    fits, margins = map(list, zip(*map(fit_response, declared), strict=True))
    records = [settings_of(each) for each in margins]
    amounts = [
        place
        for place, (response, record) in enumerate(zip(responses, records, strict=True))
        if response.encoding.is_quantity and record["bounds"] is not False
    ]
    estimate = estimate_joint(runner, fits, settings, amounts, forecasts=options["goal"] == "predict")

    conditionals = [
        fit_dataset(runner, fit.sample, fit.family, fit.model, Contents(), records[last])
        for (_, last), fit in estimate.conditionals.items()
    ]
    record = records[0] | response_record(settings, whole, several=True)
    for option in SHAPE_OPTIONS:
        if isinstance(options[option], Mapping):
            record[option] = {str(name): each[option] for name, each in zip(names, records, strict=True)}
    facts = min(map(diagnostics_of, margins), key=lambda each: each.get("effective_units", sample.n))
    diagnostics = {key: facts[key] for key in _ROW_FACTS if key in facts}
    diagnostics["warnings"] = _warnings(names, margins)
    return joint_dataset(estimate, list(zip(fits, margins, strict=True)), conditionals, diagnostics, record)
