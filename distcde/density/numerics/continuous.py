"""The fitted distribution of a continuous response."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logsumexp, stdtr, stdtrit

from distcde.density.numerics.distribution import Conditionals, KernelEstimate, Queries, prior_shares
from distcde.density.numerics.piecewise_cdf import MOST_NODES, PiecewiseLinearCdf, cdf_nodes
from distcde.kernels.bandwidths import spread
from distcde.kernels.float32_path import QuickMixtures
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.mixtures import Mixtures, ResponseKernel, batches
from distcde.kernels.smoother import Smoother
from distcde.kernels.training import Training

# Of the wide component: the heaviest tails that still have a variance. Its closed forms below rest on this.
_DEGREES = 3
# Below this t, the closed form of its CDF loses digits.
_FAR_LEFT = -8.0
_LOG_T_AT_ZERO = np.log(2 / (np.pi * np.sqrt(3)))
# Below this height, in units of 1/h, the moment series has too few digits for a logarithm.
_FAINT = 1e-4
# A Gaussian kernel's tail past this many bandwidths is below rounding error.
_KERNEL_RADIUS = 8.0
# In bandwidths: near the rounding error of the CDF that is inverted.
_QUANTILE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class WideComponent:
    """A Student t with three degrees of freedom, for responses that no training row came near."""

    centre: float
    scale: float

    @classmethod
    def of(cls, training: Training) -> Self:
        y = training.y
        if training.weights is None:
            centre = np.median(y)
        else:
            centre = np.quantile(y, 0.5, weights=training.weights, method="inverted_cdf")
        return cls(float(centre), spread(y, robust=True))

    def logpdf(self, points: Floats) -> Floats:
        distance = np.hypot(1, (points - self.centre) / (self.scale * np.sqrt(_DEGREES)))
        return _LOG_T_AT_ZERO - np.log(self.scale) - (_DEGREES + 1) * np.log(distance)

    def cdf(self, points: Floats) -> Floats:
        """In closed form, which is far quicker than SciPy's but would cancel in the far left tail."""
        t = (points - self.centre) / self.scale
        angle = np.arctan(t / np.sqrt(_DEGREES))
        cdf = 0.5 + (angle + np.sin(2 * angle) / 2) / np.pi
        return stdtr(_DEGREES, t, out=cdf, where=t < _FAR_LEFT)

    def quantile(self, q: Floats) -> Floats:
        return self.centre + self.scale * stdtrit(_DEGREES, q)


class ContinuousDistribution(KernelEstimate):
    """y = μ̂(x) + σ̂(x)·z, where z has a kernel density mixed with a little of a `WideComponent` one.

    Without an adjustment, z is y.
    """

    @staticmethod
    def wide_density(training: Training, points: Floats) -> Floats:
        return np.exp(WideComponent.of(training).logpdf(points))

    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, "ContinuousConditionals"]]:
        shared = _BatchInputs(self, self._smoother())
        for batch in batches(len(queries), shared.response.bytes_per_query + 8 * max(width, MOST_NODES)):
            yield batch, ContinuousConditionals(self, shared, queries[batch])


class _BatchInputs:
    """What every batch needs."""

    def __init__(self, model: KernelEstimate, smoother: Smoother) -> None:
        training = model.training
        self.smoother = smoother
        self.wide = WideComponent.of(training)
        self.response = ResponseKernel(training.y, model.bandwidths[0], model.kernel)
        flat = Smoother(training.regressors, training.regressors.widest, model.kernel)
        self.marginal = Mixtures.of(flat, self.response, flat.x[:1]) if model.prior_rows else None
        quick = QuickMixtures.serves(smoother, model.kernel)
        self._quick = QuickMixtures(smoother, self.response) if quick else None

    def mixtures(self, queries: Floats, omit: Ints | None) -> tuple[Mixtures, Floats | None]:
        """With the masses of their windows, if the `marginal` is to have a share."""
        if self._quick and omit is None:
            return self._quick(queries)
        masses = self.smoother.masses(queries, omit) if self.marginal else None
        return Mixtures.of(self.smoother, self.response, queries, omit), masses

    @cached_property
    def nodes(self) -> Floats:
        return cdf_nodes(self.response.y, self.response.bandwidth, self.wide.quantile)


