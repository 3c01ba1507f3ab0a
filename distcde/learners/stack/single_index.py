"""Ridge regression through a fitted link, for means that are products of many small effects, as costs are."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from distcde.kernels.kinds import Floats
from distcde.kernels.limits import CLEAR_Z
from distcde.learners.stack.ridge import Ridge, RidgeTarget, fit_ridge, solve
from distcde.learners.stored_arrays import read

_STEPS = 30  # a limit only: the descent stops once a step gains little
_GREATEST_EXPONENT = 30.0  # keeps a trial step finite
# The curvature's regressor is multiplied by this, so that the penalty leaves it alone.
_UNPENALISED = 100.0


@dataclass(frozen=True)
class SingleIndex:
    """index(x) = β₀ + (exp(λ·βᵀx) − 1)/λ: linear at λ = 0, and log-linear above some floor otherwise."""

    coefficients: Floats  # β₀, β and λ
    reach: float = 0.0  # how far its means may pass the range of the response, in widths of that range

    def index(self, lines: Floats) -> Floats:
        inner, exponent = self._inner(lines)
        return self.coefficients[0] + inner * exprel(exponent)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {"single_index": self.coefficients, "single_index_reach": np.array([self.reach])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], width: int) -> Self:
        return cls(
            read(arrays, "single_index", (width + 2,)), float(read(arrays, "single_index_reach", (1,))[0])
        )

    def _inner(self, lines: Floats) -> tuple[Floats, Floats]:
        inner = lines @ self.coefficients[1:-1]
        return inner, np.minimum(self.coefficients[-1] * inner, _GREATEST_EXPONENT)

    def linearised(self, lines: Floats, target: RidgeTarget) -> tuple[Floats, RidgeTarget, Floats]:
        """The derivatives in β and λ; the response of Gauss and Newton's step; and what that adds to y."""
        inner, exponent = self._inner(lines)
        slope, small = np.exp(exponent), np.abs(exponent) < 1e-5
        bend = inner**2 * np.where(small, 0.5, (slope - exprel(exponent)) / np.where(small, 1, exponent))
        shift = inner * slope + self.coefficients[-1] * bend - inner * exprel(exponent)
        features = np.column_stack([lines * slope[:, None], _UNPENALISED * bend])
        return features, RidgeTarget(target.y + shift, target.weights, False, target.folds), shift


def fit_single_index(
    lines: Floats, target: RidgeTarget, linear: Ridge, penalties: Floats
) -> tuple[SingleIndex, Floats] | None:
    """The model and its held-out index; or None, unless Tukey's test shows that the `linear` fit bends."""
    weights = target.weights
    centred = linear.held_out - np.average(linear.held_out, weights=weights)
    square = centred**2 - np.average(centred**2, weights=weights)
    square -= centred * (weights @ (centred * square)) / max(float(weights @ centred**2), 1e-300)
    errors = target.y - linear.held_out
    if (weights @ (square * errors)) ** 2 <= CLEAR_Z**2 * (weights @ square**2) * np.mean(
        weights * errors**2
    ):
        return None

    model, penalty = SingleIndex(np.r_[linear.coefficients, 0.0]), linear.penalty
    for _ in range(3):  # The penalty is chosen anew as the noise that is left shrinks.
        model = _descend(model, lines, target, penalty)
        features, working, shift = model.linearised(lines, target)
        ridge = fit_ridge(features, working, penalties)
        if ridge.penalty == penalty:
            break
        penalty = ridge.penalty
    return model, ridge.held_out - shift


def _descend(model: SingleIndex, lines: Floats, target: RidgeTarget, penalty: float) -> SingleIndex:
    def objective(each: SingleIndex) -> float:
        slopes = each.coefficients[1:-1]
        return target.loss(each.index(lines)[:, None])[0] + penalty * slopes @ slopes / 2

    value = objective(model)
    for _ in range(_STEPS):
        features, working, _ = model.linearised(lines, target)
        step = solve(features, working, penalty)
        step[-1] *= _UNPENALISED
        step -= model.coefficients
        trials = (SingleIndex(model.coefficients + step / 2**halvings) for halvings in range(12))
        model = next((each for each in trials if objective(each) < value), model)
        value, before = objective(model), value
        if (before - value) * len(lines) <= 0.1 * value:
            break
    return model
