"""The rows of a study: who was treated, their outcomes, weights, clusters and groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.data.coding import level_numbers
from distcde.data.column import Column, Encoding, Label
from distcde.data.names import listing
from distcde.data.parse import to_label
from distcde.data.roles import as_numbers, survey_weights
from distcde.data.sample import Sample
from distcde.effects.design import Design, Interval
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.threats import Threat, notes
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import copies

MIN_ARM = 5
FEW_ROWS = 30  # in an arm, or clusters in all: below this, normal approximations are doubtful
MAX_GROUPS = 1000
_MAX_NUMERIC_GROUPS = 20
_NO_AND_YES = (("0", "1"), ("0.0", "1.0"), ("no", "yes"), ("false", "true"))


@dataclass(frozen=True, eq=False)
class Subjects:
    """
    Attributes
    ----------
    treatment, outcomes
        As numbers: 0 and 1 for the treatment and for a two-level outcome. Outcomes are winsorised.
    arms
        The user's labels for control and treated.
    counted_as_one
        For each 0/1 outcome, by name, the user's label for 1.
    groups, group_labels
        Each row's group, and each group's label.
    by_cluster
        Whole clusters were treated, and the study is to select and learn at that size.
    """

    treatment: Column
    arms: tuple[Label, Label]
    outcomes: list[Column]
    outcome_covariates: list[Column]
    counted_as_one: dict[str, Label]
    weights: Floats
    clusters: Ints | None
    groups: Ints | None
    group_labels: NDArray[Any] | None
    threats: list[Threat]
    strata: Ints | None
    known_propensity: Floats | None
    by_cluster: bool

    @property
    def treated(self) -> Bools:
        return self.treatment.values == 1

    @property
    def y(self) -> Floats:
        return np.array([outcome.values for outcome in self.outcomes])

    def binary(self, target: Column) -> bool:
        """Whether it is 0 or 1. An outcome that only winsorising has made so is not."""
        if target in self.outcomes:
            return str(target.name) in self.counted_as_one
        return bool(np.isin(target.values, (0, 1)).all())


def read_subjects(sample: Sample, treated: Any, design: Design, propensity: float | None = None) -> Subjects:
    """Code the role columns, and refuse any that cannot support an effect estimate.

    `propensity` is one that all rows share by design.
    """
    roles, winsorize, warnings, threats = sample.roles, design.winsorize, list[str](), []
    treatment, arms = code_treatment(roles["treatment"][0], treated)
    weights = survey_weights(roles["weights"][0]) if roles.get("weights") else np.ones(sample.n)
    clusters: Ints | None
    clusters, strata = (
        roles[role][0].values.astype(np.int64) if roles.get(role) else None for role in ("cluster", "strata")
    )
    if strata is not None:
        clusters = None if clusters is None else copies([strata, clusters], sample.n)
        warnings += _lone_draws(roles["strata"][0], Sampling.of(clusters, strata))
    for value, label in enumerate(arms):
        members = (treatment.values == value) & (weights > 0)
        arm = f"The arm {treatment.name!r} = {label!r}"
        threats += _check_size(arm, int(members.sum()), "row", MIN_ARM, FEW_ROWS)
        if clusters is not None:
            threats += _check_size(arm, len(np.unique(clusters[members])), "cluster", 2, FEW_ROWS // 2)

    outcomes, counted_as_one = [], {}
    for column in roles["outcome"]:
        outcome, one = _code_outcome(column, warnings)
        if one is not None:
            counted_as_one[str(column.name)] = one
        elif winsorize is not None:
            outcome = _winsorized(outcome, weights, winsorize)
        outcomes.append(outcome)
    groups, labels = _groups(roles["by"], warnings) if roles.get("by") else (None, None)
    extra = roles.get("outcome_covariates", [])
    known = _known_propensity(roles["propensity"][0]) if roles.get("propensity") else None
    return Subjects(
        treatment,
        arms,
        outcomes,
        extra,
        counted_as_one,
        weights,
        clusters,
        groups,
        labels,
        threats + notes(warnings),
        strata,
        known if propensity is None else np.full(sample.n, propensity),
        not design.textbook and clusters is not None and _treated_together(treatment.values, clusters),
    )


def _treated_together(treatment: Floats, clusters: Ints) -> bool:
    sizes = np.bincount(clusters)
    return (
        bool(np.all(np.bincount(clusters, treatment) % np.maximum(sizes, 1) == 0))
        and len(sizes) <= len(clusters) / 1.5
    )


def _lone_draws(strata: Column, sampling: Sampling) -> list[str]:
    lone, unit = np.flatnonzero(sampling.draws == 1), "row" if sampling.clusters is None else "cluster"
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


def _levels(column: Column) -> tuple[Floats, list[Label]]:
    """The distinct coded values, ascending, and the user's label for each."""
    values, levels = np.unique(column.values), column.encoding.levels
    return values, [to_label(value) if levels is None else levels[int(value)] for value in values.tolist()]


