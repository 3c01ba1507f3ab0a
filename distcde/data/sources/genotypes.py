"""Genotype calls as dosages, in the layout of sgkit and VCF Zarr."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask import is_dask_collection

from distcde.data.column import Name
from distcde.data.raw import Raw
from distcde.data.sources.dask_collections import DaskArrayPart
from distcde.data.table import Part, Table, as_slice
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

CALLS = "call_genotype"
_MISSING = -1  # VCF Zarr's code for an unknown allele
_PADDING = -2  # its code for what only fills up a call of lower ploidy
# sgkit's read_plink stores these as whole numbers, in which an unknown value is -1.
_CODED_BY_SGKIT = ("sample_sex", "sample_phenotype")
_LOCUS_NAMES = {
    "chromosome": ("chromosome", "chrom", "chr"),
    "position": ("position", "pos"),
    "allele": ("allele",),
}


def dosages(calls: Any) -> Any:
    """How many alleles along the last axis are not the reference; NaN if one of them was not called.

    A haploid call counts twice, as in PLINK's files, which cannot tell it from a homozygous one.
    """
    calls = np.asarray(calls)
    counts = np.zeros(calls.shape[:-1], np.float32)
    missing = calls[..., 0] < 0
    for alleles in np.moveaxis(calls, -1, 0):
        counts += alleles > 0
        missing |= (alleles == _MISSING) | (alleles != alleles)
    counts[(calls[..., 1:2] == _PADDING).all(axis=-1)] *= 2
    counts[missing] = np.nan
    return counts


class Dosages:
    """Stored calls (variants, samples, ploidy) as a 2-D array."""

    ndim = 2
    dtype = np.dtype(np.float32)

    def __init__(self, calls: Any) -> None:
        self.calls = calls
        self.shape = calls.shape[:2]

    def __getitem__(self, key: Any) -> Any:
        return dosages(self.calls[key])


class _GenotypeReader:
    def __init__(self, calls: Any) -> None:
        self.calls = calls

    def read(self) -> Raw:
        return Raw(dosages(self.calls))


class _GenotypePart(Part):
    in_memory = True

    def __init__(self, names: Sequence[str], calls: Any) -> None:
        super().__init__(names)
        self.calls = calls

    def reader(self, columns: Ints) -> _GenotypeReader:
        return _GenotypeReader(self.calls[as_slice(columns)])


def held_calls(names: list[str], calls: xr.DataArray) -> Part:
    if is_dask_collection(calls.data):
        return DaskArrayPart(
            names, calls.data.rechunk({2: -1}).map_blocks(dosages, drop_axis=2, dtype=np.float32)
        )
    return _GenotypePart(names, calls.values)


def loci_in(described: Mapping[Any, Any], names: Sequence[Name]) -> pd.DataFrame:
    """From whatever a source says of its columns, their chromosome, position and allele."""
    spelt = {str(key).lower(): values for key, values in described.items()}
    found = {
        locus: np.asarray(spelt[key])
        for locus, keys in _LOCUS_NAMES.items()
        for key in keys[::-1]
        if key in spelt
    }
    if "chromosome" not in found or len(set(names)) < len(names):
        return pd.DataFrame()
    return pd.DataFrame(found, pd.Index(names, dtype=object))


def _variant_names(variants: pd.DataFrame) -> list[str]:
    """A variant with no id, or with another's, is named by its place."""
    counts = Counter(ids := variants["id"].tolist())
    if len(counts) == len(ids) and not {"", "."} & counts.keys():
        return ids
    if {"chromosome", "position"} <= set(variants):
        places = [
            f"{name}:{at}" for name, at in zip(variants["chromosome"], variants["position"], strict=True)
        ]
    else:
        places = [f"variant_{place}" for place in range(len(ids))]
    names = pd.Series(
        [
            place if id in ("", ".") else id if counts[id] == 1 else f"{id}@{place}"
            for id, place in zip(ids, places, strict=True)
        ]
    )
    repeat = names.groupby(names).cumcount()
    return names.where(repeat == 0, names + "#" + (repeat + 1).astype(str)).tolist()


def with_variants(
    people: Table | None,
    index: pd.Index | int,
    variants: pd.DataFrame,
    calls_part: Callable[[list[str]], Part],
) -> Table:
    """The people's own columns, and then one for each of `variants`, which has their ids and loci."""
    part = calls_part(_variant_names(variants))
    table = Table(
        [*(people.parts if people else []), part], index, auxiliary=list(people.auxiliary) if people else ()
    )
    table.calls[len(table.names) - len(variants) :] = True
    table.loci = variants.drop(columns="id").set_axis(pd.Index(part.names, dtype=object))
    if people:
        table.gap_causes = people.gap_causes
        table.typed_names = people.typed_names
    return table


def _texts(array: Any) -> list[str]:
    return [
        each.decode() if isinstance(each, bytes) else "" if pd.isna(each) else str(each)
        for each in np.asarray(array).tolist()
    ]


def _variants(dataset: xr.Dataset) -> pd.DataFrame:
    count = dataset.sizes["variants"]
    found: dict[str, Any] = {"id": _texts(dataset["variant_id"]) if "variant_id" in dataset else [""] * count}
    if "variant_contig" in dataset:
        contigs = dataset["variant_contig"].values.astype(np.int64)
        names = _texts(dataset["contig_id"]) if "contig_id" in dataset else dataset.attrs.get("contigs")
        found["chromosome"] = contigs.astype(str) if names is None else np.array(names)[contigs]
    if "variant_position" in dataset:
        found["position"] = dataset["variant_position"].values.astype(np.int64)
    if "variant_allele" in dataset:
        found["other"], *later = map(_texts, dataset["variant_allele"].values.T)
        alternates = zip(*later, strict=True)
        found["allele"] = [",".join(filter(None, each)) for each in alternates] or [""] * count
    return pd.DataFrame(found)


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
    labelled = "sample_id" in dataset.variables or "samples" in dataset.indexes
    index = (
        pd.Index(_texts(dataset["sample_id"]), name="sample_id")
        if "sample_id" in dataset
        else dataset.get_index("samples")
    )
    own = [
        name
        for name, each in dataset.data_vars.items()
        if "samples" in each.dims and "variants" not in each.dims and each.ndim <= 2 and name != "sample_id"
    ]
    people = dataset[own]
    for name in set(_CODED_BY_SGKIT) & set(own):
        if np.isin((values := people[name].values), (_MISSING, 1, 2)).all():
            people[name] = people[name].dims, np.where(values == _MISSING, np.nan, values)
    table = with_variants(
        others(people) if own else None,
        index if labelled else len(index),
        _variants(dataset),
        lambda names: calls_part(names, calls),
    )
    table.plain = not labelled
    return table
