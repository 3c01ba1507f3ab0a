"""A distribution that keeps to its support: point masses, and a continuous component between the bounds."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distcde.density.numerics.continuous import ContinuousConditionals, ContinuousDistribution
from distcde.density.numerics.distribution import Conditionals, Distribution, Queries
from distcde.density.numerics.extrapolation import Extrapolation
from distcde.density.numerics.mean_model import MeanModel
from distcde.density.numerics.mean_tilt import Tilt
from distcde.density.numerics.piecewise_cdf import PiecewiseLinearCdf
from distcde.density.numerics.support import Support
from distcde.density.numerics.transforms import Transform
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.learners.stack.blend import Stack

# A difference of two CDFs has too few digits below this, and the density stands in for it.
_FAINT_MASS = 1e-8
# So that the quantile at a jump's own top is the point that jumps, whatever the rounding.
_JUMP_SLACK = 1e-10
_EVEN_GRID = (np.arange(256) + 0.5) / 256


def probabilities_from_hazards(hazards: Floats, n: int) -> Floats:
    """pₖ = hₖ·(1 − h₁)⋯(1 − hₖ₋₁), where hₖ is atom k's probability given no earlier one.

    Hazards are kept as far from 0 and 1 as n rows can support.
    """
    hazards = np.clip(hazards, 0.1 / n, 1 - 0.1 / n)
    return hazards * np.cumprod(1 - hazards, axis=1) / (1 - hazards)


def left_out_places(places: Ints, rows: Ints, n: int, design: RowDesign) -> Ints:
    """`Queries.omit` for n rows, of which `rows` are at these `places` in the kernel's training set."""
    codes = design.unit_codes(n)
    of_unit = np.full(n, -1)
    of_unit[codes[rows]] = places
    omit = of_unit[codes]
    omit[rows] = places
    return omit


@dataclass(frozen=True)
class ShapedDistribution(Distribution):
    """F(y | x) = Σₖ pₖ(x)·1[atomₖ ≤ y] + (1 − Σₖ pₖ(x))·G(T(y) | x).

    T is the `transform`, and G the `continuous` component, truncated to the bounds and tilted to the mean of
    any `mean_model`. For whole numbers, that component is rounded too.

    Attributes
    ----------
    classifiers : for each atom, its probability given that the response is at no earlier one
    rows : the number of training rows
    narrowing : shrinks G about its mean, in results that were saved before there was a `mean_model`
    """

    continuous: ContinuousDistribution
    support: Support
    rows: int
    transform: Transform = field(default_factory=Transform)
    classifiers: tuple[Stack, ...] = ()
    extrapolation: Extrapolation | None = None
    narrowing: float = 1.0
    mean_model: MeanModel | None = None

    @property
    def core(self) -> ContinuousDistribution:
        return self.continuous

    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, Conditionals]]:
        inside = replace(queries, x=self.extrapolation.inside(queries.x)) if self.extrapolation else queries
        plain = self.support == Support() and self.transform == Transform() and not self.mean_model
        for batch, continuous in self.continuous.batches(inside, width):
            x, nearest = queries.x[batch], inside[batch]
            if plain:
                yield batch, self._moved(continuous, x)
                continue
            masses = self._atom_probabilities(nearest)
            rows = ShapedConditionals(self._moved(continuous, x), self, masses)
            if means := self.mean_model:
                # A row outside the training range is tilted as the nearest point inside is.
                same = np.array_equal(x, nearest.x)
                base = rows if same else ShapedConditionals(self._moved(continuous, nearest.x), self, masses)
                index = means.index(nearest.x) if nearest.mean_index is None else nearest.mean_index
                wanted = means(base.untilted_mean(), index[:, None])
                rows.tilt = Tilt.to_means(base.untilted_cdf, wanted, self.support.whole)
            yield batch, rows

    def _moved(self, continuous: ContinuousConditionals, x: Floats) -> ContinuousConditionals:
        """Extrapolated to the rows `x`, with its means brought within the bounds, and narrowed."""
        continuous = copy(continuous)
        edges = self.support.edges
        if self.extrapolation and (self.extrapolation.inside(x) != x).any():
            shift, widening = self.extrapolation.moves(
                x, continuous.mean(), continuous.spread, self.transform, edges
            )
            continuous.move(shift, widening)
        # A centre past a bound would leave only a sliver of tail to be rescaled.
        centre = continuous.mean()
        low, high = self.transform(np.array(edges))
        continuous.move(np.clip(centre, low, high) - centre, np.full_like(centre, self.narrowing))
        return continuous

    def _atom_probabilities(self, rows: Queries) -> Floats:
        if rows.atom_probabilities is not None:
            return rows.atom_probabilities
        hazards = np.reshape([each.predict(rows.x) for each in self.classifiers], (-1, len(rows)))
        return probabilities_from_hazards(hazards.T, self.rows)


