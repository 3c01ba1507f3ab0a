"""Steps in a smooth regression: how likely each is, where it may lie, and the fit averaged over that.

A priori, any place is as likely as another, and a step's height is of the order of the spread of y. Nothing
is selected: a doubtful step widens the band, and a sure one sharpens the curve. A step may keep to one side
of an earlier one, or to one level of a factor.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from distcde.effects.numerics.penalised_groups import GroupRidge, Posterior
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import DISCOVERY_RATE, FEW, MANY, MOST_VALUES

# The prior odds of one more step. They make a curve with no step as likely as one with any.
_PRIOR_ODDS = 0.5
# Each step costs a fit, and a longer staircase is close to a slope.
_MOST_STEPS = 6
# A step is placed to within one of this many cells of a column, which bounds the memory of the search.
_CELLS = 4096
# Steps and products cost a fit or a square, so only this many leading columns, levels or cosines get them.
LEADING = 4
# A step is tried at these quantiles of its place's posterior, as normal deviates.
_PLACES = np.linspace(-2.5, 2.5, 11)
_MEDIAN = len(_PLACES) // 2
_RELATIONS = {">": operator.gt, "<=": operator.le, "==": operator.eq}

Box = list[tuple[int, str, float]]
"""Conditions that must all hold, each of a column, a relation and a value."""


def inside(box: Box, x: Floats) -> Floats:
    """1 for the rows of `x` (columns, n) that meet the conditions, and 0 for the others."""
    met = np.ones(x.shape[1])
    for column, relation, value in box:
        met *= _RELATIONS[relation](x[column], value)
    return met


@dataclass(frozen=True)
class ChangePoint:
    """`log_odds`, `penalties` and `noise` are those of the model with this step and the ones before it.

    `boxes` are the rows above the step, at each of its `_PLACES`.
    """

    column: int
    boxes: list[Box]
    log_odds: float
    penalties: Floats
    noise: float


class _Candidates:
    """The steps between each two neighbouring cells of one column, among the rows of a `region`.

    The region is a box for each of the `_PLACES`, since an earlier step may bound it.
    """

    def __init__(self, x: Floats, weights: Floats, column: int, region: list[Box]) -> None:
        self.column, self._region = column, region
        rows = (inside(region[_MEDIAN], x) > 0) & (weights > 0)
        seen = np.sort(x[column, rows])
        self._centres = np.unique(seen[np.linspace(0, len(seen) - 1, min(len(seen), _CELLS)).astype(int)])
        cuts = self._centres[:-1] + np.diff(self._centres) / 2
        self._cells = np.searchsorted(cuts, x[column]).astype(np.int16) * rows
        self._share = weights @ rows
        below = np.searchsorted(seen, cuts, side="right")
        # A step with hardly a row beyond it would only fit an outlier.
        self.allowed = np.flatnonzero(np.minimum(below, len(seen) - below) >= FEW)

    def term(self, place: int) -> Floats:
        return 1.0 * (self._cells > self.allowed[place])

    def cusum(self, ridge: GroupRidge) -> float:
        """The largest cumulative sum of the residuals, in proportion to its standard error."""
        return float(np.abs(self._above(ridge.weights * ridge.residuals)).max() / np.sqrt(self._share))

    def log_factors(
        self, ridge: GroupRidge, penalties: Floats, fitted: GroupRidge, sampling: Sampling
    ) -> tuple[Floats, Floats]:
        """Each step's Bayes factor beside `ridge`, and the noise there by the residuals of `fitted`."""
        weights, inverse = ridge.weights, np.linalg.inv(ridge.gram + np.diag(penalties))
        shared = np.array([self._above(weights * each) for each in ridge.features])
        smoothed = inverse @ shared
        information = np.maximum(self._above(weights) - np.sum(shared * smoothed, axis=0), 0)
        score = self._above(weights * ridge.y) - ridge.moments @ smoothed

        # Noise may be greater in one stretch, or shared in clusters. It is measured at some of the places.
        probes = np.unique(np.linspace(0, len(score) - 1, MANY).astype(int))
        left = np.array([*map(self.term, probes)]) - smoothed[:, probes].T @ ridge.features
        variances = sampling.variance(left * (weights * fitted.residuals), weights)
        local = variances / np.maximum(left**2 @ weights, 1e-300)
        noise = np.fmax(np.interp(np.arange(len(score)), probes, local), fitted.noise)

        prior = noise / max(weights @ ridge.y**2, 1e-300)
        return (score**2 / (noise * (information + prior)) - np.log1p(information / prior)) / 2, noise

    def boxes(self, log_factors: Floats) -> list[Box]:
        """At the quantiles of the place. Between two neighbouring values, the data cannot say where it is."""
        chances = softmax(log_factors)
        reached, levels = np.cumsum(chances), ndtr(_PLACES)
        places = np.searchsorted(reached, levels)
        low, high = (self._centres[self.allowed[places] + side] for side in (0, 1))
        cuts = high - (high - low) * (reached[places] - levels) / chances[places]
        return [[*box, (self.column, ">", cut)] for box, cut in zip(self._region, cuts.tolist(), strict=True)]

    def _above(self, values: Floats) -> Floats:
        sums = np.bincount(self._cells, values, len(self._centres))
        return (sums.sum() - np.cumsum(sums))[self.allowed]


