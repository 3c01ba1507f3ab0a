"""The dose-response curve: a doubly robust pseudo-outcome, smoothed along the dose."""

from dataclasses import dataclass, replace

import numpy as np

from distcde.api.effect_call import EffectCall
from distcde.data.column import Column
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.crossfit.shape_indices import scored_by_rank, shape_indices
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.diagnostics.overlap import LEAST_SUPPORT, must_extrapolate
from distcde.effects.numerics.additive import AdditiveTerms, fit_additive
from distcde.effects.numerics.dose_curves import (
    Grid,
    ResidualTrend,
    cell_ratios,
    dose_cells,
    in_gaps,
    slope_leverages,
    spread_doses,
)
from distcde.effects.numerics.inference import RISK, RISK_DIFFERENCE, UNBOUNDED, joint_critical, pool_repeats
from distcde.effects.numerics.interpolation import interpolating
from distcde.effects.numerics.nuisances import Nuisances, partially_linear
from distcde.effects.numerics.unseen_events import event_variance, risk_limits, risk_statistics
from distcde.effects.study import Study
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.level_means import level_means, within

# The ranks of the doses at which each row's outcome is predicted; and of those that are reported.
_MODELLED = np.r_[0, 0.01, 0.04, np.linspace(0.1, 0.9, 11), 0.96, 0.99, 1]
_REPORTED = np.linspace(0.05, 0.95, 19)
# A row could plausibly get a dose if it is at least this likely to, against the sample as a whole.
_PLAUSIBLE = 0.02
# The smooth is penalised this many times less than would predict best, so that its bias is the smaller error.
_UNDERSMOOTHING = 2.0
# Where the curve's shape is fitted without a penalty, it has a level, a line and six cosines.
_SHAPE_TERMS = 8


def dose_curve(
    call: EffectCall, data: CausalData, doses: Floats | None
) -> Steps[tuple[Study, dict[str, Floats], list[Diagnostic]]]:
    """The study of the slope, the curve's variables by name, and what is wrong with its overlap."""
    dose, count = data.treatment.values, len(data.outcomes)
    seen = dose[data.weights > 0]
    if doses is not None and len(outside := doses[(doses < seen.min()) | (doses > seen.max())]):
        raise InputError(
            f"`doses` holds {listing(outside.tolist())}, but {data.treatment.name!r} runs only from "
            f"{seen.min():g} to {seen.max():g}. Keep to doses that some rows had."
        )
    modelled, origin = spread_doses(seen, _MODELLED), dose_origin(data)
    fit = yield from call.cross_fit(data, _models(data, call.design, modelled))
    grid = Grid(modelled - origin, dose - origin)
    by_dose = np.nan_to_num(fit.predictions.values["outcome"])
    repeats = [_nuisances(fit, grid, repeat, own) for repeat, own in enumerate(by_dose)]
    study = yield from Study.of(fit, "slope", repeats, leads=np.tile(np.arange(count), 2))
    repeats, weights = study.debiased.repeats, study.debiased.weights_by_repeat

    score = scored_by_rank(data.treatment, data.weights)
    cuts, ratios, centres = yield from _density_ratios(study, score)
    asked = spread_doses(seen, _REPORTED) if doses is None else doses
    support = np.mean(
        [(each > _PLAUSIBLE) @ w / w.sum() for each, w in zip(ratios, weights, strict=True)], axis=0
    )
    support = support[np.searchsorted(cuts, asked)] * ~in_gaps(asked, seen)
    diagnostics = _check_support(data, asked, support, doses is None, call.design.debias)
    if doses is None and not diagnostics:
        asked = asked[support >= LEAST_SUPPORT]
        support = support[support >= LEAST_SUPPORT]

    curves, cells = _Curves(study, grid, asked - origin, score.values), np.searchsorted(cuts, dose)
    stabilised = [_stabilised_weights(each, cells, w) for each, w in zip(ratios, weights, strict=True)]
    parts = []
    for at in range(count):
        by_repeat = zip(repeats, by_dose[:, at], stabilised, centres, strict=True)
        found = [curves.of(count + at, *each) for each in by_repeat]
        parts.append(curves.tables(found, weights[0], data.binary(data.outcomes[at])))
    tables = {name: np.array([each[name] for each in parts]) for name in parts[0]}
    tables |= {"dose": asked, "dose_support": support, "dose_weight": np.mean(stabilised, axis=0)}
    return study, tables, diagnostics


