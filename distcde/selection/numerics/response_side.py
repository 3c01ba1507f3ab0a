"""The response's side of the dependence test: its features, freed of Z.

All of it is learnt from at most one tile of rows, as functions that any other rows can be put through.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import commonest, mid_ranks, value_codes
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.selection.numerics.basis import Basis, Profile, smooth_basis, waves
from distcde.selection.numerics.learnt import Learnt
from distcde.selection.numerics.noise import Noise, class_noise, number_noise

MOST_CLASSES = 200
# A column is tied if this share of its rows have one value.
TIED = 0.25
_FLAT = 1e-6
_FEWEST_FAST_WAVES, _MOST_FAST_WAVES, _MOST_WITH_WAVES, _UNEXPLAINED = 12, 96, 256, 0.1
_FEWEST_LEVELS = 5
_FEWEST_KNOTS, _MOST_KNOTS = 4, 25
_LEAST_SCALE = 0.3
# In standard deviations, between the points of a law.
_COARSEST_LAW = 0.6


@dataclass(frozen=True, eq=False)
class Target:
    """A response, and the columns `z` (d, n) to condition on.

    With `mean_only`, the hypothesis is that a candidate leaves the mean of y as it is, whatever it does to
    the rest of its distribution.
    """

    y: Floats
    y_kind: int
    z: Floats
    z_kinds: Ints
    design: RowDesign = INDEPENDENT
    mean_only: bool = False

    def given(self, columns: Floats, kinds: Ints) -> "Target":
        return replace(self, z=np.vstack([self.z, columns]), z_kinds=np.r_[self.z_kinds, kinds])

    def profiles(self) -> list[Profile]:
        return [Profile(*each, self.design) for each in zip(self.z, self.z_kinds, strict=True)]

    def take(self, rows: Any) -> "Target":
        return replace(self, y=self.y[rows], z=self.z[:, rows], design=self.design.take(rows))


class Shape(NamedTuple):
    """What kind of response it is.

    Attributes
    ----------
    classes : the values that get an indicator: none for a number, and one of two
    mode : its commonest value, if it is `TIED`
    centre, unit : put a number on a standard scale
    """

    levels: int
    classes: Floats
    mode: float | None
    centre: float
    unit: float

    @classmethod
    def of(cls, target: Target) -> "Shape":
        y, (levels, counts) = target.y, commonest(target.y)
        classes = levels[:0]
        if len(levels) == 2 and not target.mean_only:
            classes = levels[[levels.argmax()]]
        elif len(levels) > 2 and target.y_kind == Kind.UNORDERED:
            classes = levels[:MOST_CLASSES]
        tied = len(classes) or counts[0] >= TIED * len(y)
        return cls(len(levels), classes, levels[0] if tied else None, y.mean(), y.std() or 1.0)

    @property
    def leading(self) -> int:
        return max(len(self.classes), 1)


class ResponseSide:
    """
    Attributes
    ----------
    left : (features, n) less their fit on Z; none if Z explains the response wholly. A number has its
        location, its spread, some finer features of its shape, and last itself. Classes have indicators
    leading : how many of them come first and stand for its location: one, or one for each class
    learnt : all that was fitted. Given that, the same functions are applied to the rows of `target`
    """

    def __init__(
        self,
        target: Target,
        profiles: Sequence[Profile] | None = None,
        learnt: Learnt | None = None,
        stands_for: Floats | None = None,
    ) -> None:
        """`stands_for` weighs rows that were sampled by their class."""
        self.target, self.learnt, n = target, learnt or Learnt(), len(target.y)
        if learnt is None:
            self.profiles = list(target.profiles() if profiles is None else profiles)
        functions = self.learnt.once("profiles", lambda: [each.on(np.empty(0)) for each in self.profiles])
        if learnt is not None:
            self.profiles = [each.on(z) for each, z in zip(functions, target.z, strict=True)]
        self.shape: Shape = self.learnt.once("shape", lambda: Shape.of(target))
        self.leading = self.shape.leading
        self.basis = smooth_basis(
            self.profiles, n, self.learnt.once("rows", lambda: n), target.design.weights
        )
        self._places: Floats | None = None
        if len(self.shape.classes):
            self.left = self._indicators(np.ones(n) if stands_for is None else stands_for)
        else:
            self.left = self._scores()

    @property
    def lead(self) -> Floats:
        return self.left[: self.leading]

    @cached_property
    def noise(self) -> Noise:
        heap = None if self.shape.mode is None else self.target.y == self.shape.mode
        return number_noise(self.learnt, self.basis, self.left, self._places, heap)

    @property
    def has_usable_mean(self) -> bool:
        """Whether the last feature is the response itself, with a range that its law's points resolve."""
        if len(self.shape.classes) or len(self.left) < 2:
            return False
        return bool(self.noise.laws.spacings[-1] < _COARSEST_LAW)

    def _left(self, name: Any, values: Floats) -> Floats:
        return self.learnt.residuals(name, self.basis, values)

    def _explained(self, left: Floats) -> Bools:
        return self.learnt.once("explained", lambda: np.mean(left**2, axis=-1) <= _FLAT**2)

    def _indicators(self, stands_for: Floats) -> Floats:
        marks = 1.0 * (self.target.y == self.shape.classes[:, None])
        self._follow(marks[0])
        if (explained := self._explained(self._left("marks", marks))).all():
            return marks[:0]
        chances, self.noise = class_noise(self.learnt, self.basis, marks, stands_for)
        return self._left("features", (marks - chances) * ~explained[:, None])

    def _scores(self) -> Floats:
        shape, learnt = self.shape, self.learnt
        raw = (self.target.y - shape.centre) / shape.unit
        ranks = learnt.ranks("y", self.target.y)
        score = ndtri(ranks)
        if self.target.mean_only or learnt.once("additive", lambda: self._is_additive(raw, score)):
            score = raw
        self._follow(score)
        left = self._left("score", score)
        if self._explained(left):
            return np.empty((0, len(left)))
        if self.target.mean_only:
            return left[None]
        if shape.mode is None:
            # Ranks of what Z leaves unexplained show a candidate more sharply than ranks of y itself.
            if self.profiles:
                (scale,) = learnt.positive_fits("scale", self.basis, np.abs(left)[None], _LEAST_SCALE)
                ranks = learnt.ranks("residual", (left / scale).round(9))
            left = ndtri(ranks)
        spread = [np.abs(left) ** 1.5] if shape.levels > 2 else []
        details = waves(ranks, min(shape.levels - 1, 6))[2:]
        return self._left("features", np.array([left, *spread, *details, raw]))

    def _is_additive(self, raw: Floats, score: Floats) -> bool:
        """Whether Z explains y clearly better than its normal scores, and not just in a few outliers."""
        if self.shape.mode is not None or not self.profiles:
            return False
        both = np.array([raw, score])
        left = np.abs(self.basis.left(both))
        spread = np.abs(both - np.median(both, axis=1, keepdims=True))
        by_squares = np.mean(left**2, axis=1) / both.var(axis=1)
        by_medians = np.median(left, axis=1) / np.median(spread, axis=1)
        return bool(by_squares[0] < 0.9 * by_squares[1] and by_medians[0] < 0.9 * by_medians[1])

    def _best_index(self, response: Floats) -> Floats:
        """The coefficients of the whole fit; or of the linear one, if a curve in that explains as much."""
        basis, n, lines = self.basis, len(response), 1 + sum(not each.unordered for each in self.profiles)
        both = np.array([basis.coefficients(response), np.zeros(len(basis.terms))])
        both[1, :lines] = Basis(basis.terms[:lines], basis.weights).coefficients(response)
        errors, weights = [], basis.weighted(np.ones(n))
        for ranks in mid_ranks((both @ basis.terms).round(9)):
            bins = (ranks * round(n ** (1 / 3) * 2)).astype(np.intp)
            means = np.bincount(bins, weights * response) / np.maximum(np.bincount(bins, weights), 1e-300)
            errors.append(weights @ (response - means[bins]) ** 2)
        return both[int(errors[1] * (1 - len(basis) / n) < errors[0])]

    def _follow(self, response: Floats) -> None:
        """Extend the basis by a spline in the fitted `response`, and by finer terms where it has a pattern.

        Otherwise a response that is nearly a function of Z leaves a pattern that any column related to Z
        would seem to explain.
        """
        if len(self.basis.terms) < 2:
            return
        learnt = self.learnt
        # Rounding keeps rows with equal Z tied, whatever order their sums were taken in.
        index = (learnt.once("index", lambda: self._best_index(response)) @ self.basis.terms).round(9)
        self._places = learnt.ranks("places", index)
        count = min(round(min(each.size for each in self.profiles) ** (1 / 3)), _MOST_KNOTS)
        if count < _FEWEST_KNOTS or len(self.basis.terms) < 3:
            return
        knots = learnt.once("knots", lambda: np.unique(np.quantile(index, np.linspace(0, 1, count))))
        places = np.arange(len(knots))
        hats = np.maximum(0, 1 - np.abs(np.interp(index, knots, places) - places[:, None]))
        self.basis = self.basis.extended(hats)
        left = self._left("spline", response)
        for at, profile in enumerate(self.profiles):
            if count := learnt.once(("finer", at), partial(_finer_terms, self.basis, profile, left)):
                finer = profile.marks(count) if count == profile.levels - 1 else waves(profile.ranks, count)
                self.basis = self.basis.extended(finer)
                left = self._left(("left", at), response)


def _finer_terms(basis: Basis, profile: Profile, left: Floats) -> int:
    """How many finer waves, or else levels, a column needs along which the residual `left` has a pattern."""
    room = int(min(profile.size // 8, profile.levels - 1, _MOST_FAST_WAVES, _MOST_WITH_WAVES - len(basis)))
    by_level = room == profile.levels - 1
    if profile.unordered or room < (_FEWEST_LEVELS if by_level else _FEWEST_FAST_WAVES):
        return 0
    bins = value_codes(profile.ranks) if by_level else (profile.ranks * room).astype(np.intp)
    sums, sizes = (np.bincount(bins, basis.weighted(each)) for each in (left, np.ones(len(bins))))
    share = np.sum(sums**2 / np.maximum(sizes, 1e-300)) / np.maximum(basis.weighted(left) @ left, 1e-300)
    # In standard deviations of a χ². The levels of a code are few terms, and cost little if needless.
    margin, least = (1, _UNEXPLAINED / 20) if by_level else (5, _UNEXPLAINED)
    return room * bool(share >= least + (room + margin * np.sqrt(2 * room)) / profile.size)
