"""A censored response given Z: Cox models of its hazard, and the martingale residuals that they leave.

A residual is a row's event less its cumulative hazard. If a candidate leaves the hazard alone, that has mean
zero whatever the candidate does to censoring, and its variance is the row's own cumulative hazard.
"""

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
# A slope is fitted with a baseline hazard for each of so many intervals. More would move it by under 1%.
INTERVALS = 32
# A row's events are a Poisson count, which the saddlepoint takes as many draws with this chance each.
RARE_CHANCE = 1e-4
# Where Z all but decides the order of events, risks span hundreds of logs. Up to this, none overflows.
MOST_LOG_RISK = 500.0


def _relative_risks(log_risks: Floats) -> Floats:
    return np.exp(np.maximum(log_risks - log_risks.max(), -MOST_LOG_RISK))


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


def period_cuts(times: Floats, seen: Bools) -> Floats:
    return even_cuts(times[seen], _PERIODS if seen.sum() >= _PERIODS * FEW else 1)


def period_events(times: Floats, seen: Bools, cuts: Floats) -> Bools:
    """(periods, n) whether each row has its event in each period."""
    return seen & (np.searchsorted(cuts, times) == np.arange(len(cuts) + 1)[:, None])


def fit_log_risks(basis: Basis, times: Floats, seen: Bools, cuts: Floats) -> Floats:
    """Coefficients of the basis in the log hazard: over all times, and then within each period."""
    whole = _sparse_cox_fit(basis, RiskSets(times, seen, basis.weights), np.zeros(len(times)))
    changes = [
        _sparse_cox_fit(basis, RiskSets(times, events, basis.weights), whole @ basis.terms)
        for events in period_events(times, seen, cuts)
    ]
    return whole + np.array([np.zeros(len(whole)), *changes])


def _rescaled(sets: RiskSets, log_risks: Floats) -> Floats:
    """They were shrunk, or fitted on fewer rows, so these rows give them a slope. Its prior is 1 ± 1."""
    log_risks = log_risks - log_risks.mean()
    return log_risks * (1 + cox_fit(sets, log_risks[None], np.ones(1), log_risks)[0])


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
    def of(cls, times: Floats, seen: Bools, weights: Floats | None, cuts: Floats, log_risks: Floats) -> Self:
        """`log_risks` are those of `fit_log_risks` on these rows, of which one at least has its event."""
        events = period_events(times, seen, cuts)
        event_weights = _weights_as_events(seen, weights)
        exposures, sampled = np.empty((2, *events.shape))
        for period, own in enumerate(events):
            sets = RiskSets(times, own, weights)
            risks = _relative_risks(_rescaled(sets, log_risks[1 + period]))
            exposures[period] = sampled[period] = sets.exposures(risks)
            if weights is not None:
                sampled[period] = RiskSets(times, own, event_weights).exposures(risks)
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
