"""What cross-fitted models miss: shrinkage or fixed effects, then a second-order correction by each smoother.

`numerics/second_order.py` has the formula and its gate. The smoothers differ only in what they can see.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np
from scipy.special import ndtri

from distcde.data.column import Column, Name
from distcde.data.sweeps import Steps
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.design import USUAL_CLIP
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, HARMFUL_BIAS, Diagnostic
from distcde.effects.missed_columns import missed_columns
from distcde.effects.numerics.fixed_effects import absorb, recentred
from distcde.effects.numerics.level_tests import level_effects
from distcde.effects.numerics.nuisances import LEAST_PROPENSITY, Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.second_order import Correction, fitted_means
from distcde.effects.numerics.shrinkage import shrunk
from distcde.kernels.kinds import Bools, Floats, Ints, Kind, stacked
from distcde.kernels.level_means import others_means
from distcde.kernels.limits import CLEAR_Z, FEW, HELD_VALUES
from distcde.kernels.ranks import group_ids, mid_ranks, value_codes
from distcde.linear.all_columns import AllColumns
from distcde.selection.numerics.basis import MOST_TERMS

# The mean of this many residuals adds 2% to the variance of each.
_ROWS_A_CELL = 50
# With more columns, even a million rows leave each too few bins to show what a learner missed.
_MOST_GRID_COLUMNS = 6
# A grid's steps miss a part of any smooth bias, so it is taken to see this share.
_SEEN_BY_GRID = 2 / 3
# Where the columns are seen to predict one side, confounding is likely and its test weak, so this z will do.
_LIKELY_Z = 1.3


@dataclass(frozen=True, eq=False)
class Debiased:
    """Each repeat's nuisances once corrected, before any trimming or clipping.

    Attributes
    ----------
    z, gate : for each outcome, the ridge's test of the bias, and how much of its correction was made
    factor_gates : the same gate, for each factor that the treatment does not depend on
    left_out : how many rows lie in a level that lacks an arm
    """

    repeats: list[Nuisances]
    z: Floats
    gate: Floats
    factor_gates: dict[Name, Floats]
    left_out: int
    diagnostics: list[Diagnostic]

    @property
    def weights(self) -> Floats:
        """Of the first repeat. Repeats differ in them only with folds="split"."""
        return self.repeats[0].weights

    @property
    def weights_by_repeat(self) -> Floats:
        return stacked([each.weights for each in self.repeats])

    def propensities(self, row: int = 0) -> Floats:
        """One row of the treatment's, as (repeats, n)."""
        return stacked([each.propensity[row] for each in self.repeats])


@dataclass(frozen=True, eq=False)
class Smoothed:
    """One smoother's output for each repeat, as `Correction` takes it; or none, if it has nothing to see.

    Attributes
    ----------
    seen : the share of a bias that the smoother is taken to see
    by, remedy : for a warning, who predicts the residuals and what to do about it
    """

    residuals: Sequence[Floats]
    means: Sequence[Floats | None] = ()
    seen: float = 1.0
    by: str = ""
    remedy: str = ""


