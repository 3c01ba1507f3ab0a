"""Kinds of response. A family names its distribution, and translates between that and the user's values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from distcde.data.column import Column
from distcde.data.dates import series_days
from distcde.data.new_rows import encode_rows
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.discrete import DiscreteDistribution
from distcde.density.numerics.distribution import Distribution, KernelEstimate
from distcde.density.numerics.hazard import HazardDistribution
from distcde.density.numerics.support import Support
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.option_checks import numbers

_FEWEST_GRID_POINTS = 128  # of a stored density, so that it plots smoothly
_MOST_GRID_POINTS = 1024  # bounds the size of a result
_MOST_LISTED_NUMBERS = 2000  # likewise, for the probabilities of whole numbers

Ask = Callable[..., Floats]
"""Calls the fitted distribution's method of that name on some rows."""


@dataclass(frozen=True)
class Family(ABC):
    """A kind of response.

    Attributes
    ----------
    support : None for a response that takes only the levels that were seen
    axis, description : the dim along which a result stores the distribution, and what it stores there
    measurable : values can be subtracted, so that there are residuals, and intervals have widths
    ordered : there is a CDF
    """

    response: Column
    support: Support | None = None

    distribution: ClassVar[type[KernelEstimate]]
    smoothed_as: ClassVar[Kind]
    axis: ClassVar[str]
    description: ClassVar[str]
    measurable: ClassVar[bool]
    ordered: ClassVar[bool] = True

    @abstractmethod
    def stored_points(self, model: Distribution, x: Floats) -> Floats:
        """The points at which the distributions of the rows `x` are stored."""

    @abstractmethod
    def points(self, y: Any) -> tuple[Floats, Any]:
        """The user's one value or list of them, as points and as labels."""

    @abstractmethod
    def mean(self, ask: Ask) -> Floats: ...

    @abstractmethod
    def levels(self) -> Floats:
        """The codes of the levels, ascending."""

    def probabilities(self, ask: Ask) -> Floats:
        """Of the `levels`. Each row sums to one."""
        return ask("pdf", self.levels())

    def masses(self) -> Floats:
        """The values that have a probability of their own, ascending."""
        return self.levels()

    def require_order(self, action: str) -> None:
        name = self.response.name
        if not self.ordered:
            raise InputError(
                f"{action} needs an ordered response, but {name!r} is unordered. Use probability(), "
                f'or fit with kinds={{{name!r}: "ordered"}}.'
            )


class ContinuousFamily(Family):
    support: Support

    distribution = ContinuousDistribution
    smoothed_as = Kind.CONTINUOUS
    axis = "grid"
    description = "estimated density of the response"
    measurable = True

    def stored_points(self, model: Distribution, x: Floats) -> Floats:
        """Even steps that resolve the kernel, over all of y but a far tail that would crowd out the rest."""
        core = model.core
        support = self.support
        scales = core.adjustment(x)[1] if core.adjustment else np.ones(1)
        y = self.response.values
        y = y[~np.isin(y, support.atoms)]
        low, high = np.quantile(y, [0.01, 0.99])
        ends = model.transform(np.array([max(y.min(), 2 * low - high), min(y.max(), 2 * high - low)]))
        slope = model.transform.slope(np.quantile(y, [0.25]))[0]
        width = core.bandwidths[0] * np.quantile(scales, 0.1) / slope
        margin = 4 * core.bandwidths[0] * np.median(scales) * np.array([-1, 1])
        low, high = np.clip(model.transform.inverse(ends + margin), support.low, support.high)
        count = int(np.clip((high - low) / width, _FEWEST_GRID_POINTS, _MOST_GRID_POINTS))
        grid = np.linspace(low, high, count)
        # At an atom itself, `pdf` would give its mass.
        return np.where(np.isin(grid, support.atoms), np.nextafter(grid, (low + high) / 2), grid)

    def masses(self) -> Floats:
        return np.array(self.support.atoms)

    def points(self, y: Any) -> tuple[Floats, Any]:
        grid = numbers("y", y)
        return np.atleast_1d(grid), grid

    def mean(self, ask: Ask) -> Floats:
        return ask("mean")

    def levels(self) -> Floats:
        raise InputError(f"{self.response.name!r} is continuous, so it has no levels. Use pdf() or cdf().")


