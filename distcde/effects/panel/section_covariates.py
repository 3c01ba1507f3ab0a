"""What the comparisons of repeated cross-sections adjust for, learnt once on all cohorts and periods.

Cells are too many and too small for learners of their own. So the learners give a few held-out *scores*,
which every cell then weights by and balances, beside the selected columns themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logit, ndtri

from distcde.data.column import Column, Encoding, Name
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Steps
from distcde.data.thinning import thinned
from distcde.effects.causal_data import CausalData, default_clip
from distcde.effects.crossfit.cross_fit import CrossFit, cross_fit
from distcde.effects.crossfit.factors import most_held
from distcde.effects.crossfit.nuisance_models import usual_models
from distcde.effects.design import DRAWS_FOR_LEARNERS, Design, Draw
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, NOTABLE_SHARE, Diagnostic
from distcde.effects.diagnostics.leakage import check_copies
from distcde.effects.numerics.nuisances import LEAST_PROPENSITY
from distcde.effects.panel.cross_sections import CellRows, CrossSections, Reading, Side
from distcde.effects.panel.did_study import DidStudy
from distcde.effects.panel.linear_steps import t_ratios
from distcde.effects.panel.panel_cells import PanelStudy
from distcde.effects.panel.panel_covariates import (
    NOTHING_POOLED,
    Pooled,
    Term,
    terms_of,
    values_of,
    without_row_numbers,
)
from distcde.effects.panel.untreated_changes import freed_of
from distcde.effects.target_coding import FEW_LEVELS, amount, zero_one
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.level_means import level_means, others_means, within
from distcde.kernels.limits import (
    CLEAR_Z,
    DISCOVERY_RATE,
    FEW,
    HELD_VALUES,
    LEAST_DRAWS,
    MANY,
    WORKING_VALUES,
)
from distcde.kernels.ranks import group_ids, value_codes
from distcde.learners.stack.learner import StackLearner
from distcde.linear.all_columns import AllColumns
from distcde.linear.numerics.row_spaces import RowSpace
from distcde.selection.diagnostics import CHECKED_ROWS
from distcde.selection.numerics.basis import MOST_TERMS

SIDE_NAMES = ("earlier controls", "later controls", "cohort's earlier rows", "cohort's later rows")


@dataclass(frozen=True, eq=False)
class Scores:
    """Of one repeat: log odds of the group and the period, (any, n); and terms for each outcome, likewise."""

    log_odds: Floats
    means: list[Floats]


@dataclass(frozen=True, eq=False)
class SectionAdjustment:
    """
    Attributes
    ----------
    terms, scores : what every cell balances in all its sides
    spread : many more terms, each too weak to be selected, which it balances as far as it can
    drivers, within_arms : the columns of `changes`; and those of `Reading`
    of_clusters : a panel with a row for each cluster and period, and the terms that were selected in it
    columns : those in use
    shares : by name, the share of the folds whose weights, and whose outcome models, used a candidate
    learnt_from : as in `CellEffects`
    """

    terms: Sequence[Term] = ()
    scores: Sequence[Scores] = ()
    spread: list[Term] = field(default_factory=list)
    drivers: Sequence[Column] = ()
    within_arms: Sequence[Column] = ()
    of_clusters: PanelStudy | None = None
    columns: Sequence[Column] = ()
    shares: Floats | None = None
    learnt_from: int = 0
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def usage(self, sample: Sample) -> Floats:
        return np.zeros((2, len(sample.names))) if self.shares is None else self.shares

    def cluster_terms(self, layout: CrossSections, rows: Ints, base: int) -> list[tuple[Name, Floats]]:
        """As in a panel, they are read in the base period, if the row's cluster was seen in it."""
        if self.of_clusters is None:
            return []
        table, units = self.of_clusters.layout.rows, layout.units[rows]
        places = np.where(table[units, base] >= 0, table[units, base], table[units, layout.places[rows]])
        given = [term for each in self.of_clusters.sample.roles["given"] for term in terms_of(each, places)]
        return [(each.column.name, each.at(places)) for each in given + self.of_clusters.pooled.chosen]


