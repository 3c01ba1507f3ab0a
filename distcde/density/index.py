"""A linear index of every column, for a response that many weak ones predict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from distcde.data.column import Column, Encoding, Name
from distcde.data.new_rows import encode_rows
from distcde.data.sample import Sample
from distcde.data.sweeps import Encodings, Job, Steps
from distcde.data.table import Table
from distcde.density.numerics.penalised import elastic_net
from distcde.engine.runner import Runner
from distcde.kernels.bandwidths import spread
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import HELD_VALUES, ROUNDING, WORKING_VALUES
from distcde.kernels.risk_sets import log_rank_scores
from distcde.kernels.standardised import Terms
from distcde.learners.classes.class_folds import class_folds
from distcde.learners.stack.blend import convex_shares
from distcde.linear.distributed_ridge import cross_fit_ridge
from distcde.linear.feature_matrix import FeatureMatrix
from distcde.linear.numerics.held_out_ridge import Problem, RidgeFit

# Two rows to a fold.
FEWEST_ROWS = 20
# Up to this many rows, the ridge reads the table once, into a matrix of 32 MB. No draw is smaller.
MOST_GRAM_ROWS = 2000
# Beyond that, a fit takes this many values of the targets: its time and memory grow with their number.
_MOST_FITTED = 50_000
# A table of this many values is read in a fraction of a second.
HELD_CELLS = 2**23
_STEPS_IN_MEMORY = 30
# Without a matrix in memory, each step reads the table.
_STEPS_OVER_TABLE = 12
# Times the number of features.
_PENALTIES = np.geomspace(1e-4, 1e3, 29)
# Each level's index becomes a regressor of a kernel estimate. A ridge solves for this many at a time.
_MOST_LEVELS = 16
# The elastic net's time grows with its terms, and it keeps far fewer than this.
_MOST_SHORTLISTED = 5000
# An outlier of the response must not decide the slopes.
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


def _marked_levels(response: Column, most: int) -> Ints:
    """The places among its levels of those that get an index each: the commonest, if they have no order."""
    counts = np.unique(response.values, return_counts=True)[1]
    several = response.kind == Kind.UNORDERED and len(counts) > 2
    return np.sort(np.argsort(-counts, kind="stable")[: most if several else 0])


def index_targets(response: Column, marked: Ints) -> tuple[Floats, list[str]]:
    """What each index predicts, and its name: the response, or the marks of the `marked` levels."""
    y = response.values
    if response.seen is not None:  # What drives only censoring does not predict a martingale residual.
        return log_rank_scores(y, response.seen).round(9)[None], ["(index)"]
    levels = np.unique(y)
    if len(levels) == 2:
        return 1.0 * (y == levels[1:, None]), ["(index)"]
    if len(marked):
        common = levels[marked]
        return 1.0 * (y == common[:, None]), [f"(index of {label})" for label in response.labels(common)]
    reach = _FARTHEST_IN_SPREADS * spread(y, robust=True)
    return np.clip(y, np.median(y) - reach, np.median(y) + reach)[None], ["(index)"]


class IndexFitter:
    """On W and all candidates. Of a tall table, a draw of `rows` is fitted and the rest only predicted.

    `levels` are those with an index of their own. For a classifier that is `every_level`, as memory allows.
    """

    def __init__(self, runner: Runner, sample: Sample, seed: int, every_level: bool = False) -> None:
        self._sample, self._given = sample, sample.roles["given"]
        (response,) = sample.roles["response"]
        room = HELD_VALUES // 4 // sample.n if every_level else 0
        self.levels = _marked_levels(response, max(room, _MOST_LEVELS))
        self.targets, self._names = index_targets(response, self.levels)
        rng, most = np.random.default_rng([seed, 3]), max(_MOST_FITTED // len(self.targets), MOST_GRAM_ROWS)
        self.rows = rows = np.sort(rng.permutation(sample.n)[:most])
        self._features = FeatureMatrix(
            runner, "index", sample, self._given, rows, most_gram_rows=MOST_GRAM_ROWS, checkpoint_gram=True
        )
        design = sample.design.take(rows)
        count = 10 if sample.n <= MOST_GRAM_ROWS // 2 else 5
        if every_level:
            folds = class_folds(response.values[rows], design, count, rng)
        else:
            folds = design.folds(len(rows), count, rng)
        self._problem = Problem(
            self.targets[:, rows],
            np.unique(folds, return_inverse=True)[1],
            design.case_weights(len(rows)),
            self._features.count * _PENALTIES,
            _STEPS_IN_MEMORY if self._features.in_memory else _STEPS_OVER_TABLE,
            ROUNDING,
            forecasts=True,
        )
        self.weights = self._problem.fold_weights()

    def ridge(self) -> Steps[RidgeFit]:
        fits, targets = [], self._problem.targets
        for some in np.array_split(targets, ceil(len(targets) / _MOST_LEVELS)):
            fits.append((yield from cross_fit_ridge(self._features, replace(self._problem, targets=some))))
        self._features.release()
        return RidgeFit(*map(np.vstack, zip(*fits, strict=True)))

    def _sparse(self, pulls: Floats) -> Steps[tuple[Floats, Floats]]:
        """The elastic net, on the terms with the strongest `pulls` (fits, terms) in each fit."""
        size = min(WORKING_VALUES // len(self.rows), _MOST_SHORTLISTED)
        lists = np.sort(np.argsort(-np.abs(pulls).round(9), axis=1, kind="stable")[:, :size])
        union, slopes = np.unique(lists), np.zeros((1, pulls.shape[1]))
        features = yield from self._features.take(union)
        job = (features, list(np.searchsorted(union, lists)), self._problem)
        predictions, slopes[:, union] = yield Job("sparse-index", elastic_net, job)
        return predictions, slopes

    def fit(self) -> Steps[tuple[Index, list[Column]]]:
        """The index, and its value at each row as learnt without that row's fold."""
        sample, features, targets = self._sample, self._features, self._problem.targets
        predictions, dual = yield from self.ridge()
        assert dual is not None
        # One pass gives the ridge's slopes, the features' means, and their covariances with the target.
        weights, shares = self.weights, self.weights[-1] / self.weights[-1].sum()
        centred = targets[0] - (weights @ targets[0] / weights.sum(axis=1))[:, None]
        moments = yield from features.moments(np.vstack([dual, shares, weights * centred]))
        slopes, (means,), pulls = np.split(moments, [len(dual), len(dual) + 1])
        if len(targets) == 1:
            sparse_predictions, sparse_slopes = yield from self._sparse(pulls)
            dense_share, sparse_share = convex_shares(
                np.vstack([predictions, sparse_predictions]).T - targets.T, weights[-1]
            )
            predictions = dense_share * predictions + sparse_share * sparse_predictions
            slopes = dense_share * slopes + sparse_share * sparse_slopes
        intercepts, values = targets @ shares - slopes @ means, predictions
        if len(self.rows) < sample.n:
            values = yield from features.predictions(slopes.T[:, None], np.zeros(sample.n, dtype=np.int8))
            values += intercepts[:, None]
            values[:, self.rows] = predictions
        # A column that is constant in these rows has no spread, and so no slope.
        used = np.flatnonzero(slopes.any(axis=0))
        terms, needed = features.terms.take(used)
        candidates = needed[needed < len(sample.usable)]
        encodings = yield Encodings(sample, sample.usable[candidates])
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
