"""A censored response given Z: Cox models of its hazard, and the martingale residuals that they leave.

A residual is a row's event less its cumulative hazard. If a candidate leaves the hazard alone, that has mean
zero whatever the candidate does to censoring, and its variance is the row's own cumulative hazard.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import FEW
from distcde.kernels.risk_sets import RiskSets, even_cuts, log_rank_scores
from distcde.selection.numerics.basis import Basis
from distcde.selection.numerics.glm import damping, sparse_terms
from distcde.selection.numerics.noise import Noise
from distcde.selection.numerics.saddlepoint import Laws

# Early, middle and late: enough to see an effect fade, grow or reverse.
_PERIODS = 3
# A period has k slices at k³ times so many events, as a histogram's bins grow with the cube root of its rows.
_EVENTS_FOR_A_SLICE = 300
# What a sparse fit misses of the log hazard has about this standard deviation along each function of Z. So a
# hundred events in a period win half of it back, and a few add little noise.
_MISSED_SD = 0.1
# A slope is fitted with a baseline hazard for each of so many intervals. More would move it by under 1%.
INTERVALS = 32
# A row's events are a Poisson count, which the saddlepoint takes as many draws with this chance each.
RARE_CHANCE = 1e-4
# Where Z all but decides the order of events, risks span hundreds of logs. Up to this, none overflows.
MOST_LOG_RISK = 500.0


def _relative_risks(log_risks: Floats) -> Floats:
    return np.exp(np.maximum(log_risks - log_risks.max(), -MOST_LOG_RISK), dtype=np.float64)


def cox_fit(sets: RiskSets, terms: Floats, penalties: Floats, offset: Floats) -> Floats:
    """The slopes of `terms` (k, n) in the log hazard, by Newton's method, under ½·Σ penaltyⱼ·βⱼ²."""
    slopes = np.zeros(len(terms))
    for _ in range(50 if len(terms) and len(sets.times) else 0):
        risks = _relative_risks(offset + slopes @ terms)
        expected = sets.weights * sets.exposures(risks)
        outlived, own = sets.efron_steps(risks)
        by_time = np.array(
            [
                outlived * sets.at_risk(each) - (outlived - own) * sets.among_events(each)
                for each in terms * risks
            ]
        )
        score = terms @ (sets.weights * sets.seen - expected) - penalties * slopes
        information = (terms * expected) @ terms.T - (by_time / sets.events) @ by_time.T
        step = np.linalg.solve(information + np.diag(penalties + 1e-12), score)
        slopes += step * damping(np.abs(step @ terms).max())
        if step @ score < 1e-2:  # About twice what the log likelihood has yet to gain.
            break
    return slopes


def _sparse_cox_fit(basis: Basis, sets: RiskSets, offset: Floats) -> Floats:
    """Coefficients of the basis, whose functions are chosen and shrunk as in `sparse_fits`."""
    residuals = sets.seen - sets.exposures(_relative_risks(offset))
    selected, shrinkage = sparse_terms(basis, residuals, int(sets.seen.sum()))
    transform = basis.transform[selected]
    information = np.average(sets.seen, weights=sets.weights)
    return cox_fit(sets, transform @ basis.terms, information * shrinkage, offset) @ transform


class TimeCuts(NamedTuple):
    """Times that end the `periods` of the features, and the shorter `slices` in which Z's effect is constant.

    An effect of Z that drifts within a slice passes for an effect of whatever drives censoring. The slices
    shorten as the events grow in number, so that this stays below the noise.
    """

    periods: Floats
    slices: Floats

    @classmethod
    def of(cls, event_times: Floats) -> Self:
        count = _PERIODS if len(event_times) >= _PERIODS * FEW else 1
        periods = even_cuts(event_times, count)
        finer = even_cuts(event_times, count * max(round(np.cbrt(len(event_times) / _EVENTS_FOR_A_SLICE)), 1))
        return cls(periods, np.union1d(periods, finer))


def _events_between(times: Floats, seen: Bools, cuts: Floats) -> Bools:
    """(cuts + 1, n) whether each row has its event there."""
    return seen & (np.searchsorted(cuts, times) == np.arange(len(cuts) + 1)[:, None])


def fit_log_risks(basis: Basis, times: Floats, seen: Bools, cuts: TimeCuts) -> Floats:
    """Coefficients of the basis in the log hazard: over all times, and then within each slice."""
    whole = _sparse_cox_fit(basis, RiskSets(times, seen, basis.weights), np.zeros(len(times)))
    changes = [
        _sparse_cox_fit(basis, RiskSets(times, events, basis.weights), whole @ basis.terms)
        for events in _events_between(times, seen, cuts.slices)
    ]
    return whole + np.array([np.zeros(len(whole)), *changes])


def _rescaled(sets: RiskSets, log_risks: Floats) -> Floats:
    """They were shrunk, or fitted on fewer rows, so these rows give them a slope. Its prior is 1 ± 1."""
    log_risks = log_risks - log_risks.mean(dtype=np.float64)
    return log_risks * (1 + cox_fit(sets, log_risks[None], np.ones(1), log_risks)[0])


