"""Running sums over a panel's comparisons.

An influence for every cell and unit would be as large as the table times the cohorts. So each comparison is
added to the averages that it enters as soon as it is estimated, and then dropped.
"""

from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.panel.did_study import CellEffects, ControlSupport, DidStudy
from distcde.effects.panel.panel_layout import Cell, Comparison
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import HELD_VALUES


class PanelTotals:
    """Arrays start with the axes (repeats, outcomes). The comparisons must come cohort by cohort.

    Attributes
    ----------
    cohort_of, period_of, base_of, event_of : of each cell
    members, sizes : (cells, units) the weights of each cell's treated units; and their sum
    by_cohort, by_event : (averages, cells) which cells each takes
    cohort_sums, event_sums : (averages, units) the influence on the sums of those cells' sizes times effects
    placebos : the influence on each cell before treatment, if there is room for that
    usage : the sum of the comparisons' own
    borrowed : for each small cohort, its cells, and the covariance that they borrow from the controls
    """

    def __init__(self, study: DidStudy, comparisons: list[Comparison]) -> None:
        panel = study.layout
        cells = [cell for each in comparisons for cell in each.cells]
        self.cohort_of, self.period_of, self.base_of, self.event_of = (
            np.array([getattr(cell, name) for cell in cells])
            for name in ("cohort", "period", "base", "event")
        )
        self.after = self.event_of >= 0
        self.cohorts, self.events = np.unique(self.cohort_of), np.unique(self.event_of)
        self.by_cohort = csr_array(self.after & (self.cohort_of == self.cohorts[:, None]), dtype=float)
        self.by_event = csr_array(self.event_of == self.events[:, None], dtype=float)
        used, treated = np.zeros(len(panel.starts), dtype=bool), list[Ints]()
        for each in comparisons:
            units = each.units
            used[units] = True
            treated += [units[panel.cohorts[units] == each.cells[0].cohort]] * len(each.cells)
        listed, edges = np.concatenate(treated), np.cumsum([0, *map(len, treated)])
        self.members = csr_array((panel.weights[listed], listed, edges), (len(cells), len(used)))
        self.sizes: Floats = self.members.sum(axis=1)
        self.weights = panel.weights * used
        self.sampling = Sampling.of(panel.clusters if study.sample.roles["cluster"] else None, panel.strata)

        shape = study.design.repeats, len(study.outcomes)
        self.values, self.variances, self.allowances, self.scales = np.zeros((4, *shape, len(cells)))
        self.cohort_sums = np.zeros((*shape, len(self.cohorts), len(used)))
        self.event_sums = np.zeros((*shape, len(self.events), len(used)))
        self.scale_sums = np.zeros((*shape, len(used)))
        before = np.count_nonzero(~self.after)
        roomy = before * len(used) <= max(HELD_VALUES // 8, 4 * len(used) * len(panel.periods))
        self.placebos = np.zeros((*shape, before, len(used))) if roomy else None
        self.steps = np.zeros((2, len(cells)))
        self.usage = np.zeros((2, len(study.sample.names)))
        self.borrowed: list[tuple[Ints, Floats]] = []
        # Of the comparisons that reach past the start: the first cell, the count of units, and the rest.
        self.supports: list[tuple[Cell, int, ControlSupport]] = []
        self.diagnostics: list[tuple[Cell, Diagnostic]] = []
        self.most_learnt = 0
        self._done, self._open = 0, list[tuple[int, Floats]]()

    def add(self, found: CellEffects) -> None:
        own = slice(self._done, self._done + len(found.cells))
        self.values[..., own], self.scales[..., own] = found.values, found.scales
        self.allowances[..., own] = found.allowances
        self.steps[:, own] = found.steps[:, None]
        self.scale_sums[..., found.units] += self.sizes[own.start] * found.scale_influence
        influence = np.zeros(self.scale_sums.shape)
        for place, at in enumerate(range(own.start, own.stop)):
            influence[..., found.units] = found.influence[:, :, place]
            self.variances[..., at] = [self.sampling.variance(each, self.weights) for each in influence]
            self.event_sums[:, :, np.searchsorted(self.events, self.event_of[at])] += (
                self.sizes[at] * influence
            )
            if self.after[at]:
                cohort = np.searchsorted(self.cohorts, self.cohort_of[at])
                self.cohort_sums[:, :, cohort] += self.sizes[at] * influence
            elif self.placebos is not None:
                self.placebos[:, :, np.count_nonzero(~self.after[:at])] = influence
            if found.borrowed is not None:
                self._open.append((at, found.borrowed[:, :, place]))
        self._done = own.stop
        if self._done == len(self.after) or self.cohort_of[self._done] != self.cohort_of[own.start]:
            self._close_cohort()
        self.usage += found.usage
        self.most_learnt = max(self.most_learnt, found.learnt_from)
        if found.cells[-1].event >= 0:
            self.supports.append((found.cells[0], len(found.units), found.support))
            self.diagnostics += [(found.cells[0], each) for each in found.diagnostics]

    def first_supports(self) -> list[ControlSupport]:
        """For each cohort, that of its first comparison after treatment."""
        return [next(own)[2] for _, own in groupby(self.supports, lambda each: each[0].cohort)]

    def _close_cohort(self) -> None:
        if not self._open:
            return
        terms = np.stack([each for _, each in self._open], axis=2)
        count = self.sampling.cluster_count(self.weights) if self.sampling.strata is None else None
        factor = count / (count - 1) if count else 1.0
        self.borrowed.append((np.array([at for at, _ in self._open]), factor * terms @ terms.swapaxes(2, 3)))
        self._open = []
