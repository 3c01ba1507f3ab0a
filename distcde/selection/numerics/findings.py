"""The dependence test of a few candidates, as a procedure that asks for sums over all rows.

It yields a function and its arguments, and is sent `function(tile, block, *arguments)` summed over all tiles.
So it neither knows nor cares whether one task holds the rows, or many.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.numerics.bin_sums import bin_sums
from distcde.selection.numerics.bins import PARTS, Bins
from distcde.selection.numerics.candidate_side import CandidateSide
from distcde.selection.numerics.contrasts import Contrasts, contrast_sums, gap_grams
from distcde.selection.numerics.corrections import Choice, Corrected, corrected
from distcde.selection.numerics.effect_sizes import (
    event_tables,
    levene_statistics,
    logistic_slopes,
    spread_sums,
)
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.probe_statistics import Scores
from distcde.selection.numerics.probes import LINE, TREND, Aspect
from distcde.selection.numerics.tails import combine

Summing = Generator[tuple[Any, ...], tuple[Floats, ...], Any]

# A probe is corrected if it alone would bring a p-value under this: for a regular column, and for another.
_HOPEFUL, _DOUBTFUL = np.log(0.005), np.log(0.15)
# A change of mean with a p-value under this may pass for a change of spread.
_SHIFTED = np.log(0.02)
_CONTRASTS_AT_ONCE, _GAP_GRAMS_AT_ONCE = 1024, 128


class Findings(NamedTuple):
    """For each column; NaN where it is constant, or where the matter does not arise.

    Attributes
    ----------
    direction : how its trend correlates with the response, given Z
    class_log_p : (columns, codes) for an unordered response with three classes or more, by their codes
    """

    log_p: Floats
    direction: Floats
    mean_log_p: Floats
    spread_log_p: Floats
    coefficient: Floats
    coefficient_std_error: Floats
    class_log_p: Floats

    @classmethod
    def empty(cls, columns: int, codes: int = 0) -> "Findings":
        return cls._make(
            [*np.full((len(cls._fields) - 1, columns), np.nan), np.full((columns, codes), np.nan)]
        )

    @classmethod
    def joined(cls, columns: int, parts: Sequence[tuple[Ints | slice, "Findings"]]) -> "Findings":
        """From the findings of some of the columns each. Later ones replace earlier ones."""
        found = cls.empty(columns, max((part.class_log_p.shape[1] for _, part in parts), default=0))
        for places, part in parts:
            for own, other in zip(found[:-1], part[:-1], strict=True):
                own[places] = other
            found.class_log_p[places, : part.class_log_p.shape[1]] = part.class_log_p
        return found


def findings_of(null: NullModel, bins: Bins, factor: bool, under: float | None) -> Summing:
    """A search that wants only log p-values below `under` gets rough ones above it, and nothing else."""
    fine = {probe.vectors[0][0] for probe in null.probes if isinstance(probe.terms, int)}
    side = CandidateSide(null, bins, (yield bin_sums, bins, len(fine) * (not bins.exact.all())), factor)
    scores, aspects = Scores(side), np.array([probe.aspect for probe in null.probes])
    wanted = _hopeful(scores, aspects, under)
    if wanted.any():
        contrasts, probes, rough = scores.contrasts(wanted)
        contrasts = yield from _refitted(side, contrasts)
        dimensions = scores.dimensions[contrasts.columns, probes]
        scores.correct(contrasts.columns, probes, rough, (yield from _corrected(side, contrasts, dimensions)))
    codes = null.shape.classes.astype(np.intp)[: null.leading * (null.leading > 1 and under is None)]
    log_p, found = scores.log_p(), Findings.empty(len(wanted), int(codes.max(initial=-1)) + 1)
    found.log_p[:] = combine(log_p, scores.shares)
    if under is None:
        found.mean_log_p[:] = combine(log_p, scores.shares * np.isin(aspects, (Aspect.MEAN, Aspect.CLASS)))
        found.class_log_p[:, codes] = log_p[:, aspects == Aspect.CLASS]
        if (spread := aspects == Aspect.SPREAD).any():
            shifted = wanted & spread & (found.mean_log_p < _SHIFTED)[:, None]
            about_the_means = yield from _about_the_means(scores, log_p, shifted)
            found.spread_log_p[:] = combine(about_the_means, scores.shares * spread)
        if not factor and null.leading == 1:
            found.direction[:] = _directions(side) if null.ordered else np.nan
            doubtful = wanted.sum(axis=1) > 0
            found.coefficient[:], found.coefficient_std_error[:] = yield from _slopes(scores, doubtful)
    for each in found:
        each[~side.varies] = np.nan
    return found


def _hopeful(scores: Scores, aspects: Ints, under: float | None) -> Bools:
    """The probes whose rough statistics will not do."""
    shares, applies = scores.shares, scores.shares > 0
    if scores.null.units:
        return applies
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    if under is None:  # The spread and each class have p-values of their own.
        shares = np.maximum(shares, 0.25 * np.isin(aspects, (Aspect.SPREAD, Aspect.CLASS)))
    cut = np.where(scores.side.regular[:, None], _HOPEFUL, _DOUBTFUL)
    if under is not None:
        cut = np.minimum(cut, under + np.log(10))
    at_best = scores.log_p(np.maximum(scores.statistics, scores.steady))
    hopeful = at_best < cut + np.log(np.maximum(shares, 1e-300))
    monotone = [probe.terms in (LINE, TREND) and probe.vectors == [(0, 0)] for probe in scores.null.probes]
    return applies & (hopeful | (scores.side.gaps_matter[:, None] & monotone))


def _refitted(side: CandidateSide, contrasts: Contrasts) -> Summing:
    """With each column fitted on Z in the rows that have it."""
    gappy, fitted = np.unique(contrasts.columns[side.gaps_matter[contrasts.columns]]), contrasts.fitted.copy()
    for start in range(0, len(gappy), _GAP_GRAMS_AT_ONCE):
        columns = gappy[start : start + _GAP_GRAMS_AT_ONCE]
        (grams,) = yield gap_grams, columns
        for column, gram in zip(columns, grams, strict=True):
            # A little ridge, for functions of Z that are zero wherever the column is present.
            own, left = contrasts.columns == column, (1 + 1e-5) * np.eye(len(gram)) - gram
            fitted[own] = np.linalg.solve(left, fitted[own].T).T
    return contrasts._replace(fitted=fitted)


def _corrected(side: CandidateSide, contrasts: Contrasts, dimensions: Floats) -> Summing:
    parts = []
    for start in range(0, len(contrasts.columns), _CONTRASTS_AT_ONCE):
        some = contrasts.take(span := slice(start, start + _CONTRASTS_AT_ONCE))
        sums = yield contrast_sums, side.bins, some, side.null
        explained = (some.fitted**2).sum(axis=1)
        blurs = np.where(np.count_nonzero(some.modifiers[:, 1:], axis=1), 1, explained)
        steps = side.steps(some.columns, some.tables[:, ::PARTS], some.slopes)
        parts.append(corrected(side.null, sums, Choice(some.features, dimensions[span], steps, blurs)))
    return Corrected(*np.hstack(parts))


def _directions(side: CandidateSide) -> Floats:
    scores = np.where(side.alive[:, 1], side.scores[:, 1, 0], side.scores[:, 0, 0])
    return np.clip(scores / np.sqrt(side.null.lead_squares), -1, 1)


def _about_the_means(scores: Scores, log_p: Floats, shifted: Bools) -> Summing:
    """The probes' log p-values, where a change of spread must also show once that of the mean is gone."""
    if not shifted.any():
        return log_p
    side, null, statistics = scores.side, scores.null, scores.statistics.copy()
    contrasts, probes, _ = scores.contrasts(shifted)
    columns, features = contrasts.columns, np.full(len(probes), null.features - 1)
    weights = side.regression(columns, null.features - 1)
    weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-300)
    means = scores.along(columns, slice(None), weights, features, scores.plain_modifiers(features))
    best = np.where([probe.aspect == Aspect.MEAN for probe in null.probes], log_p, np.inf).argmin(axis=1)
    is_best = best[:, None] == np.arange(log_p.shape[1])
    leading = scores.contrasts(shifted.any(axis=1, keepdims=True) & is_best)[0]
    order = np.argsort(leading.columns)
    leading = leading.take(order[np.searchsorted(leading.columns[order], columns)])
    (sums,) = yield spread_sums, side.bins, contrasts, means, leading
    statistics[columns, probes] = np.minimum(statistics[columns, probes], levene_statistics(sums))
    return scores.log_p(statistics)


