"""What the dependence test looks for, and the share of the significance level that each probe gets.

A probe meets some features of a candidate with some vectors of the response's side. A vector is a feature of
the response times a modifier, which is a function of one column of Z, or the constant.
"""

from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.selection.numerics.basis import Profile, finest_wave
from distcde.selection.numerics.response_side import ResponseSide

# The features of an ordered candidate: its values, the trend of its ranks, a bend, and three finer waves.
FEATURES = 6
LINE, TREND, BEND, CURVE, WAVES = slice(0, 1), slice(1, 2), slice(2, 3), slice(1, 3), slice(1, FEATURES)
# The numbers of narrow bins in which the mean is compared, for a wave that is faster than those.
FINE_BINS = (32, 128, 512)
# Of the significance level, for the line and the trend together.
MONOTONE_SHARE = 0.44
_MOST_MODIFIERS, _MOST_MODIFIED_CLASSES = 6, 2


class Aspect(IntEnum):
    """What a probe sees change."""

    MEAN = 0
    SPREAD = 1
    SHAPE = 2
    CLASS = 3


class Probe(NamedTuple):
    """
    Attributes
    ----------
    terms : the candidate's features, or a number of fine bins. A factor brings all its levels instead
    vectors : each as a feature of the response and a modifier. They share one, or else have no modifier
    factor_share : the share if the candidate is a factor
    """

    aspect: Aspect
    terms: slice | int
    vectors: list[tuple[int, int]]
    share: float
    factor_share: float = 0.0


def _modifying(profiles: Sequence[Profile]) -> list[Profile]:
    """The columns of Z that may modify an effect: the first, which are W, and the latest."""
    varying = [profile for profile in profiles if profile.levels > 1]
    return varying if len(varying) <= _MOST_MODIFIERS else varying[: _MOST_MODIFIERS - 2] + varying[-2:]


def _functions(side: ResponseSide) -> list[Floats]:
    if side.target.mean_only:
        return []
    return [each.functions[: finest_wave(each.size)] for each in _modifying(side.profiles)]


def modifiers_of(side: ResponseSide) -> Floats:
    """(modifiers, n), of which the first is the constant."""
    return np.vstack([np.ones((1, len(side.target.y))), *_functions(side)])


def probes_of(side: ResponseSide) -> list[Probe]:
    ends = np.cumsum([1, *map(len, _functions(side))])
    by_column = [list(range(start, stop)) for start, stop in pairwise(ends)]
    # The rarest class comes first, so that it is the commonest that the others determine.
    leads = [(feature, 0) for feature in reversed(range(side.leading))]
    # Least squares itself, where the response is a number whose outliers leave it some use.
    lines = [leads] + [[(len(side.left) - 1, 0)]] * side.has_usable_mean
    probes = [
        *(Probe(Aspect.MEAN, LINE, each, 0.5 * MONOTONE_SHARE / len(lines)) for each in lines),
        Probe(Aspect.MEAN, TREND, leads, 0.5 * MONOTONE_SHARE, 0.6),
        Probe(Aspect.MEAN, CURVE, leads, 0.06),
        Probe(Aspect.MEAN, WAVES, leads, 0.03),
    ]
    first = range(min(side.leading, _MOST_MODIFIED_CLASSES))
    for feature in first:
        probes += [Probe(Aspect.MEAN, count, [(feature, 0)], 0.007 / len(first)) for count in FINE_BINS]
        probes += _modified(feature, by_column, 1 / side.leading)
    if side.leading > 1:
        # One class against the rest, as for a marker.
        return probes + [Probe(Aspect.CLASS, TREND, [each], *[0.25 / len(leads)] * 2) for each in leads[::-1]]
    return probes + _beyond_the_mean(len(side.left), by_column)


def _modified(feature: int, by_column: list[list[int]], share: float) -> list[Probe]:
    """An effect that changes with Z: smoothly, as in x·z, or quickly along one of its columns."""
    if not by_column:
        return []
    smooth = [(feature, 0), *((feature, each) for own in by_column for each in own[:2])]
    slopes = [(feature, own[0]) for own in by_column]
    local = [[(feature, each) for each in (0, *own)] for own in by_column if len(own) > 2]
    return [
        Probe(Aspect.MEAN, TREND, smooth, 0.15 * share, 0.15 * share),
        Probe(Aspect.MEAN, BEND, slopes, 0.02 * share),
        *(Probe(Aspect.MEAN, TREND, each, 0.2 * share / len(local)) for each in local),
    ]


def _beyond_the_mean(features: int, by_column: list[list[int]]) -> list[Probe]:
    """The spread, and finer features such as the skew or the width of each of two modes."""
    probes, details = [], [(feature, 0) for feature in range(2, features - 1)]
    if features > 2:
        probes += [
            Probe(Aspect.SPREAD, TREND, [(1, 0)], 0.06, 0.1),
            Probe(Aspect.SPREAD, CURVE, [(1, 0)], 0.03),
        ]
        probes += [Probe(Aspect.SPREAD, TREND, [(1, own[0]) for own in by_column], 0.02)] if by_column else []
    return probes + ([Probe(Aspect.SHAPE, TREND, details, 0.03, 0.03)] if details else [])
