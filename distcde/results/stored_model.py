"""A fitted distribution as plain arrays and JSON, and back."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column
from distcde.density.families import Family, family_of
from distcde.density.final_estimate import DensityEstimate
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.distribution import Adjustment, Distribution, Queries
from distcde.density.numerics.extrapolation import Extrapolation
from distcde.density.numerics.mean_model import Link, MeanModel
from distcde.density.numerics.shaped import ShapedDistribution, left_out_places
from distcde.density.numerics.support import Support
from distcde.density.numerics.transforms import TRANSFORMS, Transform
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.row_design import RowDesign
from distcde.kernels.training import TRAINING
from distcde.learners.classes.pool import ClassPool
from distcde.learners.stack.blend import Stack
from distcde.results.variables import Contents, Variable

MODEL = {
    "weight": Variable(("obs",), "case weight of the training row, with mean one"),
    "unit": Variable(("obs",), "code of the training row's cluster, or block of time"),
    "residual": Variable(("obs",), "standardised out-of-fold residual that was smoothed"),
    "learner": Variable(
        ("learner_value",), "parameters of the learners of location, scale, mean, point masses or hazard"
    ),
    "held_out_location": Variable(("obs",), "the row's location, learnt without it"),
    "held_out_scale": Variable(("obs",), "the row's scale, learnt without it"),
    "held_out_mass": Variable(("obs", "atom"), "the row's probability of the atom, learnt without it"),
    "held_out_mean": Variable(("obs",), "the link of the row's mean, learnt without it"),
    "atom": Variable(("atom",), "value of the response that has a point mass"),
}


def pack_stacks(stacks: Mapping[str, Stack | ClassPool | None]) -> tuple[dict[str, Any], Floats]:
    arrays = {role: stack.to_arrays() for role, stack in stacks.items() if stack is not None}
    layout = {
        role: [[name, array.dtype.name, array.shape] for name, array in named.items()]
        for role, named in arrays.items()
    }
    flat = [array.ravel() for named in arrays.values() for array in named.values()]
    return layout, np.concatenate(flat, dtype=np.float64)


def unpack_arrays(layout: Mapping[str, Any], flat: Floats) -> dict[str, dict[str, Any]]:
    arrays: dict[str, dict[str, Any]] = {role: {} for role in layout}
    start = 0
    for role, entries in layout.items():
        for name, dtype, shape in entries:
            arrays[role][name] = flat[start : start + prod(shape)].astype(dtype).reshape(shape)
            start += prod(shape)
    return arrays


def unpack_stacks(layout: Mapping[str, Any], flat: Floats) -> dict[str, Stack]:
    return {role: Stack.from_arrays(arrays) for role, arrays in unpack_arrays(layout, flat).items()}


def add_design(contents: Contents, design: RowDesign, n: int) -> dict[str, Any]:
    if design.units is not None:
        contents.values["unit"] = design.unit_codes(n)
    if design.weights is None:
        return {}
    contents.values["weight"] = design.weights
    return {"weighted": True}


def read_design(ds: xr.Dataset, record: Mapping[str, Any]) -> RowDesign:
    design = RowDesign(
        ds["weight"].values if record.get("weighted") else None, ds["unit"].values if "unit" in ds else None
    )
    if design.weights is not None and not (design.weights > 0).all():
        raise ValueError("it holds weights that are not positive")
    return design


def add_model(contents: Contents, estimate: DensityEstimate) -> dict[str, Any]:
    """Add the model's arrays to `contents`, and return its other numbers, which are saved as JSON."""
    model = estimate.model
    core = model.core
    left_out = estimate.left_out
    record: dict[str, Any] = {
        "kernel": core.kernel,
        "wide_share": core.wide_share,
        "prior_rows": core.prior_rows,
    }
    stacks: dict[str, Stack | None] = {}
    if adjustment := core.adjustment:
        stacks.update(location=adjustment.location, root_scale=adjustment.root_scale)
        record["least_root"] = adjustment.least_root
        contents.values.update(held_out_location=left_out.location, held_out_scale=left_out.scale)
    if isinstance(model, ShapedDistribution):
        stacks.update({f"atom{place}": each for place, each in enumerate(model.classifiers)})
        record["shape"] = {
            "support": asdict(model.support),
            "transform": asdict(model.transform),
            "narrowing": model.narrowing,
            "extrapolation": model.extrapolation and asdict(model.extrapolation),
        }
        if means := model.mean_model:
            record["shape"]["mean"] = {
                "level": means.level,
                "share": means.share,
                "linked": means.link.bounded,
            }
            if means.learner:
                stacks["mean"] = means.learner
                contents.values["held_out_mean"] = left_out.mean_index
        if model.support.atoms:
            contents.coords["atom"] = np.array(model.support.atoms)
            contents.values["held_out_mass"] = left_out.atom_probabilities
    if stacks:
        record["learners"], contents.values["learner"] = pack_stacks(stacks)
    if adjustment or "shape" in record:
        contents.values["residual"] = estimate.smoothed
    return record


