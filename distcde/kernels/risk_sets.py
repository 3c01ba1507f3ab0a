"""Who is at risk at each event time of a censored sample, and the baseline hazards that follow."""

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints


def _totals(places: Ints, values: Floats, count: int = 0) -> Floats:
    return np.asarray(np.bincount(places, values, count), dtype=np.float64)


class RiskSets:
    """A row that is censored at an event time is still at risk then.

    Attributes
    ----------
    times : the distinct times of events, ascending
    reached : for each row, how many of those it was at risk at
    events : the weight of the events at each of them
    """

    def __init__(self, times: Floats, seen: Bools, weights: Floats | None = None) -> None:
        self.seen = seen
        self.weights = np.ones(len(times)) if weights is None else weights
        self.times, self._ties = np.unique(times[seen], return_counts=True)
        self.reached: Ints = np.searchsorted(self.times, times, side="right")
        self.events = self.among_events(1.0)

    def at_risk(self, values: Floats | float) -> Floats:
        """Σ w·values over the rows at risk, at each event time."""
        leaving = _totals(self.reached, self.weights * values, len(self.times) + 1)
        return np.cumsum(leaving[:0:-1])[::-1]

    def among_events(self, values: Floats | float) -> Floats:
        """Σ w·values over the rows that have their event, at each event time."""
        return _totals(self.reached[self.seen] - 1, (self.weights * values)[self.seen], len(self.times))

    def efron_steps(self, risks: Floats | float) -> tuple[Floats, Floats]:
        """The baseline hazard at each event time, for a row that outlives it and for one whose event it is.

        Tied events are taken to come one after another, in an unknown order.
        """
        owners = np.repeat(np.arange(len(self.times)), self._ties)
        gone = (np.arange(len(owners)) - (np.cumsum(self._ties) - self._ties)[owners]) / self._ties[owners]
        left = self.at_risk(risks)[owners] - gone * self.among_events(risks)[owners]
        steps = (self.events / self._ties)[owners] / left
        return _totals(owners, steps), _totals(owners, steps * (1 - gone))

    def exposures(self, risks: Floats | float = 1.0) -> Floats:
        """Each row's cumulative hazard at its own time, which is the number of events expected of it."""
        if not len(self.times):
            return np.zeros(len(self.seen))
        outlived, own = self.efron_steps(risks)
        spared = np.r_[0, outlived - own][self.reached] * self.seen
        return risks * (np.r_[0, np.cumsum(outlived)][self.reached] - spared)

    def product_limit_steps(self, risks: Floats) -> Floats:
        """Baseline hazards a with exp(−risk·a) the chance of outliving each time. Infinite if nobody does.

        For equal risks that is Kaplan and Meier's, and without ties Kalbfleisch and Prentice's.
        """
        failing = self.among_events(risks)
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.minimum(failing / self.at_risk(risks), 1)) * self.events / failing

    def survival(self) -> Floats:
        """Kaplan and Meier's, just after each event time."""
        return np.cumprod(1 - np.minimum(self.events / self.at_risk(1.0), 1))


def log_rank_scores(times: Floats, seen: Bools, weights: Floats | None = None) -> Floats:
    """Martingale residuals without covariates: each row's event, less the number expected of it."""
    return seen - RiskSets(times, seen, weights).exposures()


def even_cuts(event_times: Floats, count: int) -> Floats:
    """At most `count` − 1 of these times, after which periods with about equally many events begin."""
    if not len(event_times):
        return event_times
    cuts = np.unique(np.quantile(event_times, np.arange(1, count) / count, method="inverted_cdf"))
    return cuts[cuts < event_times.max()]
