"""The dose-response curve: a doubly robust pseudo-outcome, smoothed along the dose."""

from dataclasses import replace

import numpy as np

from distcde.api.effect_call import EffectCall
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.crossfit.shape_indices import scored_by_rank, shape_indices
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.additive import AdditiveTerms, fit_additive
from distcde.effects.numerics.dose_curves import Grid, cell_ratios, dose_cells, in_gaps, spread_doses
from distcde.effects.numerics.inference import band, joint_critical, pool_repeats, statistics
from distcde.effects.numerics.interpolation import interpolating
from distcde.effects.numerics.nuisances import Nuisances, partially_linear
from distcde.effects.study import Study
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.level_means import level_means, within

# The ranks of the doses at which each row's outcome is predicted; and of those that are reported.
_MODELLED = np.r_[0, 0.01, 0.04, np.linspace(0.1, 0.9, 11), 0.96, 0.99, 1]
_REPORTED = np.linspace(0.05, 0.95, 19)
# A row could plausibly get a dose if it is at least this likely to, against the sample as a whole.
_PLAUSIBLE = 0.02
# Below this share of such rows, over a fifth of a point on the curve is the outcome model's alone.
LEAST_SUPPORT = 0.8
# The smooth is penalised this many times less than would predict best, so that its bias is the smaller error.
_UNDERSMOOTHING = 2.0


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
    grid = Grid(spread_doses(seen, _MODELLED), dose)
    fit = yield from call.cross_fit(data, _models(data, call.design, grid.doses))
    by_dose = np.nan_to_num(fit.predictions.values["outcome"])
    repeats = [_nuisances(fit, grid, repeat, own) for repeat, own in enumerate(by_dose)]
    study = yield from Study.of(fit, "slope", repeats, leads=np.tile(np.arange(count), 2))
    repeats, weights = study.debiased.repeats, study.debiased.weights_by_repeat

    cuts, ratios = yield from _density_ratios(study)
    asked = spread_doses(seen, _REPORTED) if doses is None else doses
    support = np.mean(
        [(each > _PLAUSIBLE) @ w / w.sum() for each, w in zip(ratios, weights, strict=True)], axis=0
    )
    support = support[np.searchsorted(cuts, asked)] * ~in_gaps(asked, seen)
    diagnostics = _check_support(data, asked, support, doses is None)
    if doses is None and not diagnostics:
        asked = asked[support >= LEAST_SUPPORT]
        support = support[support >= LEAST_SUPPORT]

    curves, cells = _Curves(study, grid, asked), np.searchsorted(cuts, dose)
    stabilised = [_stabilised_weights(each, cells, w) for each, w in zip(ratios, weights, strict=True)]
    parts = []
    for at in range(count):
        by_repeat = zip(repeats, by_dose[:, at], stabilised, strict=True)
        parts.append(curves.tables([curves.of(count + at, *each) for each in by_repeat], weights[0]))
    tables = {name: np.array([each[name] for each in parts]) for name in parts[0]}
    tables |= {"dose": asked, "dose_support": support, "dose_weight": np.mean(stabilised, axis=0)}
    return study, tables, diagnostics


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
    mean_dose = predicted["treatment"][repeat, :, 0]
    mean_y = predicted["partial"][repeat, :, 0]
    slope = partially_linear(grid.own[None], y, mean_dose, mean_y, weights)
    rest = grid.at_own(by_dose - np.average(by_dose, axis=-1, weights=weights)[..., None])
    return slope.with_targets(y - grid.at_own(by_dose) + rest, np.stack([rest, rest], axis=1))


