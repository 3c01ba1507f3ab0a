"""The choice between a model of a few covariates and one with an index of all."""

from dataclasses import dataclass, replace
from math import log

import numpy as np

from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.density.index import FEWEST_ROWS, Index, IndexFitter
from distcde.density.tuning import Estimate, estimate
from distcde.engine.runner import Runner
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.procedures import select
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# In units of the response's variance: a little more than a test asks of one regressor.
_LEAST_GAIN = 6


@dataclass(frozen=True, eq=False)
class Model:
    """With an `index`, its columns follow W among the selection's regressors."""

    selection: Selection
    estimate: Estimate
    index: Index | None = None

    def merit(self, sample: Sample) -> float:
        """The held-out log score, less what choosing the covariates on the same rows flatters it by."""
        units = effective_rows(sample.roles["response"][0].values, sample.design)
        return (
            max(self.estimate.log_scores.values())
            - len(self.selection.chosen) * log(len(sample.usable)) / units
        )


def best_forecast(runner: Runner, sample: Sample, few: Model, settings: Settings, adjust: bool) -> Model:
    """Covariates are selected again beside the index, and that model is kept if it scores better."""
    if sample.n < FEWEST_ROWS or not len(sample.usable):
        return few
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
    fitted = estimate(runner, sample, selection, settings, tune=True, adjust=adjust, indexed=True)
    return max(few, Model(selection, fitted, index), key=lambda model: model.merit(sample))
