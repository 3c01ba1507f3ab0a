"""Treatments and outcomes as numbers, from the user's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distcde.data.coding import level_numbers
from distcde.data.column import Column, Encoding, Label, Name, reading_order
from distcde.data.names import listing
from distcde.data.parse import to_label, usual_spelling
from distcde.data.roles import as_numbers
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Kind

# Up to this many values can be read as labels, of arms or groups. More are amounts or ids.
FEW_LEVELS = 20
_NO_AND_YES = (("0", "1"), ("0.0", "1.0"), ("no", "yes"), ("false", "true"))
_OTHER_WAYS = (
    " To compare several arms, name their reference with estimate_ate(control=...); for an amount, use "
    "estimate_dose_response."
)


def _levels(column: Column) -> tuple[Floats, list[Label]]:
    """The distinct coded values, ascending, and the user's label for each."""
    values, levels = np.unique(column.values), column.encoding.levels
    return values, [to_label(value) if levels is None else levels[int(value)] for value in values.tolist()]


def _spelling(label: Any) -> str:
    return usual_spelling(str(to_label(label))).casefold()


def _affirmative(labels: Sequence[Label]) -> int | None:
    """Which of two labels is 1, yes or true, if the other is its opposite."""
    spelt = [_spelling(label) for label in labels]
    return next((spelt.index(yes) for no, yes in _NO_AND_YES if set(spelt) == {no, yes}), None)


def zero_one(name: Name, ones: Bools) -> Column:
    return Column(Encoding(name, Kind.ORDERED), ones.astype(np.float64))


def amount(name: Name, values: Floats) -> Column:
    return Column(Encoding(name, Kind.CONTINUOUS), values)


def code_treatment(
    column: Column, treated: Any, role: str = "treatment", option: str = "treated", others: str = _OTHER_WAYS
) -> tuple[Column, tuple[Label, ...]]:
    """The treatment as 0 and 1, and the labels of those two. The user gave `treated` as `option`."""
    values, labels = _levels(column)
    start = f"Column {column.name!r}, the `{role}`, has"
    if len(labels) != 2:
        raise InputError(
            f"{start} {len(labels):,} levels ({listing(labels)}), but must have two. Keep the rows of two "
            f"levels, or recode it as {option} or not.{others if role == 'treatment' else ''}"
        )
    if treated is None:
        place = _affirmative(labels)
        if place is None:
            labels.sort(key=str)
            raise InputError(
                f"{start} the levels {labels[0]!r} and {labels[1]!r}. Say which of them is {option}: "
                f"{option}={labels[0]!r} or {option}={labels[1]!r}."
            )
    else:
        place = _named_level(column, labels, treated, role, option)
    return zero_one(column.name, column.values == values[place]), (labels[1 - place], labels[place])


def code_arms(column: Column, control: Any, treated: Any) -> tuple[Column, tuple[Label, ...]]:
    """The treatment as 0, 1, … with the control first, and the labels of those."""
    values, labels = _levels(column)
    if len(labels) > FEW_LEVELS:
        raise InputError(
            f"Column {column.name!r}, the `treatment`, has {len(labels):,} levels, and the limit is "
            f"{FEW_LEVELS} arms. Merge some or, if it is an amount, use estimate_dose_response."
        )
    first = _named_level(column, labels, control, "treatment", "control")
    others = [int(at) for at in reading_order(column.encoding, values) if at != first]
    if treated is not None and [_named_level(column, labels, treated, "treatment", "treated")] != others:
        raise InputError(
            f"Every level of {column.name!r} but the `control` is compared with it, so `treated` cannot be "
            f"{treated!r}. Leave it out."
        )
    codes = np.argsort([first, *others])[np.searchsorted(values, column.values)]
    kind = Kind.UNORDERED if len(labels) > 2 else Kind.ORDERED
    return Column(Encoding(column.name, kind), 1.0 * codes), tuple(labels[at] for at in (first, *others))


def code_dose(column: Column) -> Column:
    amounts, start = as_numbers(column), f"Column {column.name!r}, the `treatment`,"
    if len(np.unique(column.values)) < 3:
        raise InputError(f"{start} has only two levels, and so no curve. Use estimate_ate.")
    if np.isnan(amounts).any() or column.encoding.dates:
        raise InputError(
            f"{start} holds {'dates' if column.encoding.dates else 'words'}, not amounts. Store it as "
            "numbers, or compare its levels with estimate_ate(control=...)."
        )
    return amount(column.name, amounts)


def _named_level(column: Column, labels: list[Label], wanted: Any, role: str, option: str) -> int:
    if (place := _find_level(labels, wanted)) is None:
        raise InputError(
            f"Column {column.name!r}, the `{role}`, has no level {wanted!r}. Give `{option}` as one of "
            f"{listing(labels)}."
        )
    return place


def _find_level(labels: list[Label], wanted: Any) -> int | None:
    """The place of a level, which may come as text typed on a command line."""
    if np.ndim(wanted):
        return None
    numbers = level_numbers((*labels, to_label(wanted)))
    readings = (
        [label == to_label(wanted) for label in labels],
        [_spelling(label) == _spelling(wanted) for label in labels],
        (numbers[:-1] == numbers[-1]).tolist(),
    )
    return next((matches.index(True) for matches in readings if sum(matches) == 1), None)


def code_outcome(column: Column, warnings: list[str]) -> tuple[Column, Label | None]:
    """The outcome as numbers and, if those are 0 and 1, the label that counts as 1."""
    if column.encoding.levels is None:
        return column, 1 if np.isin(column.values, (0, 1)).all() else None
    values, labels = _levels(column)
    place = _affirmative(labels)
    if place is None and not np.isnan(numbers := level_numbers(tuple(labels))).any():
        return Column(
            Encoding(column.name, column.kind), numbers[np.searchsorted(values, column.values)]
        ), None
    if len(labels) > 2:
        raise InputError(
            f"Column {column.name!r}, an `outcome`, has {len(labels):,} categories ({listing(labels)}), "
            "which have no mean. Recode it as numbers, or as one 0/1 column for each category."
        )
    if place is None:
        place = (
            labels.index(column.encoding.last or max(labels, key=str)) if column.kind != Kind.ORDERED else 1
        )
        warnings.append(
            f"Outcome {column.name!r} counts {labels[place]!r} as 1 and {labels[1 - place]!r} as 0, so its "
            f"effect is a difference in the probability of {labels[place]!r}. For the reverse, change "
            "the sign."
        )
    return zero_one(column.name, column.values == values[place]), labels[place]
