"""The kinship K = XᵀX / p of the rows, with any one group of the columns left out. It is never formed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distcde.data.block import Block
from distcde.data.feature_blocks import feature_blocks, feature_count
from distcde.data.sample import Sample
from distcde.data.sweeps import Jobs, Steps, Total
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import HELD_VALUES
from distcde.kernels.standardised import Terms

# As for the terms of a ridge: an outlier must not make two rows look alike.
_FARTHEST = 6.0


def standard_scores(values: Floats) -> Floats:
    """`values` (columns, n) in single precision, with mean zero, a spread of about one, and zero in gaps."""
    gaps = np.isnan(values)
    if has_gaps := gaps.any():
        values = np.where(gaps, 0, values)
    present = np.maximum(values.shape[1] - gaps.sum(axis=1), 1) if has_gaps else values.shape[1]
    centred = values - (values.sum(axis=1, dtype=np.float64) / present).astype(values.dtype)[:, None]
    if has_gaps:
        centred[gaps] = 0
    # The range comes first, or the squares of very large or very small units would be out of range.
    centred /= np.maximum(np.ptp(centred, axis=1, keepdims=True), np.finfo(centred.dtype).tiny)
    scores = centred.astype(np.float32, copy=False)
    spreads = np.sqrt(np.einsum("ij,ij->i", scores, scores) / present)
    scores /= np.where(spreads > 0, spreads, 1).astype(np.float32)[:, None]
    return np.clip(scores, -_FARTHEST, _FARTHEST, out=scores)


class Kinship:
    """X holds the standardised terms of the usable candidates. It is read once if it is small.

    `groups` gives each of those candidates' group, from 0.
    """

    def __init__(self, runner: Runner, sample: Sample, groups: Ints, most_vectors: int, seed: int) -> None:
        self._runner, self._sizes = runner, np.bincount(groups)
        # Beside its block, a task holds the vectors, their images and another task's to add them to.
        blocks = feature_blocks(runner, sample, [], 12 * most_vectors * sample.n)
        edges = np.cumsum([len(kinds) for _, kinds in blocks])[:-1]
        signs = np.random.default_rng([seed, 5]).choice(np.array([-1, 1], np.float32), len(groups))
        self._blocks = [
            (*block, *own)
            for block, *own in zip(blocks, np.split(groups, edges), np.split(signs, edges), strict=True)
        ]
        self._small = feature_count(sample, []) * sample.n <= 2 * HELD_VALUES
        self._held: list[Any] = []

    def squared_moments(self, vectors: Floats) -> Steps[Floats]:
        """‖Xv‖² for each vector, over all groups."""
        return (yield from self._total(_squared_moments, vectors.astype(np.float32)))

    def mixtures(self) -> Steps[Floats]:
        """For each group, the sum of its columns with random signs. It varies over the rows as they do."""
        return (yield from self._total(_mixtures, np.arange(len(self._sizes))))

    def times(self, vectors: Floats, left_out: Ints) -> Steps[Floats]:
        """Kv for each vector, where K lacks the group that is `left_out` for it."""
        images = yield from self._total(_images, vectors, left_out)
        return images / (self._sizes.sum() - self._sizes[left_out, None]).astype(np.float32)

    def _total(self, function: Callable[..., Floats], *arguments: Any) -> Steps[Floats]:
        if not self._small:
            shared = [self._runner.share(each) for each in arguments]
            jobs = [(*block, function, *shared) for block in self._blocks]
            return (yield Total("relatives", _on_block, jobs, np.add))
        if not self._held:
            parts = yield Jobs("read-features", _terms, self._blocks, keep=False)
            self._held = [np.concatenate(each) for each in zip(*parts, strict=True)]
        return function(*self._held, *arguments)


def _terms(block: Block, kinds: Ints, groups: Ints, signs: Floats) -> tuple[Floats, Ints, Floats]:
    """The block's terms, each with its column's group and sign."""
    values = block.load(gaps=True)
    factors = kinds == Kind.UNORDERED
    if not factors.any():
        return standard_scores(values), groups, signs
    terms, marks = Terms.learn(np.nan_to_num(values[factors], nan=-1), kinds[factors])
    columns = np.r_[np.flatnonzero(~factors), np.flatnonzero(factors)[terms.columns]]
    return (
        np.vstack([standard_scores(values[~factors]), marks], dtype=np.float32),
        groups[columns],
        signs[columns],
    )


def _on_block(
    block: Block, kinds: Ints, groups: Ints, signs: Floats, function: Callable[..., Floats], *arguments: Any
) -> Floats:
    return function(*_terms(block, kinds, groups, signs), *arguments)


def _squared_moments(terms: Floats, groups: Ints, signs: Floats, vectors: Floats) -> Floats:
    return np.sum((terms @ vectors.T) ** 2, axis=0, dtype=np.float64)


def _mixtures(terms: Floats, groups: Ints, signs: Floats, wanted: Ints) -> Floats:
    return (signs * (wanted[:, None] == groups)) @ terms


def _images(terms: Floats, groups: Ints, signs: Floats, vectors: Floats, left_out: Ints) -> Floats:
    return ((vectors @ terms.T) * (left_out[:, None] != groups)) @ terms
