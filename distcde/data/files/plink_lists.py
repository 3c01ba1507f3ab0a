"""The lists beside a PLINK file: its people in a .fam or .psam file, and its variants in a .bim or .pvar."""

import io
from csv import QUOTE_NONE
from itertools import takewhile
from pathlib import Path

import pandas as pd

from distcde.data.files.location import Location
from distcde.data.plink_codes import MINUS_NINE, PLINK_MISSING
from distcde.data.sources.pandas_frames import SeriesPart
from distcde.data.table import Table, as_typed
from distcde.errors import InputError

_FAM = ["FID", "IID", "PAT", "MAT", "SEX", "pheno"]
_BIM = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_SEXES = {"1": 1.0, "m": 1.0, "2": 2.0, "f": 2.0}


def _beside(file: Location, old: str, new: str) -> Location:
    """A folder often holds both sets of files, of which a .pgen file means the newer."""
    suffixes = [new, f"{new}.zst", old] if file.path.lower().endswith(".pgen") else [old, new]
    paths = [Path(file.path).with_suffix(suffix) for suffix in suffixes]
    for path in filter(Path.is_file, paths):
        return Location(file.fs, str(path))
    raise InputError(f"{file} is a PLINK file, but {paths[0].name} is not beside it. Copy that too.")


def _read(file: Location, usual: list[str], needed: set[str], unused: tuple[str, ...] = ()) -> pd.DataFrame:
    """As text. The last line that starts with # names the fields, which are otherwise the `usual` ones."""
    remedy = f"Give each line PLINK's fields ({', '.join(usual)}), or name them on a line that starts with #."
    try:
        with file.stream() as content, io.TextIOWrapper(content, "utf-8-sig") as lines:
            head = list(takewhile(lambda line: line.startswith("#"), lines))
        names = head[-1][1:].split() if head and needed <= set(head[-1][1:].split()) else None
        with file.stream() as content:
            fields = pd.read_csv(
                content,
                sep=r"\s+",
                header=None,
                skiprows=len(head),
                usecols=[at for at, name in enumerate(names) if name not in unused] if names else None,
                dtype=str,
                na_filter=False,
                quoting=QUOTE_NONE,
            )
    except ValueError as error:
        raise InputError(f"Cannot read {file} ({str(error).strip()}). {remedy}") from error
    if names is None:  # centimorgans may be left out
        names = [name for name in usual if name != "CM" or fields.shape[1] >= len(usual)]
    names = [name for name in names if name not in unused]
    if fields.shape[1] < len(names) or (fields.iloc[:, len(names) - 1] == "").any():
        raise InputError(f"{file} has a line with too few fields. {remedy}")
    return fields.iloc[:, : len(names)].set_axis(names, axis=1)


def read_variants(calls: Location) -> pd.DataFrame:
    """Each one's id, chromosome, position, counted allele and other allele."""
    file = _beside(calls, ".bim", ".pvar")
    fields = _read(
        file, _BIM, {"CHROM", "POS", "ID", "REF", "ALT"}, unused=("QUAL", "FILTER", "INFO", "FORMAT")
    )
    positions = pd.to_numeric(fields["POS"], errors="coerce")
    if positions.hasnans:
        word = fields["POS"][positions.isna()].iloc[0]
        raise InputError(f"{file} gives a variant the position {word!r}. Correct it, or remove that header.")
    own = {"id": fields["ID"], "chromosome": fields["CHROM"], "position": positions, "allele": fields["ALT"]}
    return pd.DataFrame(own | {"other": fields["REF"]})


def _phenotype(words: pd.Series) -> tuple[pd.Series, str]:
    """Its values, and which of PLINK's codes for missing values they held."""
    numbers = pd.to_numeric(words, errors="coerce")
    absent = (numbers == PLINK_MISSING) | words.str.lower().isin(["na", "nan", "none"])
    cause = MINUS_NINE if (numbers == PLINK_MISSING).any() else ""
    if set(numbers[~absent].dropna()) in ({0, 2}, {0, 1, 2}):
        absent |= numbers == 0
        cause = (
            "PLINK takes 0 for missing beside controls (1) and cases (2). If it is a score, put it in a file "
            "of its own, and give that as `join`."
        )
    return (words if numbers[~absent].isna().any() else numbers).mask(absent), cause


def read_people(calls: Location) -> Table:
    """Labelled by IID, with `fid`, `sex` and the phenotypes."""
    fields = _read(_beside(calls, ".fam", ".psam"), _FAM, {"IID"})
    own = {"fid": pd.Categorical(fields["FID"])} if "FID" in fields else {}
    own["sex"] = fields.get("SEX", pd.Series("0", fields.index)).str.lower().map(_SEXES).astype(float)
    causes = {}
    for name in fields.columns.difference([*_FAM[:-1], "SID"], sort=False):
        own[name], causes[name] = _phenotype(fields[name])
    index = pd.Index(fields["IID"].tolist(), name="iid")
    table = Table([SeriesPart(list(own), list(own.values()))], index, auxiliary=list(own))
    table.typed_names = {as_typed(name): name for name in own}
    table.gap_causes.update({name: cause for name, cause in causes.items() if cause})
    return table
