"""What cross-fitted models miss: fixed effects, shared factors, columns left out, and fine detail."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from distcde.data.column import Column, Encoding
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.factors import Factors
from distcde.effects.design import Design, Draw
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.fixed_effects import absorb, recentred
from distcde.effects.numerics.level_tests import level_effects
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.second_order import DoseLeftover, Leftover, residual_rows
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints, Kind, stacked
from distcde.kernels.level_means import others_means
from distcde.kernels.ranks import group_ids, mid_ranks, value_codes
from distcde.linear.all_columns import AllColumns
from distcde.linear.numerics.row_spaces import RowSpace

_CLEAR = 3.0
_ROWS_A_LINE, _MOST_LINES, _LINE_CELLS = 10, 150, 2**25
# A warning needs this z, and a bias of this many standard errors that may remain. Where the columns are
# seen to predict one side, confounding is likely and the test weak, so far less z will do.
_ALARM, _LIKELY_ALARM, _PREDICTS, _CELL_ALARM, _HARM = 2.6, 1.3, 2.3, 3.0, 0.75
_CELLS_FROM_ROWS, _ROWS_A_CELL, _MOST_CELL_COLUMNS = 20_000, 50, 6


@dataclass(frozen=True, eq=False)
class Mended:
    """
    Attributes
    ----------
    z, share : for each outcome, the test of leftover confounding, and how much of its correction was made
    predictors : factors that the treatment does not depend on, with how far each outcome's means use them
    left_out : how many rows lie in a level that has only one arm
    """

    fits: list[ArmFit]
    z: Floats
    share: Floats
    predictors: dict[Any, Floats]
    left_out: int
    diagnostics: list[Diagnostic]

    @property
    def weights(self) -> Floats:
        """Of the first repeat, before any trimming. Repeats differ in them only with folds="split"."""
        return self.fits[0].weights

    @property
    def weights_by_repeat(self) -> Floats:
        return stacked([each.weights for each in self.fits])

    @property
    def propensities(self) -> Floats:
        return stacked([each.propensity for each in self.fits])


class Mender:
    def __init__(
        self, runner: Runner, sample: Sample, data: CausalData, design: Design, factors: Factors
    ) -> None:
        """`sample` holds the candidates that the models may use."""
        self._subjects, self._design, self._factors = data, design, factors
        self._runner = runner
        units, codes = data.clusters, tuple(factors.codes)
        if codes and (units is None or group_ids([codes[0], units], sample.n).max() > codes[0].max()):
            units = codes[0]  # Taking out a level's mean ties its rows together.
        space = RowSpace(data.weights, units, codes, data.by_cluster and not codes)
        self._learnt = data.known_propensity is None
        self._all = AllColumns.of(runner, sample, space, design.seed(Draw.LEFTOVER)) if self._learnt else None
        low, high = design.clip or design.trim or (0.01, 0.99)
        self._sampling, self._limits = Sampling(units), (max(low, 1e-6), min(high, 1 - 1e-6))
        self._leftover = DoseLeftover if data.dosed else Leftover
        self._corrects = design.debias and design.form in ("aipw", "hajek")

    def components(self) -> list[Column]:
        """Those that the treatment depends on. One stands in for many noisy proxies of the same thing."""
        if self._all is None or not self._design.debias or self._design.select == "none":
            return []
        d, found = self._subjects.exposures, []
        for place, scores in enumerate(follow(self._runner, self._all.components()), start=1):
            terms = (scores - scores.mean()) * (d - d.mean(axis=1, keepdims=True))
            if np.any(abs(terms.sum(axis=1)) > _CLEAR * np.linalg.norm(self._sampling.totals(terms), axis=1)):
                found.append(Column(Encoding(f"(principal component {place})", Kind.CONTINUOUS), scores))
        return found

    def __call__(
        self, fits: Sequence[ArmFit], columns: Sequence[Column], leads: Ints | None = None
    ) -> Mended:
        """`columns` are those that the models used, the most important first.

        The fits may hold other targets after the outcomes. `leads` gives, for each target, the one whose
        evidence says how far to correct it.
        """
        fits, none, told = list(fits), np.zeros(len(fits[0].y)), slice(len(self._subjects.outcomes))
        leads = np.arange(len(none)) if leads is None else leads
        scored = np.count_nonzero(fits[0].weights)
        if self._factors.absorbed:
            fits = [absorb(each, self._factors.codes, _lines(columns, len(each.weights))) for each in fits]
        elif self._subjects.by_cluster and self._learnt and not self._subjects.dosed:
            fits = [*map(recentred, fits)]
        predictors = {}
        for column in self._factors.unrelated if self._corrects and not self._subjects.by_cluster else ():
            fits, made = self._with_level_means(fits, value_codes(column.values))
            predictors[column.name] = made[told]
        z: Floats = np.nan * none
        share: Floats = none
        diagnostics: list[Diagnostic] = []
        if self._all is not None:
            fits, z, share, diagnostics = self._with_all_columns(self._all, fits, leads)
        if self._learnt and columns and scored >= _CELLS_FROM_ROWS and not self._subjects.by_cluster:
            fits, about_cells = self._with_cells(fits, _cells(columns), leads)
            diagnostics = diagnostics or about_cells
        left_out = int(scored - np.count_nonzero(fits[0].weights))
        return Mended(fits, z[told], share[told], predictors, left_out, diagnostics)

    def _with_level_means(self, fits: list[ArmFit], codes: Ints) -> tuple[list[ArmFit], Floats]:
        found = [self._by_levels(each, codes, None) for each in fits]
        rows = residual_rows(fits[0])[1:]
        helps = np.sum((rows - found[0].smoothed[1:]) ** 2, axis=1) < np.sum(rows**2, axis=1)
        related = np.array([level_effects(row, codes)[0] > _CLEAR for row in rows])
        share = related * np.maximum(helps, np.median([each.share() for each in found], axis=0))
        return [each.corrected(share) for each in found], share

    def _by_levels(self, fit: ArmFit, codes: Ints, units: Ints | None) -> Leftover:
        return self._leftover(
            fit, others_means(residual_rows(fit), fit.weights, codes, units), self._limits, self._sampling
        )

    def _with_all_columns(
        self, columns: AllColumns, fits: list[ArmFit], leads: Ints
    ) -> tuple[list[ArmFit], Floats, Floats, list[Diagnostic]]:
        weights = np.mean([each.weights for each in fits], axis=0)
        smoothed, held = follow(
            self._runner,
            columns.smooth(
                np.vstack(
                    [part for each in fits for part in (residual_rows(each), self._leftover.means(each))]
                ),
                weights,
            ),
        )
        del weights
        found = [
            self._leftover(fit, own[: 1 + len(fit.y)], self._limits, self._sampling, own[1 + len(fit.y) :])
            for fit, own in zip(fits, np.split(smoothed, len(fits)), strict=True)
        ]
        z, _, share = self._measured(found, leads)
        diagnostics = self._unmended(found, columns.count, held, share)
        if self._corrects:
            fits = [replace(each.corrected(share), propensity=each.propensity()) for each in found]
        return fits, z, share, diagnostics

    def _unmended(
        self, found: Sequence[Leftover], count: int, held: float, share: Floats
    ) -> list[Diagnostic]:
        """The ridge sees the share `held` of a diffuse bias, and `share` of that was removed."""
        # One wild weight can hide what the overlap weights show.
        z, bias = (
            np.median(
                [[measure(each, effect) for effect in (self._design.effect, "ato")] for each in found], axis=0
            )
            for measure in (Leftover.z, Leftover.bias)
        )
        predictable = np.median([each.predictable() for each in found], axis=0) > _PREDICTS
        alarm = np.abs(z) > np.where(predictable[0] | predictable[1:], _LIKELY_ALARM, _ALARM)
        z = z * (alarm & (np.abs(bias) * (1 / held - share) > _HARM))
        remedy = "The default method and learners adjust for that."
        if self._corrects:
            remedy = "Name the confounders that you know of in `given`."
        if held < 1:
            remedy = "The rows are too few to adjust for so many: give scores of them as `covariates`" + (
                "." if self._subjects.dosed else ", or give `propensity` if the treatment was randomised."
            )
        return [
            Diagnostic(
                "leftover_confounding",
                f"The effect on {outcome.name!r} {'is still' if abs(worst) > _ALARM else 'may still be'} "
                f"confounded, and its interval leaves that bias out: the {count:,} columns together predict "
                f"what the models left of both treatment and outcome (z = {worst:.1f}). The estimate is "
                f"probably too {'high' if worst > 0 else 'low'}. {remedy}",
            )
            for outcome, both in zip(self._subjects.outcomes, z.T, strict=False)
            if (worst := max(both, key=abs))
        ]

    def _with_cells(
        self, fits: list[ArmFit], cells: Ints, leads: Ints
    ) -> tuple[list[ArmFit], list[Diagnostic]]:
        found = [self._by_levels(each, cells, self._sampling.clusters) for each in fits]
        z, bias, share = self._measured(found, leads)
        diagnostics = [
            Diagnostic(
                "leftover_confounding",
                "With so many rows, the models' error matters beside the standard error of the effect on "
                f"{outcome.name!r}: within fine cells of the columns in use they leave a bias of "
                f"{abs(size):.1f} standard errors (z = {each:.1f}). "
                f"{'That much was removed, but more' if self._corrects else 'More'} may lie in finer "
                "detail, which the interval leaves out. Compare other learners, through `propensity_model` "
                "and `outcome_model`.",
            )
            for outcome, each, size in zip(self._subjects.outcomes, z, bias, strict=False)
            if abs(each) > _CELL_ALARM and abs(size) > 2 * _HARM
        ]
        return [each.corrected(share) for each in found], diagnostics

    def _measured(self, found: Sequence[Leftover], leads: Ints) -> tuple[Floats, Floats, Floats]:
        effect = self._design.effect
        z, bias, share = np.median(
            [[each.z(effect), each.bias(effect), each.share()] for each in found], axis=0
        )
        return z, bias, share[leads] * self._corrects


def _lines(columns: Sequence[Column], n: int) -> Floats:
    """Numbers as they are, and a mark for each level of a factor but its first, while there is room."""

    def terms(column: Column) -> Iterable[Floats]:
        if column.kind != Kind.UNORDERED:
            return [column.values]
        return (1.0 * (column.values == level) for level in np.unique(column.values)[1:])

    room = min(_MOST_LINES, n // _ROWS_A_LINE, _LINE_CELLS // n)
    return np.reshape([*islice(chain.from_iterable(map(terms, columns)), room)], (-1, n))


def _cells(columns: Sequence[Column]) -> Ints:
    """A grid over the ranks of the leading columns, with a few dozen rows to a cell."""
    n, leading = len(columns[0].values), columns[:_MOST_CELL_COLUMNS]
    room, axes = n / _ROWS_A_CELL, []
    counts = {column: len(np.unique(column.values)) for column in leading}
    for done, column in enumerate(sorted(leading, key=counts.__getitem__)):
        bins = max(int(room ** (1 / (len(leading) - done))), 2)
        axes.append(
            column.values if counts[column] <= bins else np.floor(bins * mid_ranks(column.values[None])[0])
        )
        room /= min(bins, counts[column])
    return group_ids(axes, n)
