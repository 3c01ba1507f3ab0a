"""The one door through which data comes in."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from dask import is_dask_collection
from scipy.sparse import issparse

from distcde.data.files.anndata_files import stored_matrix
from distcde.data.files.array_stores import watch_source
from distcde.data.files.formats import file_table
from distcde.data.files.location import Witness, locate
from distcde.data.joining import Join, join_tables, source_name
from distcde.data.sources.arrays import (
    annotated_table,
    array_columns,
    array_table,
    dataset_table,
    mapping_table,
)
from distcde.data.sources.arrow import arrow_table
from distcde.data.sources.dask_collections import dask_frame_table
from distcde.data.sources.data_file import DataFile
from distcde.data.sources.pandas_frames import frame_table
from distcde.data.table import Table
from distcde.errors import InputError


def _anndata_table(data: Any) -> Table:
    if data.isbacked and not data.is_view:
        file = locate(data.filename)[0]
        return annotated_table(
            data.obs, data.var, stored_matrix(Witness(file), file, data.var_names.tolist())
        )
    matrix = data.to_memory().X if data.isbacked else data.X
    return annotated_table(
        data.obs, data.var, None if matrix is None else array_columns(data.var_names.tolist(), matrix, 0)
    )


def _joined_table(join: Join, wanted: Sequence[Any], scratch: str | None) -> Table:
    data = open_table(join.data, [*wanted, *(ours for ours, _ in join.on)], scratch)
    others = []
    # The names of the row labels, such as IID, help to find a file's header.
    keys = [theirs for _, theirs in join.on]
    if not keys:
        keys = [name for name in data.index.names if name]
        if data.calls.any():
            keys.append("IID")
    for place, source in enumerate(join.others):
        name = source_name(source, place)
        if isinstance(source, pd.Series) and source.name is not None:
            source = source.to_frame()
        try:
            others.append((name, open_table(source, [*wanted, *keys], scratch)))
        except InputError as error:
            raise InputError(f"In {name}, given as `join`: {error}") from error
    return join_tables(data, others, join.on)


def open_table(data: Any, wanted: Sequence[Any] = (), scratch: str | None = None) -> Table:
    """Any accepted form of `data` as a `Table`. `wanted` are names, or Series, that will be asked for.

    With a `scratch` folder, a file that is read row by row waits on disk there, not in memory.
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, Join):
        return _joined_table(data, wanted, scratch)
    if isinstance(data, str | os.PathLike | DataFile):
        return file_table(data if isinstance(data, DataFile) else DataFile(data), wanted, scratch)
    if any(each.__name__ == "AnnData" for each in type(data).__mro__):
        return _anndata_table(data)
    if isinstance(data, pd.DataFrame):
        return frame_table(data)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="data" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return watch_source(dataset_table(data, wanted), data.encoding.get("source"))
    if isinstance(data, Mapping) and not issparse(data):
        return mapping_table(data, wanted)
    if is_dask_collection(data) and hasattr(data, "columns"):
        return dask_frame_table(data, wanted)
    if (
        isinstance(data, np.ndarray)
        or issparse(data)
        or (is_dask_collection(data) and hasattr(data, "chunks"))
    ):
        return array_table(data)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return arrow_table(pa.table(data))
    raise InputError(
        f"The data is a {type(data).__name__}, which is not a table. Pass a pandas, Dask, Polars or Arrow "
        "table, an xarray Dataset, AnnData, a mapping of names to arrays, or a path."
    )