def debias(fit: CrossFit, repeats: Sequence[Nuisances], leads: Ints | None = None) -> Steps[Debiased]:
    """`leads` gives, for each target, the one whose gate it takes; by default its own.

    With `debias=False` the bias is measured and reported, and nothing is corrected.
    """
    data, design = fit.data, fit.design
    outcomes = slice(len(data.outcomes))
    scored = np.count_nonzero(repeats[0].weights)
    corrects = design.debias and design.form in ("aipw", "hajek")
    # Levels that the models have not seen would blur what the held-out rows say of them.
    if corrects and not (data.dosed or fit.factors.absorbed):
        repeats = [shrunk(each, Sampling(data.clusters), data.known_propensity is None) for each in repeats]
    repeats = _with_fixed_effects(fit, repeats)
    low, high = design.clip or design.trim or (USUAL_CLIP, 1 - USUAL_CLIP)
    limits = max(low, LEAST_PROPENSITY), min(high, 1 - LEAST_PROPENSITY)

    z = np.full(len(data.outcomes), np.nan)
    gates: dict[Column | str, Floats] = {}
    diagnostics: list[Diagnostic] = []
    for name, smoother in _smoothers(fit, corrects):
        smoothed = yield from smoother(repeats)
        if not smoothed.residuals:
            continue
        means = smoothed.means or [None] * len(repeats)
        corrections = [
            Correction(nuisances, residuals, limits, Sampling(fit.units), own)
            for nuisances, residuals, own in zip(repeats, smoothed.residuals, means, strict=True)
        ]
        gate: Floats = np.zeros(len(repeats[0].y))
        if corrects:
            gate = np.median([each.gate() for each in corrections], axis=0)
            gate = gate if leads is None else gate[leads]
            repeats = [each.corrected(gate) for each in corrections]
        if smoothed.means:
            # This smoother can stand in for the models, so it also updates the propensity.
            z = np.median([each.evidence(design.effect)[0, outcomes] for each in corrections], axis=0)
            if corrects:
                repeats = [
                    replace(nuisances, propensity=each.propensity())
                    for nuisances, each in zip(repeats, corrections, strict=True)
                ]
        gates[name] = gate[outcomes]
        if smoothed.remedy and not diagnostics:
            diagnostics = _check_remaining_bias(fit, corrections, smoothed, gate)
        del smoothed, means, corrections

    if design.debias:
        repeats = [each.with_constant_arms().with_risks_in_range() for each in repeats]
    factor_gates = {each.name: gates[each] for each in fit.factors.unrelated if each in gates}
    left_out = int(scored - np.count_nonzero(repeats[0].weights))
    ridge_gate = gates.get("ridge", np.zeros(len(z)))
    return Debiased(list(repeats), z, ridge_gate, factor_gates, left_out, diagnostics)


def _with_fixed_effects(fit: CrossFit, repeats: Sequence[Nuisances]) -> list[Nuisances]:
    data = fit.data
    if fit.factors.absorbed:
        columns = regressors(fit.used, len(data.weights))
        return [absorb(each, fit.factors.codes, columns) for each in repeats]
    if data.by_cluster and data.known_propensity is None and not data.dosed:
        return [recentred(each) for each in repeats]
    return list(repeats)


