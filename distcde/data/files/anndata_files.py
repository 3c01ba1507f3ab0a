"""AnnData in .h5ad or Zarr. anndata reads the annotations, and each worker its own columns of X."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from distcde.data.files.array_stores import StoredPart, lost_chunk_warnings, open_zarr
from distcde.data.files.location import Location, Witness
from distcde.data.raw import Raw
from distcde.data.sources.arrays import annotated_table
from distcde.data.sources.sparse import dense_columns
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.extras import optional
from distcde.kernels.kinds import Ints

# A matrix that is stored by row must be read whole for any column. So each process keeps a slab of
# neighbouring columns, with about this many values, for the blocks that follow.
_VALUES_PER_SLAB = 10_000_000
# It passes through memory this many values at a time.
_VALUES_PER_READ = 2_000_000
_slab_lock = threading.Lock()
_slab: dict[tuple[str, int], csc_array] = {}


@contextmanager
def _opened(place: Location) -> Iterator[Any]:
    import h5py

    if place.fs.isdir(place.path):
        yield open_zarr(place)
    elif place.is_local:
        with h5py.File(place.path, "r") as file:
            yield file
    else:
        with place.open() as content, h5py.File(content, "r") as file:
            yield file


def _is_old(root: Any) -> bool:
    """Before anndata 0.7, annotations were arrays of records."""
    return all(getattr(getattr(root[name], "dtype", None), "names", None) for name in ("obs", "var"))


def is_h5ad(file: Location) -> bool:
    with _opened(file) as root:
        return "obs" in root and "var" in root and ("_index" in root["obs"].attrs or _is_old(root))


class _DenseX:
    ndim = 2

    def __init__(self, place: Location, stored: Any) -> None:
        self.place = place
        self.shape = stored.shape
        self.dtype = stored.dtype

    def __getitem__(self, key: Any) -> Any:
        with _opened(self.place) as root:
            return root["X"][key]


def _anndata(name: str) -> Any:
    return getattr(optional("anndata.io", "genomics", "AnnData"), name)


def _runs(stored: Any, start: int, stop: int) -> Iterator[csr_array]:
    """Some of a compressed matrix's rows, or of its columns if it is stored so, a few at a time."""
    matrix = _anndata("sparse_dataset")(stored)
    step = max(1, _VALUES_PER_READ * stored["indptr"].shape[0] // max(stored["data"].shape[0], 1))
    for first in range(start, stop, step):
        span = slice(int(first), int(min(first + step, stop)))
        run = matrix[span] if matrix.format == "csr" else matrix[:, span].T
        run.check_format()  # an index out of range would be written out of bounds
        yield csr_array(run)


@dataclass(frozen=True)
class _SparseX:
    """`key` is new for each call, so that no slab outlives the content that it was read from."""

    witness: Witness
    place: Location
    shape: tuple[int, int]
    by_row: bool
    slab: int
    key: str

    def _scan(self, columns: Ints | slice, rows: slice) -> csc_array:
        with _opened(self.place) as root:
            runs = _runs(root["X"], *rows.indices(self.shape[0])[:2])
            return vstack([run[:, columns] for run in runs], format="csr").tocsc()

    def _from_slab(self, slab: int, columns: Ints) -> csc_array:
        with _slab_lock:
            if (self.key, slab) not in _slab:
                _slab.clear()
                _slab[self.key, slab] = self._scan(
                    slice(slab * self.slab, (slab + 1) * self.slab), slice(None)
                )
            return _slab[self.key, slab][:, columns - slab * self.slab]

    def read(self, columns: Ints, rows: slice) -> csc_array:
        if not self.by_row:
            ascending, places = np.unique(columns, return_inverse=True)
            spans = np.split(ascending, np.flatnonzero(np.diff(ascending) > 1) + 1)
            with _opened(self.place) as root:
                runs = [run[:, rows] for span in spans for run in _runs(root["X"], span[0], span[-1] + 1)]
            return vstack(runs, format="csr")[places].T
        slabs = np.unique(columns // self.slab)
        return (
            self._from_slab(slabs[0], columns)
            if len(slabs) == 1 and rows == slice(None)
            else self._scan(columns, rows)
        )


@dataclass(frozen=True)
class _SparseXReader:
    matrix: _SparseX
    columns: Ints
    rows: Any

    def read(self) -> Raw:
        with self.matrix.witness.open():
            try:
                return dense_columns(self.matrix.read(self.columns, self.rows))
            except (OSError, RuntimeError, ValueError) as error:
                raise InputError(
                    f"Cannot read X in {self.matrix.place} ({error}). Write or copy it again."
                ) from error


class _SparseXPart(Part):
    def __init__(self, names: Sequence[Any], matrix: _SparseX) -> None:
        super().__init__(names)
        self.matrix = matrix
        self.chunk = matrix.slab if matrix.by_row else 1

    def reader(self, columns: Ints) -> _SparseXReader:
        return _SparseXReader(self.matrix, columns, slice(None))

    def row_readers(self, columns: Ints) -> Callable[[slice], _SparseXReader]:
        return lambda rows: _SparseXReader(self.matrix, columns, rows)


def stored_matrix(witness: Witness, place: Location, names: Sequence[Any]) -> Part | None:
    with _opened(place) as root:
        if "X" not in root:
            return None
        stored = root["X"]
        if hasattr(stored, "shape"):
            return (
                StoredPart(names, witness, _DenseX(place, stored), 0, stored.chunks) if stored.shape else None
            )
        matrix = _anndata("sparse_dataset")(stored)
        (n, p) = map(int, matrix.shape)
        by_row = matrix.format == "csr"
        slab = int(np.clip(p * _VALUES_PER_SLAB // max(stored["data"].shape[0], 1), 1, p))
    return _SparseXPart(names, _SparseX(witness, place, (n, p), by_row, slab, uuid.uuid4().hex))


def anndata_file_table(witness: Witness, place: Location) -> Table:
    read = _anndata("read_elem")
    lost = []
    with _opened(place) as root:
        if _is_old(root):  # Only the reader of whole files knows these, and it loads every layer too.
            with place.local_copy() as path:
                whole = optional("anndata", "genomics", "AnnData").read_h5ad(path, backed="r")
                obs, var = whole.obs, whole.var
                whole.file.close()
        else:
            obs, var = read(root["obs"]), read(root["var"])
        for name in ("obs", "var", "X") if place.fs.isdir(place.path) else ():
            lost += (
                lost_chunk_warnings(root[name], _unwritten_masks(root[name]), None) if name in root else []
            )
    table = annotated_table(obs, var, stored_matrix(witness, place, var.index.tolist()))
    table.warnings += lost
    return table


def _unwritten_masks(node: Any) -> list[str]:
    """The mask of a column that has no gaps is all false, and so is never written."""
    members = () if hasattr(node, "shape") else node.members(max_depth=None)
    return [name for name, each in members if name.endswith("/mask") and not each.nchunks_initialized]
