"""The cells of a panel together: their averages, an event study, and the test of pre-trends."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from distcde.data.names import listing
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.bias_bounds import Bounds, bound_moments
from distcde.effects.numerics.inference import Estimate, band, joint_critical, pooled, statistics
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.panel.panel_cells import CellEffects
from distcde.effects.panel.panel_layout import Panel
from distcde.effects.subgroups import GroupEstimate
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import FEW, MANY
from distcde.kernels.row_design import effective_size

# Wald's test inverts a covariance, which needs about this many clusters for each lead that it tests.
_CLUSTERS_A_LEAD = 20


class Averages:
    """Every cell's effect and influence. After the units come columns for what small cohorts borrow."""

    def __init__(self, panel: Panel, found: list[CellEffects], level: float, clustered: bool) -> None:
        self._panel, self.found, self._level = panel, found, level
        self._repeats = range(len(found[0].values))
        listed = [(cell, each.units) for each in found for cell in each.cells]
        self.cohorts, self.periods, self.events = np.array(
            [(cell.cohort, cell.period, cell.event) for cell, _ in listed]
        ).T
        self.members = np.zeros((len(listed), len(panel.starts)), dtype=bool)
        for row, (cell, units) in zip(self.members, listed, strict=True):
            row[units[panel.starts[units] == cell.cohort]] = True
        self._small = sorted({each.cells[0].cohort for each in found if each.borrowed is not None})
        used = np.isin(np.arange(len(panel.starts)), np.concatenate([each.units for each in found]))
        self._weights = panel.weights * used
        self._sampling = Sampling.of(panel.clusters if clustered else None, panel.strata)
        degrees = self._sampling.degrees(self._weights)
        borrowed = len(self._small) * (panel.clusters.max() + 1)
        self._weights = np.r_[self._weights, np.zeros(borrowed)]
        self._sampling = self._sampling.with_independent_terms(borrowed)
        after = [each for each in found if each.cells[-1].event >= 0]
        self._controls = float(
            np.average([each.controls for each in after], weights=[len(each.units) for each in after])
        )
        # Every cell leans on the controls' variance, of which few clusters say little.
        self._degrees = min(degrees, max(self._controls - 1, 1) if self._controls < MANY else np.inf)

    def _estimate(self, repeat: int, outcome: int) -> Estimate:
        values = np.concatenate([each.values[repeat, outcome] for each in self.found])
        influence, at = np.zeros((len(values), len(self._weights))), 0
        for each in self.found:
            rows, at = influence[at : at + len(each.cells)], at + len(each.cells)
            rows[:, each.units] = each.influence[repeat, outcome]
            if each.borrowed is not None:
                size = each.borrowed.shape[-1]
                start = len(self._panel.starts) + size * self._small.index(each.cells[0].cohort)
                rows[:, start : start + size] = each.borrowed[repeat, outcome]
        return Estimate(values, influence, influence)

    def _mean(self, parts: Estimate, members: Bools, chosen: Bools) -> Estimate:
        """For each row of `chosen`, the mean of those parts by their `members`, who are a sample too."""
        sizes = members @ self._panel.weights
        shares = chosen / np.maximum(chosen @ sizes, 1e-300)[:, None]
        value = (shares * sizes) @ parts.value
        influence = (shares * sizes) @ parts.influence
        influence[:, : members.shape[1]] += (
            (shares * (parts.value - value[:, None])) @ members * self._panel.weights
        )
        return Estimate(value, influence, influence)

    def _overall(self, cells: Estimate) -> Estimate:
        return self._mean(cells, self.members, self.events[None] >= 0)

    def _all(self, cells: Estimate, cohorts: Ints, events: Ints) -> dict[str, Estimate]:
        after = self.events >= 0
        by_event = self._mean(cells, self.members, self.events == events[:, None])
        by_cohort = self._mean(cells, self.members, after & (self.cohorts == cohorts[:, None]))
        in_cohort = np.array([self.members[after & (self.cohorts == each)].any(axis=0) for each in cohorts])
        later = by_event.influence[events >= 0].mean(axis=0, keepdims=True)
        return {
            "att": self._overall(cells),
            "att_over_cohorts": self._mean(by_cohort, in_cohort, np.ones((1, len(cohorts)), dtype=bool)),
            "att_over_event_times": Estimate(by_event.value[events >= 0].mean(keepdims=True), later, later),
            "att_by_cohort": by_cohort,
            "event_study": by_event,
            "cohort_att": cells,
        }

    def _statistics(self, repeats: list[Estimate]) -> Floats:
        value, error = pooled(repeats, [self._weights] * len(repeats), self._sampling)
        return statistics(value, error, self._degrees, self._level)

    def att(self, outcome: int) -> Floats:
        return self._statistics([self._overall(self._estimate(at, outcome)) for at in self._repeats])[0]

    def bounds(self, outcome: int) -> Bounds:
        """Of the ATT, whose bias is at most the same average of its cells' bounds."""
        sizes, moments = self.members @ self._panel.weights, []
        after = self.events >= 0
        total = sizes @ after
        for repeat in self._repeats:
            scales = np.concatenate([each.scales[repeat, outcome] for each in self.found])
            scale = (sizes * after) @ scales / total
            influence = np.zeros(len(self._weights))
            # The cohorts' sizes are estimates too.
            influence[: self.members.shape[1]] = (
                (after * (scales - scale)) @ self.members * self._panel.weights
            )
            for each in self.found:
                size = self._panel.weights[each.units] @ (
                    self._panel.starts[each.units] == each.cells[0].cohort
                )
                influence[each.units] += size * each.scale_influence[repeat, outcome]
            att = self._overall(self._estimate(repeat, outcome))
            moments.append(
                bound_moments(att, (scale[None], influence[None] / total), self._sampling, self._weights)
            )
        return Bounds(np.array(moments), self._degrees)

    def balance(self, cohort: int) -> dict[str, list[float]]:
        """That of the cohort's first comparison after treatment."""
        return next(
            each.balance
            for each in self.found
            if each.cells[0].cohort == cohort and each.cells[-1].event >= 0
        )

    def as_group(self, outcomes: int) -> GroupEstimate:
        """The ATT on each outcome, to be compared with those of other groups of units."""
        table = np.array([self.att(outcome) for outcome in range(outcomes)])
        smallest = round(min(self._draws(self.events >= 0), self._controls))
        if self._sampling.clusters is None:
            return GroupEstimate(table, self._degrees, smallest, None, None)
        units = np.flatnonzero(self._weights)
        influence = [
            [
                self._overall(self._estimate(repeat, outcome)).influence[0, units]
                for outcome in range(outcomes)
            ]
            for repeat in self._repeats
        ]
        return GroupEstimate(
            table, self._degrees, smallest, self._panel.clusters[units], np.mean(influence, axis=0)
        )

    def tables(self, outcome: int, cohorts: Ints, events: Ints) -> dict[str, Floats]:
        repeats = [self._all(self._estimate(at, outcome), cohorts, events) for at in self._repeats]
        tables = {name: self._statistics([each[name] for each in repeats]) for name in repeats[0]}
        covariances = {
            name: np.mean(
                [self._sampling.covariance(each[name].influence, self._weights) for each in repeats], axis=0
            )
            for name in ("event_study", "cohort_att")
        }
        tables["event_study_band"] = band(
            tables["event_study"], joint_critical(covariances["event_study"], self._degrees, self._level)
        )
        tables["pretrend_p_value"] = np.array(self._pretrends(tables, covariances, events))
        by_cell = np.full((len(cohorts), len(self._panel.periods), 5), np.nan)
        by_cell[np.searchsorted(cohorts, self.cohorts), self.periods] = tables["cohort_att"]
        return (
            tables
            | {"cohort_att": by_cell}
            | {name: tables[name][0] for name in ("att", "att_over_cohorts", "att_over_event_times")}
        )

    def _draws(self, chosen: Bools) -> float:
        """How many equal clusters the treated units of these cells count as."""
        return effective_size(
            np.bincount(self._panel.clusters, self.members[chosen].sum(axis=0) * self._panel.weights)
        )

    def _pretrends(self, tables: dict[str, Floats], covariances: dict[str, Floats], events: Ints) -> float:
        """Wald's test of every earlier cell or, with small cohorts, Hotelling's of the last leads."""
        before = self.events < 0
        if not before.any():
            return np.nan
        leads = [before & (self.cohorts == each) for each in np.unique(self.cohorts[before])]
        large = all(self._draws(each) + 1e-6 >= _CLUSTERS_A_LEAD * each.sum() for each in leads)
        if large and self._controls >= _CLUSTERS_A_LEAD * len(np.unique(self.events[before])):
            return float(
                chdtrc(
                    *_wald(tables["cohort_att"][before, 0], covariances["cohort_att"][np.ix_(before, before)])
                )
            )
        places = np.flatnonzero(np.isin(events, self.events[before]))[::-1]
        # A small cohort's variance is partly that of the controls, and so steadier than its size suggests.
        draws = np.minimum.accumulate([max(self._draws(self.events == events[at]), FEW) - 1 for at in places])
        draws = np.minimum(draws, max(self._controls - 1, 2))
        places = places[: max(int(np.sum(3 * np.arange(1, len(places) + 1) <= draws)), 1)]
        rank, statistic = _wald(
            tables["event_study"][places, 0], covariances["event_study"][np.ix_(places, places)]
        )
        degrees = draws[len(places) - 1]
        return float(fdtrc(rank, degrees - rank + 1, statistic * (degrees - rank + 1) / (rank * degrees)))

    def check_sizes(self) -> list[Diagnostic]:
        diagnostics, draws = [], self._draws(self.events >= 0)
        unit = "unit" if self._sampling.clusters is None else "cluster"
        if self._small:
            message = (
                f"The cohorts {listing(self._panel.labels(self._small).astype(str).tolist())} have under "
                f"{FEW} {unit}s, too few to show their own noise. Their intervals take it to be "
                "that of the controls, and those too small for a propensity rest on the controls' outcome "
                "model alone."
            )
            diagnostics.append(Diagnostic("note", message))
        for arm, count, least in (
            ("treated", draws, MANY // 2),
            ("controls", self._controls, FEW),
        ):
            if count < least:
                message = (
                    f"The {arm} count as only {count:.0f} equal {unit}s, so intervals may cover less often "
                    "than stated."
                )
                diagnostics.append(Diagnostic("few_clusters", message))
        return diagnostics


def _wald(values: Floats, covariance: Floats) -> tuple[int, float]:
    sizes, axes = np.linalg.eigh(covariance)
    kept = sizes > 1e-10 * sizes.max()
    return max(int(kept.sum()), 1), float(np.sum((values @ axes[:, kept]) ** 2 / sizes[kept]))
