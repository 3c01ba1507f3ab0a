"""The effect on a cohort's rows in one period, from the three other samples made to resemble them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from distcde.data.column import Name
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Diagnostic
from distcde.effects.numerics.inference import NEWTON_STEPS
from distcde.effects.panel.cell_scores import bounded_odds
from distcde.effects.panel.cross_sections import CellRows, CrossSections, Side
from distcde.effects.panel.did_study import (
    CellEffects,
    ControlSupport,
    DidStudy,
    balance_of,
    step_of,
    unmatched_terms,
)
from distcde.effects.panel.panel_covariates import values_of
from distcde.effects.panel.panel_layout import Cell, Comparison
from distcde.effects.panel.section_covariates import SIDE_NAMES, SectionAdjustment, four_means
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import level_means, level_sums
from distcde.kernels.limits import FEW, HELD_VALUES, LEAST_DRAWS, ROUNDING
from distcde.kernels.ranks import group_ids, value_codes
from distcde.kernels.row_design import effective_size
from distcde.linear.numerics.held_out_ridge import light_penalty

# With which each side's mean enters a difference in differences.
_SIGNS = np.array([1, -1, -1, 1])


@dataclass(frozen=True, eq=False)
class Imputation:
    """Least squares on the three other sides, which predicts the cohort's later rows. It is a weighting too.

    Attributes
    ----------
    weights : of the fit, and so zero in the rows that it predicts
    shares : of those rows in the effect
    basis : (terms, rows) measured from their groups' means, and orthonormal under the weights and the penalty
    penalty : the ridge penalty, in that basis
    signed : the effect is the sum of these times the outcomes
    """

    groups: Ints
    weights: Floats
    shares: Floats
    basis: Floats
    penalty: Floats
    signed: Floats

    @classmethod
    def of(cls, terms: Floats, penalties: Floats, groups: Ints, weights: Floats, target: Bools) -> Self:
        """Each group has an intercept. Of `terms`, which are overwritten, earlier ones have precedence."""
        shares, weights = weights * target / (weights @ target), weights * ~target
        for term in terms:
            term -= level_means(term, weights, groups)
        whitening = _whitening(terms * weights @ terms.T + np.diag(penalties), ROUNDING * weights.sum())
        basis = whitening @ terms
        of_groups = (np.bincount(groups, shares) / np.bincount(groups, weights))[groups]
        signed = shares - weights * (basis @ shares @ basis + of_groups)
        return cls(groups, weights, shares, basis, whitening * penalties @ whitening.T, signed)

    def solve(self, y: Floats) -> tuple[Floats, Floats]:
        """For each row of `y`, the effect; and the residuals, which in the target are measured from it."""
        left = y - level_means(y, self.weights, self.groups)
        left -= (left * self.weights) @ self.basis.T @ self.basis
        value = left @ self.shares
        return value, left - value[:, None] * (self.shares > 0)

    def leverages(self, draws: Ints) -> Floats:
        """The share of each draw's variance that its residuals hide. For a single row, it is that of HC2."""
        own = self.signed * (self.weights > 0)
        along = np.array([np.bincount(draws, own * each) for each in self.basis])
        hidden = np.sum(along**2, axis=0)
        if self.penalty.any():
            hidden += np.sum(along * (self.penalty @ along), axis=0)
        pairs = group_ids([draws, self.groups], len(draws))
        by_group = own * np.bincount(pairs, own)[pairs] / np.bincount(self.groups, self.weights)[self.groups]
        whole = np.bincount(draws, own**2 / np.where(self.weights > 0, self.weights, 1))
        hidden = (hidden + np.bincount(draws, by_group)) / np.maximum(whole, 1e-300)
        in_target = np.bincount(draws, self.shares)
        return np.where(in_target > 0, in_target, hidden).clip(0, 1)

    @property
    def reach(self) -> float:
        """As in `Calibration`. The first term is the period's intercept."""
        farthest = np.sqrt(np.einsum("tr,tr->r", self.basis[1:], self.basis[1:])[self.weights > 0].max())
        return float(np.linalg.norm(self.basis[1:] @ self.shares) / max(farthest, ROUNDING))


