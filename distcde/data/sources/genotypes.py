"""Genotype calls as dosages, in the layout of sgkit and VCF Zarr."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask import is_dask_collection

from distcde.data.raw import Raw
from distcde.data.sources.dask_collections import DaskArrayPart
from distcde.data.table import Part, Table, as_slice
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

CALLS = "call_genotype"
_MISSING = -1  # and -2 only pads a call of lower ploidy


def dosages(calls: Any) -> Any:
    """How many alleles along the last axis are not the reference; NaN if one of them was not called."""
    calls = np.asarray(calls)
    counts, missing = np.zeros(calls.shape[:-1], np.float32), calls[..., 0] < 0
    for alleles in np.moveaxis(calls, -1, 0):
        counts += alleles > 0
        missing |= (alleles == _MISSING) | (alleles != alleles)
    counts[missing] = np.nan
    return counts


class Dosages:
    """Stored calls (variants, samples, ploidy) as a 2-D array."""

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, calls: Any) -> None:
        self.calls, self.shape = calls, calls.shape[:2]

    def __getitem__(self, key: Any) -> Any:
        return dosages(self.calls[key])


class _CallsReader:
    def __init__(self, calls: Any) -> None:
        self.calls = calls

    def read(self) -> Raw:
        return Raw(dosages(self.calls))


class _CallsPart(Part):
    in_memory = True

    def __init__(self, names: Sequence[str], calls: Any) -> None:
        super().__init__(names)
        self.calls = calls

    def reader(self, columns: Ints) -> _CallsReader:
        return _CallsReader(self.calls[as_slice(columns)])


def held_calls(names: list[str], calls: xr.DataArray) -> Part:
    if is_dask_collection(calls.data):
        return DaskArrayPart(
            names, calls.data.rechunk({2: -1}).map_blocks(dosages, drop_axis=2, dtype=np.float32)
        )
    return _CallsPart(names, calls.values)


def variant_names(ids: Sequence[str], places: Callable[[], Sequence[str]]) -> list[str]:
    """A variant with no id, or with another's, is named by its place."""
    counts = Counter(ids)
    if len(counts) == len(ids) and not {"", "."} & counts.keys():
        return list(ids)
    names = pd.Series(
        [
            place if id in ("", ".") else id if counts[id] == 1 else f"{id}@{place}"
            for id, place in zip(ids, places(), strict=True)
        ]
    )
    repeat = names.groupby(names).cumcount()
    return names.where(repeat == 0, names + "#" + (repeat + 1).astype(str)).tolist()


def _texts(array: xr.DataArray) -> list[str]:
    return [
        each.decode() if isinstance(each, bytes) else "" if pd.isna(each) else str(each)
        for each in array.values.tolist()
    ]


def genotype_table(
    dataset: xr.Dataset,
    others: Callable[[xr.Dataset], Table],
    calls_part: Callable[[list[str], xr.DataArray], Part],
) -> Table:
    """The samples' own variables, and then a column for each variant."""
    calls = dataset[CALLS]
    if calls.dims != ("variants", "samples", "ploidy"):
        raise InputError(
            f"{CALLS} must have the dims variants, samples and ploidy, in that order, but has {calls.dims}."
        )

    def places() -> list[str]:
        if not {"variant_contig", "variant_position"} <= dataset.variables.keys():
            return [f"variant_{place}" for place in range(len(calls))]
        contigs = dataset["variant_contig"].values.astype(np.int64)
        names = np.array(_texts(dataset["contig_id"]))[contigs] if "contig_id" in dataset else contigs
        return [
            f"{name}:{int(at)}" for name, at in zip(names, dataset["variant_position"].values, strict=True)
        ]

    ids = _texts(dataset["variant_id"]) if "variant_id" in dataset.variables else [""] * len(calls)
    index = (
        pd.Index(_texts(dataset["sample_id"]))
        if "sample_id" in dataset.variables
        else dataset.get_index("samples")
    )
    own = [
        name
        for name, each in dataset.data_vars.items()
        if "samples" in each.dims and "variants" not in each.dims and each.ndim <= 2 and name != "sample_id"
    ]
    before = others(dataset[own]) if own else None
    table = Table(
        [*(before.parts if before else []), calls_part(variant_names(ids, places), calls)],
        index,
        auxiliary=list(before.auxiliary) if before else (),
    )
    table.calls[len(table.names) - len(calls) :] = True
    return table
