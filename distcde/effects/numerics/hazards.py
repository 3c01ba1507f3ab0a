"""One arm's censored times, turned into outcomes that an average effect can take as if they were seen.

Time is cut into cells. With p the chance of the event in a cell, S = Π(1 − p), G the chance of being still
uncensored and ε the event's indicator less p, a row's outcome for the risk by the end of cell k is

    1 − Sₖ + Sₖ·Σⱼ εⱼ/(Sⱼ·Gⱼ),    over the cells j ≤ k that it entered.

Its mean is right if p is, or G. Both are logistic in a few indices that were learnt elsewhere. The weights
1/G are then calibrated, so that no error in p's coefficients can move the mean. Where some kind of row is
never followed so long, the rows that fix those coefficients thereby carry the error of extrapolating to it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, logit

from distcde.effects.numerics.inference import NEWTON_STEPS
from distcde.kernels.kaplan_meier import KaplanMeier
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import ROUNDING, WORKING_VALUES
from distcde.kernels.row_design import effective_size

# The rows at risk fall by about this share within a cell, so weights that are constant in it lose nothing.
_CELL_DROP = 0.08
# A learnt risk at the end of its range says only that the hazard ratio is extreme, so its log stops here.
_LARGEST_LOG_RATIO = 3.0
# Prior standard deviation of a coefficient, about one for a hazard's own index and about zero for the rest.
_PRIOR = 0.3
# Newton's steps end at this change in log odds. What is left of an error, the calibration takes out.
_SETTLED = 1e-4


@dataclass(frozen=True, eq=False)
class FollowUp:
    """One outcome's times, cut off at the last horizon, and which ended in the event or in censoring."""

    times: Floats
    events: Bools
    censored: Bools

    @classmethod
    def until(cls, times: Floats, events: Bools, end: float) -> Self:
        return cls(np.minimum(times, end), events & (times <= end), ~events & (times < end))

    def curves(self, rows: Bools, weights: Floats) -> tuple[KaplanMeier, KaplanMeier]:
        """Of the event and of censoring."""
        times, weights = self.times[rows], weights[rows]
        censoring = KaplanMeier(times, self.censored[rows], weights, second=True)
        return KaplanMeier(times, self.events[rows], weights), censoring

    def martingale_residuals(self, treated: Bools, weights: Floats) -> Floats:
        """Of both, within the arms, as (2, n)."""
        residuals = np.empty((2, len(self.times)))
        for rows in (treated, ~treated):
            residuals[:, rows] = [each.martingale_residuals() for each in self.curves(rows, weights)]
        return residuals


def hazard_indices(
    curves: Sequence[KaplanMeier], learnt: Floats, smooths: Floats, log_odds: Floats
) -> tuple[Floats, Floats]:
    """For the event's hazard and for the censoring's, in units of a log hazard ratio.

    `learnt` (2, n) and `smooths` (any, 2, n) predict the martingale residuals of the two.
    """
    shares = np.array([np.average(each.seen, weights=each.weights) for each in curves])
    ratios = np.array([_log_hazard_ratios(*each) for each in zip(learnt, shares, strict=True)])
    # A residual's mean rises with the log hazard at about the share of rows that have the event.
    smooths = smooths * np.divide(1, shares, out=np.zeros(2), where=shares > 0)[:, None]
    shared = [ratios.prod(axis=0), log_odds, *np.arcsinh(smooths).reshape(-1, learnt.shape[1])]
    event, censoring = (np.vstack([own, own[0] ** 2 / 2, *shared]) for own in (ratios, ratios[::-1]))
    return event, censoring


def _log_hazard_ratios(residuals: Floats, share: float) -> Floats:
    """Those that give these mean martingale residuals under proportional hazards. `share` has the event."""
    if not share > 0:
        return np.zeros(residuals.shape)
    logs = np.linspace(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO, 61)
    means = -np.expm1(-logs) * (1 - (1 - share) ** np.exp(logs))
    return np.interp(residuals, means, logs)


def cell_ends(times: Floats, horizons: Floats) -> Floats:
    """The horizons, and times between them at which the rows at risk have fallen by `_CELL_DROP`."""
    ordered = np.sort(times)
    left = len(times) * np.exp(-_CELL_DROP * np.arange(1, np.log(len(times)) / _CELL_DROP))
    ends = ordered[(len(times) - np.ceil(left)).astype(np.int64)]
    return np.union1d(ends[ends < horizons[-1]], horizons)