def _density_ratios(study: Study) -> Steps[tuple[Floats, list[Floats]]]:
    """The tops of the dose's cells, and for each repeat the ratios P(cell | x) / P(cell), as (cells, n)."""
    dose, score = study.data.treatment.values, scored_by_rank(study.data.treatment)
    means = yield from study.fit.fit_more("treatment", [(0, score)])
    (indices,) = yield from shape_indices(study.fit, "treatment", [score], means)
    cuts = dose_cells(dose[study.debiased.weights > 0])
    cells = np.searchsorted(cuts, dose)
    # The debiased mean adds what fixed effects and all the columns together say of the dose.
    return cuts, [
        cell_ratios(np.vstack([own[0], each.propensity]), cells, each.weights, len(cuts) + 1)
        for own, each in zip(indices, study.debiased.repeats, strict=True)
    ]


def _stabilised_weights(ratios: Floats, cells: Ints, weights: Floats) -> Floats:
    """f(dose) / f(dose | x), bounded, with a mean of one in each cell."""
    largest = max(np.sqrt(np.count_nonzero(weights)) / 2, 10)
    raw = 1 / np.maximum(ratios[cells, np.arange(len(cells))], 1 / largest)
    return raw / np.maximum(level_means(raw, weights, cells), 1e-300)


class _Curves:
    def __init__(self, study: Study, grid: Grid, doses: Floats) -> None:
        self._study = study
        self._grid = grid
        self._doses = doses
        self._sampling = study.sampling
        self._terms = AdditiveTerms.of(grid.own[None], [Kind.CONTINUOUS])

    def of(self, target: int, nuisances: Nuisances, by_dose: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """One repeat's curve at the doses, and its covariance. `by_dose` is g on the grid, as (doses, n)."""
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
            features = self._terms(grid.own[None])[1:8]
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
            varying = np.outer(self._doses - grid.own @ shares, tilt)
        smooth = fit_additive(self._terms, grid.own[None], curve + pull * left, weights, _UNDERSMOOTHING)
        at = self._terms(self._doses[None]).T
        # The curve is also an average over the sample's covariates.
        averaging = (
            interpolating(self._doses, grid.doses) @ (by_dose - average[:, None])
            + added
            - added @ shares
            + varying
        )
        influence = at @ smooth.influence + averaging * shares
        covariance = self._sampling.covariance(influence, weights) + at @ smooth.allowance @ at.T
        return at @ smooth.coefficients, covariance

    def tables(self, repeats: list[tuple[Floats, Floats]], weights: Floats) -> dict[str, Floats]:
        """The curve, and its rise from the lowest dose."""
        degrees = self._sampling.degrees(weights)
        level = self._study.design.level
        tables = {}
        identity = np.eye(len(self._doses))
        for name, turn in (("dose_response", identity), ("dose_effect", identity - identity[0])):
            covariances = np.array([turn @ covariance @ turn.T for _, covariance in repeats])
            pooled = pool_repeats(
                np.array([turn @ curve for curve, _ in repeats]),
                covariances.diagonal(axis1=1, axis2=2).clip(0),
            )
            tables[name] = statistics(*pooled, degrees, level)
            tables[f"{name}_band"] = band(
                tables[name], joint_critical(covariances.mean(axis=0), degrees, level)
            )
        return tables


def _check_support(data: CausalData, doses: Floats, support: Floats, chosen_here: bool) -> list[Diagnostic]:
    """Of doses that the user did not ask for, the unsupported are simply left out, unless they are most."""
    poor = support < LEAST_SUPPORT
    if not poor.any() or (chosen_here and np.sum(~poor) >= max(2, len(doses) / 3)):
        return []
    fair = doses[~poor]
    remedy = f"Keep `doses` from {fair.min():.4g} to {fair.max():.4g}, or quote" if len(fair) > 1 else "Quote"
    message = (
        f"Poor overlap: given their covariates, up to {1 - support.min():.0%} of the rows could hardly have "
        f"had {data.treatment.name!r} = {listing([float(f'{each:.4g}') for each in doses[poor]], 4)}. "
        f"The curve is an extrapolation there, whose error its band leaves out. {remedy} the `slope`, which "
        "rests on the variation that there is."
    )
    return [Diagnostic("overlap", message)]
