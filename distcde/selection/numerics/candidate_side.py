"""The candidates' side of the dependence test: their features, freed of Z, from the sums in their bins."""

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.numerics.basis import gram_schmidt, trend, waves
from distcde.selection.numerics.bins import PARTS, Bins
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.probes import FEATURES, LINE, TREND, WAVES
from distcde.selection.numerics.response_side import TIED

# What Z leaves of a feature is rounding error, if it is under this share of its variance.
_LEAST_LEFT = 1e-5
# And of a trend it is mostly the steps between the bins, if under this share. The line then stands in for it.
_LEAST_LEFT_OF_BINS = 0.03
# The shift of a z-score that is put up with, for fitting a column with gaps as if they held its mean.
_NEGLIGIBLE = 0.02
_MANY_ROWS, _LITTLE = 300, 0.03


class CandidateSide:
    """A feature is a vector of one value for each bin, and last a slope in the column's value.

    It is zero in the gaps, and has mean zero elsewhere.

    Attributes
    ----------
    features : (columns, k, bins + 1), orthonormal once freed of Z; but the line is not freed of the others
    alive : (columns, k) whether anything is left of each
    fitted, scores : each feature's products with the basis of Z, and with the response's vectors
    ratios : (columns, k, response's features) roughly, how much the variances given Z add to a score's
    carriers : how many rows carry the line or the trend, by Kish's count of its squares
    own : the share of the trend that Z leaves
    """

    def __init__(self, null: NullModel, bins: Bins, sums: tuple[Floats, ...], factor: bool) -> None:
        self.null, self.bins, self.factor = null, bins, factor
        by_bin, moments, self.fine, centred = sums
        basis, vectors, variances, weight = null.lanes
        counts, weights = moments[..., 0], np.where(moments[..., 0] > 0, by_bin[:, :-1, weight], 0)
        self.present = counts.sum(axis=1)
        self.tied = np.maximum(centred, bins.exact * counts.max(axis=1)) >= TIED * self.present
        self.varies = ((counts > 0).sum(axis=1) > 1) | ((centred > 0) & (centred < self.present))
        raw, gram = _standard_features(counts, weights, moments, factor)
        self._bin_fits, self._bin_weights = by_bin[:, :-1, basis], weights
        products = raw @ by_bin[..., : vectors.stop]
        self._gram = gram - products[..., basis] @ products[..., basis].swapaxes(1, 2)
        self.own = self._gram[:, 1, 1]
        self._whiteners = self._whitened()
        self.alive = np.abs(self._whiteners).sum(axis=2) > 0
        self.features, products = self._whiteners @ raw, self._whiteners @ products
        self.fitted, self.scores = products[..., basis], products[..., vectors]
        bin_means = moments[..., 1] / np.maximum(weights, 1e-300)
        squares = (self.features[..., :-1] + self.features[..., -1:] * bin_means[:, None]) ** 2
        self.carriers = 1 / np.maximum((squares[:, :2] ** 2 @ weights[..., None]).max(axis=(1, 2)), 1e-30)
        plain = squares @ weights[..., None] * null.mean_variances
        by_law = squares @ by_bin[:, :-1, variances]
        self.ratios = np.where(plain > 0, np.maximum(by_law / np.maximum(plain, 1e-300), 1e-6), 1.0)

    def _whitened(self) -> Floats:
        if self.factor:
            return gram_schmidt(self._gram, _LEAST_LEFT)
        found = np.zeros(self._gram.shape)
        for part in (LINE, WAVES):
            found[:, part, part] = gram_schmidt(self._gram[:, part, part], _LEAST_LEFT)
        steps = ~self.bins.exact & (self.own < _LEAST_LEFT_OF_BINS)
        found[steps, WAVES] = 0
        found[steps, TREND] = found[steps, LINE]
        return found

    @property
    def regular(self) -> Bools:
        """Whether many rows carry each column and Z explains little of it, so that rough scores will do."""
        explained = 1 - self._gram.diagonal(axis1=1, axis2=2)[:, :3] - self.null.terms / self.null.n
        return (self.carriers > _MANY_ROWS) & ((explained * self.alive[:, :3]).max(axis=1) < _LITTLE)

    @property
    def gaps_matter(self) -> Bools:
        """Whether a column must be fitted on Z again, in the rows that have it.

        Otherwise the misfit passes for a signal if the gaps depend on the response, and hides a true one if Z
        explains most of the column.
        """
        share, explained = 1 - self.present / self.null.n, (self.fitted[:, :2] ** 2).sum(axis=2).max(axis=1)
        return share * np.sqrt(explained) * np.maximum(1, share * np.sqrt(self.null.n)) > _NEGLIGIBLE

    def steps(self, columns: Ints, functions: Floats, slopes: Floats) -> Floats:
        """How far these `functions` of the bins of tied columns move, at least, from the commonest value."""
        bins, weights = self.bins, self._bin_weights[columns]
        values = (bins.edges[columns, 1 : weights.shape[1] + 1] - bins.centres[columns, None]) / bins.units[
            columns, None
        ]
        values = functions + slopes[:, None] * np.where(weights > 0, values, 0)
        moves = np.abs(values - np.take_along_axis(values, weights.argmax(axis=1)[:, None], axis=1))
        least = np.where((weights > 0) & (moves > 1e-9), moves, np.inf).min(axis=1)
        return np.where(self.tied[columns] & np.isfinite(least), least, 0)

    def fit_of_fine(self, columns: Ints, tables: Floats) -> tuple[Floats, Floats]:
        """Functions of the fine bins, centred; and their fit on Z, nearly that of each bin's mean."""
        sizes = self.fine[columns, 1, 0].reshape(len(columns), -1, PARTS)
        means = (tables.reshape(sizes.shape) * sizes).sum(axis=2) / np.maximum(sizes.sum(axis=2), 1e-6)
        weights = self._bin_weights[columns]
        centres = ((means * weights).sum(axis=1) / weights.sum(axis=1))[:, None]
        return (tables - centres).astype(np.float32), ((means - centres)[:, None] @ self._bin_fits[columns])[
            :, 0
        ]

    def regression(self, columns: Ints, vector: int) -> Floats:
        """The weights (columns, k) of the features in the least-squares fit of one of the vectors."""
        whiteners = self._whiteners[columns]
        joint = gram_schmidt(whiteners @ self._gram[columns] @ whiteners.swapaxes(1, 2), 10 * _LEAST_LEFT)
        return (joint.swapaxes(1, 2) @ joint @ self.scores[columns, :, vector, None])[..., 0]


