"""The store that `convert` writes: parsed columns in a Zarr array, chunked by column."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.files.array_stores import StoredPart, StoredReader, incomplete_arrays, lost_chunk_warnings
from distcde.data.files.location import Witness
from distcde.data.files.spill import memory_limit
from distcde.data.names import listing
from distcde.data.raw import Form, Raw
from distcde.data.rows import storable_labels
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

MARKER = "distcde_table"
_FORMAT = 1
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_CELLS_PER_CHUNK = 2**20
_CELLS_PER_BLOCK = 2**21
_MEMORY_PER_CELL = 128
_MAX_CHUNK_WIDTH = 1024


def write_blocks(table: Table) -> list[slice]:
    """The runs of columns that are written at once: whole chunks, within a bounded amount of memory."""
    width = _chunk_width(table)
    # A source that is chunked by row is read whole for every block, so there blocks should be few.
    cells = max(_CELLS_PER_BLOCK, min(table.chunk * table.n, memory_limit() // _MEMORY_PER_CELL))
    step = max(1, cells // (width * max(1, table.n))) * width
    return [slice(start, min(start + step, len(table.names))) for start in range(0, len(table.names), step)]


def _chunk_width(table: Table) -> int:
    return max(1, min(_CELLS_PER_CHUNK // max(1, table.n), _MAX_CHUNK_WIDTH, len(table.names)))


def write_store(table: Table, folder: str, advance: Callable[[], None]) -> None:
    """xarray can open the result: `values[column, obs]`, and in `form` what each column's numbers mean."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

    p, width = len(table.names), _chunk_width(table)
    group = zarr.open_group(folder, mode="w", zarr_format=3)

    def vector(name: str, dim: str, content: Any, chunk: int = _CELLS_PER_CHUNK) -> None:
        dtype = str if content.dtype == object else content.dtype
        chunks = (max(1, min(chunk, len(content))),)
        codecs = [ZstdCodec(), Crc32cCodec()]
        array = group.create_array(
            name,
            shape=content.shape,
            dtype=dtype,
            chunks=chunks,
            dimension_names=[dim],
            compressors=codecs,
            config=_EVERY_CHUNK,
        )
        array[:] = content

    values = group.create_array(
        "values",
        shape=(p, table.n),
        dtype=np.float64,
        chunks=(width, max(1, min(table.n, _CELLS_PER_CHUNK))),
        fill_value=np.nan,
        dimension_names=["column", "obs"],
        # Shuffled bytes pack narrower types back down to about their own size.
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        config=_EVERY_CHUNK,
    )
    forms, single = np.full(p, "", dtype=object), np.zeros(p, dtype=bool)
    for block in write_blocks(table):
        raw = table.read(range(block.start, block.stop))
        values[block] = raw.numbers
        with np.errstate(over="ignore"):
            single[block] = ((raw.numbers.astype(np.float32) == raw.numbers) | np.isnan(raw.numbers)).all(
                axis=1
            )
        for column, form in raw.forms.items():
            forms[block.start + column] = json.dumps(
                {key: value for key, value in asdict(form).items() if key != "zoned" or value}
            )
        advance()
    vector("form", "column", forms, width)
    vector("single_precision", "column", single)
    numbered = all(isinstance(name, int) for name in table.names)
    vector(
        "column", "column", np.array(table.names) if numbered else np.array([*map(str, table.names)], object)
    )
    if not table.index.equals(pd.RangeIndex(table.n)):
        labels = storable_labels(table.index)
        vector("obs", "obs", labels.astype(str).astype(object) if labels.dtype.kind == "M" else labels)
    record = {
        "format": _FORMAT,
        "auxiliary": sorted(map(str, table.auxiliary)),
        "dated_index": table.index.dtype.kind == "M",
        "warnings": table.warnings,
        "notes": table.notes,
        "every_chunk_written": True,
        "calls": int(table.calls.sum()),  # they are the last columns
        "id": os.urandom(8).hex(),  # lets a worker tell this store from another of the same shape
    }
    group.attrs[MARKER] = json.dumps(record)


class _ConvertedReader:
    def __init__(self, values: StoredReader, forms: Any, single: bool) -> None:
        self.values, self.forms, self.single = values, forms, single

    def read(self) -> Raw:
        numbers = self.values.values(np.float32 if self.single else np.float64)
        forms = {}
        for place, text in enumerate(self.forms.oindex[self.values.columns].tolist()):
            if text:
                record = json.loads(text)
                levels = record.pop("levels")
                forms[place] = Form(None if levels is None else tuple(levels), **record)
        return Raw(numbers, forms)


class _ConvertedPart(Part):
    reads_rows = True

    def __init__(self, group: Any, witness: Witness) -> None:
        super().__init__(group["column"][:].tolist())
        values = group["values"]
        self.values = StoredPart(self.names, witness, values, 1, values.chunks)
        self.chunk, self.forms, self.single = self.values.chunk, group["form"], group["single_precision"][:]

    def reader(self, columns: Ints) -> _ConvertedReader:
        return _ConvertedReader(self.values.reader(columns), self.forms, bool(self.single[columns].all()))

    def row_readers(self, columns: Ints) -> Callable[[slice], _ConvertedReader]:
        single = bool(self.single[columns].all())
        return lambda rows: _ConvertedReader(self.values.reader(columns, rows), self.forms, single)


def converted_table(group: Any, witness: Witness) -> Table:
    record = json.loads(group.attrs[MARKER])
    if record["format"] > _FORMAT:
        raise InputError(
            f"{witness.location} was written by a newer distcde. Upgrade, or convert the file again."
        )
    if record.get("every_chunk_written") and (lost := incomplete_arrays(group)):
        raise InputError(
            f"Part of {listing(lost)} is missing from {witness.location.beside('')}. Copy or convert it "
            "again."
        )
    index = pd.RangeIndex(group["values"].shape[1])
    if "obs" in group:
        labels = group["obs"][:].tolist()
        index = pd.to_datetime(labels) if record["dated_index"] else pd.Index(labels)
    table = Table([_ConvertedPart(group, witness)], index, auxiliary=record["auxiliary"])
    table.warnings, table.notes = record["warnings"], record["notes"]
    if not record.get("every_chunk_written"):
        table.warnings += lost_chunk_warnings(group["values"])
    table.calls[len(table.calls) - record.get("calls", 0) :] = True
    return table


def is_converted(folder: Path) -> bool:
    try:
        return MARKER in json.loads((folder / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError):
        return False
