"""Tables made of arrays: an xarray Dataset, a mapping of names to arrays, or one bare array."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask import is_dask_collection
from scipy.sparse import issparse

from distcde.data.matching import align
from distcde.data.parse import in_native_order, unmasked
from distcde.data.raw import float_type
from distcde.data.sources.conventions import Validity
from distcde.data.sources.dask_collections import DaskArrayPart
from distcde.data.sources.genotypes import CALLS, genotype_table, held_calls, loci_in
from distcde.data.sources.pandas_frames import SeriesPart, array_part
from distcde.data.sources.sparse import SparsePart
from distcde.data.table import Part, Table
from distcde.errors import InputError

PartMaker = Callable[[list[Any], xr.DataArray, Hashable], Part]


def array_columns(names: list[Any], data: Any, axis: int) -> Part:
    """The columns of a 1-D or 2-D array whose rows run along `axis`."""
    if isinstance(data, pd.api.extensions.ExtensionArray):
        return SeriesPart(names, [data])
    if issparse(data):
        return SparsePart(names, data.reshape(-1, 1) if data.ndim == 1 else data.T if axis else data)
    data = data[None, :] if data.ndim == 1 else data if axis == 1 else data.T
    return DaskArrayPart(names, data) if is_dask_collection(data) else array_part(names, np.asarray(data))


def variable_part(names: list[Any], variable: xr.DataArray, dim: Hashable) -> Part:
    data = variable.data
    validity = Validity.of(variable, netcdf="chunks" not in variable.encoding)
    if validity and is_dask_collection(data):
        data = data.map_blocks(
            lambda block: validity.mask(block).astype(float_type(block.dtype)), dtype=float_type(data.dtype)
        )
    elif validity:
        data = validity.mask(np.asarray(data))
    return array_columns(names, data, variable.dims.index(dim))


def dataset_table(
    dataset: xr.Dataset,
    wanted: Sequence[Any],
    make_part: PartMaker = variable_part,
    calls_part: Any = held_calls,
) -> Table:
    """`wanted` are the names, or Series, of columns that will be asked for: they show which dim is rows."""
    if CALLS in dataset:
        return genotype_table(dataset, lambda own: _along(own, "samples", make_part), calls_part)
    return _along(dataset, _observation_dim(dataset, wanted), make_part)


def _along(dataset: xr.Dataset, dim: Hashable, make_part: PartMaker) -> Table:
    along = {name: dataset[name] for name, variable in dataset.variables.items() if dim in variable.dims}
    tables = {name: array for name, array in along.items() if array.ndim == 2 and name in dataset.data_vars}
    sharing = Counter(other for array in tables.values() for other in array.dims)
    parts = []
    auxiliary = []
    loci = []
    for name, array in along.items():
        if name in tables:
            other = array.dims[1 - array.dims.index(dim)]
            labels = dataset.get_index(other).tolist()
            if other not in dataset.indexes or sharing[other] > 1:
                labels = [f"{name}_{label}" for label in labels]
            parts.append(make_part(labels, array, dim))
            described = {key: each for key, each in dataset.variables.items() if each.dims == (other,)}
            loci.append(loci_in(described, parts[-1].names))
        elif array.ndim == 1:
            parts.append(make_part([name], array, dim))
            if name in dataset.coords:
                auxiliary.extend(parts[-1].names)
    labelled = dim in dataset.indexes
    index = dataset.get_index(dim) if labelled else int(dataset.sizes[dim])
    table = Table(parts, index, auxiliary=auxiliary, plain=not labelled)
    if loci := [each for each in loci if len(each)]:
        table.loci = pd.concat(loci)
    table.unread = [str(name) for name, array in along.items() if array.ndim > 2]
    table.warnings.extend(
        f"Variable {name!r} has {along[name].ndim} dims and was not used; only 1-D and 2-D variables hold "
        "columns."
        for name in table.unread
    )
    return table


def _observation_dim(dataset: xr.Dataset, wanted: Sequence[Any]) -> Hashable:
    names = [item for item in wanted if isinstance(item, str | int | np.integer)]
    for name in names:
        if name in dataset.variables and dataset.variables[name].ndim == 1:
            return dataset.variables[name].dims[0]
    shapes = [variable.dims for variable in dataset.data_vars.values() if variable.ndim in (1, 2)]
    dims = list(dict.fromkeys(dim for shape in shapes for dim in shape))
    for item in wanted:
        if isinstance(item, pd.Series):
            fitting = [dim for dim in dims if dim == item.index.name] or [
                dim for dim in dims if dim in dataset.indexes and dataset.indexes[dim].isin(item.index).any()
            ]
            fitting = fitting or [dim for dim in dims if dataset.get_index(dim).equals(item.index)]
        else:
            fitting = [
                shape[1 - axis]
                for shape in shapes
                if len(shape) == 2
                for axis in (0, 1)
                if shape[axis] in dataset.indexes and item in names and item in dataset.indexes[shape[axis]]
            ]
        if len(set(fitting)) == 1:
            return fitting[0]
    if not dims:
        raise InputError("The Dataset has no 1-D or 2-D variable to take columns from.")
    shared = [dim for dim in dims if all(dim in shape for shape in shapes)]
    if len(shared) == 1:
        return shared[0]
    if "obs" in dims:
        return "obs"
    asked = f"it has no variable or column called {names[0]!r}, and " if names else ""
    raise InputError(
        f"Cannot tell which dim of the Dataset holds the observations: {asked}its dims are {dims}. "
        "Check the name, or call that dim 'obs'."
    )


def mapping_table(mapping: Mapping[Any, Any], wanted: Sequence[Any]) -> Table:
    """Plain arrays are matched by position, Series and DataFrames by label. Rows run down a 2-D array."""
    if mapping and all(isinstance(value, xr.DataArray) for value in mapping.values()):
        try:
            aligned = xr.align(*mapping.values(), join="exact")
            dataset = xr.Dataset(dict(zip(mapping, aligned, strict=True)))
        except ValueError as error:
            raise InputError(f"The arrays in the mapping do not line up: {error}") from error
        return dataset_table(dataset, wanted)
    parts: list[Part] = []
    index = None
    lengths = {}
    for name, value in mapping.items():
        if isinstance(value, xr.DataArray):
            value = value.to_pandas() if value.indexes and value.ndim <= 2 else value.data
        if isinstance(value, pd.Series | pd.DataFrame):
            index = value.index if index is None else index
            first = Table([SeriesPart(["(first)"], [None])], index)
            rows = align(pd.Series(0, value.index, name=name), first, allow_gaps=False)
            frame = value.to_frame(name) if value.ndim == 1 else value
            columns = [in_native_order(column).iloc[rows] for _, column in frame.items()]
            parts.append(SeriesPart(frame.columns.tolist(), columns))
            lengths[name] = len(rows)
            continue
        array = _as_array(name, value)
        names = [name] if array.ndim == 1 else [f"{name}_{column}" for column in range(array.shape[1])]
        parts.append(array_columns(names, array, 0))
        lengths[name] = int(array.shape[0])
    by_length = {length: name for name, length in lengths.items()}
    if len(by_length) > 1:
        found = ", ".join(f"{name!r} has {length:,}" for length, name in by_length.items())
        raise InputError(f"The arrays in the mapping must have the same number of rows, but {found}.")
    return Table(parts, next(iter(by_length), 0) if index is None else index, plain=index is None)


def _as_array(name: Any, value: Any) -> Any:
    if is_dask_collection(value):
        value = value.to_dask_array(lengths=True) if hasattr(value, "to_dask_array") else value
        value = value.copy().compute_chunk_sizes() if np.isnan(value.shape).any() else value
    elif isinstance(value, np.ma.MaskedArray):
        value = unmasked(value)
    elif isinstance(value, list | tuple) and np.ndim(np.array(value, dtype=object)) == 1:
        value = pd.Series(value, dtype=object).to_numpy()  # NumPy alone would turn [1, "a", nan] into text
    elif not isinstance(value, pd.api.extensions.ExtensionArray) and not issparse(value):
        value = np.atleast_1d(np.asarray(value))
    if value.ndim > 2:
        raise InputError(f"Array {name!r} has {value.ndim} dimensions; give 1-D columns or a 2-D table.")
    return value


def array_table(array: Any) -> Table:
    """A 2-D array's columns are called 0, 1, ...; a structured array's by its fields."""
    if array.dtype.names:
        return mapping_table({name: array[name] for name in array.dtype.names}, ())
    if array.ndim != 2:
        raise InputError(f"An array of data must have rows and columns, but its shape is {array.shape}.")
    array = _as_array("data", array)
    return Table([array_columns(list(range(array.shape[1])), array, 0)], int(array.shape[0]), plain=True)


def annotated_table(obs: pd.DataFrame, var: pd.DataFrame, genes: Part | None) -> Table:
    """AnnData's `obs` columns, and then those of its `X`."""
    own = [SeriesPart(obs.columns.tolist(), [column for _, column in obs.items()])] if obs.shape[1] else []
    if genes is None:
        raise InputError("The AnnData has no X. Put the layer to screen there.")
    table = Table([*own, genes], obs.index)
    table.loci = loci_in(dict(var.items()), genes.names)
    # Gene symbols do repeat, and no one of them should stop a screen of the rest.
    table.expects_namesakes = True
    return table