def _whitening(gram: Floats, least: float) -> Floats:
    """Gram-Schmidt on the coefficients. It skips a term of which no more than `least` is left."""
    found, count = np.zeros(gram.shape), 0
    for place in range(len(gram)):
        left = -(found[:count] @ gram[place]) @ found[:count]
        left[place] += 1
        if (size := left @ gram @ left) > least:
            found[count] = left / np.sqrt(size)
            count += 1
    return found[:count]


def _odds_weights(log_odds: Floats, sides: Ints, survey: Floats, bounded: bool) -> Floats:
    """Each other side's odds of being in the target, by a logistic regression on the learnt log odds.

    The slopes have a standard normal prior, so that scores which hardly vary leave the weights even. As
    in a panel, a few treated rows show no odds.
    """
    weights = survey / level_means(survey, np.ones(len(sides)), sides)
    enough = np.count_nonzero(sides == Side.COHORT_AFTER) >= FEW
    for side in range(Side.COHORT_AFTER) if len(log_odds) and enough else ():
        pair = (sides == side) | (sides == Side.COHORT_AFTER)
        target, own = sides[pair] != side, weights[pair]
        x = np.vstack([np.ones(len(own)), log_odds[:, pair] - log_odds[:, pair].mean(axis=1, keepdims=True)])
        slopes, prior = np.zeros(len(x)), 1.0 * (np.arange(len(x)) > 0)
        for _ in range(NEWTON_STEPS):
            chances = expit(slopes @ x)
            curvature = x * (own * chances * (1 - chances)) @ x.T + np.diag(prior)
            step = np.linalg.solve(curvature, x @ (own * (target - chances)) - prior * slopes)
            slopes += step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < ROUNDING:
                break
        tilted = own * np.exp(slopes @ x)
        tilted = (bounded_odds(tilted, own, target) if bounded else tilted)[~target]
        weights[sides == side] = tilted / tilted.mean()
    return weights


