"""The cells of a panel together: their averages, an event study, and the test of pre-trends."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array
from scipy.special import chdtrc, fdtrc, ndtri

from distcde.data.column import Column
from distcde.data.names import listing
from distcde.data.sweeps import Fork, Steps
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.many_outcomes import Headline
from distcde.effects.numerics.bias_bounds import Bounds, bound_moments
from distcde.effects.numerics.inference import (
    RISK_DIFFERENCE,
    Estimate,
    band,
    held_within,
    joint_critical,
    pool_repeats,
    statistics,
)
from distcde.effects.panel.did_study import DidStudy
from distcde.effects.panel.panel_layout import Comparison, DidLayout
from distcde.effects.panel.panel_totals import PanelTotals
from distcde.effects.subgroups import GroupEstimate
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import FEW, MANY, ROUNDING
from distcde.kernels.row_design import effective_size

# Wald's test inverts a covariance, which needs about this many clusters for each lead that it tests.
_CLUSTERS_A_LEAD = 20
# Comparisons share passes over the table, and the client holds the selections of this many at once.
_SIDE_BY_SIDE = 12


@dataclass(frozen=True, eq=False)
class _Means:
    """Averages of the cells. `shares` is sparse, as (averages, cells); `influence` is (averages, units)."""

    value: Floats
    influence: Floats
    shares: Any

    def mixed(self, parts: Floats) -> "_Means":
        """Their one mean, with these known weights."""
        row = parts[None] / parts.sum()
        return _Means(row @ self.value, row @ self.influence, csr_array(row) @ self.shares)


class Averages:
    def __init__(self, study: DidStudy, totals: PanelTotals) -> None:
        self.totals, self._layout, self._level = totals, study.layout, study.design.level
        self._repeats, self._sampling, self._weights = (
            range(study.design.repeats),
            totals.sampling,
            totals.weights,
        )
        debias = study.design.debias
        self._rare = [
            _rare_changes(study.layout, each, study.design.level) if debias else (0.0, 0.0)
            for each in study.outcomes
        ]
        self._binary = [debias and bool(np.isin(each.values, (0, 1)).all()) for each in study.outcomes]
        _, sizes, supports = zip(*totals.supports, strict=True)
        self._controls = float(np.average([each.controls for each in supports], weights=sizes))
        # Every cell leans on the controls' variance, of which few clusters say little.
        degrees = max(self._controls - 1, 1) if self._controls < MANY else np.inf
        self._calibrated = all(each.degrees for each in supports)
        if self._calibrated:
            # Welch's. Calibrated weights are uneven, so fewer controls still may carry the variance.
            of_controls = 1 / np.average([1 / each.degrees for each in supports], weights=sizes)
            parts = (
                np.average([1 / each.weighted for each in supports], weights=sizes),
                1 / self._draws(totals.after),
            )
            own = max(1 / parts[1], FEW) - 1
            degrees = min(degrees, sum(parts) ** 2 / (parts[0] ** 2 / of_controls + parts[1] ** 2 / own))
        self._degrees = min(self._sampling.degrees(self._weights), degrees)

    def _mean(self, values: Floats, sums: Floats, chosen: Any, members: Any) -> tuple[Floats, Floats, Any]:
        """For each row of `chosen`, the mean of those `values` by their `members`, who are a sample too.

        `sums` is the influence on its numerator if they were not. The result ends with the values' shares.
        """
        sizes = members.sum(axis=1)
        totals = (chosen @ sizes)[:, None]
        shares = csr_array(chosen * sizes / totals)
        value = shares @ values
        of_sizes = (csr_array(chosen * values) @ members).toarray() - value[:, None] * (
            chosen @ members
        ).toarray()
        return value, (sums + of_sizes) / totals, shares

    def _overall(self, values: Floats, sums: Floats) -> _Means:
        totals = self.totals
        return _Means(*self._mean(values, sums[None], csr_array(1.0 * totals.after[None]), totals.members))

    def _att(self, repeat: int, outcome: int) -> _Means:
        totals = self.totals
        return self._overall(totals.values[repeat, outcome], totals.cohort_sums[repeat, outcome].sum(axis=0))

    def _all(self, repeat: int, outcome: int) -> dict[str, _Means]:
        totals, at = self.totals, (repeat, outcome)
        by_event, by_cohort = (
            _Means(*self._mean(totals.values[at], sums[at], chosen, totals.members))
            for sums, chosen in ((totals.event_sums, totals.by_event), (totals.cohort_sums, totals.by_cohort))
        )
        in_cohort = csr_array(((totals.by_cohort @ totals.members) > 0) * self._layout.weights)
        sums = in_cohort.sum(axis=1)[None] @ by_cohort.influence
        every = csr_array(np.ones((1, len(totals.cohorts))))
        value, influence, shares = self._mean(by_cohort.value, sums, every, in_cohort)
        return {
            "att": self._att(repeat, outcome),
            "att_over_cohorts": _Means(value, influence, shares @ by_cohort.shares),
            "att_over_event_times": by_event.mixed(1.0 * (totals.events >= 0)),
            "att_by_cohort": by_cohort,
            "event_study": by_event,
        }

    def _covariance(self, means: _Means, repeat: int, outcome: int) -> Floats:
        covariance = self._sampling.covariance(means.influence, self._weights)
        for cells, borrowed in self.totals.borrowed:
            shares = means.shares[:, cells]
            covariance += shares @ (shares @ borrowed[repeat, outcome]).T
        # A cohort's cells extrapolate alike, and so may all err in the same direction.
        cells = np.arange(len(self.totals.after))
        errors = np.sqrt(self.totals.allowances[repeat, outcome])
        by_cohort = means.shares @ csr_array((errors, (cells, self.totals.cohort_of)))
        covariance += (by_cohort @ by_cohort.T).toarray()
        return covariance + np.diag(self._unseen(means.shares, np.diag(covariance), outcome))

    def _cell_variances(self, repeat: int, outcome: int) -> Floats:
        variances = self.totals.variances[repeat, outcome] + self.totals.allowances[repeat, outcome]
        for cells, borrowed in self.totals.borrowed:
            variances[cells] += np.diag(borrowed[repeat, outcome])
        return variances + self._unseen(eye_array(len(variances), format="csr"), variances, outcome)

    def _unseen(self, shares: Any, variances: Floats, outcome: int) -> Floats:
        """Where an outcome seldom changes, the few changes that were seen understate their own variance."""
        events, square = self._rare[outcome]
        if not events:
            return np.zeros(len(variances))
        totals, count = self.totals, len(self._layout.periods)
        cells, extra = np.tile(np.arange(len(totals.after)), 2), np.zeros(len(variances))
        # Cohorts share their controls. One event in a base period moves every cell that starts from it.
        for steps, owner in zip(totals.steps, (0, count * totals.cohort_of), strict=True):
            places = np.r_[owner + totals.period_of, owner + totals.base_of]
            moves = shares @ csr_array((np.r_[steps, -steps], (cells, places)))
            one = square * abs(moves).max(axis=1).toarray().ravel() ** 2
            extra += events * one * (variances < MANY * one)
        return extra

    def _statistics(self, values: Any, variances: Any, level: float | None = None) -> Floats:
        value, error = pool_repeats(np.array(values), np.array(variances).clip(0))
        return statistics(value, error, self._degrees, level or self._level)

    def _in_range(self, table: Floats, outcome: int) -> Floats:
        """`STATISTICS` or a band. A difference of changes can pass ±1, but a risk difference cannot."""
        if not self._binary[outcome]:
            return table
        return table.clip(*RISK_DIFFERENCE) if table.shape[-1] == 2 else held_within(table, RISK_DIFFERENCE)

    def att(self, outcome: int, level: float | None = None) -> Floats:
        means = [self._att(at, outcome) for at in self._repeats]
        variances = [self._covariance(each, at, outcome)[0] for at, each in enumerate(means)]
        return self._in_range(self._statistics([each.value for each in means], variances, level)[0], outcome)

    def headline(self, rows: Ints) -> Headline:
        """The ATT on each outcome. `rows` are the positions in the input of the sample's."""
        outcomes = range(len(self._rare))

        def at_level(level: float) -> Floats:
            return np.array([self.att(outcome, level) for outcome in outcomes])

        influence = np.array([self._att(0, outcome).influence[0] for outcome in outcomes])
        return Headline("att", at_level, influence, self._sampling, rows[self._layout.first_rows])

    def bounds(self, outcome: int) -> Bounds:
        """Of the ATT, whose bias is at most the same average of its cells' bounds."""
        moments = []
        for repeat in self._repeats:
            att = self._att(repeat, outcome)
            scale = self._overall(
                self.totals.scales[repeat, outcome], self.totals.scale_sums[repeat, outcome]
            )
            estimate = Estimate(att.value, att.influence, att.influence)
            moments.append(
                bound_moments(estimate, (scale.value, scale.influence), self._sampling, self._weights)
            )
            moments[-1][2] = self._covariance(att, repeat, outcome)[0]
        return Bounds(np.array(moments), self._degrees)

    def as_group(self, outcomes: int) -> GroupEstimate:
        """The ATT on each outcome, to be compared with those of other groups of units."""
        table = np.array([self.att(outcome) for outcome in range(outcomes)])
        smallest = round(min(self._draws(self.totals.after), self._controls))
        if self._sampling.clusters is None:
            return GroupEstimate(table, self._degrees, smallest, None, None)
        units = np.flatnonzero(self._weights)
        influence = [
            [self._att(repeat, outcome).influence[0, units] for outcome in range(outcomes)]
            for repeat in self._repeats
        ]
        return GroupEstimate(
            table, self._degrees, smallest, self._layout.clusters[units], np.mean(influence, axis=0)
        )

    def tables(self, outcome: int, events: NDArray[Any]) -> dict[str, Floats]:
        """`events` may hold times that have no cell, where the event study is zero by definition."""
        totals = self.totals
        repeats = [self._all(at, outcome) for at in self._repeats]
        covariances = {
            name: [self._covariance(each[name], at, outcome) for at, each in enumerate(repeats)]
            for name in repeats[0]
        }
        tables = {
            name: self._statistics([each[name].value for each in repeats], [*map(np.diag, own)])
            for name, own in covariances.items()
        }
        cells = self._statistics(
            totals.values[:, outcome], [self._cell_variances(at, outcome) for at in self._repeats]
        )
        by_event = np.mean(covariances["event_study"], axis=0)
        p_value = self._pretrends(outcome, cells[:, 0], tables["event_study"][:, 0], by_event)
        study = np.tile([0, 0, 0, 0, np.nan], (len(events), 1))
        study[np.searchsorted(events, totals.events)] = tables["event_study"]
        by_cell = np.full((len(totals.cohorts), len(self._layout.periods), 5), np.nan)
        by_cell[np.searchsorted(totals.cohorts, totals.cohort_of), totals.period_of] = cells
        # The draws behind a critical value depend on how many times there are, so those of no cell stay in.
        places = np.searchsorted(events, totals.events)
        covariance = np.zeros((len(events), len(events)))
        covariance[np.ix_(places, places)] = by_event
        tables |= {name: tables[name][0] for name in ("att", "att_over_cohorts", "att_over_event_times")}
        tables |= {
            "event_study": study,
            "event_study_band": band(study, joint_critical(covariance, self._degrees, self._level)),
            "cohort_att": by_cell,
        }
        tables = {name: self._in_range(table, outcome) for name, table in tables.items()}
        return tables | {"pretrend_p_value": np.array(p_value)}

    def _draws(self, chosen: Bools) -> float:
        """How many equal clusters the treated units of these cells count as."""
        return effective_size(np.bincount(self._layout.clusters, 1.0 * chosen @ self.totals.members))

    def _pretrends(self, outcome: int, cells: Floats, by_event: Floats, covariance: Floats) -> float:
        """Wald's test of every earlier cell or, with small cohorts, Hotelling's of the last leads."""
        totals = self.totals
        before, places = ~totals.after, np.flatnonzero(totals.events < 0)[::-1]
        if not before.any():
            return np.nan
        leads = [before & (totals.cohort_of == each) for each in np.unique(totals.cohort_of[before])]
        large = all(self._draws(each) + 1e-6 >= _CLUSTERS_A_LEAD * each.sum() for each in leads)
        if large and self._controls >= _CLUSTERS_A_LEAD * len(places) and totals.placebos is not None:
            shares = eye_array(len(before), format="csr")[np.flatnonzero(before)]
            covariances = [
                self._covariance(_Means(cells[before], totals.placebos[at, outcome], shares), at, outcome)
                for at in self._repeats
            ]
            return float(chdtrc(*_wald(cells[before], np.mean(covariances, axis=0))))
        # A small cohort's variance is partly that of the controls, and so steadier than its size suggests.
        draws = np.minimum.accumulate(
            [max(self._draws(totals.event_of == totals.events[at]), FEW) - 1 for at in places]
        )
        draws = np.minimum(draws, max(self._controls - 1, 2))
        places = places[: max(int(np.sum(3 * np.arange(1, len(places) + 1) <= draws)), 1)]
        rank, statistic = _wald(by_event[places], covariance[np.ix_(places, places)])
        degrees = draws[len(places) - 1]
        return float(fdtrc(rank, degrees - rank + 1, statistic * (degrees - rank + 1) / (rank * degrees)))

    def check_sizes(self) -> list[Diagnostic]:
        diagnostics, draws = [], self._draws(self.totals.after)
        unit = self._layout.noun if self._sampling.clusters is None else "cluster"
        if small := [self.totals.cohort_of[cells[0]] for cells, _ in self.totals.borrowed]:
            message = (
                f"The cohorts {listing(self._layout.cohort_labels(small).astype(str).tolist())} have under "
                f"{FEW} {unit}s in a period, too few to show their own noise. Their intervals take it to be "
                "that of the controls."
            )
            diagnostics.append(Diagnostic("note", message))
        for arm, count, least in (
            ("treated", draws, FEW if self._calibrated else MANY // 2),
            ("controls", self._controls, FEW),
        ):
            if count < least * (1 - ROUNDING):
                message = (
                    f"The {arm} count as only {count:.0f} equal {unit}s, so intervals may cover less often "
                    "than stated."
                )
                diagnostics.append(Diagnostic("few_clusters", message))
        return diagnostics


def averages_of(study: DidStudy, comparisons: list[Comparison], checked: bool = False) -> Steps[Averages]:
    """If `checked`, the comparison with the most treated units gets every check."""

    def treated_units(each: Comparison) -> int:
        in_cohort = int(np.sum(study.layout.cohorts[each.units] == each.cells[0].cohort))
        return in_cohort if each.cells[-1].event >= 0 else 0

    main = max(comparisons, key=treated_units) if checked else None
    totals = PanelTotals(study, comparisons)
    for start in range(0, len(comparisons), _SIDE_BY_SIDE):
        wave = comparisons[start : start + _SIDE_BY_SIDE]
        for found in (yield Fork([study.effects(each, each is main) for each in wave])):
            totals.add(found)
    return Averages(study, totals)


def treated_only(comparisons: list[Comparison]) -> list[Comparison]:
    """Without those that hold only placebos."""
    return [each for each in comparisons if each.cells[-1].event >= 0]


def _rare_changes(layout: DidLayout, outcome: Column, level: float) -> tuple[float, float]:
    """How many unseen changes to allow for, none if most periods bring one; and their mean square."""
    changes = layout.moves(outcome)
    moved = changes[changes != 0]
    square = np.mean(moved**2) if len(moved) else np.ptp(outcome.values) ** 2
    # A score interval adds z²/2 events to each arm.
    return ndtri((1 + level) / 2) ** 2 / 2 * max(1 - 2 * len(moved) / len(changes), 0), float(square)


def _wald(values: Floats, covariance: Floats) -> tuple[int, float]:
    sizes, axes = np.linalg.eigh(covariance)
    kept = sizes > 1e-10 * sizes.max()
    return max(int(kept.sum()), 1), float(np.sum((values @ axes[:, kept]) ** 2 / sizes[kept]))
