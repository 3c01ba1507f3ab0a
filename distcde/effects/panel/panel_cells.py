"""The effect on a cohort in a period: an ATT of the change, given covariates from before it."""

from dataclasses import dataclass, replace

import numpy as np

from distcde.data.column import Column, Label
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.effects.balance_terms import balance_terms
from distcde.effects.causal_data import CausalData, default_clip, treated_together
from distcde.effects.crossfit.cross_fit import cross_fit
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.arm_comparison import standardised_differences
from distcde.effects.numerics.bias_bounds import bias_scale
from distcde.effects.numerics.inference import FEWEST_CLUSTERS
from distcde.effects.numerics.nuisances import Nuisances, without_covariates
from distcde.effects.numerics.score import balancing_weights, effect_score
from distcde.effects.panel.panel_layout import Cell, Comparison, Panel
from distcde.effects.study import Study
from distcde.effects.target_coding import amount, zero_one
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import level_sums
from distcde.kernels.limits import FEW, MANY
from distcde.kernels.ranks import value_codes
from distcde.kernels.row_design import effective_size

_BOTH_ARMS: tuple[Label, ...] = ("control", "cohort")


@dataclass(frozen=True, eq=False)
class CellEffects:
    """Of one comparison.

    Attributes
    ----------
    values, influence : (repeats, outcomes, cells), and that by the comparison's units
    borrowed : that by all clusters: the noise that a small cohort cannot show, as the controls show it
    scales, scale_influence : the `bias_scale` of each cell; and the influence on their sum after treatment
    balance : for each term that the models used, its standardised difference before and after weighting
    usage : the share of the folds whose propensity, and whose outcome models, used each candidate
    controls : how many equal clusters the controls count as
    """

    cells: list[Cell]
    units: Ints
    values: Floats
    influence: Floats
    borrowed: Floats | None
    scales: Floats
    scale_influence: Floats
    balance: dict[str, list[float]]
    usage: Floats
    controls: float
    diagnostics: list[Diagnostic]


