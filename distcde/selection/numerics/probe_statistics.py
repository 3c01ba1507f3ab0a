"""Each probe's statistic for each candidate: rough from the sums in its bins, then corrected by contrasts.

A statistic is the squared length of a vector of scores, and so is the squared z-score of one contrast: that
in the direction of the vector. No direction gives more than Hotelling's statistic, so whatever the true
covariance of the scores, this one contrast's variance and tail make the whole probe valid.
"""

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.numerics.bins import BINS, PARTS
from distcde.selection.numerics.candidate_side import CandidateSide
from distcde.selection.numerics.contrasts import Contrasts
from distcde.selection.numerics.corrections import Corrected
from distcde.selection.numerics.probes import Probe
from distcde.selection.numerics.tails import UNLIMITED, log_f_tail

# Fine bins of a column with less of its variance its own would see what the basis missed of Z.
_LEAST_OWN, _ROWS_PER_FINE_BIN = 0.05, 4
# A probe of several features of the response is corrected as its strongest few are.
_MOST_CORRECTED = 4
# Events make a squared deviate no more than so many times the normal one. Only a misfitted law would.
_SHORTEST = 3
_NORMAL_KURTOSIS = 3


def _fine_width(probe: Probe) -> int:
    """How many of the finest bins make one of the probe's."""
    return BINS * PARTS // probe.terms if isinstance(probe.terms, int) else PARTS


