"""The cells of the paper's simulation tables. The command line reads this for its `--help`."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from distcde.errors import InputError

ESTIMATORS = ("psi1", "psi2", "psi3", "psi4")
PROCEDURES = ("screening", "modified-cv", "cv", *ESTIMATORS)
RANKINGS = ("rho", "quantile-rho")
DESIGNS = (1, 2, 3, 4, 5, 6)
WIDTHS = (20, 50, 100)
SIZES = (250, 500, 1000, 2000, 4000)
MAX_REPLICATIONS = 10**6
_LAST_CONTINUOUS_DESIGN = 3


class TableCell(NamedTuple):
    procedure: str
    ranking: str
    design: int
    n: int
    p: int


def has_treatment(design: int) -> bool:
    return design > _LAST_CONTINUOUS_DESIGN


def _is_tabled(cell: TableCell) -> bool:
    if cell.ranking == "quantile-rho" and has_treatment(cell.design):
        return False
    if cell.procedure in ESTIMATORS:
        return has_treatment(cell.design) and cell.n in SIZES[1:]
    return cell.n in SIZES[:-1]


def choose_cells(
    procedures: Sequence[str],
    rankings: Sequence[str] = (),
    designs: Sequence[int] = (),
    sizes: Sequence[int] = (),
    widths: Sequence[int] = (),
) -> list[TableCell]:
    """The tables' cells among these combinations, in the tables' order. An empty choice stands for all."""
    asked: tuple[Sequence, ...] = (procedures, rankings, designs, sizes, widths)
    axes: tuple[Sequence, ...] = (PROCEDURES, RANKINGS, DESIGNS, SIZES, WIDTHS)
    every = [cell for cell in map(TableCell._make, product(*axes)) if _is_tabled(cell)]
    cells = [
        cell
        for cell in every
        if all(not values or own in values for own, values in zip(cell, asked, strict=True))
    ]
    for field, values in zip(TableCell._fields, asked, strict=True):
        for value in values:
            if not any(getattr(cell, field) == value for cell in cells):
                raise InputError(
                    f"The paper has no cell with {field} {value} among those asked for. screening, "
                    "modified-cv and cv have n = 250, 500, 1000 and 2000; psi1 to psi4 have n = 500, 1000, "
                    "2000 and 4000, in Designs 4 to 6; quantile-rho is for Designs 1 to 3."
                )
    return cells


def covariate_names(p: int) -> list[str]:
    return [f"x{kind}{j + 1}" for kind in "cd" for j in range(p // 2)]
