"""PLINK's .bed files, of which each worker decodes its own variants."""

from collections.abc import Callable, Sequence
from csv import QUOTE_NONE
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from distcde.data.files.location import Location, Witness
from distcde.data.raw import Raw
from distcde.data.sources.genotypes import variant_names
from distcde.data.sources.pandas_frames import SeriesPart
from distcde.data.table import Part, Table
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

_MAGIC = b"\x6c\x1b\x01"
# The four calls in each byte. Looking them up takes a sixth of the time that bed-reader does.
_DOSAGES = np.array([2, np.nan, 1, 0], np.float32)[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]


@dataclass(frozen=True)
class _BedReader:
    witness: Witness
    shape: tuple[int, int]
    columns: Ints
    rows: slice

    def read(self) -> Raw:
        (n, p), (start, stop, _) = self.shape, self.rows.indices(self.shape[0])
        with self.witness.open():
            stored = np.memmap(self.witness.location.path, np.uint8, "r", len(_MAGIC), (p, -(-n // 4)))
            packed = stored[self.columns, start // 4 : -(-stop // 4)]
        calls = np.empty((len(packed), 4 * packed.shape[1]), np.float32)
        for own, into in zip(np.asarray(packed), calls, strict=True):
            _DOSAGES.take(own, axis=0, out=into.reshape(-1, 4), mode="wrap")
        return Raw(np.ascontiguousarray(calls[:, start % 4 :][:, : stop - start]))


class _BedPart(Part):
    reads_rows = True

    def __init__(self, names: Sequence[str], witness: Witness, n: int) -> None:
        super().__init__(names)
        self.witness, self.shape = witness, (n, len(names))

    def reader(self, columns: Ints) -> _BedReader:
        return _BedReader(self.witness, self.shape, columns, slice(None))

    def row_readers(self, columns: Ints) -> Callable[[slice], _BedReader]:
        return lambda rows: replace(self.reader(columns), rows=rows)


def _phenotype(words: pd.Series) -> pd.Series:
    """−9 is missing, and so is 0 among cases (2) and controls (1)."""
    numbers = pd.to_numeric(words, errors="coerce")
    absent = (numbers == -9) | words.str.lower().isin(["na", "nan"])
    if set(numbers[~absent].dropna()) in ({0, 2}, {0, 1, 2}):
        absent |= numbers == 0
    return (words if numbers[~absent].isna().any() else numbers).mask(absent)


def _listed(file: Location, suffix: str, width: int) -> pd.DataFrame:
    """The .fam or .bim file, whose fields any spaces or tabs may part."""
    path = Path(file.path).with_suffix(suffix)
    if not path.is_file():
        raise InputError(f"{file} is a PLINK file, but {path.name} is not beside it. Copy that too.")
    remedy = "Give it no header, and PLINK's six fields on each line."
    try:
        fields = pd.read_csv(path, sep=r"\s+", header=None, dtype=str, na_filter=False, quoting=QUOTE_NONE)
    except ValueError as error:
        raise InputError(f"Cannot read {path} ({str(error).strip()}). {remedy}") from error
    if fields.shape[1] < width or (fields.iloc[:, -1] == "").any():
        raise InputError(f"{path} has a line with too few fields. {remedy}")
    return fields


def bed_table(file: Location) -> Table:
    """Dosages of allele 1. The .fam file's `fid`, `sex` and `pheno` are used only when named."""
    if not file.is_local:
        raise InputError(
            f"{file} is a PLINK file, which must lie on a disk that the workers share. Copy it there."
        )
    with file.open() as opened:
        if opened.read(len(_MAGIC)) != _MAGIC:
            raise InputError(
                f"{file} is no PLINK .bed file that is stored variant by variant. If it is an old one, "
                "stored sample by sample, write it again with `plink --make-bed`."
            )
    bim, fam = _listed(file, ".bim", 5), _listed(file, ".fam", 6)  # centimorgans may be left out
    n, p = len(fam), len(bim)
    if file.fs.size(file.path) != len(_MAGIC) + p * -(-n // 4):
        raise InputError(
            f"{file} does not have the size of {n:,} samples by {p:,} variants, as its .fam and .bim list. "
            "It is cut short, or they belong to another. Copy all three again."
        )
    names = variant_names(bim[1].tolist(), lambda: (bim[0] + ":" + bim.iloc[:, -3]).tolist())
    own = {
        "fid": pd.Categorical(fam[0]),
        "sex": fam[4].map({"1": 1.0, "2": 2.0, "M": 1.0, "F": 2.0}),
        "pheno": _phenotype(fam[5]),
    }
    parts = [SeriesPart(list(own), list(own.values())), _BedPart(names, Witness(file), n)]
    table = Table(parts, pd.Index(fam[1].tolist(), name="iid"), auxiliary=list(own))
    table.calls[len(own) :] = True
    return table
