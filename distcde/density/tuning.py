"""The final estimate on the selected regressors: as refined, or tuned and adjusted where that wins."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.density.families import Family, family_of
from distcde.density.numerics.distribution import Adjustment, Distribution, prior_shares
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import PAPER_CONSTANT, BandwidthRule
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.ranks import copies, mid_ranks
from distcde.kernels.row_design import RowDesign
from distcde.kernels.training import Training
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import StackPlan, Thorough
from distcde.selection.bandwidth_search import BandwidthSpace, minimise
from distcde.selection.criterion import Criterion
from distcde.selection.refine import training_set
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# Bandwidths are searched on at most this many rows and anchors, then rescaled and checked on all rows.
_SEARCH_ROWS, _SEARCH_ANCHORS = 10_000, 2048
_SEARCH_TOLERANCE = 1e-4
_MOST_WIDE_SHARE = 0.1
_PRIOR_ROWS = (0.0, 0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
_LEAST_ROOT_SCALE = 0.2
_FEWEST_ROWS_TO_ADJUST = 50


@dataclass(frozen=True)
class Estimate:
    """A model, with `smoothed` (y or its standardised residual) in the order of the sample's rows.

    Attributes
    ----------
    cv, cv_std_error : Î₁ − 2Î₂ in the units of y, and its error from sampling anchors
    log_scores : the held-out mean log density of each form that was tried
    """

    model: Distribution
    smoothed: Floats
    cv: float
    cv_std_error: float
    cv_anchors: int
    log_scores: dict[str, float]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Form:
    """What is smoothed: `values` is (y − μ̂)/`scale`, with each row's μ̂ and scale learnt without it."""

    name: str
    values: Floats
    scale: Floats
    adjustment: Adjustment | None = None


def _stack_task(x: Floats, kinds: Ints, y: Floats, seed: int, design: RowDesign, plan: StackPlan) -> Any:
    stack, held_out = fit_stack(x, kinds, y, seed, plan, weights=design.weights, groups=design.units)
    return stack.to_arrays(), held_out


def _adjusted_forms(
    runner: Runner, x: Floats, kinds: Ints, y: Floats, seed: int, design: RowDesign, copied: bool
) -> list[_Form]:
    shared = runner.share(x)
    if copied and design.units is None:
        design = replace(design, units=copies([y, *x.T], len(y)))

    def learn(stage: str, target: Floats, plan: StackPlan) -> tuple[Stack, Floats]:
        ((arrays, held_out),) = runner.map(stage, _stack_task, [(shared, kinds, target, seed, design, plan)])
        return Stack.from_arrays(arrays), held_out

    location, mean = learn("learn-location", y, StackPlan(Thorough()))
    roots = np.sqrt(np.abs(y - mean))
    if not roots.any():
        return []
    root_scale, held_out = learn("learn-scale", roots, StackPlan())
    least = _LEAST_ROOT_SCALE * float(roots.mean())
    scale = np.maximum(held_out, least) ** 2
    return [
        _Form("location", y - mean, np.ones(len(y)), Adjustment(location)),
        _Form("location-scale", (y - mean) / scale, scale, Adjustment(location, root_scale, least)),
    ]


