"""PLINK's .bed files, of which each worker decodes its own variants."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.files.location import Location, Witness
from distcde.data.raw import Raw
from distcde.data.sources.genotypes import variant_names
from distcde.data.sources.pandas_frames import SeriesPart
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.extras import optional
from distcde.kernels.kinds import Ints


def _open_bed(path: str, **counts: int) -> Any:
    return optional("bed_reader", "genomics", "a PLINK file").open_bed(Path(path), num_threads=1, **counts)


@dataclass(frozen=True)
class _BedReader:
    witness: Witness
    shape: tuple[int, int]
    columns: Ints
    rows: Any

    def read(self) -> Raw:
        with self.witness.open():
            bed = _open_bed(self.witness.location.path, iid_count=self.shape[0], sid_count=self.shape[1])
            return Raw(bed.read((self.rows, self.columns), dtype="float32", order="F").T)


class _BedPart(Part):
    def __init__(self, names: Sequence[str], witness: Witness, n: int) -> None:
        super().__init__(names)
        self.witness, self.shape = witness, (n, len(names))

    def reader(self, columns: Ints) -> _BedReader:
        return _BedReader(self.witness, self.shape, columns, slice(None))

    def row_readers(self, columns: Ints) -> Callable[[slice], _BedReader]:
        return lambda rows: replace(self.reader(columns), rows=rows)


def _phenotype(words: Any) -> Any:
    """−9 is missing, and so is 0 among cases (2) and controls (1)."""
    values = pd.to_numeric(pd.Series(words), errors="coerce").replace(-9, np.nan)
    return values.replace(0, np.nan) if set(values.dropna()) == {0, 1, 2} else values


def bed_table(file: Location) -> Table:
    """Dosages of allele 1. The .fam file's `fid`, `sex` and `pheno` are used only when named."""
    if not file.is_local:
        raise InputError(
            f"{file} is a PLINK file, which must lie on a disk that the workers share. Copy it there."
        )
    for path in (Path(file.path).with_suffix(suffix) for suffix in (".bim", ".fam")):
        if not path.is_file():
            raise InputError(f"{file} is a PLINK file, but {path.name} is not beside it. Copy that too.")
    bed = _open_bed(file.path)
    n, p = bed.shape
    if file.fs.size(file.path) != 3 + p * -(-n // 4):
        raise InputError(
            f"{file} does not have the size of {n:,} samples by {p:,} variants, as its .fam and .bim list. "
            "It is cut short, or they belong to another. Copy all three again."
        )
    names = variant_names(
        bed.sid.tolist(), lambda: [f"{a}:{b}" for a, b in zip(bed.chromosome, bed.bp_position, strict=True)]
    )
    own = {
        "fid": pd.Categorical(bed.fid),
        "sex": np.where(bed.sex > 0, bed.sex, np.nan),
        "pheno": _phenotype(bed.pheno),
    }
    parts = [SeriesPart(list(own), list(own.values())), _BedPart(names, Witness(file), n)]
    table = Table(parts, pd.Index(bed.iid.tolist(), name="iid"), auxiliary=list(own))
    table.calls[len(own) :] = True
    return table
