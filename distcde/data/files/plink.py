"""PLINK's .bed and .pgen files, of which each worker decodes its own variants."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcde.data.files.location import Location, Witness
from distcde.data.files.plink_lists import read_people, read_variants
from distcde.data.raw import Raw
from distcde.data.sources.genotypes import with_variants
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.extras import optional
from distcde.kernels.kinds import Floats, Ints

_HEADER_BYTES = 3  # two that mark the format, and one that says how the file is stored
# The values of that third byte. Any other is one of PLINK 2's.
_BY_SAMPLE = 0
_BY_VARIANT = 1
# The four calls in each byte. Looking them up takes a sixth of the time that bed-reader does.
_DOSAGES = np.array([2, np.nan, 1, 0], np.float32)[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]

Shape = tuple[int, int]


def _packed(path: str, lines: int, calls: int) -> Any:
    return np.memmap(path, np.uint8, "r", _HEADER_BYTES, (lines, -(-calls // 4)))


def _bed_by_variant(path: str, shape: Shape, variants: Ints, rows: range) -> Floats:
    packed = _packed(path, shape[1], shape[0])[variants, rows.start // 4 : -(-rows.stop // 4)]
    calls = np.empty((len(packed), 4 * packed.shape[1]), np.float32)
    for own, into in zip(np.asarray(packed), calls, strict=True):
        _DOSAGES.take(own, axis=0, out=into.reshape(-1, 4), mode="wrap")
    return calls[:, rows.start % 4 :][:, : len(rows)]


def _bed_by_sample(path: str, shape: Shape, variants: Ints, rows: range) -> Floats:
    packed = _packed(path, *shape)[rows.start : rows.stop, variants // 4]
    return _DOSAGES[np.asarray(packed), variants % 4].T


def _open_pgen(path: str, shape: Shape, **options: Any) -> Any:
    pgenlib = optional("pgenlib", "genomics", "a .pgen file")
    return pgenlib.PgenReader(os.fsencode(path), raw_sample_ct=shape[0], variant_ct=shape[1], **options)


def _pgen(path: str, shape: Shape, variants: Ints, rows: range) -> Floats:
    """Counts the reference allele, so that all the others of a variant count together, as in VCF Zarr."""
    reference = np.empty((len(variants), len(rows)), np.float32)
    with _open_pgen(path, shape, sample_subset=np.arange(rows.start, rows.stop, dtype=np.uint32)) as file:
        file.read_dosages_list(variants.astype(np.uint32), reference, allele_idx=0)
    return np.where(reference < 0, np.float32(np.nan), 2 - reference)


@dataclass(frozen=True)
class _PlinkReader:
    witness: Witness
    decode: Callable[[str, Shape, Ints, range], Floats]
    shape: Shape
    variants: Ints
    rows: range

    def read(self) -> Raw:
        with self.witness.open():
            try:
                calls = self.decode(self.witness.location.path, self.shape, self.variants, self.rows)
            except RuntimeError as error:
                raise InputError(f"Cannot read {self.witness.location} ({error}). Copy it again.") from error
        return Raw(np.ascontiguousarray(calls))


class _PlinkPart(Part):
    """`whole` reads every row of the variants that are in use."""

    reads_rows = True

    def __init__(self, names: Sequence[str], whole: _PlinkReader) -> None:
        super().__init__(names)
        self.whole = whole

    def reader(self, columns: Ints) -> _PlinkReader:
        return replace(self.whole, variants=self.whole.variants[columns])

    def row_readers(self, columns: Ints) -> Callable[[slice], _PlinkReader]:
        return lambda rows: replace(self.reader(columns), rows=self.whole.rows[rows])


def _require_shape(file: Location, mode: int, shape: Shape) -> None:
    n, p = shape
    if mode in (_BY_SAMPLE, _BY_VARIANT):
        lines, calls = shape if mode == _BY_SAMPLE else (p, n)
        if file.fs.size(file.path) == _HEADER_BYTES + lines * -(-calls // 4):
            return
    else:
        with suppress(RuntimeError), _open_pgen(file.path, shape):
            return
    raise InputError(
        f"{file} does not have the size of {n:,} samples by {p:,} variants, as the two lists beside it have. "
        "It is cut short, or they belong to another. Copy all three again."
    )


def plink_table(file: Location) -> Table:
    """Dosages of allele 1, or of the alternate alleles. The people's own columns are used only when named."""
    if not file.is_local:
        raise InputError(
            f"{file} is a PLINK file, which must lie on a disk that the workers share. Copy it there."
        )
    with file.open() as opened:
        mode = opened.read(_HEADER_BYTES)[-1]
    variants = read_variants(file)
    people = read_people(file)
    shape = people.n, len(variants)
    _require_shape(file, mode, shape)
    decode = {_BY_SAMPLE: _bed_by_sample, _BY_VARIANT: _bed_by_variant}.get(mode, _pgen)
    # A negative position is PLINK's way to take a variant out.
    used = np.flatnonzero(variants["position"] >= 0)
    whole = _PlinkReader(Witness(file), decode, shape, used, range(people.n))
    table = with_variants(people, people.index, variants.iloc[used], lambda names: _PlinkPart(names, whole))
    if left_out := len(variants) - len(used):
        table.warnings.append(f"Left out {left_out:,} variants whose position is negative, as PLINK does.")
    return table
