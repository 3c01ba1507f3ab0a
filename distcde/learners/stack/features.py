"""How the learners see their columns: as linear terms, cosines, points for a kernel, and bins for trees."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.learners.stack.spline_terms import SplineTerms
from distcde.learners.stored_arrays import read

MAX_KNOTS = 255
"""A column has at most this many bins, or levels that are told apart; rarer levels are pooled."""

OTHER = 255  # the bin of a pooled or unseen level
_INDICATORS = 512  # over all unordered columns; bounds the width of the ridge problems
_FREQUENCIES = np.arange(1, 5)
_CORE = 3.0  # standard deviations, beyond which distances grow only logarithmically


@dataclass(frozen=True)
class Coding:
    """What was learnt about each column alone. Numbers are held to their training range.

    Row j of `knots` starts with `counts[j]` increasing values: quantiles of a numeric column, with
    their mid-ranks in `ranks`, or the commonest codes of an unordered one, with their shares.
    """

    kinds: Ints
    counts: Ints
    knots: Floats
    ranks: Floats
    moments: Floats  # [d, 4]: mean and sd, then the same with the tails cut
    splines: SplineTerms  # in the coordinates of `points`
    arms: bool = False  # the last column is a treatment, which may change every slope

    @classmethod
    def learn(cls, x: Floats, kinds: Ints, bins: int) -> "Coding":
        d = x.shape[1]
        counts = np.zeros(d, np.int64)
        moments = np.ones((d, 4))
        knots, ranks = np.zeros((2, d, MAX_KNOTS))
        for j, column in enumerate(x.T):
            values, frequency = np.unique(column, return_counts=True)
            share = frequency / len(column)
            if kinds[j] == Kind.UNORDERED:
                kept = np.sort(np.argsort(-frequency, kind="stable")[:MAX_KNOTS])
            else:
                upper = np.cumsum(share)
                share = upper - share / 2
                kept = np.arange(len(values))
                if len(values) > bins:
                    inner = np.searchsorted(upper, np.linspace(0, 1, bins)[1:-1])
                    kept = np.unique(np.r_[0, inner, len(values) - 1])
                core = np.clip(column, *np.quantile(column, [0.01, 0.99]))
                spread = column.std() if len(values) > 1 else 1.0
                core_spread = core.std() if np.ptp(core) else spread
                moments[j] = column.mean(), spread, core.mean(), core_spread
            counts[j] = len(kept)
            knots[j, : len(kept)] = values[kept]
            ranks[j, : len(kept)] = share[kept]
        return cls(np.asarray(kinds, np.int64), counts, knots, ranks, moments, SplineTerms.of())

    @property
    def unordered(self) -> NDArray[np.bool_]:
        return self.kinds == Kind.UNORDERED

    @cached_property
    def source_columns(self) -> Ints:
        """The column behind each coordinate of `points`."""
        widths = [len(self._levels(j)) if self.unordered[j] else 1 for j in range(len(self.kinds))]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def linear_width(self) -> int:
        return len(self.source_columns) + len(self.splines)

    @property
    def curved(self) -> Ints:
        return np.flatnonzero(~self.unordered & (self.counts > 2))

    @property
    def cosine_width(self) -> int:
        return len(self.curved) * len(_FREQUENCIES)

    @property
    def block_width(self) -> int:
        by_arm = self.linear_width if self.arms else 0
        return self.linear_width + self.cosine_width + by_arm

    def blocks(self, x: Floats) -> tuple[Floats, ...]:
        """Sets of explicit features, each of which is shrunk by an amount of its own."""
        linear = np.hsplit(self.linear_terms(x), [len(self.source_columns)])
        by_arm = [each * (x[:, -1:] - self.moments[-1, 0]) for each in linear if self.arms]
        return *linear, self.cosine_terms(x), *by_arm

    def lines(self, x: Floats) -> Floats:
        """Standardised numbers and level indicators."""
        return self._features(x, compress=False)

    def linear_terms(self, x: Floats) -> Floats:
        """The `lines`, then any terms of the spline."""
        if not len(self.splines):
            return self.lines(x)
        return np.hstack([self.lines(x), self.splines(self.points(x).T).T])

    def points(self, x: Floats) -> Floats:
        """The `lines` with outliers drawn in, so that none sets the scale."""
        return self._features(x, compress=True)

    def cosine_terms(self, x: Floats) -> Floats:
        """cos(πk·rank)/k of each numeric column, for k = 1 to 4: a basis for smooth additive effects."""
        ranks = np.empty((len(x), len(self.curved), 1))
        for at, j in enumerate(self.curved):
            ranks[:, at, 0] = np.interp(x[:, j], self._knots(j), self.ranks[j, : self.counts[j]])
        return (np.cos(np.pi * ranks * _FREQUENCIES) / _FREQUENCIES).reshape(len(x), self.cosine_width)

    def bins(self, x: Floats) -> NDArray[np.uint8]:
        binned = np.empty(x.shape, np.uint8)
        for j, column in enumerate(x.T):
            knots = self._knots(j)
            if self.unordered[j]:
                at = np.minimum(np.searchsorted(knots, column), len(knots) - 1)
                binned[:, j] = np.where(knots[at] == column, at, OTHER)
            else:
                # Off-centre cuts: a midpoint is often a data value, whose side rounding would decide.
                binned[:, j] = np.searchsorted(knots[:-1] + 0.499_871 * np.diff(knots), column)
        return binned

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {name: getattr(self, name) for name in ("kinds", "counts", "knots", "ranks", "moments")}
        arrays |= self.splines.to_arrays()
        if self.arms:
            arrays["arms"] = np.ones(1, np.int64)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Coding":
        kinds = read(arrays, "kinds", (None,), np.int64, (min(Kind), max(Kind)))
        d = len(kinds)
        coding = cls(
            kinds,
            read(arrays, "counts", (d,), np.int64, (1, MAX_KNOTS)),
            read(arrays, "knots", (d, MAX_KNOTS)),
            read(arrays, "ranks", (d, MAX_KNOTS)),
            read(arrays, "moments", (d, 4)),
            SplineTerms.of(),
            "arms" in arrays,
        )
        return replace(coding, splines=SplineTerms.from_arrays(arrays, len(coding.source_columns)))

    def _knots(self, j: int) -> Floats:
        return self.knots[j, : self.counts[j]]

    def _levels(self, j: int) -> Floats:
        """The codes that get an indicator. Of two levels one is enough."""
        allowed = MAX_KNOTS
        if self.counts[self.unordered].sum() > _INDICATORS:
            allowed = max(_INDICATORS // max(int(np.sum(self.unordered & (self.counts > 2))), 1), 8)
        commonest = np.argsort(-self.ranks[j, : self.counts[j]], kind="stable")
        return self._knots(j)[commonest[: 1 if self.counts[j] == 2 else allowed]]

    def _features(self, x: Floats, compress: bool) -> Floats:
        parts = [np.empty((len(x), 0))]
        for j, column in enumerate(x.T):
            if self.unordered[j]:
                # Two levels lie as far apart as the two values of a balanced standardised column.
                parts.append((column[:, None] == self._levels(j)) * (2.0 if self.counts[j] == 2 else 2**0.5))
                continue
            knots = self._knots(j)
            centre, spread = self.moments[j, 2:] if compress else self.moments[j, :2]
            z = (np.clip(column, knots[0], knots[-1]) - centre) / spread
            if compress:
                z = np.clip(z, -_CORE, _CORE) + np.sign(z) * np.log1p(np.maximum(np.abs(z) - _CORE, 0))
            parts.append(z[:, None])
        return np.hstack(parts)
