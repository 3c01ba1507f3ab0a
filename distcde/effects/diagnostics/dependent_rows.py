"""Repeated rows and clusters that were not declared, by the design effect of `row_dependence`."""

from collections.abc import Sequence
from math import sqrt

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.effects.causal_data import CausalData, treated_together
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Amendment, Diagnostic
from distcde.effects.diagnostics.residual_rows import ResidualRows
from distcde.effects.numerics.oddities import is_sorted_along
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import FEW, LEAST_DRAWS, MANY
from distcde.kernels.ranks import group_ids, mid_ranks, repeats_across, value_codes
from distcde.selection.numerics.row_dependence import (
    Grouping,
    blocks_along,
    find_dependence,
    intraclass_correlation,
    is_sorted,
    may_be_key,
    shows_copying,
    strongest,
)
from distcde.selection.numerics.screened_rows import CHECKED_COLUMNS


def check_repeated_rows(
    sample: Sample, data: CausalData, residuals: ResidualRows, covariates: Sequence[Column]
) -> list[Diagnostic]:
    """Rows that agree in the covariates by chance have unrelated residuals, and copies share theirs."""
    n = residuals.count
    outcomes = [residuals.of(each.values) for each in data.outcomes]
    patterns = group_ids([residuals.of(each.values) for each in covariates], n)
    whole_rows = group_ids([patterns, residuals.of(data.treatment.values), *outcomes], n)
    repeats = repeats_across(whole_rows, residuals.clusters)
    if repeats < max(NOTABLE_SHARE * n, FEW):
        return []
    if _share_residuals(patterns, outcomes[0], residuals):
        copies: Ints | None = whole_rows
    elif _coincide_too_evenly(patterns, whole_rows, residuals):
        copies = _even_sets(whole_rows)
    else:
        return []
    finding = (
        f"{repeats:,} of {n:,} rows repeat another in the treatment, {data.outcomes[0].name!r} and every "
        "column in use, which is more than chance explains."
    )
    message = (
        f"{finding} Copies count as new evidence and leak between folds, so the interval is too short. "
        "Remove accidental duplicates, or name what they share with `cluster`."
    )
    # A cluster column that also has fixed effects is known by its name, and so cannot be replaced.
    in_given = {each.name for each in sample.roles["cluster"]} & {each.name for each in sample.roles["given"]}
    if copies is None or in_given or sample.roles["time"]:
        return [Diagnostic("repeated_rows", message)]
    copies = _spread(copies, residuals.rows, sample.n)
    copies = copies if data.clusters is None else joined_groups(copies, data.clusters)
    codes = _spread(copies, sample.rows, sample.input_rows)
    report = (
        f"{finding} Each set of copies was made one cluster, so that it counts as one draw. If the rows are "
        "different units, keep one of each set and count them in `frequencies`."
    )
    return [Diagnostic("repeated_rows", message, Amendment("cluster", "(sets of copies)", report, codes))]


def _even_sets(equal_rows: Ints) -> Ints | None:
    """Where many rows are equal by chance, copies can be told apart only if every row has as many."""
    size = np.gcd.reduce(np.bincount(equal_rows))
    return np.argsort(np.argsort(equal_rows, kind="stable")) // size if size > 1 else None


def joined_groups(first: Ints, second: Ints) -> Ints:
    """The smallest groups of rows that keep together those of each grouping."""
    count = first.max() + second.max() + 2
    links = coo_array((np.ones(len(first)), (first, first.max() + 1 + second)), (count, count))
    return connected_components(links, directed=False)[1][first]


def _one_for_each_cluster(groups: Ints, residuals: ResidualRows) -> Ints:
    """Copies within a cluster are allowed for, so one row stands for them."""
    if residuals.clusters is None:
        return np.arange(residuals.count)
    return np.unique(group_ids([groups, residuals.clusters], residuals.count), return_index=True)[1]


