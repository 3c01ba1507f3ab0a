"""A joint fit as one Dataset, and back. Each ordinary fit in it keeps its own variables, under a prefix."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Encoding, Name
from distcde.data.matrices import matrix
from distcde.data.names import listing
from distcde.density.joint_estimate import JointEstimate, ResponseFit
from distcde.density.numerics.copula import Copula, GaussianCopula, MixtureCopula
from distcde.density.numerics.distribution import Queries
from distcde.density.numerics.joint_distribution import Inequality, JointDistribution, PlacedFit
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.results.fit_dataset import FIT, Fit, read_fit
from distcde.results.selection_contents import ranking_contents
from distcde.results.stored_model import pack_stacks, unpack_stacks
from distcde.results.variables import (
    JOINT_FORMAT,
    Variable,
    assemble,
    counted_alleles,
    name_labels,
    require_result,
    settings_of,
    to_json,
)

JOINT = {
    "response": Variable(("response",), "name of the response"),
    "other_response": Variable(("other_response",), "name of the second response of a pair"),
    "selected": Variable(("covariate",), "relevant to a response, or to their dependence"),
    "moves_margin": Variable(("response", "covariate"), "selected for this response by itself"),
    "moves_dependence": Variable(("covariate",), "selected for how the responses depend on each other"),
    "dependence_p_value": Variable(
        ("covariate",), "p-value for no change in the dependence, given W and the others that move it"
    ),
    "rank_correlation": Variable(
        ("response", "other_response"), "correlation of the responses' left-out ranks, given the covariates"
    ),
    "log_score": Variable((), "cross-validated mean joint log density; higher is better"),
    "independent_log_score": Variable(
        (), "log_score if the responses were independent, given the covariates"
    ),
    "predictor": FIT["predictor"],
    "training": FIT["training"],
    "learner": Variable(("learner_value",), "parameters of the learners of correlation"),
}


@dataclass(frozen=True)
class JointFit:
    """A joint distribution with what is needed to read new rows.

    Attributes
    ----------
    margins : in the model's order, which is that of their names; `order` lists them as the user did
    regressors : a stand-in fit whose predictors and rows are those of the joint model
    indices : for each predictor that is a margin's index, that margin and the predictor's place in it
    """

    model: JointDistribution
    margins: list[Fit]
    order: Ints
    regressors: Fit
    indices: dict[int, tuple[int, int]]

    @property
    def names(self) -> list[Name]:
        """Of the responses, in the user's order."""
        return [self.margins[each].response.name for each in self.order]

    @property
    def direct(self) -> list[int]:
        """The places of the predictors that are the user's own columns."""
        return [place for place in range(len(self.regressors.predictors)) if place not in self.indices]

    @property
    def inputs(self) -> list[Name]:
        direct = [self.regressors.predictors[place].source for place in self.direct]
        return list(dict.fromkeys([*direct, *(name for each in self.margins for name in each.inputs)]))

    def selected(self, ds: xr.Dataset) -> list[Any]:
        """The names of its regressors, and of the selected covariates that an index carries."""
        used = [self.regressors.predictors[place].name for place in self.direct]
        chosen = ds["covariate"].values[ds["selected"].values].tolist()
        return used + [name for name in chosen if str(name) not in map(str, used)]

    def place(self, option: str, name: Any) -> int:
        """The position among the `margins` of the response that this option names."""
        return int(self.order[response_place(self.names, option, name)])


def response_place(names: Sequence[Name], option: str, name: Any) -> int:
    if str(name) not in map(str, names):
        raise InputError(f"`{option}` names {name!r}, but the responses are {listing(names)}.")
    return list(map(str, names)).index(str(name))


def _nested(part: xr.Dataset, prefix: str) -> xr.Dataset:
    return part.rename({name: f"{prefix}_{name}" for name in {*part.variables, *part.dims}})


