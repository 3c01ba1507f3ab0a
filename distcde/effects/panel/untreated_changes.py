"""How columns change together from one period to the next, in all units that are not yet treated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.effects.panel.panel_covariates import Pooled, terms_of, values_of
from distcde.effects.panel.panel_layout import Panel
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import level_means, level_sums
from distcde.kernels.limits import FEW, ROUNDING, WORKING_VALUES
from distcde.kernels.ranks import value_codes
from distcde.selection.numerics.basis import MOST_TERMS


@dataclass(frozen=True, eq=False)
class DriverSlopes:
    """`values` is (outcomes, drivers), and `covariances` has drivers twice. A slope not `known` is zero."""

    values: Floats
    covariances: Floats
    known: Bools


@dataclass(frozen=True, eq=False)
class UntreatedChanges:
    """Each change's two rows, its pair of periods, and its cluster."""

    earlier: Ints
    later: Ints
    steps: Ints
    clusters: Ints

    @classmethod
    def of(cls, panel: Panel, seed: int) -> Self | None:
        """None if they are too few to learn from."""
        untreated = (panel.rows >= 0) & (np.arange(len(panel.periods)) < panel.starts[:, None])
        units, periods = np.nonzero(untreated & (panel.weights > 0)[:, None])
        pairs = np.flatnonzero(np.diff(units) == 0)
        if len(pairs) > (most := WORKING_VALUES // MOST_TERMS):
            pairs = np.sort(np.random.default_rng(seed).choice(pairs, most, replace=False))
        if len(pairs) < FEW:
            return None
        earlier, later = (panel.rows[units[pairs], periods[pairs + step]] for step in (0, 1))
        steps = value_codes(1.0 * (periods[pairs] * len(panel.periods) + periods[pairs + 1]))
        return cls(earlier, later, steps, panel.clusters[units[pairs]])

    def changes(self, columns: Sequence[Column]) -> Floats:
        """Less what all units share in that step, as (columns, changes)."""
        values = [each.values[self.later] - each.values[self.earlier] for each in columns]
        return self._centred(np.reshape(values, (-1, len(self.steps))))

    def traits(self, sample: Sample, pooled: Pooled) -> Floats:
        """The terms that the study adjusts for. Two columns also move together if both drift with one."""
        given = [term for each in sample.roles["given"] for term in terms_of(each, self.earlier)]
        terms = (given + pooled.chosen)[: min(MOST_TERMS, len(self.steps) // FEW)]
        return self._centred(values_of(terms, self.earlier))

    def slopes(self, sample: Sample, pooled: Pooled, outcomes: Sequence[Column]) -> DriverSlopes:
        """Least squares on the columns of `changes`, with errors by the jackknife of clusters."""
        drivers = sample.roles["changes"]
        both = freed_of(self.changes([*outcomes, *drivers]), self.traits(sample, pooled))
        y, x = np.split(both, [len(outcomes)])
        scales = np.array([each.values.std() or 1.0 for each in drivers])
        by_cluster = level_sums(x**2, self.clusters) / scales[:, None] ** 2
        # A driver that moves in one cluster alone leaves no residual to judge its slope by.
        known = np.sum(by_cluster > np.maximum(by_cluster.max(axis=1) / FEW, ROUNDING)[:, None], axis=1) > 1
        x = x * (known / scales)[:, None]
        weights = np.linalg.pinv(x).T
        values = y @ weights.T
        leverages = np.bincount(self.clusters, np.sum(weights * x, axis=0))
        influence = level_sums((y - values @ x)[:, None] * weights, self.clusters)
        influence /= np.maximum(1 - leverages, 1 / FEW) * scales[:, None]
        return DriverSlopes(values / scales, influence @ influence.swapaxes(1, 2), known)

    def _centred(self, values: Floats) -> Floats:
        return values - level_means(values, np.ones(len(self.steps)), self.steps) if len(values) else values


def freed_of(values: Floats, terms: Floats) -> Floats:
    """The residuals of least squares. Both have a row for each column."""
    if not len(terms):
        return values
    terms = terms / np.linalg.norm(terms, axis=1, keepdims=True).clip(1e-300)
    return values - np.linalg.lstsq(terms.T, values.T)[0].T @ terms