def _share_residuals(patterns: Ints, outcome: Floats, residuals: ResidualRows) -> bool:
    patterns = _split_by_outcome(patterns, outcome, residuals)
    rows = _one_for_each_cluster(patterns, residuals)
    found = find_dependence(
        residuals.treatment[rows],
        residuals.outcomes[:, rows],
        [Grouping(patterns[rows])],
        harmful=1 + NOTABLE_SHARE,
    )
    # A model's misfit also makes equal rows correlate, but it is the smaller part of their residuals.
    return found is not None and found.correlation >= 0.5


def _coincide_too_evenly(patterns: Ints, whole_rows: Ints, residuals: ResidualRows) -> bool:
    """Among many rows with equal covariates, a few copies hardly correlate the residuals.

    Smaller sets of such rows are not tried, since a design may fix their size, as with matched pairs.
    """
    rows = _one_for_each_cluster(whole_rows, residuals)
    rows = rows[np.bincount(patterns)[patterns[rows]] >= MANY]
    return len(rows) > 0 and shows_copying(whole_rows[rows])


def _split_by_outcome(patterns: Ints, outcome: Floats, residuals: ResidualRows) -> Ints:
    """Coarse covariates agree in many rows that are no copies, and the outcome can tell those apart.

    It does if rows that agree in it too mostly share the treatment, beyond the trend that an effect gives.
    """
    split = group_ids([patterns, outcome], residuals.count)
    if np.count_nonzero(np.bincount(split) > 1) < MANY:
        return patterns
    covariates_part = residuals.raw[1] - residuals.outcomes[0]
    grouping = Grouping(split, trend_ranks=mid_ranks((outcome - covariates_part)[None]))
    correlation, _ = intraclass_correlation(residuals.treatment[None], grouping)
    return split if correlation[0] > 0.5 else patterns


def check_treated_groups(
    sample: Sample, data: CausalData, residuals: ResidualRows, columns: Sequence[Column]
) -> list[Diagnostic]:
    """`columns` are those whose levels share the treatment, with the most levels first.

    Models can learn such groups by heart, so the residuals are those with no covariate.
    """
    # A column that describes the groups has no more levels than the one that names them.
    for column in columns:
        levels = value_codes(residuals.of(column.values))
        if found := find_dependence(residuals.raw[0], residuals.raw[1:], [Grouping(levels)], len(columns)):
            finding = (
                f"Rows that share a value of {column.name!r} nearly always share the treatment, and their "
                "outcomes are alike too. As independent rows they give an interval about "
                f"{sqrt(found.inflation):.1f} times too short."
            )
            return [_clustered_by(sample, column, finding)]
        # Groups that were treated whole are the draws of the design, however little their outcomes show it.
        arms = residuals.of(data.arm_codes)
        fewest = min(len(np.unique(levels[arms == arm])) for arm in range(len(data.arms)))
        if fewest >= LEAST_DRAWS and treated_together(residuals.of(data.treatment.values), levels):
            finding = f"Rows that share a value of {column.name!r} always share the treatment."
            return [_clustered_by(sample, column, finding)]
    return []


def _clustered_by(sample: Sample, column: Column, finding: str) -> Diagnostic:
    """The column may also confound. As the `cluster` it would be no covariate, so a copy takes that role."""
    name = column.name
    message = f"{finding} Allow for that with cluster={name!r}."
    # Other outcomes, and a panel's other comparisons, have rows that this sample lacks.
    values = sample.input_values(name)
    if values is None:
        given = next((each for each in sample.whole.roles["given"] if each.name == name), None)
        if given is None:
            return Diagnostic("undeclared_clusters", message)
        codes = _spread(value_codes(given.values), sample.whole.rows, sample.input_rows)
    else:
        known = np.flatnonzero(np.isfinite(values))
        codes = _spread(value_codes(values[known]), known, len(values))
    report = f"{finding} So its values were taken as clusters. To group the rows otherwise, give `cluster`."
    return Diagnostic(
        "undeclared_clusters", message, Amendment("cluster", f"(values of {name})", report, codes)
    )


