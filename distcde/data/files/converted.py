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
from distcde.data.keys import is_count
from distcde.data.names import listing
from distcde.data.raw import ColumnForm, Raw
from distcde.data.rows import storable_labels
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

MARKER = "distcde_table"
# Format 2 names the levels of the row labels, and marks genotypes wherever they stand.
_FORMAT = 2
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

    p = len(table.names)
    width = _chunk_width(table)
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
    forms = np.full(p, "", dtype=object)
    single = np.zeros(p, dtype=bool)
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
    vector("genotype", "column", table.calls)
    loci = table.loci.reindex(table.names) if len(table.loci) else table.loci
    for name, known in loci.items():
        vector(
            name,
            "column",
            known.to_numpy(float)
            if name == "position"
            else known.map(str, na_action="ignore").fillna("").to_numpy(object),
        )
    # Row numbers that a join has thinned out still say which rows these are.
    levels = range(table.index.nlevels if not is_count(table.index) else 0)
    stored = [storable_labels(table.index.get_level_values(level)) for level in levels]
    for level, labels in enumerate(stored):
        name = f"obs_{level}" if level else "obs"
        vector(name, "obs", labels.astype(str).astype(object) if labels.dtype.kind == "M" else labels)
    record = {
        "format": _FORMAT,
        "auxiliary": sorted(map(str, table.auxiliary)),
        "dated_index": [labels.dtype.kind == "M" for labels in stored],
        "index_names": [None if name is None else str(name) for name in table.index.names],
        "labelled": table.labelled,
        "plain": table.plain,
        "gap_causes": {str(name): cause for name, cause in table.gap_causes.items()},
        "warnings": table.warnings,
        "notes": table.notes,
        "every_chunk_written": True,
        "id": os.urandom(8).hex(),  # lets a worker tell this store from another of the same shape
    }
    group.attrs[MARKER] = json.dumps(record)


class _ConvertedReader:
    def __init__(self, values: StoredReader, forms: Any, single: bool) -> None:
        self.values = values
        self.forms = forms
        self.single = single

    def read(self) -> Raw:
        numbers = self.values.values(np.float32 if self.single else np.float64)
        forms = {}
        for place, text in enumerate(self.forms.oindex[self.values.columns].tolist()):
            if text:
                record = json.loads(text)
                levels = record.pop("levels")
                forms[place] = ColumnForm(None if levels is None else tuple(levels), **record)
        return Raw(numbers, forms)


class _ConvertedPart(Part):
    reads_rows = True

    def __init__(self, group: Any, witness: Witness) -> None:
        super().__init__(group["column"][:].tolist())
        values = group["values"]
        self.values = StoredPart(self.names, witness, values, 1, values.chunks)
        self.chunk = self.values.chunk
        self.forms = group["form"]
        self.single = group["single_precision"][:]

    def reader(self, columns: Ints) -> _ConvertedReader:
        return _ConvertedReader(self.values.reader(columns), self.forms, bool(self.single[columns].all()))

    def row_readers(self, columns: Ints) -> Callable[[slice], _ConvertedReader]:
        single = bool(self.single[columns].all())
        return lambda rows: _ConvertedReader(self.values.reader(columns, rows), self.forms, single)


def _from_format_1(record: dict[str, Any], group: Any) -> dict[str, Any]:
    """It has one level of row labels, and counts its genotypes, which are the last columns."""
    width = group["values"].shape[0]
    calls = np.arange(width) >= width - record.get("calls", 0)
    return record | {
        "genotype": calls,
        "dated_index": [record["dated_index"]] if "obs" in group else [],
        "index_names": [None],
        "labelled": "obs" in group,
        "plain": False,
        "gap_causes": {},
    }


def _stored_index(record: dict[str, Any], group: Any) -> pd.Index:
    levels = [
        (pd.to_datetime if dated else pd.Index)(group[f"obs_{level}" if level else "obs"][:].tolist())
        for level, dated in enumerate(record["dated_index"])
    ] or [pd.RangeIndex(group["values"].shape[1])]
    names = record["index_names"]
    return pd.MultiIndex.from_arrays(levels, names=names) if levels[1:] else levels[0].rename(names[0])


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
    record = (
        _from_format_1(record, group)
        if record["format"] == 1
        else record | {"genotype": group["genotype"][:]}
    )
    table = Table(
        [_ConvertedPart(group, witness)], _stored_index(record, group), auxiliary=record["auxiliary"]
    )
    table.labelled = record["labelled"]
    table.plain = record["plain"]
    table.calls = record["genotype"]
    table.warnings = record["warnings"]
    table.notes = record["notes"]
    table.gap_causes = record["gap_causes"]
    if not record.get("every_chunk_written"):
        table.warnings += lost_chunk_warnings(group["values"])
    if loci := {
        name: group[name][:].tolist()
        for name in ("chromosome", "position", "allele", "other")
        if name in group
    }:
        known = pd.DataFrame(loci, pd.Index(table.names, dtype=object))
        table.loci = known.mask(known == "").dropna(how="all")
    return table


def is_converted(folder: Path) -> bool:
    try:
        return MARKER in json.loads((folder / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError):
        return False