def _standard_features(
    counts: Floats, weights: Floats, moments: Floats, factor: bool
) -> tuple[Floats, Floats]:
    """Centred features of length one, and their inner products."""
    columns, size = counts.shape
    raw = np.zeros((columns, size if factor else FEATURES, size + 1))
    if factor:
        raw[..., :-1] = np.eye(size)
    else:
        ranks = (counts.cumsum(axis=1) - counts / 2) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        raw[:, 0, -1], raw[:, 1, :-1] = 1, trend(ranks)
        raw[:, 2:, :-1] = waves(ranks, FEATURES - 1)[1:].swapaxes(0, 1)
    firsts, total = moments[..., 1], np.maximum(weights.sum(axis=1), 1e-300)[:, None, None]
    raw[..., :-1] -= raw @ np.c_[weights, firsts.sum(axis=1)][..., None] / total
    tables, slopes = raw[..., :-1], raw[..., -1:]
    across = tables @ firsts[..., None] * slopes.swapaxes(1, 2)
    gram = tables * weights[:, None] @ tables.swapaxes(1, 2) + across + across.swapaxes(1, 2)
    gram += slopes * slopes.swapaxes(1, 2) * moments[..., 2].sum(axis=1)[:, None, None]
    squares = gram.diagonal(axis1=1, axis2=2)
    scales = np.where(squares > 1e-20 * total[..., 0], 1 / np.sqrt(np.maximum(squares, 1e-300)), 0)[..., None]
    return raw * scales, gram * scales * scales.swapaxes(1, 2)
