"""The effect on a cohort in a period: an ATT of the change, given covariates from before it."""

from dataclasses import dataclass, replace

import numpy as np

from distcde.data.column import Column, Label
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import FEW_ROWS, CausalData, treated_together
from distcde.effects.crossfit.cross_fit import default_clip, learn
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.estimand import Nuisance
from distcde.effects.estimands.average_effects import arm_nuisances
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.panel import Cell, Comparison, Panel
from distcde.effects.study import Study
from distcde.effects.target_coding import amount, zero_one
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import level_sums
from distcde.kernels.ranks import value_codes
from distcde.kernels.row_design import effective_size

# A cohort with fewer clusters borrows from the controls' spread; with fewer units, it has no propensity.
SMALL_COHORT, _FEWEST_CLUSTERS_TO_LEARN = 10, 4
_BOTH_ARMS: tuple[Label, ...] = ("control", "cohort")


@dataclass(frozen=True, eq=False)
class CellEffects:
    """Of one comparison.

    Attributes
    ----------
    values, influence : (repeats, outcomes, cells), and that by the comparison's units
    borrowed : that by all clusters: the noise that a small cohort cannot show, as the controls show it
    usage : the share of the folds whose propensity, and whose outcome models, used each candidate
    controls : how many equal clusters the controls count as
    """

    cells: list[Cell]
    units: Ints
    values: Floats
    influence: Floats
    borrowed: Floats | None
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
    before, treated = panel.rows[units, cells[0].base], panel.starts[units] == cells[0].cohort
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
    usage, diagnostics, inflation = np.zeros((2, len(sample.names))), list[Diagnostic](), 1.0
    if not len(part.usable) and not part.roles["given"]:
        passes = [arm_scores.without_covariates(treated, data.y, data.weights)] * design.repeats
    else:
        draws = [len(np.unique(panel.clusters[units[arm]])) for arm in (~treated, treated)]
        design = replace(
            design,
            effect="att",
            folds=min(int(design.folds), sum(draws)),
            clip=design.clip or default_clip(data),
        )
        small = min(treated.sum(), (~treated).sum()) < SMALL_COHORT or min(draws) < _FEWEST_CLUSTERS_TO_LEARN
        if small:
            share = np.average(treated, weights=data.weights)
            data = replace(data, known_propensity=np.full(len(units), share), by_cluster=False)
        nuisances = (_controls_only if small else arm_nuisances)(data, design)
        learnt = yield from learn(runner, part, data, design, nuisances, described=False)
        usage = np.array([learnt.predictions.usage[name].mean(axis=0) for name in ("treatment", "outcome")])
        if small:
            passes = [_from_controls(data, each.predicted["outcome"][:, 0]) for each in learnt.repeats]
        else:
            study = Study.of(learnt, "effect on this cohort")
            passes, inflation = study.passes, study.sampling.inflation
            diagnostics = study.diagnostics() if checked else learnt.diagnostics + study.overlap.diagnostics
    estimates = [arm_scores.estimate(each, "att", "aipw") for each in passes]
    shape = len(passes), len(outcomes), len(cells)
    values, influence = (
        np.reshape([each.value for each in estimates], shape),
        np.reshape([each.influence for each in estimates], (*shape, -1)),
    )
    controls = effective_size(np.bincount(panel.clusters[units], data.weights * ~treated))
    if controls < FEW_ROWS:
        influence = influence * np.where(treated, 1, np.sqrt(1 + 1 / max(controls - 1, 1)))
    borrowed = None
    if len(np.unique(panel.clusters[units[treated]])) < SMALL_COHORT:
        borrowed = np.reshape([_borrowed(each, panel, units) for each in passes], (*shape, -1))
    return CellEffects(
        cells, units, values, influence * np.sqrt(inflation), borrowed, usage, controls, diagnostics
    )


def _controls_only(data: CausalData, design: Design) -> dict[str, Nuisance]:
    nuisances, controls = arm_nuisances(data, design), zero_one("(control)", ~data.treated)
    return nuisances | {
        "outcome": replace(nuisances["outcome"], arms=None, present=(controls,) * len(data.outcomes))
    }


def _from_controls(data: CausalData, means: Floats) -> ArmFit:
    """What the model leaves, compared as if there were no covariates."""
    return arm_scores.without_covariates(data.treated, data.y - means, data.weights)


def _borrowed(fit: ArmFit, panel: Panel, units: Ints) -> Floats:
    """Measured from their own mean, a few clusters hide a part of their variance, and one hides all."""
    clusters, count = panel.clusters[units], panel.clusters.max() + 1
    cohort, controls = (
        np.bincount(clusters, fit.weights * arm, count) for arm in (fit.treated, ~fit.treated)
    )
    sums = np.zeros((len(fit.y), count))
    sums[:, : clusters.max() + 1] = level_sums(
        np.nan_to_num(fit.residuals) * fit.weights * ~fit.treated, clusters
    )
    shares = cohort / cohort.sum()
    hidden = np.sum(2 * shares**3) - np.sum(shares**2) ** 2
    return sums / np.maximum(controls, 1e-300) * np.sqrt(hidden / np.count_nonzero(controls))
