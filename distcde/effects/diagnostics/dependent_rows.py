"""Repeated rows and clusters that were not declared, by the design effect of `row_dependence`."""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from distcde.data.column import Column
from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Diagnostic
from distcde.effects.diagnostics.residual_rows import ResidualRows
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import FEW, MANY
from distcde.kernels.ranks import group_ids, mid_ranks, repeats_across, value_codes
from distcde.selection.declared_rows import LEAST_UNITS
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
    data: CausalData, residuals: ResidualRows, covariates: Sequence[Column]
) -> list[Diagnostic]:
    """Rows that agree in the covariates by chance have unrelated residuals, and copies share theirs."""
    n = residuals.count
    outcomes = [residuals.of(each.values) for each in data.outcomes]
    patterns = group_ids([residuals.of(each.values) for each in covariates], n)
    whole_rows = group_ids([patterns, residuals.of(data.treatment.values), *outcomes], n)
    repeats = repeats_across(whole_rows, residuals.clusters)
    if repeats < max(NOTABLE_SHARE * n, FEW):
        return []
    if not (
        _share_residuals(patterns, outcomes[0], residuals)
        or _coincide_too_evenly(patterns, whole_rows, residuals)
    ):
        return []
    message = (
        f"{repeats:,} of {n:,} rows repeat another in the treatment, {data.outcomes[0].name!r} and every "
        "column in use, which is more than chance explains. Copies count as new evidence and leak between "
        "folds, so the interval is too short. Remove accidental duplicates, or name what they share with "
        "`cluster`."
    )
    return [Diagnostic("repeated_rows", message)]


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


def check_treated_groups(residuals: ResidualRows, columns: Sequence[Column]) -> list[Diagnostic]:
    """`columns` are those whose levels share the treatment, with the most levels first.

    Models can learn such groups by heart, so the residuals are those with no covariate.
    """
    # A column that describes the groups has no more levels than the one that names them.
    for column in columns:
        levels = Grouping(value_codes(residuals.of(column.values)))
        if found := find_dependence(residuals.raw[0], residuals.raw[1:], [levels], len(columns)):
            message = (
                f"Rows that share a value of {column.name!r} nearly always share the treatment, and their "
                "outcomes are alike too. As independent rows they give an interval about "
                f"{sqrt(found.inflation):.1f} times too short. If whole groups were treated together, say so "
                f"with cluster={column.name!r}."
            )
            return [Diagnostic("undeclared_clusters", message)]
    return []


def check_spells(
    data: CausalData, residuals: ResidualRows, factor: Column, covariates: Sequence[Column]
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
    message = (
        f"Within the levels of {factor.name!r} the treatment comes in spells, whose outcomes are alike too. "
        f"If their rows are dependent, as in a panel, the interval is at least {sqrt(found.inflation):.1f} "
        f"times too short: add cluster={factor.name!r}."
    )
    return [Diagnostic("undeclared_clusters", message)]


def _sorted_within_levels(values: Floats, places: Ints, levels: Ints) -> bool:
    order = np.argsort(places, kind="stable")
    steps = np.diff(values[order])[np.diff(levels[order]) == 0]
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def check_runs(residuals: ResidualRows, covariates: Sequence[Column]) -> list[Diagnostic]:
    """Clusters that no column names can still show in the order of the rows."""
    treatment, places = residuals.raw[:1], np.arange(residuals.count)
    changes_of_arm = np.count_nonzero(np.diff(treatment > 0))
    correlation, _ = intraclass_correlation(treatment, Grouping(places // 2))
    # Sorting makes neighbours alike too: by arm in a few runs, and by outcome with the arms still mixed.
    if changes_of_arm + 1 < LEAST_UNITS or correlation[0] < 0.5:
        return []
    columns = (residuals.of(each.values)[None] for each in covariates[:CHECKED_COLUMNS])
    sort_keys = [mid_ranks(each)[0] for each in columns if is_sorted(each)[0]]
    blocks = blocks_along(Grouping(places, trend_ranks=np.array(sort_keys)))
    if (found := find_dependence(residuals.treatment, residuals.outcomes, blocks)) is None:
        return []
    message = (
        "The treatment comes in runs of neighbouring rows, whose outcomes are alike too, so the interval is "
        f"at least {sqrt(found.inflation):.1f} times too short. If whole groups were treated together, name "
        "their column as `cluster`, even if it is no covariate. If the rows are a series, give its `time`."
    )
    return [Diagnostic("undeclared_clusters", message)]
