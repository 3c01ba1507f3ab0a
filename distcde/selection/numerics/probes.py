"""The response's side of the dependence test: its features, freed of Z, and what each probe looks at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import mid_ranks, ranks_of
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.kernels.sorting import sort_orders
from distcde.selection.numerics.basis import (
    Profile,
    conditioning_basis,
    finest_wave,
    indicators,
    trend,
    waves,
)
from distcde.selection.numerics.leverage import Leverage

FEATURES = 5
FLAT = 1e-6
_MOST_MODIFIERS = 6
_LEAST_SCALE = 0.3


@dataclass(frozen=True, eq=False)
class Target:
    """A response, and the columns `z` (d, n) to condition on."""

    y: Floats
    y_kind: int
    z: Floats
    z_kinds: Ints
    design: RowDesign = INDEPENDENT

    def given(self, columns: Floats, kinds: Ints) -> "Target":
        return replace(self, z=np.vstack([self.z, columns]), z_kinds=np.r_[self.z_kinds, kinds])

    def profiles(self) -> list[Profile]:
        return [Profile(*each, self.design) for each in zip(self.z, self.z_kinds, strict=True)]

    def take(self, rows: Any) -> "Target":
        return replace(self, y=self.y[rows], z=self.z[:, rows], design=self.design.take(rows))


@dataclass(frozen=True)
class Probe:
    """Weighted features (m, n) of the response, to meet the first weighted features of a candidate.

    Attributes
    ----------
    u : those features, times the case weights
    swollen : the same, as large as they would be had they not been fitted
    weights : of a ranked candidate's features; all levels of an unordered one weigh the same
    share : of the significance level
    spectrum : the eigenvalues of UUᵀ
    variance : (n,) the fitted mean of ‖Uᵢ‖² given Z, swollen likewise
    """

    u: Floats
    swollen: Floats
    weights: Floats
    share: float
    spectrum: Floats
    variance: Floats
    for_factors: bool


def _modifiers(profiles: Sequence[Profile]) -> list[Profile]:
    """The columns of Z that may modify an effect: the first, which are W, and the latest."""
    varying = [profile for profile in profiles if profile.levels > 1]
    return varying if len(varying) <= _MOST_MODIFIERS else varying[: _MOST_MODIFIERS - 2] + varying[-2:]


class ResponseSide:
    """
    Attributes
    ----------
    left : features of the response less their fit on Z; none if Z explains it wholly
    leading : how many of them come first and stand for its location: one, or one for each label
    unranked : the leading ones, had the residual not been ranked again
    ascending : 1 or −1, as the first rises or falls with the response; NaN if that has no order
    """

    def __init__(self, target: Target, profiles: Sequence[Profile] | None = None) -> None:
        """The `profiles` of Z may be given, if they are at hand."""
        self.target, self.design = target, target.design
        y, n, order = target.y, len(target.y), sort_orders(target.y[None])
        self._profiles = target.profiles() if profiles is None else profiles
        ranks, levels = ranks_of(order)[0], int(np.count_nonzero(order >= 0))
        labelled = target.y_kind == Kind.UNORDERED or levels <= 2
        features = indicators(y, 8) if labelled else np.array([ndtri(ranks)])
        weights = None if self.design.weights is None else self.design.case_weights(n)
        self.basis = basis = conditioning_basis(
            self._profiles, features[0] if len(features) else np.zeros(n), weights
        )
        self.ascending = np.nan
        if len(features) and target.y_kind != Kind.UNORDERED:
            self.ascending = np.sign(features[0] @ (ranks - 0.5))
        self.left = self.unranked = left = basis.left(features)
        self.leading = len(left)
        if (left**2).sum() <= FLAT**2 * n:
            self.left = left[:0]
        elif not labelled:
            self.unranked, scaled_ranks = basis.left(trend(ranks)[None]), ranks
            if target.y_kind == Kind.CONTINUOUS:
                # Ranks of what Z leaves unexplained show a candidate more sharply than ranks of y itself.
                # Finer features line up across Z only once its effect on the spread is gone too.
                sizes = np.abs(left[0])
                scale = np.maximum(basis.fitted(sizes), _LEAST_SCALE * sizes.mean())
                ranks, scaled_ranks = mid_ranks(np.vstack([left, left / scale]).round(9))
            coarse, fine = waves(ranks, min(levels - 1, 3))[1:], waves(scaled_ranks, min(levels - 1, 6))[3:]
            self.left = basis.left(np.array([trend(ranks), *coarse, *fine]))

    @property
    def lead(self) -> Floats:
        return self.left[: self.leading]

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage(self.basis, self.design)

    def probes(self) -> list[Probe]:
        if not len(self.left):
            return []
        leading, modifiers = self.leading, _modifiers(self._profiles)
        left, details = np.split(self.left, [max(leading, 3)])
        lead, first = self.lead, left[: min(leading, 2)]
        # A monotone effect, which Z may modify smoothly.
        smooth = [row for profile in modifiers for row in _modified(first, profile, [0.7, 0.35])]
        probes = [_Plan([*lead, *smooth], [1.0], 0.55)]
        # A bend in the mean, or a change in the spread or the skew.
        bends = [row for profile in modifiers[:3] for row in _modified(left[:2], profile, [0.6])]
        shapes = left * np.where(np.arange(len(left)) < max(leading, 2), 1, 0.6)[:, None]
        probes.append(_Plan([*shapes, *bends], [1, 1, 0.5], 0.17))
        # A mean that waves in the candidate.
        probes.append(_Plan(list(lead), [1.0] * FEATURES, 0.05, for_factors=False))
        # A change in finer features of the response, such as the width of each of its modes.
        if len(details):
            probes.append(_Plan(list(details), [1.0], 0.03))
        # An effect that is local in one column of Z.
        fine = [profile for profile in modifiers if len(profile.functions) > 2]
        for profile in fine:
            rows = [lead[0], *_modified(lead[:1], profile, [0.8] * finest_wave(profile.size))]
            probes.append(_Plan(rows, [1.0], 0.23 / len(fine), for_factors=False))
        return self._freed(probes)

    def _freed(self, plans: list["_Plan"]) -> list[Probe]:
        """All probes' rows are fitted at once, since reading the basis costs more than using it."""
        basis, ends = self.basis, np.cumsum([len(each.rows) for each in plans])[:-1]
        lefts = np.split(basis.left(np.array([row for each in plans for row in each.rows])), ends)
        variances = np.maximum(basis.fitted(np.array([(left**2).sum(axis=0) for left in lefts])), 0)
        variances = basis.weighted(basis.weighted(variances)) * self.leverage.inflation
        return [
            Probe(
                u := basis.weighted(left),
                self.leverage.swell(u),
                np.array(plan.weights),
                plan.share,
                np.linalg.eigvalsh(u @ left.T),
                variance,
                plan.for_factors,
            )
            for plan, left, variance in zip(plans, lefts, variances, strict=True)
        ]


class _Plan(NamedTuple):
    """A `Probe` whose `rows` are not yet freed of Z."""

    rows: Sequence[Floats]
    weights: Sequence[float]
    share: float
    for_factors: bool = True


def _modified(features: Floats, profile: Profile, weights: Sequence[float]) -> list[Floats]:
    if profile.unordered:
        weights = [weights[0] * 0.7] * max(len(weights), 3)
    pairs = zip(weights, profile.functions, strict=False)
    return [weight * function * feature for weight, function in pairs for feature in features]
