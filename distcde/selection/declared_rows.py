"""From `cluster`, `time` and `weights` to the design that tests, cross-validation and tuning heed."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from distcde.data.column import Column
from distcde.data.missing import MIN_ROWS
from distcde.data.roles import survey_weights
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Job, Steps, one
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import FEW, LEAST_DRAWS
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.null_model import tile_height
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.numerics.time_blocks import time_blocks
from distcde.selection.p_values import target_of


@dataclass(frozen=True, eq=False)
class Declared:
    """The rows of one response. `facts` are for the result's diagnostics."""

    sample: Sample
    facts: dict[str, Any]
    warnings: list[str]

    @property
    def response(self) -> Column:
        return self.sample.roles["response"][0]

    @property
    def given(self) -> list[Column]:
        return self.sample.roles["given"]


def _residual_task(target: Target, most: int | None) -> tuple[list[float], Floats]:
    side = ResponseSide(target)
    return side.keys[:most], side.left[:most]


def feature_residuals(target: Target, most: int | None = None) -> Steps[dict[float, Floats]]:
    """Of the response's first features, by their keys.

    A tall table is fitted in interleaved parts, since the basis would not fit in memory.
    """
    count = ceil(len(target.y) / tile_height(target))
    parts = [slice(start, None, count) for start in range(count)]
    found = yield Fork([one(Job("residuals", _residual_task, (target.take(part), most))) for part in parts])
    residuals: dict[float, Floats] = {}
    for part, (keys, left) in zip(parts, found, strict=True):
        for key, values in zip(keys, left, strict=True):
            residuals.setdefault(key, np.zeros(len(target.y)))[part] = values
    return residuals


def _counted_rows(sample: Sample, response: Column) -> Sample:
    """Those that have this response, and a positive weight."""
    sample = sample.recast(response=[response])
    counted = ~np.isin(sample.rows, sample.lacking.get(response.name, ()))
    for column in sample.roles["weights"]:
        counted &= survey_weights(column) > 0
    if counted.all():
        return sample
    if counted.sum() < MIN_ROWS or np.ptp(response.values[counted]) == 0:
        raise InputError(
            f"Only {counted.sum():,} rows have a value of {response.name!r}"
            f"{' and a positive weight' if sample.roles['weights'] else ''}. "
            f"At least {MIN_ROWS} are needed, in which it varies."
        )
    return sample.take(counted)


def declare_rows(sample: Sample, response: Column) -> Steps[Declared]:
    sample = _counted_rows(sample, response)
    roles = sample.roles
    if roles["weights"] and np.ptp(weights := survey_weights(roles["weights"][0])) > 0:
        weights = weights / weights.max()
        sample = sample.drawn_by(RowDesign(weights / weights.mean()))
    clusters = roles["cluster"][0].values.astype(np.int64) if roles["cluster"] else None
    sample, facts = yield from in_units(sample, clusters, roles["time"][0].values if roles["time"] else None)
    warnings = _few_units(sample, facts) if facts else []
    return Declared(sample, facts | event_facts(sample.roles["response"][0]), warnings)


def event_facts(response: Column) -> dict[str, Any]:
    if response.seen is None:
        return {}
    if not response.seen.any():
        raise InputError(f"No time of {response.name!r} was seen in a row with a positive weight.")
    return {"events": int(response.seen.sum()), "longest_time": float(response.values.max())}


def in_units(
    sample: Sample, clusters: Ints | None, times: Floats | None
) -> Steps[tuple[Sample, dict[str, Any]]]:
    """The sample with these clusters, or blocks of these times, in place of any units; and facts on them."""
    design = RowDesign(sample.design.weights)
    facts: dict[str, Any] = {}
    if times is not None:
        target = target_of(sample.roles["response"][0], sample.roles["given"], design)
        location_and_spread = yield from feature_residuals(target, 2)
        residuals = np.array([*location_and_spread.values()]).reshape(-1, sample.n)
        blocks = time_blocks(times, clusters, residuals * design.case_weights(sample.n), design)
        design = blocks.design
        facts["block_length"] = blocks.length
    elif clusters is not None:
        design = replace(design, units=clusters)
    if not design.plain:
        facts.update(
            units=int(design.unit_codes(sample.n).max() + 1), effective_units=design.effective_units(sample.n)
        )
    return sample.drawn_by(design), facts


def _few_units(sample: Sample, facts: dict[str, Any]) -> list[str]:
    role = "time" if facts.get("block_length") else "cluster" if sample.roles["cluster"] else "weights"
    start = f"Column {sample.roles[role][0].name!r}, the `{role}`,"
    unit = {"time": "blocks of time", "cluster": "clusters", "weights": "rows"}[role]
    if facts["units"] < LEAST_DRAWS:
        remedy = (
            "Give `time` too, if the rows of each are a series."
            if role == "cluster" and not sample.roles["time"]
            else "Cluster by what recurs over time."
        )
        raise InputError(
            f"{start} leaves {facts['units']} independent {unit}, and a test needs at least {LEAST_DRAWS}. "
            f"{remedy} To hold a few groups fixed, put their column in `given`."
        )
    if facts["effective_units"] >= min(FEW, sample.n / 2):
        return []
    message = (
        f"{start} leaves the information of only about {facts['effective_units']:.0f} independent {unit}. "
        "P-values are rough, and all but strong dependence will be missed."
    )
    if role == "time":
        message += " If the series trend or wander, findings may be spurious: screen their changes instead."
    return [message]
