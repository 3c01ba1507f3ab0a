"""Values that the user says mean "missing"."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcde.data.coding import level_numbers
from distcde.data.column import Label, Name
from distcde.data.names import as_list, find
from distcde.data.parse import usual_spelling
from distcde.data.raw import ColumnForm, Raw, Reader
from distcde.data.table import Table, build
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.option_checks import is_number

Codes = tuple[Label, ...]


def checked_codes(codes: Any) -> list[Label] | dict[Any, list[Label]] | None:
    """A list for all columns, or lists by name or pattern."""

    def listed(values: Any) -> list[Label]:
        if wrong := [each for each in as_list(values) if not (isinstance(each, str) or is_number(each))]:
            raise InputError(
                f"`missing_codes` takes numbers and words, such as [-99], but holds {wrong[0]!r}."
            )
        return [each.item() if isinstance(each, np.generic) else each for each in as_list(values)]

    if codes is None:
        return None
    return (
        {name: listed(each) for name, each in codes.items()} if isinstance(codes, Mapping) else listed(codes)
    )


def blanked(numbers: Floats, form: ColumnForm, codes: Codes) -> Floats:
    if not codes or form.dates:
        return numbers
    spelt = level_numbers(codes)
    if form.levels is None:
        coded = np.isin(numbers, spelt) | np.isin(numbers, spelt.astype(np.float32))
    else:
        words = np.isin([str(level) for level in form.levels], [usual_spelling(str(code)) for code in codes])
        truths = np.array([isinstance(level, bool) for level in form.levels], dtype=bool)
        coded = np.isin(
            numbers, np.flatnonzero(words | (np.isin(level_numbers(form.levels), spelt) & ~truths))
        )
    return np.where(coded, np.nan, numbers).astype(numbers.dtype)


class _BlankingReader:
    def __init__(self, reader: Reader, codes: Sequence[Codes]) -> None:
        self.reader = reader
        self.codes = codes

    def read(self) -> Raw:
        raw = self.reader.read()
        columns = [blanked(numbers, raw.form(at), self.codes[at]) for at, numbers in enumerate(raw.numbers)]
        return Raw(np.array(columns), raw.forms)


class CodedTable(Table):
    """A table whose readers deliver the codes as gaps. `outside` names Series from elsewhere."""

    def __init__(
        self, table: Table, codes: Sequence[Label] | Mapping[Any, Sequence[Label]], outside: Sequence[Name]
    ) -> None:
        vars(self).update(vars(table))
        self._everywhere: Codes = () if isinstance(codes, Mapping) else tuple(codes)
        self._by_name: dict[Name, Codes] = {}
        for key, own in codes.items() if isinstance(codes, Mapping) else ():
            for name in (
                [key] if key in outside else [self.names[at] for at in find(table, key, "missing_codes")]
            ):
                self._by_name[name] = (*self._by_name.get(name, ()), *own)

    def codes(self, name: Name) -> Codes:
        return () if name in self.derived else self._by_name.get(name, self._everywhere)

    def _joined(self, positions: Ints, readers: Sequence[Any]) -> Any:
        codes = [self.codes(self.names[at]) for at in positions.tolist()]
        reader = super()._joined(positions, readers)
        return build(_BlankingReader, reader, codes) if any(codes) else reader


def with_codes(table: Table, codes: Sequence[Label] | Mapping[Any, Sequence[Label]]) -> Table:
    """For new rows, which need not have every column that the codes name."""

    def present(key: Any) -> bool:
        try:
            return bool(find(table, key, "missing_codes"))
        except InputError:
            return False

    if isinstance(codes, Mapping):
        codes = {key: own for key, own in codes.items() if present(key)}
    return CodedTable(table, codes, [])
