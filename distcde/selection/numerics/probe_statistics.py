"""Each probe's statistic for each candidate: rough from the sums in its bins, then corrected by contrasts.

A statistic is the squared length of a vector of scores, and so is the squared z-score of one contrast: that
in the direction of the vector. No direction gives more than Hotelling's statistic, so whatever the true
covariance of the scores, this one contrast's variance and tail make the whole probe valid.
"""

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.numerics.basis import ROWS_PER_TERM
from distcde.selection.numerics.bins import BINS, PARTS
from distcde.selection.numerics.candidate_side import CandidateSide
from distcde.selection.numerics.contrasts import ScoreContrasts
from distcde.selection.numerics.corrections import Corrected
from distcde.selection.numerics.probes import Probe
from distcde.selection.numerics.tails import UNLIMITED, log_f_tail
from distcde.selection.numerics.tolerances import MISFIT_SHARE, quotient

# A probe of many classes is corrected as its strongest few are, since each costs a pass over the rows.
_MOST_CORRECTED = 4
# An exact tail makes a squared deviate at most so many times the normal one. Only a misfitted law gives more.
_MOST_EXACT_GAIN = 3
# Effective rows are counted against a normal response, whose kurtosis this is.
_NORMAL_KURTOSIS = 3


def _bin_count(probe: Probe) -> int:
    return probe.terms if isinstance(probe.terms, int) else BINS


def _bin_width(probe: Probe) -> int:
    """How many fine bins make one of the probe's."""
    return BINS * PARTS // _bin_count(probe)


def _under_one(r_squared: Floats) -> Floats:
    """A perfect fit in single precision still has a finite statistic."""
    return np.minimum(r_squared, 1 - 1e-7)