def _missed_log_risks(
    events: Bools, exposures: Floats, weights: Floats | None, functions: Callable[[], Iterable[Floats]]
) -> Floats:
    """(periods, n) one Newton step on the whole basis and all rows, under a prior of `_MISSED_SD`.

    What a sparse fit misses of Z would pass for an effect, modified by Z, of whatever drives censoring. Least
    squares cannot take it out, since it lies only in the rows that were followed.
    """
    weights = np.ones(events.shape[1]) if weights is None else weights
    scores: Any = 0.0
    informations: Any = 0.0
    start = 0
    for terms in functions():
        rows = slice(start, start := start + terms.shape[1])
        expected = exposures[:, rows] * weights[rows]
        scores += (events[:, rows] * weights[rows] - expected) @ terms.T
        informations += np.array([(scaled := terms * np.sqrt(each)) @ scaled.T for each in expected])
    penalty = np.eye(scores.shape[1]) / _MISSED_SD**2
    slopes = np.linalg.solve(informations + penalty, scores[..., None])[..., 0]
    # A step of Newton's method holds only so far, and an outlier of Z could ask for any.
    return np.hstack([slopes @ terms for terms in functions()]).clip(-1, 1)


def _weights_as_events(seen: Bools, weights: Floats | None) -> Floats:
    """What each row would weigh if it had its event. In a case-cohort sample, that is far less."""
    if weights is None or seen.all():
        return np.ones(len(seen)) if weights is None else weights
    return weights * np.where(seen, 1, weights[seen].mean() / weights[~seen].mean())


def _intervals(sets: RiskSets, risks: Floats) -> tuple[Ints, Floats]:
    cuts = even_cuts(sets.times[sets.reached[sets.seen] - 1], INTERVALS)
    of_times = np.searchsorted(cuts, sets.times)
    widths = np.bincount(of_times, sets.efron_steps(risks)[0])
    own = np.r_[0, of_times][sets.reached]
    within = sets.exposures(risks) / risks - (np.cumsum(widths) - widths)[own]
    return own, np.clip(within / widths[own], 0, 1)


class Hazards(NamedTuple):
    """The null model on each row. Its baselines must come from all the rows that are tested.

    Attributes
    ----------
    events, exposures : (periods, n) the row's event and its cumulative hazard, within each period
    scores : its residual without Z
    log_risks : its log relative risk, over all times
    intervals, fractions : the one of the `INTERVALS` in which it leaves, and how far through that
    event_weights : the weight that its event has, or would have had
    sampled_exposures : its exposures if all rows had those weights, which count the events of the sample
    """

    events: Bools
    exposures: Floats
    scores: Floats
    log_risks: Floats
    intervals: Ints
    fractions: Floats
    event_weights: Floats
    sampled_exposures: Floats

    @classmethod
    def of(
        cls,
        times: Floats,
        seen: Bools,
        weights: Floats | None,
        cuts: TimeCuts,
        log_risks: Floats,
        functions: Callable[[], Iterable[Floats]],
    ) -> Self:
        """Of rows among which one at least has its event.

        `log_risks` are those of `fit_log_risks`, and are overwritten. `functions` gives all the functions of
        the basis, with variance one, for one run of rows after another.
        """
        events = _events_between(times, seen, cuts.periods)
        periods = np.searchsorted(cuts.periods, np.append(cuts.slices, np.inf)).tolist()
        slices = _events_between(times, seen, cuts.slices)

        def exposures_under(own_weights: Floats | None) -> Floats:
            total = np.zeros(events.shape)
            for period, own, own_log_risks in zip(periods, slices, log_risks[1:], strict=True):
                total[period] += RiskSets(times, own, own_weights).exposures(_relative_risks(own_log_risks))
            return total

        if len(next(iter(functions()))) > 1:
            for own, own_log_risks in zip(slices, log_risks[1:], strict=True):
                own_log_risks[:] = _rescaled(RiskSets(times, own, weights), own_log_risks)
            missed = _missed_log_risks(events, exposures_under(weights), weights, functions)
            for period, own_log_risks in zip(periods, log_risks[1:], strict=True):
                own_log_risks += missed[period]
        event_weights = _weights_as_events(seen, weights)
        exposures = exposures_under(weights)
        sampled = exposures if weights is None else exposures_under(event_weights)
        sets = RiskSets(times, seen, weights)
        index = _rescaled(sets, log_risks[0])
        return cls(
            events,
            exposures,
            log_rank_scores(times, seen, weights),
            index,
            *_intervals(sets, _relative_risks(index)),
            event_weights,
            sampled,
        )

    def take(self, rows: Any) -> "Hazards":
        return Hazards._make(each[..., rows] for each in self)

    def residuals(self) -> Floats:
        """Over all times; and then in each period, if there are several."""
        return _whole_and_parts(self.events - self.exposures)

    def noise(self) -> Noise:
        """Poisson counts of events, whose means are the rows' exposures."""
        expected = _whole_and_parts(self.sampled_exposures)
        scales = np.tile(self.event_weights, (len(expected), 1))
        laws = Laws.bernoulli(np.full((len(expected), 1), RARE_CHANCE))
        strata = np.zeros(expected.shape, np.uint8)
        return Noise(scales, strata, scales**2 * expected, laws, draws=expected / RARE_CHANCE)


def _whole_and_parts(by_period: Floats) -> Floats:
    return by_period if len(by_period) == 1 else np.vstack([by_period.sum(axis=0), by_period])
