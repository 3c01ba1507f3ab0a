"""The response and the regressors with their lone outliers drawn in."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distcde.data.column import Column
from distcde.density.families import Family
from distcde.density.numerics.outliers import drawn_in
from distcde.selection.verdict import Selection


def without_outliers(family: Family, selection: Selection) -> tuple[Family, Selection, list[str]]:
    """The last is a warning for each column that was changed."""
    assert family.support
    response, warnings = _drawn_in(family.response, family.support.atoms)
    regressors = list(selection.regressors)
    for place in np.flatnonzero(selection.members).tolist():
        if regressors[place].encoding.is_quantity:
            regressors[place], more = _drawn_in(regressors[place])
            warnings += more
    return replace(family, response=response), replace(selection, regressors=regressors), warnings


def _drawn_in(column: Column, atoms: Sequence[float] = ()) -> tuple[Column, list[str]]:
    values, rows = column.values.copy(), ~np.isin(column.values, atoms)
    values[rows] = drawn_in(values[rows])
    moved = np.flatnonzero(values != column.values)
    if not len(moved):
        return column, []
    changes = ", and ".join(f"{column.values[row]:.6g} as {values[row]:.6g}" for row in moved)
    return replace(column, values=values), [
        f"{column.name!r} has a lone outlier, far beyond the tail of its other values. The model takes "
        f"{changes}, the nearest of those, so that one row does not decide every mean. If it is an error, "
        "correct it. If it is real, the model understates such extremes."
    ]
