"""The standardised terms X of every candidate and some held columns, and the products that a ridge needs.

X is (features, rows). Workers read it in blocks of columns, and a tall table on disk in tiles of rows too.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from math import ceil, inf
from typing import Any

import numpy as np

from distcde.data.block import Block
from distcde.data.column import Column
from distcde.data.feature_blocks import HeldBlock, feature_blocks, feature_count, tile_blocks
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Jobs, Steps, Total
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import WORKING_VALUES
from distcde.kernels.standardised import Terms
from distcde.linear.numerics.held_out_ridge import fold_moments, fold_predictions
from distcde.linear.numerics.row_spaces import RowSpace

# Up to here, factorising XXᵀ once for each fold takes about a second.
_MOST_FEATURES = 1500
# XᵀX of this many rows takes 72 MB, and a worker holds several while it adds them up.
_MOST_GRAM_ROWS = 3000


def are_few(count: int, rows: int) -> bool:
    """Whether so many features are best handled through XXᵀ, and not XᵀX."""
    return count <= min(_MOST_FEATURES, rows)


def in_tiles(sample: Sample, held: Sequence[Column], space: RowSpace | None) -> bool:
    """Whether the features are few, and a tile of rows can be read and standardised without the others."""
    if not (sample.tiled and sample.tall) or (space and (space.factors or space.collapsed)):
        return False
    # Terms are then learnt from a draw, and the fewer its rows, the more levels of a factor get a mark.
    return feature_count(sample, held, n=1) <= _MOST_FEATURES


class FeatureMatrix:
    """Fits learn from the ascending `rows`. Only `fold_moments` and `predictions` cover the others too.

    What is small enough is read once, and kept until `release`.

    Attributes
    ----------
    count, size : the number of features, at most; and of all rows
    few, has_gram, in_memory : whether they `are_few`; whether XᵀX is kept; whether either that or X is
    """

    def __init__(
        self,
        runner: Runner,
        stage: str,
        sample: Sample,
        held: Sequence[Column],
        rows: Ints,
        space: RowSpace | None = None,
        *,
        most_gram_rows: float = inf,
        checkpoint_gram: bool = False,
    ) -> None:
        self._runner, self._stage, self._checkpoint_gram = runner, stage, checkpoint_gram
        self._sample, self._held, self._space = sample, held, space
        self.rows, self.size = rows, space.size if space else sample.n
        self._tiled = len(rows) < self.size and in_tiles(sample, held, space)
        self.count = feature_count(sample, held, len(rows) if self._tiled else sample.n)
        self.few = self._tiled or are_few(self.count, self.size)
        self.has_gram = not self.few and len(rows) <= min(_MOST_GRAM_ROWS, most_gram_rows)
        self.in_memory = self.has_gram or self.count * len(rows) <= _MOST_GRAM_ROWS**2
        self._terms: list[Terms] = []
        self._parts: list[Floats] = []
        self._matrix: Floats | None = None

    @property
    def terms(self) -> Terms:
        """Known once `parts` or `moments` has read the table."""
        return Terms.join(self._terms)

    def release(self) -> None:
        self._parts, self._matrix = [], None

    def parts(self) -> Steps[list[Floats]]:
        """X in single precision, a block at a time."""
        if not self._parts:
            self._parts = yield from self._read("read-features", _single, slice(None))
        return self._parts

    def take(self, places: Ints) -> Steps[Floats]:
        """The features at these ascending places among the `terms`, in single precision."""
        wanted = self._by_block(np.isin(np.arange(len(self.terms.columns)), places))
        jobs = [(*block, _single, own) for block, own in zip(self._blocks, wanted, strict=True) if own.any()]
        return np.vstack((yield Jobs("read-features", _on_rows, jobs, keep=False)))

    def moments(self, vectors: Floats) -> Steps[Floats]:
        """Xv for each vector, as (vectors, features)."""
        return np.vstack((yield from self._read(self._stage, np.inner, self._runner.share(vectors)))).T

    def times_gram(self, vectors: Floats) -> Steps[Floats]:
        """XᵀXv for each vector."""
        if not self.in_memory:
            jobs = self._jobs(_times_gram, self._runner.share(vectors))
            return (yield Total(self._stage, _on_rows, jobs, np.add))
        if self._matrix is None and self.has_gram:
            self._matrix = yield Total("gram", _on_rows, self._jobs(_gram), np.add, self._checkpoint_gram)
        elif self._matrix is None:
            self._matrix = np.vstack((yield from self.parts()), dtype=np.float64)
            self._parts = []
        return vectors @ self._matrix if self.has_gram else _times_gram(self._matrix, vectors)

    def fold_moments(self, values: Floats, weights: Floats, folds: Ints) -> Steps[Floats]:
        """XWv within each fold of all rows, as (features, folds, targets)."""
        count, parts = int(folds.max()) + 1, (yield from self.parts())
        if len(self.rows) == self.size:
            weighted = values * weights
            return np.concatenate([fold_moments(part, weighted, folds, count) for part in parts])
        jobs = []
        for rows, blocks in self._tiles():
            arrays = [self._on_tile(each, rows) for each in (values, weights, folds)]
            jobs += [(*block, *arrays, count) for block in blocks]
        found = yield Jobs(self._stage, _tile_moments, jobs)
        return np.concatenate([sum(found[place :: len(parts)]) for place in range(len(parts))])

    def predictions(self, slopes: Floats, folds: Ints) -> Steps[Floats]:
        """At all rows, from the `slopes` (features, folds, targets) of each row's fold."""
        by_block = self._by_block(slopes)
        if self._parts and len(self.rows) == self.size:
            pairs = zip(self._parts, by_block, strict=True)
            return reduce(np.add, (fold_predictions(part, own, folds) for part, own in pairs))

        def predict_tile(rows: slice, blocks: list[tuple[Any, ...]]) -> Steps[Floats]:
            own_folds = self._on_tile(folds, rows)
            jobs = [(*block, own, own_folds) for block, own in zip(blocks, by_block, strict=True)]
            return (yield Total(self._stage, _tile_predictions, jobs, np.add, keep=False))

        tiles = self._tiles()
        if not self._tiled:
            return (yield from predict_tile(*tiles[0]))
        # A few tiles at a time, so that the client does not hold every prediction twice.
        predicted = np.empty((slopes.shape[2], self.size))
        for wave in spans(len(tiles), ceil(len(tiles) / (2 * self._runner.cores))):
            found = yield Fork([predict_tile(*tile) for tile in tiles[wave]])
            for (rows, _), own in zip(tiles[wave], found, strict=True):
                predicted[:, rows] = own
        return predicted

    @cached_property
    def _blocks(self) -> list[tuple[Any, ...]]:
        """The first arguments of `_on_rows` for each block of columns."""
        runner, sample, rows = self._runner, self._sample, self.rows
        if self._tiled:
            return [(*each, None, slice(None)) for each in tile_blocks(runner, sample, self._held, rows)]
        # Bytes beside the block: two Gram matrices, or the vectors of one fit or of every fold's.
        fixed = 16 * len(rows) ** 2 if self.has_gram else 64 * self.size if self.few else 400 * len(rows)
        shared = runner.share(self._space), slice(None) if len(rows) == self.size else runner.share(rows)
        return [(*each, *shared) for each in feature_blocks(runner, sample, self._held, fixed)]

    def _tiles(self) -> list[tuple[slice, list[tuple[Any, ...]]]]:
        """The rows of each tile, and the arguments of `_strips` for each of its blocks."""
        if not self._tiled:
            return [(slice(None), [(block, kinds, space, None) for block, kinds, space, _ in self._blocks])]
        tiles = []
        for rows, _ in self._sample.by_tile():
            blocks = tile_blocks(self._runner, self._sample, self._held, rows)
            tiles.append((rows, [(*each, None, own) for each, own in zip(blocks, self._terms, strict=True)]))
        return tiles

    def _on_tile(self, array: Any, rows: slice) -> Any:
        return array[..., rows] if self._tiled else self._runner.share(array)

    def _jobs(self, function: Callable[..., Any], *arguments: Any) -> list[tuple[Any, ...]]:
        return [(*block, function, *arguments) for block in self._blocks]

    def _read(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Steps[list[Floats]]:
        found = yield Jobs(stage, _with_terms, self._jobs(function, *arguments), keep=False)
        self._terms = [terms for terms, _ in found]
        return [result for _, result in found]

    def _by_block(self, array: Any) -> list[Any]:
        return np.split(array, np.cumsum([len(each.columns) for each in self._terms])[:-1])


def _standardised(block: Block | HeldBlock, kinds: Ints, space: RowSpace | None) -> tuple[Terms, Floats]:
    terms, features = Terms.learn(block.load(), kinds)
    return terms, space.centred(features) if space else features


def _with_terms(
    block: Block | HeldBlock,
    kinds: Ints,
    space: RowSpace | None,
    rows: Ints | slice,
    function: Callable[..., Floats],
    *arguments: Any,
) -> tuple[Terms, Floats]:
    terms, features = _standardised(block, kinds, space)
    return terms, function(features[:, rows], *arguments)


def _on_rows(*arguments: Any) -> Floats:
    """`_with_terms`, for a result alone."""
    return _with_terms(*arguments)[1]


def _single(features: Floats, places: Any) -> Floats:
    return features[places].astype(np.float32)


def _gram(features: Floats) -> Floats:
    return features.T @ features


def _times_gram(features: Floats, vectors: Floats) -> Floats:
    return (vectors @ features.T) @ features


def _strips(
    block: Block | HeldBlock, kinds: Ints, space: RowSpace | None, terms: Terms | None
) -> Iterator[tuple[slice, Floats]]:
    """Runs of rows, and their features. Whole columns give their own `terms`, and come in one run."""
    if terms is None:
        yield slice(None), _standardised(block, kinds, space)[1]
        return
    # Standardising a strip and splitting it by fold makes four copies.
    values, height = block.load(), max(1, WORKING_VALUES // (4 * len(terms.columns)))
    for start in range(0, values.shape[1], height):
        rows = slice(start, start + height)
        yield rows, terms.of(values[:, rows])


def _tile_moments(
    block: Block | HeldBlock,
    kinds: Ints,
    space: RowSpace | None,
    terms: Terms | None,
    values: Floats,
    weights: Floats,
    folds: Ints,
    count: int,
) -> Floats:
    strips = _strips(block, kinds, space, terms)
    each = [fold_moments(own, values[:, rows] * weights[rows], folds[rows], count) for rows, own in strips]
    return np.sum(each, axis=0)


def _tile_predictions(
    block: Block | HeldBlock,
    kinds: Ints,
    space: RowSpace | None,
    terms: Terms | None,
    slopes: Floats,
    folds: Ints,
) -> Floats:
    strips = _strips(block, kinds, space, terms)
    return np.hstack([fold_predictions(own, slopes, folds[rows]) for rows, own in strips])
