"""Arrays on disk, of which each worker reads only its own columns."""

import os
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distcde.data.files.location import Location, Witness, locate
from distcde.data.names import listing
from distcde.data.parse import parse_rows
from distcde.data.raw import Raw
from distcde.data.sources.arrays import array_table
from distcde.data.sources.dask_collections import DaskArrayPart
from distcde.data.table import Part, Table, as_slice
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

# Stored cells that one read may touch: it bounds the memory whatever way the store is chunked.
_CELLS_PER_READ = 2**22
_GAP_WORTH_READING = 16
_CELLS_PER_STRIP = 2**15
_MIN_STRIP = 64
_EVERY_ROW = slice(None)
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


class StoredReader:
    """Columns of anything that can be sliced and pickled without being loaded. Rows run along `axis`."""

    def __init__(
        self,
        witness: Witness,
        array: Any,
        axis: int,
        chunks: tuple[int, int],
        columns: Ints,
        rows: slice = _EVERY_ROW,
    ) -> None:
        self.witness = witness
        self.array = array
        self.axis = axis
        self.chunks = chunks
        self.columns = columns
        self.rows = range(array.shape[axis if array.ndim == 2 else 0])[rows]

    def read(self) -> Raw:
        # Text has no fixed length until it has been read.
        return parse_rows(self.values(self.array.dtype if self.array.dtype.kind in "biufMm" else object))

    def values(self, dtype: DTypeLike) -> NDArray[Any]:
        # Checked first, because Zarr reads a store that is not there as all missing values.
        with self.witness.open():
            try:
                return (
                    self._in_tiles(dtype)
                    if self.array.ndim == 2
                    else np.asarray(self.array[self.rows.start : self.rows.stop])[None]
                )
            except (OSError, RuntimeError, ValueError) as error:
                raise InputError(
                    f"Cannot read the data in {self.witness.location} ({error}). Write or copy it again."
                ) from error

    def _in_tiles(self, dtype: DTypeLike) -> NDArray[Any]:
        n = len(self.rows)
        above = self.rows.start
        (width, height) = self.chunks
        values = np.empty((len(self.columns), n), dtype)
        order = np.argsort(self.columns)
        ascending = self.columns[order]
        widest = max(1, _CELLS_PER_READ // (width * height)) * width
        apart = (np.diff(ascending) > max(width, _GAP_WORTH_READING)) | (np.diff(ascending // widest) > 0)
        for places in np.split(order, np.flatnonzero(apart) + 1):
            wanted = self.columns[places]
            first, last = int(wanted[0]), int(wanted[-1])
            touched = (last // width - first // width + 1) * width
            step = max(1, _CELLS_PER_READ // (touched * height)) * height
            for start in range(0, n, step):
                rows, span = slice(start, start + step), slice(first, last + 1)
                stored = slice(above + start, above + min(start + step, n))
                tile = np.asarray(self.array[(span, stored) if self.axis else (stored, span)])
                tile = tile if self.axis else tile.T
                target = values[:, rows]
                source = as_slice(wanted - first)
                into = as_slice(places)
                # Transposing in strips that fit the cache is several times quicker.
                strip = step if self.axis else max(_MIN_STRIP, _CELLS_PER_STRIP // len(tile))
                for top in range(0, tile.shape[1], strip):
                    target[into, top : top + strip] = tile[source, top : top + strip]
        return values


class StoredPart(Part):
    reads_rows = True

    def __init__(
        self, names: Sequence[Any], witness: Witness, array: Any, axis: int, chunks: Sequence[int] | None
    ) -> None:
        """`chunks` is the shape of a stored chunk, or None for an array that is stored whole."""
        super().__init__(names)
        self.witness = witness
        self.array = array
        self.axis = axis
        self.chunks = (chunks[1 - axis], chunks[axis]) if chunks and array.ndim == 2 else (1, 1)
        self.chunk = min(self.chunks[0], max(1, len(names)))

    def reader(self, columns: Ints, rows: slice = _EVERY_ROW) -> StoredReader:
        return StoredReader(self.witness, self.array, self.axis, self.chunks, columns, rows)

    def row_readers(self, columns: Ints) -> Callable[[slice], StoredReader]:
        return partial(self.reader, columns)


def zarr_marker(folder: Location) -> Location | None:
    return next((folder / name for name in _ZARR_MARKERS if folder.fs.exists((folder / name).path)), None)


def watch_source(table: Table, source: Any) -> Table:
    """Have the Dask arrays of a Dataset that came from a local Zarr store notice a worker that lacks it."""
    lazy = [part for part in table.parts if isinstance(part, DaskArrayPart)]
    if (
        lazy
        and isinstance(source, str)
        and os.path.isdir(source)
        and (marker := zarr_marker(locate(source)[0]))
    ):
        witness = Witness(marker)
        for part in lazy:
            part.source = witness
    return table


def open_zarr(folder: Location) -> Any:
    import zarr

    return zarr.open(zarr_address(folder), mode="r")


def zarr_address(folder: Location) -> Any:
    return folder.path if folder.is_local else folder.fs.get_mapper(folder.path)


def incomplete_arrays(node: Any, depth: int | None = 0) -> list[str]:
    """Zarr reads a chunk that is not there as all fill values, and says nothing."""
    members = (
        [(node.basename or "the array", node)] if hasattr(node, "shape") else node.members(max_depth=depth)
    )
    return sorted(
        name
        for name, each in members
        if hasattr(each, "shape") and each.size and each.nchunks_initialized < each.nchunks
    )


def lost_chunk_warnings(node: Any, ignored: Collection[Any] = (), depth: int | None = 0) -> list[str]:
    if not (names := [name for name in incomplete_arrays(node, depth) if name not in ignored]):
        return []
    return [
        f"Some chunks of {listing(names)} are not in the store, and were read as its fill value. That is "
        "right if the writer left out chunks with nothing else in them, and wrong if a copy lost them."
    ]


class _MappedFile:
    """Maps the file anew for each slice: pages that stay mapped count against a worker's memory limit."""

    def __init__(self, path: str, mapped: NDArray[Any]) -> None:
        self.path = path
        self.shape = mapped.shape
        self.ndim = mapped.ndim
        self.dtype = mapped.dtype

    def __getitem__(self, key: Any) -> NDArray[Any]:
        return np.load(self.path, mmap_mode="r")[key]


def npy_table(file: Location) -> Table:
    if not file.is_local:
        with file.stream() as content:
            return array_table(np.load(content))
    mapped = np.load(file.path, mmap_mode="r")
    if mapped.dtype.names or mapped.ndim != 2:
        return array_table(np.array(mapped))
    part = StoredPart(range(mapped.shape[1]), Witness(file), _MappedFile(file.path, mapped), 0, None)
    # Reading any cell maps its neighbours on disk: a stretch of its column, or of its row.
    part.chunks = (1, max(1, len(mapped))) if mapped.flags.f_contiguous else (min(mapped.shape[1], 2**15), 1)
    return Table([part], len(mapped), plain=True)
