"""The response's side of the dependence test: its features, as residuals on Z.

All of it is fitted on at most one tile of rows, as functions that can be applied to any other rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import commonest, mid_ranks, value_codes
from distcde.kernels.risk_sets import log_rank_scores
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.selection.numerics.basis import (
    MOST_TERMS,
    MOST_TERMS_PER_COLUMN,
    Basis,
    Profile,
    smooth_basis,
    waves,
)
from distcde.selection.numerics.bins import BINS
from distcde.selection.numerics.column_groups import MOST_LEVELS
from distcde.selection.numerics.martingales import Hazards, TimeCuts, fit_log_risks
from distcde.selection.numerics.noise import Noise, class_noise, number_noise
from distcde.selection.numerics.parameter_store import ParameterStore
from distcde.selection.numerics.tolerances import LEAST_RESIDUAL_SD, NEGLIGIBLE_SHARE, quotient

# With this share of its rows on one value a column is tied: its ranks are far from continuous.
TIED = 0.25
# A spline with fewer knots adds little to the basis, and costs a small sample its degrees of freedom.
_FEWEST_KNOTS = 4
# Outliers that spread a law's points by more standard deviations than this leave least squares no power.
_COARSEST_LAW = 0.6


class Shifts(NamedTuple):
    """What is added to some features of a response, by their `ResponseSide.keys`, to whiten them."""

    keys: tuple[float, ...]
    values: Floats

    def take(self, rows: Any) -> "Shifts":
        return Shifts(self.keys, self.values[:, rows])


@dataclass(frozen=True, eq=False)
class Target:
    """A response, and the columns `z` (d, n) to condition on.

    With `mean_only`, the hypothesis is that a candidate leaves the mean of y as it is, whatever it does to
    the rest of its distribution. With `seen`, y is a time that is censored wherever that is false, and the
    hypothesis is that a candidate leaves its hazard as it is. `hazards` are the null model of those, if it
    has been fitted on these rows or on more.
    """

    y: Floats
    y_kind: int
    z: Floats
    z_kinds: Ints
    design: RowDesign = INDEPENDENT
    mean_only: bool = False
    shifts: Shifts | None = None
    seen: Bools | None = None
    hazards: Hazards | None = None

    @classmethod
    def of_mean(cls, y: Floats, design: RowDesign) -> "Target":
        """The mean of a number, with nothing to condition on."""
        return cls(y, Kind.CONTINUOUS, np.empty((0, len(y))), np.empty(0, np.int8), design, mean_only=True)

    def given(self, columns: Floats, kinds: Ints) -> "Target":
        return replace(self, z=np.vstack([self.z, columns]), z_kinds=np.r_[self.z_kinds, kinds], hazards=None)

    def profiles(self) -> list[Profile]:
        return [Profile(values, kind, self.design) for values, kind in zip(self.z, self.z_kinds, strict=True)]

    def take(self, rows: Any) -> "Target":
        return replace(
            self,
            y=self.y[rows],
            z=self.z[:, rows],
            design=self.design.take(rows),
            shifts=self.shifts and self.shifts.take(rows),
            seen=None if self.seen is None else self.seen[rows],
            hazards=self.hazards and self.hazards.take(rows),
        )


class ResponseType(NamedTuple):
    """What kind of response it is.

    Attributes
    ----------
    levels : the number of distinct values
    classes : the values that get an indicator: none for a number, and the larger of two
    mode : its commonest value, if it has classes or is `TIED`
    mean, sd : put a number on a standard scale
    censored : it is a time, whose features are martingale residuals
    """

    levels: int
    classes: Floats
    mode: float | None
    mean: float
    sd: float
    censored: bool = False

    @classmethod
    def of(cls, target: Target) -> "ResponseType":
        y = target.y
        levels, counts = commonest(y)
        if target.seen is not None:
            return cls(len(levels), levels[:0], None, 0.0, 1.0, censored=True)
        if len(levels) == 2 and not target.mean_only:
            classes = levels[[levels.argmax()]]
        elif len(levels) > 2 and target.y_kind == Kind.UNORDERED:
            classes = levels[:MOST_LEVELS]
        else:
            classes = levels[:0]
        tied = len(classes) > 0 or counts[0] >= TIED * len(y)
        return cls(len(levels), classes, levels[0] if tied else None, y.mean(), y.std() or 1.0)

    @property
    def categorical(self) -> bool:
        return len(self.classes) > 0

    @property
    def locations(self) -> int:
        """How many of its features stand for its location: one, or one for each class."""
        return max(len(self.classes), 1)


def _tied_if_equal(fitted: Floats) -> Floats:
    """Rounding keeps rows with equal Z tied, whatever order their sums were taken in."""
    return fitted.round(9)


class ResponseSide:
    """The features of a response, less their fit on a basis for Z.

    Attributes
    ----------
    left : (features, n) those residuals; none if Z explains the response wholly. Classes have indicators.
        A number has its location, its spread, some finer features of its shape, and last itself. A censored
        time has its martingale residual, and then the parts of that in each period
    shifted : the part of `left` that is due to the target's shifts, if it has any
    store : all that was fitted. If one is given, the same functions are applied to the rows of `target`
    """

    def __init__(
        self,
        target: Target,
        profiles: Sequence[Profile] | None = None,
        store: ParameterStore | None = None,
        expansion: Floats | None = None,
        basis_only: bool = False,
    ) -> None:
        """`expansion` is the number of rows that each stands for, where they were sampled by class.

        With `basis_only` and a `store`, there are no features.
        """
        n = len(target.y)
        self.target = target
        self.store = store or ParameterStore()
        if store is None:
            self.profiles = list(target.profiles() if profiles is None else profiles)
        rowless = self.store.once("profiles", lambda: [each.on(np.empty(0)) for each in self.profiles])
        if store is not None:
            self.profiles = [each.on(z) for each, z in zip(rowless, target.z, strict=True)]

        self.shape: ResponseType = self.store.once("type", lambda: ResponseType.of(target))
        fitted_rows = self.store.once("rows", lambda: n)
        self.basis = smooth_basis(self.profiles, n, fitted_rows, target.design.weights)
        self._fitted_ranks: Floats | None = None
        self.hazards = target.hazards
        if basis_only:
            self._adapt_basis(np.zeros(n))
            self.left: Floats = np.empty((0, n))
        elif self.shape.categorical:
            self.left = self._class_features(np.ones(n) if expansion is None else expansion)
        elif target.seen is not None:
            self.left = self._martingale_features(target.seen)
        else:
            self.left = self._number_features()
        self.shifted: Floats | None = None
        if target.shifts and len(self.left):
            by_key = dict(zip(*target.shifts, strict=True))
            self.shifted = self._residuals(
                "shifts", np.array([by_key.get(k, np.zeros(n)) for k in self.keys])
            )
            self.left = self.left + self.shifted

    @property
    def keys(self) -> list[float]:
        """What names the features in a fit on any rows: the classes, or places with −1 for the last."""
        if not len(self.left):
            return []
        return self.shape.classes.tolist() if self.shape.categorical else [*range(len(self.left) - 1), -1]

    @property
    def lead(self) -> Floats:
        """The residuals of the location, or of each class."""
        return self.left[: self.shape.locations]

    @cached_property
    def noise(self) -> Noise:
        """That of a number. Classes and censored times get theirs with their features."""
        heap = None if self.shape.mode is None else self.target.y == self.shape.mode
        return number_noise(self.store, self.basis, self.left, self._fitted_ranks, heap)

    @property
    def has_usable_mean(self) -> bool:
        """Whether the last feature is the response itself, with a range that its law's points resolve."""
        if self.shape.categorical or self.shape.censored or len(self.left) < 2:
            return False
        return bool(self.noise.laws.spacings[-1] < _COARSEST_LAW)

    def _residuals(self, name: Any, values: Floats) -> Floats:
        return self.store.residuals(name, self.basis, values)

    def _wholly_explained(self, residuals: Floats) -> Bools:
        return self.store.once("explained", lambda: np.mean(residuals**2, axis=-1) <= LEAST_RESIDUAL_SD**2)

    def _class_features(self, expansion: Floats) -> Floats:
        """1{y = class} − P(class given Z), made orthogonal to the basis."""
        indicators = (self.target.y == self.shape.classes[:, None]).astype(np.float64)
        self._adapt_basis(indicators[0])
        explained = self._wholly_explained(self._residuals("indicators", indicators))
        if explained.all():
            return indicators[:0]
        probabilities, self.noise = class_noise(self.store, self.basis, indicators, expansion)
        return self._residuals("features", np.where(explained[:, None], 0, indicators - probabilities))

    def _martingale_features(self, seen: Bools) -> Floats:
        """None if there is no event, or no row outlives one."""
        times, weights = self.target.y, self.basis.weights
        scores = self.hazards.scores if self.hazards else log_rank_scores(times, seen, weights)
        if self.hazards is None and self._wholly_explained(scores):
            return np.empty((0, len(times)))
        self._adapt_basis(scores)
        if self.hazards is None:
            functions = [self.standard_functions()]
            self.hazards = Hazards.of(times, seen, weights, *self.log_risks(), lambda: functions)
        self.noise = self.hazards.noise()
        return self._residuals("features", self.hazards.residuals())

    def standard_functions(self) -> Floats:
        """Those of the basis, uncorrelated and with variance one on the rows that it was fitted on."""
        transform = self.store.once("standard", lambda: self.basis.transform * np.sqrt(len(self.target.y)))
        return transform @ self.basis.terms

    def log_risks(self) -> tuple[TimeCuts, Floats]:
        """Of a censored time: where it is cut, and `fit_log_risks` on these rows."""
        times, seen, store = self.target.y, self.target.seen, self.store
        assert seen is not None
        cuts = store.once("periods", lambda: TimeCuts.of(times[seen]))
        fitted = (
            store.once("log risks", lambda: fit_log_risks(self.basis, times, seen, cuts)) @ self.basis.terms
        )
        # An outlier of Z in other rows must not get a risk that swamps all the rest.
        low, high = store.once("range of log risks", lambda: (fitted.min(axis=1), fitted.max(axis=1)))
        return cuts, np.clip(fitted, low[:, None], high[:, None])

    def _number_features(self) -> Floats:
        """s, |s|^1.5, waves of its rank, and y itself; where s is the normal score of the scaled residual."""
        shape, store = self.shape, self.store
        standardised = (self.target.y - shape.mean) / shape.sd
        ranks = store.ranks("y", self.target.y)
        response = ndtri(ranks)
        if self.target.mean_only or store.once("additive", lambda: self._is_additive(standardised, response)):
            response = standardised
        self._adapt_basis(response)
        location = self._residuals("response", response)
        if self._wholly_explained(location):
            return np.empty((0, len(location)))
        if self.target.mean_only:
            return location[None]

        if shape.mode is None:
            # Ranks of what Z leaves unexplained show a candidate more sharply than ranks of y itself.
            if self.profiles:
                least = np.sqrt(NEGLIGIBLE_SHARE)  # As for a fitted variance.
                (scale,) = store.log_linear_fits("scale", self.basis, np.abs(location)[None], least)
                ranks = store.ranks("residual", _tied_if_equal(location / scale))
            location = ndtri(ranks)
        spread = [np.abs(location) ** 1.5] if shape.levels > 2 else []
        # The first two waves would repeat the location and the spread.
        finer = waves(ranks, min(shape.levels - 1, 6))[2:]
        return self._residuals("features", np.array([location, *spread, *finer, standardised]))

    def _is_additive(self, standardised: Floats, normal_scores: Floats) -> bool:
        """Whether Z explains y clearly better than its normal scores, and not just in a few outliers."""
        if self.shape.mode is not None or not self.profiles:
            return False
        both = np.array([standardised, normal_scores])
        errors = np.abs(self.basis.left(both))
        deviations = np.abs(both - np.median(both, axis=1, keepdims=True))
        by_squares = np.mean(errors**2, axis=1) / both.var(axis=1)
        by_medians = np.median(errors, axis=1) / np.median(deviations, axis=1)
        return all(of_y < 0.9 * of_scores for of_y, of_scores in (by_squares, by_medians))

    def _single_index(self, response: Floats) -> Floats:
        """The coefficients of the whole fit; or of the linear one, if a curve in that explains as much."""
        basis, n = self.basis, len(response)
        whole = basis.coefficients(response)
        linear = np.zeros(len(basis.terms))
        lines = 1 + sum(not each.unordered for each in self.profiles)
        linear[:lines] = Basis(basis.terms[:lines], basis.weights).coefficients(response)

        weights = basis.case_weights

        def regressogram_error(ranks: Floats) -> float:
            bins = (ranks * round(2 * np.cbrt(n))).astype(np.intp)
            means = quotient(np.bincount(bins, weights * response), np.bincount(bins, weights))
            return weights @ (response - means[bins]) ** 2

        indices = _tied_if_equal(np.array([whole, linear]) @ basis.terms)
        whole_error, linear_error = map(regressogram_error, mid_ranks(indices))
        # The whole fit is charged for its degrees of freedom.
        return linear if linear_error * (1 - len(basis) / n) < whole_error else whole

    def _adapt_basis(self, response: Floats) -> None:
        """Extend the basis by a spline in the fitted `response`, and by finer terms where it has a pattern.

        Otherwise a response that is nearly a function of Z leaves a pattern that any column related to Z
        would seem to explain.
        """
        if len(self.basis.terms) < 2:
            return
        store = self.store
        index = _tied_if_equal(store.once("index", lambda: self._single_index(response)) @ self.basis.terms)
        self._fitted_ranks = store.ranks("fitted ranks", index)

        # The spline need be no finer than a candidate's bins.
        count = min(round(np.cbrt(min(each.effective_rows for each in self.profiles))), BINS)
        if count < _FEWEST_KNOTS or len(self.basis.terms) == 2:
            return
        knots = store.once("knots", lambda: np.unique(np.quantile(index, np.linspace(0, 1, count))))
        self.basis = self.basis.extended(_linear_b_splines(index, knots))

        residuals = self._residuals("spline", response)
        for at, profile in enumerate(self.profiles):
            count = store.once(("finer", at), partial(_finer_terms, self.basis, profile, residuals))
            if count:
                by_level = count == profile.levels - 1
                finer = profile.indicators(count) if by_level else waves(profile.ranks, count)
                self.basis = self.basis.extended(finer)
                residuals = self._residuals(("after finer", at), response)