def regressors(columns: Sequence[Column], n: int) -> Floats:
    """Numbers as they are, and an indicator for each level of a factor but its first, while there is room."""

    def terms(column: Column) -> Iterable[Floats]:
        if column.kind != Kind.UNORDERED:
            return [column.values]
        return (1.0 * (column.values == level) for level in np.unique(column.values)[1:])

    room = min(MOST_TERMS, n // FEW, HELD_VALUES // n)
    return np.reshape([*islice(chain.from_iterable(map(terms, columns)), room)], (-1, n))


Smoother = Callable[[Sequence[Nuisances]], Steps[Smoothed]]


def _smoothers(fit: CrossFit, corrects: bool) -> Iterator[tuple[Column | str, Smoother]]:
    """In the order in which they are applied, each to what the one before has left."""
    # Where whole clusters were treated, the rows of a level or a cell say nothing about the treatment.
    by_row = not fit.data.by_cluster
    if corrects and by_row:
        for column in fit.factors.unrelated:
            yield column, partial(_level_means, value_codes(column.values))
    if fit.ridge is not None and fit.data.known_propensity is None:
        yield "ridge", partial(_ridge, fit.ridge, corrects, fit.data.dosed)
    if corrects and by_row and fit.data.known_propensity is None and fit.sample.tall:
        yield "missed", partial(_missed_means, fit)
    if (
        by_row
        and fit.data.known_propensity is None
        and (cells := _grid(fit.used, fit.data.weights > 0)) is not None
    ):
        yield "grid", partial(_cell_means, cells, fit.units)


def _level_means(codes: Ints, repeats: Sequence[Nuisances]) -> Steps[Smoothed]:
    """The mean of the level's other rows. A few rows make a noisy mean, so the levels must clearly differ."""
    yield from ()  # It needs no worker, but is a procedure as every smoother is.
    smoothed = [others_means(each.centred_residuals(), each.weights, codes, None) for each in repeats]
    first = repeats[0].centred_residuals()
    for row in range(len(repeats[0].treatment), len(first)):
        if not level_effects(first[row], codes)[0] > CLEAR_Z:
            for each in smoothed:
                each[row] = 0
    return Smoothed(smoothed)


def _ridge(ridge: AllColumns, corrects: bool, dosed: bool, repeats: Sequence[Nuisances]) -> Steps[Smoothed]:
    """Ridge regression on every column, which sees many weak confounders that no selection finds."""
    rows = np.vstack([part for each in repeats for part in (each.centred_residuals(), fitted_means(each))])
    smoothed, seen = yield from ridge.smooth(rows, np.mean([each.weights for each in repeats], axis=0))
    count = len(repeats[0].treatment) + len(repeats[0].y)
    by_repeat = np.split(smoothed, len(repeats))
    if seen < 1:
        remedy = "The rows are too few to adjust for so many: give scores of them as `covariates`"
        remedy += "." if dosed else ", or give `propensity` if the treatment was randomised."
    elif corrects:
        remedy = "Name the confounders that you know of in `given`."
    else:
        remedy = "The default method and learners adjust for that, as does debias=True."
    residuals = [each[:count] for each in by_repeat]
    means = [each[count:] for each in by_repeat]
    return Smoothed(residuals, means, seen, f"the {ridge.count:,} columns together", remedy)


def _missed_means(fit: CrossFit, repeats: Sequence[Nuisances]) -> Steps[Smoothed]:
    """The means of the other rows in the bins of each column that selection missed, one after another."""
    first = repeats[0].of_targets(slice(len(fit.data.outcomes)))
    found = yield from missed_columns(fit, first.centred_residuals() * first.weights)
    smoothed = []
    for each in repeats if found else ():
        residuals = each.centred_residuals()
        smoothed.append(np.zeros(residuals.shape))
        for bins in found:
            smoothed[-1] += others_means(residuals - smoothed[-1], each.weights, bins, fit.units)
    return Smoothed(smoothed)


def _cell_means(cells: Ints, units: Ints | None, repeats: Sequence[Nuisances]) -> Steps[Smoothed]:
    """The mean of the other rows in a cell of the grid, which sees detail that the learners smooth away."""
    yield from ()
    return Smoothed(
        [others_means(each.centred_residuals(), each.weights, cells, units) for each in repeats],
        seen=_SEEN_BY_GRID,
        by="means within fine cells of the columns in use",
        remedy="Compare other learners, through `propensity_model` and `outcome_model`.",
    )


def _grid(columns: Sequence[Column], counted: Bools) -> Ints | None:
    """Each row's cell, in a grid over the ranks of as many leading columns as can each be cut in two."""
    if not columns:
        return None
    n = int(counted.sum())
    room = n / _ROWS_A_CELL
    if room < 2:
        return None
    leading = columns[: min(_MOST_GRID_COLUMNS, int(np.log2(room)))]
    leading = leading if counted.all() else [each.take(counted) for each in leading]
    counts = {column: len(np.unique(column.values)) for column in leading}
    axes = []
    for done, column in enumerate(sorted(leading, key=counts.__getitem__)):
        bins = max(int(room ** (1 / (len(leading) - done))), 2)
        coarse = counts[column] <= bins
        axes.append(column.values if coarse else np.floor(bins * mid_ranks(column.values[None])[0]))
        room /= min(bins, counts[column])
    cells = np.zeros(len(counted), np.int64)
    cells[counted] = group_ids(axes, n)
    return cells


def _check_remaining_bias(
    fit: CrossFit, corrections: Sequence[Correction], smoothed: Smoothed, gate: Floats
) -> list[Diagnostic]:
    """The smoother sees the share `seen` of a bias, and `gate` of that was removed."""
    # One wild weight can hide what the overlap weights show.
    effects = fit.design.effect, "ato"
    evidence = np.median([[each.evidence(effect) for effect in effects] for each in corrections], axis=0)
    z, bias = evidence[:, 0], evidence[:, 1]
    clear = -ndtri(FALSE_ALARMS)
    predictable = np.median([each.predictable for each in corrections], axis=0) > clear
    of_treatment, of_targets = np.split(predictable, [len(predictable) - len(gate)])
    shown = np.abs(z) > np.where(of_treatment.any() | of_targets, _LIKELY_Z, clear)
    harmful = np.abs(bias) * (1 / smoothed.seen - gate) > HARMFUL_BIAS
    diagnostics = []
    for outcome, both in zip(fit.data.outcomes, (z * shown * harmful).T, strict=False):
        if worst := max(both, key=abs):
            message = (
                f"The effect on {outcome.name!r} {'is still' if abs(worst) > clear else 'may still be'} "
                f"confounded, and its interval leaves that bias out: {smoothed.by} predict what the models "
                f"left of both treatment and outcome (z = {worst:.1f}). The estimate is probably too "
                f"{'high' if worst > 0 else 'low'}. {smoothed.remedy}"
            )
            diagnostics.append(Diagnostic("leftover_confounding", message))
    return diagnostics
