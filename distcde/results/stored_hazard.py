"""A fitted hazard as plain arrays and JSON, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column, Name
from distcde.density.final_estimate import DensityEstimate
from distcde.density.numerics.hazard import HazardDistribution
from distcde.results.stored_model import pack_stacks, unpack_stacks
from distcde.results.variables import Contents, Variable

HAZARD = {
    "survival": Variable(("density_obs", "grid"), "estimated chance of outliving the time"),
    "seen": Variable(("obs",), "whether the training row's time was seen, and not censored"),
    "held_out_pit": Variable(
        ("obs",), "CDF at the row's time, learnt without it; drawn above it if censored"
    ),
    "step_time": Variable(("step",), "time at which the survival curves step down"),
    "baseline_hazard": Variable(("step",), "hazard at that time, which a row's relative risk multiplies"),
}


def add_hazard(
    contents: Contents, estimate: DensityEstimate, response: Column, event: Name
) -> dict[str, Any]:
    """Add the model's arrays to `contents`, and return what is saved as JSON."""
    model = estimate.model
    assert isinstance(model, HazardDistribution)
    contents.values.update(seen=response.seen, held_out_pit=estimate.pit)
    contents.values.update(step_time=model.times, baseline_hazard=model.steps)
    record: dict[str, Any] = {"hazard": {"ends": model.ends, "steps": len(model.times), "event": event}}
    if model.learner:
        record["learners"], contents.values["learner"] = pack_stacks({"risk": model.learner})
    return record


def read_hazard(ds: xr.Dataset, record: Mapping[str, Any]) -> HazardDistribution:
    """Raises KeyError, TypeError or ValueError if a part is missing or changed."""
    times, steps = ds["step_time"].values, ds["baseline_hazard"].values
    ends = np.array(record["hazard"]["ends"], dtype=np.float64)
    ascending = (np.diff(times) > 0).all() and (np.diff(ends, prepend=0) > 0).all()
    if times.shape != (record["hazard"]["steps"],) or not (ascending and (steps > 0).all()):
        raise ValueError("its baseline hazard has been cut or changed")
    learner = (
        unpack_stacks(record["learners"], ds["learner"].values)["risk"] if record["predictors"] else None
    )
    return HazardDistribution(times, steps, ends, learner)