class Scores:
    """All arrays are (columns, probes).

    Attributes
    ----------
    statistics, dimensions : χ² statistics and their degrees of freedom
    steady : the statistics, were the response's variances constant. Over `capacities`, they are an R²
    shares : of the significance level; 0 where a probe does not apply
    """

    def __init__(self, side: CandidateSide) -> None:
        self.side, self.null = side, side.null
        shape = len(side.present), len(self.null.probes)
        self.statistics, self.steady, self.dimensions, self.shares = np.zeros((4, *shape))
        self.capacities = np.full(shape, float(self.null.degrees))
        self._inflations, self._degrees = np.ones(shape), np.full(shape, UNLIMITED)
        self._exact, self._is_r_squared = np.zeros(shape, dtype=bool), np.ones(shape, dtype=bool)
        for at, probe in enumerate(self.null.probes):
            self.shares[:, at] = probe.factor_share if side.factor else probe.share
            if self.shares[0, at]:
                (self._fine if isinstance(probe.terms, int) else self._smooth)(at, probe)
        self.shares *= self.dimensions > 0
        if self.null.weighted:
            # Unequal weights shorten a single score's tail as fewer rows would. A sum of squares is no R².
            features = [probe.vectors[0][0] for probe in self.null.probes]
            single = (self.dimensions == 1) & [len(probe.vectors) == 1 for probe in self.null.probes]
            self.capacities = np.where(single, self.null.effective_degrees[features], self.capacities)
            self._is_r_squared = single

    def _terms(self, probe: Probe) -> slice:
        return slice(None) if self.side.factor or isinstance(probe.terms, int) else probe.terms

    def _scores(self, probe: Probe, columns: Ints | slice) -> tuple[Floats, Floats]:
        """(columns, terms, vectors), and the same allowing for the variances given Z."""
        terms, places = self._terms(probe), [self.null.places[each] for each in probe.vectors]
        scores = self.side.scores[columns, terms][..., places]
        return scores, scores / np.sqrt(self.side.ratios[columns, terms][..., [f for f, _ in probe.vectors]])

    def _smooth(self, at: int, probe: Probe) -> None:
        whitener, terms = self.null.whiteners[at], self.side.alive[:, self._terms(probe)].sum(axis=1)
        steady, scaled = self._scores(probe, slice(None))
        self.steady[:, at] = ((steady @ whitener.T) ** 2).sum(axis=(1, 2))
        self.statistics[:, at] = ((scaled @ whitener.T) ** 2).sum(axis=(1, 2))
        self.dimensions[:, at] = terms * len(whitener)
        if any(modifier for _, modifier in probe.vectors):
            # A few carriers or events cannot show how an effect varies, and leave that share to other probes.
            rows = _NORMAL_KURTOSIS * self.side.carriers / self.null.kurtoses[probe.vectors[0][0]]
            self.shares[:, at] *= rows / (rows + self.dimensions[:, at])
        self.capacities[:, at] *= np.maximum(np.minimum(terms, len(whitener)), 1)

    def _fine_sums(self, probe: Probe, columns: Ints) -> tuple[Floats, Floats]:
        """In each fine bin: the sum of the errors and its variance, in units of their standard deviation."""
        fine, feature = self.side.fine, probe.vectors[0][0]
        starts = np.arange(0, fine.shape[-1], _fine_width(probe))
        variance = max(self.null.covariance[feature, feature], 1e-300)
        sums, variances, *more = np.add.reduceat(fine[columns, :, feature], starts, axis=2).swapaxes(0, 1)
        sums = sums - variances * (sums.sum(axis=1) / variances.sum(axis=1))[:, None]
        variances = variances / self.null.mean_variances[feature]
        if more:
            # Weights may depend on the response. Then a bin that lacks the few heavy rows only seems precise.
            variances = np.max([variances, more[0] / variance, more[1]], axis=0)
        return sums / np.sqrt(variance), variances

    def _fine(self, at: int, probe: Probe) -> None:
        side, least = self.side, _ROWS_PER_FINE_BIN * BINS * PARTS // _fine_width(probe)
        columns = np.flatnonzero(~side.bins.exact & (side.own > _LEAST_OWN) & (side.present >= least))
        if len(columns):
            sums, variances = self._fine_sums(probe, columns)
            used = variances > 1e-6
            self.statistics[columns, at] = (sums**2 / np.where(used, variances, np.inf)).sum(axis=1)
            self.steady[columns, at] = self.statistics[columns, at]
            self.dimensions[columns, at] = used.sum(axis=1) - 1

    def log_p(self, statistics: Floats | None = None) -> Floats:
        """As in least squares, the variance is that about the fit; but not where the tail is exact."""
        statistics = self.statistics if statistics is None else statistics
        free = self.capacities - self.dimensions
        explained = np.minimum(np.minimum(statistics, self.steady) / self.capacities, 1 - 1e-7)
        studentising = np.where(
            self._exact | ~self._is_r_squared, 1, free / self.capacities / (1 - explained)
        )
        degrees = np.where(self._exact, self._degrees, np.minimum(free, self._degrees))
        return log_f_tail(statistics * studentising / self._inflations, self.dimensions, degrees)

    def contrasts(self, wanted: Bools) -> tuple[Contrasts, Ints, Floats]:
        """For these columns and probes: the contrasts, each one's probe, and its rough squared z-score."""
        parts = []
        for at in np.flatnonzero(wanted.any(axis=0)).tolist():
            probe, columns = self.null.probes[at], np.flatnonzero(wanted[:, at])
            if isinstance(probe.terms, int):
                found = self._fine_contrasts(probe, columns), self.statistics[columns, at]
            elif len({feature for feature, _ in probe.vectors}) > 1:
                found = self._by_feature(probe, columns)
            else:
                found = self._leading_direction(probe, self.null.whiteners[at], columns)
            parts.append((found[0], np.full(len(found[1]), at), found[1]))
        contrasts, probes, rough = zip(*parts, strict=True)
        return Contrasts.joined(contrasts), np.concatenate(probes), np.concatenate(rough)

    def plain_modifiers(self, features: Ints) -> Floats:
        """Those that only standardise these features of the response."""
        found = np.zeros((len(features), self.null.modifiers))
        found[:, 0] = 1 / np.sqrt(np.maximum(self.null.covariance.diagonal()[features], 1e-30))
        return found

    def along(
        self, columns: Ints, terms: slice, weights: Floats, features: Ints, modifiers: Floats
    ) -> Contrasts:
        """The contrasts that give these `weights` to the `terms` of the columns."""
        functions = (weights[:, None] @ self.side.features[columns, terms])[:, 0]
        fitted = (weights[:, None] @ self.side.fitted[columns, terms])[:, 0]
        return Contrasts.of(columns, features, functions, fitted, modifiers)

    def _leading_direction(self, probe: Probe, whitener: Floats, columns: Ints) -> tuple[Contrasts, Floats]:
        whitened = self._scores(probe, columns)[1] @ whitener.T
        left, lengths, right = np.linalg.svd(whitened, full_matrices=False)
        modifiers = np.zeros((len(columns), self.null.modifiers))
        modifiers[:, [modifier for _, modifier in probe.vectors]] = right[:, 0] @ whitener
        features = np.full(len(columns), probe.vectors[0][0])
        return self.along(columns, self._terms(probe), left[..., 0], features, modifiers), lengths[:, 0] ** 2

    def _by_feature(self, probe: Probe, columns: Ints) -> tuple[Contrasts, Floats]:
        listed = np.array([feature for feature, _ in probe.vectors])
        scores = self._scores(probe, columns)[1] * self.plain_modifiers(listed)[:, 0]
        squares = (scores**2).sum(axis=1)
        places = np.argsort(-squares.round(9), axis=1, kind="stable")[:, :_MOST_CORRECTED]
        owners, places = np.repeat(np.arange(len(columns)), places.shape[1]), places.ravel()
        squares, features = squares[owners, places], listed[places]
        weights = scores[owners, :, places] / np.sqrt(np.maximum(squares, 1e-300))[:, None]
        modifiers = self.plain_modifiers(features)
        return self.along(columns[owners], self._terms(probe), weights, features, modifiers), squares

    def _fine_contrasts(self, probe: Probe, columns: Ints) -> Contrasts:
        sums, variances = self._fine_sums(probe, columns)
        means: Floats = sums / np.where(variances > 1e-6, variances, np.inf)
        means = means / np.sqrt(np.maximum((means * sums).sum(axis=1, keepdims=True), 1e-300))
        tables = np.repeat(means, _fine_width(probe), axis=1)[:, : self.side.fine.shape[-1]]
        tables, fitted = self.side.fit_of_fine(columns, tables)
        features, slopes = np.full(len(columns), probe.vectors[0][0]), np.zeros(len(columns))
        return Contrasts(columns, features, tables, slopes, fitted, self.plain_modifiers(features))

    def correct(self, columns: Ints, probes: Ints, rough: Floats, found: Corrected) -> None:
        """Scale each probe's statistic as its contrasts were."""
        null, single = self.null, self.dimensions[columns, probes] == 1
        # Where both sides are tied, a near perfect fit is no surprise, and t would take it for one.
        exact = self.side.tied[columns] & (null.shape.mode is not None) & (not null.mean_only)
        if len(null.shape.classes) and not null.units:
            # The law of a class is known, so its tail stands even where it is shorter than that of t.
            rows = self.capacities[columns, probes]
            exact |= single & (
                found.saddlepoint > -rows * np.log1p(-np.minimum(found.normal / rows, 1 - 1e-7))
            )
        # Otherwise, where the normal gives the larger p-value, it stands: t allows for short tails already.
        squares = (
            np.minimum(found.saddlepoint, found.normal * np.where(exact & single, _SHORTEST, 1)) + 1e-100
        )
        cells = np.ravel_multi_index((columns, probes), self.shares.shape)

        def by_probe(values: Floats) -> Floats:
            return np.bincount(cells, values).astype(np.float64)[cells]

        scales = by_probe(squares) / np.maximum(by_probe(rough), 1e-300)
        binned = np.array([isinstance(probe.terms, int) for probe in null.probes])[probes]
        self.statistics[columns, probes] *= np.where(binned, np.minimum(scales, 1), scales)
        self._inflations[columns, probes] = by_probe(squares) / by_probe(squares / found.inflation)
        self._degrees[columns, probes] = by_probe(squares) / by_probe(squares / found.degrees)
        self._exact[columns, probes] = exact