def _part(ds: xr.Dataset, record: Mapping[str, Any], prefix: str) -> xr.Dataset:
    """Raises KeyError if a variable is lost."""
    saved, start = record["parts"][prefix], len(prefix) + 1

    def own(name: str) -> xr.Variable:
        variable = ds.variables[f"{prefix}_{name}"]
        return xr.Variable([str(dim)[start:] for dim in variable.dims], variable.values, variable.attrs)

    values, coords = ({name: own(name) for name in saved[key]} for key in ("values", "coords"))
    return xr.Dataset(values, coords, saved["attrs"])


def _copula_record(copula: Copula, values: dict[str, Any]) -> dict[str, Any]:
    """Its learners go into `values`."""
    members = []
    for member in copula.members:
        members.append({key: each for key, each in vars(member).items() if key != "stacks"})
        if isinstance(member, GaussianCopula) and member.stacks:
            members[-1]["learners"], values["learner"] = pack_stacks(
                {str(pair): stack for pair, stack in enumerate(member.stacks)}
            )
    return {"shares": copula.shares, "members": members}


def _read_copula(ds: xr.Dataset, record: Mapping[str, Any]) -> Copula:
    def member(saved: Mapping[str, Any]) -> GaussianCopula | MixtureCopula:
        if "gates" in saved:
            means, covariances, gates = (_finite(saved[key]) for key in ("means", "covariances", "gates"))
            kinds, knots = np.array(saved["kinds"], dtype=np.int8), tuple(map(_finite, saved["knots"]))
            return MixtureCopula(means, covariances, gates, kinds, knots)
        stacks = unpack_stacks(saved["learners"], ds["learner"].values) if "learners" in saved else {}
        return GaussianCopula(_finite(saved["intercepts"]), _finite(saved["slopes"]), tuple(stacks.values()))

    return Copula(_finite(record["shares"]), tuple(map(member, record["members"])))


def _finite(saved: Any) -> Floats:
    values = np.array(saved, dtype=np.float64)
    if not np.isfinite(values).all():
        raise ValueError("it holds values that are not numbers")
    return values


