"""Scales on which a bounded, skewed or heavy-tailed response is easier to smooth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from distcde.kernels.kinds import Floats
from distcde.kernels.limits import LEAST_DRAWS, ROUNDING

Function = Callable[[Floats], Floats]
# A transform bends until this many times as far out as the data reach, and then goes on straight. So a
# heavy tail on its scale still has a mean on the response's.
_BENDS_UNTIL = 2.0
# One that follows the data this closely would change nothing but the time that a fit takes.
_NEARLY_STRAIGHT = 0.997
# A response with no bound has tails heavy enough for asinh if its correlation with that is below this.
_HEAVY_TAILS = 0.95
# A few units in the last place of a double.
_LAST_DIGITS = 1e-15
# Relative to the greatest distance from a bound. The square of a slope must not overflow.
_SMALLEST = 1e-100
_ONE_SIDED = ("square root", "fourth root", "log")


class _Formulas(NamedTuple):
    forward: Function
    inverse: Function
    slope: Function


TRANSFORMS = {
    "none": _Formulas(np.positive, np.positive, np.ones_like),
    "square root": _Formulas(np.sqrt, np.square, lambda u: 0.5 / np.sqrt(u)),
    "fourth root": _Formulas(lambda u: u**0.25, lambda t: t**4, lambda u: 0.25 * u**-0.75),
    "log": _Formulas(np.log, np.exp, np.reciprocal),
    "arcsine": _Formulas(
        lambda u: np.arcsin(np.sqrt(u)), lambda t: np.sin(t) ** 2, lambda u: 0.5 / np.sqrt(u - u * u)
    ),
    "logit": _Formulas(logit, expit, lambda u: 1 / (u - u * u)),
    "asinh": _Formulas(np.arcsinh, np.sinh, lambda u: 1 / np.hypot(1, u)),
}


@dataclass(frozen=True)
class Transform:
    """g(u), for the function g called `name` and u = (y − `origin`)/`unit`.

    Beyond the `knees` of u it goes on along its tangents, so that it rises over the whole line.
    A negative unit measures the distance down from an upper bound.
    """

    name: str = "none"
    origin: float = 0.0
    unit: float = 1.0
    knees: tuple[float, float] = (0.0, 0.0)

    def __call__(self, y: Floats) -> Floats:
        if self.name == "none":
            return y
        g = TRANSFORMS[self.name]
        u = (y - self.origin) / self.unit
        bent = np.clip(u, *self.knees)
        return np.sign(self.unit) * (g.forward(bent) + (u - bent) * g.slope(bent))

    def inverse(self, t: Floats) -> Floats:
        if self.name == "none":
            return t
        g = TRANSFORMS[self.name]
        t = np.sign(self.unit) * t
        bent = np.clip(t, *g.forward(np.array(self.knees)))
        u = np.clip(g.inverse(bent), *self.knees)
        return self.origin + self.unit * (u + (t - bent) / g.slope(u))

    def bent_further(self) -> "Transform":
        """Far past the data, as a trend that is straight on this scale needs."""
        return replace(self, knees=(self.knees[0], 1e6 * self.knees[1])) if self.name in _ONE_SIDED else self

    def slope(self, y: Floats) -> Floats:
        return TRANSFORMS[self.name].slope(np.clip((y - self.origin) / self.unit, *self.knees)) / abs(
            self.unit
        )


def candidate_transforms(y: Floats, low: float, high: float, whole: bool) -> list[Transform]:
    """Those that suit values between `low` and `high`, which may be infinite. The first changes nothing."""
    found = []
    for bound, sign in ((low, 1), (high, -1)):
        distances = sign * (y - bound)
        if np.isfinite(bound) and np.mean(((distances - distances.mean()) / np.ptp(y)) ** 3) > 0:
            margin = _margin(distances, whole, bound)
            unit = float(np.median(distances)) + margin
            knees = margin / unit, (_BENDS_UNTIL * float(distances.max()) + margin) / unit
            found += [Transform(name, bound - sign * margin, sign * unit, knees) for name in _ONE_SIDED]
    if np.isfinite(high - low):
        below, above = _margin(y - low, whole, low), _margin(high - y, whole, abs(low) + abs(high))
        unit = high - low + below + above
        knees = below / unit, 1 - above / unit
        found += [Transform(name, low - below, unit, knees) for name in ("arcsine", "logit")]
    found = [each for each in found if _straightness(each, y) < _NEARLY_STRAIGHT]
    if np.isinf(low) and np.isinf(high):
        centre = float(np.median(y))
        unit = float(np.median(np.abs(y - centre))) or float(y.std())
        knee = _BENDS_UNTIL * float(np.abs(y - centre).max()) / unit
        squeezed = Transform("asinh", centre, unit, (-knee, knee))
        if _straightness(squeezed, y) < _HEAVY_TAILS:
            found.append(squeezed)
    return [Transform(), *found]


def _margin(distances: Floats, whole: bool, size: float) -> float:
    """How far past the bound the pole of a transform lies, so that the bound itself has a finite density.

    Rows nearer than that make one heap on the transform's scale, which a few may do, but not many. The margin
    must not be lost in rounding when it is added to numbers of this `size`.
    """
    if whole:
        return 0.5
    nearest = np.sort(distances[distances > 0])
    vanishing = min(ROUNDING * nearest[-1], nearest[:LEAST_DRAWS][-1])
    return float(max(nearest[0] / 4, vanishing, _LAST_DIGITS * abs(size), _SMALLEST * nearest[-1]))


def _straightness(transform: Transform, y: Floats) -> float:
    return float(np.corrcoef((y - y.mean()) / np.ptp(y), transform(y))[0, 1])
