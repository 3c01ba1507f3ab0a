"""The rows that a ridge sees: as they are, within fixed effects, or as cluster means."""

from dataclasses import dataclass

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import level_sums, within


@dataclass(frozen=True, eq=False)
class RowSpace:
    """`units` are the groups of dependent rows, if any. With `collapsed`, each becomes one row."""

    weights: Floats
    units: Ints | None = None
    factors: tuple[Ints, ...] = ()
    collapsed: bool = False

    @property
    def size(self) -> int:
        return int(self.units.max()) + 1 if self.collapsed and self.units is not None else len(self.weights)

    def centred(self, features: Floats) -> Floats:
        """From `features` (features, n), which may be overwritten, to (features, size)."""
        features = self.down(within(features, self.weights, self.factors), self.weights)
        features -= features.mean(axis=1, keepdims=True)
        return features

    def down(self, values: Floats, weights: Floats) -> Floats:
        if not self.collapsed or self.units is None:
            return values
        return level_sums(values * weights, self.units) / np.maximum(np.bincount(self.units, weights), 1e-300)

    def up(self, values: Floats) -> Floats:
        return values[..., self.units] if self.collapsed else values

    def case_weights(self, weights: Floats) -> Floats:
        """With mean one where they are positive. Collapsed units count the same, whatever their size."""
        if self.collapsed and self.units is not None:
            return 1.0 * (np.bincount(self.units, weights) > 0)
        return weights / weights[weights > 0].mean()

    def folds(self, count: int, rng: np.random.Generator) -> Ints:
        if self.collapsed or self.units is None:
            return rng.permutation(self.size) % count
        return rng.permutation(self.units.max() + 1)[self.units] % count
