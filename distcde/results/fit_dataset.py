"""A fitted density as a Dataset, and back. The Dataset is the model: it holds plain arrays and JSON."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.coding import code
from distcde.data.column import Column, Encoding, Name
from distcde.data.events import event_indicator
from distcde.data.names import find, listing
from distcde.data.new_rows import NewRows, encode_rows, open_rows
from distcde.data.plink_codes import counting
from distcde.data.sample import Sample
from distcde.density.families import ContinuousFamily, Family, family_of
from distcde.density.forecast import DensityModel
from distcde.density.index import Index
from distcde.density.numerics.discrete import ClassMixture
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.numerics.hazard import HazardDistribution
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Kind
from distcde.kernels.row_design import RowDesign
from distcde.results.selection_contents import add_classes, selection_contents
from distcde.results.stored_classifiers import (
    CLASSIFIERS,
    add_classifiers,
    read_classifiers,
)
from distcde.results.stored_hazard import HAZARD, add_hazard, read_hazard
from distcde.results.stored_index import INDEX, add_index, read_index
from distcde.results.stored_model import (
    MODEL,
    add_design,
    add_model,
    held_out_rows,
    read_design,
    read_model,
)
from distcde.results.variables import (
    CENSORING_FORMAT,
    LEARNERS_FORMAT,
    Contents,
    Variable,
    assemble,
    counted_alleles,
    name_labels,
    require_result,
    settings_of,
    to_json,
)

# `density` holds at most this many rows, which bounds the size of a result.
_MOST_DENSITY_ROWS = 1000
# In a long table each row costs more, so it holds fewer, down to this many.
_FEWEST_DENSITY_ROWS = 200
# About the columns of new rows, of which an index may need thousands.
_MOST_WARNINGS = 5

FIT = {
    "response_bandwidth": Variable((), "h of what was smoothed; 0 for a discrete response"),
    "cv": Variable((), "cross-validation criterion of the chosen model"),
    "cv_std_error": Variable((), "standard error of cv from sampling anchors; 0 when exact"),
    "density": Variable(("density_obs", "grid"), ContinuousFamily.description),
    "density_obs": Variable(("density_obs",), "position of the row in the input"),
    "grid": Variable(("grid",), "value of the response"),
    "level": Variable(("level",), "level of the response"),
    "predictor": Variable(("predictor",), "regressor that the model uses"),
    "training": Variable(("obs", "predictor"), "training rows, with levels as codes"),
    "response": Variable(("obs",), "training response, with levels as codes"),
    "stands_in_for": Variable(("covariate",), "selected covariate that the data cannot tell this one from"),
    "selection_frequency": Variable(("covariate",), "share of random halves of the sample that select it"),
    "mass": Variable(("density_obs", "atom"), "estimated probability of the atom"),
}


@dataclass(frozen=True)
class Fit:
    """A model with what is needed to read new rows. `rows` are the training rows.

    That of a censored time has the name of its `event`, and the `held_out_pit` of those rows.
    """

    model: Distribution
    family: Family
    predictors: list[Encoding]
    rows: Queries
    design: RowDesign
    index: Index | None = None
    missing_codes: Any = None
    alleles: Mapping[Name, str] = field(default_factory=dict)
    event: Name | None = None
    held_out_pit: Floats | None = None

    @property
    def response(self) -> Column:
        return self.family.response

    @property
    def x(self) -> Floats:
        return self.rows.x

    @property
    def horizon(self) -> float | None:
        """The end of follow-up, if the response is a censored time."""
        return self.model.horizon if isinstance(self.model, HazardDistribution) else None

    def landmarks(self) -> Floats:
        """Round times near a quarter, a half and three quarters of the follow-up."""
        assert self.horizon is not None
        unit = 10 ** np.floor(np.log10(self.horizon / 4))
        return (np.floor(self.horizon / 4 / unit) * unit * np.arange(1, 4)).round(12)

    def events(self, new: Any) -> Bools:
        """Whether the time of each new row was seen."""
        assert self.event is not None
        table = open_rows(new, [self.event], self.missing_codes)
        raw = table.read(find(table, self.event, "event"))
        if gaps := np.count_nonzero(~np.isfinite(raw.numbers[0])):
            raise InputError(
                f"The `event` {self.event!r} is missing in {gaps:,} of the new rows. Remove them."
            )
        column = code(self.event, raw.numbers[0], raw.form(0), Kind.UNORDERED, impute=False)
        return event_indicator(column, needs_events=False)

    def left_out(self, most: int) -> tuple[Queries, Floats, RowDesign]:
        """At most so many training rows, each with what was learnt without it; their responses and design."""
        some = np.sort(np.random.default_rng(0).permutation(len(self.rows))[:most])
        y = self.response.values[some]
        return held_out_rows(self.model, self.rows[some], y), y, self.design.take(some)

    def place(self, option: str, name: Any) -> int:
        """The position among the predictors of the one that this option names."""
        names = [encoding.name for encoding in self.predictors]
        if str(name) not in map(str, names):
            known = f"Its regressors are {listing(names)}." if names else "It has no regressor."
            raise InputError(f"`{option}` names {name!r}, which the model does not use. {known}")
        return list(map(str, names)).index(str(name))

    @property
    def _direct(self) -> list[bool]:
        """Whether each predictor is a column of the user's, and not an index."""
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
        table = counting(table, self.alleles)
        rows = encode_rows(table, [*compress(self.predictors, self._direct), *extra])
        if self.index is None:
            return rows
        indices, warnings = self.index.at(table)
        values = np.empty((table.n, len(self.predictors) + len(extra)))
        direct = np.array([*self._direct, True] if observed else self._direct)
        used = [self.index.names.index(each.name) for each in compress(self.predictors, ~direct)]
        values[:, direct] = rows.values
        values[:, ~direct] = indices[:, used]
        warnings = list(dict.fromkeys(rows.warnings + warnings))
        if len(warnings) > _MOST_WARNINGS:
            warnings[_MOST_WARNINGS - 1 :] = [
                f"{len(warnings) - _MOST_WARNINGS + 1:,} more columns have gaps or new levels."
            ]
        return NewRows(values, rows.positions, rows.labels, warnings)


