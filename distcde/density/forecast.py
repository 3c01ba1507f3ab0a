"""The choice between a model of a few covariates, one with an index of all, and one of every column."""

from dataclasses import dataclass, replace
from math import log

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.density.classifiers import Request, learns_classes, mix_in
from distcde.density.final_estimate import DensityEstimate, DensityPlan, estimate_density, uses_every_column
from distcde.density.index import FEWEST_ROWS, HELD_CELLS, Index, IndexFitter
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Ints
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.procedures import select
from distcde.selection.refine import Refined
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# How far an index must lower the summed squared error, in units of the response's variance: a little more
# than a test asks of one regressor.
_LEAST_GAIN = 6
# A kernel estimate with more than this is too slow to tune, and too noisy to win.
_MOST_REGRESSORS = 20
# A classifier's time and size grow with its columns. Past this many, an index stands in for the weak ones.
_MOST_CLASSIFIER_COLUMNS = 1000


@dataclass(frozen=True, eq=False)
class DensityModel:
    """With an `index`, its columns follow W among the selection's regressors, or else are `extra`."""

    selection: Selection
    estimate: DensityEstimate
    index: Index | None = None
    unproven: int = 0
    """How many of the chosen covariates passed no test."""
    absorbed: tuple[int, ...] = ()
    """The covariates that are selected without the index, and add nothing beside it."""
    extra: tuple[Column, ...] = ()
    """The columns that only classifiers use, the index's among them. They follow the selection's."""

    @property
    def selected(self) -> Ints:
        return np.array([*self.selection.chosen, *self.absorbed], dtype=np.int64)

    def penalised_score(self, sample: Sample) -> float:
        """The held-out log score, less the optimism of selection: log(p)/n for each covariate among p."""
        (response,) = sample.roles["response"]
        units = effective_rows(response.values, sample.design)
        # A covariate that was not picked from many adds only the optimism of any tuned bandwidth, 1/n.
        # A rough fit tunes none of its own.
        bandwidths = self.unproven if response.seen is None and not self.estimate.rough else 0
        optimism = (len(self.selection.chosen) - self.unproven) * log(len(sample.usable)) + bandwidths
        return max(self.estimate.log_scores.values()) - optimism / units


def best_forecast(
    runner: Runner, sample: Sample, sparse: DensityModel, settings: Settings, plan: DensityPlan
) -> DensityModel:
    if sample.n < FEWEST_ROWS or not len(sample.usable):
        return _finished(runner, sample, sparse, settings, plan)
    if plan.learns_location and uses_every_column(sample, sparse.selection):
        return sparse
    if not plan.family.support and learns_classes(sample, settings, plan.adjust):
        return _with_classifiers(runner, sample, sparse, settings)
    # Rivals share one scale, so that their scores differ only by their regressors.
    shared = (
        replace(plan, transform=sparse.estimate.model.transform, rival=True)
        if sparse.estimate.rough
        else plan
    )
    rivals = [rival(runner, sample, sparse, settings, shared) for rival in (_with_index, _with_every_column)]
    best = max(sparse, *rivals, key=lambda model: model.penalised_score(sample))
    return _finished(runner, sample, best, settings, shared if best is sparse else plan)


def _finished(
    runner: Runner, sample: Sample, model: DensityModel, settings: Settings, plan: DensityPlan
) -> DensityModel:
    """The model fitted in full, if it was fitted only well enough to be compared."""
    if not model.estimate.rough:
        return model
    alone = replace(settings, forecast=False)
    estimate = estimate_density(runner, sample, model.selection, alone, plan, model.index is not None)
    return replace(model, estimate=estimate)


def _with_every_column(
    runner: Runner, sample: Sample, sparse: DensityModel, settings: Settings, plan: DensityPlan
) -> DensityModel:
    """In a narrow table, covariates that are each too weak to select may still help together."""
    selection = sparse.selection
    given = sample.roles["given"]
    pool = sample.usable
    extra = np.setdiff1d(pool, selection.chosen).tolist()
    if not extra or not len(selection.chosen) or len(given) + len(pool) > _MOST_REGRESSORS:
        return sparse
    regressors = [*given, *sample.columns(runner, pool)]
    refined = Refined.untried(np.full(len(regressors), True), np.zeros(len(regressors) + 1), None)
    reasons = selection.reasons | dict.fromkeys(
        extra, "it is not proven to matter, but all together forecast better"
    )
    selection = replace(selection, regressors=regressors, pool=pool, refined=refined, reasons=reasons)
    estimate = estimate_density(runner, sample, selection, settings, plan)
    return DensityModel(selection, estimate, unproven=len(extra))


