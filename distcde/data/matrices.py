"""From named columns to the arrays that the statistics take."""

from collections.abc import Mapping, Sequence

import numpy as np

from distcde.data.column import Column
from distcde.data.names import listing
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, Kind


def matrix(columns: Sequence[Column], n: int) -> Floats:
    values = np.empty((n, len(columns)))
    for place, column in enumerate(columns):
        values[:, place] = column.values
    return values


def kinds_of(columns: Sequence[Column]) -> Ints:
    return np.array([column.kind for column in columns], dtype=np.int8)


def is_discrete(column: Column) -> bool:
    return column.kind != Kind.CONTINUOUS


def user_bandwidths(
    bandwidths: Mapping[str, float], response: Column, others: Sequence[Column], ordered_kernel: bool = False
) -> Floats:
    """The user's bandwidth for the response and then each other column, or NaN where there is none."""
    names = [str(column.name) for column in (response, *others)]
    if unknown := [name for name in bandwidths if name not in names]:
        raise InputError(
            f"`bandwidths` names {listing(unknown)}, but only {listing(names, 10)} are smoothed here. "
            "Remove or correct the others."
        )
    for column in (response, *others):
        value = bandwidths.get(str(column.name))
        if value is None:
            continue
        start = f"`bandwidths` gives {column.name!r} the value {value:g}, but"
        if column is response and is_discrete(column):
            if value:
                raise InputError(
                    f"{start} a discrete response is not smoothed. Leave it out, or declare it "
                    "continuous with `kinds`."
                )
        elif is_discrete(column):
            levels = len(np.unique(column.values))
            bound = 1.0 if ordered_kernel and column.kind == Kind.ORDERED else (levels - 1) / levels
            if value > bound + 1e-9:
                raise InputError(
                    f"{start} it is discrete with {levels} levels, so its λ runs from 0 to "
                    f"{bound:.6g}. Lower it, or declare the column continuous with `kinds`."
                )
        elif value == 0 or (column is response and value == np.inf):
            raise InputError(f"{start} its bandwidth must be a positive number, in the column's own units.")
    return np.array([bandwidths.get(name, np.nan) for name in names])
