"""How the rows were drawn: what each weighs, and which of them depend on each other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from distcde.kernels.kinds import Floats, Ints


def effective_size(weights: Floats | Ints) -> float:
    """Kish's (Σw)²/Σw²: how many equally weighted rows would give a mean as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


@dataclass(frozen=True, eq=False)
class RowDesign:
    """The sampling design: case weights, and the units whose rows depend on each other.

    Attributes
    ----------
    weights : positive, with a mean of about one
    units : codes of clusters, or of blocks of time. Rows of different units are taken to be independent
    phases : in a block of time, how far through it each row is, from 0 to 1. The next block has the next code
    """

    weights: Floats | None = None
    units: Ints | None = None
    phases: Floats | None = None

    @property
    def plain(self) -> bool:
        return self.weights is None and self.units is None

    def take(self, rows: Any) -> "RowDesign":
        return RowDesign(
            *(each if each is None else each[rows] for each in (self.weights, self.units, self.phases))
        )

    def case_weights(self, n: int) -> Floats:
        return np.ones(n) if self.weights is None else self.weights / self.weights.mean()

    def unit_codes(self, n: int) -> Ints:
        """From 0 up, without gaps. Independent rows are their own units."""
        return np.arange(n) if self.units is None else np.unique(self.units, return_inverse=True)[1]

    def merged(self, n: int, most: int) -> "RowDesign":
        """With at most so many units, coded from 0 up. Unions of independent units are independent too."""
        if self.units is None:
            return self
        if self.phases is None:
            return replace(self, units=self.unit_codes(n) % most)
        places = (self.units + self.phases) * min(1.0, (most - 1) / (self.units.max() + 1))
        return replace(self, units=places.astype(np.int64), phases=places % 1)

    def effective_units(self, n: int) -> float:
        """Kish's count, which is lower where a few units hold most of the weight."""
        return effective_size(np.bincount(self.unit_codes(n), self.case_weights(n)))

    @cached_property
    def windows(self) -> csr_array | None:
        """(windows, n): the squares of its sums of some terms add up to the variance of their total.

        A window is a cluster, or a sine taper over two blocks of time. Blocks with hard edges would lose the
        covariance across each edge.
        """
        if self.units is None:
            return None
        codes = self.units
        rows = np.arange(len(self.units))
        shares = np.ones(len(self.units))
        if self.phases is not None:
            codes = np.r_[codes, codes + 1]
            rows = np.tile(rows, 2)
            shares = np.r_[np.cos(np.pi / 2 * self.phases), np.sin(np.pi / 2 * self.phases)]
        return csr_array((shares, (np.unique(codes, return_inverse=True)[1], rows)))

    def sums(self, terms: Floats) -> Floats:
        """`terms` (any, n) summed in each window."""
        return terms if self.windows is None else (self.windows @ terms.T).T

    def folds(self, n: int, count: int, rng: np.random.Generator) -> Ints:
        """Random folds of whole units. With few units, some are empty."""
        codes = self.unit_codes(n)
        return rng.permutation(codes.max() + 1)[codes] % count


INDEPENDENT = RowDesign()