def _linear_b_splines(values: Floats, knots: Floats) -> Floats:
    places = np.arange(len(knots))
    return np.maximum(0, 1 - np.abs(np.interp(values, knots, places) - places[:, None]))


def _finer_terms(basis: Basis, profile: Profile, residuals: Floats) -> int:
    """How many finer waves, or else levels, a column needs: none unless the `residuals` vary along it.

    That is judged by the R² of their means in k bins, which by chance is about χ²(k)/n.
    """
    rows = profile.effective_rows
    spare = MOST_TERMS + MOST_TERMS_PER_COLUMN - len(basis)
    k = int(min(rows // 8, profile.levels - 1, MOST_TERMS_PER_COLUMN, spare))
    if profile.unordered or k < 1:
        return 0
    by_level = k == profile.levels - 1
    bins = value_codes(profile.ranks) if by_level else (profile.ranks * k).astype(np.intp)
    weighted = basis.weighted(residuals)
    between = quotient(np.bincount(bins, weighted) ** 2, np.bincount(bins, basis.case_weights)).sum()
    r_squared = quotient(between, weighted @ residuals)

    chance_mean, chance_sd = k / rows, np.sqrt(2 * k) / rows
    # The levels of a code cost little if they are needless, so they need less evidence than waves.
    margin = chance_sd if by_level else 5 * chance_sd + NEGLIGIBLE_SHARE
    return k if r_squared >= chance_mean + margin else 0