def cell_effects(
    runner: Runner,
    sample: Sample,
    design: Design,
    panel: Panel,
    outcomes: list[Column],
    comparison: Comparison,
    checked: bool,
) -> Steps[CellEffects]:
    """Only if `checked` does it look for every kind of misleading data."""
    units, cells = comparison.units, comparison.cells
    before = panel.rows[units, cells[0].base]
    treated = panel.starts[units] == cells[0].cohort
    changes = [
        amount(y.name, y.values[panel.rows[units, cell.period]] - y.values[before])
        for y in outcomes
        for cell in cells
    ]
    clusters = value_codes(panel.clusters[units]) if sample.roles["cluster"] else None
    data = CausalData(
        treatment=zero_one(sample.roles["first_treated"][0].name, treated),
        arms=_BOTH_ARMS,
        outcomes=changes,
        weights=panel.weights[units],
        clusters=clusters,
        by_cluster=design.debias and treated_together(1.0 * treated, clusters),
        role="cohort",
    )
    part = sample.take(before)
    part = part.recast(given=[each for each in part.roles["given"] if np.ptp(each.values) > 0])
    usage = np.zeros((2, len(sample.names)))
    diagnostics = list[Diagnostic]()
    inflation = 1.0
    used: list[Column] = []
    if not len(part.usable) and not part.roles["given"]:
        repeats = [without_covariates(data.exposures, data.y, data.weights)] * design.repeats
    else:
        draws = [len(np.unique(panel.clusters[units[arm]])) for arm in (~treated, treated)]
        design = replace(
            design,
            effect="att",
            folds=min(int(design.folds), sum(draws)),
            clip=design.clip or default_clip(data),
        )
        # A propensity needs enough clusters in each arm after a fold has taken one.
        small = min(treated.sum(), (~treated).sum()) < FEW or min(draws) <= FEWEST_CLUSTERS
        if small:
            share = np.average(treated, weights=data.weights)
            data = replace(data, known_propensity=np.full(len(units), share), by_cluster=False)
        models = (_controls_only if small else usual_models)(data, design)
        fit = yield from cross_fit(runner, part, data, design, models, described=False)
        usage = np.array([fit.predictions.usage[name].mean(axis=0) for name in ("treatment", "outcome")])
        used = fit.used
        if small:
            repeats = [_from_controls(data, each[:, 0]) for each in fit.predictions.values["outcome"]]
        else:
            study = yield from Study.of(fit, "effect on this cohort")
            repeats = list(study.inference.repeats)
            inflation = study.sampling.inflation
            diagnostics = (
                (yield from study.diagnose()) if checked else fit.diagnostics + study.overlap.diagnostics
            )
    estimates = [effect_score(each, "att").solve() for each in repeats]
    shape = len(repeats), len(outcomes), len(cells)
    values = np.reshape([each.value for each in estimates], shape)
    influence = np.reshape([each.influence for each in estimates], (*shape, -1))
    controls = effective_size(np.bincount(panel.clusters[units], data.weights * ~treated))
    if controls < MANY:  # Measured from their own mean, they hide one part in so many of their variance.
        influence = influence * np.where(treated, 1, np.sqrt(1 + 1 / max(controls - 1, 1)))
    borrowed = None
    if len(np.unique(panel.clusters[units[treated]])) < FEW:
        borrowed = np.reshape([_borrowed(each, panel, units) for each in repeats], (*shape, -1))
    scales = [bias_scale(each, "att") for each in repeats]
    after = np.array([cell.event >= 0 for cell in cells])
    return CellEffects(
        cells=cells,
        units=units,
        values=values,
        influence=influence * np.sqrt(inflation),
        borrowed=borrowed,
        scales=np.reshape([value for value, _ in scales], shape),
        scale_influence=after @ np.reshape([own for _, own in scales], (*shape, -1)),
        balance=_balance(used, data, repeats) if after.any() else {},
        usage=usage,
        controls=controls,
        diagnostics=diagnostics,
    )


def _balance(columns: list[Column], data: CausalData, repeats: list[Nuisances]) -> dict[str, list[float]]:
    balancing = np.mean([balancing_weights(each, "att") for each in repeats], axis=0)
    found: dict[str, list[float]] = {}
    for labels, values in balance_terms(columns, len(balancing)):
        sizes = [
            standardised_differences(values, data.treated, each, data.weights)
            for each in (data.weights, balancing)
        ]
        found |= dict(zip(labels, np.transpose(sizes).tolist(), strict=True))
    return found


def _controls_only(data: CausalData, design: Design) -> dict[str, NuisanceModel]:
    models, controls = usual_models(data, design), zero_one("(control)", ~data.treated)
    return models | {
        "outcome": replace(models["outcome"], arms=None, present=(controls,) * len(data.outcomes))
    }


def _from_controls(data: CausalData, means: Floats) -> Nuisances:
    """What the model leaves, compared as if there were no covariates."""
    return without_covariates(data.exposures, data.y - means, data.weights)


def _borrowed(nuisances: Nuisances, panel: Panel, units: Ints) -> Floats:
    """Measured from their own mean, a few clusters hide a part of their variance, and one hides all."""
    clusters, count = panel.clusters[units], panel.clusters.max() + 1
    cohort, controls = (
        np.bincount(clusters, nuisances.weights * arm, count)
        for arm in (nuisances.arms == 1, nuisances.arms == 0)
    )
    sums = np.zeros((len(nuisances.y), count))
    sums[:, : clusters.max() + 1] = level_sums(
        np.nan_to_num(nuisances.residuals) * nuisances.weights * (nuisances.arms == 0), clusters
    )
    shares = cohort / cohort.sum()
    hidden = np.sum(2 * shares**3) - np.sum(shares**2) ** 2
    return sums / np.maximum(controls, 1e-300) * np.sqrt(hidden / np.count_nonzero(controls))
