"""Columns that give away the treatment or an outcome."""

from collections.abc import Sequence

import numpy as np

from distcde.data.column import Column
from distcde.data.names import listing
from distcde.effects.numerics.leaks import unexplained
from distcde.effects.subjects import Subjects
from distcde.effects.threats import Threat
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind

_COPY = 1e-9
_NEAR_COPY = 0.01
_NEAR_COPY_OF_TWO_LEVELS = 0.1  # one wrong row costs these far more than noise costs a correlation


def check_copies(columns: Sequence[Column], subjects: Subjects) -> list[Threat]:
    """Refuse a column that is the treatment or an outcome under another name; warn of one that nearly is."""
    threats = []
    for target in (subjects.treatment, *subjects.outcomes):
        subject = f"the {'treatment' if target is subjects.treatment else 'outcome'} {target.name!r}"
        for column in columns:
            left = unexplained(column.values, column.kind == Kind.UNORDERED, target.values)
            remedy = f"leave it out with exclude=[{column.encoding.source!r}], and out of any other role"
            if left < _COPY:
                raise InputError(
                    f"Column {column.name!r} gives away {subject} in every row, so nothing is left to "
                    "compare once it is adjusted "
                    f"for.{_as_clusters(column) * (target is subjects.treatment)} If it is a copy or a "
                    f"consequence, {remedy}."
                )
            if left < (_NEAR_COPY_OF_TWO_LEVELS if subjects.binary(target) else _NEAR_COPY):
                message = (
                    f"Column {column.name!r} nearly copies {subject}. Unless it was fixed before the "
                    f"treatment, the estimate means nothing: {remedy}."
                )
                threats.append(Threat("near_copy", message))
    return threats


def _as_clusters(column: Column) -> str:
    if not 3 < len(np.unique(column.values)) <= len(column.values) // 2:
        return ""
    return f" If whole groups were treated together, give it only as cluster={column.name!r}."


def check_exact_fits(subjects: Subjects, r_squared: Floats) -> list[Threat]:
    """`r_squared` is the held-out share of the variance within arms that the outcome models explain."""
    exact = [
        each.name
        for each, share in zip(subjects.outcomes, r_squared, strict=True)
        if share > 1 - _NEAR_COPY / 10
    ]
    message = (
        f"The covariates predict outcome {listing(exact)} almost exactly. If some were measured after the "
        "treatment, or are parts of the outcome, the estimate means nothing: leave them out with `exclude`."
    )
    return [Threat("near_copy", message)] if exact else []