@dataclass(frozen=True, eq=False)
class Hazard:
    """logit p = cell's intercept + indices·(slopes + trends·the cell's place among the events).

    Attributes
    ----------
    cells, exposed : the cell in which each row left, and the share of its risk that the row had run by then
    timing : (2, cells), ones and those places, from −1 to 1
    coefficients : the intercepts, the slopes and the trends
    """

    curve: KaplanMeier
    ends: Floats
    cells: Ints
    exposed: Floats
    timing: Floats
    coefficients: Floats

    @classmethod
    def fit(cls, curve: KaplanMeier, ends: Floats, indices: Floats) -> Self:
        """`indices` is (d, n). Its first is a log hazard ratio of this very process."""
        after = curve.survival(ends)
        before, cells = np.r_[1, after[:-1]], np.searchsorted(ends, curve.times)
        lost, own = before - after, cells.clip(max=len(ends) - 1)
        exposed = (before[own] - curve.survival(curve.times, curve.second)) / np.maximum(lost[own], 1e-300)
        places = (2 * np.cumsum(lost) - lost) / max(lost.sum(), 1e-300) - 1
        chances = np.clip(lost / np.maximum(before, 1e-300), ROUNDING**2, 1 - ROUNDING)
        prior = np.r_[logit(chances), 1, np.zeros(2 * len(indices) - 1)]
        hazard = cls(curve, ends, cells, exposed.clip(0, 1), np.array([np.ones(len(ends)), places]), prior)
        weights = _as_counts(curve.weights)
        for _ in range(NEWTON_STEPS):
            gradient, information = -hazard.penalty * (hazard.coefficients - prior), np.diag(hazard.penalty)
            for rows in hazard.blocks(len(weights)):
                residuals, variances = hazard.residuals(hazard.chances(indices[:, rows]), rows)
                gradient += weights[rows] @ hazard.scores(residuals, indices[:, rows])
                information += hazard.information(variances * weights[rows, None], indices[:, rows])
            step = np.linalg.solve(information, gradient).clip(-1, 1)
            hazard = replace(hazard, coefficients=hazard.coefficients + step)
            if np.abs(step).max() < _SETTLED:
                break
        return hazard

    @property
    def penalty(self) -> Floats:
        """An intercept has only so much that one of a cell with no event, or no survivor, stays as it is."""
        return np.where(np.arange(len(self.coefficients)) < len(self.ends), _SETTLED, _PRIOR**-2)

    def blocks(self, n: int) -> Iterator[slice]:
        height = WORKING_VALUES // (8 * len(self.coefficients))
        return (slice(start, start + height) for start in range(0, n, height))

    def chances(self, indices: Floats) -> Floats:
        """p, as (rows, cells)."""
        intercepts, slopes = np.split(self.coefficients, [len(self.ends)])
        return np.minimum(expit(intercepts + (slopes.reshape(2, -1) @ indices).T @ self.timing), 1 - ROUNDING)

    def residuals(self, chances: Floats, rows: slice) -> tuple[Floats, Floats]:
        """ε and its derivative. If a row was censored in a cell, its indicator is the chance then left."""
        cells, exposed = self.cells[rows], self.exposed[rows]
        entered = np.arange(len(self.ends)) <= cells[:, None]
        residuals, variances = -chances * entered, chances * (1 - chances) * entered
        leaving = np.flatnonzero(cells < len(self.ends))
        own = chances[leaving, cells[leaving]]
        rest = own * (1 - exposed[leaving]) / (1 - own * exposed[leaving])
        rest[self.curve.seen[rows][leaving]] = 1
        residuals[leaving, cells[leaving]] += rest
        variances[leaving, cells[leaving]] -= rest * (1 - rest)
        return residuals, variances.clip(0)

    def scores(self, residuals: Floats, indices: Floats) -> Floats:
        """Each row's, as (rows, coefficients)."""
        return np.hstack([residuals, *(indices.T * (residuals @ each)[:, None] for each in self.timing)])

    def information(self, variances: Floats, indices: Floats) -> Floats:
        crossed = np.vstack([indices @ variances * each for each in self.timing])
        among = [[indices * (variances @ (a * b)) @ indices.T for b in self.timing] for a in self.timing]
        return np.block([[np.diag(variances.sum(axis=0)), crossed.T], [crossed, np.block(among)]])


def _as_counts(weights: Floats) -> Floats:
    """Scaled so that they sum to the number of equal rows that they are worth."""
    return weights * effective_size(weights) / weights.sum()


