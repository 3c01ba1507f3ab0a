"""The `settings` that each kind of result saves. A key is never renamed or removed."""

from collections.abc import Mapping
from typing import Any

from distcde.options import FIT_DENSITY, SCREEN, STUDY_DESIGN, Option
from distcde.registry import ESTIMANDS

# No function takes it, but it is saved among the options.
_RESPONSE_KIND = Option(
    "response_kind", None, "str or list", "The kind of each response.", None, saved_as=str | list
)
_OF_A_RESPONSE = {"screen": SCREEN, "fit": FIT_DENSITY, "joint": FIT_DENSITY}


def schema_of(result: str) -> dict[str, Option]:
    """The saved options of this kind of result, by name."""
    if result in _OF_A_RESPONSE:
        options = (*_OF_A_RESPONSE[result], _RESPONSE_KIND)
    else:
        options = (*STUDY_DESIGN, *ESTIMANDS[result].estimand.options)
    return {each.name: each for each in options if each.saved}


def settings_to_save(result: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The schema's keys, from `values` in JSON's types."""
    schema = schema_of(result)
    for key, option in schema.items():
        if not isinstance(values[key], option.saved_as):
            raise TypeError(f"The setting {key!r} cannot be saved as {values[key]!r}.")
    return {key: values[key] for key in schema}


def settings_as_read(result: str, saved: Mapping[str, Any]) -> dict[str, Any]:
    """With every key of the schema, though an older file may lack some."""
    return {key: option.before for key, option in schema_of(result).items()} | dict(saved)