class ContinuousConditionals(Conditionals):
    """Each row's distribution is `location` + `scale`·z. Points come in the units of y."""

    def __init__(self, model: KernelEstimate, shared: _BatchInputs, rows: Queries) -> None:
        self._shared = shared
        self._smoother = shared.smoother
        self._response = shared.response
        self._wide = shared.wide
        self._share = model.wide_share
        self._queries = model.training.regressors.coordinates(rows.x)
        self._omit = rows.omit
        self.mixtures, masses = shared.mixtures(self._queries, rows.omit)
        self.fell_back = int(self.mixtures.fell_back.sum())
        if shared.marginal and masses is not None:
            self.mixtures.shrink(shared.marginal, prior_shares(model.prior_rows, masses))
        if rows.location is not None and rows.scale is not None:
            location, scale = rows.location, rows.scale
        elif model.adjustment:
            location, scale = model.adjustment(rows.x)
        else:
            location, scale = np.zeros(len(rows)), np.ones(len(rows))
        self.location = location[:, None]
        self.scale = scale[:, None]

    @property
    def spread(self) -> Floats:
        return self.scale * self._wide.scale

    def move(self, shift: Floats, widening: Floats) -> None:
        """Shift each distribution, and stretch it about its mean. Both are (m, 1)."""
        self.location = self.location + shift + (1 - widening) * self.scale * self._mean()
        self.scale = self.scale * widening

    def piecewise_cdf(self) -> PiecewiseLinearCdf:
        nodes = self._shared.nodes
        cdf = self._mixed(nodes, *self.mixtures.on_grid(nodes))[1]
        return PiecewiseLinearCdf(self.location + self.scale * nodes, np.maximum.accumulate(cdf, axis=1))

    def pdf(self, points: Floats) -> Floats:
        return self._values(points)[0] / self.scale

    def cdf(self, points: Floats) -> Floats:
        return self._values(points)[1]

    def jump(self, points: Floats) -> Floats:
        return np.zeros((len(self.scale), points.shape[-1]))

    def logpdf(self, points: Floats) -> Floats:
        return self._logpdf(points) - np.log(self.scale)

    def mean(self) -> Floats:
        return self.location + self.scale * self._mean()

    def quantile(self, q: Floats) -> Floats:
        return self.location + self.scale * self._quantile(q)

    def rough_quantile(self, q: Floats) -> Floats:
        return self.piecewise_cdf().quantile(q)

    def _values(self, points: Floats) -> tuple[Floats, Floats]:
        z = (points - self.location) / self.scale
        if points.ndim == 1 and not self.location.any() and (self.scale == 1).all():
            density, cdf = self.mixtures.on_grid(points)
        else:
            flat = self.mixtures.values(np.repeat(np.arange(len(z)), z.shape[1]), z.ravel())
            density, cdf = np.reshape(flat, (2, *z.shape))
        return self._mixed(z, density, cdf)

    def _mixed(self, z: Floats, density: Floats, cdf: Floats) -> tuple[Floats, Floats]:
        """The kernel estimate's density and CDF, mixed with the wide component's."""
        density = np.maximum(density, 0)
        cdf = np.clip(cdf, 0, 1)
        share = self._share
        if not share:
            return density, cdf
        wide_density = np.exp(self._wide.logpdf(z))
        wide_cdf = self._wide.cdf(z)
        return density + share * (wide_density - density), cdf + share * (wide_cdf - cdf)

    def _logpdf(self, points: Floats) -> Floats:
        z = (points - self.location) / self.scale
        density, _ = self._values(points)
        response = self._response
        with np.errstate(divide="ignore"):
            logs = np.log(density)
        if self._share:
            return np.maximum(logs, np.log(self._share) + self._wide.logpdf(z))
        if not response.compact and not response.fourth:
            faint = density * response.bandwidth < _FAINT
            for row in np.flatnonzero(faint.any(axis=1)).tolist():
                logs[row, faint[row]] = self._gaussian_logs(row, z[row, faint[row]])
        return logs

    def _gaussian_logs(self, row: int, z: Floats) -> list[float]:
        """One row's log density, summed over the training rows without the moment series."""
        omit = None if self._omit is None else self._omit[row : row + 1]
        weights = self._smoother.weights(self._queries[row : row + 1], omit)[0][0]
        response = self._response
        y = response.y[weights > 0]
        log_weights = np.log(weights[weights > 0])
        constant = np.log(response.bandwidth * np.sqrt(2 * np.pi))
        return [logsumexp(log_weights - 0.5 * ((at - y) / response.bandwidth) ** 2) - constant for at in z]

    def _mean(self) -> Floats:
        return ((1 - self._share) * self.mixtures.mean() + self._share * self._wide.centre)[:, None]

    def integrated_square(self) -> Floats:
        """∫f̂². The small cross term with the wide part is a mean over that part's own quantiles."""
        share = self._share
        square = self.mixtures.losses(np.zeros(len(self._queries), dtype=np.int64))[0]
        if share:
            edges = self._wide.quantile(np.linspace(1e-6, 1 - 1e-6, 201))
            heights = np.diff(self._wide.cdf(edges)) / np.diff(edges)
            cross = np.diff(self.mixtures.on_grid(edges)[1], axis=1) @ heights
            square = (1 - share) ** 2 * square + 2 * share * (1 - share) * cross + share**2 * heights.mean()
        return square[:, None] / self.scale

    def _quantile(self, q: Floats) -> Floats:
        """Newton steps inside a shrinking bracket.

        A fourth-order CDF can fall, so it gets plain bisection from one bracket, which is monotone in q.
        """
        response = self._response
        shape = len(self._queries), q.shape[-1]
        rows = np.repeat(np.arange(shape[0]), shape[1])
        wide = np.broadcast_to(self._wide.quantile(q), shape).ravel()
        q = np.broadcast_to(q, shape).ravel()
        radius = _KERNEL_RADIUS * response.bandwidth
        low, high = np.full(len(q), response.y[0] - radius), np.full(len(q), response.y[-1] + radius)
        if self._share:
            low, high = np.minimum(low, wide), np.maximum(high, wide)
        z = (low + high) / 2 if response.fourth else np.clip(self._mean()[rows, 0], low, high)
        last_step = high - low
        active: Ints = np.arange(len(q))
        while len(active):
            at = z[active]
            density, cdf = self._mixed(at, *self.mixtures.values(rows[active], at))
            excess = cdf - q[active]
            low[active] = np.where(excess < 0, at, low[active])
            high[active] = np.where(excess < 0, high[active], at)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                newton = at - excess / density
            trusted = (low[active] <= newton) & (newton <= high[active]) & (not response.fourth)
            trusted &= np.abs(newton - at) < 0.5 * last_step[active]
            z[active] = np.where(trusted, newton, (low[active] + high[active]) / 2)
            last_step[active] = np.abs(z[active] - at)
            active = active[last_step[active] > _QUANTILE_TOLERANCE * response.bandwidth]
        return z.reshape(shape)