def _numbers(values: Any, otherwise: Any) -> Floats:
    """JSON holds an infinity as null."""
    array = np.array(values, dtype=np.float64)
    return np.where(np.isnan(array), otherwise, array)


def _read_support(record: Mapping[str, Any], response: Column) -> Support | None:
    if "shape" not in record:
        return Support() if response.kind == Kind.CONTINUOUS else None
    saved = record["shape"]["support"]
    low, high = _numbers([saved["low"], saved["high"]], [-np.inf, np.inf]).tolist()
    return Support(low, high, tuple(map(float, saved["atoms"])), bool(saved["whole"]))


def _read_extrapolation(saved: Mapping[str, Any] | None) -> Extrapolation | None:
    if not saved:
        return None
    box = _numbers(saved["box"], [[-np.inf], [np.inf]])
    return Extrapolation(box, _numbers(saved["spreads"], 1), _numbers(saved["slopes"], 0), saved["additive"])


def read_model(
    ds: xr.Dataset, record: Mapping[str, Any], response: Column, x: Floats, kinds: Ints, bandwidths: Floats
) -> tuple[Distribution, Family, Queries, RowDesign]:
    """Raises KeyError, TypeError or ValueError if a part is missing or changed."""
    family = family_of(response, _read_support(record, response))
    stacks = unpack_stacks(record["learners"], ds["learner"].values) if "learners" in record else {}
    adjustment = None
    if "location" in stacks:
        adjustment = Adjustment(stacks["location"], stacks.get("root_scale"), record["least_root"])
    smoothed = ds["residual"].values if adjustment or "shape" in record else response.values
    design = read_design(ds, record)
    atoms = family.support.atoms if family.support else ()
    rows = np.flatnonzero(~(np.isnan(smoothed) & np.isin(response.values, atoms)))
    if not (np.isfinite(x).all() and np.isfinite(smoothed[rows]).all() and (bandwidths >= 0).all()):
        raise ValueError("it holds values that are not numbers")
    training = TRAINING[family.smoothed_as].of(
        x[rows], kinds, smoothed[rows], record["ordered_kernel"], design.take(rows)
    )
    core = family.distribution(
        training, bandwidths, record["kernel"], record["wide_share"], adjustment, record["prior_rows"]
    )
    left_out = Queries(x, left_out_places(training.places, rows, len(x), design))
    if "held_out_scale" in ds:
        left_out = replace(
            left_out, location=ds["held_out_location"].values, scale=ds["held_out_scale"].values
        )
    if atoms:
        left_out = replace(left_out, atom_probabilities=ds["held_out_mass"].transpose("obs", "atom").values)
    if "shape" not in record:
        return core, family, left_out, design
    saved = record["shape"]["transform"]
    if saved["name"] not in TRANSFORMS or not family.support or not isinstance(core, ContinuousDistribution):
        raise ValueError("its transform is unknown")
    transform = Transform(saved["name"], saved["origin"], saved["unit"], tuple(saved["knees"]))
    classifiers = tuple(stacks[f"atom{place}"] for place in range(len(atoms)))
    extrapolation = _read_extrapolation(record["shape"]["extrapolation"])
    narrowing, mean_model = record["shape"]["narrowing"], None
    if means := record["shape"].get("mean"):
        link = Link(family.support.low, family.support.high) if means["linked"] else Link()
        mean_model = MeanModel(link, float(means["level"]), float(means["share"]))
        if mean_model.share:
            mean_model = replace(mean_model, learner=stacks["mean"])
            left_out = replace(left_out, mean_index=ds["held_out_mean"].values)
    model = ShapedDistribution(
        core, family.support, len(x), transform, classifiers, extrapolation, narrowing, mean_model
    )
    return model, family, left_out, design


def held_out_rows(model: Distribution, rows: Queries, y: Floats) -> Queries:
    """Format 1 kept only the out-of-fold residuals, from which the locations follow."""
    core = model.core
    if not core.adjustment or rows.scale is not None or rows.omit is None:
        return rows
    scale = core.adjustment(rows.x)[1]
    return replace(rows, location=y - scale * core.training.y[rows.omit], scale=scale)
