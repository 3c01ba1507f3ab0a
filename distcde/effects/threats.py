"""What can make an effect estimate mislead: copied columns, poor overlap, and rows that dominate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column
from distcde.effects.numerics.leaks import one_arm_rows, unexplained
from distcde.effects.subjects import Subjects
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Kind

_COPY = 1e-9
_NEAR_COPY = 0.01
_NEAR_COPY_OF_TWO_LEVELS = 0.1  # one wrong row costs these far more than noise costs a correlation
_EXTREME_ODDS = 20
_NOTABLE_EXTREME = 0.15
_NOTABLE_CLIPPED = 0.03
_NOTABLE_ONE_ARM = 0.05
_NOTABLE_TRIMMED = 0.1
_DOMINANT_SHARE = 0.25
_ROWS_TO_SHARE_VARIANCE = 100


def check_copies(columns: Sequence[Column], subjects: Subjects) -> list[str]:
    """Refuse a column that is the treatment or an outcome under another name; warn of one that nearly is."""
    warnings = []
    for target in (subjects.treatment, *subjects.outcomes):
        subject = f"the {'treatment' if target is subjects.treatment else 'outcome'} {target.name!r}"
        two_levels = subjects.binary(target)
        for column in columns:
            left = unexplained(column.values, column.kind == Kind.UNORDERED, target.values)
            remedy = f"leave it out with exclude=[{column.encoding.source!r}], and out of any other role"
            if left < _COPY:
                raise InputError(
                    f"Column {column.name!r} gives away {subject} in every row, so nothing is left to "
                    f"compare once it is adjusted for. If it is a copy or a consequence, {remedy}."
                )
            if left < (_NEAR_COPY_OF_TWO_LEVELS if two_levels else _NEAR_COPY):
                warnings.append(
                    f"Column {column.name!r} nearly copies {subject}. Unless it was fixed before the "
                    f"treatment, the estimate means nothing: {remedy}."
                )
    return warnings


def check_one_arm_regions(columns: Sequence[Column], subjects: Subjects) -> list[str]:
    warnings, n = [], len(subjects.weights)
    for column in columns:
        treated, control = one_arm_rows(column.values, column.kind == Kind.UNORDERED, subjects.treated)
        if treated + control >= _NOTABLE_ONE_ARM * n:
            warnings.append(
                f"No overlap on column {column.name!r}: {treated:,} treated and {control:,} control rows of "
                f"{n:,} have values that the other arm never has. If it follows from the treatment, leave it "
                f"out with exclude=[{column.encoding.source!r}]; otherwise their effect is an extrapolation."
            )
    return warnings


def extreme_rows(propensity: Floats, share: float) -> Bools:
    """Rows whose odds of treatment are far from the sample's, so that a rare treatment alone is no fault."""
    towards, against = propensity * (1 - share), (1 - propensity) * share
    return (towards > _EXTREME_ODDS * against) | (against > _EXTREME_ODDS * towards)


def check_overlap(counts: dict[str, int]) -> list[str]:
    scored, trimmed = counts["scored"], counts["trimmed_treated"] + counts["trimmed_control"]
    warnings = []
    if counts["extreme"] >= _NOTABLE_EXTREME * scored or counts["clipped"] >= _NOTABLE_CLIPPED * scored:
        advice = (
            " The ATE leans on extrapolation, whose error its interval leaves out: see the ATT and the "
            "overlap-weighted effect, or use `trim`."
        )
        warnings.append(
            f"Poor overlap: {counts['extreme']:,} of {scored:,} rows have odds of treatment over "
            f"{_EXTREME_ODDS} times, or under 1/{_EXTREME_ODDS} of, the sample's, and {counts['clipped']:,} "
            f"propensities were clipped.{'' if trimmed else advice}"
        )
    if trimmed >= _NOTABLE_TRIMMED * scored:
        warnings.append(
            f"Trimmed {trimmed:,} of {scored:,} rows for poor overlap ({counts['trimmed_treated']:,} "
            f"treated, {counts['trimmed_control']:,} control). The effects describe the rows that are left."
        )
    return warnings


def check_outcome(name: object, r_squared: float, influence: Floats, labels: NDArray[Any]) -> list[str]:
    """`r_squared` is the held-out share of the variance within arms that the outcome models explain."""
    warnings = []
    if r_squared > 1 - _NEAR_COPY / 10:
        warnings.append(
            f"The covariates predict outcome {name!r} almost exactly. If some were measured after the "
            "treatment, or are parts of the outcome, the estimate means nothing: leave them out with "
            "`exclude`."
        )
    squares = influence**2
    if (
        np.count_nonzero(squares) >= _ROWS_TO_SHARE_VARIANCE
        and squares.max() > _DOMINANT_SHARE * squares.sum()
    ):
        warnings.append(
            f"One row, labelled {labels[squares.argmax()]}, carries {squares.max() / squares.sum():.0%} of "
            f"the variance of the ATE on {name!r}. Check it, or limit its pull with `winsorize`, `clip` or "
            "`trim`."
        )
    return warnings