class WholeFamily(ContinuousFamily):
    """Whole numbers, each with a probability, whether or not a row has it."""

    description = "estimated probability of the whole number"

    def stored_points(self, model: Distribution, x: Floats) -> Floats:
        return self.masses()

    def masses(self) -> Floats:
        """The whole numbers within one range of the data; or those around the median, if too many."""
        y = self.response.values
        support = self.support
        margin = np.ptp(y) + 5
        middle = np.rint(np.median(y))
        low = max(support.low, y.min() - margin, middle - _MOST_LISTED_NUMBERS // 2)
        high = min(support.high, y.max() + margin, low + _MOST_LISTED_NUMBERS - 1)
        return np.union1d(np.arange(low, high + 1), support.atoms)

    def levels(self) -> Floats:
        raise InputError(
            f"{self.response.name!r} is a whole number with no list of levels. Use mass() or cdf()."
        )


class CountFamily(WholeFamily):
    """An ordered response whose levels are counts, and not the only ones that can occur."""

    axis = "level"
    description = "estimated probability of the level, with the unseen counts nearest to it"

    def stored_points(self, model: Distribution, x: Floats) -> Floats:
        return self.levels()

    def levels(self) -> Floats:
        return np.unique(self.response.values)

    def probabilities(self, ask: Ask) -> Floats:
        levels = self.levels()
        return np.diff(ask("cdf", (levels[1:] + levels[:-1]) / 2), prepend=0, append=1).clip(0, 1)


class OrderedFamily(Family):
    distribution = DiscreteDistribution
    smoothed_as = Kind.ORDERED
    axis = "level"
    description = "estimated probability of the level"
    measurable = False

    def stored_points(self, model: Distribution, x: Floats) -> Floats:
        return self.levels()

    def points(self, y: Any) -> tuple[Floats, Any]:
        encoding = self.response.encoding
        if encoding.levels is None:
            return np.atleast_1d(numbers("y", y)), y
        rows = encode_rows({encoding.name: np.atleast_1d(y)}, [encoding])
        if rows.warnings:
            raise InputError(
                f"`y` must hold levels of {encoding.name!r}, {list(encoding.levels)}, but is {y!r}."
            )
        return rows.values[:, 0], y

    def mean(self, ask: Ask) -> Floats:
        labels = self.response.labels(self.levels())
        if labels.dtype.kind not in "biuf":
            raise InputError(f"The levels of {self.response.name!r} are not numbers. Use probability().")
        return self.probabilities(ask) @ labels.astype(np.float64)[:, None]

    def levels(self) -> Floats:
        return np.unique(self.response.values)


class UnorderedFamily(OrderedFamily):
    ordered = False


class CensoredFamily(ContinuousFamily):
    """A time from zero, of which some rows show only that it is larger. Its model is a hazard."""

    description = "estimated density of the time, as its mean within each period"

    def stored_points(self, model: Distribution, x: Floats) -> Floats:
        assert isinstance(model, HazardDistribution)
        return np.linspace(0, model.horizon, _FEWEST_GRID_POINTS)

    def points(self, y: Any) -> tuple[Floats, Any]:
        """Durations are read as days, as those of the response were."""
        if np.ndim(y) <= 1 and (spans := pd.Series(np.atleast_1d(y)).infer_objects()).dtype.kind == "m":
            y = series_days(spans).reshape(np.shape(y))
        return super().points(y)


def family_of(response: Column, support: Support | None) -> Family:
    if response.seen is not None:
        return CensoredFamily(response, Support(low=0.0))
    if support is None:
        return (OrderedFamily if response.kind == Kind.ORDERED else UnorderedFamily)(response)
    if response.kind == Kind.ORDERED:
        return CountFamily(response, support)
    return (WholeFamily if support.whole else ContinuousFamily)(response, support)
