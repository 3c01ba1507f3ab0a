"""From `cluster`, `time` and `weights` to the design that tests, cross-validation and tuning heed."""

from collections.abc import Sequence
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
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.null_model import tile_height
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.numerics.time_blocks import time_blocks
from distcde.selection.p_values import target_of

# A variance from fewer independent units than this is too rough to test anything with.
LEAST_UNITS = 5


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


def _residual_task(target: Target) -> Floats:
    """Of the response's location and spread."""
    left = ResponseSide(target).left[:2]
    found = np.zeros((2, len(target.y)))
    found[: len(left)] = left
    return found


def _residuals(response: Column, given: Sequence[Column], design: RowDesign) -> Steps[Floats]:
    """A tall table is fitted in interleaved parts, since the basis would not fit in memory."""
    target = target_of(response, given, design)
    count = ceil(len(response.values) / tile_height(target))
    parts = [slice(start, None, count) for start in range(count)]
    found = yield Fork([one(Job("residuals", _residual_task, (target.take(part),))) for part in parts])
    residuals = np.empty((2, len(target.y)))
    for part, values in zip(parts, found, strict=True):
        residuals[:, part] = values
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
    design = RowDesign()
    facts: dict[str, Any] = {}
    if roles["weights"] and np.ptp(weights := survey_weights(roles["weights"][0])) > 0:
        weights = weights / weights.max()
        design = RowDesign(weights / weights.mean())
    clusters = roles["cluster"][0].values.astype(np.int64) if roles["cluster"] else None
    if roles["time"]:
        residuals = yield from _residuals(roles["response"][0], roles["given"], design)
        blocks = time_blocks(
            roles["time"][0].values, clusters, residuals * design.case_weights(sample.n), design
        )
        design = blocks.design
        facts["block_length"] = blocks.length
    elif clusters is not None:
        design = replace(design, units=clusters)
    warnings = []
    if not design.plain:
        facts.update(
            units=int(design.unit_codes(sample.n).max() + 1), effective_units=design.effective_units(sample.n)
        )
        warnings = _few_units(sample, facts)
    return Declared(sample.drawn_by(design), facts, warnings)


def _few_units(sample: Sample, facts: dict[str, Any]) -> list[str]:
    role = "time" if facts.get("block_length") else "cluster" if sample.roles["cluster"] else "weights"
    start = f"Column {sample.roles[role][0].name!r}, the `{role}`,"
    unit = {"time": "blocks of time", "cluster": "clusters", "weights": "rows"}[role]
    if facts["units"] < LEAST_UNITS:
        remedy = (
            "Give `time` too, if the rows of each are a series."
            if role == "cluster" and not sample.roles["time"]
            else "Cluster by what recurs over time."
        )
        raise InputError(
            f"{start} leaves {facts['units']} independent {unit}, and a test needs at least {LEAST_UNITS}. "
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
