"""Columns as a source delivers them: numbers with gaps, before rows are dropped or kinds applied."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Label
from distcde.kernels.kinds import Floats, Ints


@dataclass(frozen=True)
class ColumnForm:
    """What the numbers of a column stand for, where they are not simply themselves.

    Attributes
    ----------
    levels
        The numbers are positions in this tuple.
    ordered, sequenced
        The levels are an ordered scale; or at least come in an order that somebody chose.
    dates, zoned
        The numbers are days since 1970-01-01; in UTC, since the dates named their time zone.
    from_text
        It was stored as text that spells many numbers, which may be amounts or codes.
    doubt
        Why the levels may be mistyped numbers or dates: the rest of a sentence that starts with the
        column's name. Declaring the column unordered settles it.
    """

    levels: tuple[Label, ...] | None = None
    ordered: bool = False
    sequenced: bool = False
    dates: bool = False
    from_text: bool = False
    doubt: str | None = None
    zoned: bool = False


PLAIN = ColumnForm()


@dataclass(frozen=True, eq=False)
class Raw:
    """A few whole columns: `numbers[column, row]`, not finite where missing; read-only if shared."""

    numbers: Floats
    forms: dict[int, ColumnForm] = field(default_factory=dict)

    def form(self, column: int) -> ColumnForm:
        return self.forms.get(column, PLAIN)

    def read(self) -> "Raw":
        return self

    def of_rows(self, rows: slice) -> "Raw":
        """With only the levels that these rows have, since ids can have as many as there are rows."""
        numbers = self.numbers[:, rows].copy()
        forms = dict(self.forms)
        for column, form in self.forms.items():
            if form.levels is not None:
                known = np.isfinite(numbers[column])
                used, numbers[column, known] = np.unique(numbers[column, known], return_inverse=True)
                forms[column] = replace(form, levels=tuple(form.levels[int(code)] for code in used))
        return Raw(numbers, forms)


class Reader(Protocol):
    """A small picklable recipe for reading a few columns, on whichever machine it is sent to."""

    def read(self) -> Raw: ...


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The narrowest of float32 and float64 that holds every value of `dtype`."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def stack(columns: Sequence[tuple[NDArray[Any], ColumnForm]]) -> Raw:
    dtype = np.result_type(*{float_type(numbers.dtype) for numbers, _ in columns})
    forms = {place: form for place, (_, form) in enumerate(columns) if form != PLAIN}
    return Raw(np.array([numbers for numbers, _ in columns], dtype=dtype), forms)


class Joined:
    """Reads columns that lie in several parts of a table; `places` says where each part's columns go."""

    def __init__(self, places: Sequence[Ints], *readers: Reader) -> None:
        self.places = places
        self.readers = readers

    def read(self) -> Raw:
        pieces = [reader.read() for reader in self.readers]
        shape = (sum(map(len, self.places)), pieces[0].numbers.shape[1])
        numbers = np.empty(shape, np.result_type(*{piece.numbers.dtype for piece in pieces}))
        forms = {}
        for places, piece in zip(self.places, pieces, strict=True):
            numbers[places] = piece.numbers
            forms.update({int(places[column]): form for column, form in piece.forms.items()})
        return Raw(numbers, forms)
