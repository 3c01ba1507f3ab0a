"""The dependence test of a few candidates, as a procedure that asks for sums over all rows.

It yields a function and its arguments, and is sent `function(tile, block, *arguments)` summed over all tiles.
So it is the same whether one task holds the rows, or many.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import WORKING_VALUES
from distcde.selection.numerics.bin_sums import BinSums, bin_sums
from distcde.selection.numerics.bins import PARTS, Bins
from distcde.selection.numerics.candidate_side import CandidateSide
from distcde.selection.numerics.contrasts import ScoreContrasts, contrast_sums, contrasts_at_once, gap_grams
from distcde.selection.numerics.corrections import ContrastTraits, Corrected, corrected
from distcde.selection.numerics.effect_sizes import (
    event_tables,
    levene_statistics,
    logistic_slopes,
    spread_sums,
)
from distcde.selection.numerics.hazard_ratios import cox_slopes, null_risk_sums, within_shares
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.probe_statistics import ProbeStatistics
from distcde.selection.numerics.probes import LINE, TREND, Aspect, ResponseVector
from distcde.selection.numerics.tails import combine
from distcde.selection.numerics.tolerances import SINGLE_ROUNDING, quotient

Summing = Generator[tuple[Any, ...], tuple[Floats, ...], Any]

# A regular column's probe is corrected if it alone would bring the p-value under this. Above, F is accurate.
_REGULAR_CUT = np.log(0.005)
# The same for a column that few rows carry, or that Z explains in part, where F errs much sooner.
_IRREGULAR_CUT = np.log(0.15)
# A change of mean with a p-value under this may pass for a change of spread.
_SHIFTED_CUT = np.log(0.02)


class Findings(NamedTuple):
    """For each column; NaN where it is constant, or where the matter does not arise.

    Attributes
    ----------
    direction : the partial correlation of its trend with the response's location, given Z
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
        by_column = np.full((len(cls._fields) - 1, columns), np.nan)
        return cls._make([*by_column, np.full((columns, codes), np.nan)])

    @classmethod
    def joined(cls, columns: int, parts: Sequence[tuple[Ints | slice, "Findings"]]) -> "Findings":
        """From the findings of some of the columns each. Later ones replace earlier ones."""
        found = cls.empty(columns, max((part.class_log_p.shape[1] for _, part in parts), default=0))
        for places, part in parts:
            for own, other in zip(found[:-1], part[:-1], strict=True):
                own[places] = other
            found.class_log_p[places, : part.class_log_p.shape[1]] = part.class_log_p
        return found

    def take(self, places: Ints) -> "Findings":
        return Findings(*(each[places] for each in self))


def findings_of(null: NullModel, bins: Bins, factor: bool, under: float | None) -> Summing:
    """A search that wants only log p-values below `under` gets rough ones above it, and nothing else."""
    binned_features = {probe.features[0] for probe in null.probes if probe.binned}
    sums = yield bin_sums, bins, 0 if bins.exact.all() else len(binned_features)
    side = CandidateSide(null, bins, BinSums(*sums), factor)
    statistics = ProbeStatistics(side)

    to_correct = _needs_correction(statistics, under)
    if to_correct.any():
        contrasts, probes, rough = statistics.contrasts(to_correct)
        contrasts = yield from _refitted_without_gaps(side, contrasts)
        corrections = yield from _corrections(
            side, contrasts, statistics.dimensions[contrasts.columns, probes]
        )
        statistics.correct(contrasts.columns, probes, rough, corrections)

    log_p = statistics.log_p()
    if under is None:
        found = yield from _details(statistics, log_p, to_correct)
    else:
        found = Findings.empty(len(log_p))
    found.log_p[:] = combine(log_p, statistics.shares)
    for each in found:
        each[~side.varies] = np.nan
    return found


def _probes_for(null: NullModel, *aspects: Aspect) -> Bools:
    return np.array([probe.aspect in aspects for probe in null.probes])


def _details(statistics: ProbeStatistics, log_p: Floats, were_corrected: Bools) -> Summing:
    """All of the `Findings` but the combined p-value, from the probes' `log_p`."""
    side, null, shares = statistics.side, statistics.null, statistics.shares
    if null.response.locations > 1:
        codes = null.response.classes.astype(np.intp)
        found = Findings.empty(len(log_p), int(codes.max()) + 1)
        found.class_log_p[:, codes] = log_p[:, _probes_for(null, Aspect.CLASS)]
    else:
        found = Findings.empty(len(log_p))
    found.mean_log_p[:] = combine(log_p, shares * _probes_for(null, Aspect.MEAN, Aspect.CLASS))

    if (of_spread := _probes_for(null, Aspect.SPREAD)).any():
        shifted = were_corrected & of_spread & (found.mean_log_p < _SHIFTED_CUT)[:, None]
        net_of_means = yield from _net_of_the_means(statistics, log_p, shifted)
        found.spread_log_p[:] = combine(net_of_means, shares * of_spread)
    if not side.factor and null.response.locations == 1:
        if null.ordered:
            found.direction[:] = _directions(side)
        slopes, std_errors = yield from _slopes(statistics, np.count_nonzero(were_corrected, axis=1) > 0)
        found.coefficient[:] = slopes
        found.coefficient_std_error[:] = std_errors
    return found


