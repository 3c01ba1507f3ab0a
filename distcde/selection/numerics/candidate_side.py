"""The candidates' side of the dependence test: their features' residuals on Z, from their bins' sums."""

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import ROUNDING
from distcde.selection.numerics.basis import gram_schmidt, trend, waves
from distcde.selection.numerics.bin_sums import BinSums
from distcde.selection.numerics.bins import PARTS, Bins
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.probes import CURVE, FEATURES, LINE, TREND, WAVES
from distcde.selection.numerics.response_side import TIED
from distcde.selection.numerics.tolerances import NEGLIGIBLE_SHARE, SINGLE_ROUNDING, quotient

# A z-score may be biased by this much, for the speed of fitting a column as if its gaps held its mean.
_TOLERATED_BIAS = 0.02
# With so many carriers a score is close to normal short of its far tail, even if the errors are skewed.
_MANY_CARRIERS = 300


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(1, 2)


class CandidateSide:
    """The features of some columns. Each is table[bin] + slope·x, stored as the table and then the slope.

    A feature is zero in the gaps, and has mean zero elsewhere.

    Attributes
    ----------
    features : (columns, k, bins + 1). Their residuals on Z are orthonormal, but the line's is only scaled
    alive : (columns, k) whether a feature has any residual
    fitted, scores : each feature's products with the basis of Z, and with the response's vectors
    variance_ratios : (columns, k, response's features) about Σ c²·Var(ε given Z) / (Σ c²·mean variance)
    present : the count of rows without a gap
    tied, varies : whether a column is `TIED`, and whether it is not constant
    carriers : 1/Σ c⁴, the effective number of rows in the line or the trend, whichever has fewer
    unexplained : 1 − R² of the trend on Z
    fine : as in `BinSums`
    """

    def __init__(self, null: NullModel, bins: Bins, sums: BinSums, factor: bool) -> None:
        self.null, self.bins, self.factor = null, bins, factor
        self.fine = sums.fine
        lanes = null.lanes
        in_bins = sums.by_bin[:, :-1]
        counts = sums.moments[..., 0]
        self._bin_weights = weights = np.where(counts > 0, in_bins[..., lanes.weight], 0)
        self._bin_fits = in_bins[..., lanes.basis]

        self.present = counts.sum(axis=1)
        largest_heap = np.maximum(sums.at_centre, np.where(bins.exact, counts.max(axis=1), 0))
        self.tied = largest_heap >= TIED * self.present
        partly_at_centre = (sums.at_centre > 0) & (sums.at_centre < self.present)
        self.varies = (np.count_nonzero(counts, axis=1) > 1) | partly_at_centre

        standard, gram = _standard_features(sums.moments, weights, factor)
        products = standard @ sums.by_bin[..., : lanes.vectors.stop]
        self._residual_gram = gram - products[..., lanes.basis] @ _transposed(products[..., lanes.basis])
        self.unexplained = self._residual_gram[:, TREND.start, TREND.start]
        self._whiteners = self._whiten()
        self.alive: Bools = np.count_nonzero(self._whiteners, axis=2) > 0
        self.features = self._whiteners @ standard
        products = self._whiteners @ products
        self.fitted = products[..., lanes.basis]
        self.scores = products[..., lanes.vectors]

        mean_x = quotient(sums.moments[..., 1], weights)
        squares = (self.features[..., :-1] + self.features[..., -1:] * mean_x[:, None]) ** 2
        fourths = squares[:, : TREND.stop] ** 2 @ weights[..., None]
        self.carriers = 1 / np.maximum(fourths.max(axis=(1, 2)), 1e-30)
        if_constant = squares @ weights[..., None] * null.mean_variances
        ratios = quotient(squares @ in_bins[..., lanes.variances], if_constant)
        self.variance_ratios = np.where(if_constant > 0, np.maximum(ratios, 1e-6), 1.0)

    def _whiten(self) -> Floats:
        if self.factor:
            return gram_schmidt(self._residual_gram, SINGLE_ROUNDING)
        whiteners = np.zeros(self._residual_gram.shape)
        for part in (LINE, WAVES):
            whiteners[:, part, part] = gram_schmidt(self._residual_gram[:, part, part], SINGLE_ROUNDING)
        # If Z leaves little of a trend but the steps between its bins, the line stands in for it.
        only_steps = ~self.bins.exact & (self.unexplained < NEGLIGIBLE_SHARE)
        whiteners[only_steps, WAVES] = 0
        whiteners[only_steps, TREND] = whiteners[only_steps, LINE]
        return whiteners

    @property
    def regular(self) -> Bools:
        """Whether many rows carry each column and Z explains little of it, so that rough scores will do."""
        smooth = slice(CURVE.stop)
        r_squared = 1 - self._residual_gram.diagonal(axis1=1, axis2=2)[:, smooth]
        beyond_chance = np.where(self.alive[:, smooth], r_squared - self.null.terms / self.null.n, 0)
        return (self.carriers > _MANY_CARRIERS) & (beyond_chance.max(axis=1) < NEGLIGIBLE_SHARE)

    @property
    def gaps_matter(self) -> Bools:
        """Whether a column must be fitted on Z again, in the rows that have it.

        Otherwise the misfit passes for a signal if the gaps depend on the response, and hides a true one if Z
        explains most of the column.
        """
        missing = 1 - self.present / self.null.n
        fit_to_residual = np.linalg.norm(self.fitted[:, : TREND.stop], axis=2).max(axis=1)
        worst_bias = missing * fit_to_residual * np.maximum(1, missing * np.sqrt(self.null.n))
        return worst_bias > _TOLERATED_BIAS

    def lattice_steps(self, columns: Ints, tables: Floats, slopes: Floats) -> Floats:
        """The least that table[bin] + slope·x moves from its commonest value; 0 unless the column is tied."""
        weights = self._bin_weights[columns]
        values = tables + slopes[:, None] * self.bins.standard_values(columns)
        commonest = np.take_along_axis(values, weights.argmax(axis=1)[:, None], axis=1)
        moves = np.abs(values - commonest)
        least = np.where((weights > 0) & (moves > ROUNDING), moves, np.inf).min(axis=1)
        return np.where(self.tied[columns] & np.isfinite(least), least, 0)

    def centre_and_fit(self, columns: Ints, tables: Floats) -> tuple[Floats, Floats]:
        """Functions of the fine bins, centred; and their coefficients on Z, from their means in bins."""
        fine_weights = self.fine[columns, 1, 0].reshape(len(columns), -1, PARTS)
        totals = (tables.reshape(fine_weights.shape) * fine_weights).sum(axis=2)
        bin_means = totals / np.maximum(fine_weights.sum(axis=2), 1e-6)
        means = np.average(bin_means, axis=1, weights=self._bin_weights[columns])[:, None]
        fitted = ((bin_means - means)[:, None] @ self._bin_fits[columns])[:, 0]
        return (tables - means).astype(np.float32), fitted

    def regression(self, columns: Ints, vector: int) -> Floats:
        """The coefficients (columns, k) of the features in the least-squares fit of one of the vectors."""
        whiteners = self._whiteners[columns]
        gram = whiteners @ self._residual_gram[columns] @ _transposed(whiteners)
        # Whitening has magnified the rounding errors once already.
        root_inverse = gram_schmidt(gram, 10 * SINGLE_ROUNDING)
        return (_transposed(root_inverse) @ root_inverse @ self.scores[columns, :, vector, None])[..., 0]


