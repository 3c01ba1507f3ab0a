"""What can be asked of any fitted conditional distribution."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcde.density.numerics.extrapolation import Extrapolation
from distcde.density.numerics.scores import SCORE_GRID, crps, shortest_hits, shortest_start
from distcde.density.numerics.transforms import Transform
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.smoother import Smoother
from distcde.kernels.training import Training
from distcde.learners.stack.blend import Stack


def prior_shares(prior_rows: float, masses: Floats) -> Floats:
    """r/(r + m): the marginal distribution's share in a window with m rows' worth of kernel weight."""
    return prior_rows / (prior_rows + masses) if prior_rows else np.zeros_like(masses)


@dataclass(frozen=True)
class Queries:
    """Rows `x` (m, d) to ask about. A training row comes with what was learnt without it.

    Attributes
    ----------
    omit : its place in the kernel's training set, which then leaves out its whole unit; or -1
    location, scale : μ̂ and σ̂
    atom_probabilities : (m, atoms) the probability of each point mass
    mean_index : what the learner of a `MeanModel` gives
    """

    x: Floats
    omit: Ints | None = None
    location: Floats | None = None
    scale: Floats | None = None
    atom_probabilities: Floats | None = None
    mean_index: Floats | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Queries":
        return replace(self, **{name: each[rows] for name, each in vars(self).items() if each is not None})


class Conditionals(ABC):
    """The distributions of one batch of rows. `points` and `q` are (m, k), or (k,) if all rows share them."""

    fell_back: int
    """How many of the rows had no usable weights, and took others."""

    @abstractmethod
    def pdf(self, points: Floats) -> Floats:
        """The density, or where there is a point mass its probability."""

    @abstractmethod
    def logpdf(self, points: Floats) -> Floats: ...

    @abstractmethod
    def cdf(self, points: Floats) -> Floats: ...

    @abstractmethod
    def jump(self, points: Floats) -> Floats:
        """How far the CDF jumps at each point."""

    @abstractmethod
    def quantile(self, q: Floats) -> Floats: ...

    @abstractmethod
    def integrated_square(self) -> Floats:
        """(m, 1): ∫f̂², plus the squares of the point masses."""

    def rough_quantile(self, q: Floats) -> Floats:
        """Quicker for many `q`, and good to about a thousandth of the spread."""
        return self.quantile(q)

    def cde_loss(self, y: Floats) -> Floats:
        """∫f̂² − 2f̂(y), whose mean is the integrated squared error up to a constant."""
        return self.integrated_square() - 2 * self.pdf(y)

    def crps(self, y: Floats) -> Floats:
        return crps(self.rough_quantile(SCORE_GRID), y)

    def pit(self, y_and_draw: Floats) -> Floats:
        """The randomised probability integral transform, F(y) − (1 − u)·P(Y = y), for a uniform draw u."""
        y, draw = np.hsplit(y_and_draw, 2)
        return self.cdf(y) - self.jump(y) * (1 - draw)

    def shortest(self, level: Floats) -> Floats:
        """(m, 2): the ends of the shortest interval that holds the probability `level[0]`."""
        start = shortest_start(self.rough_quantile, float(level[0]))
        return self.quantile(np.clip(start + np.array([0, level[0]]), 1e-9, 1 - 1e-9))

    def shortest_hits(self, pit: Floats) -> Floats:
        return shortest_hits(self.rough_quantile, pit)


class Distribution(ABC):
    transform = Transform()
    """The scale on which the `core` sees the response."""
    extrapolation: Extrapolation | None = None

    @property
    @abstractmethod
    def core(self) -> "KernelEstimate": ...

    @property
    def working_width(self) -> int:
        """How many numbers a row takes while any answer is worked out."""
        return self.core.working_width

    @property
    def weights_per_row(self) -> int:
        """The cost of one row's answer, in kernel weights."""
        return len(self.core.training.y)

    @abstractmethod
    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, Conditionals]]:
        """`width` is how many numbers each row will be asked for."""

    def answer(self, method: str, queries: Queries, points: Floats | None = None) -> tuple[Floats, int]:
        """That method of `Conditionals` at each row, and how many rows fell back to other weights."""
        parts = []
        fell_back = 0
        for batch, rows in self.batches(queries, 1 if points is None else points.shape[-1]):
            own = [] if points is None else [points if points.ndim == 1 else points[batch]]
            parts.append(getattr(rows, method)(*own))
            fell_back += rows.fell_back
        return np.concatenate(parts), fell_back


@dataclass(frozen=True)
class Adjustment:
    """μ̂(x), and σ̂(x) as the square of a learner of √|y − μ̂(x)|, which heavy tails do not upset."""

    location: Stack
    root_scale: Stack | None = None
    least_root: float = 0.0

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        if self.root_scale is None:
            return self.location.predict(x), np.ones(len(x))
        return self.location.predict(x), np.maximum(self.root_scale.predict(x), self.least_root) ** 2


@dataclass(frozen=True)
class KernelEstimate(Distribution):
    """A Nadaraya-Watson conditional density, shrunk towards the marginal one and mixed with a wide one.

    With K the product kernel of the regressors, and k that of the response,

        f̃(z | x) = Σᵢ wᵢ K(xᵢ, x) k(zᵢ, z) / Σᵢ wᵢ K(xᵢ, x),
        f̂(z | x) = (1 − s)·[(1 − π)·f̃(z | x) + π·f̃(z)] + s·g(z).

    s is `wide_share`, and g a distribution that misses no value. π is `prior_shares` of `prior_rows`, so that
    a window with few neighbours does not rest on them alone. With both at zero, this is the estimator of
    Hall, Racine and Li.
    """

    training: Training
    bandwidths: Floats
    kernel: str
    wide_share: float = 0.0
    adjustment: Adjustment | None = None
    prior_rows: float = 0.0

    @property
    def core(self) -> "KernelEstimate":
        return self

    @staticmethod
    @abstractmethod
    def wide_density(training: Training, points: Floats) -> Floats:
        """The density, or probability, of the wide distribution."""

    @property
    def working_width(self) -> int:
        return 1

    def _smoother(self) -> Smoother:
        return Smoother(self.training.regressors, self.bandwidths[1:], self.kernel)
