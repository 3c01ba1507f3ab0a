"""Classifiers for a response with levels, mixed with its kernel estimate by the held-out log score."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.data.thinning import thinned
from distcde.density.numerics.discrete import Classifier, ClassMixture, DiscreteDistribution, mixture_shares
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import FEW, WORKING_VALUES
from distcde.kernels.ranks import group_ids
from distcde.kernels.row_design import RowDesign, effective_size
from distcde.learners.classes.pool import ClassPool, fit_class_pool
from distcde.selection.settings import Settings

# A classifier learns from at most this many rows, or fewer if their probabilities would not fit an array.
_MOST_ROWS = 100_000


@dataclass(frozen=True)
class Request:
    """A classifier to be fitted.

    Attributes
    ----------
    columns : its places among the model's columns
    optimism : how much the choice of those has raised the held-out log score, summed over the rows
    scored : as in `fit_class_pool`, by places among the model's columns
    """

    columns: Ints
    optimism: float = 0.0
    scored: Mapping[int, int] | None = None


@dataclass(frozen=True)
class Mixed:
    """`score` is the held-out mean log probability, and `gain` how far its total rose, net of optimism."""

    model: ClassMixture
    left_out: Queries
    score: float
    gain: float
    cv: float
    cv_std_error: float


def learns_classes(sample: Sample, settings: Settings, adjust: bool) -> bool:
    """A classifier needs a few rows in each fold."""
    return adjust and settings.method.tunes and sample.n >= 2 * FEW


def _pool_task(
    x: Floats, kinds: Ints, y: Ints, seed: int, ordered: bool, design: RowDesign, request: Request
) -> Any:
    own = request.columns
    scored = {level: own.tolist().index(place) for level, place in (request.scored or {}).items()}
    pool, held_out = fit_class_pool(
        x[:, own], kinds[own], y, seed, ordered=ordered, design=design, scored=scored
    )
    return pool.to_arrays(), held_out


def _with_repeats_as_units(design: RowDesign, x: Floats, seed: int) -> RowDesign:
    """A row's copies are held out with it, or a model would seem to know it; unless chance makes as many."""
    n = len(x)
    if design.units is not None:
        return design
    rng = np.random.default_rng([seed, 11])
    groups, shuffled = group_ids(x.T, n), group_ids([rng.permutation(each) for each in x.T], n)
    repeats, by_chance = (n - len(np.unique(each)) for each in (groups, shuffled))
    return replace(design, units=groups) if repeats > 2 * by_chance + FEW else design


def _draw(y: Ints, design: RowDesign, seed: int) -> tuple[Ints, RowDesign]:
    """The rows to learn from, which hold every class, and a design that keeps each class's share."""
    firsts = np.unique(y, return_index=True)[1]
    rows, _ = thinned(len(y), min(_MOST_ROWS, WORKING_VALUES // len(firsts)), [seed, 12], y)
    if len(rows) == len(y):
        return rows, design
    rows, weights = np.union1d(rows, firsts), design.case_weights(len(y))
    boosts = np.bincount(y, weights) / np.bincount(y[rows], weights[rows])
    return rows, replace(design.take(rows), weights=weights[rows] * boosts[y[rows]])


def _learn(
    runner: Runner,
    kernel: DiscreteDistribution,
    x: Floats,
    columns: Sequence[Column],
    response: Column,
    design: RowDesign,
    requests: Sequence[Request],
    seed: int,
) -> list[ClassMixture]:
    """Each classifier as a mixture of itself alone. They learn side by side, from one draw of the rows."""
    y = np.unique(response.values, return_inverse=True)[1]
    rows, drawn = _draw(y, design, seed)
    job = runner.share(x[rows]), kinds_of(columns), y[rows], seed, response.kind == Kind.ORDERED, drawn
    learnt = runner.map("learn-classes", _pool_task, [(*job, each) for each in requests])
    places = kernel.training.places[rows].astype(np.int64)
    return [
        ClassMixture(
            kernel, (Classifier(ClassPool.from_arrays(arrays), each.columns, 1.0),), places, held_out
        )
        for each, (arrays, held_out) in zip(requests, learnt, strict=True)
    ]


def mix_in(
    runner: Runner,
    sample: Sample,
    model: Distribution,
    columns: Sequence[Column],
    requests: Sequence[Request],
    settings: Settings,
    optimism: float = 0.0,
) -> Mixed:
    """Mix `model`, which has this `optimism` and the first of the `columns`, with new classifiers."""
    (response,) = sample.roles["response"]
    kernel, x = model.core, matrix(columns, sample.n)
    assert isinstance(kernel, DiscreteDistribution)
    design = _with_repeats_as_units(sample.design, x, settings.seed)
    parts = [model] if isinstance(model, ClassMixture) else []
    # Folds that are dealt by class have seen the classes' shares, which is worth one nat for each.
    optimisms = np.array([optimism] * (1 + len(parts)) + [each.optimism for each in requests], np.float64)
    optimisms[1:] += len(kernel.training.levels)
    parts += _learn(runner, kernel, x, columns, response, design, requests, settings.seed)

    anchors = Anchors.draw(response.values[:, None], settings.cv_anchors(sample.n), settings.seed)
    anchors = anchors.weighted(design.weights)
    left_out = Queries(x, kernel.training.places.astype(np.int64))
    at, own = left_out[anchors.rows], response.values[anchors.rows, None]
    narrow = replace(at, x=at.x[:, : parts[0].kernel_columns])
    by_kernel, _ = predict(runner, kernel.with_design(design), "pdf", narrow, own)
    classes = np.searchsorted(kernel.training.levels, own)
    chances = np.hstack([by_kernel, *(np.take_along_axis(each.learnt(at), classes, 1) for each in parts)]).T

    rows = effective_size(design.case_weights(sample.n))
    discounted = chances * np.exp(-optimisms / rows)[:, None]
    shares, score = mixture_shares(discounted, anchors.weights, rows)
    _, before = mixture_shares(discounted[: -len(requests)], anchors.weights, rows)
    mixture = ClassMixture.of(parts, shares[1:])
    losses = predict(runner, mixture, "cde_loss", at, own)[0][:, 0]
    return Mixed(
        model=mixture,
        left_out=left_out,
        score=float(anchors.mean(np.log(shares @ chances))),
        gain=effective_size(anchors.weights) * (score - before),
        cv=float(anchors.mean(losses)),
        cv_std_error=float(np.sqrt(anchors.variance(losses))),
    )
