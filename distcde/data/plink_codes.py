"""What PLINK's users mean by a -9 or a 0 in their phenotypes, and which allele a dosage counts."""

from collections.abc import Mapping, Sequence

import numpy as np

from distcde.data.column import Name
from distcde.data.parse import Parsed
from distcde.data.raw import PLAIN, ColumnForm
from distcde.data.sources.pandas_frames import SeriesPart
from distcde.data.table import Table
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats

PLINK_MISSING = -9
MINUS_NINE = "PLINK takes -9 for missing."
# Bounds memory while a wide table is searched for the code.
_CELLS_AT_ONCE = 2**22
# Values this near to -9 show how often a true -9 would turn up.
_NEARBY = 3
_UNKNOWN_ALLELES = ("", "0", ".")


def coded_missing(numbers: Floats) -> Bools:
    """The cells of -9, unless chance explains their number beside the commonest value nearby."""
    coded = numbers == PLINK_MISSING
    if not coded.any():
        return coded
    nearby = numbers[(np.abs(numbers - PLINK_MISSING) <= _NEARBY) & ~coded]
    usual = np.unique(nearby, return_counts=True)[1].max(initial=0)
    return coded & bool(coded.sum() > usual + 3 * np.sqrt(usual))


def with_plink_codes(table: Table) -> Table:
    """A table of phenotypes or covariates, with gaps for its -9. Only one in memory is searched whole."""
    blanked = {}
    step = max(1, _CELLS_AT_ONCE // table.n)
    for start in range(0, len(table.names) if table.in_memory and not table.calls.any() else 0, step):
        raw = table.read(range(start, min(start + step, len(table.names))))
        for at in np.flatnonzero((raw.numbers == PLINK_MISSING).any(axis=1)).tolist():
            if (coded := coded_missing(raw.numbers[at])).any():
                blanked[table.names[start + at]] = np.where(coded, np.nan, raw.numbers[at]), raw.form(at)
    if blanked:
        table = table.replaced(SeriesPart(list(blanked), list(blanked.values())))
        table.gap_causes = table.gap_causes | dict.fromkeys(blanked, MINUS_NINE)
    return table


def case_control_warnings(name: Name, numbers: Floats, form: ColumnForm) -> list[str]:
    """For a response in a genetic study, where 0, 1 and 2 may be a score as well."""
    if form != PLAIN or not np.array_equal(np.unique(numbers[np.isfinite(numbers)]), [0, 1, 2]):
        return []
    return [
        f"Column {name!r} holds 0, 1 and 2, and was read as a score. If it marks controls (1) and cases (2) "
        f'as PLINK does, give missing_codes={{{name!r}: [0]}} and missing="drop".'
    ]


def alleles_of(table: Table, names: Sequence[Name]) -> dict[Name, str]:
    """The allele that each of these columns counts, if it is a variant."""
    return dict(table.loci.reindex(index=names, columns=["allele"])["allele"].dropna())


def counting(table: Table, alleles: Mapping[Name, str]) -> Table:
    """With dosages of these alleles, which a model was fitted to. Another file may count the other one."""
    flipped: dict[Name, Parsed] = {}
    known = table.loci.reindex(index=list(alleles), columns=["allele", "other"]).astype(object).fillna("")
    for (name, wanted), (counted, other) in zip(alleles.items(), known.to_numpy().tolist(), strict=True):
        if name not in table.positions or wanted in _UNKNOWN_ALLELES or wanted.upper() == counted.upper():
            continue
        if wanted.upper() == other.upper():
            flipped[name] = 2 - table.read([table.positions[name]]).numbers[0], PLAIN
        elif counted not in _UNKNOWN_ALLELES:
            against = f" against {other}" if other else ""
            raise InputError(
                f"The model counts allele {wanted} of {name!r}, but the new rows count {counted}"
                f"{against}. Put both files on one strand and one reference."
            )
    if not flipped:
        return table
    table = table.replaced(SeriesPart(list(flipped), list(flipped.values())))
    table.loci = table.loci.drop(list(flipped))
    return table