def _useful_index(runner: Runner, sample: Sample, fitter: IndexFitter) -> tuple[Index | None, list[Column]]:
    """An index of noise would win now and then, and new rows would need every column for nothing."""
    index, columns = follow(runner, fitter.fit())
    errors = fitter.targets - [column.values for column in columns]
    weights = sample.design.case_weights(sample.n)
    spreads = fitter.targets - np.average(fitter.targets, axis=1, weights=weights)[:, None]
    if (
        not index.encodings
        or np.sum((spreads**2 - errors**2) @ weights) < _LEAST_GAIN * np.mean(spreads**2 @ weights) / sample.n
    ):
        return None, []
    return index, columns


def _beyond_doubt(sample: Sample, selection: Selection) -> Ints:
    """The candidates that half of the rows would have found, strongest first.

    They would have been chosen without any one fold, so choosing them does not flatter a held-out score.
    """
    if selection.alone is None:
        return np.empty(0, dtype=np.int64)
    usable = sample.usable[np.argsort(selection.alone[sample.usable], kind="stable")]
    return np.asarray(usable[selection.alone[usable] < 2 * log(DISCOVERY_RATE / len(usable))])


def _with_classifiers(
    runner: Runner, sample: Sample, sparse: DensityModel, settings: Settings
) -> DensityModel:
    """A classifier of every column joins the mixture; in a large table, of the strongest and an index."""
    selection = sparse.selection
    used, chosen = selection.in_use, selection.chosen
    sure = _beyond_doubt(sample, selection)
    doubtful = len(used) - len(chosen) + np.flatnonzero(~np.isin(chosen, sure))
    optimism = len(doubtful) * log(len(sample.usable))
    room = min(_MOST_CLASSIFIER_COLUMNS, HELD_CELLS // sample.n)
    others = np.setdiff1d(sample.usable, chosen)
    if len(others) <= room:
        index, extra = None, sample.columns(runner, others)
        requests = [Request(np.arange(len(used) + len(extra)))]
    else:
        fitter = IndexFitter(runner, sample, settings.seed, every_level=True)
        index, indices = _useful_index(runner, sample, fitter)
        strongest = np.sort(sure[~np.isin(sure, chosen)][:room])
        extra = [*indices, *sample.columns(runner, strongest)]
        scored = {level: len(used) + place for place, level in enumerate(fitter.levels) if index}
        every = np.arange(len(used) + len(extra))
        requests = [Request(np.delete(every, doubtful), scored=scored)]
        requests += [Request(every, optimism, scored)] if len(doubtful) else []
    if not extra:
        return sparse
    mixed = mix_in(runner, sample, sparse.estimate.model, [*used, *extra], requests, settings, optimism)
    # Akaike's price for each new share.
    if mixed.gain < len(requests):
        return sparse
    selection = replace(selection, warnings=[], dense=False)
    return DensityModel(selection, sparse.estimate.with_classifiers(mixed), index, extra=tuple(extra))


def _with_index(
    runner: Runner, sample: Sample, sparse: DensityModel, settings: Settings, plan: DensityPlan
) -> DensityModel:
    """Covariates are selected again beside the index."""
    (response,) = sample.roles["response"]
    index, columns = _useful_index(runner, sample, IndexFitter(runner, sample, settings.seed))
    if not index:
        return sparse
    given = [*sample.roles["given"], *columns]
    selection = follow(runner, select(runner, sample, response, given, settings, rank=False))
    proven = sparse.selection
    absorbed = tuple(each for each in proven.chosen.tolist() if each not in selection.chosen)
    reasons = selection.reasons | {each: f"{proven.reasons[each]}; the index carries it" for each in absorbed}
    selection = replace(selection, ranking=proven.ranking, reasons=reasons, warnings=[], dense=False)
    estimate = estimate_density(runner, sample, selection, settings, plan, indexed=True)
    return DensityModel(selection, estimate, index, absorbed=absorbed)