class ShapedConditionals(Conditionals):
    tilt: Tilt | None = None
    """Of the continuous component, once it is truncated."""

    def __init__(
        self, continuous: ContinuousConditionals, model: ShapedDistribution, atom_probabilities: Floats
    ) -> None:
        self._continuous = continuous
        self._support = model.support
        self._edges = model.support.edges
        self._transform = model.transform
        self._atoms = np.array(model.support.atoms)
        self._masses = atom_probabilities
        self._rest = 1 - atom_probabilities.sum(axis=1, keepdims=True)
        self.fell_back = continuous.fell_back
        # The continuous component's probability below the bounds, and between them, before it is truncated.
        self._cut, top = (self._untruncated_cdf(edge) for edge in self._edges)
        self._kept = np.maximum(top - self._cut, 1e-300)

    def _untruncated_cdf(self, edge: float) -> Floats:
        if np.isfinite(edge):
            return self._continuous.cdf(self._transform(np.array([edge])))
        return np.full_like(self._rest, 1.0 if edge > 0 else 0.0)

    def pdf(self, points: Floats) -> Floats:
        masses = self.jump(points)
        if self._support.whole:
            return masses
        return np.where(np.isin(points, self._atoms), masses, self._rest * self._continuous_pdf(points))

    def logpdf(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            logs = np.log(self.pdf(points))
        finite = np.where(np.isfinite(points), points, 0.0)
        faint = np.isneginf(logs) & self._within_edges(points) & self._support.holds(points)
        if faint.any():
            continuous = self._continuous.logpdf(self._transform(finite)) + np.log(
                self._transform.slope(finite)
            )
            logs = np.where(faint, continuous + np.log(self._rest * self._rescaling(finite)), logs)
        return logs

    def jump(self, points: Floats) -> Floats:
        masses = np.zeros((len(self._rest), points.shape[-1]))
        for place, atom in enumerate(self._atoms):
            masses += self._masses[:, [place]] * (points == atom)
        if self._support.whole:
            cells = self._continuous_cdf(points + 0.5) - self._continuous_cdf(points - 0.5)
            if (cells < _FAINT_MASS).any():
                cells = np.where(
                    cells < _FAINT_MASS, np.minimum(self._continuous_pdf(points), _FAINT_MASS), cells
                )
            masses += self._rest * cells * self._support.holds(points)
        return masses

    def cdf(self, points: Floats) -> Floats:
        below = self._rest * self._continuous_cdf(np.floor(points) + 0.5 if self._support.whole else points)
        for place, atom in enumerate(self._atoms):
            below += self._masses[:, [place]] * (points >= atom)
        return np.where(points >= self._support.high, 1.0, below.clip(0, 1))

    def quantile(self, q: Floats) -> Floats:
        share, atom = self._locate(q, self._continuous_cdf(self._atoms) if len(self._atoms) else self._masses)
        share = self.tilt.inverse(share) if self.tilt else share
        inner = np.clip(self._cut + share * self._kept, 1e-15, 1 - 1e-15)
        return self._observed(self._transform.inverse(self._continuous.quantile(inner)), atom)

    def rough_quantile(self, q: Floats) -> Floats:
        share, atom = self._locate(q, self._piecewise_cdf.cdf(self._atoms))
        return self._observed(self._piecewise_cdf.quantile(share), atom)

    def mean(self) -> Floats:
        continuous = self._piecewise_cdf.mean(self._support.whole)
        return np.clip(
            self._masses @ self._atoms[:, None] + self._rest * continuous,
            self._support.low,
            self._support.high,
        )

    def integrated_square(self) -> Floats:
        piecewise = self._piecewise_cdf
        atoms = (self._masses**2).sum(axis=1, keepdims=True)
        if not self._support.whole:
            return atoms + self._rest**2 * piecewise.integrated_square()

        def cells(numbers: Floats) -> Floats:
            return piecewise.cdf(numbers + 0.5) - piecewise.cdf(numbers - 0.5)

        # Σ P(k)² is the mean of P(Y), which needs no list of the numbers that Y can take.
        continuous = cells(np.rint(piecewise.quantile(_EVEN_GRID))).mean(axis=1, keepdims=True)
        shared = (self._masses * cells(self._atoms)).sum(axis=1, keepdims=True)
        return atoms + 2 * self._rest * shared + self._rest**2 * continuous

    def untilted_mean(self) -> Floats:
        """(m, 1): of the continuous component alone."""
        return self.untilted_cdf.mean(self._support.whole)

    @cached_property
    def _piecewise_cdf(self) -> PiecewiseLinearCdf:
        cdf = self.untilted_cdf
        return replace(cdf, below=self.tilt(cdf.below)) if self.tilt else cdf

    @cached_property
    def untilted_cdf(self) -> PiecewiseLinearCdf:
        untruncated = self._continuous.piecewise_cdf()
        values = np.clip(self._transform.inverse(untruncated.values), *self._edges)
        return PiecewiseLinearCdf(values, np.clip((untruncated.below - self._cut) / self._kept, 0, 1))

    def _within_edges(self, points: Floats) -> Bools:
        return (self._edges[0] <= points) & (points <= self._edges[1]) & np.isfinite(points)

    def _continuous_pdf(self, points: Floats) -> Floats:
        inside = self._within_edges(points)
        at = np.where(inside, points, 0.0)
        return (
            inside
            * self._continuous.pdf(self._transform(at))
            * self._transform.slope(at)
            * self._rescaling(at)
        )

    def _rescaling(self, points: Floats) -> Floats:
        """The factor by which truncating and tilting change the density."""
        return (self.tilt.slope(self._truncated_cdf(points)) if self.tilt else 1) / self._kept

    def _continuous_cdf(self, points: Floats) -> Floats:
        below = self._truncated_cdf(points)
        return self.tilt(below) if self.tilt else below

    def _truncated_cdf(self, points: Floats) -> Floats:
        inside = (self._edges[0] < points) & (points < self._edges[1])
        below = self._continuous.cdf(self._transform(np.where(inside, points, 0.0)))
        return np.where(inside, np.clip((below - self._cut) / self._kept, 0, 1), points >= self._edges[1])

    def _locate(self, q: Floats, cdf_at_atoms: Floats) -> tuple[Floats, Floats]:
        """The continuous component's own probability at each q; and the atom that q falls in, or NaN."""
        q = np.broadcast_to(q, (len(self._rest), q.shape[-1]))
        atoms = np.full(q.shape, np.nan)
        passed = np.zeros(q.shape)
        tops = np.cumsum(self._masses, axis=1) + self._rest * cdf_at_atoms
        for place, atom in enumerate(self._atoms):
            top = tops[:, [place]]
            mass = self._masses[:, [place]]
            atoms[(top - mass <= q) & (q <= top + _JUMP_SLACK)] = atom
            passed += mass * (q > top)
        slack = _JUMP_SLACK if self._support.whole else 0.0
        share = (q - passed - slack) / self._rest
        return np.where(np.isnan(atoms), share.clip(0, 1), 0.5), atoms

    def _observed(self, values: Floats, atoms: Floats) -> Floats:
        values = np.ceil(values - 0.5) + 0.0 if self._support.whole else values
        return np.where(np.isnan(atoms), np.clip(values, self._support.low, self._support.high), atoms)
