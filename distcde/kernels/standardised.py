"""Columns as standardised terms of a linear index. A factor gives indicators of its commonest levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import commonest

_FARTHEST = 6.0  # standard deviations: an outlier must not decide a slope, nor get a wild prediction


def most_indicators(n: int) -> int:
    return int(np.clip(2**24 // n, 4, 50))


def _common_levels(codes: Floats) -> Floats:
    levels, _ = commonest(codes)
    return levels[: min(most_indicators(len(codes)), max(len(levels) - 1, 1))]


def _unscaled(values: Floats, columns: Ints, levels: Floats) -> Floats:
    marks = ~np.isnan(levels)
    if not marks.any() and len(columns) == len(values):
        return values
    terms = values[columns]
    terms[marks] = terms[marks] == levels[marks, None]
    return terms


@dataclass(frozen=True, eq=False)
class Terms:
    """For each term: its column, ascending; the level that it marks, or NaN; its mean and spread."""

    columns: Ints
    levels: Floats
    centres: Floats
    scales: Floats

    @classmethod
    def learn(cls, values: Floats, kinds: Ints) -> tuple["Terms", Floats]:
        """The terms of `values` (columns, n), and their values at those rows."""
        own = {
            column: _common_levels(values[column])
            for column in np.flatnonzero(kinds == Kind.UNORDERED).tolist()
        }
        counts = np.ones(len(values), dtype=np.int64)
        counts[list(own)] = [len(each) for each in own.values()]
        columns = np.repeat(np.arange(len(values)), counts)
        levels = np.full(len(columns), np.nan)
        levels[kinds[columns] == Kind.UNORDERED] = np.concatenate([np.empty(0), *own.values()])
        raw = _unscaled(values, columns, levels)
        centres = raw.mean(axis=1, dtype=np.float64)
        features = raw - centres[:, None]
        scales = np.maximum(np.sqrt(np.einsum("ij,ij->i", features, features) / values.shape[1]), 1e-300)
        features /= scales[:, None]
        return cls(columns, levels, centres, scales), np.clip(features, -_FARTHEST, _FARTHEST, out=features)

    @classmethod
    def join(cls, parts: Sequence["Terms"]) -> "Terms":
        """The terms of several blocks of columns that stand side by side."""
        starts = np.cumsum([0, *(part.columns[-1] + 1 for part in parts[:-1])])
        return cls(
            np.concatenate([part.columns + start for part, start in zip(parts, starts, strict=True)]),
            *(
                np.concatenate([getattr(part, name) for part in parts])
                for name in ("levels", "centres", "scales")
            ),
        )

    def take(self, places: Ints) -> tuple["Terms", Ints]:
        """Some terms, and the columns that they need. Those are numbered afresh."""
        needed, columns = np.unique(self.columns[places], return_inverse=True)
        return Terms(columns, self.levels[places], self.centres[places], self.scales[places]), needed

    def of(self, values: Floats) -> Floats:
        """The terms' values at other rows, as (terms, n)."""
        centred = _unscaled(values, self.columns, self.levels) - self.centres[:, None]
        reach = _FARTHEST * self.scales[:, None]
        return np.clip(centred, -reach, reach) / self.scales[:, None]
