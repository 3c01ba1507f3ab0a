"""Ridge regression and principal components over every candidate, as sums over blocks of the table.

Few features go through XᵀX, few rows through XXᵀ, and many of both through a few products with XXᵀ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np

from distcde.data.block import Block
from distcde.data.column import Column
from distcde.data.feature_blocks import HeldBlock, feature_blocks, feature_count
from distcde.data.matrices import kinds_of
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.data.thinning import thinned
from distcde.data.tiles import tile_height
from distcde.engine.deferred import Later
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.standardised import Terms
from distcde.linear.numerics import held_out_ridge as ridge
from distcde.linear.numerics.row_spaces import RowSpace

_MOST_FEATURES, _MOST_GRAM_ROWS = 1500, 3000
# XᵀX comes from this many values, or rows, at most.
_SAMPLED_CELLS, _SAMPLED_ROWS = 2**25, 200_000
_FEW_GIVEN = 10
_TILE_BYTES_PER_VALUE, _STRIP_CELLS, _TILES_A_CORE = 16, 2**19, 2
_FEWEST_FOR_COMPONENTS, _MOST_COMPONENTS, _LEAST_EIGENVALUE = 30, 4, 8.0


def _on_features(
    block: Block | HeldBlock, kinds: Ints, space: RowSpace, function: Callable[..., Any], *arguments: Any
) -> Any:
    return function(space.features(block.load(), kinds), *arguments)


def _rows_of(features: Floats, rows: Ints) -> Floats:
    return features[:, rows].astype(np.float32)


def _held_rows(columns: list[Column], rows: Ints | slice) -> HeldBlock:
    return HeldBlock(np.array([each.values[rows] for each in columns]))


def _learn_terms(block: Block | HeldBlock, kinds: Ints) -> tuple[Terms, Floats]:
    terms, features = Terms.learn(block.load(), kinds)
    return terms, features.astype(np.float32)


def _strips(block: Block | HeldBlock, terms: Terms) -> Iterator[tuple[slice, Floats]]:
    values, height = block.load(), max(1, _STRIP_CELLS // len(terms.columns))
    for start in range(0, values.shape[1], height):
        yield (rows := slice(start, start + height)), terms.of(values[:, rows])


def _tile_moments(block: Block | HeldBlock, terms: Terms, values: Floats, folds: Ints, count: int) -> Floats:
    strips = _strips(block, terms)
    return np.sum(
        [ridge.fold_moments(own, values[:, rows], folds[rows], count) for rows, own in strips], axis=0
    )


def _tile_predictions(block: Block | HeldBlock, terms: Terms, slopes: Floats, folds: Ints) -> Floats:
    return np.hstack(
        [ridge.fold_predictions(own, slopes, folds[rows]) for rows, own in _strips(block, terms)]
    )


def _gram(features: Floats) -> Floats:
    return features.T @ features


def _times_gram(features: Floats, vectors: Floats) -> Floats:
    return (vectors @ features.T) @ features


class AllColumns(ABC):
    """
    Attributes
    ----------
    count : the number of features, at most
    """

    def __init__(self, runner: Runner, sample: Sample, space: RowSpace, seed: int) -> None:
        self._runner, self._sample, self.space, self._seed = runner, sample, space, seed
        self.count = feature_count(sample, _many_given(sample))

    @staticmethod
    def of(runner: Runner, sample: Sample, space: RowSpace, seed: int) -> "AllColumns | None":
        if not (count := feature_count(sample, _many_given(sample))):
            return None
        if sample.tiled and sample.tall and not (space.factors or space.collapsed):
            in_tiles = _InTiles(runner, sample, space, seed)
            if in_tiles.count <= _MOST_FEATURES:
                return in_tiles
        return (_FewFeatures if count <= min(_MOST_FEATURES, space.size) else _ManyFeatures)(
            runner, sample, space, seed
        )

    def smooth(self, values: Floats, weights: Floats) -> Steps[tuple[Floats, float]]:
        """Held-out predictions of each row of `values`, and the share of a diffuse signal that they hold."""
        yield from ()
        space, case_weights = self.space, self.space.case_weights(weights)
        folds = space.folds(self.fold_count, np.random.default_rng(self._seed))
        rows = np.count_nonzero(case_weights) - sum(
            len(np.unique(codes[weights > 0])) for codes in space.factors
        )
        penalty, held = ridge.light_penalty(self.count, max(int(rows), 3) * (1 - 1 / self.fold_count))
        return space.up(self._held_out(space.down(values, weights), folds, case_weights, penalty)), held

    def components(self) -> Steps[Floats]:
        """Scores of the leading principal components that stand well clear of what noise would give."""
        yield from ()
        if self.count < _FEWEST_FOR_COMPONENTS or self.space.collapsed:
            return np.empty((0, self._sample.n))
        scores = self._leading(max(_LEAST_EIGENVALUE, 2 * (1 + np.sqrt(self.count / self.space.size)) ** 2))
        # An eigenvector's sign is arbitrary, and must not depend on rounding.
        signs = np.sign(scores @ np.random.default_rng(self._seed).normal(size=scores.shape[1]))
        return (scores * (signs / scores.std(axis=1))[:, None]).round(5)

    @property
    @abstractmethod
    def fold_count(self) -> int: ...

    @abstractmethod
    def _held_out(self, values: Floats, folds: Ints, weights: Floats, penalty: float) -> Floats: ...

    @abstractmethod
    def _leading(self, least: float) -> Floats: ...

    @cached_property
    def _blocks(self) -> list[tuple[Any, ...]]:
        blocks = feature_blocks(self._runner, self._sample, _many_given(self._sample), self._fixed_bytes())
        space = self._runner.share(self.space)
        return [(*each, space) for each in blocks]

    def _fixed_bytes(self) -> int:
        return 64 * self.space.size


class _FewFeatures(AllColumns):
    fold_count = 10

    @cached_property
    def _rows(self) -> Ints:
        most = min(_SAMPLED_ROWS, _SAMPLED_CELLS // self.count)
        return np.sort(np.random.default_rng([self._seed, 1]).permutation(self.space.size)[:most])

    @cached_property
    def _parts(self) -> list[Floats]:
        rows = self._runner.share(self._rows)
        return self._runner.map(
            "read-features", _on_features, [(*each, _rows_of, rows) for each in self._blocks], keep=False
        )

    @property
    def _whole(self) -> bool:
        return len(self._rows) == self.space.size

    def _held_out(self, values: Floats, folds: Ints, weights: Floats, penalty: float) -> Floats:
        some, rows = np.vstack(self._parts), self._rows
        if self._whole:
            moments = ridge.fold_moments(some, values * weights, folds, self.fold_count)
        else:
            moments = self._moments(values, weights, folds)
        slopes = ridge.fold_slopes(moments, some, folds[rows], weights[rows], len(folds) / len(rows), penalty)
        return self._predictions(slopes, folds)

    def _moments(self, values: Floats, weights: Floats, folds: Ints) -> Floats:
        runner = self._runner
        shared = ridge.fold_moments, runner.share(values * weights), runner.share(folds), self.fold_count
        return np.concatenate(
            runner.map("leftover", _on_features, [(*each, *shared) for each in self._blocks])
        )

    def _by_block(self, slopes: Floats) -> list[Floats]:
        return np.split(slopes, np.cumsum([len(part) for part in self._parts])[:-1])

    def _predictions(self, slopes: Floats, folds: Ints) -> Floats:
        by_block = self._by_block(slopes)
        if self._whole:
            return np.sum(
                [ridge.fold_predictions(*pair, folds) for pair in zip(self._parts, by_block, strict=True)],
                axis=0,
            )
        shared = self._runner.share(folds)
        jobs = [
            (*each, ridge.fold_predictions, own, shared)
            for each, own in zip(self._blocks, by_block, strict=True)
        ]
        return self._runner.reduce("leftover", _on_features, jobs, np.add, keep=False)

    def _leading(self, least: float) -> Floats:
        some = np.vstack(
            [part[:, :: ceil(len(self._rows) / 20_000)] for part in self._parts], dtype=np.float64
        )
        axes = ridge.leading_axes(
            lambda basis: basis @ some @ some.T / some.shape[1], len(some), 5, least, self._seed
        )
        if not len(axes := axes[:_MOST_COMPONENTS]):
            return np.empty((0, self.space.size))
        return self._predictions(axes.T[:, None, :], np.zeros(self.space.size, dtype=np.int8))


class _InTiles(_FewFeatures):
    """For a tall table on disk. A task takes one tile, and standardises it as the sampled rows are."""

    def __init__(self, runner: Runner, sample: Sample, space: RowSpace, seed: int) -> None:
        super().__init__(runner, sample, space, seed)
        self._held = _many_given(sample)
        self.count = feature_count(sample.bare(slice(_SAMPLED_ROWS)), self._held)
        self._width = max(1, runner.memory // (_TILE_BYTES_PER_VALUE * tile_height(sample.max_rows)))

    @cached_property
    def _rows(self) -> Ints:
        most = min(_SAMPLED_ROWS, _SAMPLED_CELLS // self.count, self._sample.max_rows)
        return thinned(self.space.size, most, (self._seed, 1))[0]

    def _blocks_on(self, rows: Ints | slice, part: Sample) -> list[tuple[Any, Ints]]:
        sample, width = self._sample, self._width
        held = [self._held[start : start + width] for start in range(0, len(self._held), width)]
        return [
            *((part.block(run), sample.kinds[run]) for run in sample.batches(sample.usable, width)),
            *((Later(partial(_held_rows, each, rows)), kinds_of(each)) for each in held),
        ]

    @cached_property
    def _learnt(self) -> list[tuple[Terms, Floats]]:
        jobs = self._blocks_on(self._rows, self._sample.bare(self._rows))
        return self._runner.map("read-features", _learn_terms, jobs, keep=False)

    @cached_property
    def _parts(self) -> list[Floats]:
        return [features for _, features in self._learnt]

    def _tiles(self) -> Iterator[tuple[slice, int, tuple[Any, Terms]]]:
        """The rows of each, the place of its block of columns, and what a task needs for its features."""
        for rows, part in self._sample.by_tile():
            for place, (block, _) in enumerate(self._blocks_on(rows, part)):
                yield rows, place, (block, self._learnt[place][0])

    def _moments(self, values: Floats, weights: Floats, folds: Ints) -> Floats:
        tiles, folds = [*self._tiles()], folds.astype(np.int8)
        jobs = [
            (*own, Later(partial(np.multiply, values[:, rows], weights[rows])), folds[rows], self.fold_count)
            for rows, _, own in tiles
        ]
        found, count = self._runner.map("leftover", _tile_moments, jobs), len(self._learnt)
        return np.concatenate([np.sum(found[place::count], axis=0) for place in range(count)])

    def _predictions(self, slopes: Floats, folds: Ints) -> Floats:
        by_block, folds = self._by_block(slopes), folds.astype(np.int8)
        predicted = np.zeros((slopes.shape[2], len(folds)))
        tiles = [*self._tiles()]
        jobs = [(*own, by_block[place], folds[rows]) for rows, place, own in tiles]
        for wave in spans(len(jobs), ceil(len(jobs) / (_TILES_A_CORE * self._runner.cores))):
            found = self._runner.map("leftover", _tile_predictions, jobs[wave], keep=False)
            for (rows, *_), own in zip(tiles[wave], found, strict=True):
                predicted[:, rows] += own
        return predicted


class _ManyFeatures(AllColumns):
    @property
    def fold_count(self) -> int:
        return 5 if self.space.size > _MOST_GRAM_ROWS else 20

    @cached_property
    def _held_gram(self) -> Floats | None:
        if self.space.size > _MOST_GRAM_ROWS:
            return None
        return self._runner.reduce(
            "gram", _on_features, [(*each, _gram) for each in self._blocks], np.add, keep=False
        )

    def _times(self, vectors: Floats) -> Floats:
        if self._held_gram is not None:
            return vectors @ self._held_gram
        shared = self._runner.share(vectors)
        return self._runner.reduce(
            "leftover", _on_features, [(*each, _times_gram, shared) for each in self._blocks], np.add
        )

    def _held_out(self, values: Floats, folds: Ints, weights: Floats, penalty: float) -> Floats:
        # Without the matrix, each step reads the table.
        steps, tolerance = (8, 0.05) if self._held_gram is None else (40, 1e-8)
        return ridge.iterate(self._times, values, folds, weights, penalty, steps, tolerance)

    def _leading(self, least: float) -> Floats:
        size, steps = self.space.size, 3 if self._held_gram is None else 6
        return ridge.leading_axes(self._times, size, steps, least * size, self._seed)[:_MOST_COMPONENTS]

    def _fixed_bytes(self) -> int:
        size = self.space.size
        return 16 * size**2 if size <= _MOST_GRAM_ROWS else 400 * size


def _many_given(sample: Sample) -> list[Column]:
    """The models shrink many given columns as they would candidates, and a few hardly at all."""
    given = sample.roles.get("given", [])
    return given if len(given) > _FEW_GIVEN else []