def _raw_features(counts: Floats, factor: bool) -> Floats:
    """A factor's indicators; or x, and the trend and waves of the bins' mid-ranks."""
    columns, bins = counts.shape
    features = np.zeros((columns, bins if factor else FEATURES, bins + 1))
    if factor:
        features[..., :-1] = np.eye(bins)
        return features
    ranks = quotient(counts.cumsum(axis=1) - counts / 2, counts.sum(axis=1, keepdims=True))
    features[:, LINE, -1] = 1
    features[:, TREND.start, :-1] = trend(ranks)
    features[:, TREND.stop :, :-1] = waves(ranks, FEATURES - 1)[1:].swapaxes(0, 1)
    return features


def _standard_features(moments: Floats, weights: Floats, factor: bool) -> tuple[Floats, Floats]:
    """Centred features of length one, and their Gram matrices."""
    counts, x_sums, x_squares = np.moveaxis(moments, 2, 0)
    features = _raw_features(counts, factor)
    tables, slopes = features[..., :-1], features[..., -1:]
    total_weights = weights.sum(axis=1)[:, None, None]
    tables -= quotient(features @ np.c_[weights, x_sums.sum(axis=1)][..., None], total_weights)

    cross = tables @ x_sums[..., None] * _transposed(slopes)
    gram = (tables * weights[:, None]) @ _transposed(tables) + cross + _transposed(cross)
    gram += slopes * _transposed(slopes) * x_squares.sum(axis=1)[:, None, None]
    squares = gram.diagonal(axis1=1, axis2=2)[..., None]
    lengths = np.sqrt(np.where(squares > 1e-20 * total_weights, squares, 0))
    scales = quotient(1, lengths)
    return features * scales, gram * scales * _transposed(scales)