def _needs_correction(statistics: ProbeStatistics, under: float | None) -> Bools:
    """(columns, probes) those whose rough statistics will not do."""
    side, null = statistics.side, statistics.null
    applies = statistics.shares > 0
    if null.units:
        return applies
    shares = quotient(statistics.shares, statistics.shares.sum(axis=1, keepdims=True))
    cut = np.where(side.regular[:, None], _REGULAR_CUT, _IRREGULAR_CUT)
    if under is None:  # The spread and each class have p-values of their own, in which they weigh more.
        shares = np.maximum(shares, 0.25 * _probes_for(null, Aspect.SPREAD, Aspect.CLASS))
    else:
        cut = np.minimum(cut, under + np.log(10))
    at_best = statistics.log_p(np.maximum(statistics.statistics, statistics.homoscedastic))
    may_matter = at_best < cut + np.log(np.maximum(shares, 1e-300))
    # The misfit in a column's gaps may hide a monotone effect altogether.
    monotone = [
        probe.terms in (LINE, TREND) and probe.vectors == [ResponseVector(0)] for probe in null.probes
    ]
    return applies & (may_matter | (side.gaps_matter[:, None] & monotone))


def _refitted_without_gaps(side: CandidateSide, contrasts: ScoreContrasts) -> Summing:
    """Fit each column on Z in the rows that have it: `fitted` becomes (I − Gram of its gaps)⁻¹·fitted."""
    with_gaps = np.unique(contrasts.columns[side.gaps_matter[contrasts.columns]])
    fitted = contrasts.fitted.copy()
    # A little ridge, for functions of Z that are zero wherever the column is present.
    whole_gram = (1 + SINGLE_ROUNDING) * np.eye(side.null.terms)
    step = max(1, WORKING_VALUES // whole_gram.size)
    for start in range(0, len(with_gaps), step):
        columns = with_gaps[start : start + step]
        (grams,) = yield gap_grams, columns
        for column, gram in zip(columns, grams, strict=True):
            own = contrasts.columns == column
            fitted[own] = np.linalg.solve(whole_gram - gram, fitted[own].T).T
    return contrasts._replace(fitted=fitted)


def _corrections(side: CandidateSide, contrasts: ScoreContrasts, dimensions: Floats) -> Summing:
    parts = []
    step = contrasts_at_once(side.null)
    for start in range(0, len(contrasts.columns), step):
        span = slice(start, start + step)
        some = contrasts.take(span)
        sums = yield contrast_sums, side.bins, some, side.null
        modified = some.modifiers[:, 1:].any(axis=1)
        within = np.ones(len(some.columns))
        if side.null.response.censored and (of_all_times := some.features == 0).any():
            (tables,) = yield null_risk_sums, side.bins, some.take(of_all_times)
            within[of_all_times] = within_shares(tables)
        traits = ContrastTraits(
            features=some.features,
            dimensions=dimensions[span],
            steps=side.lattice_steps(some.columns, some.tables[:, ::PARTS], some.slopes),
            off_lattice=np.where(modified, 1, (some.fitted**2).sum(axis=1)),
            within=within,
        )
        parts.append(corrected(side.null, sums, traits))
    return Corrected(*np.hstack(parts))


def _directions(side: CandidateSide) -> Floats:
    of_line, of_trend = side.scores[:, LINE.start, 0], side.scores[:, TREND.start, 0]
    scores = np.where(side.alive[:, TREND.start], of_trend, of_line)
    # More events than expected mean shorter times.
    sign = -1 if side.null.response.censored else 1
    return np.clip(sign * scores / np.sqrt(side.null.location_squares), -1, 1)


def _net_of_the_means(statistics: ProbeStatistics, log_p: Floats, shifted: Bools) -> Summing:
    """The probes' log p-values, where the `shifted` must also pass Levene's test about the fitted means."""
    if not shifted.any():
        return log_p
    side, null = statistics.side, statistics.null
    contrasts, probes, _ = statistics.contrasts(shifted)
    columns = contrasts.columns

    response = null.features - 1
    weights = side.regression(columns, response)
    weights = quotient(weights, np.linalg.norm(weights, axis=1, keepdims=True))
    means = statistics.along(columns, slice(None), weights, np.full(len(columns), response))

    best_probes = np.where(_probes_for(null, Aspect.MEAN), log_p, np.inf).argmin(axis=1)
    is_best = best_probes[:, None] == np.arange(len(null.probes))
    leading, _, _ = statistics.contrasts(shifted.any(axis=1, keepdims=True) & is_best)
    order = np.argsort(leading.columns)
    leading = leading.take(order[np.searchsorted(leading.columns[order], columns)])

    (sums,) = yield spread_sums, side.bins, contrasts, means, leading
    smaller = statistics.statistics.copy()
    smaller[columns, probes] = np.minimum(smaller[columns, probes], levene_statistics(sums))
    return statistics.log_p(smaller)


def _slopes(statistics: ProbeStatistics, were_corrected: Bools) -> Summing:
    """Each column's regression coefficient and its standard error, in the data's units."""
    side = statistics.side
    response = side.null.response
    procedure = (
        _hazard_slopes if response.censored else _logistic_slopes if response.categorical else _linear_slopes
    )
    slopes, variances = yield from procedure(statistics, were_corrected)
    per_unit = side.features[:, LINE.start, -1] / side.bins.units
    return np.where(side.alive[:, LINE.start], [slopes * per_unit, np.sqrt(variances) * per_unit], np.nan)


def _lines(statistics: ProbeStatistics, columns: Ints) -> Summing:
    """The contrasts of these columns' values with the response itself, or with its martingale residual."""
    null = statistics.null
    features = np.full(len(columns), 0 if null.response.censored else null.features - 1)
    lines = statistics.along(columns, LINE, np.ones((len(columns), 1)), features)
    return (yield from _refitted_without_gaps(statistics.side, lines))


def _linear_slopes(statistics: ProbeStatistics, were_corrected: Bools) -> Summing:
    """Least-squares slopes on the line, and their variances, which are robust for the corrected columns."""
    side, null = statistics.side, statistics.null
    response = null.features - 1
    residual_variance = max(null.covariance[response, response], 0)
    slopes = side.scores[:, LINE.start, response].copy()
    under_null = residual_variance * side.variance_ratios[:, LINE.start, response]
    variances = np.maximum(under_null - slopes**2 / null.effective_degrees[response], 0)

    columns = np.flatnonzero(side.alive[:, LINE.start] & were_corrected)
    if len(columns):
        lines = yield from _lines(statistics, columns)
        found = yield from _corrections(side, lines, np.ones(len(columns)))
        # A contrast is divided by the residuals' standard deviation, which is undone here.
        lengths = np.maximum(found.length * residual_variance, 1e-12)
        slopes[columns] = found.total * np.sqrt(residual_variance) / lengths
        variances[columns] = found.variance * found.robust_inflation * residual_variance / lengths**2
    variances *= null.degrees / max(null.degrees - 1, 1)
    return slopes * null.response.sd, variances * null.response.sd**2


def _logistic_slopes(statistics: ProbeStatistics, were_corrected: Bools) -> Summing:
    """Logistic slopes on the line, and their variances, with the design effects of the corrected columns."""
    side, null = statistics.side, statistics.null
    slopes, variances = np.zeros((2, len(were_corrected)))
    columns = np.flatnonzero(side.alive[:, LINE.start])
    if not len(columns):
        return slopes, variances
    lines = yield from _lines(statistics, columns)
    tables, shifts = yield event_tables, side.bins, lines, null.laws.strata
    slopes[columns], variances[columns] = logistic_slopes(null, tables)
    # One step of Newton's method follows the whitened score. It is at most as long as at a slope of 0.
    slopes[columns] += shifts * np.minimum(variances[columns], null.degrees / null.location_squares)
    variances[columns] *= yield from _design_effects(side, lines, were_corrected)
    return slopes, variances


def _hazard_slopes(statistics: ProbeStatistics, were_corrected: Bools) -> Summing:
    """Cox's slopes on the line, and their variances, with the design effects of the corrected columns."""
    side = statistics.side
    slopes, variances = np.zeros((2, len(were_corrected)))
    if len(columns := np.flatnonzero(side.alive[:, LINE.start])):
        lines = yield from _lines(statistics, columns)
        slopes[columns], variances[columns] = yield from cox_slopes(side.bins, lines, statistics.null.terms)
        variances[columns] *= yield from _design_effects(side, lines, were_corrected)
    return slopes, variances


def _design_effects(side: CandidateSide, lines: ScoreContrasts, were_corrected: Bools) -> Summing:
    effects = np.ones(len(lines.columns))
    if side.null.units and (chosen := were_corrected[lines.columns]).any():
        found = yield from _corrections(side, lines.take(chosen), np.ones(chosen.sum()))
        effects[chosen] = found.design_effect
    return effects