def _slopes(scores: Scores, doubtful: Bools) -> Summing:
    """Each coefficient and its standard error, in the data's units. Only the `doubtful` need a contrast."""
    side, null = scores.side, scores.null
    binary, feature = len(null.shape.classes) == 1, null.features - 1
    deviation = np.sqrt(max(null.covariance[feature, feature], 0))
    slopes, variances = side.scores[:, 0, feature].copy(), deviation**2 * side.ratios[:, 0, feature]
    variances *= np.clip(
        1 - slopes**2 / np.maximum(variances, 1e-300) / null.effective_degrees[feature], 0, 1
    )
    inflations, lengths = np.ones((2, len(slopes)))
    columns = np.flatnonzero(side.alive[:, 0] & (doubtful | binary))
    if len(columns):
        features, whole = np.full(len(columns), feature), np.ones((len(columns), 1))
        lines = scores.along(columns, LINE, whole, features, scores.plain_modifiers(features))
        lines = yield from _refitted(side, lines)
        if len(own := columns[doubtful[columns]]):
            found = yield from _corrected(side, lines.take(doubtful[columns]), np.ones(len(own)))
            lengths[own] = np.maximum(found.length * deviation**2, 1e-12)
            inflations[own] = found.design_effect if binary else found.robust_inflation
            slopes[own], variances[own] = found.total * deviation, found.variance * deviation**2
    unit = side.features[:, 0, -1] / side.bins.units
    if binary and len(columns):
        (tables,) = yield event_tables, side.bins, lines, null.laws.masses.shape[1]
        slopes[columns], variances[columns] = logistic_slopes(null, tables)
    else:
        variances *= null.degrees / max(null.degrees - 1, 1) / lengths**2
        slopes, unit = slopes / lengths, unit * null.shape.unit
    return np.where(side.alive[:, 0], [slopes * unit, np.sqrt(variances * inflations) * unit], np.nan)