def _spread(groups: Ints, rows: Ints | slice, count: int) -> Ints:
    """The `groups` of these rows among so many. Each other row is a group of its own."""
    codes = groups.max() + 1 + np.arange(count)
    codes[rows] = groups
    return codes


def check_spells(
    sample: Sample, data: CausalData, residuals: ResidualRows, factor: Column, covariates: Sequence[Column]
) -> list[Diagnostic]:
    """Serial dependence within the levels of a `factor` with fixed effects, by row or by a time."""
    n, levels = residuals.count, value_codes(residuals.of(factor.values))
    times = [residuals.of(each.values) for each in covariates[:CHECKED_COLUMNS] if may_be_key(each.values)]
    orders = [np.arange(n, dtype=np.float64), *times]
    outcome = residuals.of(data.outcomes[0].values)
    findings = []
    for order in orders:
        places = group_ids([levels, order], n)
        if not _sorted_within_levels(outcome, places, levels):
            blocks = blocks_along(Grouping(places, fixed_levels=levels))
            findings.append(find_dependence(residuals.treatment, residuals.outcomes, blocks, len(orders)))
    if (found := strongest(findings)) is None:
        return []
    finding = (
        f"Within the levels of {factor.name!r} the treatment comes in spells, whose outcomes are alike too. "
        f"As independent rows they give an interval at least {sqrt(found.inflation):.1f} times too short."
    )
    return [_clustered_by(sample, factor, finding)]


def _sorted_within_levels(values: Floats, places: Ints, levels: Ints) -> bool:
    order = np.argsort(places, kind="stable")
    steps = np.diff(values[order])[np.diff(levels[order]) == 0]
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def check_runs(
    sample: Sample, data: CausalData, residuals: ResidualRows, covariates: Sequence[Column]
) -> list[Diagnostic]:
    """Clusters that no column names can still show in the order of the rows."""
    treatment, places = residuals.raw[:1], np.arange(residuals.count)
    changes_of_arm = np.count_nonzero(np.diff(treatment > 0))
    correlation, _ = intraclass_correlation(treatment, Grouping(places // 2))
    # Sorting makes neighbours alike too: by arm in a few runs, and by outcome with the arms still mixed.
    if changes_of_arm + 1 < LEAST_DRAWS or correlation[0] < 0.5:
        return []
    columns = (residuals.of(each.values)[None] for each in covariates[:CHECKED_COLUMNS])
    sort_keys = [mid_ranks(each)[0] for each in columns if is_sorted(each)[0]]
    blocks = blocks_along(Grouping(places, trend_ranks=np.array(sort_keys)))
    if (found := find_dependence(residuals.treatment, residuals.outcomes, blocks)) is None:
        return []
    finding = (
        "The treatment comes in runs of neighbouring rows, whose outcomes are alike too. As independent rows "
        f"they give an interval at least {sqrt(found.inflation):.1f} times too short."
    )
    advice = "If whole groups were treated together, name their column as `cluster`."
    message = f"{finding} {advice} If the rows are a series, give its `time`."
    if any(is_sorted_along(residuals.of(each.values), 1.0 * places) for each in data.outcomes):
        sorting = "If they were only sorted by the outcome, or expanded from counts, nothing is wrong."
        return [Diagnostic("undeclared_clusters", f"{message} {sorting}")]
    if sample.roles["strata"] or sample.roles["time"]:
        return [Diagnostic("undeclared_clusters", message)]
    report = f"{finding} So their order was taken as the `time`, whose long stretches are clusters. {advice}"
    amendment = Amendment("time", "(order of the rows)", report, np.arange(sample.input_rows))
    return [Diagnostic("undeclared_clusters", message, amendment)]