def joint_dataset(
    estimate: JointEstimate,
    margins: Sequence[tuple[ResponseFit, xr.Dataset]],
    conditionals: Sequence[xr.Dataset],
    diagnostics: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """The `margins` and `conditionals` are in the order of the distribution's."""
    sample, model, columns = estimate.sample, estimate.distribution, estimate.columns
    names = [fit.family.response.name for fit, _ in margins]
    order = [names.index(name) for name in settings["response"]]
    candidates = np.arange(len(sample.names))
    moves_margin = np.array([margins[each][1]["selected"].values for each in order])
    moves_dependence = np.isin(candidates, list(estimate.selection.chosen))
    in_chains = np.isin(
        candidates, [at for fit in estimate.conditionals.values() for at in fit.model.selected]
    )
    contents = ranking_contents(sample, None)
    values = {
        "selected": moves_margin.any(axis=0) | moves_dependence | in_chains,
        "moves_margin": moves_margin,
        "moves_dependence": moves_dependence,
        "dependence_p_value": np.exp(estimate.selection.log_p),
        "rank_correlation": estimate.rank_correlation[np.ix_(order, order)],
        "log_score": estimate.log_scores["joint"],
        "independent_log_score": estimate.log_scores["independent"],
        **contents.values,
        "training": matrix(columns, sample.n),
    }
    contents.coords.update(dict.fromkeys(("response", "other_response"), name_labels(settings["response"])))
    contents.coords.update(obs=sample.rows, obs_label=sample.labels)
    contents.coords["predictor"] = name_labels([each.name for each in columns])

    parts = {f"margin{place}": ds for place, (_, ds) in enumerate(margins)}
    for place, each in enumerate(conditionals):  # they only predict
        parts[f"conditional{place}"] = each.drop_dims(["covariate", "density_obs"])
    record = {
        "rows": sample.n,
        "responses": names,
        "predictors": [each.encoding.to_json() for each in columns],
        "indices": [
            [int(factor.places[own]), margin, own]
            for margin, ((fit, _), factor) in enumerate(zip(margins, model.margins, strict=True))
            for own, column in enumerate(fit.regressors)
            if fit.is_index(column)
        ],
        "margins": [each.places for each in model.margins],
        "copula": _copula_record(model.copula, values) | {"places": model.places},
        "links": [
            {"among": among, "last": last, "share": model.shares[among, last], "places": factor.places}
            for (among, last), factor in model.conditionals.items()
        ],
        "inequalities": [asdict(each) for each in model.inequalities],
        "parts": {
            prefix: {"values": list(each.data_vars), "coords": list(each.coords), "attrs": each.attrs}
            for prefix, each in parts.items()
        },
    }
    everything = model.responses
    contents.diagnostics.update(
        diagnostics,
        log_scores=estimate.log_scores,
        dependence_cut_off=np.exp(estimate.selection.cut_off),
        chain_share=sum(share for (among, _), share in model.shares.items() if among == everything),
        inequalities=[_in_words(each, names) for each in model.inequalities],
    )
    version = JOINT_FORMAT
    ds = assemble("joint", JOINT, values, contents.coords, settings, contents.diagnostics, version)
    for prefix, each in parts.items():
        nested = _nested(each, prefix)
        ds = ds.assign_coords(nested.coords).assign(nested.data_vars)
    return ds.assign_attrs(model=to_json(record))


def _in_words(inequality: Inequality, names: Sequence[Name]) -> str:
    left, right = (
        [str(n) for n, s in zip(names, inequality.signs, strict=True) if s == sign] for sign in (1, -1)
    )
    return f"{' + '.join(left)} ≤ {right[0] if right else format(inequality.most, 'g')}"


def _damaged(error: Exception) -> InputError:
    return InputError(
        f"This joint fit cannot be used, because part of its model is missing or changed ({error}). Use the "
        "whole Dataset that fit_density or load returned."
    )


def marginal(ds: xr.Dataset, response: Any) -> xr.Dataset:
    """The ordinary fit of one of its responses."""
    if require_result(ds) != "joint":
        raise InputError("marginal() needs a joint fit, from fit_density(data, [y1, y2]).")
    names = settings_of(ds)["response"]
    name = names[response_place(names, "response", response)]
    try:
        record = json.loads(ds.attrs["model"])
        return _part(ds, record, f"margin{record['responses'].index(name)}")
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(error) from error


def read_joint(ds: xr.Dataset, action: str) -> JointFit:
    settings = settings_of(ds)
    try:
        record = json.loads(ds.attrs["model"])
        parts = {prefix: _part(ds, record, prefix) for prefix in record["parts"]}
        fits = {prefix: read_fit(each, action) for prefix, each in parts.items()}
        predictors = [Encoding.from_json(each) for each in record["predictors"]]
        x = ds["training"].transpose("obs", "predictor").values
        if x.shape != (record["rows"], len(predictors)):
            raise ValueError("its training rows have been cut")

        def factor(prefix: str, places: Sequence[int]) -> PlacedFit:
            return PlacedFit(fits[prefix].model, np.array(places, dtype=np.int64))

        links = {(tuple(each["among"]), each["last"]): each for each in record["links"]}
        model = JointDistribution(
            tuple(factor(f"margin{at}", places) for at, places in enumerate(record["margins"])),
            _read_copula(ds, record["copula"]),
            np.array(record["copula"]["places"], dtype=np.int64),
            {key: factor(f"conditional{at}", each["places"]) for at, (key, each) in enumerate(links.items())},
            {key: each["share"] for key, each in links.items()},
            tuple(Inequality(tuple(each["signs"]), each["most"]) for each in record["inequalities"]),
        )
        order = np.array([record["responses"].index(name) for name in settings["response"]])
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(error) from error
    # New rows are opened once, with the joint fit's codes and alleles.
    margins = [replace(fits[f"margin{at}"], missing_codes=None, alleles={}) for at in model.responses]
    regressors = replace(
        margins[0],
        predictors=predictors,
        rows=Queries(x),
        index=None,
        missing_codes=settings["missing_codes"],
    )
    indices = {place: (margin, own) for place, margin, own in record["indices"]}
    fit = JointFit(model, margins, order, regressors, indices)
    alleles = counted_alleles(ds, [*fit.inputs, *fit.names])
    return replace(fit, regressors=replace(regressors, alleles=alleles))
