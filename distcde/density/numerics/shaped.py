"""A distribution that keeps to its support: point masses, and a smooth part between the bounds."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distcde.density.numerics.continuous import ContinuousDistribution, Smooth
from distcde.density.numerics.distribution import Conditionals, Distribution, Queries
from distcde.density.numerics.extrapolation import Extrapolation
from distcde.density.numerics.outline import Outline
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


def atom_chances(given_no_earlier: Floats, n: int) -> Floats:
    """Each atom's probability, from that given no earlier atom. None is surer than n rows can show."""
    steps = np.clip(given_no_earlier, 0.1 / n, 1 - 0.1 / n)
    return steps * np.cumprod(1 - steps, axis=1) / (1 - steps)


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
    """The `body` is the smooth part on the scale of `transform`. It is cut off at the bounds and rescaled.

    For whole numbers it is rounded, too.

    Attributes
    ----------
    classifiers : for each atom, its probability given that the response is at no earlier one
    rows : the number of training rows
    narrowing : shrinks the body about its mean. Smoothing widens it, which a transform turns into a bias
    """

    body: ContinuousDistribution
    support: Support
    rows: int
    transform: Transform = field(default_factory=Transform)
    classifiers: tuple[Stack, ...] = ()
    extrapolation: Extrapolation | None = None
    narrowing: float = 1.0

    @property
    def core(self) -> ContinuousDistribution:
        return self.body

    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, Conditionals]]:
        inside = replace(queries, x=self.extrapolation.inside(queries.x)) if self.extrapolation else queries
        plain = self.support == Support() and self.transform == Transform()
        for batch, smooth in self.body.batches(inside, width):
            self._place(smooth, queries.x[batch])
            yield batch, smooth if plain else Shaped(smooth, self, self._chances(inside[batch]))

    def _place(self, smooth: Smooth, x: Floats) -> None:
        edges = self.support.edges
        if self.extrapolation and (self.extrapolation.inside(x) != x).any():
            smooth.move(*self.extrapolation.moves(x, smooth.mean(), smooth.spread, self.transform, edges))
        # A centre past a bound would leave only a sliver of tail to be rescaled.
        centre = smooth.mean()
        smooth.move(
            np.clip(centre, *self.transform(np.array(edges))) - centre, np.full_like(centre, self.narrowing)
        )

    def _chances(self, rows: Queries) -> Floats:
        if rows.chances is not None:
            return rows.chances
        steps = np.reshape([each.predict(rows.x) for each in self.classifiers], (-1, len(rows)))
        return atom_chances(steps.T, self.rows)