class ProbeStatistics:
    """All arrays are (columns, probes).

    Attributes
    ----------
    statistics, dimensions : χ² statistics and their degrees of freedom
    homoscedastic : the statistics, were the response's variances constant
    maxima : the most that those can be, so that their ratio is an R²
    shares : of the significance level; 0 where a probe does not apply
    """

    def __init__(self, side: CandidateSide) -> None:
        self.side = side
        self.null = null = side.null
        shape = len(side.present), len(null.probes)
        self.statistics = np.zeros(shape)
        self.homoscedastic = np.zeros(shape)
        self.dimensions = np.zeros(shape)
        self.maxima = np.full(shape, float(null.degrees))
        self.shares = np.zeros(shape)
        self._inflations = np.ones(shape)
        self._degrees = np.full(shape, UNLIMITED)
        self._exact = np.full(shape, False)
        self._studentised = np.full(shape, True)

        for at, probe in enumerate(null.probes):
            share = probe.factor_share if side.factor else probe.share
            self.shares[:, at] = share
            if share and probe.binned:
                self._fill_binned(at, probe)
            elif share:
                self._fill_smooth(at, probe)
        self.shares[self.dimensions <= 0] = 0

        if null.weighted:
            # Unequal weights shorten a single score's tail as fewer rows would. A sum of squares is no R².
            single = (self.dimensions == 1) & [len(probe.vectors) == 1 for probe in null.probes]
            degrees = null.effective_degrees[[probe.features[0] for probe in null.probes]]
            self.maxima = np.where(single, degrees, self.maxima)
            self._studentised = single

    def _terms(self, probe: Probe) -> slice:
        return slice(None) if self.side.factor or isinstance(probe.terms, int) else probe.terms

    def _plain_scores(self, probe: Probe, columns: Ints | slice) -> Floats:
        """(columns, terms, vectors)."""
        places = [self.null.places[each] for each in probe.vectors]
        return self.side.scores[columns, self._terms(probe)][..., places]

    def _scores(self, probe: Probe, columns: Ints | slice) -> Floats:
        """The same, scaled for how the response's variances depend on Z."""
        ratios = self.side.variance_ratios[columns, self._terms(probe)][..., probe.features]
        return self._plain_scores(probe, columns) / np.sqrt(ratios)

    def _fill_smooth(self, at: int, probe: Probe) -> None:
        """Pillai's trace times the degrees of freedom: the sum of the squared whitened scores."""
        whitener, everything = self.null.whiteners[at], slice(None)
        terms = self.side.alive[:, self._terms(probe)].sum(axis=1)
        self.homoscedastic[:, at] = ((self._plain_scores(probe, everything) @ whitener.T) ** 2).sum(
            axis=(1, 2)
        )
        self.statistics[:, at] = ((self._scores(probe, everything) @ whitener.T) ** 2).sum(axis=(1, 2))
        self.dimensions[:, at] = terms * len(whitener)
        self.maxima[:, at] *= np.maximum(np.minimum(terms, len(whitener)), 1)
        if any(probe.modifiers):
            # A few carriers or events cannot show how an effect varies, and leave that share to other probes.
            rows = _NORMAL_KURTOSIS * self.side.carriers / self.null.kurtoses[probe.features[0]]
            self.shares[:, at] *= rows / (rows + self.dimensions[:, at])

    def _binned_sums(self, probe: Probe, columns: Ints) -> tuple[Floats, Floats]:
        """In each bin: the centred sum of the standardised errors, and its variance, or 0 if empty."""
        feature = probe.features[0]
        fine = self.side.fine[columns, :, feature]
        merged = np.add.reduceat(fine, np.arange(0, fine.shape[-1], _bin_width(probe)), axis=2)
        sums, variances, *under_weights = merged.swapaxes(0, 1)
        error_variance = max(self.null.covariance[feature, feature], 1e-300)
        sums = sums - variances * (sums.sum(axis=1) / variances.sum(axis=1))[:, None]
        variances = variances / self.null.mean_variances[feature]
        if under_weights:
            # Weights may depend on the response. Then a bin that lacks the few heavy rows only seems precise.
            # So does one whose few rows had their events early, and were hardly exposed.
            squares, counts = under_weights
            variances = np.max([variances, squares / error_variance, counts], axis=0)
        return sums / np.sqrt(error_variance), np.where(variances > 1e-6, variances, 0)

    def _fill_binned(self, at: int, probe: Probe) -> None:
        """A one-way analysis of variance: Σ sum²/variance over the bins."""
        side = self.side
        enough_rows = side.present >= ROWS_PER_TERM * _bin_count(probe)
        # The bins of a column that Z nearly determines would see what the basis missed of Z.
        columns = np.flatnonzero(~side.bins.exact & (side.unexplained > MISFIT_SHARE) & enough_rows)
        if len(columns):
            sums, variances = self._binned_sums(probe, columns)
            self.statistics[columns, at] = quotient(sums**2, variances).sum(axis=1)
            self.homoscedastic[columns, at] = self.statistics[columns, at]
            self.dimensions[columns, at] = np.count_nonzero(variances, axis=1) - 1

    def log_p(self, statistics: Floats | None = None) -> Floats:
        """F tails. As in least squares, the variance is that about the fit, unless the tail is exact."""
        statistics = self.statistics if statistics is None else statistics
        residual_degrees = self.maxima - self.dimensions
        r_squared = _under_one(np.minimum(statistics, self.homoscedastic) / self.maxima)
        null_over_residual_variance = residual_degrees / self.maxima / (1 - r_squared)
        statistics = statistics * np.where(self._studentised & ~self._exact, null_over_residual_variance, 1)
        degrees = np.where(self._exact, self._degrees, np.minimum(residual_degrees, self._degrees))
        return log_f_tail(statistics / self._inflations, self.dimensions, degrees)

    def contrasts(self, wanted: Bools) -> tuple[ScoreContrasts, Ints, Floats]:
        """For these columns and probes: the contrasts, each one's probe, and its rough squared z-score."""
        parts, probes, rough = [], [], []
        for at in np.flatnonzero(wanted.any(axis=0)).tolist():
            probe = self.null.probes[at]
            columns = np.flatnonzero(wanted[:, at])
            if probe.binned:
                contrasts = self._binned_contrasts(probe, columns)
                squares = self.statistics[columns, at]
            elif len(set(probe.features)) > 1:
                contrasts, squares = self._strongest_features(probe, columns)
            else:
                contrasts, squares = self._leading_direction(probe, self.null.whiteners[at], columns)
            parts.append(contrasts)
            probes.append(np.full(len(squares), at))
            rough.append(squares)
        return ScoreContrasts.joined(parts), np.concatenate(probes), np.concatenate(rough)

    def _standardising(self, features: Ints) -> Floats:
        """Weights of the modifiers that only divide these features of the response by their sds."""
        weights = np.zeros((len(features), self.null.modifiers))
        weights[:, 0] = 1 / np.sqrt(np.maximum(self.null.covariance.diagonal()[features], 1e-30))
        return weights

    def along(
        self, columns: Ints, terms: slice, weights: Floats, features: Ints, modifiers: Floats | None = None
    ) -> ScoreContrasts:
        """The contrasts that give these `weights` to the `terms` of the columns; by default unmodified."""
        functions = (weights[:, None] @ self.side.features[columns, terms])[:, 0]
        fitted = (weights[:, None] @ self.side.fitted[columns, terms])[:, 0]
        modifiers = self._standardising(features) if modifiers is None else modifiers
        return ScoreContrasts.of(columns, features, functions, fitted, modifiers)

    def _leading_direction(
        self, probe: Probe, whitener: Floats, columns: Ints
    ) -> tuple[ScoreContrasts, Floats]:
        """The first canonical pair of the candidate's terms and the probe's vectors."""
        whitened = self._scores(probe, columns) @ whitener.T
        of_terms, singular_values, of_vectors = np.linalg.svd(whitened, full_matrices=False)
        modifiers = np.zeros((len(columns), self.null.modifiers))
        modifiers[:, probe.modifiers] = of_vectors[:, 0] @ whitener
        features = np.full(len(columns), probe.features[0])
        contrasts = self.along(columns, self._terms(probe), of_terms[..., 0], features, modifiers)
        return contrasts, singular_values[:, 0] ** 2

    def _strongest_features(self, probe: Probe, columns: Ints) -> tuple[ScoreContrasts, Floats]:
        """A contrast for each of the strongest features, which have laws of their own and cannot be mixed."""
        features = np.array(probe.features)
        scores = self._scores(probe, columns) * self._standardising(features)[:, 0]
        squares = (scores**2).sum(axis=1)
        strongest = np.argsort(-squares.round(9), axis=1, kind="stable")[:, :_MOST_CORRECTED]
        owners = np.repeat(np.arange(len(columns)), strongest.shape[1])
        places = strongest.ravel()
        squares = squares[owners, places]
        weights = quotient(scores[owners, :, places], np.sqrt(squares)[:, None])
        return self.along(columns[owners], self._terms(probe), weights, features[places]), squares

    def _binned_contrasts(self, probe: Probe, columns: Ints) -> ScoreContrasts:
        """The function of the candidate is the mean error in its bin, scaled to length one."""
        sums, variances = self._binned_sums(probe, columns)
        means = quotient(sums, variances)
        means = quotient(means, np.sqrt((means * sums).sum(axis=1, keepdims=True)))
        tables = np.repeat(means, _bin_width(probe), axis=1)[:, : self.side.fine.shape[-1]]
        tables, fitted = self.side.centre_and_fit(columns, tables)
        features = np.full(len(columns), probe.features[0])
        slopes = np.zeros(len(columns))
        return ScoreContrasts(columns, features, tables, slopes, fitted, self._standardising(features))

    def _has_exact_tail(self, columns: Ints, probes: Ints, found: Corrected) -> Bools:
        """Whether the saddlepoint's tail stands as it is, and is not studentised."""
        null = self.null
        if null.response.censored:  # Counts of events have a known law, and no variance to estimate.
            return np.full(len(columns), True)
        # Where both sides are tied, a near perfect fit is no surprise, and t would take it for one.
        exact = self.side.tied[columns] & (null.response.mode is not None and not null.mean_only)
        if null.response.categorical and not null.units:
            # The law of a class is known, so its tail stands even where it is shorter than that of t.
            rows = self.maxima[columns, probes]
            deviate_of_t = -rows * np.log1p(-_under_one(found.normal / rows))
            exact |= (self.dimensions[columns, probes] == 1) & (found.saddlepoint > deviate_of_t)
        return exact

    def correct(self, columns: Ints, probes: Ints, rough: Floats, found: Corrected) -> None:
        """Scale each probe's statistic by its contrasts' corrected z² over their `rough` z²."""
        exact = self._has_exact_tail(columns, probes, found)
        single = self.dimensions[columns, probes] == 1
        # Elsewhere the normal stands if it gives the larger p-value, since t allows for short tails already.
        most = found.normal * np.where(exact & single, _MOST_EXACT_GAIN, 1)
        squares = np.minimum(found.saddlepoint, most) + 1e-100
        cells = np.ravel_multi_index((columns, probes), self.shares.shape)

        def probe_total(values: Floats) -> Floats:
            return np.bincount(cells, values).astype(np.float64)[cells]

        def harmonic_mean(values: Floats) -> Floats:
            return probe_total(squares) / probe_total(squares / values)

        scales = quotient(probe_total(squares), probe_total(rough))
        binned = np.array([probe.binned for probe in self.null.probes])[probes]
        self.statistics[columns, probes] *= np.where(binned, np.minimum(scales, 1), scales)
        self._inflations[columns, probes] = harmonic_mean(found.inflation)
        self._degrees[columns, probes] = harmonic_mean(found.degrees)
        self._exact[columns, probes] = exact
