"""Where an interval rests on too little: few clusters, few events or one row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW, LEAST_DRAWS
from distcde.kernels.row_design import effective_size

# Among fewer rows, the heavy tails of ordinary influences often give one of them half of the variance.
_ROWS_TO_SHARE_VARIANCE = 100


def effective_clusters(data: CausalData, weights: Floats) -> float | None:
    return None if data.clusters is None else effective_size(np.bincount(data.clusters, weights))


def check_clusters(data: CausalData, weights: Floats, widened: bool) -> list[Diagnostic]:
    if data.clusters is None or any(each.kind == "few_clusters" for each in data.diagnostics):
        return []
    totals = min(
        (np.bincount(data.clusters, weights * arm) for arm in (data.treated, ~data.treated)),
        key=effective_size,
    )
    if effective_size(totals) > LEAST_DRAWS:
        return []
    interval = (
        "The interval is widened for that, but is rough" if widened else "The interval is then too short"
    )
    message = (
        f"The clusters are uneven: one holds {totals.max() / totals.sum():.0%} of an arm, whose "
        f"{np.count_nonzero(totals):,} clusters count as {effective_size(totals):.1f} equal ones. "
        f"{interval}. To have every cluster count the same, give `weights` of one over its size."
    )
    return [Diagnostic("few_clusters", message)]


def check_outcomes(
    data: CausalData, weights: Floats, influence: Floats, labels: NDArray[Any], effect: str, widened: bool
) -> list[Diagnostic]:
    """`influence` is (outcomes, n), on what `effect` names."""
    diagnostics = []
    for outcome, seen, squares in zip(data.outcomes, data.seen, influence**2, strict=True):
        arms = [
            outcome.values[(data.arm_codes == arm) & seen & (weights > 0)] for arm in range(len(data.arms))
        ]
        events = [np.count_nonzero(each != np.quantile(each, 0.5, method="lower")) for each in arms]
        arm = int(np.argmin(events))
        if events[arm] < min(FEW, len(arms[arm]) / 4):
            remedy = "The interval may be far too short."
            if widened and data.binary(outcome):
                remedy = "Quote the interval, which allows for that, and not the standard error."
            message = (
                f"Few events: outcome {outcome.name!r} has the same value in all but {events[arm]} of the "
                f"{len(arms[arm]):,} rows with {data.treatment.name!r} = {data.arms[arm]!r}. {remedy}"
            )
            diagnostics.append(Diagnostic("few_events", message))
        elif np.count_nonzero(squares) >= _ROWS_TO_SHARE_VARIANCE and squares.max() > squares.sum() / 2:
            message = (
                f"One row, labelled {labels[squares.argmax()]}, carries {squares.max() / squares.sum():.0%} "
                f"of the variance of the {effect} on {outcome.name!r}. Check it. To limit its pull, cap "
                "the outcome (`winsorize` in estimate_ate), or bound a propensity with `clip` or `trim`."
            )
            diagnostics.append(Diagnostic("dominant_row", message))
    return diagnostics