class Shaped(Conditionals):
    def __init__(self, smooth: Smooth, model: ShapedDistribution, chances: Floats) -> None:
        self._smooth, self._support, self._transform = smooth, model.support, model.transform
        self._atoms, self._chances = np.array(model.support.atoms), chances
        self._rest, self.fell_back = 1 - chances.sum(axis=1, keepdims=True), smooth.fell_back
        low, high = self._edges = model.support.edges
        ends = [
            smooth.cdf(self._transform(np.array([edge])))
            if np.isfinite(edge)
            else np.full_like(self._rest, edge > 0)
            for edge in (low, high)
        ]
        self._cut, self._kept = ends[0], np.maximum(ends[1] - ends[0], 1e-300)

    def pdf(self, points: Floats) -> Floats:
        masses = self.jump(points)
        if self._support.whole:
            return masses
        return np.where(np.isin(points, self._atoms), masses, self._rest * self._body_pdf(points))

    def logpdf(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            logs = np.log(self.pdf(points))
        finite = np.where(np.isfinite(points), points, 0.0)
        faint = np.isneginf(logs) & self._in_body(points) & self._support.holds(points)
        if faint.any():
            body = self._smooth.logpdf(self._transform(finite)) + np.log(self._transform.slope(finite))
            logs = np.where(faint, body + np.log(self._rest / self._kept), logs)
        return logs

    def jump(self, points: Floats) -> Floats:
        masses = np.zeros((len(self._rest), points.shape[-1]))
        for place, atom in enumerate(self._atoms):
            masses += self._chances[:, [place]] * (points == atom)
        if self._support.whole:
            cells = self._body_cdf(points + 0.5) - self._body_cdf(points - 0.5)
            if (cells < _FAINT_MASS).any():
                cells = np.where(cells < _FAINT_MASS, np.minimum(self._body_pdf(points), _FAINT_MASS), cells)
            masses += self._rest * cells * self._support.holds(points)
        return masses

    def cdf(self, points: Floats) -> Floats:
        below = self._rest * self._body_cdf(np.floor(points) + 0.5 if self._support.whole else points)
        for place, atom in enumerate(self._atoms):
            below += self._chances[:, [place]] * (points >= atom)
        return np.where(points >= self._support.high, 1.0, below.clip(0, 1))

    def quantile(self, q: Floats) -> Floats:
        share, atom = self._locate(q, self._body_cdf(self._atoms) if len(self._atoms) else self._chances)
        inner = np.clip(self._cut + share * self._kept, 1e-15, 1 - 1e-15)
        return self._observed(self._transform.inverse(self._smooth.quantile(inner)), atom)

    def rough_quantile(self, q: Floats) -> Floats:
        share, atom = self._locate(q, self._outline.cdf(self._atoms))
        return self._observed(self._outline.quantile(share), atom)

    def mean(self) -> Floats:
        body = self._outline.mean(self._support.whole)
        return np.clip(
            self._chances @ self._atoms[:, None] + self._rest * body, self._support.low, self._support.high
        )

    def square(self) -> Floats:
        outline, atoms = self._outline, (self._chances**2).sum(axis=1, keepdims=True)
        if not self._support.whole:
            return atoms + self._rest**2 * outline.square()

        def cells(numbers: Floats) -> Floats:
            return outline.cdf(numbers + 0.5) - outline.cdf(numbers - 0.5)

        # Σ P(k)² is the mean of P(Y), which needs no list of the numbers that Y can take.
        body = cells(np.rint(outline.quantile(_EVEN_GRID))).mean(axis=1, keepdims=True)
        shared = (self._chances * cells(self._atoms)).sum(axis=1, keepdims=True)
        return atoms + 2 * self._rest * shared + self._rest**2 * body

    @cached_property
    def _outline(self) -> Outline:
        whole = self._smooth.outline()
        values = np.clip(self._transform.inverse(whole.values), *self._edges)
        return Outline(values, np.clip((whole.below - self._cut) / self._kept, 0, 1))

    def _in_body(self, points: Floats) -> Bools:
        return (self._edges[0] <= points) & (points <= self._edges[1]) & np.isfinite(points)

    def _body_pdf(self, points: Floats) -> Floats:
        inside = self._in_body(points)
        at = np.where(inside, points, 0.0)
        return inside * self._smooth.pdf(self._transform(at)) * self._transform.slope(at) / self._kept

    def _body_cdf(self, points: Floats) -> Floats:
        inside = (self._edges[0] < points) & (points < self._edges[1])
        below = self._smooth.cdf(self._transform(np.where(inside, points, 0.0)))
        return np.where(inside, np.clip((below - self._cut) / self._kept, 0, 1), points >= self._edges[1])

    def _locate(self, q: Floats, body_below_atoms: Floats) -> tuple[Floats, Floats]:
        """The smooth part's own probability at each q; and the atom that q falls in, or NaN."""
        q = np.broadcast_to(q, (len(self._rest), q.shape[-1]))
        atoms, passed = np.full(q.shape, np.nan), np.zeros(q.shape)
        tops = np.cumsum(self._chances, axis=1) + self._rest * body_below_atoms
        for place, atom in enumerate(self._atoms):
            top, chance = tops[:, [place]], self._chances[:, [place]]
            atoms[(top - chance <= q) & (q <= top + _JUMP_SLACK)] = atom
            passed += chance * (q > top)
        share = (q - passed - _JUMP_SLACK * self._support.whole) / self._rest
        return np.where(np.isnan(atoms), share.clip(0, 1), 0.5), atoms

    def _observed(self, values: Floats, atoms: Floats) -> Floats:
        values = np.ceil(values - 0.5) + 0.0 if self._support.whole else values
        return np.where(np.isnan(atoms), np.clip(values, self._support.low, self._support.high), atoms)
