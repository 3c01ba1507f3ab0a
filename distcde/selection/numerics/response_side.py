"""The response's side of the dependence test: its features, freed of Z, and their distributions given Z.

All of it is learnt from at most one tile of rows, as functions that any other rows can be put through.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import commonest, mid_ranks, value_codes
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.selection.numerics.basis import Basis, Profile, RankScale, smooth_basis, waves
from distcde.selection.numerics.glm import newton, sparse_fits
from distcde.selection.numerics.saddlepoint import Laws

MOST_CLASSES = 200
# A column is tied if this share of its rows have one value.
TIED = 0.25
_FLAT = 1e-6
_FEWEST_FAST_WAVES, _MOST_FAST_WAVES, _MOST_WITH_WAVES, _UNEXPLAINED = 12, 96, 256, 0.1
_FEWEST_LEVELS = 5
# As shares of their means. A fit that nears zero somewhere would blow up the residuals there.
_LEAST_SCALE, _LEAST_VARIANCE = 0.3, 0.01
# In standard deviations, between the points of a law.
_COARSEST_LAW = 0.6
_ROWS_PER_STRATUM, _MOST_STRATA = 600, 8
_CHANCE_STRATA, _LOG_ODDS_PER_STRATUM = 32, 0.4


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


class Noise(NamedTuple):
    """Each feature times its row's weight is `scales` times a draw from the law of its stratum.

    The arrays are (features, n). The part of a weight that goes with a class belongs to the draw.
    """

    scales: Floats
    strata: Ints
    variances: Floats
    laws: Laws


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
        learnt: dict[Any, Any] | None = None,
        stands_for: Floats | None = None,
    ) -> None:
        """`stands_for` weighs rows that were sampled by their class."""
        self.target, self.learnt, self._stands_for = target, {} if learnt is None else learnt, stands_for
        if learnt is None:
            self.profiles = list(target.profiles() if profiles is None else profiles)
            self.learnt["profiles"] = [each.on(np.empty(0)) for each in self.profiles]
        else:
            self.profiles = [each.on(z) for each, z in zip(learnt["profiles"], target.z, strict=True)]
        n = len(target.y)
        self.shape: Shape = self._once("shape", lambda: Shape.of(target))
        self.leading = self.shape.leading
        self.basis = smooth_basis(self.profiles, n, self._once("rows", lambda: n), target.design.weights)
        self.left = self._indicators() if len(self.shape.classes) else self._scores()

    @property
    def lead(self) -> Floats:
        return self.left[: self.leading]

    def _once(self, name: Any, learn: Callable[[], Any]) -> Any:
        if name not in self.learnt:
            self.learnt[name] = learn()
        return self.learnt[name]

    def _ranks(self, name: str, values: Floats) -> Floats:
        if name in self.learnt:
            return self.learnt[name](values)
        self.learnt[name], ranks, _ = RankScale.of(values)
        return ranks

    def _fitted(self, name: Any, values: Floats) -> Floats:
        return self._once(name, lambda: self.basis.coefficients(values)) @ self.basis.terms

    def _left(self, name: Any, values: Floats) -> Floats:
        return values - self._fitted(name, values)

    def _explained(self, left: Floats) -> Bools:
        return self._once("explained", lambda: np.mean(left**2, axis=-1) <= _FLAT**2)

    def _indicators(self) -> Floats:
        marks = 1.0 * (self.target.y == self.shape.classes[:, None])
        self._follow(marks[0])
        if (explained := self._explained(self._left("marks", marks))).all():
            return marks[:0]
        slopes, self._class_weights = self._once("chances", lambda: self._fit_chances(marks))
        self._log_odds = slopes @ self.basis.terms
        in_population = np.log(self._class_weights[:, 1] / self._class_weights[:, 0])[:, None]
        self._chances = expit(self._log_odds + in_population)
        return self._left("features", (marks - self._chances) * ~explained[:, None])

    def _fit_chances(self, marks: Floats) -> tuple[Floats, Floats]:
        """The log odds of each class among the rows at hand; and the mean weights outside it and in it."""
        n, sides = marks.shape[1], np.stack([1 - marks, marks], axis=1)
        counts, weights = sides.sum(axis=2), self.basis.weighted(np.ones(n))
        if self._stands_for is None:
            return sparse_fits(self.basis, marks, True, np.ones(marks.shape)), sides @ weights / counts
        # Sampling by class moves only the intercept of a logistic model.
        factors = sides @ self._stands_for / counts
        within = self._stands_for / np.where(marks > 0, factors[:, 1:], factors[:, :1])
        slopes = sparse_fits(self.basis, marks, True, within)
        slopes[:, 0] += np.log(factors[:, 1] / factors[:, 0])
        return slopes, sides @ (weights * self._stands_for) / (factors * counts)

    def _scores(self) -> Floats:
        shape = self.shape
        raw = (self.target.y - shape.centre) / shape.unit
        ranks = self._ranks("y", self.target.y)
        score = ndtri(ranks)
        if self.target.mean_only or self._once("additive", lambda: self._is_additive(raw, score)):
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
                ranks = self._ranks("residual", (left / self._scale(left)).round(9))
            left = ndtri(ranks)
        spread = [np.abs(left) ** 1.5][: shape.levels - 2]
        details = waves(ranks, min(shape.levels - 1, 6))[2:]
        return self._left("features", np.array([left, *spread, *details, raw]))

    def _is_additive(self, raw: Floats, score: Floats) -> bool:
        """Whether Z explains y clearly better than its normal scores, and not just in a few outliers."""
        if self.shape.mode is not None or not self.profiles:
            return False
        both = np.array([raw, score])
        left = np.abs(self.basis.left(both))
        spread = np.abs(both - np.median(both, axis=1, keepdims=True))
        shares = np.array(
            [np.mean(left**2, axis=1) / both.var(axis=1), np.median(left, 1) / np.median(spread, 1)]
        )
        return bool((shares[:, 0] < 0.9 * shares[:, 1]).all())

    def _scale(self, left: Floats) -> Floats:
        sizes = np.abs(left) / self._once("size", lambda: np.abs(left).mean())
        slopes = self._once("scale", lambda: sparse_fits(self.basis, sizes[None], False)[0])
        return np.exp(np.clip(slopes @ self.basis.terms, np.log(_LEAST_SCALE), 30))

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
        """Extend the basis by a linear spline in the fitted `response`, and by finer terms where it has a pattern.

        Otherwise a response that is nearly a function of Z leaves a pattern that any column related to Z
        would seem to explain.
        """
        self._place = np.full(len(response), 0.5)
        if len(self.basis.terms) < 2:
            return
        # Rounding keeps rows with equal Z tied, whatever order their sums were taken in.
        index = (self._once("index", lambda: self._best_index(response)) @ self.basis.terms).round(9)
        self._place = self._ranks("place", index)
        hats = min(round(min(each.size for each in self.profiles) ** (1 / 3)), 25)
        if hats < 4 or len(self.basis.terms) < 3:
            return
        knots = self._once("knots", lambda: np.unique(np.quantile(index, np.linspace(0, 1, hats))))
        places = np.arange(len(knots))
        self.basis = self.basis.extended(
            np.maximum(0, 1 - np.abs(np.interp(index, knots, places) - places[:, None]))
        )
        left = self._left("hats", response)
        for at, profile in enumerate(self.profiles):
            if count := self._once(("finer", at), partial(_finer_terms, self.basis, profile, left)):
                by_level = count == profile.levels - 1
                self.basis = self.basis.extended(
                    profile.marks(count) if by_level else waves(profile.ranks, count)
                )
                left = self._left(("left", at), response)

    @cached_property
    def noise(self) -> Noise:
        return self._class_noise() if len(self.shape.classes) else self._number_noise()

    @property
    def has_usable_mean(self) -> bool:
        """Whether the last feature is the response itself, with a range that its law's points resolve."""
        if len(self.shape.classes) or len(self.left) < 2:
            return False
        return bool(self.noise.laws.spacings[-1] < _COARSEST_LAW)

    def _class_noise(self) -> Noise:
        outside, inside = self._class_weights.T[:, :, None]
        own = np.where(self.target.y == self.shape.classes[:, None], inside, outside)
        spans = self.basis.weighted(inside * (1 - self._chances) + outside * self._chances) / own
        middles = self._once("middles", lambda: logit(expit(self._log_odds).mean(axis=1, keepdims=True)))
        steps = np.rint((self._log_odds - middles) / _LOG_ODDS_PER_STRATUM) + _CHANCE_STRATA // 2
        strata = np.clip(steps, 0, _CHANCE_STRATA - 1).astype(np.uint8)
        chances = expit(middles + _LOG_ODDS_PER_STRATUM * (np.arange(_CHANCE_STRATA) - _CHANCE_STRATA // 2))
        variances = spans**2 * np.take_along_axis(chances * (1 - chances), strata, axis=1)
        return Noise(spans, strata, variances, Laws.bernoulli(chances))

    def _number_noise(self) -> Noise:
        squares = self.left**2
        means = self._once("squares", lambda: np.maximum(squares.mean(axis=1, keepdims=True), 1e-300))
        slopes = self._once("variance", lambda: sparse_fits(self.basis, squares / means, False))
        log_variances = np.clip(slopes @ self.basis.terms, np.log(_LEAST_VARIANCE), 30)
        if (weights := self.basis.weights) is not None:
            # A weight may tell of its row's variance, as a precision does.
            log_variances += 2 * np.log(weights)
            terms = np.vander(np.log(weights), 3, increasing=True).T
            targets, penalties = squares / means * weights**2, np.array([0.0, 2.0, 20.0])
            fits = self._once(
                "by weight",
                lambda: np.array(
                    [
                        newton(
                            terms,
                            target / weights,
                            np.ones(len(weights)),
                            penalties,
                            False,
                            offset - terms[1],
                        )
                        for target, offset in zip(targets, log_variances, strict=True)
                    ]
                ),
            )
            log_variances += fits @ terms
        variances = means * np.exp(log_variances)
        count = (
            int(np.clip(self.learnt["rows"] // _ROWS_PER_STRATUM, 1, _MOST_STRATA)) if self.profiles else 1
        )
        strata, scales = np.minimum(count * self._place, count - 1).astype(np.uint8), np.sqrt(variances)
        heap = None if self.shape.mode is None else self.target.y == self.shape.mode
        laws = self._once(
            "laws", lambda: Laws.empirical(self.basis.weighted(self.left) / scales, strata, count, heap)
        )
        return Noise(scales, np.tile(strata, (len(scales), 1)), variances, laws)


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