def _study_rows(sides: Ints, outcomes: list[Column], weights: Floats, clusters: Ints | None) -> CausalData:
    """Folds keep the clusters whole only if every side has many. One treated state cannot be held out."""
    if clusters is not None:
        counts = [len(np.unique(clusters[(sides == each) & (weights > 0)])) for each in Side]
        clusters = value_codes(clusters) if min(counts) >= MANY else None
    arms = Column(Encoding("(group and period)", Kind.UNORDERED), 1.0 * sides)
    return CausalData(arms, SIDE_NAMES, outcomes, weights, clusters, by_cluster=False, role="design")


def _shares(fit: CrossFit) -> Floats:
    usage = fit.predictions.usage
    return np.array([usage["treatment"].max(axis=0), usage["outcome"].mean(axis=0)])


def _bounded(propensity: Floats, design: Design) -> tuple[Floats, Bools]:
    """The clipped propensity, and the rows that `trim` keeps."""
    low, high = design.trim or (0.0, 1.0)
    return propensity.clip(*design.clip or (0.0, 1.0)), (low <= propensity) & (propensity <= high)


def four_means(
    study: DidStudy, own: CellRows, checked: bool
) -> Steps[tuple[SectionAdjustment, list[tuple[Floats, Floats, Floats]]]]:
    """The textbook's nuisances in one cell. Each repeat has its weights, the propensity and the means."""
    layout, design, rows = study.layout, study.design, own.rows
    assert isinstance(layout, CrossSections)
    clusters = layout.clusters[layout.units[rows]] if layout.clustered else None
    outcomes = [each.take(rows) for each in study.outcomes]
    data = _study_rows(own.sides, outcomes, layout.row_weights[rows], clusters)
    cohort = zero_one(study.sample.roles["first_treated"][0].name, own.sides >= Side.COHORT_BEFORE)
    design = replace(design, clip=design.clip or default_clip(replace(data, treatment=cohort)))
    models = usual_models(data, design)
    models["treatment"] = replace(models["treatment"], targets=(cohort,))
    fit = yield from cross_fit(study.runner, study.sample.take(rows), data, design, models, described=False)
    repeats = []
    for chances, means in zip(
        *(fit.predictions.values[name] for name in ("treatment", "outcome")), strict=True
    ):
        propensity, kept = _bounded(chances[0, 0], design)
        repeats.append((data.weights * kept, propensity, means))
    diagnostics = fit.diagnostics + (_check_stationary(fit.used, own.sides, data) if checked else [])
    # Its columns are for the balance, which takes them on all rows.
    columns = [
        Column(each.encoding, 1.0 * np.bincount(rows, each.values, study.sample.n)) for each in fit.used
    ]
    return SectionAdjustment(
        columns=columns, shares=_shares(fit), learnt_from=len(rows), diagnostics=diagnostics
    ), repeats


