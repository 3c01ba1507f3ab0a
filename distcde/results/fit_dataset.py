"""A fitted density as a Dataset, and back. The Dataset is the model: it holds plain arrays and JSON."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column, Encoding, Name
from distcde.data.matrices import matrix
from distcde.data.new_rows import NewRows, encode_rows, open_rows
from distcde.data.sample import Sample
from distcde.density.families import ContinuousFamily, Family, family_of
from distcde.density.forecast import Model
from distcde.density.index import Index
from distcde.density.numerics.distribution import Adjustment, Distribution
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.kernels.row_design import RowDesign
from distcde.kernels.training import TRAINING
from distcde.learners.stack.blend import Stack
from distcde.results.selection_contents import selection_contents
from distcde.results.stored_index import INDEX, add_index, read_index
from distcde.results.variables import (
    Contents,
    Variable,
    assemble,
    name_labels,
    require_result,
    settings_of,
    to_json,
)

# `density` holds all rows up to the first count; past it, fewer as each costs more, down to the second.
_MOST_DENSITY_ROWS, _FEWEST_DENSITY_ROWS = 1000, 200
_MOST_WARNINGS = 5

FIT = {
    "response_bandwidth": Variable((), "h of what was smoothed; 0 for a discrete response"),
    "cv": Variable((), "cross-validation criterion of the chosen model"),
    "cv_std_error": Variable((), "standard error of cv from sampling anchors; 0 when exact"),
    "density": Variable(("density_obs", "grid"), ContinuousFamily.heights),
    "density_obs": Variable(("density_obs",), "position of the row in the input"),
    "grid": Variable(("grid",), "value of the response"),
    "level": Variable(("level",), "level of the response"),
    "predictor": Variable(("predictor",), "regressor that the model uses"),
    "training": Variable(("obs", "predictor"), "training rows, with levels as codes"),
    "response": Variable(("obs",), "training response, with levels as codes"),
    "weight": Variable(("obs",), "case weight of the training row, with mean one"),
    "stands_in_for": Variable(("covariate",), "selected covariate that the data cannot tell this one from"),
    "selection_frequency": Variable(("covariate",), "share of random halves of the sample that select it"),
    "residual": Variable(("obs",), "standardised out-of-fold residual that was smoothed"),
    "learner": Variable(("learner_value",), "parameters of the location and scale learners"),
}


@dataclass(frozen=True)
class Fit:
    """A model with what is needed to read new rows. `x` and `y` are the training rows."""

    model: Distribution
    family: Family
    predictors: list[Encoding]
    x: Floats
    index: Index | None = None
    missing_codes: Any = None

    @property
    def response(self) -> Column:
        return self.family.response

    @property
    def _direct(self) -> list[bool]:
        return [not self.index or each.name not in self.index.names for each in self.predictors]

    @property
    def inputs(self) -> list[Name]:
        """The columns that new rows must have."""
        encodings = [*compress(self.predictors, self._direct), *(self.index.encodings if self.index else [])]
        return list(dict.fromkeys(each.source for each in encodings))

    def encode(self, new: Any, observed: bool = False) -> NewRows:
        """The predictors of new rows, and then their response if it is `observed`."""
        extra = [self.response.encoding] if observed else []
        table = open_rows(new, [*self.inputs, *(each.source for each in extra)], self.missing_codes)
        rows = encode_rows(table, [*compress(self.predictors, self._direct), *extra])
        if self.index is None:
            return rows
        indices, warnings = self.index.at(table)
        direct, values = (
            np.array(self._direct + [True] * observed),
            np.empty((table.n, len(self.predictors) + observed)),
        )
        used = [self.index.names.index(each.name) for each in compress(self.predictors, ~direct)]
        values[:, direct], values[:, ~direct] = rows.values, indices[:, used]
        warnings = list(dict.fromkeys(rows.warnings + warnings))
        if len(warnings) > _MOST_WARNINGS:
            warnings[_MOST_WARNINGS - 1 :] = [
                f"{len(warnings) - _MOST_WARNINGS + 1:,} more columns have gaps or new levels."
            ]
        return NewRows(values, rows.labels, warnings)


def _pack(stacks: Mapping[str, Stack | None]) -> tuple[dict[str, Any], Floats]:
    arrays = {role: stack.to_arrays() for role, stack in stacks.items() if stack is not None}
    layout = {
        role: [[name, array.dtype.name, array.shape] for name, array in named.items()]
        for role, named in arrays.items()
    }
    flat = [array.ravel() for named in arrays.values() for array in named.values()]
    return layout, np.concatenate(flat, dtype=np.float64)


def _unpack(layout: Mapping[str, Any], flat: Floats) -> dict[str, Stack]:
    stacks, start = {}, 0
    for role, entries in layout.items():
        arrays = {}
        for name, dtype, shape in entries:
            arrays[name] = flat[start : start + prod(shape)].astype(dtype).reshape(shape)
            start += prod(shape)
        stacks[role] = Stack.from_arrays(arrays)
    return stacks


def _add_density(contents: Contents, runner: Runner, sample: Sample, fit: Fit) -> None:
    count = min(sample.n, max(_FEWEST_DENSITY_ROWS, min(_MOST_DENSITY_ROWS, 10**8 // sample.n)))
    rows = np.arange(count) * sample.n // count
    contents.coords["density_obs"] = sample.rows[rows]
    points = fit.family.support(fit.model, fit.x[rows])
    contents.coords[fit.family.axis] = fit.response.labels(points)
    contents.values["density"] = predict(runner, fit.model, "pdf", fit.x[rows], points)[0]


def fit_dataset(
    runner: Runner, sample: Sample, chosen: Model, more: Contents, settings: Mapping[str, Any]
) -> xr.Dataset:
    """`more` has the warnings, and what else was learnt about the selection."""
    selection, estimate, weights = chosen.selection, chosen.estimate, sample.design.weights
    model, contents = estimate.model, selection_contents(sample, selection)
    contents.values.update(more.values)
    used = selection.in_use
    fit = Fit(
        model,
        family_of(sample.roles["response"][0]),
        [column.encoding for column in used],
        matrix(used, sample.n),
    )
    bandwidths = selection.bandwidths[1:].copy()
    bandwidths[selection.members] = model.bandwidths[1:]
    contents.values.update(bandwidth=bandwidths, response_bandwidth=model.bandwidths[0])
    contents.values.update(cv=estimate.cv, cv_std_error=estimate.cv_std_error)
    _add_density(contents, runner, sample, fit)
    contents.values.update(training=fit.x, response=fit.response.values)
    contents.coords.update(obs=sample.rows, obs_label=sample.labels)
    contents.coords["predictor"] = name_labels([column.name for column in used])
    record = {
        "rows": sample.n,
        "response": fit.response.encoding.to_json(),
        "predictors": [encoding.to_json() for encoding in fit.predictors],
        "kernel": model.kernel,
        "ordered_kernel": selection.ordered_kernel,
        "wide_share": model.wide_share,
        "prior_rows": model.prior_rows,
    }
    if weights is not None:
        contents.values["weight"], record["weighted"] = weights, True
    if chosen.index:
        record["index"] = add_index(contents, chosen.index)
        contents.diagnostics["index_columns"] = len(chosen.index.encodings)
    form = "response"
    if adjustment := model.adjustment:
        form = "location-scale" if adjustment.root_scale else "location"
        layout, flat = _pack({"location": adjustment.location, "root_scale": adjustment.root_scale})
        record.update(learners=layout, least_root=adjustment.least_root)
        contents.values.update(residual=estimate.smoothed, learner=flat)
    contents.diagnostics.update(form=form, log_scores=estimate.log_scores)
    contents.diagnostics.update(wide_share=model.wide_share, prior_rows=model.prior_rows)
    contents.diagnostics.update(more.diagnostics, density_kernel=model.kernel, cv_anchors=estimate.cv_anchors)
    registry = FIT | INDEX | {"density": Variable(("density_obs", fit.family.axis), fit.family.heights)}
    ds = assemble(
        "fit",
        registry,
        contents.values,
        contents.coords,
        settings,
        contents.diagnostics,
        1 if weights is None and not chosen.index else 2,
    )
    ds["response_bandwidth"].attrs["smoothed"] = "residual" if adjustment else "y"
    return ds.assign_attrs(model=to_json(record))


def read_fit(ds: xr.Dataset, action: str) -> Fit:
    require_result(ds, "fit", action=action)
    try:
        record = json.loads(ds.attrs["model"])
        response = Column(Encoding.from_json(record["response"]), ds["response"].values)
        predictors = [Encoding.from_json(each) for each in record["predictors"]]
        names = [str(encoding.name) for encoding in predictors]
        x = ds["training"].transpose("obs", "predictor").values
        if x.shape != (record["rows"], len(names)) or names != [str(name) for name in ds["predictor"].values]:
            raise ValueError("its training rows have been cut or reordered")
        by_name = dict(zip(map(str, ds["regressor"].values), ds["bandwidth"].values, strict=True))
        bandwidths = np.array([float(ds["response_bandwidth"]), *(by_name[name] for name in names)])
        smoothed, adjustment = response.values, None
        if "learners" in record:
            stacks = _unpack(record["learners"], ds["learner"].values)
            adjustment = Adjustment(stacks["location"], stacks.get("root_scale"), record["least_root"])
            smoothed = ds["residual"].values
        weights = ds["weight"].values if record.get("weighted") else None
        index = read_index(ds, record["index"]) if "index" in record else None
        if weights is not None and not (weights > 0).all():
            raise ValueError("it holds weights that are not positive")
        if not (np.isfinite(x).all() and np.isfinite(smoothed).all() and (bandwidths >= 0).all()):
            raise ValueError("it holds values that are not numbers")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"This fit cannot predict, because part of its model is missing or changed ({error}). Use the "
            "whole Dataset that fit_density or load returned."
        ) from error
    kinds = np.array([encoding.kind for encoding in predictors], dtype=np.int8)
    family, training = (
        family_of(response),
        TRAINING[response.kind].of(x, kinds, smoothed, record["ordered_kernel"], RowDesign(weights)),
    )
    model = family.distribution(
        training, bandwidths, record["kernel"], record["wide_share"], adjustment, record["prior_rows"]
    )
    return Fit(model, family, predictors, x, index, settings_of(ds)["missing_codes"])
