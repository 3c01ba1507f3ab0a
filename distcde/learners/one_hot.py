"""Unordered columns as 0/1 columns, for learners that know numbers only."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.learners.interface import Arrays
from distcde.learners.stored_arrays import read


@dataclass(frozen=True)
class OneHot:
    """Output k is the column `sources[k]`; or, if `marks[k]`, the indicator that it equals `levels[k]`."""

    sources: Ints
    marks: Ints
    levels: Floats

    @classmethod
    def learn(cls, x: Floats, kinds: Ints) -> Self:
        """One column for a factor of two levels, and else one for each level."""
        outputs: list[tuple[int, int, float]] = []
        for source, kind in enumerate(kinds):
            if kind == Kind.UNORDERED:
                levels = np.unique(x[:, source])
                if len(levels) == 2:
                    levels = levels[1:]
                outputs += [(source, 1, level) for level in levels]
            else:
                outputs.append((source, 0, 0.0))
        return cls(*map(np.array, zip(*outputs, strict=True)))

    def __call__(self, x: Floats) -> Floats:
        picked = np.ascontiguousarray(x[:, self.sources], dtype=np.float64)
        marked = np.flatnonzero(self.marks)
        picked[:, marked] = picked[:, marked] == self.levels[marked]
        return picked

    def to_arrays(self) -> Arrays:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        sources = read(arrays, "sources", (None,), np.int64, (0, np.inf))
        return cls(
            sources, read(arrays, "marks", sources.shape, np.int64), read(arrays, "levels", sources.shape)
        )