def dose_origin(data: CausalData) -> float:
    """The nuisances measure doses from here. A line known at 0 and 1 is lost to rounding far from those."""
    return float(np.median(data.treatment.values[data.weights > 0]))


def _models(data: CausalData, design: Design, grid: Floats) -> dict[str, NuisanceModel]:
    treatment, outcome = usual_models(data, design).values()
    # The slope needs the dose's mean on all that the outcome's has, or their errors would share a cause.
    return {
        "treatment": replace(treatment, selected_for=outcome.selected_for),
        "outcome": replace(outcome, doses=grid),
        "partial": replace(outcome, arms=None),
    }


def _nuisances(fit: CrossFit, grid: Grid, repeat: int, by_dose: Floats) -> Nuisances:
    """The slope's, and after them each outcome less its average curve, so that both are debiased alike."""
    y = fit.data.y
    predicted = fit.predictions.values
    weights = fit.plan.weights[repeat]
    mean_dose = predicted["treatment"][repeat, :, 0] - dose_origin(fit.data)
    mean_y = predicted["partial"][repeat, :, 0]
    slope = partially_linear(grid.own[None], y, mean_dose, mean_y, weights)
    rest = grid.at_own(by_dose - np.average(by_dose, axis=-1, weights=weights)[..., None])
    return slope.with_targets(y - grid.at_own(by_dose) + rest, np.stack([rest, rest], axis=1))


def _density_ratios(study: Study, score: Column) -> Steps[tuple[Floats, list[Floats], Floats]]:
    """The tops of the dose's cells; and by repeat, P(cell | x) / P(cell) as (cells, n), and E[score | x]."""
    dose = study.data.treatment.values
    means = yield from study.fit.fit_more("treatment", [(0, score)])
    (indices,) = yield from shape_indices(study.fit, "treatment", [score], means)
    cuts = dose_cells(dose[study.debiased.weights > 0])
    cells = np.searchsorted(cuts, dose)
    # The debiased mean adds what fixed effects and all the columns together say of the dose.
    ratios = [
        cell_ratios(np.vstack([own[0], each.propensity]), cells, each.weights, len(cuts) + 1)
        for own, each in zip(indices, study.debiased.repeats, strict=True)
    ]
    return cuts, ratios, indices[:, 0, 0]


def _stabilised_weights(ratios: Floats, cells: Ints, weights: Floats) -> Floats:
    """f(dose) / f(dose | x), bounded, with a mean of one in each cell."""
    largest = max(np.sqrt(np.count_nonzero(weights)) / 2, 10)
    raw = 1 / np.maximum(ratios[cells, np.arange(len(cells))], 1 / largest)
    return raw / np.maximum(level_means(raw, weights, cells), 1e-300)


@dataclass(frozen=True, eq=False)
class _Curve:
    """One repeat's, at the doses. `squares` sums the squared weights that it gives the rows' outcomes."""

    values: Floats
    covariance: Floats
    squares: Floats


