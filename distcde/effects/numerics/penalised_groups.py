"""Ridge regression with a penalty for each group of terms, chosen by marginal likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from distcde.kernels.kinds import Floats


class Posterior(NamedTuple):
    """`inverse` turns the moments into the coefficients. `allowance` is the covariance of what was shrunk."""

    coefficients: Floats
    inverse: Floats
    allowance: Floats


@dataclass(frozen=True, eq=False)
class GroupRidge:
    """Of a centred `y` on `features` (terms, n), under weights that sum to one.

    Attributes
    ----------
    groups : terms, and the floor of their prior variance in units of `noise`. The first has no penalty.
    penalties : of each term; `noise` over its prior variance
    noise : the variance of a weighted mean of what the fit leaves
    """

    groups: Sequence[tuple[Floats, float]]
    features: Floats
    y: Floats
    weights: Floats
    gram: Floats
    moments: Floats
    penalties: Floats
    noise: float

    @classmethod
    def of(cls, groups: Sequence[tuple[Floats, float]], y: Floats, weights: Floats) -> Self:
        features = np.vstack([each for each, _ in groups])
        floors = np.array([floor for _, floor in groups])
        sizes = [len(each) for each, _ in groups]
        owner = np.repeat(np.arange(len(groups)), sizes)
        gram, moments = (features * weights) @ features.T, features @ (weights * y)
        total = float(weights @ y**2)
        noise = max(float(weights**2 @ y**2), 1e-300)
        penalties = np.full(len(groups), 1e-3)
        penalties[0] = 1e-9
        for step in range(40):
            inverse = np.linalg.inv(gram + np.diag(penalties[owner]))
            coefficients = inverse @ moments
            if step in (0, 5):
                noise = max(float(weights**2 @ (y - coefficients @ features) ** 2), 1e-12 * total, 1e-300)
            used = np.bincount(owner, 1 - penalties[owner] * np.diag(inverse))
            wanted = noise * used / np.maximum(np.bincount(owner, coefficients**2), 1e-12 * noise)
            penalties[1:] = np.clip(wanted[1:], 1e-9, 1 / floors[1:])
        views = list(zip(np.split(features, np.cumsum(sizes)[:-1]), floors.tolist(), strict=True))
        return cls(views, features, y, weights, gram, moments, penalties[owner], noise)

    def with_terms(self, terms: Sequence[Floats], floor: float) -> Self:
        """With each of these as a group after its own, and every penalty chosen anew."""
        return self.of([*self.groups, *((each[None], floor) for each in terms)], self.y, self.weights)

    def posterior(self, slack: float = 1.0) -> Posterior:
        penalties = self.penalties / slack
        inverse = np.linalg.inv(self.gram + np.diag(penalties))
        return Posterior(inverse @ self.moments, inverse, self.noise * (inverse * penalties) @ inverse)

    @cached_property
    def residuals(self) -> Floats:
        return self.y - self.posterior().coefficients @ self.features

    def log_evidence(self, penalties: Floats, noise: float) -> float:
        """The log marginal likelihood under these, less what does not depend on the penalties."""
        precision = self.gram + np.diag(penalties)
        explained = self.moments @ np.linalg.solve(precision, self.moments)
        return float(explained / noise + np.log(penalties).sum() - np.linalg.slogdet(precision)[1]) / 2