def _regressors(
    common: Floats, within_arms: Floats, terms: Floats, spread: Floats, sides: Ints
) -> tuple[Floats, Floats]:
    """The terms of an `Imputation`, and their penalties. All come standardised.

    Each of `terms` has one slope for all sides, then another for the later period and one for the cohort, as
    far as those have rows for it. The many `spread` terms are held back only as much as the rows demand.
    """
    later, cohort, sizes = sides % 2, sides // 2, np.bincount(sides)
    fewer = int(sizes[:2].min())
    terms = terms[: fewer // 2]
    by_cohort = np.vstack([within_arms, terms])[: sizes[Side.COHORT_BEFORE] // LEAST_DRAWS]
    exact = [later[None], common, within_arms, terms, terms * later, by_cohort * cohort]
    penalty, _ = light_penalty(max(len(spread), 1), 1.5 * fewer)
    counts = [sum(map(len, exact)), 2 * len(spread)]
    return np.vstack([*exact, spread * later, spread * (1 - later)]), np.repeat([0, penalty], counts)


def _standardised(terms: Floats) -> Floats:
    terms = terms - terms[:, :1]  # This leaves a constant with no rounding error.
    terms -= terms.mean(axis=1, keepdims=True)
    return terms / np.maximum(terms.std(axis=1, keepdims=True), 1e-300)


@dataclass(frozen=True, eq=False)
class SectionFit:
    """Some outcomes in one repeat. `influence` and `residuals` are (outcomes, rows), `leverages` by draw."""

    value: Floats
    influence: Floats
    residuals: Floats
    signed: Floats
    leverages: Floats
    reach: float = 0.0
    unmatched: Sequence[Name] = ()

    @classmethod
    def of(cls, fit: Imputation, y: Floats, draws: Ints) -> Self:
        value, residuals = fit.solve(y)
        return cls(value, residuals * fit.signed, residuals, fit.signed, fit.leverages(draws), fit.reach)


@dataclass(frozen=True, eq=False)
class SectionStudy(DidStudy):
    layout: CrossSections
    adjustment: SectionAdjustment

    @property
    def adjusts(self) -> bool:
        return super().adjusts or bool(self.adjustment.within_arms or self.adjustment.of_clusters)

    def unadjusted(self) -> Self:
        return replace(super().unadjusted(), adjustment=SectionAdjustment())

    def effects(self, comparison: Comparison, checked: bool) -> Steps[CellEffects]:
        layout, design, adjustment, (cell,) = self.layout, self.design, self.adjustment, comparison.cells
        own = layout.rows_of(cell, comparison.mask(len(layout.weights)))
        rows, sides, survey = own.rows, own.sides, layout.row_weights[own.rows]
        draws = value_codes(layout.units[rows]) if layout.clustered else np.arange(len(rows))
        y = np.array([each.values[rows] for each in self.outcomes])
        diagnostics: list[Diagnostic] = []
        if textbook := not design.debias and self.adjusts:
            adjustment, repeats = yield from four_means(self, own, checked)
            plain = self._fit(SectionAdjustment(), cell, own, y, draws, 0, 0)
            fits = [[_stationary(plain, y, sides, *each)] for each in repeats]
            diagnostics = adjustment.diagnostics
        elif adjustment.scores:  # Each repeat and outcome has scores, and so weights, of its own.
            fits = [
                [self._fit(adjustment, cell, own, y[[at]], draws, repeat, at) for at in range(len(y))]
                for repeat in range(design.repeats)
            ]
        else:
            fits = [[self._fit(adjustment, cell, own, y, draws, 0, 0)]] * design.repeats

        # What a few draws hide of their variance is borrowed. What many hide is restored from the rest of it.
        sizes = [effective_size(np.bincount(draws, survey * (sides == side))) for side in Side]
        small = min(sizes[2:]) < FEW * (1 - ROUNDING)
        spreads = [[_Spread.of(self, cell, own, draws, fit, small) for fit in each] for each in fits]
        units, first = comparison.units, fits[0][0]
        places = np.searchsorted(units, layout.units[rows])

        def by_unit(influence: Floats) -> Floats:
            return np.array([[np.bincount(places, row, len(units)) for row in each] for each in influence])

        def gathered(name: str, parts: Sequence[Sequence[object]] = spreads) -> Floats:
            return np.array([np.concatenate([getattr(one, name) for one in each]) for each in parts])

        later = sides % 2 == 1
        weighted = np.abs(first.signed) * (sides == Side.CONTROLS_AFTER)
        balance = {}
        if cell.event >= 0:
            columns = [each.take(rows[later]) for each in adjustment.columns]
            balancing = (first.signed * _SIGNS[sides])[later]
            balance = balance_of(columns, sides[later] == Side.COHORT_AFTER, survey[later], balancing)
        support = ControlSupport(
            controls=sizes[Side.CONTROLS_AFTER],
            weighted=effective_size(np.bincount(draws, weighted)),
            heaviest=float(np.abs(np.bincount(draws, first.signed * (sides == Side.CONTROLS_AFTER))).max()),
            degrees=spreads[0][0].degrees if design.debias else None,
            reach=0.0 if textbook else max(each.reach for each in fits[0]),
            unmatched=list(dict.fromkeys(name for each in fits[0] for name in each.unmatched)),
            balance=balance,
        )
        return CellEffects(
            cells=[cell],
            units=units,
            values=gathered("value", fits)[..., None],
            influence=by_unit(gathered("influence"))[:, :, None],
            allowances=gathered("allowance")[..., None],
            borrowed=gathered("borrowed")[:, :, None] if small else None,
            scales=gathered("scale")[..., None],
            scale_influence=by_unit(gathered("scale_influence")) * (cell.event >= 0),
            steps=np.array([step_of(first.signed[sides // 2 == arm]) for arm in (0, 1)]),
            support=support,
            usage=adjustment.usage(self.sample),
            learnt_from=adjustment.learnt_from,
            diagnostics=diagnostics + _check_weights(first.signed, sides, survey, list(balance)),
        )

    def _fit(
        self,
        adjustment: SectionAdjustment,
        cell: Cell,
        own: CellRows,
        y: Floats,
        draws: Ints,
        repeat: int,
        at: int,
    ) -> SectionFit:
        rows, sides, layout = own.rows, own.sides, self.layout
        log_odds: Floats = np.empty((0, len(rows)))
        learnt = log_odds
        if adjustment.scores:
            scores = adjustment.scores[repeat]
            log_odds, learnt = scores.log_odds[:, rows], scores.means[at][:, rows]
        weights = _odds_weights(log_odds, sides, layout.row_weights[rows], bounded=not self.design.clip)

        room = max(HELD_VALUES // (3 * len(rows)), FEW)
        drivers, within_arms = (
            [(each.name, each.values[rows]) for each in columns]
            for columns in (adjustment.drivers, adjustment.within_arms)
        )
        terms = [(each.column.name, each.at(rows)) for each in adjustment.terms[:room]]
        controls = len(np.unique(draws[sides == Side.CONTROLS_AFTER]))
        of_clusters = adjustment.cluster_terms(layout, rows, cell.base)
        spread = adjustment.spread if (2 * len(adjustment.spread)) * len(rows) <= HELD_VALUES else []

        def stacked(*parts: Sequence[tuple[Name, Floats]]) -> Floats:
            return np.reshape([values for part in parts for _, values in part], (-1, len(rows)))

        lines = np.vstack([stacked(of_clusters[: controls // 2]), learnt, stacked(terms)])
        blocks = stacked(drivers), stacked(within_arms), lines, values_of(spread, rows)
        common, parting, lines, many = map(_standardised, blocks)
        regressors, penalties = _regressors(common, parting, lines, many, sides)
        fit = Imputation.of(regressors, penalties, own.groups, weights, sides == Side.COHORT_AFTER)
        # A trend in a term is left in unless the later rows match in it. A level is, unless all cancel.
        unmatched = unmatched_terms(drivers + terms, fit.signed)
        unmatched += unmatched_terms(of_clusters + terms, fit.signed * (sides % 2))
        return replace(SectionFit.of(fit, y, draws), unmatched=unmatched)


def _check_weights(signed: Floats, sides: Ints, survey: Floats, terms: list[str]) -> list[Diagnostic]:
    for side, name in enumerate(SIDE_NAMES):
        before, after = (effective_size(each[sides == side]) for each in (survey, signed))
        if after < NOTABLE_SHARE * before and terms:
            message = (
                f"Poor overlap: made to match the treated rows in {listing(terms)}, the {before:,.0f} {name} "
                f"count as only {after:,.1f}. The effect is an extrapolation. Leave out with `exclude` any "
                "column that the treatment moves, or that restates the design."
            )
            return [Diagnostic("overlap", message)]
    return []


def _stationary(
    plain: SectionFit, y: Floats, sides: Ints, survey: Floats, propensity: Floats, means: Floats
) -> SectionFit:
    """Sant'Anna and Zhao's score, for the cohort's rows of both periods. `means` is (outcomes, 4, rows)."""
    cohort = sides >= Side.COHORT_BEFORE
    weights = survey * np.where(cohort, 1, propensity / np.where(cohort, 1, 1 - propensity))
    weights /= np.bincount(sides, weights)[sides]
    shares, effects = survey * cohort / (survey @ cohort), _SIGNS @ means
    left = y - np.take_along_axis(means, sides[None, None], axis=1)[:, 0]
    signed, residuals = _SIGNS[sides] * weights, left - level_means(left, weights, sides)
    influence = shares * (effects - (effects @ shares)[:, None]) + signed * residuals
    return SectionFit(effects @ shares + left @ signed, influence, residuals, signed, plain.leverages)


@dataclass(frozen=True, eq=False)
class _Spread:
    """The errors of a `SectionFit`, as `CellEffects` holds them."""

    influence: Floats
    allowance: Floats
    borrowed: Floats
    degrees: float
    scale: Floats
    scale_influence: Floats

    @classmethod
    def of(
        cls, study: SectionStudy, cell: Cell, own: CellRows, draws: Ints, fit: SectionFit, small: bool
    ) -> Self:
        """A draw's total varies by the noise of its rows, and by a shock to all of them in each period.

        So the controls show a small cohort's variance, though they differ from it in size.
        """
        layout, sides, signed = study.layout, own.sides, fit.signed
        later, cohort = sides % 2 == 1, sides >= Side.COHORT_BEFORE
        controls = np.bincount(draws, ~cohort) > 0
        lent = small & ~controls
        # Dividing by what little such a draw shows would give mostly noise.
        blind = (fit.leverages > 1 - 1 / FEW) & ~lent
        shown = np.where(lent | blind | (not study.design.debias), 1, 1 - fit.leverages)
        influence = fit.influence / np.sqrt(shown)[draws]

        cells = group_ids([draws if layout.clustered else own.groups, later], len(draws))
        inside = fit.residuals - level_means(fit.residuals, np.ones(len(draws)), cells)
        freedom = np.bincount(cohort, 1 - 1 / np.bincount(cells)[cells], 2)
        squares = level_sums(inside**2, 1 * cohort)
        noise = squares[:, 0] / max(freedom[0], 1)
        cohort_noise = (squares[:, 1] + FEW * noise) / (freedom[1] + FEW)
        by_period = level_sums(signed * np.array([~later, later]), draws)
        mass, from_rows = np.sum(by_period**2, axis=0), np.outer(noise, level_sums(signed**2, draws))
        totals = level_sums(influence, draws)
        shocks: Floats = np.zeros(len(noise))
        if layout.clustered:
            shocks = _shock_variances(totals[:, controls], from_rows[:, controls], mass[controls])
        variances = from_rows + np.outer(shocks, mass)

        borrowed = np.zeros(
            (len(noise), len(layout.periods) + layout.clustered * (layout.clusters.max() + 1))
        )
        if small:
            hidden = np.bincount(later, (fit.leverages * lent)[draws] * signed**2)
            borrowed[:, [cell.base, cell.period]] = np.sqrt(np.outer(cohort_noise, hidden)) * [-1, 1]
        if small and layout.clustered:
            shares = np.abs(by_period[:, lent])
            hidden = np.sum(2 * shares**3) - np.sum(np.sum(shares**2, axis=1) ** 2)
            # The controls' totals show how the shocks of one cell go with those of another.
            pattern = totals * controls / np.sqrt(np.maximum(variances, 1e-300))
            pattern /= np.maximum(np.linalg.norm(pattern, axis=1, keepdims=True), 1e-300)
            clusters = layout.clusters[layout.units[own.rows[np.unique(draws, return_index=True)[1]]]]
            terms = level_sums(pattern * np.sqrt(shocks * max(hidden, 0))[:, None], clusters)
            borrowed[:, len(layout.periods) : len(layout.periods) + terms.shape[1]] = terms
        parts = variances[0] if variances[0, controls].any() else mass
        degrees = effective_size(parts[controls]) * (1 - fit.leverages[controls].mean())
        scale = _bias_scale(fit, sides, layout.row_weights[own.rows])
        return cls(influence, variances @ blind, borrowed, max(degrees, 1.0), *scale)


def _shock_variances(totals: Floats, from_rows: Floats, mass: Floats) -> Floats:
    """For each outcome, the τ² at which totals² is `from_rows` + τ²·`mass`, by weighted least squares."""
    excess = totals**2 - from_rows
    first = (excess.sum(axis=1) / mass.sum()).clip(0)
    expected = from_rows + np.outer(first, mass)
    precision = (mass / np.maximum(expected, ROUNDING * expected.max(axis=1, keepdims=True) + 1e-100)) ** 2
    return (np.sum(precision * excess / np.maximum(mass, 1e-100), axis=1) / precision.sum(axis=1)).clip(0)


def _bias_scale(fit: SectionFit, sides: Ints, survey: Floats) -> tuple[Floats, Floats]:
    """As `bias_scale`, where the Riesz representer is the signed weight over the row's share."""
    shares = survey / survey.sum()
    terms = fit.signed**2 / np.where(shares > 0, shares, 1)
    squares, second = fit.residuals**2, terms.sum()
    variances = squares @ shares
    # Each side's weights sum to one, so a row that weighs more makes the others weigh less.
    of_second = terms - 2 * _SIGNS[sides] * fit.signed * np.bincount(sides, terms)[sides] + shares * second
    of_product = np.outer(variances, of_second) + second * shares * (squares - variances[:, None])
    scale = np.sqrt(variances * second)
    return scale, of_product / (2 * np.where(scale > 0, scale, 1.0))[:, None]
