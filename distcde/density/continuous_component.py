"""A distribution without its point masses: its rows, its scale, and the kernel estimates that are tried."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.density.families import Family
from distcde.density.forms import ResponseForm, StackFitter
from distcde.density.numerics.distribution import Queries
from distcde.density.numerics.extrapolation import Extrapolation, fit_extrapolation
from distcde.density.numerics.shaped import left_out_places
from distcde.density.numerics.support import Support, coarse_step, jitter
from distcde.density.numerics.transforms import Transform, candidate_transforms
from distcde.density.tuning import CandidateFit, Tuner
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import MANY_DUPLICATES, BandwidthRule, resolution
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.ranks import group_ids
from distcde.kernels.training import TRAINING, Training
from distcde.learners.stack.effort import StackPlan, Thorough
from distcde.selection.criterion import Criterion
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# Transforms are compared on this many rows, since each needs fits of its own.
_TRIAL_ROWS = 2000
# A response is tied if its distinct values are fewer than this share of its rows.
_FEW_DISTINCT = 0.9
# A bandwidth under this many times the response's resolution puts a spike on each tied value.
_SPIKE = 1.5
# A transform must raise the mean log score by this much, to be worth a harder mean and slower answers,
_LEAST_GAIN = 0.005
# and by this many nats in all, so that it does not win by chance in a small sample.
_LEAST_TOTAL_GAIN = 2.0


def _rests_on_ties(values: Floats, bandwidth: float) -> bool:
    """Whether tuning has put a spike on each tied value, which raises the log score without limit."""
    tied = len(np.unique(values)) < _FEW_DISTINCT * len(values)
    return tied and 0 < bandwidth < _SPIKE * resolution(values)


def _duplicates_by_chance(columns: Sequence[Floats], rng: np.random.Generator) -> float:
    """The share of rows that repeat another once each column is shuffled, as counts and codes do."""
    n = len(columns[0])
    return 1 - len(np.unique(group_ids([rng.permutation(each) for each in columns], n))) / n


class ContinuousComponent:
    """The part of the distribution that the kernel estimates: all of it, if the response has levels.

    Attributes
    ----------
    places : each row's place among the atoms, or their number if it is at none
    rows, y : the rows that are at no atom, and their responses, jittered if those are rounded
    rough : it is fitted only well enough to be compared with rivals
    step : the width of that jitter, or zero
    duplicated : the share of rows that repeat another, or zero if chance explains it
    """

    def __init__(
        self,
        runner: Runner,
        sample: Sample,
        selection: Selection,
        settings: Settings,
        family: Family,
        reshape: bool,
        rough: bool = False,
    ) -> None:
        self.rough = rough
        self.runner = runner
        self.settings = settings
        self.family = family
        self.design = sample.design
        self.all_x = matrix(selection.in_use, sample.n)
        self.kinds = kinds_of(selection.in_use)
        self._ordered_kernel = selection.ordered_kernel

        y = family.response.values
        support = family.support or Support()
        rng = np.random.default_rng([settings.seed, 7])
        self.places = support.split(y, rng)
        self.rows = np.flatnonzero(self.places == len(support.atoms))
        self.y = y[self.rows]
        self.training = self._training(slice(None))

        share = BandwidthRule.of(self.training, settings.kernel, settings.method.robust_spread).duplicated
        by_chance = _duplicates_by_chance([self.y, *self.all_x[self.rows].T], rng)
        self.duplicated = share if share > MANY_DUPLICATES + by_chance else 0.0
        groups = group_ids([y, *self.all_x.T], len(y)) if self.duplicated else None
        self._learners_design = self.design
        if self.duplicated and self.design.units is None:
            # Learners must hold out a row's duplicates with it, or they would seem to know it.
            self._learners_design = replace(self.design, units=groups)

        self.step = 0.0
        if support.whole:
            self.step = 1.0
        elif reshape:
            self.step = coarse_step(self.y)
        if self.step:
            offsets = self.step * jitter(y, groups, rng)[self.rows]
            low, high = support.edges
            inside = (low <= self.y + offsets) & (self.y + offsets <= high)
            self.y = self.y + np.where(inside, offsets, -offsets)
            self.training = self._training(slice(None))

    def _training(self, some: Ints | slice) -> Training:
        rows = self.rows[some]
        return TRAINING[self.family.smoothed_as].of(
            self.all_x[rows], self.kinds, self.y[some], self._ordered_kernel, self.design.take(rows)
        )

    def anchors(self, rows: Ints, y: Floats) -> Anchors:
        # Rivals are scored at the same rows, so that the luck of the draw cancels between them.
        keys = y[:, None] if self.rough else np.column_stack([y, self.all_x[rows]])
        count = self.settings.cv_anchors(len(rows))
        return Anchors.draw(keys, count, self.settings.seed).weighted(self.design.take(rows).weights)

    def learners(self, rows: Ints | slice) -> StackFitter:
        design = self._learners_design.take(rows)
        return StackFitter(self.runner, self.all_x[rows], self.kinds, design, self.settings.seed)

    @cached_property
    def own_anchors(self) -> Anchors:
        """Among the component's own rows."""
        return self.anchors(self.rows, self.y)

    def _tuner(self, some: Ints | slice, training: Training, anchors: Anchors) -> Tuner:
        rows = self.rows[some]
        kind = self.family.distribution
        return Tuner(
            self.runner, kind, self.all_x[rows], training, self.design.take(rows), self.settings, anchors
        )

    def best_transform(self, adjust: bool) -> Transform:
        """By the held-out log score of quick fits, Jacobian included."""
        support = self.family.support or Support()
        transforms = candidate_transforms(self.y, *support.edges, support.whole)
        if len(transforms) == 1:
            return transforms[0]
        some = np.sort(np.random.default_rng(self.settings.seed).permutation(len(self.y))[:_TRIAL_ROWS])
        tuner = self._tuner(some, self._training(some), Anchors.every(len(some)))
        forms = [ResponseForm.unadjusted(self.y[some], each) for each in transforms]
        scores = [tuner.first_guess(form).score for form in forms]
        if adjust:
            adjusted = self.learners(self.rows[some]).adjusted_forms(forms, StackPlan())
            for place, own in enumerate(adjusted):
                for form in own:
                    scores[place] = max(scores[place], tuner.first_guess(form).score)
        # The first transform is the identity, which the others must clearly beat.
        scores[0] += max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / len(some))
        return transforms[int(np.argmax(scores))]

    @cached_property
    def tuner(self) -> Tuner:
        return self._tuner(slice(None), self.training, self.own_anchors)

    def unadjusted(self, transform: Transform, reshape: bool, rough: bool = False) -> CandidateFit:
        """The fit of the transformed response itself."""
        tuner, form = self.tuner, ResponseForm.unadjusted(self.y, transform)
        fit = tuner.tune(tuner.first_guess(form, rough=rough))
        if reshape and _rests_on_ties(form.values, fit.core.bandwidths[0]):
            fit = tuner.tune(tuner.first_guess(form, tied=True, rough=rough))
        return fit

    def adjusted(self, transform: Transform) -> CandidateFit | None:
        """The fit of the most promising residuals; None if the learners leave none."""
        form = ResponseForm.unadjusted(self.y, transform)
        (forms,) = self.learners(self.rows).adjusted_forms([form], StackPlan(Thorough()))
        guesses = [self.tuner.first_guess(each) for each in forms]
        return self.tuner.tune(max(guesses, key=lambda guess: guess.score)) if guesses else None

    def rough_fit(self, transform: Transform, adjust: bool, reshape: bool) -> CandidateFit:
        """The best form, from quick learners and a grid of bandwidths."""
        tuner, form = self.tuner, ResponseForm.unadjusted(self.y, transform)
        guesses = [tuner.first_guess(form, rough=True).sharpened()]
        if reshape and _rests_on_ties(form.values, guesses[0].bandwidths[0]):
            guesses = [tuner.first_guess(form, tied=True, rough=True).sharpened()]
        if adjust:
            (forms,) = self.learners(self.rows).adjusted_forms([form], StackPlan())
            guesses += [tuner.first_guess(each, rough=True).sharpened() for each in forms]
        best = max(guesses, key=lambda guess: guess.score)
        return tuner.fit(best, best.bandwidths)

    def untuned(self, bandwidths: Floats) -> CandidateFit:
        settings = self.settings
        criterion = Criterion(self.runner, self.training, settings.kernel, settings.method.robust_spread)
        if not bandwidths[0] and self.training.continuous[0]:  # counts were selected for as levels
            bandwidths = np.r_[criterion.rule(np.full(len(self.kinds), True), 1.0)[0], bandwidths[1:]]
        core = self.family.distribution(self.training, bandwidths, settings.kernel)
        return CandidateFit(ResponseForm.unadjusted(self.y, Transform()), np.nan, core, criterion)

    def extrapolation(self, used: Sequence[Column], transform: Transform) -> Extrapolation | None:
        numeric = np.array([each.encoding.is_quantity for each in used], dtype=bool)
        if not numeric.any():
            return None
        weights = self.design.case_weights(len(self.all_x))[self.rows]
        return fit_extrapolation(self.all_x, self.kinds, numeric, self.rows, self.y, weights, transform)

    def on_all_rows(self, values: Floats, others: Floats | float) -> Floats:
        """`values` for the component's own rows, and `others` for those at an atom."""
        combined = np.empty(len(self.all_x))
        combined[self.places < self.places[self.rows[0]]] = others
        combined[self.rows] = values
        return combined

    def left_out(self, fit: CandidateFit, atom_probabilities: Floats | None) -> Queries:
        omit = left_out_places(fit.core.training.places, self.rows, len(self.all_x), self.design)
        if not (adjustment := fit.form.adjustment):
            return Queries(self.all_x, omit, atom_probabilities=atom_probabilities)
        # The learners never saw the rows at an atom, so their plain predictions are held out.
        location_at_atoms, scale_at_atoms = adjustment(np.delete(self.all_x, self.rows, axis=0))
        location = self.on_all_rows(fit.form.location, location_at_atoms)
        scale = self.on_all_rows(fit.form.scale, scale_at_atoms)
        return Queries(self.all_x, omit, location, scale, atom_probabilities)
