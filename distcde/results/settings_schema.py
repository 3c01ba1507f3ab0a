"""The `settings` that each kind of result saves. A key is never renamed or removed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from distcde.options import STUDY_DESIGN
from distcde.registry import ESTIMANDS

_Name = (str, int)


@dataclass(frozen=True)
class Setting:
    """The JSON types of a value. One that is not `always` there may be null, and older files may lack it."""

    types: tuple[type, ...]
    always: bool = True
    before: Any = None
    """What a file from before the setting existed is taken to mean."""


def _one(*types: type) -> Setting:
    return Setting(types)


def _optional(*types: type, before: Any = None) -> Setting:
    return Setting(types, always=False, before=before)


_SHARED = {
    "join": _optional(list),
    "on": _optional(list, dict),
    "given": _one(list),
    "covariates": _optional(list),
    "exclude": _optional(list),
    "kinds": _optional(dict),
    "missing": _one(str),
    "method": _one(str),
    "kernel": _one(str),
    "anchors": _optional(int, str),
    "seed": _one(int),
    "cluster": _optional(*_Name),
    "weights": _optional(*_Name),
    "frequencies": _optional(*_Name),
    "missing_codes": _optional(list, dict),
    "max_rows": _optional(int, str, before="all"),
}
_RESPONSE = {
    "response": _one(*_Name, list),
    "response_kind": _one(str, list),
    **_SHARED,
    "time": _optional(*_Name),
    "reference": _optional(list),
    "rho_constant": _optional(float),
    "bandwidths": _optional(dict),
}
_REFINEMENT = {
    "pool": _optional(int),
    "threshold": _optional(float),
    "refine": _one(str),
    "refine_given": _one(bool),
    "smoothed_out": _optional(list),
}
SCHEMA: dict[str, dict[str, Setting]] = {
    "screen": _RESPONSE | {"leading": _optional(int)},
    "fit": {
        **_RESPONSE,
        **_REFINEMENT,
        "tune": _one(bool),
        "adjust": _one(bool),
        "goal": _optional(str, before="explain"),
        "resamples": _optional(int),
        "bounds": _optional(list, bool, before=False),
        "atoms": _optional(list),
        "whole": _optional(bool),
    },
}


def schema_of(result: str) -> dict[str, Setting]:
    if result in SCHEMA:
        return SCHEMA[result]
    options = (*STUDY_DESIGN, *ESTIMANDS[result].estimand.options)
    return {each.name: _optional(object, before=each.before) for each in options if each.saved}


def settings_to_save(result: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The schema's keys, from `values` in JSON's types."""
    for key, setting in schema_of(result).items():
        if not (isinstance(values[key], setting.types) or (values[key] is None and not setting.always)):
            raise TypeError(f"The setting {key!r} cannot be saved as {values[key]!r}.")
    return {key: values[key] for key in schema_of(result)}


def settings_as_read(result: str, saved: Mapping[str, Any]) -> dict[str, Any]:
    return {key: setting.before for key, setting in schema_of(result).items()} | dict(saved)
