"""Whether an index of all columns, or other bandwidths than the user's, would do clearly better."""

from math import exp, log, sqrt

import numpy as np

from distcde.data.feature_blocks import feature_count
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Fork, Job, Steps, follow, one
from distcde.density.index import FEWEST_ROWS, HELD_CELLS, MOST_GRAM_ROWS, IndexFitter
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import PAPER_CONSTANT
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.standardised import Terms
from distcde.learners.stack.blend import fit_stack
from distcde.selection.criterion import Criterion
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.p_values import target_of
from distcde.selection.refine import training_set
from distcde.selection.settings import Settings
from distcde.selection.stability import chosen_in
from distcde.selection.verdict import Selection

# The index is only judged here, and this many rows are enough for that.
_MOST_ROWS = 10_000
# Added to the model, an index is clearly better if it removes this share of the squared error,
_ADDED_SHARE = 0.1
# by this many standard errors.
_ADDED_Z = 2.5
# In place of the model, it has to remove a larger share,
_RIVAL_SHARE = 0.15
# by fewer standard errors, since two cross-validated fits differ far more noisily than two nested ones.
_RIVAL_Z = 1.0
# A large table is read again only if more than this share of its candidates have p < 0.05.
_SUGGESTIVE_SHARE = 0.055
# Choosing one column among p lowers log(squared error) on the same n rows by at most this times log(p)/n.
_OPTIMISM = 4


def _added_task(target: Target, targets: Floats, index: Floats) -> tuple[float, float, float]:
    """The partial r² of `index` given the model's columns, its t-value, and their squared error alone."""
    basis = ResponseSide(target).basis
    if len(target.z):
        basis = basis.extended(Terms.learn(target.z, target.z_kinds)[1])
    residuals = basis.left(targets)
    index_residuals = basis.left(index)
    error = float(np.sum(basis.weighted(residuals) * residuals))
    size = float(np.sum(basis.weighted(index_residuals) * index_residuals))
    free = max(1 - len(basis) / len(target.y), 0.05)
    if error < 1e-9 * targets.var() * targets.size or not size:
        return 0.0, 0.0, error
    r = float(np.sum(basis.weighted(residuals) * index_residuals)) / sqrt(error) / sqrt(size)
    degrees = effective_rows(residuals[0], target.design) * free * max(len(targets) - 1, 1)
    return r**2, r * sqrt(degrees / max(1 - r**2, 1e-12)), error / free


def _fold_task(x: Floats, kinds: Ints, targets: Floats, weights: Floats, seed: int) -> Floats:
    inside = weights > 0
    fits = (fit_stack(x[inside], kinds, each[inside], seed, weights=weights[inside])[0] for each in targets)
    return np.array([stack.predict(x[~inside]) for stack in fits])


def _without_fold(
    runner: Runner, sample: Sample, targets: Floats, weights: Floats, settings: Settings
) -> Steps[Floats]:
    """Predictions for the rows of weight zero, from covariates that were selected without them."""
    chosen = yield from chosen_in(runner, sample.take(weights > 0), settings)
    used = [*sample.roles["given"], *(yield Columns(sample, chosen))]
    x = matrix(used, sample.n)
    return (yield Job("rival", _fold_task, (x, kinds_of(used), targets, weights, settings.seed)))


def _rival_share(
    runner: Runner, sample: Sample, fitter: IndexFitter, index: Floats, settings: Settings
) -> float:
    """How much less the index errs than a selection that is cross-validated too; 0 unless that is clear."""
    targets = fitter.targets[:, fitter.rows]
    *folds, weights = fitter.weights
    selections = Fork([_without_fold(runner, sample, targets, fold, settings) for fold in folds])
    held_out = np.empty(targets.shape)
    for fold, predictions in zip(folds, follow(runner, one(selections)), strict=True):
        held_out[:, fold == 0] = predictions
    selection_losses = weights * ((held_out - targets) ** 2).sum(axis=0)
    index_losses = weights * ((index - targets) ** 2).sum(axis=0)
    gains = selection_losses - index_losses
    std_error = np.linalg.norm(sample.design.sums((gains - gains.mean())[None]))
    if gains.sum() > max(_RIVAL_Z * std_error, _RIVAL_SHARE * selection_losses.sum()):
        return float(gains.sum() / selection_losses.sum())
    return 0.0


