"""The smooth part of a distribution: its rows, its scale, and the kernel estimates that are tried for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.density.families import Family
from distcde.density.forms import Learners, ResponseForm
from distcde.density.numerics.distribution import KernelEstimate, Queries
from distcde.density.numerics.extrapolation import Extrapolation, fit_extrapolation
from distcde.density.numerics.shaped import left_out_places
from distcde.density.numerics.support import Support, coarse_step, spread_over_steps
from distcde.density.numerics.transforms import Transform, candidate_transforms
from distcde.density.tuning import Tuner
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import MANY_COPIES, BandwidthRule, resolution
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.ranks import group_ids
from distcde.kernels.training import TRAINING, Training
from distcde.learners.stack.effort import StackPlan, Thorough
from distcde.selection.criterion import Criterion
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

_TRIAL_ROWS = 2000
_FEW_DISTINCT, _SPIKE = 0.9, 1.5
# A transform must raise the mean log score by this much, and by this many nats in all.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.005, 2.0


@dataclass(frozen=True)
class Candidate:
    form: ResponseForm
    score: float
    core: KernelEstimate
    criterion: Criterion
    narrowing: float = 1.0


def _rests_on_ties(values: Floats, bandwidth: float) -> bool:
    """Whether the log score has bought a spike at each value that several rows share."""
    return len(np.unique(values)) < _FEW_DISTINCT * len(values) and 0 < bandwidth < _SPIKE * resolution(
        values
    )


def _copies_by_chance(columns: Sequence[Floats], rng: np.random.Generator) -> float:
    """The share of rows that repeat another once each column is shuffled, as counts and codes do."""
    n = len(columns[0])
    return 1 - len(np.unique(group_ids([rng.permutation(each) for each in columns], n))) / n


class ContinuousComponent:
    """The `rows` that the kernel smooths, with their responses `y`."""

    def __init__(
        self,
        runner: Runner,
        sample: Sample,
        selection: Selection,
        settings: Settings,
        family: Family,
        reshape: bool,
    ) -> None:
        self.runner, self.settings, self.family = runner, settings, family
        self.all_x, self.kinds = matrix(selection.in_use, sample.n), kinds_of(selection.in_use)
        self.design, self._ordered_kernel = sample.design, selection.ordered_kernel
        response, support = family.response, family.support or Support()
        rng, y = np.random.default_rng([settings.seed, 7]), response.values
        self.places = support.split(y, rng)
        self.rows = np.flatnonzero(self.places == len(support.atoms))
        self.y, self._held_together, twins = y[self.rows], self.design, None
        self.training = self._training(slice(None))
        self.copied = BandwidthRule.of(self.training, settings.kernel, settings.method.robust_spread).copied
        self.copied *= self.copied > MANY_COPIES + _copies_by_chance([self.y, *self.all_x[self.rows].T], rng)
        if self.copied:
            twins = group_ids([y, *self.all_x.T], len(y))
            # Learners must hold out a row's copies with it, or they would seem to know it.
            self._held_together = (
                self.design if self.design.units is not None else replace(self.design, units=twins)
            )
        self.step = 1.0 if support.whole else coarse_step(self.y) * reshape
        if self.step:
            offsets = self.step * spread_over_steps(y, twins, rng)[self.rows]
            inside = (support.edges[0] <= self.y + offsets) & (self.y + offsets <= support.edges[1])
            self.y = self.y + np.where(inside, offsets, -offsets)
            self.training = self._training(slice(None))

    def _training(self, some: Ints | slice) -> Training:
        rows = self.rows[some]
        return TRAINING[self.family.smoothed_as].of(
            self.all_x[rows], self.kinds, self.y[some], self._ordered_kernel, self.design.take(rows)
        )

    def anchors(self, rows: Ints, y: Floats) -> Anchors:
        keys, count = np.column_stack([y, self.all_x[rows]]), self.settings.cv_anchors(len(rows))
        return Anchors.draw(keys, count, self.settings.seed).weighted(self.design.take(rows).weights)

    def learners(self, rows: Ints | slice) -> Learners:
        design = self._held_together.take(rows)
        return Learners(self.runner, self.all_x[rows], self.kinds, design, self.settings.seed)

    def _tuner(self, some: Ints | slice, training: Training) -> Tuner:
        rows, kind = self.rows[some], self.family.distribution
        anchors = self.anchors(rows, self.y[some])
        return Tuner(
            self.runner, kind, self.all_x[rows], training, self.design.take(rows), self.settings, anchors
        )

    def ranked_transforms(self, support: Support, adjust: bool) -> list[Transform]:
        """By the held-out log score of quick fits, Jacobian included."""
        transforms = candidate_transforms(self.y, *support.edges, support.whole)
        if len(transforms) == 1:
            return transforms
        some = np.sort(np.random.default_rng(self.settings.seed).permutation(len(self.y))[:_TRIAL_ROWS])
        tuner, forms = (
            self._tuner(some, self._training(some)),
            [ResponseForm.unadjusted(self.y[some], each) for each in transforms],
        )
        others = (
            self.learners(self.rows[some]).adjusted_forms(forms, StackPlan()) if adjust else [[]] * len(forms)
        )
        scores = [
            max(tuner.first_guess(each)[0] for each in (form, *own))
            for form, own in zip(forms, others, strict=True)
        ]
        scores[0] += max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / len(some))
        return [transforms[place] for place in np.argsort(-np.array(scores), kind="stable")]

    def tuned(self, transform: Transform, adjust: bool, reshape: bool) -> list[Candidate]:
        tuner, form = self._tuner(slice(None), self.training), ResponseForm.unadjusted(self.y, transform)
        found = [Candidate(form, *tuner.tune(form, *tuner.first_guess(form)[1:]))]
        if reshape and _rests_on_ties(form.values, found[0].core.bandwidths[0]):
            found = [Candidate(form, *tuner.tune(form, *tuner.first_guess(form, tied=True)[1:], tied=True))]
        if adjust:
            (forms,) = self.learners(self.rows).adjusted_forms([form], StackPlan(Thorough()))
            guesses = sorted(
                ((each, tuner.first_guess(each)) for each in forms), key=lambda guess: -guess[1][0]
            )
            found += [Candidate(each, *tuner.tune(each, *guess[1:])) for each, guess in guesses[:1]]
        return found

    def untuned(self, bandwidths: Floats) -> Candidate:
        settings = self.settings
        criterion = Criterion(self.runner, self.training, settings.kernel, settings.method.robust_spread)
        if not bandwidths[0] and self.training.continuous[0]:  # counts were selected for as levels
            bandwidths = np.r_[criterion.rule(np.full(len(self.kinds), True), 1.0)[0], bandwidths[1:]]
        core = self.family.distribution(self.training, bandwidths, settings.kernel)
        return Candidate(ResponseForm.unadjusted(self.y, Transform()), np.nan, core, criterion)

    def extrapolation(self, used: Sequence[Column], transform: Transform) -> Extrapolation | None:
        numeric = np.array([each.encoding.is_quantity for each in used], dtype=bool)
        if not numeric.any():
            return None
        weights = self.design.case_weights(len(self.all_x))[self.rows]
        return fit_extrapolation(self.all_x, self.kinds, numeric, self.rows, self.y, weights, transform)

    def on_all_rows(self, values: Floats, others: Floats | float) -> Floats:
        whole = np.empty(len(self.all_x))
        whole[self.places < self.places[self.rows[0]]], whole[self.rows] = others, values
        return whole

    def left_out(self, found: Candidate, chances: Floats | None) -> Queries:
        omit = left_out_places(found.core.training.places, self.rows, len(self.all_x), self.design)
        if not (adjustment := found.form.adjustment):
            return Queries(self.all_x, omit, chances=chances)
        location, scale = adjustment(np.delete(self.all_x, self.rows, axis=0))
        location, scale = (
            self.on_all_rows(found.form.location, location),
            self.on_all_rows(found.form.scale, scale),
        )
        return Queries(self.all_x, omit, location, scale, chances)
