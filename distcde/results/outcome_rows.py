"""Outcomes that are missing in different rows are studies of their own, held as one Dataset.

Whatever differs between those studies, such as the propensity, gains the `outcome` dim. Where their labels
along a dim differ, it has the labels of all, and `<dim>_place` gives each outcome's own order, or -1.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.data.column import Name
from distcde.errors import InputError
from distcde.kernels.kinds import Ints
from distcde.results.variables import diagnostics_of, name_labels, settings_of, to_json

# The first format that holds several studies. It stays when `FORMAT_VERSION` moves on.
_FORMAT = 5
# These describe a row, whichever outcome it has.
_OF_THE_ROW = ("obs_label", "treatment", "instrument", "survey_weight", "chromosome", "position", "allele")
_FILLS = {"f": np.nan, "i": -1, "b": False, "O": "", "M": np.datetime64("NaT")}

Places = dict[Hashable, Ints]


def _union(labels: list[pd.Index]) -> tuple[pd.Index, list[Ints]]:
    """All the labels, and where each list's are among them. With `frequencies`, a row's label repeats."""
    if all(each.equals(labels[0]) for each in labels):
        return labels[0], [np.arange(len(labels[0]))] * len(labels)
    if len({each.dtype.kind in "iufM" for each in labels if len(each)}) > 1:
        labels = [each.astype(str) for each in labels]
    filled = [each for each in labels if len(each)]
    values = filled[0].append(filled[1:])
    codes, distinct = pd.factorize(values, sort=values.dtype.kind in "iufM")
    owners = np.repeat(np.arange(len(labels)), [len(each) for each in labels])
    copies = pd.Series(codes).groupby([owners, codes]).cumcount().to_numpy()
    keys, places = np.unique(codes * (copies.max() + 1) + copies, return_inverse=True)
    return distinct[keys // (copies.max() + 1)], [places[owners == part] for part in range(len(labels))]


def _spread(arrays: list[tuple[xr.Variable, Places]], sizes: dict[Hashable, int]) -> xr.Variable:
    """The arrays in their places within one, the first on top."""
    first = arrays[0][0]
    dtype = (
        np.dtype(object) if first.dtype.kind in "OU" else np.result_type(*(each.dtype for each, _ in arrays))
    )
    values = np.full([sizes[dim] for dim in first.dims], _FILLS.get(dtype.kind, 0), dtype)
    for array, places in reversed(arrays):
        values[np.ix_(*(places[dim] for dim in first.dims))] = array.transpose(*first.dims).values
    return xr.Variable(
        first.dims, values if values.size or dtype.kind != "O" else values.astype("<U1"), first.attrs
    )


def by_outcome(parts: Sequence[xr.Dataset], outcomes: Sequence[Name]) -> tuple[xr.Dataset, list[Hashable]]:
    """One Dataset with no attributes, and the names of the variables that gained the `outcome` dim."""
    order = pd.Index([str(name) for name in outcomes])
    places: list[Places] = [
        {"outcome": order.get_indexer(each.indexes["outcome"].astype(str))} for each in parts
    ]
    labels: dict[Hashable, Any] = {"outcome": name_labels(outcomes)}
    for dim in dict.fromkeys(dim for part in parts for dim in part.dims if dim != "outcome"):
        union, own = _union([part.get_index(dim) if dim in part.dims else pd.RangeIndex(0) for part in parts])
        labels[dim] = (
            union.to_numpy() if union.dtype.kind in "biufM" else name_labels(union.astype(str).tolist())
        )
        for part_places, each in zip(places, own, strict=True):
            part_places[dim] = each
    sizes = {dim: len(each) for dim, each in labels.items()}
    uneven = [
        dim
        for dim in list(labels)[1:]
        if any(not np.array_equal(each[dim], np.arange(sizes[dim])) for each in places)
    ]

    def for_each_outcome(arrays: list[tuple[xr.Variable, Places]]) -> xr.Variable:
        return _spread(
            [(each.set_dims({"outcome": len(own["outcome"]), **each.sizes}), own) for each, own in arrays],
            sizes,
        )

    variables, gained = {}, []
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        arrays = [
            (part.variables[name], own)
            for part, own in zip(parts, places, strict=True)
            if name in part.variables
        ]
        dims = arrays[0][0].dims
        if name in labels:
            variables[name] = xr.Variable(dims, labels[name], arrays[0][0].attrs)
            continue
        variables[name] = shared = _spread(arrays, sizes)
        may_share = len(arrays) == len(parts) and (name in _OF_THE_ROW or not set(dims) & set(uneven))
        if "outcome" not in dims and not (
            may_share
            and all(shared.isel({dim: own[dim] for dim in dims}).equals(each) for each, own in arrays)
        ):
            variables[name] = for_each_outcome(arrays)
            gained.append(name)
    for dim in uneven:
        meaning = {"long_name": f"place along {dim} in the outcome's own study; -1 if it has none"}
        variables[f"{dim}_place"] = for_each_outcome(
            [(xr.Variable([dim], np.arange(len(own[dim])), meaning), own) for own in places]
        )
    coords = {name for part in parts for name in part.coords}
    return xr.Dataset(variables).set_coords(coords), gained


def _warnings(parts: Sequence[xr.Dataset]) -> dict[str, list[str]]:
    """Each once, and with its outcomes unless it is about all. The first is still one that does harm."""
    about: dict[tuple[str, str], list[str]] = {}
    for part in parts:
        own = diagnostics_of(part)
        for key in zip(own["warning_kinds"], own["warnings"], strict=True):
            about.setdefault(key, []).extend(map(repr, settings_of(part)["outcome"]))
    count = sum(part.sizes["outcome"] for part in parts)
    keys = sorted(about, key=lambda key: key[0] == "note")
    return {
        "warning_kinds": [kind for kind, _ in keys],
        "warnings": [
            key[1] if len(about[key]) == count else f"For {', '.join(about[key])}: {key[1]}" for key in keys
        ],
    }


def one_result(parts: Sequence[xr.Dataset], outcomes: Sequence[Name]) -> xr.Dataset:
    """The studies of `outcomes`, which are in the user's order."""
    if len(parts) == 1:
        return parts[0]
    ds, gained = by_outcome(parts, outcomes)
    own = [diagnostics_of(part) for part in parts]
    studies = [
        {
            "settings": settings_of(part),
            "diagnostics": facts,
            "lacks": sorted(map(str, set(ds.variables) - set(part.variables))),
        }
        for part, facts in zip(parts, own, strict=True)
    ]
    diagnostics = own[0] | _warnings(parts) | {"studies": studies, "by_outcome": gained}
    diagnostics["counted_as_one"] = {
        name: one for each in own for name, one in each["counted_as_one"].items()
    }
    if "unsupported" in diagnostics:
        diagnostics["unsupported"] = list(dict.fromkeys(name for each in own for name in each["unsupported"]))
    settings = settings_of(parts[0]) | {"outcome": list(outcomes)}
    return ds.assign_attrs(
        parts[0].attrs,
        format_version=max(_FORMAT, parts[0].attrs["format_version"]),
        settings=to_json(settings),
        diagnostics=to_json(diagnostics),
    )


