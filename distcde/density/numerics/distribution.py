"""What can be asked of any fitted conditional distribution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.kernels.smoother import Smoother
from distcde.kernels.training import Training
from distcde.learners.stack.blend import Stack

Answer = tuple[Floats, int]
"""A row of results for each row asked about, and how many of those fell back to other weights."""


def prior_shares(prior_rows: float, masses: Floats) -> Floats:
    """The marginal distribution's share of windows that hold these masses."""
    return prior_rows / (prior_rows + masses) if prior_rows else np.zeros_like(masses)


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
class Distribution(ABC):
    """A Nadaraya-Watson estimate, mixed with `wide_share` of a distribution that misses no value.

    Each window also holds `prior_rows` rows' worth of the marginal distribution, so that one with few
    neighbours does not rest on them alone.

    Methods take rows `x` (m, d). `points` and `q` are (m, k), or (k,) if all rows share them.
    """

    training: Training
    bandwidths: Floats
    kernel: str
    wide_share: float = 0.0
    adjustment: Adjustment | None = None
    prior_rows: float = 0.0

    @staticmethod
    @abstractmethod
    def wide_heights(training: Training, points: Floats) -> Floats:
        """The density, or probability, of the wide distribution."""

    @abstractmethod
    def pdf(self, x: Floats, points: Floats) -> Answer: ...

    @abstractmethod
    def logpdf(self, x: Floats, points: Floats) -> Answer: ...

    @abstractmethod
    def cdf(self, x: Floats, points: Floats) -> Answer: ...

    @abstractmethod
    def jump(self, x: Floats, points: Floats) -> Answer:
        """How far the CDF jumps at each point."""

    @abstractmethod
    def quantile(self, x: Floats, q: Floats) -> Answer: ...

    @abstractmethod
    def cde_loss(self, x: Floats, points: Floats) -> Answer:
        """∫f̂² − 2·f̂(y), for one y in each row."""

    @property
    def working_width(self) -> int:
        """How many numbers a row takes while any answer is worked out."""
        return 1

    def _smoother(self) -> Smoother:
        return Smoother(self.training.regressors, self.bandwidths[1:], self.kernel)
