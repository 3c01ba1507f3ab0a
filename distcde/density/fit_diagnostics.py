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

_MOST_ROWS = 10_000
# An index is clearly better if it removes this share of the squared error, by this many standard errors:
# when it is added to the model, and when it stands in for it.
_ADDED_SHARE, _ADDED_Z, _RIVAL_SHARE, _RIVAL_Z = 0.1, 2.5, 0.15, 1.0
# A large table is read again only if more than this share of its candidates have p < 0.05.
_SUGGESTIVE_SHARE = 0.055
# Choosing one column among p lowers log(squared error) on the same n rows by at most this times log(p)/n.
_FLATTERY = 4


def _added_task(target: Target, wanted: Floats, index: Floats) -> tuple[float, float, float]:
    """What `index` adds to the model's columns, as a share and a normal deviate; and their own error."""
    basis = ResponseSide(target).basis
    if len(target.z):
        basis = basis.extended(Terms.learn(target.z, target.z_kinds)[1])
    left, offered = basis.left(wanted), basis.left(index)
    error, size = (float(np.sum(basis.weighted(each) * each)) for each in (left, offered))
    free = max(1 - len(basis) / len(target.y), 0.05)
    if error < 1e-9 * wanted.var() * wanted.size or not size:
        return 0.0, 0.0, error
    r = float(np.sum(basis.weighted(left) * offered)) / sqrt(error * size)
    degrees = effective_rows(left[0], target.design) * free * max(len(wanted) - 1, 1)
    return r**2, r * sqrt(degrees / max(1 - r**2, 1e-12)), error / free


def _fold_task(x: Floats, kinds: Ints, wanted: Floats, weights: Floats, seed: int) -> Floats:
    inside = weights > 0
    fits = (fit_stack(x[inside], kinds, each[inside], seed, weights=weights[inside])[0] for each in wanted)
    return np.array([stack.predict(x[~inside]) for stack in fits])


def _without_fold(
    runner: Runner, sample: Sample, wanted: Floats, weights: Floats, settings: Settings
) -> Steps[Floats]:
    """Predictions for the rows of weight zero, from covariates that were selected without them."""
    chosen = yield from chosen_in(runner, sample.take(weights > 0), settings)
    used = [*sample.roles["given"], *(yield Columns(sample, chosen))]
    return (
        yield Job(
            "rival", _fold_task, (matrix(used, sample.n), kinds_of(used), wanted, weights, settings.seed)
        )
    )


def _rival_share(runner: Runner, sample: Sample, fitter: IndexFitter, settings: Settings) -> float:
    """How much less the index errs than a selection that is cross-validated too; 0 unless that is clear."""
    wanted, (*folds, weights) = fitter.targets[:, fitter.rows], fitter.weights
    held_out = np.empty(wanted.shape)
    for fold, found in zip(
        folds,
        follow(runner, one(Fork([_without_fold(runner, sample, wanted, each, settings) for each in folds]))),
        strict=True,
    ):
        held_out[:, fold == 0] = found
    few, many = (
        weights * ((each - wanted) ** 2).sum(axis=0) for each in (held_out, fitter.ridge.predictions)
    )
    gain, spread = (
        np.sum(few - many),
        np.linalg.norm(sample.design.sums((few - many - np.mean(few - many))[None])),
    )
    return float(gain / few.sum()) if gain > max(_RIVAL_Z * spread, _RIVAL_SHARE * few.sum()) else 0.0


def _worth_a_look(sample: Sample, selection: Selection, cells: int) -> bool:
    if sample.n < FEWEST_ROWS or len(sample.usable) <= len(selection.chosen):
        return False
    alone = selection.alone
    suggestive = alone is not None and np.mean(alone[sample.usable] < log(0.05)) > _SUGGESTIVE_SHARE
    return bool(cells <= HELD_CELLS or suggestive or selection.dense)


def better_forecast(runner: Runner, sample: Sample, selection: Selection, settings: Settings) -> list[str]:
    count, (response,) = feature_count(sample, sample.roles["given"]), sample.roles["response"]
    if not _worth_a_look(sample, selection, count * sample.n):
        return []
    most = int(np.clip(HELD_CELLS // count, MOST_GRAM_ROWS, _MOST_ROWS))
    rows = np.sort(np.random.default_rng([settings.seed, 4]).permutation(sample.n)[:most])
    if np.ptp(response.values[rows]) == 0:
        return []
    fitter = IndexFitter(runner, sample.take(rows), settings.seed)
    rows, wanted, index = rows[fitter.rows], fitter.targets[:, fitter.rows], fitter.ridge.predictions
    target = target_of(response, selection.in_use, sample.design).take(rows)
    ((share, z, error),) = runner.map("index", _added_task, [(target, wanted, index)])
    if z < _ADDED_Z or share < _ADDED_SHARE:
        flattery = exp(min(_FLATTERY * len(selection.chosen) * log(count) / sample.n, 10))
        index_error = np.sum((wanted - index) ** 2 @ fitter.weights[-1])
        hopeful = index_error < (1 - _RIVAL_SHARE) * min(
            error * flattery, wanted.var(axis=1).sum() * len(rows)
        )
        share = _rival_share(runner, sample.take(rows), fitter, settings) if hopeful else 0.0
    if not share:
        return []
    return [
        f'goal="predict" would forecast {response.name!r} clearly better: in held-out rows, an index of all '
        f"columns cuts the squared error by about {share:.0%}. Do not read the covariates that were left out "
        "as irrelevant."
    ]


def poor_bandwidths(runner: Runner, sample: Sample, selection: Selection, settings: Settings) -> list[str]:
    """Those of an adjusted fit were tuned for its residuals, and would smooth the mean away."""
    (response,), columns = sample.roles["response"], selection.regressors
    training = training_set(response, columns, selection.ordered_kernel, sample.design)
    criterion = Criterion(runner, training, settings.kernel, robust=True)
    rule, flat = (criterion.rule(np.full(len(columns), each), PAPER_CONSTANT) for each in (True, False))
    # The response keeps one bandwidth, so that only the regressors' are judged.
    given = np.r_[rule[0], selection.bandwidths[1:]]
    if (given <= 2 * rule)[1:].all():
        return []
    anchors = Anchors.draw(matrix([response], sample.n), 2048, settings.seed).weighted(sample.design.weights)
    own, usual, none = criterion.values("refine", np.array([given, rule, flat]), anchors)
    if none - usual < 0.1 * abs(none) or own - usual < 0.4 * (none - usual):
        return []
    return [
        "These `bandwidths` smooth away much of what the regressors tell: a rule of thumb predicts clearly "
        "better. Those of a default fit belong to its residuals, so to reuse one, call its cde.refit(data)."
    ]