class _Curves:
    def __init__(self, study: Study, grid: Grid, doses: Floats, scores: Floats) -> None:
        self._study = study
        self._grid = grid
        self._doses = doses
        self._sampling = study.sampling
        counted = study.data.weights > 0
        self._terms = AdditiveTerms.of(grid.own[None, counted], [Kind.CONTINUOUS])
        self._scores = scores / scores[counted].std()
        values, first = np.unique(grid.own[counted], return_index=True)
        self._scores_of_doses = np.interp(doses, values, self._scores[counted][first])

    def of(self, target: int, nuisances: Nuisances, by_dose: Floats, pull: Floats, index: Floats) -> _Curve:
        """`by_dose` is g on the grid, as (doses, n), and `index` predicts the dose's normal score."""
        grid, weights = self._grid, nuisances.weights
        shares = weights / weights.sum()
        average = by_dose @ shares
        scored = self._study.data.weights * np.isfinite(nuisances.propensity[0])
        own, at_one = nuisances.means[target]
        own, gap, left = (np.nan_to_num(each) for each in (own, at_one - own, nuisances.residuals[target]))
        added = own - grid.at_own(by_dose - np.average(by_dose, axis=1, weights=scored)[:, None])
        curve = np.interp(grid.own, grid.doses, average) + added @ shares + (gap @ shares) * grid.own
        varying: Floats | float = 0.0
        if codes := self._study.fit.factors.codes:
            # The models took the shape from between the levels too, so it is fitted again within them.
            features = self._terms(grid.own[None])[1:_SHAPE_TERMS]
            # Levels with high doses may respond more, which is no bend, and averages out over the levels.
            usual = np.array([level_means(grid.own, weights, each) for each in codes])
            usual -= (usual @ shares)[:, None]
            inside = within(np.vstack([features, usual * grid.own]), weights, codes)
            root = np.sqrt(weights)
            slopes = np.linalg.lstsq((inside * root).T, left * root, rcond=1e-6)[0]
            bend = slopes[: len(features)] @ features
            tilt = slopes[len(features) :] @ usual
            left = left - slopes @ inside
            curve = curve + bend - bend @ shares - (tilt * grid.own) @ shares
            # Each level's line turns about its own usual dose.
            turning = tilt * grid.own - within((tilt * grid.own)[None], weights, codes)[0]
            varying = np.outer(self._doses, tilt) - turning + turning @ shares
        # The curve is also an average over the sample's covariates.
        averaging = (
            interpolating(self._doses, grid.doses) @ (by_dose - average[:, None])
            + added
            - added @ shares
            + varying
        )
        own_doses, trend = grid.own[None], None
        if self._study.design.debias:
            shape = np.vstack([self._terms(own_doses)[:_SHAPE_TERMS], self._scores])
            trend = ResidualTrend.of(index, self._scores, shape, left, weights)
            curve, left = curve + trend.own_part, left - trend.own_part - trend.slopes @ trend.terms
            averaging += trend.at(self._scores_of_doses)
        adaptive = self._sampling if self._study.design.debias else None
        smooth = fit_additive(self._terms, own_doses, curve + pull * left, weights, _UNDERSMOOTHING, adaptive)
        at = smooth.terms(self._doses[None]).T
        influence = at @ smooth.influence + averaging * shares
        row_weights = at @ smooth.row_weights(own_doses, weights) * pull
        if trend is not None:
            imbalance = row_weights @ trend.terms.T
            influence -= imbalance @ trend.influence
            row_weights -= imbalance @ trend.row_weights
        covariance = self._sampling.covariance(influence, weights) + at @ smooth.allowance @ at.T
        return _Curve(at @ smooth.coefficients, covariance, np.sum(row_weights**2, axis=1))

    def tables(self, repeats: list[_Curve], weights: Floats, binary: bool) -> dict[str, Floats]:
        """The curve, and its rise from the lowest dose."""
        degrees, design = self._sampling.degrees(weights), self._study.design
        if design.debias:
            degrees = min(degrees, 1 / float(np.sum(slope_leverages(self._scores, weights) ** 2)))
        identity = np.eye(len(self._doses))
        events = np.zeros(len(identity))
        if binary and design.debias:
            by_repeat = [
                event_variance(np.diag(each.covariance), each.squares, each.squares) for each in repeats
            ]
            events = np.median(by_repeat, axis=0)
        risk, difference = (RISK, RISK_DIFFERENCE) if binary else (UNBOUNDED, UNBOUNDED)
        tables = {}
        for name, turn, span in (
            ("dose_response", identity, risk),
            ("dose_effect", identity - identity[0], difference),
        ):
            covariances = np.array([turn @ each.covariance @ turn.T for each in repeats])
            value, error = pool_repeats(
                np.array([turn @ each.values.clip(*risk) for each in repeats]),
                covariances.diagonal(axis1=1, axis2=2).clip(0),
            )
            # Events that are missing at one dose move a difference one way, and at the other dose the other.
            event = np.max(np.abs(turn) * events, axis=1)
            critical = joint_critical(covariances.mean(axis=0), degrees, design.level)
            tables[name] = risk_statistics(value, error**2, event, degrees, design.level, span)
            tables[f"{name}_band"] = risk_limits(value, error**2, event, critical, span)
        return tables


def _check_support(
    data: CausalData, doses: Floats, support: Floats, chosen_here: bool, widened: bool
) -> list[Diagnostic]:
    poor = support < LEAST_SUPPORT
    if not must_extrapolate(poor, chosen_here):
        return []
    fair = doses[~poor]
    remedy = f"Keep `doses` from {fair.min():.4g} to {fair.max():.4g}, or quote" if len(fair) > 1 else "Quote"
    band = "and its band assumes that trends go on" if widened else "whose error its band leaves out"
    message = (
        f"Poor overlap: given their covariates, up to {1 - support.min():.0%} of the rows could hardly have "
        f"had {data.treatment.name!r} = {listing([float(f'{each:.4g}') for each in doses[poor]], 4)}. "
        f"The curve is an extrapolation there, {band}. {remedy} the `slope`, which "
        "rests on the variation that there is."
    )
    return [Diagnostic("overlap", message)]
