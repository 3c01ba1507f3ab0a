"""A penalised regression on a few columns, whose covariance allows for the bias of its smoothing.

Each number gets a line and a cosine series, each factor its levels, and the leading pairs their products.
Every such group has a penalty, chosen by marginal likelihood.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.tilt import HEAP
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import MOST_VALUES
from distcde.kernels.ranks import commonest
from distcde.selection.numerics.basis import waves

# The quantiles that are stored to place a new row's value among the ranks.
_KNOTS = 33
# A factor keeps terms for this many of its levels, however little room the rows leave.
_FEWEST_LEVELS = 40
# The prior leaves a later cosine under a hundredth of the first one's amplitude.
_MOST_WAVES = 16
# Pairs are taken among this many leading columns, since their number grows with its square.
_PAIRED = 4
# The prior amplitude of the j-th cosine is j to minus this power: between a kinked curve's and a jump's.
_DECAY = 1.75
# However straight a curve looks, its prior variance stays above this many times that of a mean.
_LEAST_BEND = 3.0


@dataclass(frozen=True)
class Axis:
    """How one column becomes terms. A number is held flat beyond its `knots`; a factor has none."""

    knots: list[float]
    waves: int
    marked: list[float]

    @classmethod
    def of(cls, values: Floats, kind: int, most_waves: int) -> Self:
        levels, counts = commonest(values)
        if kind == Kind.UNORDERED:
            return cls([], 0, levels[: max(_FEWEST_LEVELS, MOST_VALUES // len(values) // 2)].tolist())
        knots = np.unique(np.quantile(values, np.linspace(0.002, 0.998, _KNOTS), method="nearest"))
        knots = knots if len(knots) > 1 else np.array([values.min(), values.max() + (np.ptp(values) == 0)])
        # A curve may jump at a heap, as between no dose and the least.
        heaps = levels[(counts > HEAP * len(values)) & (counts > 4 * np.median(counts))]
        return cls(knots.tolist(), max(min(most_waves, len(levels) - 2), 0), heaps.tolist())

    def line(self, values: Floats) -> Floats:
        """From −1 to 1."""
        return np.interp(values, [self.knots[0], self.knots[-1]], [-1, 1])

    def marks(self, values: Floats) -> Floats:
        return 1.0 * (values == np.array(self.marked)[:, None])

    def bends(self, values: Floats) -> Floats:
        # Halfway between ranks and values, the series follows both crowded stretches and long tails.
        places = (
            np.interp(values, self.knots, np.linspace(-1, 1, len(self.knots))) + self.line(values)
        ) / 4 + 0.5
        return waves(places, self.waves) / np.arange(1, self.waves + 1)[:, None] ** _DECAY

    def rough(self, values: Floats) -> Floats:
        return (
            np.vstack([self.line(values), self.bends(values)[1:2]])
            if self.knots
            else self.marks(values)[:4] - 0.5
        )


@dataclass(frozen=True)
class AdditiveTerms:
    axes: list[Axis]

    @classmethod
    def of(cls, x: Floats, kinds: Ints | Sequence[int], most_waves: int = _MOST_WAVES) -> Self:
        """For `x` (columns, n)."""
        room = int(np.clip(MOST_VALUES // max(x.size, 1) - 4, 3, most_waves))
        return cls([Axis.of(values, kind, room) for values, kind in zip(x, kinds, strict=True)])

    def to_json(self) -> list[dict[str, Any]]:
        return [vars(each) for each in self.axes]

    @classmethod
    def from_json(cls, records: Sequence[Mapping[str, Any]]) -> Self:
        return cls([Axis(**each) for each in records])

    def __call__(self, x: Floats) -> Floats:
        return np.vstack([terms for terms, _ in self.groups(x)])

    def unmarked_variance(self, x: Floats, coefficients: Floats) -> Floats:
        """A level without a term of its own is as uncertain as the levels are unlike."""
        variance = np.zeros(x.shape[1])
        for place, axis in enumerate(self.axes):
            if not axis.knots and (unmarked := ~np.isin(x[place], axis.marked)).any():
                probes = np.repeat(x[:, unmarked][:, :1], len(axis.marked), axis=1)
                probes[place] = axis.marked
                variance += unmarked * np.var(coefficients @ self(probes))
        return variance

    def groups(self, x: Floats) -> Iterator[tuple[Floats, float]]:
        """Terms (any, n) with the floor of their prior variance; infinite for those without a penalty."""
        pairs = list(zip(self.axes, x, strict=True))
        yield (
            np.vstack([np.ones(x.shape[1]), *(axis.line(values) for axis, values in pairs if axis.knots)]),
            np.inf,
        )
        for axis, values in pairs:
            if axis.waves:
                yield axis.bends(values), _LEAST_BEND
            if axis.marked:
                yield axis.marks(values), _LEAST_BEND * len(axis.marked)
        for first, second in combinations([axis.rough(values) for axis, values in pairs[:_PAIRED]], 2):
            yield (first[:, None] * second).reshape(-1, x.shape[1]), 1.0


@dataclass(frozen=True)
class Additive:
    """`influence` is (terms, n). `allowance` is the covariance that the prior adds for what was shrunk."""

    terms: AdditiveTerms
    coefficients: Floats
    influence: Floats
    allowance: Floats

    def covariance(self, sampling: Sampling, weights: Floats) -> Floats:
        return sampling.covariance(self.influence, weights) + self.allowance


def fit_additive(terms: AdditiveTerms, x: Floats, y: Floats, weights: Floats, slack: float = 1.0) -> Additive:
    """Rows of weight 0 may hold NaN in `y`. `slack` divides the penalties, for less bias."""
    groups = list(terms.groups(x))
    features = np.vstack([each for each, _ in groups])
    floors = np.array([floor for _, floor in groups])
    owner = np.repeat(np.arange(len(groups)), [len(each) for each, _ in groups])
    w, y = weights / weights.sum(), np.where(weights > 0, y, 0.0)
    centre = y @ w
    gram, moments = (features * w) @ features.T, features @ (w * (y - centre))
    total = w @ (y - centre) ** 2
    # The variance of a weighted mean: of y at first, and then of what the fit leaves.
    noise = max(w**2 @ (y - centre) ** 2, 1e-300)
    penalties = np.full(len(groups), 1e-3)
    penalties[0] = 1e-9
    for step in range(40):
        inverse = np.linalg.inv(gram + np.diag(penalties[owner]))
        coefficients = inverse @ moments
        if step in (0, 5):
            noise = max(w**2 @ (y - centre - coefficients @ features) ** 2, 1e-12 * total, 1e-300)
        used = np.bincount(owner, 1 - penalties[owner] * np.diag(inverse))
        wanted = noise * used / np.maximum(np.bincount(owner, coefficients**2), 1e-12 * noise)
        penalties[1:] = np.clip(wanted[1:], 1e-9, 1 / floors[1:])
    penalties /= slack
    inverse = np.linalg.inv(gram + np.diag(penalties[owner]))
    coefficients = inverse @ moments
    influence = inverse @ (features * w)
    # A row pulls the fit towards itself, and so hides a part of its error.
    influence *= (y - centre - coefficients @ features) / np.sqrt(
        np.maximum(1 - np.sum(influence * features, axis=0), 0.1)
    )
    coefficients[0] += centre
    return Additive(terms, coefficients, influence, noise * (inverse * penalties[owner]) @ inverse)
