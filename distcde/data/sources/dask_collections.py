"""Tables that are Dask collections, whatever their chunking."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from dask import compute, delayed
from scipy.sparse import issparse

from distcde.data.files.location import Witness
from distcde.data.parse import parse_rows, unmasked
from distcde.data.raw import Raw
from distcde.data.sources.pandas_frames import frame_table
from distcde.data.table import Part, Table, as_slice, refuse_duplicates
from distcde.errors import InputError
from distcde.kernels.kinds import Ints


class _Chunks:
    """Computed chunks of a 2-D array, as nested lists."""

    def __init__(self, chunks: list[list[Any]]) -> None:
        self.chunks = chunks

    def read(self) -> Raw:
        return parse_rows(
            np.block(
                [
                    [chunk.toarray() if issparse(chunk) else unmasked(chunk) for chunk in row]
                    for row in self.chunks
                ]
            )
        )


def _unless_unseen(chunk: Any, source: Witness) -> Any:
    """Zarr reads a store that is not there as all fill values, so a chunk of one value needs a check."""
    if chunk.size and (pd.isna(chunk).all() or (chunk == chunk.flat[0]).all()):
        with source.open():
            pass
    return chunk


class DaskArrayPart(Part):
    """`array[column, row]`."""

    #: The Zarr store that the array was opened from, if any.
    source: Witness | None = None

    def __init__(self, names: Sequence[Any], array: Any) -> None:
        super().__init__(names)
        self.array = array
        self.chunk = max(1, *array.chunks[0])

    def reader(self, columns: Ints) -> Any:
        return self._reader(self.array[as_slice(columns)])

    def row_readers(self, columns: Ints) -> Callable[[slice], Any]:
        return lambda rows: self._reader(self.array[as_slice(columns)][:, rows])

    def row_edges(self) -> Ints:
        return np.cumsum([0, *self.array.chunks[1]])

    def _reader(self, piece: Any) -> Any:
        if self.source is not None:
            piece = piece.map_blocks(_unless_unseen, self.source, meta=np.empty((0, 0), piece.dtype))
        # Optimising each piece alone fuses its slice with the read. Otherwise the pieces would share
        # whole chunks, and a row-chunked array would be held in memory until the last piece was cut.
        return delayed(_Chunks)(piece.to_delayed(optimize_graph=True).tolist())


class _Partitions:
    """Computed partitions of a few columns, followed by a column whose content is known."""

    def __init__(self, partitions: list[pd.DataFrame], names: list[Any], witness: Any, digest: str) -> None:
        self.partitions = partitions
        self.names = names
        self.witness = witness
        self.digest = digest

    def read(self) -> Raw:
        frame = concatenate(self.partitions)
        if _digest(frame[self.witness]) != self.digest:
            raise InputError(
                "The Dask DataFrame gave other rows, or another row order, when it was computed again, as "
                "it may after a merge, a shuffle or a change to its files. Call .persist() on it, or write "
                "it to Parquet, and pass that."
            )
        return frame_table(frame[self.names]).read(range(len(self.names)))


class _DaskFramePart(Part):
    def __init__(self, frame: Any, witness: Any, digest: str) -> None:
        super().__init__(frame.columns.tolist())
        self.frame = frame
        self.witness = witness
        self.digest = digest
        self.chunk = len(self.names)  # partitions may have to be made whole for any one column

    def reader(self, columns: Ints) -> Any:
        names = self.frame.columns[columns].tolist()
        piece = self.frame[names if self.witness in names else [*names, self.witness]]
        return delayed(_Partitions)(piece.to_delayed(optimize_graph=True), names, self.witness, self.digest)


def dask_frame_table(frame: Any, wanted: Sequence[Any]) -> Table:
    """Each block of columns is computed on its own, so each is checked to have the same rows in order."""
    refuse_duplicates(Part(frame.columns.tolist()).names)
    named = [item for item in wanted if isinstance(item, str | int) and item in frame.columns]
    witness = named[0] if named else frame.columns[0]
    column = concatenate(list(compute(*frame[[witness]].to_delayed())))[witness]
    return Table([_DaskFramePart(frame, witness, _digest(column))], column.index)


def concatenate(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack pieces of a table; a categorical stays one even if the pieces saw different levels."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    whole = pd.concat(frames)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and not isinstance(whole[name].dtype, pd.CategoricalDtype):
            whole[name] = whole[name].astype("category")
    return whole


def _digest(column: pd.Series) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(column).to_numpy().tobytes()).hexdigest()
