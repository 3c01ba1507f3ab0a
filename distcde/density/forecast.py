"""The choice between a model of a few covariates and one with an index of all."""

from dataclasses import dataclass, replace
from math import log, sqrt

import numpy as np

from distcde.data.feature_blocks import feature_count
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.density.index import HELD_CELLS, MOST_GRAM_ROWS, Index, IndexFitter
from distcde.density.tuning import Estimate, estimate
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats
from distcde.kernels.standardised import Terms
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.numerics.probes import ResponseSide, Target
from distcde.selection.p_values import target_of
from distcde.selection.procedures import select
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

_FEWEST_ROWS, _MOST_HINT_ROWS = 20, 10_000
# An index is clearly better if it explains this share of what the model leaves, by this many standard errors.
_CLEAR_SHARE, _CLEAR_Z = 0.1, 2.5
# A large table is read again only if more than this share of its candidates have p < 0.05.
_SUGGESTIVE_SHARE = 0.055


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
    if sample.n < _FEWEST_ROWS or not len(sample.usable):
        return few
    (response,), (index, columns) = sample.roles["response"], IndexFitter(runner, sample, settings.seed).fit()
    if not index.encodings:
        return few
    given = [*sample.roles["given"], *columns]
    selection = follow(runner, select(runner, sample, response, given, settings, rank=False))
    selection = replace(selection, ranking=few.selection.ranking, warnings=[], dense=False)
    fitted = estimate(runner, sample, selection, settings, tune=True, adjust=adjust, indexed=True)
    return max(few, Model(selection, fitted, index), key=lambda model: model.merit(sample))


def _gain_task(target: Target, wanted: Floats, index: Floats) -> tuple[float, float]:
    """The correlation of `index` with `wanted`, both freed of the model's columns; and its normal deviate."""
    basis = ResponseSide(target).basis
    if len(target.z):
        basis = basis.extended(Terms.learn(target.z, target.z_kinds)[1])
    left, offered = basis.left(wanted), basis.left(index)
    sizes = np.sum(basis.weighted(left) * left) * np.sum(basis.weighted(offered) * offered)
    if np.sum(left**2) < 1e-9 * wanted.var() * wanted.size or not sizes:
        return 0.0, 0.0
    r = float(np.sum(basis.weighted(left) * offered) / sqrt(sizes))
    free = (
        effective_rows(left[0], target.design)
        * max(1 - len(basis) / len(target.y), 0)
        * max(len(wanted) - 1, 1)
    )
    return r, r * sqrt(free / max(1 - r**2, 1e-12))


def better_forecast(runner: Runner, sample: Sample, selection: Selection, seed: int) -> list[str]:
    """A warning, if a ridge index of all columns predicts much of what the selected ones leave."""
    count, alone = feature_count(sample, sample.roles["given"]), selection.alone
    suggestive = (
        alone is not None and np.mean(alone[sample.usable] < log(0.05)) > _SUGGESTIVE_SHARE
        if len(sample.usable)
        else False
    )
    cheap = count * sample.n <= HELD_CELLS
    if (
        sample.n < _FEWEST_ROWS
        or len(sample.usable) <= len(selection.chosen)
        or not (cheap or suggestive or selection.dense)
    ):
        return []
    most = int(np.clip(HELD_CELLS // count, MOST_GRAM_ROWS, _MOST_HINT_ROWS))
    rows = np.sort(np.random.default_rng([seed, 4]).permutation(sample.n)[:most])
    part = sample.take(rows)
    response = part.roles["response"][0]
    if np.ptp(response.values) == 0:
        return []
    fitter = IndexFitter(runner, part, seed)
    rows = rows[fitter.rows]
    target = target_of(sample.roles["response"][0], selection.in_use, sample.design).take(rows)
    ((r, z),) = runner.map(
        "index", _gain_task, [(target, fitter.targets[:, fitter.rows], fitter.ridge.predictions)]
    )
    if z < _CLEAR_Z or r**2 < _CLEAR_SHARE:
        return []
    return [
        f'goal="predict" would forecast {response.name!r} clearly better: in held-out rows, an index of all '
        f"columns explains {r**2:.0%} of the variance that this model leaves. Many covariates matter a "
        "little, so do not read those left out as irrelevant."
    ]
