"""The mean outcome if everyone got each dose, and the partially linear slope."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import CrossFit, learn
from distcde.effects.crossfit.shape_indices import scored_by_rank, shape_indices
from distcde.effects.debias import Mended
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.estimand import Nuisance, Scored
from distcde.effects.estimands.average_effects import arm_nuisances
from distcde.effects.estimation import sampling_of
from distcde.effects.numerics.additive import Terms, fit_additive
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.dose_curves import Grid, cell_ratios, dose_cells, in_gaps, spread_doses
from distcde.effects.numerics.dose_scores import DoseFit, slope
from distcde.effects.numerics.inference import band, infer, joint_critical, pool_repeats, statistics
from distcde.effects.numerics.interpolation import interpolating
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.shared_checks import shared_diagnostics
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.level_means import level_means, within

_MODELLED = np.r_[0, 0.01, 0.04, np.linspace(0.1, 0.9, 11), 0.96, 0.99, 1]
_REPORTED = np.linspace(0.05, 0.95, 19)
# A row could plausibly get a dose if it is at least this likely to, against the sample as a whole.
_PLAUSIBLE = 0.02
LEAST_SUPPORT = 0.8
_SLACK = 2.0


@dataclass(frozen=True, eq=False)
class DoseResponse:
    """`mended` holds the fits of the slope."""

    learnt: CrossFit
    mended: Mended
    sampling: Sampling
    doses: Floats
    tables: dict[str, Floats]
    diagnostics: list[Diagnostic]


def _nuisances(data: CausalData, design: Design, grid: Floats) -> dict[str, Nuisance]:
    treatment, outcome = arm_nuisances(data, design).values()
    # The slope needs the dose's mean on all that the outcome's has, or their errors would share a cause.
    return {
        "treatment": replace(treatment, selected_for=outcome.selected_for),
        "outcome": replace(outcome, doses=grid),
        "partial": replace(outcome, arms=None),
    }


def run_dose_response(
    runner: Runner, sample: Sample, data: CausalData, design: Design, folds: Any, doses: Floats | None
) -> DoseResponse:
    dose, count = data.treatment.values, len(data.outcomes)
    seen = dose[data.weights > 0]
    if doses is not None and len(outside := doses[(doses < seen.min()) | (doses > seen.max())]):
        raise InputError(
            f"`doses` holds {listing(outside.tolist())}, but {data.treatment.name!r} runs only from "
            f"{seen.min():g} to {seen.max():g}. Keep to doses that some rows had."
        )
    grid = Grid(spread_doses(seen, _MODELLED), dose)
    learnt = follow(runner, learn(runner, sample, data, design, _nuisances(data, design, grid.doses), folds))
    repeats = learnt.repeats
    surfaces = [np.nan_to_num(each.predicted["outcome"]) for each in repeats]
    mended = learnt.mend([_stacked(grid, each) for each in repeats], np.tile(np.arange(count), 2))
    sampling = sampling_of(data, design, learnt.factors.inflation(data, mended.weights))
    slopes, weights = (
        [each.of_outcomes(slice(count)) for each in mended.fits],
        [each.weights for each in mended.fits],
    )
    tables = {"slope": infer([*map(slope, slopes)], weights, sampling, design.level)}

    cuts, ratios = _density_ratios(learnt, mended)
    asked = spread_doses(seen, _REPORTED) if doses is None else doses
    support = np.mean(
        [(each > _PLAUSIBLE) @ w / w.sum() for each, w in zip(ratios, weights, strict=True)], axis=0
    )
    support = support[np.searchsorted(cuts, asked)] * ~in_gaps(asked, seen)
    diagnostics = _check_support(data, asked, support, doses is None)
    if doses is None and not diagnostics:
        asked, support = asked[support >= LEAST_SUPPORT], support[support >= LEAST_SUPPORT]
    curves = _Curves(learnt, grid, asked, sampling)
    stabilised = [
        curves.stabilised(each, np.searchsorted(cuts, dose), w)
        for each, w in zip(ratios, weights, strict=True)
    ]
    parts = [
        curves.tables(
            [
                curves.of(fit, count + at, surface[at], pull)
                for fit, surface, pull in zip(mended.fits, surfaces, stabilised, strict=True)
            ],
            weights[0],
        )
        for at in range(count)
    ]
    tables |= {name: np.array([each[name] for each in parts]) for name in parts[0]}
    tables |= {"dose_support": support, "dose_weight": np.mean(stabilised, axis=0)}
    first = slope(slopes[0])
    diagnostics += shared_diagnostics(learnt, mended, slopes, sampling, first.influence, first, "slope")
    return DoseResponse(learnt, replace(mended, fits=slopes), sampling, asked, tables, diagnostics)


def _stacked(grid: Grid, scored: Scored) -> DoseFit:
    """The slope's fit, and after it each outcome less its average curve, so that both are mended alike."""
    y, mean_dose = scored.observed["outcome"], scored.predicted["treatment"][0, 0]
    fit = DoseFit.partialled_out(grid.own, y, mean_dose, scored.predicted["partial"][:, 0], scored.weights)
    surface = np.nan_to_num(scored.predicted["outcome"])
    rest = grid.at_own(surface - np.average(surface, axis=-1, weights=scored.weights)[..., None])
    return fit.beside(y - grid.at_own(surface) + rest, rest, rest)


