"""One column as the statistics see it, and the record of how it was coded."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from distcde.kernels.kinds import Bools, Floats, Ints, Kind

Name = str | int
Label = str | int | float | bool

MISSING_LEVEL = "(missing)"


def indicator_name(name: Name) -> str:
    return f"{name} {MISSING_LEVEL}"


@dataclass(frozen=True)
class Encoding:
    """All that is needed to code new rows as the training rows were.

    Attributes
    ----------
    levels
        The user's label of each code; None for plain numbers.
    fill
        The coded value that stands in for a missing one; None where missing values are refused.
    indicates
        For a derived 0/1 column, the column whose missing values it marks.
    dates, zoned
        Whether the numbers are days since 1970-01-01; whether the dates had a time zone, if that is known.
    last
        The level with the highest code, of categories that somebody put in sequence. It is not saved.
    """

    name: Name
    kind: Kind
    levels: tuple[Label, ...] | None = None
    fill: float | None = None
    indicates: Name | None = None
    dates: bool = False
    zoned: bool | None = None
    last: Label | None = field(default=None, compare=False)

    @property
    def source(self) -> Name:
        """The column of the user's table that this one is made from."""
        return self.name if self.indicates is None else self.indicates

    @property
    def is_quantity(self) -> bool:
        """Whether the values are amounts, so that one can lie between or beyond those that were seen."""
        return self.levels is None and self.indicates is None

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "kind": self.kind.label,
            "levels": None if self.levels is None else list(self.levels),
            "fill": self.fill,
            "indicates": self.indicates,
            "dates": self.dates,
        } | ({} if self.zoned is None else {"zoned": self.zoned})

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Encoding":
        levels = None if record["levels"] is None else tuple(record["levels"])
        kind = Kind[record["kind"].upper()]
        return cls(
            record["name"],
            kind,
            levels,
            record["fill"],
            record["indicates"],
            record["dates"],
            record.get("zoned"),
        )


@dataclass(frozen=True, eq=False)
class Column:
    """Finite float64 values, coded as `Kind` describes. A censored time says in which rows it was `seen`."""

    encoding: Encoding
    values: Floats
    seen: Bools | None = None

    @property
    def name(self) -> Name:
        return self.encoding.name

    @property
    def kind(self) -> Kind:
        return self.encoding.kind

    def take(self, rows: Any) -> "Column":
        return Column(self.encoding, self.values[rows], None if self.seen is None else self.seen[rows])

    def labels(self, values: ArrayLike) -> NDArray[Any]:
        """The user's own labels, or numbers, for coded values. Labels of mixed types come as text."""
        levels = self.encoding.levels
        if levels is None:
            return np.asarray(values, dtype=np.float64)
        types = {type(level) for level in levels}
        if types in ({bool}, {int}, {float}, {int, float}):
            known = np.array(levels)
        else:
            known = np.array([str(level) for level in levels], dtype=object)
        return known[np.asarray(values).astype(np.int64)]


def on_axis(encoding: Encoding, values: Floats) -> Any:
    return (values * 86_400).astype("datetime64[s]") if encoding.dates else values


def reading_order(encoding: Encoding, codes: Floats) -> Ints:
    """Unordered levels are coded as they first appear, but are easier to find when sorted."""
    by_label = encoding.kind == Kind.UNORDERED
    return np.argsort(Column(encoding, codes).labels(codes) if by_label else codes)