@dataclass(frozen=True, eq=False)
class ArmHazards:
    """The hazards of one arm. Targets are the risk by each horizon, then the share of it that is lost."""

    event: Hazard
    censoring: Hazard
    horizons: Floats

    @cached_property
    def _lost(self) -> tuple[Floats, Floats]:
        """Each cell's width, and how much of it those who have the event in it lose."""
        curve, ends = self.event.curve, self.event.ends
        widths, before = np.diff(ends, prepend=0), np.r_[1, curve.survival(ends)]
        short = before[:-1] * widths - np.diff(curve.area(ends), prepend=0)
        return widths, np.divide(short, -np.diff(before), out=widths / 2, where=np.diff(before) < 0)

    @cached_property
    def _to_targets(self) -> Floats:
        """From the risks at the cells' ends, as (cells, targets)."""
        (widths, lost), ends = self._lost, self.event.ends[:, None]
        next_cell = np.r_[(widths - lost)[1:], 0][:, None]
        areas = (ends <= self.horizons) * lost[:, None] + (ends < self.horizons) * next_cell
        return np.hstack([ends == self.horizons, areas / self.horizons])

    def means(self, indices: Floats, weights: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Of any rows, as (targets, n); and their average survival at these times."""
        parts, average = [], np.zeros(len(self.event.ends))
        for rows in self.event.blocks(len(weights)):
            survival = np.cumprod(1 - self.event.chances(indices[:, rows]), axis=1)
            parts.append((1 - survival) @ self._to_targets)
            average += weights[rows] @ survival / weights.sum()
        # Within a cell, it falls in the steps of the arm's own curve.
        at_ends, at_times = (self.event.curve.survival(each) for each in (self.event.ends, times))
        return np.vstack(parts).T, np.interp(-at_times, np.r_[-1, -at_ends], np.r_[1, average])

    def outcomes(self, indices: Floats, of_censoring: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Those of the arm's own rows, and by horizon how likely each was to be followed, against the arm.

        `weights` make the arm like the population.
        """
        event, weights, count = self.event, _as_counts(weights), len(self.event.ends)
        typical = np.r_[1, self.censoring.curve.survival(event.ends[:-1])]
        # A weight of this bound costs little precision, and as it grows its bias vanishes.
        floor = typical * len(weights) ** -0.25
        outcomes, followed = np.empty((2 * len(self.horizons), len(weights))), []
        information, gaps = np.diag(event.penalty), np.zeros((len(event.coefficients), count))
        kept, timing = np.empty(len(weights)), self._timing_residuals(typical)
        for rows in event.blocks(len(weights)):
            own, chances = indices[:, rows], event.chances(indices[:, rows])
            survival = np.maximum(np.cumprod(1 - chances, axis=1), 1e-150)
            staying = 1 - self.censoring.chances(of_censoring[:, rows])
            uncensored = np.cumprod(np.c_[np.ones(len(staying)), staying[:, :-1]], axis=1)
            followed.append((uncensored / np.maximum(typical, 1e-150))[:, np.isin(event.ends, self.horizons)])
            uncensored = np.maximum(uncensored, np.maximum(floor, 1e-150))
            kept[rows] = uncensored[np.arange(len(staying)), event.cells[rows].clip(max=count - 1)]
            residuals, variances = event.residuals(chances, rows)
            risks = 1 - survival * (1 - np.cumsum(residuals / (survival * uncensored), axis=1))
            outcomes[:, rows] = (risks @ self._to_targets).T
            # How far each cell's risk would move with its log odds, less what the residuals take back.
            unmet = (chances - variances / (survival * uncensored)) * weights[rows, None]
            slopes = [own @ (np.cumsum(unmet * each, axis=1) * survival) for each in event.timing]
            gaps += np.vstack([np.triu(unmet.T @ survival), *slopes])
            information += event.information(variances * weights[rows, None], own)
        calibration = np.linalg.solve(information, gaps @ self._to_targets)
        for rows in event.blocks(len(weights)):
            residuals, _ = event.residuals(event.chances(indices[:, rows]), rows)
            outcomes[:, rows] += (event.scores(residuals, indices[:, rows]) @ calibration).T
        in_time = event.curve.times <= self.horizons[:, None]
        outcomes[len(self.horizons) :] += in_time * timing / kept / self.horizons[:, None]
        return outcomes, np.vstack(followed).T

    def _timing_residuals(self, typical: Floats) -> Floats:
        """How much more of its cell an event lost than is usual, weighted for the censoring within it."""
        curve, ends = self.event.curve, self.event.ends
        cells = self.event.cells.clip(max=len(ends) - 1)
        uncensored = self.censoring.curve.survival(curve.times, before=True)
        more = ends[cells] - curve.times - self._lost[1][cells]
        return np.where(
            curve.seen & (curve.weights > 0), more * typical[cells] / uncensored.clip(1e-150), 0.0
        )
