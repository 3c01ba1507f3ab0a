"""A screen as a Dataset: of one response, or of several along a `response` dim."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.data.sample import Sample
from distcde.errors import InputError
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.results.selection_contents import add_classes, ranking_contents
from distcde.results.variables import (
    CENSORING_FORMAT,
    SHARED,
    Contents,
    Variable,
    assemble,
    diagnostics_of,
    name_labels,
    settings_of,
    text_array,
    to_json,
)
from distcde.selection.corrected_ranking import Ranked

_SAME_FOR_ALL = ("kind", "status")
_LEVEL = {"level": Variable(("level",), "class of the response")}


def _contents(screened: Ranked) -> Contents:
    rows, ranking, diagnostics = screened.rows, screened.ranking, screened.diagnostics
    contents = ranking_contents(rows.sample, ranking)
    add_classes(contents, ranking, rows.response)
    warnings = rows.warnings + diagnostics.warnings + ranking.warnings
    if not np.any(contents.values.get("screen_q_value", 0) <= DISCOVERY_RATE):
        warnings += diagnostics.if_nothing_found(rows)
    contents.diagnostics.update(rows.facts, reach=diagnostics.reach, warnings=warnings)
    return contents


def screen_dataset(sample: Sample, screens: Sequence[Ranked], settings: Mapping[str, Any]) -> xr.Dataset:
    """`settings` lists the responses if the result is to have their dim."""
    ds = _assembled(sample, screens, settings)
    if settings["leading"]:
        ds["rho"].attrs["comment"] = f"measured for the {settings['leading']:,} smallest p-values only"
    return ds


def _assembled(sample: Sample, screens: Sequence[Ranked], settings: Mapping[str, Any]) -> xr.Dataset:
    parts = [_contents(each) for each in screens]
    told = sample.warnings([name for each in screens for name in each.rows.facts.get("row_numbers", ())])
    first = parts[0]
    oldest = 1 if settings["event"] is None else CENSORING_FORMAT
    if not isinstance(names := settings["response"], list):
        first.diagnostics["warnings"] = told + first.diagnostics["warnings"]
        return assemble("screen", _LEVEL, first.values, first.coords, settings, first.diagnostics, oldest)
    _share_levels(parts)
    stacked = [key for key in first.values if key not in _SAME_FOR_ALL]
    registry = _LEVEL | {
        key: Variable(("response", *SHARED[key].dims), SHARED[key].long_name) for key in stacked
    }
    registry["response"] = Variable(("response",), "response that the covariates are screened for")
    values = first.values | {key: np.array([part.values[key] for part in parts]) for key in stacked}
    values["status"] = text_array(sample.status)  # A row number is set aside for one response only.
    own = {str(name): part.diagnostics for name, part in zip(names, parts, strict=True)}
    common = {key: first.diagnostics[key] for key in ("input_rows", "input")}
    diagnostics = common | {
        "n": sample.n,
        "warnings": told + _grouped({name: each["warnings"] for name, each in own.items()}),
        "by_response": {
            name: {key: value for key, value in each.items() if key not in common}
            | {"warnings": told + each["warnings"]}
            for name, each in own.items()
        },
    }
    coords = first.coords | {"response": name_labels(names)}
    return assemble("screen", registry, values, coords, settings, diagnostics, max(oldest, 2))


def _share_levels(parts: Sequence[Contents]) -> None:
    """Give every response the classes of all, with NaN for those that are not its own."""
    own = [part.coords.get("level", np.empty(0)) for part in parts]
    if len({each.dtype for each in own if len(each)}) > 1:
        own = [text_array([*map(str, each.tolist())]) for each in own]
    if any(map(len, own)):
        levels = pd.Index(pd.unique(np.concatenate([each for each in own if len(each)])))
        for part, labels in zip(parts, own, strict=True):
            p_values = np.full((len(part.coords["covariate"]), len(levels)), np.nan)
            p_values[:, levels.get_indexer(labels)] = part.values.get("level_p_value", np.nan)
            part.values["level_p_value"] = p_values
            part.coords["level"] = levels.to_numpy()


def _grouped(warnings: Mapping[str, list[str]]) -> list[str]:
    """Each warning once, with the responses that it is about. Those that start alike count as one."""
    about: dict[str, tuple[str, list[str]]] = {}
    for name, messages in warnings.items():
        for message in messages:
            about.setdefault(message.partition(":")[0], (message, []))[1].append(name)
    return [
        f"For {names[0]!r}{f' and {len(names) - 1:,} more of the responses' if names[1:] else ''}: {message}"
        for message, names in about.values()
    ]


def each_response(ds: xr.Dataset) -> list[xr.Dataset]:
    """A result as screens of one response each; or just itself, if it has no such dim or coordinate."""
    if ds.attrs.get("result") != "screen" or "by_response" not in (diagnostics := diagnostics_of(ds)):
        return [ds]
    if "response" not in ds.coords or not ds["response"].size:
        raise InputError("This screen has lost its responses. Select with .sel(response=...).")
    settings = settings_of(ds)
    own = diagnostics.pop("by_response")
    known = {
        str(name): (name, kind)
        for name, kind in zip(settings["response"], settings["response_kind"], strict=True)
    }
    parts = (
        [ds.isel(response=place) for place in range(ds.sizes["response"])] if "response" in ds.dims else [ds]
    )

    def alone(part: xr.Dataset) -> xr.Dataset:
        name, kind = known[str(part["response"].item())]
        event = settings["event"] and settings["event"][settings["response"].index(name)]
        return part.drop_vars("response").assign_attrs(
            settings=to_json(settings | {"response": name, "response_kind": kind, "event": event}),
            diagnostics=to_json(diagnostics | own[str(name)]),
        )

    return [alone(part) for part in parts]