def _density_ratios(learnt: CrossFit, mended: Mended) -> tuple[Floats, list[Floats]]:
    """The tops of the dose's cells, and for each repeat the ratios P(cell | x) / P(cell), as (cells, n)."""
    dose, score = learnt.data.treatment.values, scored_by_rank(learnt.data.treatment)
    (indices,) = shape_indices(learnt, "treatment", [score], learnt.also("treatment", [(0, score)]))
    cuts = dose_cells(dose[mended.weights > 0])
    # The mended mean adds what fixed effects and all the columns together say of the dose.
    return cuts, [
        cell_ratios(
            np.vstack([own[0], fit.propensity]), np.searchsorted(cuts, dose), fit.weights, len(cuts) + 1
        )
        for own, fit in zip(indices, mended.fits, strict=True)
    ]


class _Curves:
    """Kennedy, Ma, McHugh and Small's pseudo-outcome, smoothed along the dose."""

    def __init__(self, learnt: CrossFit, grid: Grid, doses: Floats, sampling: Sampling) -> None:
        self._learnt, self._grid, self._doses, self._sampling = learnt, grid, doses, sampling
        self._terms = Terms.of(grid.own[None], [Kind.CONTINUOUS])

    @staticmethod
    def stabilised(ratios: Floats, cells: Ints, weights: Floats) -> Floats:
        """f(dose) / f(dose | x), bounded, with a mean of one in each cell."""
        raw = 1 / np.maximum(
            ratios[cells, np.arange(len(cells))], 1 / max(np.sqrt(np.count_nonzero(weights)) / 2, 10)
        )
        return raw / np.maximum(level_means(raw, weights, cells), 1e-300)

    def of(self, fit: ArmFit, row: int, surface: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """One repeat's curve at the doses, and its covariance."""
        grid, weights, shares = self._grid, fit.weights, fit.weights / fit.weights.sum()
        average, scored = surface @ shares, self._learnt.data.weights * np.isfinite(fit.propensity)
        own, gap, left = (np.nan_to_num(each[row]) for each in (fit.mu0, fit.mu1 - fit.mu0, fit.residuals))
        added = own - grid.at_own(surface - np.average(surface, axis=1, weights=scored)[:, None])
        curve = np.interp(grid.own, grid.doses, average) + added @ shares + (gap @ shares) * grid.own
        varying: Floats | float = 0.0
        if codes := self._learnt.factors.codes:
            # The models took the shape from between the levels too, so it is fitted again within them.
            features = self._terms(grid.own[None])[1:8]
            # Levels with high doses may respond more, which is no bend, and averages out over the levels.
            usual = np.array([level_means(grid.own, weights, each) for each in codes])
            usual -= (usual @ shares)[:, None]
            inside, root = within(np.vstack([features, usual * grid.own]), weights, codes), np.sqrt(weights)
            slopes = np.linalg.lstsq((inside * root).T, left * root, rcond=1e-6)[0]
            bend, tilt = slopes[: len(features)] @ features, slopes[len(features) :] @ usual
            left, curve = left - slopes @ inside, curve + bend - bend @ shares - (tilt * grid.own) @ shares
            varying = np.outer(self._doses - grid.own @ shares, tilt)
        smooth = fit_additive(self._terms, grid.own[None], curve + pull * left, weights, _SLACK)
        at = self._terms(self._doses[None]).T
        # The curve is also an average over the sample's covariates.
        averaging = (
            interpolating(self._doses, grid.doses) @ (surface - average[:, None])
            + added
            - added @ shares
            + varying
        )
        influence = at @ smooth.influence + averaging * shares
        covariance = self._sampling.covariance(influence, weights) + at @ smooth.allowance @ at.T
        return at @ smooth.coefficients, covariance

    def tables(self, repeats: list[tuple[Floats, Floats]], weights: Floats) -> dict[str, Floats]:
        """The curve, and its rise from the lowest dose."""
        degrees, level, tables = self._sampling.degrees(weights), self._learnt.design.level, {}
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
