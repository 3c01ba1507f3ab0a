"""A small tree of whom to treat, which maximises the sum of the treated rows' gains."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import CLEAR_Z, FEW
from distcde.kernels.ranks import commonest

# A number is cut at up to so many quantiles, and a factor at so many of its levels.
_CUTS = 31


@dataclass(frozen=True)
class TreeQuestion:
    """Whether a column is at most the `value` or, if it is `unordered`, equal to it."""

    column: int
    value: float
    unordered: bool

    def __call__(self, x: Floats) -> Bools:
        return x[self.column] == self.value if self.unordered else x[self.column] <= self.value


@dataclass(frozen=True)
class PolicyTree:
    """A leaf has no `question`. Otherwise `branches` are for the answers no and yes."""

    treat: bool
    question: TreeQuestion | None = None
    branches: tuple["PolicyTree", ...] = ()

    def __call__(self, x: Floats) -> Bools:
        if self.question is None:
            return np.full(x.shape[1], self.treat)
        return np.where(self.question(x), self.branches[1](x), self.branches[0](x))

    def leaves(self) -> Iterator[tuple[list[tuple[TreeQuestion, bool]], bool]]:
        """Each one's questions with their answers, and its decision."""
        if self.question is None:
            yield [], self.treat
            return
        for answer in (True, False):
            for path, treat in self.branches[answer].leaves():
                yield [(self.question, answer), *path], treat


@dataclass(frozen=True, eq=False)
class _Cuts:
    """One column's questions, each row's bin, and which bins say yes to each question."""

    questions: list[TreeQuestion]
    bins: Ints
    yes: Floats

    @classmethod
    def of(cls, column: int, values: Floats, unordered: bool) -> "_Cuts":
        if unordered:
            cuts = np.sort(commonest(values)[0][:_CUTS])
            bins = np.where(np.isin(values, cuts), np.searchsorted(cuts, values), len(cuts))
        else:
            cuts = np.unique(np.quantile(values, np.arange(1, _CUTS + 1) / (_CUTS + 1), method="lower"))
            bins = np.searchsorted(cuts, values)
        yes = (np.eye if unordered else np.tri)(len(cuts), len(cuts) + 1)
        return cls([TreeQuestion(column, float(each), unordered) for each in cuts], bins, yes)

    def sums(self, values: Floats) -> Floats:
        """Over the rows that say yes to each question."""
        return self.yes @ np.bincount(self.bins, values, self.yes.shape[1])


def fit_policy(
    x: Floats, unordered: Bools, gains: Floats, depth: int, units: Ints | None = None, bar: float = CLEAR_Z
) -> PolicyTree:
    """The deepest tree that gains `bar` standard errors on the best shallower one.

    `x` is (columns, n), `gains` are weighted, and `units` are clusters of the rows.
    """
    kept = PolicyTree(bool(gains.sum() > 0))
    for levels in range(1, depth + 1):
        tree = _searched(x, unordered, gains, levels, units, bar)
        changes = gains * (1 * tree(x) - kept(x))
        if changes.sum() > bar * np.linalg.norm(changes if units is None else np.bincount(units, changes)):
            kept = tree
    return kept


def _searched(
    x: Floats, unordered: Bools, gains: Floats, depth: int, units: Ints | None, bar: float
) -> PolicyTree:
    """Two levels are searched at once, so depth 2 is exact."""
    leaf = PolicyTree(bool(gains.sum() > 0))
    if not depth or not len(x) or len(gains) < 2 * FEW:
        return leaf
    cuts = _likeliest([_Cuts.of(*each) for each in zip(range(len(x)), x, unordered, strict=True)], gains)
    values = [_values(each, cuts if depth > 1 else [], gains) for each in cuts]
    best = int(np.argmax([each.max() for each in values]))
    if not np.isfinite(values[best].max()):
        return leaf
    question = cuts[best].questions[int(values[best].argmax())]
    sides = ~question(x), question(x)
    parts = [
        (x[:, rows], unordered, gains[rows], depth - 1, None if units is None else units[rows])
        for rows in sides
    ]
    return PolicyTree(leaf.treat, question, tuple(fit_policy(*each, bar) for each in parts))


def _likeliest(cuts: list[_Cuts], gains: Floats) -> list[_Cuts]:
    """The columns along which the gains differ most. The search takes time in the square of their number."""
    centred, n = gains - gains.mean(), len(gains)

    def contrast(own: _Cuts) -> float:
        counts = own.sums(np.ones(n))
        return float(np.max(own.sums(centred) ** 2 / np.maximum(counts * (n - counts), FEW * n)))

    return sorted(cuts, key=contrast, reverse=True)[:FEW]


def _values(first: _Cuts, seconds: list[_Cuts], gains: Floats) -> Floats:
    """The most that each of the `first` questions can gain, with one of the `seconds` on either side."""
    yes = first.sums(gains)
    sides = np.array([gains.sum() - yes, yes])
    best = sides.clip(0)
    for second in seconds:
        shape = first.yes.shape[1], second.yes.shape[1]
        table = np.bincount(first.bins * shape[1] + second.bins, gains, shape[0] * shape[1]).reshape(shape)
        parts = np.array([1 - first.yes, first.yes]) @ table @ second.yes.T
        best = np.maximum(best, np.max(parts.clip(0) + (sides[..., None] - parts).clip(0), axis=2))
    counts = first.sums(np.ones(len(gains)))
    return np.where(np.minimum(counts, len(gains) - counts) >= FEW, best.sum(axis=0), -np.inf)
