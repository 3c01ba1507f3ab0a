"""Bandwidths for one form of the response, by the leave-one-out log score."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcde.density.forms import ResponseForm
from distcde.density.numerics.distribution import KernelEstimate, prior_shares
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import PAPER_CONSTANT
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.kernels.training import Training
from distcde.selection.bandwidth_search import BandwidthSpace, minimise
from distcde.selection.criterion import Criterion
from distcde.selection.settings import Settings

# Bandwidths are searched on at most this many rows, then rescaled and checked on all rows.
_SEARCH_ROWS = 10_000
# The search averages the log score over this many of those, since each costs a pass over all of them.
_SEARCH_ANCHORS = 2048
# A rough search takes this many, which are enough to tell a form that could win from one that cannot.
_ROUGH_ANCHORS = 512
# In the mean log score, whose sampling error is far larger.
_SEARCH_TOLERANCE = 1e-4
# The wide component is there for stray responses, and must not take over from the kernel estimate.
_MOST_WIDE_SHARE = 0.1
# The values of `KernelEstimate.prior_rows` that are tried.
_PRIOR_ROWS = (0.0, 0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)


@dataclass(frozen=True)
class CandidateFit:
    """A kernel estimate of one form of the response, with its held-out mean log `score` in the units of y."""

    form: ResponseForm
    score: float
    core: KernelEstimate
    criterion: Criterion


class _LogScore:
    """The mean over anchors i of log((1 − s)·f̂₋ᵢ(zᵢ | xᵢ) + s·g(zᵢ)), at the best share s.

    f̂₋ᵢ is the kernel estimate without row i's unit, and g is the wide component.
    """

    def __init__(
        self, kind: type[KernelEstimate], criterion: Criterion, anchors: Anchors, jacobian: Floats
    ) -> None:
        self.criterion = criterion
        self.anchors = anchors
        training = criterion.training
        own = training.y[training.places[anchors.rows]]
        self._wide = kind.wide_density(training, own)
        # The unit makes scores independent of the units of y, so that searches stop at the same point.
        self.unit = criterion.rule.unit
        self._log_scale = float(anchors.mean(np.log(jacobian[anchors.rows] * self.unit)))
        self._shares = np.geomspace(min(max(1 / len(training.y), 1e-4), 0.01), _MOST_WIDE_SHARE, 8)

    def _densities(self, candidates: Floats) -> Floats:
        return np.maximum(self.criterion.densities("tune", candidates, self.anchors), 0)

    def _by_share(self, densities: Floats) -> Floats:
        mixed = [(1 - share) * densities + share * self._wide for share in self._shares]
        return self.anchors.mean(np.log(np.maximum(self.unit * np.array(mixed), 1e-300)))

    def loss(self, candidates: Floats) -> Floats:
        return -self._by_share(self._densities(candidates)).max(axis=0)

    def best(self, candidates: Floats) -> tuple[float, int]:
        """The best score in the units of y, and which candidate has it."""
        losses = self.loss(candidates)
        return -float(losses.min()) - self._log_scale, int(losses.argmin())

    def best_mixture(self, bandwidths: Floats) -> tuple[float, float, float]:
        """The best score in the units of y at these bandwidths, with its wide share and prior rows."""
        flat = np.r_[bandwidths[0], self.criterion.training.regressors.widest]
        own, marginal = self._densities(np.array([bandwidths, flat]))
        (masses,) = self.criterion.masses("tune", bandwidths[None], self.anchors)
        # Without regressors nothing can be shrunk, and rounding error must not choose.
        counts = _PRIOR_ROWS if len(bandwidths) > 1 else _PRIOR_ROWS[:1]
        shrunk = [own + prior_shares(rows, masses) * (marginal - own) for rows in counts]
        scores = self._by_share(np.array(shrunk))
        share, count = np.unravel_index(scores.argmax(), scores.shape)
        return float(scores.max()) - self._log_scale, float(self._shares[share]), counts[count]


@dataclass(frozen=True)
class Guess:
    """Where the search for a form's bandwidths starts: at the point `origin` of `space`, with this `score`.

    If `tied`, the response's bandwidth has a floor, which keeps spikes off its tied values.
    """

    form: ResponseForm
    tied: bool
    score: float
    objective: _LogScore
    space: BandwidthSpace
    origin: Floats

    @property
    def bandwidths(self) -> Floats:
        return self.space.bandwidths(self.origin)

    def best_of(self, points: list[Floats]) -> "Guess":
        """Moved to the best of these points, unless it is better where it is."""
        score, place = self.objective.best(np.array([self.space.bandwidths(point) for point in points]))
        return replace(self, score=score, origin=points[place]) if score > self.score else self

    def sharpened(self) -> "Guess":
        """With a continuous response's bandwidth tuned on a grid, and then the others' all together.

        That costs the same for any number of regressors, and overfits no more with many than with few.
        """
        own = np.arange(len(self.origin)) == 0
        steps = (-1.6, -1.2, -0.8, -0.4, 0.4)
        guess = self.best_of([np.maximum(self.origin + step * own, self.space.lowest) for step in steps])
        return guess.best_of([self.space.widened(guess.origin, step) for step in (-0.35, 0.35, 0.7)])


class Tuner:
    """`unadjusted` holds the rows `x` with their own responses."""

    def __init__(
        self,
        runner: Runner,
        kind: type[KernelEstimate],
        x: Floats,
        unadjusted: Training,
        design: RowDesign,
        settings: Settings,
        anchors: Anchors,
    ) -> None:
        self._runner = runner
        self._kind = kind
        self._x = x
        self._unadjusted = unadjusted
        self._design = design
        self._anchors = anchors
        # The log score needs a positive density, which a fourth-order kernel does not give.
        self.kernel = "gaussian" if settings.kernel == "gaussian4" else settings.kernel
        self._rows = np.sort(np.random.default_rng(settings.seed).permutation(len(x))[:_SEARCH_ROWS])
        self._seed = settings.seed

    def _draw(self, count: int) -> Anchors:
        y = self._unadjusted.y[self._unadjusted.places[self._rows]]
        return Anchors.draw(y[:, None], count, self._seed).weighted(self._design.take(self._rows).weights)

    @cached_property
    def _search_anchors(self) -> Anchors:
        return self._draw(_SEARCH_ANCHORS)

    @cached_property
    def _rough_anchors(self) -> Anchors:
        return self._draw(_ROUGH_ANCHORS)

    @property
    def rough_search_pays(self) -> bool:
        return len(self._rows) > 2 * _ROUGH_ANCHORS

    def _objective(self, form: ResponseForm, rows: Ints | slice, anchors: Anchors, tied: bool) -> _LogScore:
        regressors = self._unadjusted.regressors
        training = self._unadjusted.of(
            self._x[rows],
            regressors.kinds,
            form.values[rows],
            regressors.ordered_kernel,
            self._design.take(rows),
        )
        criterion = Criterion(self._runner, training, self.kernel, robust=True)
        if tied:
            criterion.rule = criterion.rule.with_tied_response()
        return _LogScore(self._kind, criterion, anchors, form.jacobian[rows])

    def first_guess(self, form: ResponseForm, tied: bool = False, rough: bool = False) -> Guess:
        """The best of a coarse grid, since the score can be flat far from its peak."""
        anchors = self._rough_anchors if rough else self._search_anchors
        objective = self._objective(form, self._rows, anchors, tied)
        rule = objective.criterion.rule
        everything = np.full(self._x.shape[1], True)
        space = BandwidthSpace(rule, rule(everything, PAPER_CONSTANT), rule.training.regressors.widest > 0)
        points = [space.widened(space.origin, step) for step in (-1.5, -0.7, 0.0, 0.7, 1.5, 3.0)]
        return Guess(form, tied, -np.inf, objective, space, space.origin).best_of(points)

    def tune(self, guess: Guess) -> CandidateFit:
        return self.fit(guess, minimise(guess.objective.loss, guess.space, guess.origin, _SEARCH_TOLERANCE))

    def fit(self, guess: Guess, bandwidths: Floats) -> CandidateFit:
        """The estimate on all rows, from `bandwidths` that suit the rows that were searched."""
        form, objective = guess.form, guess.objective
        if len(self._rows) < len(self._x) or len(objective.anchors) < len(self._anchors):
            objective = self._objective(form, slice(None), self._anchors, guess.tied)
        if len(self._rows) < len(self._x):
            rule = objective.criterion.rule
            smoothed = rule.training.continuous
            shrink = (len(self._rows) / len(self._x)) ** (1 / (4 + smoothed.sum()))
            # At the optimal rates, λ shrinks as h² does.
            powers = np.outer([0.0, 0.5, 1.0, 1.5], np.where(smoothed, 1, 2))
            candidates = np.maximum(bandwidths * shrink**powers, rule.floors)
            _, place = objective.best(candidates)
            bandwidths = candidates[place]
        score, wide_share, prior_rows = objective.best_mixture(bandwidths)
        training = objective.criterion.training
        core = self._kind(training, bandwidths, self.kernel, wide_share, form.adjustment, prior_rows)
        return CandidateFit(form, score, core, objective.criterion)
