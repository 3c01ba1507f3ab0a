"""Kernel learners: the propensity of section 2.4 and the local-linear regression of appendix A.1."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distcde.kernels.bandwidths import PAPER_CONSTANT, rule_of_thumb, spread
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.mixtures import batches
from distcde.kernels.smoother import KERNELS, Regressors, Smoother
from distcde.learners.interface import Arrays, Examples, Learner, Model
from distcde.learners.stored_arrays import damaged, read

_CONSTANTS = PAPER_CONSTANT * 1.32 ** np.arange(-4, 8)
_STEPS = (0.5, 0.7, 1.4, 2.0, np.inf)  # the factors that are tried on one bandwidth
_SWEEPS = 2  # over the columns, since the best bandwidth of one depends on the others'
_CV_CELLS = 4_000_000  # weights in one evaluation; beyond that, only some rows are left out in turn
_FEWEST_CV_ROWS = 256  # however long the table, since fewer would compare bandwidths too noisily
_SLOPE_PENALTY = 0.1  # in rows one standard deviation away; it keeps a sparse window from tilting wildly


@dataclass(frozen=True)
class LocalModel(Model):
    """Weighted least squares around each query, on a constant and on `slopes`.

    μ̂(x) is the a that minimises Σᵢ wᵢ K(xᵢ, x) (yᵢ − a − bᵀ(xᵢ − x))², with a slight ridge penalty on b.
    K is the product kernel.

    Attributes
    ----------
    slopes : the columns that enter linearly; with none, this is Nadaraya and Watson's estimator
    prior_rows : how many rows at the overall mean join each window, which steadies sparse ones
    """

    regressors: Regressors
    y: Floats
    weights: Floats
    kernel: str
    bandwidths: Floats
    slopes: Ints
    prior_rows: float = 0.0

    @classmethod
    def of(
        cls,
        x: Floats,
        kinds: Ints,
        y: Floats,
        weights: Floats,
        kernel: str,
        *,
        ordered_kernel: bool,
        linear: bool,
    ) -> Self:
        """The model with every column smoothed out; see `with_common_constant` and `with_own_bandwidths`."""
        regressors = Regressors.of(x, kinds, ordered_kernel)
        slopes = np.flatnonzero((regressors.kinds == Kind.CONTINUOUS) & (np.ptp(x, axis=0) > 0) & linear)
        return cls(regressors, y, weights / weights.mean(), kernel, regressors.widest, slopes)

    def predict(self, x: Floats) -> Floats:
        return self._fit_at(self.regressors.coordinates(x), None)

    def to_arrays(self) -> Arrays:
        regressors = self.regressors
        x = regressors.x.copy()
        for column in np.flatnonzero(regressors.kinds == Kind.ORDERED):
            x[:, column] = regressors.levels[column][x[:, column].astype(np.int64)]
        options = [list(KERNELS).index(self.kernel), regressors.ordered_kernel, self.prior_rows]
        # Stored arrays are finite, and a bandwidth is infinite where its column is smoothed out.
        bandwidths = np.where(self.bandwidths < regressors.widest, self.bandwidths, -1.0)
        rows = {"x": x, "kinds": regressors.kinds, "y": self.y, "weights": self.weights}
        return rows | {
            "bandwidths": bandwidths,
            "slopes": self.slopes,
            "options": np.array(options, dtype=float),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        x = read(arrays, "x", (None, None))
        n, d = x.shape
        kernel, ordered_kernel, prior_rows = read(arrays, "options", (3,), within=(0, np.inf))
        if kernel >= len(KERNELS):
            raise damaged("options", "names no kernel")
        kinds = read(arrays, "kinds", (d,), np.int64, (min(Kind), max(Kind)))
        regressors = Regressors.of(x, kinds, bool(ordered_kernel))
        bandwidths = read(arrays, "bandwidths", (d,))
        return cls(
            regressors,
            read(arrays, "y", (n,)),
            read(arrays, "weights", (n,), within=(0, np.inf)),
            list(KERNELS)[int(kernel)],
            np.where(bandwidths < 0, regressors.widest, bandwidths),
            read(arrays, "slopes", (None,), np.int64, (0, d - 1)),
            prior_rows,
        )

    def leave_one_out(self, rows: Ints) -> Floats:
        return self._fit_at(self.regressors.x[rows], rows)

    def with_common_constant(self, seed: int) -> Self:
        """Bandwidths at the optimal rate, with the one constant that cross-validation prefers."""
        spreads = np.array([spread(column, robust=True) for column in self.regressors.x.T])
        everything = np.ones(len(spreads), dtype=bool)
        options = [rule_of_thumb(self.regressors, spreads, everything, c, self.kernel)[1] for c in _CONSTANTS]
        return replace(self, bandwidths=min(options, key=self._criterion(seed)))

    def with_own_bandwidths(self, seed: int) -> Self:
        """From a common constant, move each bandwidth in turn; an irrelevant column is smoothed out."""
        criterion = self._criterion(seed)
        widest = self.regressors.widest
        start = self.with_common_constant(seed).bandwidths
        best = start
        least = criterion(start)
        for column in np.tile(np.flatnonzero(start > 0), _SWEEPS):
            current = best[column] if best[column] < widest[column] else start[column]
            for value in np.unique(np.minimum(current * np.array(_STEPS), widest[column])):
                tried = np.where(np.arange(len(best)) == column, value, best)
                # The margin keeps rounding from deciding between equals.
                if (loss := criterion(tried)) < least * (1 - 1e-9):
                    best = tried
                    least = loss
        return replace(self, bandwidths=best)

    def _criterion(self, seed: int) -> Callable[[Floats], float]:
        n = len(self.y)
        rows = np.random.default_rng(seed).permutation(n)[: max(_CV_CELLS // n, _FEWEST_CV_ROWS)]

        def squared_error(bandwidths: Floats) -> float:
            errors = replace(self, bandwidths=bandwidths).leave_one_out(rows) - self.y[rows]
            return float(self.weights[rows] @ errors**2)

        return squared_error

    def _windows(self, queries: Floats, omit: Ints | None) -> Iterator[tuple[slice, Floats]]:
        smoother = Smoother(self.regressors, self.bandwidths, self.kernel)
        for batch in batches(len(queries), 8 * len(self.y)):
            yield batch, smoother.weights(queries[batch], None if omit is None else omit[batch])[0]

    def _fit_at(self, queries: Floats, omit: Ints | None) -> Floats:
        linear = self.regressors.x[:, self.slopes]
        centre, scale = linear.mean(axis=0), linear.std(axis=0)
        mean = np.average(self.y, weights=self.weights)
        inside = np.clip(queries[:, self.slopes], linear.min(axis=0), linear.max(axis=0))
        at = np.column_stack([np.ones(len(queries)), (inside - centre) / scale])
        design = np.column_stack([np.ones(len(self.y)), (linear - centre) / scale, self.y - mean])
        size = design.shape[1]
        first, second = np.triu_indices(size)
        products = design[:, first] * design[:, second] * self.weights[:, None]

        fitted = np.empty(len(queries))
        for batch, window in self._windows(queries, omit):
            moments = np.empty((len(window), size, size))
            moments[:, first, second] = moments[:, second, first] = window @ products
            inverse_size = np.einsum("ij,ij->i", window, window)  # one over the effective number of rows
            penalty = _SLOPE_PENALTY * (inverse_size * moments[:, 0, 0])[:, None, None]
            gram = moments[:, :-1, :-1] + penalty * np.diag(np.arange(size - 1) > 0)
            coefficients = np.linalg.solve(gram, moments[:, :-1, -1:])[:, :, 0]
            fitted[batch] = np.sum(coefficients * at[batch], axis=1) / (1 + self.prior_rows * inverse_size)
        return np.clip(mean + fitted, self.y.min(), self.y.max())


@dataclass(frozen=True)
class LocalLinear(Learner):
    """Local-linear regression (Mei, Ouyang and Yang, appendix A.1). `LocalModel` has its formula.

    Each bandwidth is chosen by leave-one-out cross-validation.
    """

    name = "kernel"
    max_columns = 20

    kernel: str
    ordered_kernel: bool

    def _start(self, examples: Examples, linear: bool) -> LocalModel:
        rows = examples.x, examples.kinds, examples.y, examples.weights
        return LocalModel.of(*rows, self.kernel, ordered_kernel=self.ordered_kernel, linear=linear)

    def _fit(self, examples: Examples) -> Model:
        return self._start(examples, linear=True).with_own_bandwidths(examples.seed)


@dataclass(frozen=True)
class LocalMean(LocalLinear):
    """The Nadaraya-Watson estimator, μ̂(x) = Σᵢ wᵢ K(xᵢ, x) yᵢ / Σᵢ wᵢ K(xᵢ, x).

    It is the propensity of Mei, Ouyang and Yang, section 2.4. With `keeps_bandwidths`, it uses those that
    selected its columns.
    """

    prior_rows: float
    keeps_bandwidths: bool

    def _fit(self, examples: Examples) -> Model:
        model = replace(self._start(examples, linear=False), prior_rows=self.prior_rows)
        if self.keeps_bandwidths and examples.bandwidths is not None:
            return replace(model, bandwidths=examples.bandwidths)
        return model.with_common_constant(examples.seed)