def _add_density(contents: Contents, runner: Runner, sample: Sample, fit: Fit) -> None:
    count = min(sample.n, max(_FEWEST_DENSITY_ROWS, min(_MOST_DENSITY_ROWS, 10**8 // sample.n)))
    rows = np.arange(count) * sample.n // count
    contents.coords["density_obs"] = sample.rows[rows]
    family = fit.family
    points = family.stored_points(fit.model, fit.x[rows])

    def ask(method: str, at: Floats) -> Floats:
        return predict(runner, fit.model, method, fit.x[rows], at)[0]

    contents.coords[family.axis] = fit.response.labels(points)
    contents.values["density"] = family.probabilities(ask) if family.axis == "level" else ask("pdf", points)
    if fit.horizon is not None:
        contents.values["survival"] = ask("survival", points)
    if family.support and family.support.atoms:
        contents.values["mass"] = ask("pdf", np.array(family.support.atoms))


def _shape_facts(fit: Fit) -> dict[str, Any]:
    support = fit.family.support
    if support is None:
        return {}
    shape = {"bounds": [support.low, support.high], "atoms": support.atoms, "whole": support.whole}
    return shape | {"transform": fit.model.transform.name}


def _oldest_format(record: Mapping[str, Any]) -> int:
    """The first format of saved results that can hold this model."""
    if "classifiers" in record or "mean" in record.get("shape", ()):
        return LEARNERS_FORMAT
    if "hazard" in record:
        return CENSORING_FORMAT
    if "shape" in record:
        return 3
    return 2 if "weighted" in record or "index" in record else 1


def _add_kernel_estimate(contents: Contents, chosen: DensityModel, fit: Fit) -> dict[str, Any]:
    selection, model = chosen.selection, chosen.estimate.model.core
    bandwidths = selection.bandwidths[1:].copy()
    bandwidths[selection.members] = model.bandwidths[1:]
    contents.values.update(bandwidth=bandwidths, response_bandwidth=model.bandwidths[0])
    form = "response"
    if adjustment := model.adjustment:
        form = "location-scale" if adjustment.root_scale else "location"
    contents.diagnostics.update(_shape_facts(fit), form=form, density_kernel=model.kernel)
    contents.diagnostics.update(wide_share=model.wide_share, prior_rows=model.prior_rows)
    record = {"ordered_kernel": selection.ordered_kernel, **add_model(contents, chosen.estimate)}
    if isinstance(fit.model, ClassMixture):
        record["classifiers"] = add_classifiers(contents, fit.model)
        contents.diagnostics.update(classifier_share=fit.model.share, extra_columns=len(chosen.extra))
    return record


def _add_hazard_estimate(contents: Contents, chosen: DensityModel, fit: Fit, event: Name) -> dict[str, Any]:
    """It has no bandwidths."""
    contents.values.update(
        bandwidth=np.full(len(chosen.selection.members), np.nan), response_bandwidth=np.nan
    )
    contents.diagnostics.update(form="hazard", end_of_follow_up=fit.horizon)
    return add_hazard(contents, chosen.estimate, fit.response, event)


def fit_dataset(
    runner: Runner,
    sample: Sample,
    family: Family,
    chosen: DensityModel,
    more: Contents,
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """`more` has the warnings, and what else was learnt about the selection."""
    selection, estimate = chosen.selection, chosen.estimate
    family = estimate.family or family
    contents = selection_contents(sample, selection)
    add_classes(contents, selection.ranking, family.response)
    contents.values.update(more.values)
    contents.values["selected"][chosen.selected] = True
    used = [*selection.in_use, *chosen.extra]
    fit = Fit(estimate.model, family, [column.encoding for column in used], estimate.left_out, sample.design)
    if fit.horizon is None:
        of_model = _add_kernel_estimate(contents, chosen, fit)
    else:
        of_model = _add_hazard_estimate(contents, chosen, fit, settings["event"])
    contents.values.update(cv=estimate.cv, cv_std_error=estimate.cv_std_error)
    _add_density(contents, runner, sample, fit)
    contents.values.update(training=fit.x, response=fit.response.values)
    contents.coords.update(obs=sample.rows, obs_label=sample.labels)
    contents.coords["predictor"] = name_labels([column.name for column in used])
    record = {
        "rows": sample.n,
        "response": fit.response.encoding.to_json(),
        "predictors": [encoding.to_json() for encoding in fit.predictors],
        **of_model,
        **add_design(contents, sample.design, sample.n),
    }
    if chosen.unproven:
        contents.diagnostics["unproven"] = chosen.unproven
    if chosen.index:
        record["index"] = add_index(contents, chosen.index)
        contents.diagnostics["index_columns"] = len(chosen.index.encodings)
    contents.diagnostics.update(
        more.diagnostics, log_scores=estimate.log_scores, cv_anchors=estimate.cv_anchors
    )
    density = Variable(("density_obs", fit.family.axis), fit.family.description)
    registry = FIT | MODEL | INDEX | HAZARD | CLASSIFIERS | {"density": density}
    ds = assemble(
        "fit",
        registry,
        contents.values,
        contents.coords,
        settings,
        contents.diagnostics,
        _oldest_format(record),
    )
    adjusted = contents.diagnostics["form"].startswith("location") or fit.model.transform.name != "none"
    ds["response_bandwidth"].attrs["smoothed"] = "residual" if adjusted else "y"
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
        if "hazard" in record:
            family = family_of(replace(response, seen=ds["seen"].values.astype(bool)), None)
            fit = Fit(read_hazard(ds, record), family, predictors, Queries(x), read_design(ds, record))
            fit = replace(fit, event=record["hazard"]["event"], held_out_pit=ds["held_out_pit"].values)
        else:
            by_name = dict(zip(map(str, ds["regressor"].values), ds["bandwidth"].values, strict=True))
            own = slice(record["classifiers"]["kernel_columns"] if "classifiers" in record else None)
            bandwidths = np.array([float(ds["response_bandwidth"]), *(by_name[name] for name in names[own])])
            kinds = np.array([encoding.kind for encoding in predictors[own]], dtype=np.int8)
            model, family, rows, design = read_model(ds, record, response, x[:, own], kinds, bandwidths)
            if "classifiers" in record:
                model = read_classifiers(ds, record["classifiers"], model)
            fit = Fit(model, family, predictors, replace(rows, x=x), design)
        index = read_index(ds, record["index"]) if "index" in record else None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"This fit cannot predict, because part of its model is missing or changed ({error}). Use the "
            "whole Dataset that fit_density or load returned."
        ) from error
    fit = replace(fit, index=index, missing_codes=settings_of(ds)["missing_codes"])
    return replace(fit, alleles=counted_alleles(ds, fit.inputs))