def _index_may_help(sample: Sample, selection: Selection, cells: int) -> bool:
    if sample.n < FEWEST_ROWS or len(sample.usable) <= len(selection.chosen):
        return False
    alone = selection.alone
    suggestive = alone is not None and np.mean(alone[sample.usable] < log(0.05)) > _SUGGESTIVE_SHARE
    return bool(cells <= HELD_CELLS or suggestive or selection.dense)


def better_forecast(runner: Runner, sample: Sample, selection: Selection, settings: Settings) -> list[str]:
    """A warning, if an index of all columns would clearly lower the held-out squared error."""
    (response,) = sample.roles["response"]
    count = feature_count(sample, sample.roles["given"])
    if not _index_may_help(sample, selection, count * sample.n):
        return []
    most = int(np.clip(HELD_CELLS // count, MOST_GRAM_ROWS, _MOST_ROWS))
    rows = np.sort(np.random.default_rng([settings.seed, 4]).permutation(sample.n)[:most])
    if np.ptp(response.values[rows]) == 0:
        return []
    fitter = IndexFitter(runner, sample.take(rows), settings.seed)
    rows = rows[fitter.rows]
    targets = fitter.targets[:, fitter.rows]
    index = follow(runner, fitter.ridge()).predictions
    target = target_of(response, selection.in_use, sample.design).take(rows)
    ((share, z, error),) = runner.map("index", _added_task, [(target, targets, index)])
    if z < _ADDED_Z or share < _ADDED_SHARE:
        optimism = exp(min(_OPTIMISM * len(selection.chosen) * log(count) / sample.n, 10))
        index_error = np.sum((targets - index) ** 2 @ fitter.weights[-1])
        # Selection is cross-validated only if the index beats the worst error that it could then show.
        worst_error = min(error * optimism, targets.var(axis=1).sum() * len(rows))
        hopeful = index_error < (1 - _RIVAL_SHARE) * worst_error
        share = _rival_share(runner, sample.take(rows), fitter, index, settings) if hopeful else 0.0
    if not share:
        return []
    return [
        f'goal="predict" would forecast {response.name!r} clearly better: in held-out rows, an index of all '
        f"columns cuts the squared error by about {share:.0%}. Do not read the covariates that were left out "
        "as irrelevant."
    ]


def poor_bandwidths(runner: Runner, sample: Sample, selection: Selection, settings: Settings) -> list[str]:
    """A warning, if the user's bandwidths oversmooth, by cross-validation against a rule of thumb.

    That happens to those copied from an adjusted fit, which were tuned for its residuals.
    """
    (response,) = sample.roles["response"]
    columns = selection.regressors
    training = training_set(response, columns, selection.ordered_kernel, sample.design)
    criterion = Criterion(runner, training, settings.kernel, robust=True)
    rule = criterion.rule(np.full(len(columns), True), PAPER_CONSTANT)
    flat = criterion.rule(np.full(len(columns), False), PAPER_CONSTANT)
    # The response keeps one bandwidth, so that only the regressors' are judged.
    given = np.r_[rule[0], selection.bandwidths[1:]]
    if (given <= 2 * rule)[1:].all():
        return []
    anchors = Anchors.draw(matrix([response], sample.n), 2048, settings.seed).weighted(sample.design.weights)
    given_cv, rule_cv, flat_cv = criterion.values("refine", np.array([given, rule, flat]), anchors)
    rule_gain = flat_cv - rule_cv
    if rule_gain < 0.1 * abs(flat_cv) or given_cv - rule_cv < 0.4 * rule_gain:
        return []
    return [
        "These `bandwidths` smooth away much of what the regressors tell: a rule of thumb predicts clearly "
        "better. Those of a default fit belong to its residuals, so to reuse one, call its cde.refit(data)."
    ]
