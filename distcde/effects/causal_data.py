"""The rows of a study: who was treated, their outcomes, weights, clusters and groups."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column, Label
from distcde.data.names import listing
from distcde.data.roles import as_numbers, survey_weights
from distcde.data.sample import Sample
from distcde.effects.design import USUAL_CLIP, Design, Interval
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.target_coding import FEW_LEVELS, code_outcome
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints, Kind, stacked
from distcde.kernels.limits import LEAST_DRAWS, MANY
from distcde.kernels.ranks import group_ids, mid_ranks, value_codes
from distcde.kernels.row_design import INDEPENDENT
from distcde.selection.numerics.time_blocks import time_blocks

# More groups than any table or plot can show are surely a mistake, and each costs a pass over the rows.
MAX_GROUPS = 1000
DOSE_HALVES = ("low", "high")


@dataclass(frozen=True, eq=False)
class CausalData:
    """
    Attributes
    ----------
    treatment, outcomes
        As numbers: 0, 1, … for arms, and 0 and 1 for a two-level outcome. Outcomes are winsorised.
    arms
        The user's labels for the control and then the other arms. A dose has `DOSE_HALVES`.
    counted_as_one
        For each 0/1 outcome, by name, the user's label for 1.
    groups, group_labels
        Each row's group, and each group's label.
    by_cluster
        Whole clusters were treated, and the study is to select and learn at that size.
    present
        If rows that lack an outcome are kept, which have each. The others hold a stand-in.
    role
        What the user calls the `treatment`.
    """

    treatment: Column
    arms: tuple[Label, ...]
    outcomes: list[Column]
    weights: Floats
    clusters: Ints | None
    by_cluster: bool
    outcome_covariates: list[Column] = field(default_factory=list)
    counted_as_one: dict[str, Label] = field(default_factory=dict)
    groups: Ints | None = None
    group_labels: NDArray[Any] | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    strata: Ints | None = None
    known_propensity: Floats | None = None
    present: Bools | None = None
    role: str = "treatment"

    @property
    def dosed(self) -> bool:
        return self.treatment.kind == Kind.CONTINUOUS

    @property
    def censored(self) -> bool:
        return any(each.seen is not None for each in self.outcomes)

    @cached_property
    def arm_codes(self) -> Ints:
        return arm_codes_of(self.treatment)

    @property
    def treated(self) -> Bools:
        return self.arm_codes > 0

    @property
    def exposures(self) -> Floats:
        """The treatment as rows of numbers: itself, or a mark for each of several arms."""
        if len(self.arms) == 2:
            return self.treatment.values[None]
        return 1.0 * (self.arm_codes == np.arange(len(self.arms))[:, None])

    @property
    def seen(self) -> Bools:
        """Which rows have each outcome."""
        return (
            np.ones((len(self.outcomes), len(self.weights)), bool) if self.present is None else self.present
        )

    @property
    def y(self) -> Floats:
        return stacked([outcome.values for outcome in self.outcomes])

    def binary(self, target: Column) -> bool:
        """Whether it is 0 or 1. An outcome that only winsorising has made so is not."""
        if target in self.outcomes:
            return str(target.name) in self.counted_as_one
        return bool(np.isin(target.values, (0, 1)).all())


def default_clip(data: CausalData, shrinking: bool = False) -> Interval:
    """The usual one, or less where an arm is so rare that most true propensities lie beyond that.

    A fixed limit leaves a bias that does not fall with n, so a `shrinking` one is 5/(√n·ln n).
    """
    shares = np.bincount(data.arm_codes, data.weights) / data.weights.sum()
    low = shares[1] if len(shares) == 2 else shares.min()
    n = np.count_nonzero(data.weights)
    limit = 5 / (np.sqrt(n) * np.log(n)) if shrinking else USUAL_CLIP
    return float(min(limit, low / 10)), 1 - float(min(limit, shares[0] / 10))


def arm_codes_of(treatment: Column) -> Ints:
    """Doses are cut in two, so that folds and checks can treat them as arms."""
    values = treatment.values
    return (mid_ranks(values[None])[0] > 0.5 if treatment.kind == Kind.CONTINUOUS else values).astype(
        np.int64
    )


def read_causal_data(
    sample: Sample,
    treatment: Column,
    arms: tuple[Label, ...],
    design: Design,
    propensity: float | None = None,
) -> CausalData:
    """Code the role columns beside the coded treatment, and refuse any that cannot support an estimate.

    `propensity` is one that all rows share by design.
    """
    roles = sample.roles
    winsorize = design.winsorize
    warnings = list[str]()
    diagnostics = []
    weights = survey_weights(roles["weights"][0]) if roles.get("weights") else np.ones(sample.n)
    clusters: Ints | None
    clusters, strata = (
        roles[role][0].values.astype(np.int64) if roles.get(role) else None for role in ("cluster", "strata")
    )
    if strata is not None:
        clusters = None if clusters is None else group_ids([strata, clusters], sample.n)
        warnings += _lone_draws(roles["strata"][0], Sampling.of(clusters, strata))
    outcomes, counted_as_one, present = read_outcomes(sample, weights, winsorize, warnings)
    if roles.get("time"):
        if strata is not None:
            raise InputError("`time` and `strata` describe different ways of drawing rows. Give one of them.")
        clusters = _blocks_of_time(roles["time"][0], clusters, treatment, outcomes)
    arm_codes = arm_codes_of(treatment)
    for value, label in enumerate(arms):
        members = (arm_codes == value) & (weights > 0)
        for outcome, seen in zip(outcomes, () if present is None else present, strict=False):
            with_it = f"The arm {treatment.name!r} = {label!r}, among rows with {outcome.name!r},"
            diagnostics += _check_size(with_it, int(np.sum(members & seen)), "row", LEAST_DRAWS, MANY)
        arm = f"The arm {treatment.name!r} = {label!r}"
        diagnostics += _check_size(arm, int(members.sum()), "row", LEAST_DRAWS, MANY)
        if clusters is not None:
            diagnostics += _check_size(arm, len(np.unique(clusters[members])), "cluster", 2, MANY // 2)

    groups, labels = read_groups(roles["by"], warnings) if roles.get("by") else (None, None)
    extra = roles.get("outcome_covariates", [])
    known = _known_propensity(roles["propensity"][0]) if roles.get("propensity") else None
    return CausalData(
        treatment,
        arms,
        outcomes,
        weights,
        clusters,
        design.debias and treated_together(treatment.values, clusters),
        extra,
        counted_as_one,
        groups,
        labels,
        diagnostics + notes(warnings),
        strata,
        known if propensity is None else np.full(sample.n, propensity),
        present,
    )


def read_outcomes(
    sample: Sample, weights: Floats, winsorize: Interval | None, warnings: list[str]
) -> tuple[list[Column], dict[str, Label], Bools | None]:
    """The `outcomes`, `counted_as_one` and `present` of `CausalData`."""
    columns, outcomes, counted_as_one = sample.roles["outcome"], [], {}
    present = np.array([~np.isin(sample.rows, sample.lacking.get(each.name, [])) for each in columns])
    for column, seen in zip(columns, present, strict=True):
        outcome, one = code_outcome(column if seen.all() else column.take(seen), warnings)
        if one is not None:
            counted_as_one[str(column.name)] = one
        elif winsorize is not None:
            outcome = _winsorized(outcome, weights[seen], winsorize)
        # Random stand-ins, which no estimate uses, make no heap for the checks to find.
        values = outcome.values
        if not seen.all():
            values = np.random.default_rng(0).choice(outcome.values, sample.n)
            values[seen] = outcome.values
        outcomes.append(Column(outcome.encoding, values))
    return outcomes, counted_as_one, None if present.all() else present


def _blocks_of_time(time: Column, clusters: Ints | None, treatment: Column, outcomes: list[Column]) -> Ints:
    """Stretches of time so long that they can stand as clusters."""
    ranks = mid_ranks(np.array([each.values for each in (treatment, *outcomes)])) - 0.5
    products = ranks[0] * ranks[1:]
    blocks = time_blocks(time.values, clusters, products - products.mean(axis=1, keepdims=True), INDEPENDENT)
    return value_codes(blocks.design.unit_codes(len(time.values)))


def treated_together(treatment: Floats, clusters: Ints | None) -> bool:
    if clusters is None:
        return False
    count = len(np.unique(clusters))
    return bool(group_ids([clusters, treatment], len(clusters)).max() + 1 == count <= len(clusters) / 1.5)


def _lone_draws(strata: Column, sampling: Sampling) -> list[str]:
    lone = np.flatnonzero(sampling.draws == 1)
    unit = "row" if sampling.clusters is None else "cluster"
    message = (
        f"These strata of {strata.name!r} hold one {unit} each: {listing(strata.labels(lone).tolist())}. "
        "They are measured from the overall mean, which can overstate the error. Merge each with a similar "
        "stratum."
    )
    return [message] if len(lone) else []


def _known_propensity(column: Column) -> Floats:
    values = as_numbers(column)
    if wrong := np.count_nonzero(~((values > 0) & (values < 1))):
        raise InputError(
            f"Column {column.name!r}, the `propensity`, is not strictly between 0 and 1 in {wrong:,} rows. "
            "Give each row's chance of treatment, and leave out rows that could only be in one arm."
        )
    return values


def _winsorized(outcome: Column, weights: Floats, quantiles: Interval) -> Column:
    if np.ptp(weights) == 0:
        low, high = np.quantile(outcome.values, quantiles)
    else:
        used = weights > 0
        low, high = np.quantile(outcome.values[used], quantiles, weights=weights[used], method="inverted_cdf")
    if low == high:
        raise InputError(
            f"winsorize={quantiles} would leave outcome {outcome.name!r} with the one value {low:g}. "
            "Choose quantiles further apart."
        )
    return Column(outcome.encoding, np.clip(outcome.values, low, high))


def _check_size(subject: str, count: int, unit: str, least: int, few: int) -> list[Diagnostic]:
    has = f"{subject} has only {count} {unit}{'' if count == 1 else 's'}"
    if count < least:
        raise InputError(f"{has}; at least {least} in each arm are needed to estimate an effect.")
    return (
        [Diagnostic(f"few_{unit}s", f"{has}, so intervals may cover less often than stated.")]
        if count < few
        else []
    )


def read_groups(columns: Sequence[Column], warnings: list[str]) -> tuple[Ints, NDArray[Any]]:
    """The combinations of these columns' levels that occur, in order."""
    coded = [_group_codes(column, warnings) for column in columns]
    combinations, groups = np.unique(
        np.column_stack([codes for codes, _ in coded]), axis=0, return_inverse=True
    )
    if len(combinations) > MAX_GROUPS:
        raise InputError(
            f"`by` makes {len(combinations):,} groups, and the limit is {MAX_GROUPS:,}. Merge some levels."
        )
    parts = [labels[codes] for (_, labels), codes in zip(coded, combinations.T, strict=True)]
    if len(parts) == 1:
        return groups.ravel(), parts[0]
    return groups.ravel(), np.array([", ".join(map(str, row)) for row in zip(*parts, strict=True)], object)


def _group_codes(column: Column, warnings: list[str]) -> tuple[Ints, NDArray[Any]]:
    values, codes = np.unique(column.values, return_inverse=True)
    if column.kind == Kind.CONTINUOUS and len(values) > FEW_LEVELS:
        warnings.append(
            f"Column {column.name!r}, in `by`, has {len(values):,} values and was cut at its quartiles. "
            f'If they are codes, say so with kinds={{{column.name!r}: "unordered"}}.'
        )
        tops = np.unique(np.quantile(column.values, [0.25, 0.5, 0.75, 1], method="lower"))
        bottoms = values[np.r_[0, np.searchsorted(values, tops[:-1]) + 1]]
        spans = [f"{low:.8g} to {high:.8g}" for low, high in zip(bottoms, tops, strict=True)]
        return np.searchsorted(tops, column.values), np.array(spans, dtype=object)
    labels = column.labels(values)
    if labels.dtype.kind == "f" and np.all(labels == np.round(labels)) and np.abs(labels).max() < 2**53:
        labels = labels.astype(np.int64)
    if column.kind != Kind.UNORDERED:
        return codes, labels
    order = np.argsort(labels, kind="stable")
    return np.argsort(order)[codes], labels[order]
