"""The classes to be predicted, and the softmax loss that every member minimises.

Logits are (classes, rows), perhaps after an axis of folds, so that sums over classes run along whole vectors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints

Singles = NDArray[np.float32]

# Below the largest logit by more than this, a probability would be a denormal number, which is slow.
_LEAST_LOGIT = -50.0


def softmax(logits: NDArray[Any]) -> NDArray[Any]:
    shares = logits - logits.max(axis=-2, keepdims=True)
    np.exp(np.maximum(shares, _LEAST_LOGIT, out=shares), out=shares)
    shares /= shares.sum(axis=-2, keepdims=True)
    return shares


@dataclass(frozen=True, eq=False)
class ClassTarget:
    """Each row's class from 0 up, its weight with mean one, and its fold.

    A member learns scores, and its logits are `log_shares` + `contrasts` @ scores.
    """

    y: Ints
    log_shares: Floats
    ordered: bool
    weights: Floats
    folds: Ints

    def first_rows(self, most: int) -> Ints:
        """About so many of the first rows, and any that are needed for each class to be in each fold."""
        firsts = np.unique(self.y * self.fold_count + self.folds, return_index=True)[1]
        return np.union1d(np.arange(min(most, len(self.y))), firsts)

    def take(self, rows: Ints) -> "ClassTarget":
        return replace(self, y=self.y[rows], weights=self.weights[rows], folds=self.folds[rows])

    @property
    def count(self) -> int:
        return len(self.log_shares)

    @property
    def fold_count(self) -> int:
        return int(self.folds.max()) + 1

    @cached_property
    def fold_weights(self) -> Singles:
        """(folds, rows): the weights of the fit that lacks each fold."""
        return (self.weights * (self.folds != np.arange(self.fold_count)[:, None])).astype(np.float32)

    @property
    def _has_cosines(self) -> bool:
        return self.ordered or self.count == 2

    @cached_property
    def contrasts(self) -> Singles:
        """(classes, scores), orthonormal: a score for each class or, if they have an order, its cosines."""
        if not self._has_cosines:
            return np.eye(self.count, dtype=np.float32)
        angles = np.pi * np.outer(np.arange(self.count) + 0.5, np.arange(1, self.count)) / self.count
        return (np.sqrt(2 / self.count) * np.cos(angles)).astype(np.float32)

    @cached_property
    def variances(self) -> Singles:
        """The prior variance of each score. Neighbouring ordered classes are alike, as in a random walk."""
        if not self._has_cosines:
            return np.ones(self.count, np.float32)
        return np.arange(1, self.count, dtype=np.float32) ** -3

    def logits(self, scores: Singles) -> Singles:
        departures = self.contrasts @ scores if self._has_cosines else scores
        return departures + self.log_shares[:, None].astype(np.float32)

    def losses(self, probabilities: Singles) -> Singles:
        """Each row's log loss."""
        return -np.log(probabilities[..., self.y, np.arange(len(self.y))])

    def residuals(self, probabilities: Singles) -> Singles:
        """Minus the gradient of each row's loss in its scores."""
        residuals = -probabilities
        residuals[..., self.y, np.arange(len(self.y))] += 1
        return self.contrasts.T @ residuals if self._has_cosines else residuals

    def curvatures(self, probabilities: Singles) -> Singles:
        """The diagonal of its Hessian."""
        if not self._has_cosines:
            return probabilities * (1 - probabilities)
        contrasts = self.contrasts.T
        return np.maximum(contrasts**2 @ probabilities - (contrasts @ probabilities) ** 2, 0)

    def held_out(self, by_fold: NDArray[Any]) -> NDArray[Any]:
        """From (folds, any, rows), each row's values in the fit that lacks it."""
        return by_fold[self.folds, :, np.arange(len(self.y))].T

    def held_out_loss(self, probabilities: Singles) -> float:
        """The summed log loss, from the probabilities of every fold's fit."""
        return -float(self.weights @ np.log(probabilities[self.folds, self.y, np.arange(len(self.y))]))
