"""Where an interval rests on too little: few clusters, few events or one row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.effects.subjects import Subjects
from distcde.effects.threats import Threat
from distcde.kernels.kinds import Floats
from distcde.kernels.row_design import effective_size

_FEW_EVENTS, _FEW_EFFECTIVE_CLUSTERS = 10, 6
_DOMINANT_SHARE, _ROWS_TO_SHARE_VARIANCE = 0.5, 100


def effective_clusters(subjects: Subjects, weights: Floats) -> float | None:
    return None if subjects.clusters is None else effective_size(np.bincount(subjects.clusters, weights))


def check_clusters(subjects: Subjects, weights: Floats, widened: bool) -> list[Threat]:
    if subjects.clusters is None or any(each.kind == "few_clusters" for each in subjects.threats):
        return []
    totals = min(
        (np.bincount(subjects.clusters, weights * arm) for arm in (subjects.treated, ~subjects.treated)),
        key=effective_size,
    )
    if effective_size(totals) >= _FEW_EFFECTIVE_CLUSTERS:
        return []
    interval = (
        "The interval is widened for that, but is rough" if widened else "The interval is then too short"
    )
    message = (
        f"The clusters are uneven: one holds {totals.max() / totals.sum():.0%} of an arm, whose "
        f"{np.count_nonzero(totals):,} clusters count as {effective_size(totals):.1f} equal ones. "
        f"{interval}. To have every cluster count the same, give `weights` of one over its size."
    )
    return [Threat("few_clusters", message)]


def check_outcomes(
    subjects: Subjects, weights: Floats, influence: Floats, labels: NDArray[Any], effect: str, widened: bool
) -> list[Threat]:
    """`influence` is (outcomes, n), on what `effect` names."""
    threats = []
    for outcome, seen, squares in zip(subjects.outcomes, subjects.seen, influence**2, strict=True):
        arms = [
            outcome.values[(subjects.arm_codes == arm) & seen & (weights > 0)]
            for arm in range(len(subjects.arms))
        ]
        events = [np.count_nonzero(each != np.quantile(each, 0.5, method="lower")) for each in arms]
        arm = int(np.argmin(events))
        if events[arm] < min(_FEW_EVENTS, len(arms[arm]) / 4):
            remedy = "The interval may be far too short."
            if widened and subjects.binary(outcome):
                remedy = "Quote the interval, which allows for that, and not the standard error."
            message = (
                f"Few events: outcome {outcome.name!r} has the same value in all but {events[arm]} of the "
                f"{len(arms[arm]):,} rows with {subjects.treatment.name!r} = {subjects.arms[arm]!r}. {remedy}"
            )
            threats.append(Threat("few_events", message))
        elif (
            np.count_nonzero(squares) >= _ROWS_TO_SHARE_VARIANCE
            and squares.max() > _DOMINANT_SHARE * squares.sum()
        ):
            message = (
                f"One row, labelled {labels[squares.argmax()]}, carries {squares.max() / squares.sum():.0%} "
                f"of the variance of the {effect} on {outcome.name!r}. Check it. To limit its pull, cap "
                "the outcome (`winsorize` in estimate_ate), or bound a propensity with `clip` or `trim`."
            )
            threats.append(Threat("dominant_row", message))
    return threats
