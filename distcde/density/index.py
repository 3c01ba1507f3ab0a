"""A linear index of every column, as sums over column blocks: for a response that many weak ones predict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distcde.data.block import Block
from distcde.data.column import Column, Encoding, Name
from distcde.data.feature_blocks import HeldBlock, feature_blocks, feature_count
from distcde.data.new_rows import encode_rows
from distcde.data.sample import Sample
from distcde.data.table import Table
from distcde.density.numerics.penalised import Held, elastic_net, fold_weights, ridge
from distcde.engine.runner import Runner
from distcde.kernels.bandwidths import spread
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.standardised import Terms
from distcde.learners.stack.blend import convex_shares

FEWEST_ROWS, MOST_GRAM_ROWS, HELD_CELLS = 20, 2000, 2**23
# Without a matrix in memory, each step reads the table.
_STEPS_IN_MEMORY, _STEPS_OVER_TABLE = 30, 12
_KRYLOV_CELLS = 2**24
_MOST_LEVELS = 16
_SHORTLIST_CELLS, _SHORTLIST = 2**22, (50, 5000)
_FARTHEST_IN_SPREADS = 6


@dataclass(frozen=True, eq=False)
class Index:
    """`slopes` (indices, terms) and `intercepts`, for terms of the columns that `encodings` describe."""

    names: list[Name]
    encodings: list[Encoding]
    terms: Terms
    slopes: Floats
    intercepts: Floats

    def at(self, table: Table) -> tuple[Floats, list[str]]:
        """(rows, indices), and warnings. The table is read a few columns at a time."""
        total, warnings = np.tile(self.intercepts, (table.n, 1)), []
        width = max(1, HELD_CELLS // 4 // max(table.n, 1))
        for start in range(0, len(self.encodings), width):
            places = np.arange(*np.searchsorted(self.terms.columns, [start, start + width]))
            rows = encode_rows(table, self.encodings[start : start + width])
            total += (self.slopes[:, places] @ self.terms.take(places)[0].of(rows.values.T)).T
            warnings += rows.warnings
        return total, warnings


def index_targets(response: Column) -> tuple[Floats, list[str]]:
    """What each index predicts, and its name: the response, or the marks of an unordered one's levels."""
    y = response.values
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) == 2:
        return 1.0 * (y == levels[1:, None]), ["(index)"]
    if response.kind == Kind.UNORDERED:
        common = np.sort(levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
        return 1.0 * (y == common[:, None]), [f"(index of {label})" for label in response.labels(common)]
    reach = _FARTHEST_IN_SPREADS * spread(y, robust=True)
    return np.clip(y, np.median(y) - reach, np.median(y) + reach)[None], ["(index)"]


def _on_features(block: Block | HeldBlock, kinds: Ints, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*Terms.learn(block.load(), kinds), *arguments)


def _some(terms: Terms, features: Floats, rows: Ints, places: Ints | slice) -> Floats:
    return features[places][:, rows].astype(np.float32)


def _gram(terms: Terms, features: Floats, rows: Ints) -> Floats:
    some = features[:, rows]
    return some.T @ some


def _times_gram(terms: Terms, features: Floats, rows: Ints, vectors: Floats) -> Floats:
    some = features[:, rows]
    return (vectors @ some.T) @ some


def _described(terms: Terms, features: Floats, rows: Ints, vectors: Floats) -> tuple[Terms, Floats]:
    return terms, vectors @ features[:, rows].T


def _combined(terms: Terms, features: Floats, slopes: Floats) -> Floats:
    return slopes @ features


def _ridge_task(held: Floats, is_gram: bool, count: int, targets: Floats, weights: Floats) -> Any:
    held = held.astype(np.float64)

    def times_gram(vectors: Floats) -> Floats:
        return vectors @ held if is_gram else (vectors @ held.T) @ held

    return tuple(ridge(times_gram, count, targets, weights, _STEPS_IN_MEMORY))


def _net_task(features: Floats, shortlists: list[Ints], target: Floats, weights: Floats) -> Any:
    return tuple(elastic_net(features, shortlists, target, weights))


class IndexFitter:
    """On W and all candidates. Of a tall table, a sample of rows is fitted and the rest only predicted."""

    def __init__(self, runner: Runner, sample: Sample, seed: int) -> None:
        self._runner, self._sample, self._given = runner, sample, sample.roles["given"]
        self.targets, self._names = index_targets(sample.roles["response"][0])
        self._count, rng = feature_count(sample, self._given), np.random.default_rng([seed, 3])
        fold_count = 10 if sample.n <= MOST_GRAM_ROWS // 2 else 5
        most = _KRYLOV_CELLS // (2 * _STEPS_IN_MEMORY * (fold_count + 1) * len(self.targets))
        self.rows = rows = np.sort(rng.permutation(sample.n)[: max(most, MOST_GRAM_ROWS)])
        design = sample.design.take(rows)
        self.weights = fold_weights(design.folds(len(rows), fold_count, rng), design.case_weights(len(rows)))
        self._is_gram = len(rows) <= min(MOST_GRAM_ROWS, self._count // 2) or (
            len(rows) <= MOST_GRAM_ROWS and self._count * len(rows) > HELD_CELLS
        )
        self._blocks = feature_blocks(
            runner, sample, self._given, 16 * len(rows) * (len(rows) if self._is_gram else 100)
        )
        self._shared_rows = runner.share(rows)

    def _jobs(self, function: Callable[..., Any], *arguments: Any) -> list[tuple[Any, ...]]:
        return [(*each, function, self._shared_rows, *arguments) for each in self._blocks]

    @cached_property
    def ridge(self) -> Held:
        runner, problem = self._runner, (self.targets[:, self.rows], self.weights)
        if self._is_gram:
            held = runner.reduce("gram", _on_features, self._jobs(_gram), np.add)
        elif self._count * len(self.rows) <= HELD_CELLS:
            held = np.vstack(
                runner.map("read-features", _on_features, self._jobs(_some, np.s_[:]), keep=False)
            )
        else:

            def times_gram(vectors: Floats) -> Floats:
                return runner.reduce(
                    "index", _on_features, self._jobs(_times_gram, runner.share(vectors)), np.add
                )

            return ridge(times_gram, self._count, *problem, _STEPS_OVER_TABLE)
        return Held(*runner.map("index", _ridge_task, [(held, self._is_gram, self._count, *problem)])[0])

    def _sparse(self, pulls: Floats, edges: Ints) -> Held:
        """The elastic net, on the terms with the strongest `pulls` (folds + 1, terms) in each fold."""
        size = int(np.clip(_SHORTLIST_CELLS // len(self.rows), *_SHORTLIST))
        lists = np.sort(np.argsort(-np.abs(pulls).round(9), axis=1, kind="stable")[:, :size])
        union = np.unique(lists)
        by_block = np.split(union, np.searchsorted(union, edges[1:-1]))
        jobs = [
            (*job, own - start)
            for job, own, start in zip(self._jobs(_some), by_block, edges, strict=False)
            if len(own)
        ]
        features = np.vstack(self._runner.map("read-features", _on_features, jobs, keep=False))
        job = (features, list(np.searchsorted(union, lists)), self.targets[:, self.rows], self.weights)
        ((predictions, some),) = self._runner.map("sparse-index", _net_task, [job])
        slopes = np.zeros((1, edges[-1]))
        slopes[:, union] = some
        return Held(predictions, slopes)

    def fit(self) -> tuple[Index, list[Column]]:
        """The index, and its value at each row as learnt without that row's fold."""
        runner, sample, rows, weights = self._runner, self._sample, self.rows, self.weights
        targets, (predictions, dual) = self.targets[:, rows], self.ridge
        pulls = weights * (targets[0] - (weights @ targets[0] / weights.sum(axis=1))[:, None])
        vectors = runner.share(np.vstack([dual, pulls]))
        described = runner.map("index", _on_features, self._jobs(_described, vectors), keep=False)
        terms, moments = (
            Terms.join([each for each, _ in described]),
            np.hstack([each for _, each in described]),
        )
        edges, slopes = np.cumsum([0, *(len(each.columns) for each, _ in described)]), moments[: len(dual)]
        if len(targets) == 1:
            sparse = self._sparse(moments[1:], edges)
            dense_share, sparse_share = convex_shares(
                np.vstack([predictions, sparse.predictions]).T - targets.T, weights[-1]
            )
            predictions = dense_share * predictions + sparse_share * sparse.predictions
            slopes = dense_share * slopes + sparse_share * sparse.solution
        jobs = [
            (*each, _combined, own)
            for each, own in zip(self._blocks, np.split(slopes, edges[1:-1], axis=1), strict=True)
        ]
        values = runner.reduce("index", _on_features, jobs, np.add)
        intercepts = np.average(targets - values[:, rows], axis=1, weights=weights[-1])
        values = values + intercepts[:, None]
        values[:, rows] = predictions
        # A column that is constant in these rows has no spread, and so no slope.
        used = np.flatnonzero(slopes.any(axis=0))
        terms, needed = terms.take(used)
        candidates = needed[needed < len(sample.usable)]
        encodings = sample.encodings(runner, sample.usable[candidates])
        encodings += [self._given[each - len(sample.usable)].encoding for each in needed[len(candidates) :]]
        names = _unused(
            self._names, [*sample.names, *(each.name for role in sample.roles.values() for each in role)]
        )
        columns = [
            Column(Encoding(name, Kind.CONTINUOUS), row) for name, row in zip(names, values, strict=True)
        ]
        return Index(names, encodings, terms, slopes[:, used], intercepts), columns


def _unused(names: Sequence[str], taken: Sequence[Name]) -> list[Name]:
    while not set(taken).isdisjoint(names):
        names = [f"({name})" for name in names]
    return list(names)
