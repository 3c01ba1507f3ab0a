"""What the dependence test looks for, and the share of the significance level that each probe gets.

A probe is a χ² test of the products of some features of a candidate with some vectors of the response's side.
A vector is a feature of the response times a modifier: a function of one column of Z, or the constant.
"""

from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise
from math import isqrt
from typing import NamedTuple

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.selection.numerics.basis import Profile, modifier_waves
from distcde.selection.numerics.bins import BINS, PARTS
from distcde.selection.numerics.response_side import ResponseSide

# The features of an ordered candidate: its values, the trend of its ranks, a bend, and three finer waves.
FEATURES = 6
LINE = slice(0, 1)
TREND = slice(1, 2)
BEND = slice(2, 3)
CURVE = slice(TREND.start, BEND.stop)
WAVES = slice(TREND.start, FEATURES)
# For a faster wave, means are compared in the bins, in the fine bins, and at their geometric mean.
FINE_BINS = (BINS, BINS * isqrt(PARTS), BINS * PARTS)
# The share of the line and the trend together. It is large, so that least squares gains little on the test.
MONOTONE_SHARE = 0.44
# So many columns of Z may modify an effect. Each adds up to 16 vectors, which cost time for every candidate.
_MOST_MODIFIERS = 6
# So many of the commonest classes get modifiers and fine bins, for the same reason.
_MOST_MODIFIED_CLASSES = 2


class Aspect(IntEnum):
    """What a probe sees change."""

    MEAN = 0
    SPREAD = 1
    SHAPE = 2
    CLASS = 3


class ResponseVector(NamedTuple):
    """A feature of the response times a modifier, by their places. The first modifier is the constant."""

    feature: int
    modifier: int = 0


class Probe(NamedTuple):
    """One of the tests whose p-values are combined.

    Attributes
    ----------
    terms : the candidate's features, or a number of fine bins. A factor brings all its levels instead
    vectors : they have one feature of the response in common, or else no modifier
    share, factor_share : its weight in the combination, for an ordered candidate and for a factor
    """

    aspect: Aspect
    terms: slice | int
    vectors: list[ResponseVector]
    share: float
    factor_share: float = 0.0

    @property
    def binned(self) -> bool:
        return isinstance(self.terms, int)

    @property
    def features(self) -> list[int]:
        """The response's feature in each vector."""
        return [vector.feature for vector in self.vectors]

    @property
    def modifiers(self) -> list[int]:
        return [vector.modifier for vector in self.vectors]


def _modifying(profiles: Sequence[Profile]) -> list[Profile]:
    """The columns of Z that may modify an effect: the first, which are W, and the two that entered last."""
    varying = [profile for profile in profiles if profile.levels > 1]
    return varying if len(varying) <= _MOST_MODIFIERS else varying[: _MOST_MODIFIERS - 2] + varying[-2:]


def _modifiers_by_column(side: ResponseSide) -> list[Floats]:
    if side.target.mean_only:
        return []
    return [each.functions[: modifier_waves(each.effective_rows)] for each in _modifying(side.profiles)]


def modifiers_of(side: ResponseSide) -> Floats:
    """(modifiers, n), of which the first is the constant."""
    return np.vstack([np.ones((1, len(side.target.y))), *_modifiers_by_column(side)])


def probes_of(side: ResponseSide) -> list[Probe]:
    ends = np.cumsum([1, *map(len, _modifiers_by_column(side))])
    by_column = [range(start, stop) for start, stop in pairwise(ends)]
    locations = side.shape.locations

    probes = _location_probes(side)
    modified = min(locations, _MOST_MODIFIED_CLASSES)
    # An effect on a hazard may vary with time as well as with Z, and the two divide that share.
    interactions = 0.5 if side.shape.censored else 1 / locations
    for feature in range(modified):
        probes += [
            Probe(Aspect.MEAN, bins, [ResponseVector(feature)], 0.007 / modified) for bins in FINE_BINS
        ]
        probes += _interaction_probes(feature, by_column, interactions)
    if side.shape.censored:
        return probes + _period_probes(len(side.left))
    if locations == 1:
        return probes + _spread_and_shape_probes(len(side.left), by_column)
    # One class against the rest, as for a marker.
    share = 0.25 / locations
    return probes + [
        Probe(Aspect.CLASS, TREND, [ResponseVector(each)], share, share) for each in range(locations)
    ]


def _location_probes(side: ResponseSide) -> list[Probe]:
    # The rarest class comes first, so that it is the commonest that the others determine.
    location = [ResponseVector(feature) for feature in reversed(range(side.shape.locations))]
    against_the_line = [location]
    if side.has_usable_mean:  # Least squares itself.
        against_the_line.append([ResponseVector(len(side.left) - 1)])
    line_share = MONOTONE_SHARE / 2 / len(against_the_line)
    return [
        *(Probe(Aspect.MEAN, LINE, vectors, line_share) for vectors in against_the_line),
        Probe(Aspect.MEAN, TREND, location, MONOTONE_SHARE / 2, factor_share=0.6),
        Probe(Aspect.MEAN, CURVE, location, 0.06),
        Probe(Aspect.MEAN, WAVES, location, 0.03),
    ]


def _interaction_probes(feature: int, by_column: list[range], weight: float) -> list[Probe]:
    """An effect that changes with Z: smoothly, as in x·z, or quickly along one of its columns."""
    if not by_column:
        return []

    def times(modifiers: Sequence[int]) -> list[ResponseVector]:
        return [ResponseVector(feature, modifier) for modifier in modifiers]

    smooth = times([0, *(modifier for column in by_column for modifier in column[:2])])
    smooth_share = 0.15 * weight
    slopes = times([column[0] for column in by_column])
    local = [times([0, *column]) for column in by_column if len(column) > 2]
    return [
        Probe(Aspect.MEAN, TREND, smooth, smooth_share, smooth_share),
        Probe(Aspect.MEAN, BEND, slopes, 0.02 * weight),
        *(Probe(Aspect.MEAN, TREND, vectors, 0.2 * weight / len(local)) for vectors in local),
    ]


def _period_probes(features: int) -> list[Probe]:
    """A hazard ratio that changes with time: in any way, or that is there only at first or at last."""
    if features == 1:
        return []
    periods = [ResponseVector(feature) for feature in range(1, features)]
    return [
        Probe(Aspect.SHAPE, TREND, periods, 0.08, factor_share=0.1),
        *(Probe(Aspect.SHAPE, TREND, [each], 0.02, factor_share=0.02) for each in (periods[0], periods[-1])),
    ]


def _spread_and_shape_probes(features: int, by_column: list[range]) -> list[Probe]:
    """The spread is the second feature. Later ones see the skew, or the width of each of two modes."""
    probes = []
    if features > 2:
        spread = [ResponseVector(1)]
        probes.append(Probe(Aspect.SPREAD, TREND, spread, 0.06, factor_share=0.1))
        probes.append(Probe(Aspect.SPREAD, CURVE, spread, 0.03))
        if by_column:
            probes.append(
                Probe(Aspect.SPREAD, TREND, [ResponseVector(1, each[0]) for each in by_column], 0.02)
            )
    if finer := [ResponseVector(feature) for feature in range(2, features - 1)]:
        probes.append(Probe(Aspect.SHAPE, TREND, finer, 0.03, factor_share=0.03))
    return probes
