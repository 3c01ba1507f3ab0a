"""Kinds of response. A family names its distribution, and translates between that and the user's values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distcde.data.column import Column
from distcde.data.new_rows import encode_rows
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.discrete import DiscreteDistribution
from distcde.density.numerics.distribution import Distribution
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.option_checks import numbers

_FEWEST_GRID_POINTS, _MOST_GRID_POINTS = 128, 1024

Ask = Callable[..., Floats]
"""Calls the fitted distribution's method of that name on some rows."""


@dataclass(frozen=True)
class Family(ABC):
    """
    Attributes
    ----------
    axis, heights : the dim along which a result stores the distribution, and what it stores there
    measurable : values can be subtracted, so that there are residuals, and intervals have widths
    ordered : there is a CDF
    """

    response: Column

    distribution: ClassVar[type[Distribution]]
    axis: ClassVar[str]
    heights: ClassVar[str]
    measurable: ClassVar[bool]
    ordered: ClassVar[bool] = True

    @abstractmethod
    def support(self, model: Distribution, x: Floats) -> Floats:
        """The points at which the distributions of the rows `x` are stored."""

    @abstractmethod
    def points(self, y: Any) -> tuple[Floats, Any]:
        """The user's one value or list of them, as points and as labels."""

    @abstractmethod
    def mean(self, ask: Ask) -> Floats: ...

    @abstractmethod
    def levels(self) -> Floats:
        """The codes of the levels, ascending."""

    def require_order(self, action: str) -> None:
        name = self.response.name
        if not self.ordered:
            raise InputError(
                f"{action} needs an ordered response, but {name!r} is unordered. Use probability(), "
                f'or fit with kinds={{{name!r}: "ordered"}}.'
            )


class ContinuousFamily(Family):
    distribution, axis, heights, measurable = (
        ContinuousDistribution,
        "grid",
        "estimated density of the response",
        True,
    )

    def support(self, model: Distribution, x: Floats) -> Floats:
        """Even steps that resolve the kernel, over all of y but a far tail that would crowd out the rest."""
        y, scales = self.response.values, model.adjustment(x)[1] if model.adjustment else np.ones(1)
        width = model.bandwidths[0] * np.quantile(scales, 0.1)
        low, high = np.quantile(y, [0.01, 0.99])
        reach = 4 * model.bandwidths[0] * np.median(scales)
        low, high = max(y.min(), 2 * low - high) - reach, min(y.max(), 2 * high - low) + reach
        count = np.clip((high - low) / width, _FEWEST_GRID_POINTS, _MOST_GRID_POINTS)
        return np.linspace(low, high, int(count))

    def points(self, y: Any) -> tuple[Floats, Any]:
        grid = numbers("y", y)
        return np.atleast_1d(grid), grid

    def mean(self, ask: Ask) -> Floats:
        return ask("mean")

    def levels(self) -> Floats:
        raise InputError(f"{self.response.name!r} is continuous, so it has no levels. Use pdf() or cdf().")


class OrderedFamily(Family):
    distribution, axis, heights, measurable = (
        DiscreteDistribution,
        "level",
        "estimated probability of the level",
        False,
    )

    def support(self, model: Distribution, x: Floats) -> Floats:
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
        return ask("probabilities") @ labels.astype(np.float64)[:, None]

    def levels(self) -> Floats:
        return np.unique(self.response.values)


class UnorderedFamily(OrderedFamily):
    ordered = False


_BY_KIND: dict[Kind, type[Family]] = {
    Kind.CONTINUOUS: ContinuousFamily,
    Kind.ORDERED: OrderedFamily,
    Kind.UNORDERED: UnorderedFamily,
}


def family_of(response: Column) -> Family:
    return _BY_KIND[response.kind](response)