def each_study(ds: xr.Dataset) -> list[xr.Dataset]:
    """A result as the studies that it holds, in the order of their outcomes; or just itself."""
    if ds.attrs.get("format_version", 0) < _FORMAT or "studies" not in (diagnostics := diagnostics_of(ds)):
        return [ds]
    if "outcome" not in ds.coords or not ds["outcome"].size:
        raise InputError("This result has lost its outcomes. Select with .sel(outcome=[...]).")
    names, parts = np.atleast_1d(ds["outcome"].values).astype(str), []
    for study in diagnostics["studies"]:
        own = np.flatnonzero(np.isin(names, [str(name) for name in study["settings"]["outcome"]]))
        if not len(own):
            continue
        part = ds.isel(outcome=own) if "outcome" in ds.dims else ds
        first = part.isel(outcome=0, drop=True) if "outcome" in ds.dims else ds.drop_vars("outcome")
        part = part.assign({name: first[name].variable for name in diagnostics["by_outcome"] if name in part})
        places = {dim: first[f"{dim}_place"].values for dim in part.dims if f"{dim}_place" in first}
        kept = {dim: np.argsort(each)[np.count_nonzero(each < 0) :] for dim, each in places.items()}
        part = part.isel(kept).drop_vars(study["lacks"], errors="ignore")
        parts.append(part.assign_attrs({key: to_json(study[key]) for key in ("settings", "diagnostics")}))
    return parts


def study_of(ds: xr.Dataset, outcome: Any = None) -> xr.Dataset:
    """The study that has this outcome; by default the first. A list, or an unknown name, gives the whole."""
    parts = each_study(ds)
    if len(parts) == 1 or outcome is None:
        return parts[0]
    return next((each for each in parts if str(outcome) in each.indexes["outcome"].astype(str)), ds)
