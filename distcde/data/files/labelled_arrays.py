"""Zarr and netCDF: variables along named dims, or one bare array."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.files.array_stores import StoredPart, lost_chunk_warnings, zarr_address
from distcde.data.files.location import Location, Witness, in_natural_order
from distcde.data.names import listing
from distcde.data.raw import float_type
from distcde.data.sources.arrays import dataset_table, variable_part
from distcde.data.sources.conventions import Valid, Validity, bare_attrs
from distcde.data.sources.data_file import DataFile
from distcde.data.sources.genotypes import CALLS, Dosages
from distcde.data.table import Part, Table
from distcde.errors import InputError

# A column of chunks this large is many blocks, each of which decompresses all of it.
_WASTEFUL_CELLS = 2**27


class _Decoded:
    """A bare array, unpacked and masked by its attributes as each piece is read."""

    ndim = 2

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = array.shape
        self.attrs = bare_attrs(array.attrs, array.fill_value if array.metadata.zarr_format == 2 else None)
        empty = self._decode(np.zeros((1, 1), array.dtype))
        self.validity = Validity.of(empty, netcdf=False)
        self.dtype = float_type(empty.dtype) if self.validity else empty.dtype

    def _decode(self, values: Any) -> xr.DataArray:
        variable = xr.Variable(("row", "column"), values, self.attrs, {"source": "", "dtype": values.dtype})
        return xr.decode_cf(xr.Dataset({"values": variable}), decode_timedelta=False)["values"]

    def __getitem__(self, key: Any) -> Any:
        values = self._decode(self.array[key]).values if self.attrs else self.array[key]
        return self.validity.mask(values) if self.validity else values


def _chosen_group(options: DataFile, filled: list[str]) -> str:
    """`filled` are the groups that have variables, with "" for the root."""
    if options.member is None and ("" in filled or not filled):
        return ""
    return replace(options, member=options.member and options.member.strip("/")).choose_member(
        [each for each in filled if each]
    )


def _with_other_groups(table: Table, filled: list[str], group: str, options: DataFile) -> Table:
    if options.member is None and (others := [each for each in filled if each != group]):
        table.unread += others
        table.warnings.append(f"The groups {listing(others)} were not read. To read one, set `member`.")
    return table


def zarr_table(
    folder: Location, node: Any, witness: Witness, options: DataFile, wanted: Sequence[Any]
) -> Table:
    if hasattr(node, "shape"):
        if node.ndim != 2:
            raise InputError(
                f"The array in {folder} must have rows and columns, but its shape is {node.shape}."
            )
        table = Table(
            [StoredPart(range(node.shape[1]), witness, _Decoded(node), 0, node.chunks)],
            int(node.shape[0]),
            plain=True,
        )
        table.warnings += lost_chunk_warnings(node)
        return _advised(table)
    filled = sorted(
        {name.rpartition("/")[0] for name, each in node.members(max_depth=None) if hasattr(each, "shape")}
    )
    group = _chosen_group(options, filled)
    try:
        raw = xr.open_dataset(
            zarr_address(folder),
            engine="zarr",
            group=group or None,
            cache=False,
            consolidated=False,
            decode_cf=False,
        )
    except KeyError as error:
        raise InputError(
            f"The arrays in {folder} have no dimension names. Write the store with xarray, or give the "
            "path of one 2-D array inside it."
        ) from error
    for name, variable in raw.variables.items():
        variable.encoding.setdefault("source", str(folder))
        # Zarr 2's default only says what an unwritten chunk holds. And calls have their own codes.
        if name == CALLS or (node.metadata.zarr_format == 2 and not variable.attrs.get("_FillValue", True)):
            variable.attrs.pop("_FillValue", None)
    dataset = xr.decode_cf(raw, concat_characters=CALLS not in raw)  # Alleles are single letters.
    # A store lists its arrays in no fixed order.
    dataset = dataset[in_natural_order(list(map(str, dataset.data_vars)))]
    table = _lazy_table(dataset, witness, wanted, netcdf=False)
    # In the genotype layout, masks and flags that hold only zeros are the rule.
    unused = [
        name for name in dataset.variables if CALLS in dataset and name not in (CALLS, *table.positions)
    ]
    table.warnings += lost_chunk_warnings(node[group] if group else node, unused)
    return _with_other_groups(table, filled, group, options)


def _netcdf_groups(file: Location) -> list[str]:
    import h5py

    found = set()
    with file.open() as content, h5py.File(content, "r") as root:

        def note(name: str, each: Any) -> None:
            if isinstance(each, h5py.Dataset) and each.attrs.get("CLASS") != b"DIMENSION_SCALE":
                found.add(name.rpartition("/")[0])

        root.visititems(note)
    return sorted(found)


def netcdf_table(file: Location, options: DataFile, wanted: Sequence[Any], *, classic: bool) -> Table:
    source = file.path if file.is_local else file.fs.open(file.path, "rb")
    if classic:  # SciPy's reader maps the whole file, so there is nothing to gain from workers
        with xr.open_dataset(source, engine="scipy") as dataset:
            for variable in dataset.variables.values():
                variable.encoding.setdefault("source", str(file))
            return dataset_table(dataset.load(), wanted)
    filled = _netcdf_groups(file)
    group = _chosen_group(options, filled)
    dataset = xr.open_dataset(source, engine="h5netcdf", group=group or None, cache=False)
    return _with_other_groups(
        _lazy_table(dataset, Witness(file), wanted, netcdf=True), filled, group, options
    )


def _lazy_table(dataset: xr.Dataset, witness: Witness, wanted: Sequence[Any], netcdf: bool) -> Table:
    if "distcde_version" in dataset.attrs:
        raise InputError(f"{witness.location} is a saved result, not data. Open it with distcde.load.")

    def chunks(array: xr.DataArray) -> Any:
        return array.encoding.get("chunks") or array.encoding.get("chunksizes")

    def make_part(names: list[Any], array: xr.DataArray, dim: Hashable) -> Part:
        if array.name in dataset.indexes or not array.encoding:  # it is in memory already
            return variable_part(names, array, dim)
        validity = Validity.of(array, netcdf)
        stored = Valid(array.variable, validity) if validity else array.variable
        return StoredPart(names, witness, stored, array.dims.index(dim), chunks(array))

    def calls_part(names: list[str], calls: xr.DataArray) -> Part:
        return StoredPart(names, witness, Dosages(calls.variable), 1, chunks(calls))

    return _advised(dataset_table(dataset, wanted, make_part, calls_part))


def _advised(table: Table) -> Table:
    if table.chunk * table.n > _WASTEFUL_CELLS and table.chunk > 1:
        table.warnings.append(
            f"The store's chunks are {table.chunk:,} columns wide, so each is decompressed many times. "
            "A copy made with `distcde convert` is read faster."
        )
    return table