def _check_stationary(columns: list[Column], sides: Ints, data: CausalData) -> list[Diagnostic]:
    terms = [term for each in columns for term in terms_of(each, slice(None), FEW)]
    later = within(1.0 * (sides % 2), data.weights, [sides // 2]) * data.weights
    names = {}
    for term in terms:
        products = within(term.at(slice(None)), data.weights, [sides // 2]) * later
        errors = np.sqrt(np.bincount(sides // 2, products**2))
        if np.any(np.abs(np.bincount(sides // 2, products)) > -ndtri(FALSE_ALARMS / 4 / len(terms)) * errors):
            names[term.column.name] = True
    message = (
        f"The rows differ between the periods in {listing(list(names))}, and the textbook score assumes that "
        "they do not. The default method and learners adjust for that, as does debias=True."
    )
    return [Diagnostic("changed_composition", message)] if names else []


def learn_adjustment(
    runner: Runner,
    reading: Reading,
    design: Design,
    outcomes: list[Column],
    periods: Bools,
    warnings: list[str],
) -> Steps[tuple[Sample, CrossSections, SectionAdjustment]]:
    """From the rows of these `periods`. The sample loses what is left out, and the layout what is trimmed."""
    sample, layout, n = reading.sample, reading.layout, reading.sample.n
    weights = layout.row_weights * periods[layout.places]
    sides, cells = _pooled_sides(layout, weights), group_ids([layout.blocks, layout.places], n)
    centred = np.array([within(each.values, weights, [cells]) for each in outcomes])
    clusters = layout.clusters[layout.units] if layout.clustered else None
    data = _study_rows(sides, outcomes, weights, clusters)
    found, residuals = SectionAdjustment(), centred
    pooled, fit = NOTHING_POOLED, None
    for _ in range(LEAST_DRAWS if len(sample.usable) or sample.roles["given"] else 0):
        if fit is not None:
            if not (names := _restating_period(fit)):
                break
            warnings.append(
                f"Left out {listing(names)}: with other columns it gives away the period, as a year of "
                "birth does with age, so that no row has a counterpart in them all."
            )
            usable = sample.usable[[sample.names[at] not in names for at in sample.usable]]
            sample = sample.recast(
                usable, given=[each for each in sample.roles["given"] if each.name not in names]
            )
        sample, pooled = yield from without_row_numbers(
            sample, lambda part: _select(part, layout, design, centred, sides, weights), warnings
        )
        if not _wants_learners(data, design):
            break
        fit = yield from _cross_fit(runner, sample, data, design, centred, *_design_marks(layout, data))
    if len(sample.usable) or sample.roles["given"]:
        found, residuals = yield from _of_rows(runner, sample, layout, design, data, centred, pooled, fit)
    found = replace(found, drivers=sample.roles["changes"], within_arms=reading.within_arms)
    found = _with_trends(found, layout, residuals, weights)
    if design.trim and found.scores:
        chances = expit(np.median([each.log_odds[0] for each in found.scores], axis=0))
        kept = _bounded(chances, design)[1]
        if trimmed := np.count_nonzero(weights[~kept]):
            warnings.append(f"Trimmed {trimmed:,} rows. The effects describe the rest.")
            layout = layout.within(kept)
    if reading.of_clusters is not None:
        freed = [
            each.values - own + left for each, own, left in zip(outcomes, centred, residuals, strict=True)
        ]
        adjusted = [amount(each.name, values) for each, values in zip(outcomes, freed, strict=True)]
        study = yield from _panel_of_clusters(runner, reading.of_clusters, layout, design, adjusted)
        found = replace(found, of_clusters=study)
    balanced = {each.column.name for each in found.terms} | {each.name for each in found.within_arms}
    if found.of_clusters is not None:
        balanced |= {each.column.name for each in found.of_clusters.pooled.chosen}
    shares = np.maximum(found.usage(sample), [name in balanced for name in sample.names])
    return sample, layout, replace(found, shares=shares)


def _panel_of_clusters(
    runner: Runner, sample: Sample, layout: CrossSections, design: Design, outcomes: list[Column]
) -> Steps[PanelStudy]:
    """What describes whole clusters is selected as in a panel of their means, and not as if by every row."""
    rows, panel = layout.as_panel()
    cells = group_ids([layout.units, layout.places], sample.n)

    def means(columns: list[Column]) -> list[Column]:
        return [
            amount(each.name, level_means(each.values, layout.row_weights, cells)[rows]) for each in columns
        ]

    part, outcomes = sample.take(rows).recast(changes=means(sample.roles["changes"])), means(outcomes)
    pooled = yield from Pooled.of(part, panel, design, outcomes)
    return PanelStudy(runner, part, design, panel, outcomes, pooled, learners=False)


def _with_trends(
    found: SectionAdjustment, layout: CrossSections, residuals: Floats, weights: Floats
) -> SectionAdjustment:
    """A column that parts the arms is extrapolated in only if the controls' trends clearly follow it."""
    rows = np.flatnonzero(layout.reference & (weights > 0))
    ones, places = np.ones(len(rows)), layout.places[rows]
    clusters = layout.clusters[layout.units[rows]] if layout.clustered else np.arange(len(rows))
    trending, level, diagnostics = [], [], []
    for column in found.within_arms:
        own = within(column.values[rows], ones, [places])
        (trend,) = _freed((own * (places - places.mean()))[None], own[None])
        targets = _freed(residuals[:, rows], own[None]) if np.ptp(column.values[rows]) else residuals[:0]
        if any(abs(t_ratios(trend[None], each, clusters, len(rows) - 3)[0]) > CLEAR_Z for each in targets):
            trending.append(column)
        else:
            level.append(column)
    start = "The cohorts and their controls do not overlap in"
    if trending:
        message = (
            f"{start} {listing([each.name for each in trending])}, and the controls' trends follow it. The "
            "effects are an extrapolation, which holds only if the trends go on along a line."
        )
        diagnostics.append(Diagnostic("overlap", message))
    if level:
        message = (
            f"{start} {listing([each.name for each in level])}. Shifts in it within each are adjusted for, "
            "but their trends must be parallel although they differ in it."
        )
        diagnostics.append(Diagnostic("note", message))
    terms = [*map(Term, trending), *found.terms]
    return replace(found, terms=terms, within_arms=level, diagnostics=found.diagnostics + diagnostics)


def _pooled_sides(layout: CrossSections, weights: Floats) -> Ints:
    """The whole table as one comparison, whose periods are parted at the median start."""
    starts, reference = layout.row_starts, layout.reference
    late = layout.places >= np.quantile(starts[~reference & (weights > 0)], 0.5, method="lower")
    untreated = np.where(
        late, Side.CONTROLS_AFTER, np.where(reference, Side.CONTROLS_BEFORE, Side.COHORT_BEFORE)
    )
    return np.where(layout.places >= starts, Side.COHORT_AFTER, untreated)


def _select(
    sample: Sample, layout: CrossSections, design: Design, centred: Floats, sides: Ints, weights: Floats
) -> Steps[Pooled]:
    """Double selection: on the outcomes' levels and trends, and on who is treated and when."""
    rows = np.flatnonzero(weights)
    rows = rows[thinned(len(rows), WORKING_VALUES // MOST_TERMS, design.selection.seed)[0]]
    ones, places, cohorts = np.ones(len(rows)), layout.places[rows], layout.blocks[rows]
    late = sides[rows] % 2 - np.mean(sides[rows] % 2)
    treatment = [
        within(1.0 * layout.reference[rows], ones, [places]),
        within(1.0 * (sides[rows] == Side.COHORT_AFTER), ones, [places, cohorts]),
    ]
    cells = group_ids([cohorts, places], len(rows))
    targets = {
        "outcome": (np.vstack([centred[:, rows], centred[:, rows] * late]), cells),
        "treatment": (np.array(treatment), places),
    }
    clusters = layout.clusters[layout.units[rows]] if layout.clustered else np.arange(len(rows))
    return Pooled.selected(sample, rows, targets, clusters, design)


def _wants_learners(data: CausalData, design: Design) -> bool:
    """As in a panel: where they have enough to learn from, or the user has asked for them."""
    usual = all(isinstance(each, StackLearner) for each in (design.propensity_model, design.outcome_model))
    sizes = np.bincount(data.arm_codes, data.weights > 0, len(Side))
    return not usual or bool(design.trim) or (sizes[:2].min() >= DRAWS_FOR_LEARNERS and sizes.min() >= FEW)


def _of_rows(
    runner: Runner,
    sample: Sample,
    layout: CrossSections,
    design: Design,
    data: CausalData,
    centred: Floats,
    pooled: Pooled,
    fit: CrossFit | None,
) -> Steps[tuple[SectionAdjustment, Floats]]:
    """By the covariates that describe rows; and what those leave of the `centred` outcomes."""
    sides, counted, everywhere = data.arm_codes, data.weights > 0, slice(None)
    marks, present = _design_marks(layout, data)
    # Three slopes for each of many levels would cost more precision than the penalty of `spread` does.
    given = [each for each in sample.roles["given"] if not _is_fine(each)]
    terms = [term for each in given for term in terms_of(each, everywhere)] + pooled.chosen
    columns = list({each.column.name: each.column for each in terms}.values())
    diagnostics = check_copies(columns, data)
    chances: Floats = np.zeros(marks.shape)
    fitted: Floats = np.zeros(centred.shape)
    if fit is not None:
        names = {each.name for each in columns}
        more = [each for each in fit.used if each.name not in names and not _is_fine(each)]
        terms += [term for each in more for term in terms_of(each, everywhere, FEW)]
        columns, diagnostics = columns + more, diagnostics + fit.diagnostics + _check_determined(fit)
        chances = fit.predictions.values["treatment"][0, :, 0]
        own = np.where(sides == Side.COHORT_AFTER, Side.CONTROLS_AFTER, sides)
        fitted = np.take_along_axis(fit.predictions.values["outcome"][0], own[None, None], axis=1)[:, 0]
    lines = values_of(terms[: max(HELD_VALUES // (3 * sample.n), FEW)], np.arange(sample.n))

    def by_side(values: Floats) -> Floats:
        """What a line in each side leaves."""
        freed = np.zeros(values.shape)
        for rows in (counted & (sides == each) for each in np.unique(sides[counted])):
            freed[:, rows] = _freed(values[:, rows], lines[: rows.sum() // 2, rows])
        return freed

    # What is left of the design and of the outcomes, in which a smoother may still find many weak columns.
    residuals, left = by_side(centred - fitted), np.zeros(marks.shape)
    for at, rows in enumerate(present):
        left[at, rows] = _freed((marks[at] - chances[at])[None, rows], lines[:, rows])[0]
    untreated = residuals * (sides != Side.COHORT_AFTER)
    left = np.vstack([left, untreated, untreated * (2 * marks[1] - 1)])
    spread, smoothed, doubts = yield from _weak_columns(
        runner, sample, data, design, fit, marks, left, columns
    )

    scores = [Scores(smoothed[:0], [smoothed] * len(centred))] * design.repeats if len(smoothed) else []
    if fit is not None:
        scores, bends = [], by_side(centred)
        for repeat, folds in enumerate(fit.plan.folds):
            means = []
            for bend, (level, *others) in zip(bends, fit.predictions.values["outcome"][repeat], strict=True):
                # The level, and how it differs in the later period and in the cohorts.
                own_scores = _steadied(np.array([level, *(others - level)]), lines, folds)
                means.append(np.vstack([own_scores[_predicting(by_side(own_scores), bend, sides)], smoothed]))
            scores.append(Scores(_log_odds(fit, repeat), means))
    found = SectionAdjustment(
        terms=terms,
        scores=scores,
        spread=spread,
        columns=columns,
        shares=None if fit is None else _shares(fit),
        learnt_from=0 if fit is None else int(counted.sum()),
        diagnostics=diagnostics + doubts,
    )
    return found, residuals


def _design_marks(layout: CrossSections, data: CausalData) -> tuple[Bools, Bools]:
    """Who is in a cohort; and who is seen late, among the controls and among the cohorts. Then those rows."""
    reference, late, counted = layout.reference, data.arm_codes % 2 == 1, data.weights > 0
    return np.array([~reference, late, late]), np.array([counted, reference, ~reference]) & counted


def _is_fine(column: Column) -> bool:
    return column.kind == Kind.UNORDERED and len(np.unique(column.values)) > FEW_LEVELS


def _predicting(scores: Floats, outcome: Floats, sides: Ints) -> Bools:
    """Which scores add to the lines, in one untreated side or in all. Noise only costs precision."""
    sets = np.array([sides != Side.COHORT_AFTER, *(sides == each for each in range(Side.COHORT_AFTER))])
    products = scores * outcome
    return np.any(
        np.abs(products @ sets.T) > -ndtri(DISCOVERY_RATE / 2) * np.sqrt(products**2 @ sets.T), axis=1
    )


def _cross_fit(
    runner: Runner,
    sample: Sample,
    data: CausalData,
    design: Design,
    centred: Floats,
    marks: Bools,
    present: Bools,
) -> Steps[CrossFit]:
    """Treated rows teach the outcome models nothing, so that no score holds a part of the effect."""
    models = usual_models(data, design)
    untreated = zero_one("(untreated)", data.arm_codes != Side.COHORT_AFTER)
    models["treatment"] = replace(
        models["treatment"],
        targets=tuple(zero_one("(design)", each) for each in marks),
        present=tuple(zero_one("(rows)", each) for each in present),
    )
    models["outcome"] = replace(
        models["outcome"],
        targets=tuple(amount(each.name, values) for each, values in zip(data.outcomes, centred, strict=True)),
        present=(untreated,) * len(centred),
    )
    return cross_fit(runner, sample, data, design, models, described=False)


def _freed(values: Floats, lines: Floats) -> Floats:
    return freed_of(values - values.mean(axis=1, keepdims=True), lines - lines.mean(axis=1, keepdims=True))


def _steadied(scores: Floats, lines: Floats, folds: Ints) -> Floats:
    """With one linear part for all folds.

    A fold's slopes differ from the others' by the noise of its own rows. Beside the lines themselves, a score
    would fit that noise, and shorten the interval.
    """
    steady = scores - _freed(scores, lines)
    for fold in range(folds.max() + 1):
        rows = folds == fold
        steady[:, rows] += _freed(scores[:, rows], lines[: rows.sum() // 2, rows])
    return steady


def _determined(fit: CrossFit) -> Bools:
    """Which of the `_design_marks` are hardly ever predicted wrongly, and so have no overlap to weight by."""
    model, chances = fit.plan.models["treatment"], fit.predictions.values["treatment"][0, :, 0]
    marks, present = (np.array([each.values == 1 for each in own]) for own in (model.targets, model.present))
    wrong = np.sum(((chances > 0.5) != marks) & present, axis=1)
    return wrong < NOTABLE_SHARE * np.minimum(
        np.sum(marks & present, axis=1), np.sum(~marks & present, axis=1)
    )


def _restating_period(fit: CrossFit) -> list[Name]:
    """If the columns together give away the period, the one that has the largest part in that.

    Its square or its log would take its place, and so they follow it.
    """
    places = np.flatnonzero(_determined(fit)[1:]) + 1
    terms = [term for each in fit.used for term in terms_of(each, slice(None), FEW)][:MANY]
    if not (len(places) and terms):
        return []
    model = fit.plan.models["treatment"]
    rows = np.flatnonzero(model.present[places[0]].values)
    rows = rows[thinned(len(rows), CHECKED_ROWS, fit.design.selection.seed)[0]]
    values, late = values_of(terms, rows), model.targets[places[0]].values[rows]
    values -= values.mean(axis=1, keepdims=True)
    # These products of slope and covariance add up to the variance that the columns explain.
    worst = terms[np.argmax(np.linalg.lstsq(values.T, late)[0] * (values @ late))].column
    order = value_codes(worst.values)
    alike = [each.name for each in fit.used if np.array_equal(value_codes(each.values), order)]
    return list(dict.fromkeys([worst.name, *alike]))


def _check_determined(fit: CrossFit) -> list[Diagnostic]:
    if not (determined := _determined(fit)).any() or fit.design.trim:
        return []
    message = (
        f"Poor overlap: together, the values of {listing(fit.in_propensity)} give away the "
        f"{'group' if determined[0] else 'period'}, so only the outcome models adjust for them. Leave out "
        "with `exclude` any that restate the design, such as a 0/1 column for each state."
    )
    return [Diagnostic("overlap", message)]


def _log_odds(fit: CrossFit, repeat: int) -> Floats:
    propensity = _bounded(fit.predictions.values["treatment"][repeat, :, 0], fit.design)[0]
    log_odds = logit(propensity.clip(LEAST_PROPENSITY, 1 - LEAST_PROPENSITY))
    return log_odds if fit.design.trim else log_odds * ~_determined(fit)[:, None]


def _weak_columns(
    runner: Runner,
    sample: Sample,
    data: CausalData,
    design: Design,
    fit: CrossFit | None,
    marks: Bools,
    left: Floats,
    columns: list[Column],
) -> Steps[tuple[list[Term], Floats, list[Diagnostic]]]:
    """If all columns together, or the levels of one, predict what is `left`: their terms, or else scores.

    The first three rows of `left` are of the design's `marks`, and the others of the outcomes.
    """
    weights, clear = data.weights, -ndtri(FALSE_ALARMS)
    room = min(2 * MOST_TERMS, HELD_VALUES // (2 * sample.n))
    spread, scores, diagnostics = list[Term](), [left[:0]], []

    def predicts(smoothed: Floats) -> Bools:
        # Each pair of rows meets twice in this sum, which doubles its variance.
        products = weights * left * smoothed
        return products.sum(axis=1) > clear * np.sqrt(2 * np.sum(products**2, axis=1))

    def add(terms: list[Term] | None, count: int, smoothed: Floats, shown: Bools, subject: str) -> None:
        fewest = np.bincount(data.arm_codes, weights > 0, len(Side))[:2].min()
        if terms is not None and len(spread) + len(terms) <= room:
            spread.extend(terms)
            short = count > fewest / 2
        else:
            scores.append(smoothed[shown])
            short = count > fewest / FEW
        if short and shown[:3].any() and shown[3:].any():
            message = (
                f"The effects may still be confounded: {subject} predict what the models left of both the "
                "design and the outcome, and the rows are too few to adjust for so many. Give scores of them "
                "as `covariates`."
            )
            diagnostics.append(Diagnostic("leftover_confounding", message))

    space = RowSpace(weights, data.clusters)
    ridge = fit.ridge if fit else AllColumns.of(runner, sample, space, design.seed(Draw.RIDGE))
    if ridge is not None:
        smoothed, _ = yield from ridge.smooth(left, weights)
        if (shown := predicts(smoothed)).any():
            terms, usable = None, fit.plan.sample.usable if fit else sample.usable
            if ridge.count <= room:
                names = {each.name for each in columns if each.kind != Kind.UNORDERED}
                held = yield Columns(sample, [at for at in usable.tolist() if sample.names[at] not in names])
                terms = [term for each in held for term in terms_of(each, slice(None), LEAST_DRAWS)]
            add(terms, ridge.count, smoothed, shown, f"the {ridge.count:,} columns together")
    given = [*filter(_is_fine, sample.roles["given"])]
    named = (sample.kinds == Kind.UNORDERED) | (sample.whole_numbers & (sample.distinct > FEW))
    positions = sample.usable[named[sample.usable]].tolist()
    factors = [*fit.factors.absorbed, *fit.factors.others] if fit else []
    held = (yield Columns(sample, positions[: most_held(sample)])) if positions else []
    for column in {each.name: each for each in (*held, *factors, *given)}.values():
        levels, codes = np.unique(column.values, return_inverse=True)
        if not FEW < len(levels) <= sample.n / LEAST_DRAWS and column not in given + factors:
            continue
        if any(group_ids([codes, each], sample.n).max() < len(levels) for each in marks[:2]):
            continue  # It gives away the group or the period, though cross-fitting took it for a factor.
        smoothed = others_means(left, weights, codes, data.clusters)
        shown = predicts(smoothed)
        # Numbers are taken as codes only if their levels confound.
        confounds = shown[:3].any() and shown[3:].any()
        if column in given or confounds or (shown.any() and column.kind == Kind.UNORDERED):
            terms = [Term(column, level) for level in levels.tolist()]
            add(terms, len(terms), smoothed, shown, f"the levels of {column.name!r}")
    return spread, np.vstack(scores), diagnostics
