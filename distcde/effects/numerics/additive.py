"""A penalised regression on a few columns, whose covariance allows for the bias of its smoothing.

Each number gets a line and a cosine series, each factor its levels, and the leading pairs their products.
Every such group has a penalty, chosen by marginal likelihood. An adaptive fit is also averaged over models
with steps, which `change_points` finds.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from distcde.effects.numerics.change_points import LEADING, Box, averaged_over_steps, find_steps, inside
from distcde.effects.numerics.penalised_groups import GroupRidge
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.tilt import HEAP
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import MOST_VALUES, ROUNDING
from distcde.kernels.ranks import commonest
from distcde.selection.numerics.basis import waves

# The quantiles that are stored to place a new row's value among the ranks.
_KNOTS = 33
# A factor keeps terms for this many of its levels, however little room the rows leave.
_FEWEST_LEVELS = 40
# The prior leaves a later cosine under a hundredth of the first one's amplitude.
_MOST_WAVES = 16
# The prior amplitude of the j-th cosine is j to minus this power: between a kinked curve's and a jump's.
_DECAY = 1.75
# However straight a curve looks, its prior variance stays above this many times that of a mean.
_LEAST_BEND = 3.0


@dataclass(frozen=True)
class Axis:
    """How one column becomes terms. A number is held flat beyond its `knots`; a factor has none.

    If `arched`, it also has the term `arc`. Each of its `steps` is a term that is 1 inside a `Box`.
    """

    knots: list[float]
    waves: int
    marked: list[float]
    arched: bool = False
    steps: list[Box] = field(default_factory=list)

    @classmethod
    def of(cls, values: Floats, kind: int, most_waves: int) -> Self:
        levels, counts = commonest(values)
        if kind == Kind.UNORDERED:
            return cls([], 0, levels[: max(_FEWEST_LEVELS, MOST_VALUES // len(values) // 2)].tolist())
        knots = np.unique(np.quantile(values, np.linspace(0.002, 0.998, _KNOTS), method="nearest"))
        knots = knots if len(knots) > 1 else np.array([values.min(), values.max() + (np.ptp(values) == 0)])
        # A curve may jump at a heap, as between no dose and the least.
        heaps = levels[(counts > HEAP * len(values)) & (counts > 4 * np.median(counts))]
        # An even count, since on evenly spaced values the line does the work of an odd cosine.
        return cls(knots.tolist(), min(most_waves, (len(levels) - 1) // 2 * 2), heaps.tolist())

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

    def arc(self, values: Floats) -> Floats:
        """0 at the ends and 1 at the middle knot: a parabola if that is central, and else a logarithm.

        With the line it spans log(value − c), for the c that would make the column symmetric.
        """
        share, middle = (self.line(values) + 1) / 2, (self.line(np.median(self.knots, keepdims=True)) + 1) / 2
        skew = 2 * np.log(1 / middle - 1)
        if skew**2 < ROUNDING:
            return 4 * share * (1 - share)
        return (np.log(1 - share + share * np.exp(skew)) / skew - share) / (0.5 - middle)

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
        steps = [inside(box, x) for axis in self.axes for box in axis.steps]
        return np.vstack([*(terms for terms, _ in self.groups(x)), *steps])

    def levels(self) -> list[Box]:
        """The commonest levels of the leading factors and two-valued columns, to which a step may keep."""
        return [
            [(place, "==", level)]
            for place, axis in enumerate(self.axes[:LEADING])
            if not axis.waves
            for level in axis.knots or axis.marked[:LEADING]
        ]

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
            if axis.arched:
                yield axis.arc(values)[None], ROUNDING
            if axis.marked:
                yield axis.marks(values), _LEAST_BEND * len(axis.marked)
        for first, second in combinations([axis.rough(values) for axis, values in pairs[:LEADING]], 2):
            yield (first[:, None] * second).reshape(-1, x.shape[1]), 1.0
        # An effect that levels off along a sum of columns, as a risk must, needs finer products.
        fine = [axis.bends(values)[:LEADING] for axis, values in pairs[:LEADING] if axis.arched]
        for first, second in combinations(fine, 2):
            yield (first[:, None] * second).reshape(-1, x.shape[1]), ROUNDING


@dataclass(frozen=True)
class Additive:
    """`influence` is (terms, n). `allowance` is the covariance that the prior adds for what was shrunk.

    `inverse` turns the weighted means of each term times y into the coefficients.
    """

    terms: AdditiveTerms
    coefficients: Floats
    influence: Floats
    allowance: Floats
    inverse: Floats

    def covariance(self, sampling: Sampling, weights: Floats) -> Floats:
        return sampling.covariance(self.influence, weights) + self.allowance

    def row_weights(self, x: Floats, weights: Floats) -> Floats:
        """(terms, n): how much each row's y counts in each coefficient."""
        return self.inverse @ (self.terms(x) * (weights / weights.sum()))


def fit_additive(
    terms: AdditiveTerms,
    x: Floats,
    y: Floats,
    weights: Floats,
    slack: float = 1.0,
    adaptive: Sampling | None = None,
) -> Additive:
    """Rows of weight 0 may hold NaN in `y`. `slack` divides the penalties, for less bias.

    An `adaptive` fit also follows steps, and the steep end of a skewed column. It needs to know how the rows
    were drawn, to tell a step from noise.
    """
    if adaptive is not None:
        terms = AdditiveTerms([replace(axis, arched=len(axis.knots) > 2) for axis in terms.axes])
    w, y = weights / weights.sum(), np.where(weights > 0, y, 0.0)
    centre = y @ w
    ridge = GroupRidge.of(list(terms.groups(x)), y - centre, w)
    if adaptive is None:
        features, average = ridge.features, ridge.posterior(slack)
    else:
        numbers = [place for place, axis in enumerate(terms.axes) if axis.waves]
        steps = find_steps(ridge, x, numbers, terms.levels(), adaptive)
        terms = AdditiveTerms(
            [
                replace(axis, steps=[box for each in steps if each.column == place for box in each.boxes])
                for place, axis in enumerate(terms.axes)
            ]
        )
        features = terms(x)
        average = averaged_over_steps(ridge, steps, features, slack)
    coefficients, inverse, allowance = average
    influence = inverse @ (features * w)
    # A row pulls the fit towards itself, and so hides a part of its error.
    influence *= (y - centre - coefficients @ features) / np.sqrt(
        np.maximum(1 - np.sum(influence * features, axis=0), 0.1)
    )
    coefficients[0] += centre
    return Additive(terms, coefficients, influence, allowance, inverse)