def _spelling(label: Any) -> str:
    return str(to_label(label)).strip().casefold()


def _affirmative(labels: Sequence[Label]) -> int | None:
    """Which of two labels is 1, yes or true, if the other is its opposite."""
    spelt = [_spelling(label) for label in labels]
    return next((spelt.index(yes) for no, yes in _NO_AND_YES if set(spelt) == {no, yes}), None)


def _zero_one(column: Column, one: float) -> Column:
    return Column(Encoding(column.name, Kind.ORDERED), (column.values == one).astype(np.float64))


def code_treatment(column: Column, treated: Any) -> tuple[Column, tuple[Label, Label]]:
    """The treatment as 0 and 1, and the labels of those two."""
    values, labels = _levels(column)
    start = f"Column {column.name!r}, the `treatment`, has"
    if len(labels) != 2:
        raise InputError(
            f"{start} {len(labels):,} levels ({listing(labels)}), but must have two. "
            "Keep the rows of two levels, or recode it as treated or not."
        )
    if treated is None:
        place = _affirmative(labels)
        if place is None:
            labels.sort(key=str)
            raise InputError(
                f"{start} the levels {labels[0]!r} and {labels[1]!r}. Say which of them is treated: "
                f"treated={labels[0]!r} or treated={labels[1]!r}."
            )
    else:
        place = _find_level(labels, treated)
        if place is None:
            raise InputError(f"{start} no level {treated!r}. Give `treated` as one of {listing(labels)}.")
    return _zero_one(column, values[place]), (labels[1 - place], labels[place])


def _find_level(labels: list[Label], wanted: Any) -> int | None:
    """The place of a level, which may come as text typed on a command line."""
    if np.ndim(wanted):
        return None
    numbers = level_numbers((*labels, to_label(wanted)))
    readings = (
        [label == to_label(wanted) for label in labels],
        [_spelling(label) == _spelling(wanted) for label in labels],
        (numbers[:-1] == numbers[-1]).tolist(),
    )
    return next((matches.index(True) for matches in readings if sum(matches) == 1), None)


def _code_outcome(column: Column, warnings: list[str]) -> tuple[Column, Label | None]:
    """The outcome as numbers and, if those are 0 and 1, the label that counts as 1."""
    if column.encoding.levels is None:
        return column, 1 if np.isin(column.values, (0, 1)).all() else None
    values, labels = _levels(column)
    place = _affirmative(labels)
    if place is None and not np.isnan(numbers := level_numbers(tuple(labels))).any():
        return Column(
            Encoding(column.name, column.kind), numbers[np.searchsorted(values, column.values)]
        ), None
    if len(labels) > 2:
        raise InputError(
            f"Column {column.name!r}, an `outcome`, has {len(labels):,} categories ({listing(labels)}), "
            "which have no mean. Recode it as numbers, or as one 0/1 column for each category."
        )
    if place is None:
        place = (
            labels.index(column.encoding.last or max(labels, key=str)) if column.kind != Kind.ORDERED else 1
        )
        warnings.append(
            f"Outcome {column.name!r} counts {labels[place]!r} as 1 and {labels[1 - place]!r} as 0, so its "
            f"effect is a difference in the probability of {labels[place]!r}. For the reverse, change "
            "the sign."
        )
    return _zero_one(column, values[place]), labels[place]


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


def _check_size(subject: str, count: int, unit: str, least: int, few: int) -> list[Threat]:
    has = f"{subject} has only {count} {unit}{'' if count == 1 else 's'}"
    if count < least:
        raise InputError(f"{has}; at least {least} in each arm are needed to estimate an effect.")
    return (
        [Threat(f"few_{unit}s", f"{has}, so intervals may cover less often than stated.")]
        if count < few
        else []
    )


def _groups(columns: Sequence[Column], warnings: list[str]) -> tuple[Ints, NDArray[Any]]:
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
    if column.kind == Kind.CONTINUOUS and len(values) > _MAX_NUMERIC_GROUPS:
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