class _LogScore:
    """The leave-one-out mean log density of one form, at the best share of the wide distribution."""

    def __init__(self, family: Family, criterion: Criterion, anchors: Anchors, scale: Floats) -> None:
        self.criterion, self.anchors = criterion, anchors
        training = criterion.training
        own = training.y[training.places[anchors.rows]]
        self._wide = family.distribution.wide_heights(training, own)
        # The unit makes scores independent of the units of y, so that searches stop at the same point.
        self.unit = criterion.rule.unit
        self._log_scale = float(anchors.mean(np.log(scale[anchors.rows] * self.unit)))
        self._shares = np.geomspace(min(max(1 / len(training.y), 1e-4), 0.01), _MOST_WIDE_SHARE, 8)

    def _heights(self, candidates: Floats) -> Floats:
        return np.maximum(self.criterion.densities("tune", candidates, self.anchors), 0)

    def _by_share(self, heights: Floats) -> Floats:
        mixed = [(1 - share) * heights + share * self._wide for share in self._shares]
        return self.anchors.mean(np.log(np.maximum(self.unit * np.array(mixed), 1e-300)))

    def loss(self, candidates: Floats) -> Floats:
        return -self._by_share(self._heights(candidates)).max(axis=0)

    def best(self, candidates: Floats) -> tuple[float, int]:
        """The best score in the units of y, and which candidate has it."""
        losses = self.loss(candidates)
        return -float(losses.min()) - self._log_scale, int(losses.argmin())

    def settle(self, bandwidths: Floats) -> tuple[float, float, float]:
        """The best score in the units of y at these bandwidths, with its wide share and prior rows."""
        flat = np.r_[bandwidths[0], self.criterion.training.regressors.widest]
        own, marginal = self._heights(np.array([bandwidths, flat]))
        (masses,) = self.criterion.masses("tune", bandwidths[None], self.anchors)
        # Without regressors nothing can be shrunk, and rounding error must not choose.
        counts = _PRIOR_ROWS if len(bandwidths) > 1 else _PRIOR_ROWS[:1]
        shrunk = [own + prior_shares(rows, masses) * (marginal - own) for rows in counts]
        scores = self._by_share(np.array(shrunk))
        share, count = np.unravel_index(scores.argmax(), scores.shape)
        return float(scores.max()) - self._log_scale, float(self._shares[share]), counts[count]


class _Tuner:
    def __init__(
        self,
        runner: Runner,
        family: Family,
        x: Floats,
        unadjusted: Training,
        design: RowDesign,
        settings: Settings,
        anchors: Anchors,
    ) -> None:
        self._runner, self._x, self._unadjusted, self._anchors = runner, x, unadjusted, anchors
        self._family, self._design = family, design
        # The log score needs a positive density, which a fourth-order kernel does not give.
        self.kernel = "gaussian" if settings.kernel == "gaussian4" else settings.kernel
        self._rows = np.sort(np.random.default_rng(settings.seed).permutation(len(x))[:_SEARCH_ROWS])
        self._search_anchors = Anchors.draw(
            unadjusted.y[unadjusted.places[self._rows], None], _SEARCH_ANCHORS, settings.seed
        ).weighted(design.take(self._rows).weights)

    def _score(self, form: _Form, rows: Ints | slice, anchors: Anchors) -> _LogScore:
        regressors = self._unadjusted.regressors
        training = self._unadjusted.of(
            self._x[rows],
            regressors.kinds,
            form.values[rows],
            regressors.ordered_kernel,
            self._design.take(rows),
        )
        criterion = Criterion(self._runner, training, self.kernel, robust=True)
        return _LogScore(self._family, criterion, anchors, form.scale[rows])

    def first_guess(self, form: _Form) -> tuple[float, _LogScore, BandwidthSpace, Floats]:
        """The best of a coarse grid, since the score can be flat far from its peak."""
        score = self._score(form, self._rows, self._search_anchors)
        rule = score.criterion.rule
        everything = np.full(self._x.shape[1], True)
        space = BandwidthSpace(rule, rule(everything, PAPER_CONSTANT), rule.training.regressors.widest > 0)
        points = [space.widened(space.origin, step) for step in (-1.5, -0.7, 0.0, 0.7, 1.5, 3.0)]
        candidates = np.array([space.bandwidths(point) for point in points])
        best, place = score.best(candidates)
        return best, score, space, points[place]

    def tune(
        self, form: _Form, score: _LogScore, space: BandwidthSpace, origin: Floats
    ) -> tuple[float, Distribution, Criterion]:
        bandwidths = minimise(score.loss, space, origin, _SEARCH_TOLERANCE)
        if len(self._rows) < len(self._x) or len(self._search_anchors) < len(self._anchors):
            score = self._score(form, slice(None), self._anchors)
        if len(self._rows) < len(self._x):
            rule = score.criterion.rule
            smoothed = rule.training.continuous
            shrink = (len(self._rows) / len(self._x)) ** (1 / (4 + smoothed.sum()))
            # At the optimal rates, λ shrinks as h² does.
            powers = np.outer([0.0, 0.5, 1.0, 1.5], np.where(smoothed, 1, 2))
            candidates = np.maximum(bandwidths * shrink**powers, rule.floors)
            bandwidths = candidates[score.best(candidates)[1]]
        best, share, rows = score.settle(bandwidths)
        model = self._family.distribution(
            score.criterion.training, bandwidths, self.kernel, share, form.adjustment, rows
        )
        return best, model, score.criterion


