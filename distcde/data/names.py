"""Find columns by name or by pattern."""

import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.data.column import Name
from distcde.data.table import Table, as_typed, refuse_duplicates
from distcde.errors import InputError
from distcde.kernels.kinds import Kind


def as_list(value: Any) -> list[Any]:
    """One name, one Series, or several of them, as a list."""
    if value is None:
        return []
    single = isinstance(value, str | bytes | pd.Series | xr.DataArray) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def exact(table: Table, name: Any) -> int | None:
    """The position of the column so named. A command line cannot tell 3 from "3", nor é from é."""
    if not isinstance(name, str | int | np.integer) or isinstance(name, bool):
        return None
    spellings: list[Any] = [name, str(name)]
    if isinstance(name, str):
        spellings += [unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)]
        spellings += [int(name)] if re.fullmatch(r"-?[0-9]+", name) else []
        spellings += [table.typed_names.get(as_typed(name))] if name else ["Unnamed: 0"]
    return next((table.positions[spelling] for spelling in spellings if spelling in table.positions), None)


def find(table: Table, name: Any, option: str) -> list[int]:
    """Positions of the column so named or, if there is none, of those that match it as a pattern."""
    position = exact(table, name)
    if position is not None:
        copies = table.namesakes.get(table.names[position], [table.names[position]])
        return [table.positions[each] for each in copies if each in table.positions]
    if not isinstance(name, str | int | np.integer) or isinstance(name, bool):
        raise InputError(f"`{option}` takes column names, but got a {type(name).__name__}.")
    if isinstance(name, str) and any(sign in name for sign in "*?["):
        match = re.compile(fnmatch.translate(name)).match
        found = [
            position
            for position, column in enumerate(table.names)
            if match(str(column)) and column not in table.auxiliary
        ]
        typed = (table.typed_names[key] for key in fnmatch.filter(table.typed_names, as_typed(name)))
        found = found or [
            table.positions[own] for own in typed if own in table.positions and own not in table.auxiliary
        ]
        if found:
            return found
        raise InputError(f"No column matches the pattern {name!r} in `{option}`. {hint(table, name)}")
    raise InputError(f"The data has no column {name!r}, named in `{option}`. {hint(table, name)}")


def used_namesakes(table: Table, used: Iterable[Name]) -> list[Name]:
    """The names that several columns had, of which one at least is `used`."""
    names = set(used) if table.namesakes else set()
    return [name for name, copies in table.namesakes.items() if not names.isdisjoint(copies)]


def refuse_namesakes(table: Table, used: Iterable[Name]) -> None:
    """A name that several columns had does no harm until one of them is used."""
    refuse_duplicates(2 * used_namesakes(table, used))


def hint(table: Table, name: Any) -> str:
    """The nearest column name, or else the first few."""
    if name in table.index.names:
        return "That is the name of the row index; make it a column with reset_index()."
    pieces = str(name).split(",")
    if len(pieces) > 1 and all(exact(table, piece.strip()) is not None for piece in pieces):
        return "Give several columns one by one, not joined by commas."
    folded = {str(column).casefold().strip(): column for column in table.names}
    near = difflib.get_close_matches(str(name).casefold().strip(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"The columns are {listing(table.names, 8)}."


def listing(names: Sequence[Any], limit: int = 5) -> str:
    shown = ", ".join(repr(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def declared_kinds(table: Table, kinds: Any, outside: Sequence[Name]) -> dict[Name, Kind]:
    """The user's `kinds` by column name. `outside` names Series from elsewhere.

    An exact name wins over a pattern, and a later pattern over an earlier one.
    """
    if kinds is None:
        return {}
    choices = '"continuous", "ordered" or "unordered"'
    if not isinstance(kinds, Mapping):
        raise InputError(f"`kinds` must map column names or patterns to {choices}, but is {kinds!r}.")
    by_pattern: dict[Name, Kind] = {}
    by_name: dict[Name, Kind] = {}
    for name, label in kinds.items():
        if not isinstance(label, str) or label not in [kind.label for kind in Kind]:
            raise InputError(f"`kinds` gives {name!r} the kind {label!r}; choose {choices}.")
        kind = Kind[label.upper()]
        if name in outside:
            by_name[name] = kind
        else:
            target = by_pattern if exact(table, name) is None else by_name
            target.update({table.names[position]: kind for position in find(table, name, "kinds")})
    return by_pattern | by_name
