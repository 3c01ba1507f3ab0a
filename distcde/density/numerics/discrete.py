"""The fitted distribution of a response with levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcde.density.numerics.distribution import (
    Conditionals,
    Distribution,
    KernelEstimate,
    Queries,
    prior_shares,
)
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.mixtures import batches, level_shares
from distcde.kernels.row_design import RowDesign
from distcde.kernels.training import DiscreteTraining, Training
from distcde.learners.classes.pool import ClassPool

# Of expectation-maximisation, for a few shares. It is slow only where they hardly matter.
_MIXING_STEPS = 300
# The time that a row takes to pass through a tree, in kernel weights.
_WEIGHTS_PER_TREE = 20


@dataclass(frozen=True)
class DiscreteDistribution(KernelEstimate):
    """P̂(y | x) = Σᵢ wᵢ K(xᵢ, x) 1[yᵢ = y] / Σᵢ wᵢ K(xᵢ, x), shrunk towards the marginal distribution.

    That is its wide component too. Points and quantiles are codes of levels.
    """

    training: DiscreteTraining

    @staticmethod
    def wide_density(training: Training, points: Floats) -> Floats:
        n = len(training.y)
        below = np.r_[0, np.cumsum(training.regressors.design.case_weights(n))]
        at_most = below[np.searchsorted(training.y, points, side="right")]
        less_than = below[np.searchsorted(training.y, points)]
        return (at_most - less_than) / n

    @property
    def working_width(self) -> int:
        return len(self.training.levels)

    def with_design(self, design: RowDesign) -> "DiscreteDistribution":
        """The same estimate, which leaves out the units of another design of the caller's rows."""
        training = self.training
        regressors = replace(training.regressors, design=design.take(np.argsort(training.places)))
        return replace(self, training=replace(training, regressors=regressors))

    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, "DiscreteConditionals"]]:
        training = self.training
        smoother = self._smoother()
        levels = training.levels
        marginal = self.wide_density(training, levels)
        for batch in batches(len(queries), 8 * (len(levels) + width)):
            rows = queries[batch]
            x = training.regressors.coordinates(rows.x)
            shares, fell_back = level_shares(smoother, training.y, x, rows.omit)
            # Fourth-order weights can be negative.
            shares = np.maximum(shares, 0)
            kept = np.full((len(x), 1), 1 - self.wide_share)
            if self.prior_rows:
                kept[:, 0] *= 1 - prior_shares(self.prior_rows, smoother.masses(x, rows.omit))
            shares = kept * shares / shares.sum(axis=1, keepdims=True) + (1 - kept) * marginal
            yield batch, DiscreteConditionals(levels, shares, fell_back)


class DiscreteConditionals(Conditionals):
    def __init__(self, levels: Floats, shares: Floats, fell_back: int) -> None:
        self._levels = levels
        self.shares = shares
        self.fell_back = fell_back

    def pdf(self, points: Floats) -> Floats:
        places = np.searchsorted(self._levels, points).clip(max=len(self._levels) - 1)
        return _look_up(self.shares, np.where(self._levels[places] == points, places + 1, 0))

    jump = pdf

    def logpdf(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(points))

    def cdf(self, points: Floats) -> Floats:
        return _look_up(np.cumsum(self.shares, axis=1), np.searchsorted(self._levels, points, side="right"))

    def quantile(self, q: Floats) -> Floats:
        places = np.zeros((len(self.shares), q.shape[-1]), dtype=np.int64)
        for cumulative in np.cumsum(self.shares, axis=1).T[:-1]:
            places += cumulative[:, None] < q - 1e-12
        return self._levels[places]

    def integrated_square(self) -> Floats:
        return (self.shares**2).sum(axis=1, keepdims=True)


def _look_up(table: Floats, places: Ints) -> Floats:
    """Each row's entries at places that count from 1; place 0 gives zero."""
    return np.take_along_axis(np.pad(table, ((0, 0), (1, 0))), np.atleast_2d(places), axis=1).clip(0, 1)


@dataclass(frozen=True)
class Classifier:
    """A `pool` on some `columns` of the model, and its `share` of the probability."""

    pool: ClassPool
    columns: Ints
    share: float


@dataclass(frozen=True)
class ClassMixture(Distribution):
    """P̂(y | x) = Σₖ shareₖ·classifierₖ(y | x) + (1 − Σₖ shareₖ)·kernel(y | x).

    The kernel estimate uses the first columns of x.

    Attributes
    ----------
    places : of the rows that the classifiers learnt from, in the kernel's training set
    held_out : (those rows, levels) what `learnt` gives when each is left out
    """

    kernel: DiscreteDistribution
    classifiers: tuple[Classifier, ...]
    places: Ints
    held_out: Floats

    @classmethod
    def of(cls, parts: Sequence["ClassMixture"], shares: Floats) -> "ClassMixture":
        """The classifiers of several mixtures on the same rows, with these shares in all."""
        classifiers = tuple(
            replace(each, share=float(share) * each.share / part.share)
            for part, share in zip(parts, shares, strict=True)
            for each in part.classifiers
            if share
        )
        held_out = np.average([part.held_out for part in parts], axis=0, weights=shares + 1e-300)
        return cls(parts[0].kernel, classifiers, parts[0].places, held_out)

    @property
    def core(self) -> DiscreteDistribution:
        return self.kernel

    @property
    def weights_per_row(self) -> int:
        trees = sum(len(each.pool.forest.splits) for each in self.classifiers if each.pool.forest)
        return self.kernel.weights_per_row + _WEIGHTS_PER_TREE * trees

    @property
    def kernel_columns(self) -> int:
        return len(self.kernel.bandwidths) - 1

    @property
    def share(self) -> float:
        """Of all the classifiers."""
        return sum(each.share for each in self.classifiers)

    def learnt(self, queries: Queries) -> Floats:
        """The probabilities of the classifiers alone, as (rows, levels)."""
        known = np.full(len(queries), -1)
        if queries.omit is not None:
            by_place = np.full(len(self.kernel.training.y) + 1, -1)  # the last serves an `omit` of −1
            by_place[self.places] = np.arange(len(self.places))
            known = by_place[queries.omit]
        probabilities, new = self.held_out[known], queries.x[known < 0]
        probabilities[known < 0] = sum(
            each.share / self.share * each.pool.predict(new[:, each.columns]) for each in self.classifiers
        )
        return probabilities

    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, DiscreteConditionals]]:
        narrow = replace(queries, x=queries.x[:, : self.kernel_columns])
        for batch, rows in self.kernel.batches(narrow, width + 3 * self.working_width):
            shares = (1 - self.share) * rows.shares + self.share * self.learnt(queries[batch])
            yield batch, DiscreteConditionals(self.kernel.training.levels, shares, rows.fell_back)


def mixture_shares(chances: Floats, weights: Floats, rows: float) -> tuple[Floats, float]:
    """The shares that maximise the mean log of `shares @ chances` (models, rows), and that mean.

    `weights` sum to one, and are worth so many `rows`. A model whose share is worth less than one of those is
    dropped, except for the first: it misses no level, and so is kept as a floor under the others.
    """
    chances = np.maximum(chances, 1e-300)
    shares = np.full(len(chances), 1 / len(chances))
    for _ in range(_MIXING_STEPS):
        shares *= chances @ (weights / (shares @ chances))
    shares[shares < 1 / rows] = 0
    shares[0] = max(shares[0], 1 / rows)
    shares /= shares.sum()
    return shares, float(weights @ np.log(shares @ chances))
