"""What all the candidates of a study hold together: a lightly penalised smooth, and principal components."""

from math import ceil

import numpy as np

from distcde.data.feature_blocks import feature_count
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.data.thinning import thinned
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW, HELD_VALUES, MANY
from distcde.linear.distributed_ridge import cross_fit_ridge
from distcde.linear.feature_matrix import FeatureMatrix, are_few, in_tiles
from distcde.linear.numerics.held_out_ridge import Problem, leading_axes, light_penalty
from distcde.linear.numerics.row_spaces import RowSpace

# This many rows give each correlation between features to about 0.002.
_MOST_DRAWN_ROWS = 200_000
# Each component becomes a regressor of every model, without selection.
_MOST_COMPONENTS = 4


class AllColumns:
    """
    Attributes
    ----------
    count : the number of features, at most
    """

    def __init__(self, features: FeatureMatrix, space: RowSpace, seed: int) -> None:
        self._features, self.space, self._seed = features, space, seed
        self.count = features.count
        # A fold costs few features a factorisation, and many a vector in each product with the table.
        self.fold_count = 10 if features.few else 20 if features.has_gram else 5

    @staticmethod
    def of(runner: Runner, sample: Sample, space: RowSpace, seed: int) -> "AllColumns | None":
        """None if there are no columns."""
        given = sample.roles.get("given", [])
        # The models shrink many given columns as they would candidates, and a few hardly at all.
        held = given if len(given) > FEW else []
        tiled = in_tiles(sample, held, space)
        most = min(_MOST_DRAWN_ROWS, sample.max_rows) if tiled else _MOST_DRAWN_ROWS
        if not (count := feature_count(sample, held, most if tiled else sample.n)):
            return None
        most = min(most, HELD_VALUES // count) if tiled or are_few(count, space.size) else space.size
        rows, _ = thinned(space.size, most, (seed, 1))
        return AllColumns(FeatureMatrix(runner, "leftover", sample, held, rows, space), space, seed)

    def smooth(self, values: Floats, weights: Floats) -> Steps[tuple[Floats, float]]:
        """Held-out predictions of each row of `values`, and the share of a diffuse signal that they hold."""
        space, case_weights = self.space, self.space.case_weights(weights)
        folds = space.folds(self.fold_count, np.random.default_rng(self._seed)).astype(np.int8)
        levels = sum(len(np.unique(codes[weights > 0])) for codes in space.factors)
        rows = max(int(np.count_nonzero(case_weights)) - levels, 3)
        penalty, held = light_penalty(self.count, rows * (1 - 1 / self.fold_count))
        # Without the Gram matrix, each step costs a product with the whole table.
        steps, tolerance = (40, 1e-8) if self._features.has_gram else (8, 0.05)
        problem = Problem(
            space.down(values, weights), folds, case_weights, np.array([penalty]), steps, tolerance
        )
        fit = yield from cross_fit_ridge(self._features, problem)
        return space.up(fit.predictions), held

    def components(self) -> Steps[Floats]:
        """Scores of the leading principal components of many columns, as (components, n).

        Each has an eigenvalue above 2(1 + √γ)², where γ = max(features / n, 1). That is twice the largest
        that noise gives, in a table at least as wide as it is tall.
        """
        features, size = self._features, self.space.size
        none = np.empty((0, len(self.space.weights)))
        if self.count < MANY or self.space.collapsed:
            return none
        least = 2 * (1 + np.sqrt(max(self.count / size, 1))) ** 2
        if features.few:
            width = sum(map(len, (yield from features.parts())))
            axes = yield from leading_axes(self._times_covariance, width, 5, least, self._seed)
            if not len(axes):
                return none
            slopes = axes[:_MOST_COMPONENTS].T[:, None, :]
            scores = yield from features.predictions(slopes, np.zeros(size, dtype=np.int8))
        else:
            steps = 6 if features.has_gram else 3
            axes = yield from leading_axes(features.times_gram, size, steps, least * size, self._seed)
            scores = axes[:_MOST_COMPONENTS]
        # An eigenvector's sign is arbitrary, and must not depend on rounding.
        signs = np.sign(scores @ np.random.default_rng(self._seed).normal(size=size))
        return (scores * (signs / scores.std(axis=1))[:, None]).round(5)

    def _times_covariance(self, vectors: Floats) -> Steps[Floats]:
        """XXᵀv / n, from enough rows to show the leading axes."""
        parts, stride = (yield from self._features.parts()), ceil(len(self._features.rows) / 20_000)
        some = np.vstack([part[:, ::stride] for part in parts], dtype=np.float64)
        return vectors @ some @ some.T / some.shape[1]