def find_steps(
    smooth: GroupRidge, x: Floats, numbers: Sequence[int], levels: Sequence[Box], sampling: Sampling
) -> list[ChangePoint]:
    """In the columns `numbers` of `x`, one after another, each given those before it."""

    def within(regions: list[list[Box]], columns: Sequence[int]) -> list[_Candidates]:
        every = (_Candidates(x, smooth.weights, column, each) for each in regions for column in columns)
        return [each for each in every if len(each.allowed)]

    candidates = within([[box] * len(_PLACES) for box in ([], *levels)], numbers)
    height = max(float(smooth.weights @ smooth.y**2) / smooth.noise, 1.0)
    steps: list[ChangePoint] = []
    ridge, terms, sources, log_odds = smooth, [], [], [0.0]
    room = (MOST_VALUES // x.shape[1] - len(smooth.features)) // len(_PLACES)
    while candidates and len(steps) < np.clip(room, 1, _MOST_STEPS):
        order = np.argsort([-each.cusum(ridge) for each in candidates])
        leading = [candidates[at] for at in order[:LEADING]]
        factors = {each: each.log_factors(ridge, ridge.penalties, ridge, sampling)[0] for each in leading}
        own = max(factors, key=lambda each: _log_mean(factors[each]))
        # The smooth terms have bent to follow the step, so it is judged again once they have relaxed.
        trial = ridge.with_terms([own.term(int(factors[own].argmax()))], height)
        relaxed = trial.penalties[:-1]
        log_factors, noises = own.log_factors(ridge, relaxed, trial, sampling)
        best = int(log_factors.argmax())
        cost = ridge.log_evidence(ridge.penalties, noises[best]) - ridge.log_evidence(relaxed, noises[best])
        prior = np.log(_PRIOR_ODDS / len(candidates))
        log_odds.append(log_odds[-1] + prior + _log_mean(log_factors) - max(cost, 0))
        # A model that is so much less likely than the best lies outside its interval.
        if log_odds[-1] < max(log_odds) + np.log(DISCOVERY_RATE):
            break
        terms.append(own.term(best))
        sources.append(own)
        ridge = trial if best == factors[own].argmax() else ridge.with_terms(terms[-1:], height)
        boxes = own.boxes(log_factors)
        steps.append(ChangePoint(own.column, boxes, log_odds[-1], ridge.penalties, ridge.noise))
        below = [[*box[:-1], (own.column, "<=", box[-1][2])] for box in boxes]
        candidates += within([boxes, below], [each for each in numbers if each != own.column])

    # An early step may have wavered between its own place and that of a later one, which is now taken.
    if (count := int(np.argmax(log_odds))) > 1:
        ridge = smooth.with_terms(terms[:count], height)
        for at, own in enumerate(sources[: count - 1]):
            others = smooth.with_terms(terms[:at] + terms[at + 1 : count], height)
            penalties = np.delete(ridge.penalties, len(smooth.features) + at)
            steps[at] = replace(
                steps[at], boxes=own.boxes(own.log_factors(others, penalties, ridge, sampling)[0])
            )
    return steps


def _log_mean(logs: Floats) -> float:
    return float(logsumexp(logs) - np.log(len(logs)))


def averaged_over_steps(
    ridge: GroupRidge, steps: Sequence[ChangePoint], features: Floats, slack: float
) -> Posterior:
    """Over how many of the steps are real, and where they lie.

    `features` are those of `ridge`, and then a term for each box, column by column.
    """
    gram, moments = (features * ridge.weights) @ features.T, features @ (ridge.weights * ridge.y)
    smooth = np.arange(len(ridge.features))
    order = np.argsort(np.argsort([each.column for each in steps], kind="stable"))
    chances = softmax([0.0, *(each.log_odds for each in steps)])
    models: list[GroupRidge | ChangePoint] = [ridge, *steps]
    shares = softmax(-(_PLACES**2) / 2)
    inverse, noise = np.zeros(gram.shape), 0.0
    fits = np.zeros((len(models), len(_PLACES), len(gram)))
    for count, model in enumerate(models):
        for place, share in enumerate(chances[count] * shares):
            terms = np.r_[smooth, len(smooth) + order[:count] * len(_PLACES) + place]
            block = np.ix_(terms, terms)
            own = np.linalg.inv(gram[block] + np.diag(model.penalties / slack))
            fits[count, place, terms] = own @ moments[terms]
            inverse[block] += share * own
            noise += share * model.noise
    coefficients = inverse @ moments
    # A point on the wrong side of a step is out by its whole height, and no normal tail holds that. So for
    # the spread every place counts alike, which gives a place with a chance of 5% a weight of a quarter.
    gaps = ((fits - coefficients) * np.sqrt(chances / len(_PLACES))[:, None, None]).reshape(-1, len(gram))
    return Posterior(coefficients, inverse, noise * (inverse - inverse @ gram @ inverse) + gaps.T @ gaps)
