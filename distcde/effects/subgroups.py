"""Any effect within each group of `by`, and the test that the groups share it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcde.data.names import listing
from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.numerics.group_test import groups_sharing_clusters, independent_groups
from distcde.effects.numerics.inference import FEWEST_FOR_VARIANCE, STATISTICS, critical_value
from distcde.effects.score_inference import Inference, Solver
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import MANY


@dataclass(frozen=True, eq=False)
class GroupEstimate:
    """Of one group.

    Attributes
    ----------
    table : (estimates, statistics)
    clusters, influence : of each of its rows, the latter as (estimates, rows); None without clusters
    """

    table: Floats
    degrees: float
    smallest_arm: int
    clusters: Ints | None
    influence: Floats | None


@dataclass(frozen=True, eq=False)
class Subgroups:
    """`table` is (estimates, groups, statistics), and NaN for a group that has no estimate."""

    table: Floats
    p_values: Floats
    diagnostics: list[Diagnostic]


def by_group(
    data: CausalData,
    inference: Inference,
    solve: Solver,
    statistics: Callable[[Inference], Floats] | None = None,
) -> Subgroups:
    """The score that `solve` solves, on each group's rows. `statistics` may replace its usual intervals."""
    assert data.group_labels is not None
    found = {}
    for group in range(len(data.group_labels)):
        rows = np.asarray(data.groups == group)
        counted = [data.arm_codes[rows & (each.weights > 0)] for each in inference.repeats]
        if data.dosed:
            doses = data.treatment.values[rows & (data.weights > 0)]
            smallest = min(map(len, counted)) // 2 if len(np.unique(doses)) > 1 else 0
        else:
            smallest = min(np.bincount(each, minlength=len(data.arms)).min() for each in counted)
        if smallest < FEWEST_FOR_VARIANCE:
            continue
        part = inference.take(rows)
        clusters, influence = part.sampling.clusters, None
        if clusters is not None:
            influence = np.mean([solve(each).influence for each in part.repeats], axis=0)
        table = part.table(solve) if statistics is None else statistics(part)
        found[group] = GroupEstimate(table, part.degrees, int(smallest), clusters, influence)
    count = len(solve(inference.repeats[0]).value)
    return compare_groups(found, data.group_labels.tolist(), count, inference.level)


def compare_groups(
    found: Mapping[int, GroupEstimate], labels: Sequence[Any], count: int, level: float
) -> Subgroups:
    """`found` holds the groups that have their `count` estimates, by their place in `labels`."""
    table = np.full((count, len(labels), len(STATISTICS)), np.nan)
    for group, each in found.items():
        table[:, group] = each.table
    warnings = []
    if empty := [label for group, label in enumerate(labels) if group not in found]:
        warnings.append(
            f"These groups lack rows in one arm, or a second dose, and so have no effect: {listing(empty)}."
        )
    if small := [labels[group] for group, each in found.items() if each.smallest_arm < MANY // 2]:
        warnings.append(
            f"Intervals may cover too rarely in groups with under {MANY // 2} rows in an arm: "
            f"{listing(small)}."
        )
    usable = [each for each in found.values() if np.isfinite(each.table[:, 1]).all()]
    p_values = [_equal_effects(usable, at, level) if len(usable) > 1 else np.nan for at in range(count)]
    return Subgroups(table, np.array(p_values), notes(warnings))


def _equal_effects(groups: Sequence[GroupEstimate], estimate: int, level: float) -> float:
    """Welch's test or, if the groups share clusters, Hotelling's."""
    values, errors, lows, highs, _ = np.array([each.table[estimate] for each in groups]).T
    degrees = np.array([each.degrees for each in groups])
    # An interval that allows for few events says more of an estimate's spread than its standard error.
    errors = np.maximum(
        errors, (highs - lows) / [2 * critical_value((1 + level) / 2, own) for own in degrees]
    )
    clusters = [each.clusters for each in groups if each.clusters is not None]
    seen = np.concatenate([np.empty(0, np.int64), *map(np.unique, clusters)])
    if len(np.unique(seen)) == len(seen):
        from_rows = [2 * each.smallest_arm - 2 for each in groups]
        return independent_groups(values, errors**2, np.minimum(degrees, from_rows).clip(1))
    influences = [each.influence[estimate] for each in groups if each.influence is not None]
    totals = np.array([np.bincount(*each, seen.max() + 1) for each in zip(clusters, influences, strict=True)])
    totals *= (errors / np.maximum(np.linalg.norm(totals, axis=1), 1e-300))[:, None]
    return groups_sharing_clusters(values, totals @ totals.T, degrees.max())
