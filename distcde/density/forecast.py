"""The choice between a model of a few covariates, one with an index of all, and one of every column."""

from dataclasses import dataclass, replace
from math import log

import numpy as np

from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.density.final_estimate import DensityEstimate, DensityPlan, estimate
from distcde.density.index import FEWEST_ROWS, Index, IndexFitter
from distcde.engine.runner import Runner
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.procedures import select
from distcde.selection.refine import Refined
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# In units of the response's variance: a little more than a test asks of one regressor.
_LEAST_GAIN = 6
_MOST_REGRESSORS = 20


@dataclass(frozen=True, eq=False)
class DensityModel:
    """With an `index`, its columns follow W among the selection's regressors."""

    selection: Selection
    estimate: DensityEstimate
    index: Index | None = None
    unproven: int = 0
    """How many of the chosen covariates passed no test."""

    def merit(self, sample: Sample) -> float:
        """The held-out log score, less what choosing the covariates on the same rows flatters it by."""
        units = effective_rows(sample.roles["response"][0].values, sample.design)
        # A covariate that was not picked from many flatters it only by its tuned bandwidth.
        flattery = (len(self.selection.chosen) - self.unproven) * log(len(sample.usable)) + self.unproven
        return max(self.estimate.log_scores.values()) - flattery / units


def best_forecast(
    runner: Runner, sample: Sample, few: DensityModel, settings: Settings, finish: DensityPlan
) -> DensityModel:
    if sample.n < FEWEST_ROWS or not len(sample.usable):
        return few
    rivals = [rival(runner, sample, few, settings, finish) for rival in (_with_index, _with_every_column)]
    return max(few, *rivals, key=lambda model: model.merit(sample))


def _with_every_column(
    runner: Runner, sample: Sample, few: DensityModel, settings: Settings, finish: DensityPlan
) -> DensityModel:
    """In a narrow table, covariates that are each too weak to select may still help together."""
    selection, given, pool = few.selection, sample.roles["given"], sample.usable
    extra = np.setdiff1d(pool, selection.chosen).tolist()
    if not extra or not len(selection.chosen) or len(given) + len(pool) > _MOST_REGRESSORS:
        return few
    regressors = [*given, *sample.columns(runner, pool)]
    refined = Refined.untried(np.full(len(regressors), True), np.zeros(len(regressors) + 1), None)
    reasons = selection.reasons | dict.fromkeys(
        extra, "it is not proven to matter, but all together forecast better"
    )
    selection = replace(selection, regressors=regressors, pool=pool, refined=refined, reasons=reasons)
    return DensityModel(selection, estimate(runner, sample, selection, settings, finish), unproven=len(extra))


def _with_index(
    runner: Runner, sample: Sample, few: DensityModel, settings: Settings, finish: DensityPlan
) -> DensityModel:
    """Covariates are selected again beside the index."""
    (response,), fitter = sample.roles["response"], IndexFitter(runner, sample, settings.seed)
    index, columns = fitter.fit()
    # An index of noise would win now and then by chance, and new rows would need every column for nothing.
    errors = fitter.targets - [column.values for column in columns]
    weights = sample.design.case_weights(sample.n)
    spreads = fitter.targets - np.average(fitter.targets, axis=1, weights=weights)[:, None]
    if (
        not index.encodings
        or np.sum((spreads**2 - errors**2) @ weights) < _LEAST_GAIN * np.mean(spreads**2 @ weights) / sample.n
    ):
        return few
    given = [*sample.roles["given"], *columns]
    selection = follow(runner, select(runner, sample, response, given, settings, rank=False))
    selection = replace(selection, ranking=few.selection.ranking, warnings=[], dense=False)
    fitted = estimate(runner, sample, selection, settings, finish, indexed=True)
    return DensityModel(selection, fitted, index)