def estimate(
    runner: Runner,
    sample: Sample,
    selection: Selection,
    settings: Settings,
    *,
    tune: bool,
    adjust: bool,
    indexed: bool = False,
) -> Estimate:
    """A model that is `indexed` has a mean that is nearly a line, which even a few rows can learn."""
    (response,), design = sample.roles["response"], sample.design
    used, family = selection.in_use, family_of(response)
    y, n = response.values, len(response.values)
    training = training_set(response, used, selection.ordered_kernel, design)
    anchors = Anchors.draw(matrix([response, *used], n), settings.cv_anchors(n), settings.seed).weighted(
        design.weights
    )
    criterion = Criterion(runner, training, settings.kernel, settings.method.robust_spread)
    warnings = _tie_warnings(criterion.rule, response, bool(sample.roles["frequencies"])) + _copy_warnings(
        response, used
    )
    form, log_scores = _Form("response", y, np.ones(n)), {}
    model = family.distribution(
        training, selection.bandwidths[np.insert(selection.members, 0, True)], settings.kernel
    )
    if tune:
        x = matrix(used, n)
        tuner = _Tuner(runner, family, x, training, design, settings, anchors)
        guesses = [(form, tuner.first_guess(form))]
        if adjust and used and family.measurable and (indexed or n >= _FEWEST_ROWS_TO_ADJUST):
            forms = _adjusted_forms(
                runner, x, kinds_of(used), y, settings.seed, design, criterion.rule.copied > 0
            )
            adjusted = [(each, tuner.first_guess(each)) for each in forms]
            guesses += sorted(adjusted, key=lambda guess: -guess[1][0])[:1]
        tuned = [(each, *tuner.tune(each, *guess[1:])) for each, guess in guesses]
        log_scores = {each.name: score for each, score, *_ in tuned}
        form, _, model, criterion = max(tuned, key=lambda found: found[1])
    losses = criterion.losses("refine", model.bandwidths[None], anchors)[0] / form.scale[anchors.rows]
    cv, error = float(anchors.mean(losses)), float(np.sqrt(anchors.variance(losses)))
    return Estimate(model, form.values, cv, error, len(anchors), log_scores, warnings)


def _tie_warnings(rule: BandwidthRule, response: Column, counted: bool) -> list[str]:
    warnings = []
    if rule.heaped:
        warnings.append(
            f"{rule.heaped:.0%} of the rows have one and the same value of {response.name!r}. A density "
            "cannot show such a heap, so it is spread over a bandwidth that is kept from shrinking to zero."
        )
    if rule.copied and not counted:
        warnings.append(
            f"{rule.copied:.0%} of the rows repeat another row in every column of the model. That misleads "
            "cross-validation, so bandwidths are kept from shrinking to zero. Remove accidental duplicates."
        )
    return warnings


def _copy_warnings(response: Column, used: Sequence[Column]) -> list[str]:
    ranks = mid_ranks(response.values[None])[0]
    return [
        f"{column.name!r} copies the response {response.name!r}, up to a recoding, so the model only "
        "repeats it. Leave it out with `exclude`."
        for column in used
        if abs(np.corrcoef(ranks, mid_ranks(column.values[None])[0])[0, 1]) > 1 - 1e-9
    ]
