"""Each variable of a result is declared once, here or beside the code that fills it."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distcde.data.column import Name
from distcde.errors import InputError
from distcde.registry import ESTIMANDS
from distcde.results.settings_schema import settings_as_read, settings_to_save
from distcde.version import __version__

# A result is marked with the oldest format that holds it. Format 2 adds case weights and an index to a fit,
# and several responses to a screen, none of which a reader of format 1 would heed. Format 3 adds a fit's
# bounds, point masses, whole numbers, transform and slopes past the training range. Format 4 adds
# the results after `study` below, and a study's lost outcomes. Format 5 adds outcomes that have rows of
# their own. Format 6 labels a study's covariates by what they were selected for. Format 7 adds
# censored responses. Format 8 adds splines and a single index to the learners, the model of each row's
# effect, models of classes, a density's tilt, and joint fits.
FORMAT_VERSION = 8
ROLES_FORMAT = 6
CENSORING_FORMAT = 7
JOINT_FORMAT = 8
LEARNERS_FORMAT = 8
ROLES = ("neither", "treatment only", "outcome only", "both", "set aside")
# The function that makes each kind of result.
RESULTS = {"screen": "screen", "fit": "fit_density", "joint": "fit_density"} | {
    name: each.function for name, each in ESTIMANDS.items()
}


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    long_name: str


@dataclass
class Contents:
    """Part of a result, before it is labelled."""

    values: dict[str, Any] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)


SHARED = {
    "covariate": Variable(("covariate",), "candidate covariate"),
    "chromosome": Variable(("covariate",), "chromosome of the variant; empty for another column"),
    "position": Variable(("covariate",), "position on the chromosome; NaN for another column"),
    "allele": Variable(("covariate",), "allele whose copies are counted; empty for another column"),
    "regressor": Variable(("regressor",), "given column or member of the pool"),
    "obs": Variable(("obs",), "position of the row in the input"),
    "obs_label": Variable(("obs",), "label of the row in the input"),
    "rho": Variable(("covariate",), "mean conditional Kolmogorov-Smirnov distance"),
    "rho_std_error": Variable(("covariate",), "standard error of rho from sampling anchors; 0 when exact"),
    "rho_anchors": Variable(("covariate",), "rows that rho is the mean over"),
    "screen_p_value": Variable(("covariate",), "p-value for independence of the response, given W"),
    "screen_q_value": Variable(("covariate",), "screen_p_value adjusted for the false discovery rate"),
    "screen_evidence": Variable(("covariate",), "-log10 of screen_p_value, which never rounds to infinity"),
    "direction": Variable(("covariate",), "rank correlation with the response, given W; NaN if unordered"),
    "mean_p_value": Variable(("covariate",), "p-value for no change in the response's location, given W"),
    "spread_p_value": Variable(("covariate",), "p-value for no change in the response's spread, given W"),
    "coefficient": Variable(
        ("covariate",), "linear slope given W; in log odds or log hazard if the response has those"
    ),
    "coefficient_std_error": Variable(("covariate",), "standard error of the coefficient"),
    "level_p_value": Variable(("covariate", "level"), "p-value for this class against the rest, given W"),
    "rows_used": Variable(("covariate",), "rows on which the covariate was judged"),
    "kind": Variable(("covariate",), "continuous, ordered or unordered"),
    "status": Variable(("covariate",), "ok, or why the covariate was set aside"),
    "selected": Variable(("covariate",), "directly relevant to the response or treatment"),
    "bandwidth": Variable(("regressor",), "h or lambda; inf or the bound of lambda where smoothed out"),
    "in_model": Variable(("regressor",), "used by the chosen model"),
    "subset_cv": Variable(("subset",), "cross-validation criterion of the subset"),
    "subset_member": Variable(("subset", "regressor"), "whether the subset holds the regressor"),
}


def text_array(texts: Sequence[str]) -> NDArray[Any]:
    """Text as both file formats keep it: objects, unless there are none, which would come back as floats."""
    return np.array(texts, dtype=object if len(texts) else "<U1")


def name_labels(names: Sequence[Name]) -> NDArray[Any]:
    """Column names as a coordinate: integers if they all are, and otherwise text."""
    if len(names) and all(isinstance(name, int) for name in names):
        return np.array(names, dtype=np.int64)
    return text_array([str(name) for name in names])


def to_json(record: Any) -> str:
    """Standard JSON, in which a number that is not finite becomes null."""
    return json.dumps(_json_types(record), ensure_ascii=False, allow_nan=False)


def _json_types(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _json_types(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_types(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def labelled(
    registry: Mapping[str, Variable],
    values: Mapping[str, Any],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Give arrays the dims and meanings that `registry` declares. It must know all but the coordinates."""

    def variable(name: str, array: Any) -> xr.Variable:
        return xr.Variable(registry[name].dims, array, {"long_name": registry[name].long_name})

    return xr.Dataset(
        {name: variable(name, array) for name, array in values.items()},
        {name: variable(name, array) if name in registry else array for name, array in coords.items()},
        attrs,
    )


def assemble(
    result: str,
    registry: Mapping[str, Variable],
    values: Mapping[str, Any],
    coords: Mapping[str, Any],
    settings: Mapping[str, Any],
    diagnostics: Mapping[str, Any],
    format_version: int = 1,
) -> xr.Dataset:
    """A result, whose `registry` adds to `SHARED`."""
    return labelled(
        {**SHARED, **registry},
        values,
        coords,
        {
            "result": result,
            "format_version": format_version,
            "distcde_version": __version__,
            "settings": to_json(settings_to_save(result, _json_types(settings))),
            "diagnostics": to_json(diagnostics),
        },
    )


def for_one_response(action: str, responses: Sequence[Name]) -> InputError:
    return InputError(
        f"{action} is for one response, and this is a joint fit of {len(responses)}. Choose one with "
        f".cde.marginal({responses[0]!r}), or on the command line with --marginal."
    )


def require_result(ds: xr.Dataset, *wanted: str, action: str = "This") -> str:
    """Which result `ds` is, if it is one of those `wanted` (by default any)."""
    result = ds.attrs.get("result")
    if result not in RESULTS or "settings" not in ds.attrs:
        raise InputError(
            "This Dataset is no distcde result, or has lost its attributes, as it can in arithmetic or a "
            "merge. Use the Dataset as distcde returned it."
        )
    if result == "joint" and "fit" in wanted and result not in wanted:
        raise for_one_response(action, settings_of(ds)["response"])
    if wanted and result not in wanted:
        makers = " or ".join(dict.fromkeys(RESULTS[each] for each in wanted))
        maker = RESULTS[result] + (" with several arms" if result == "arms" else "")
        raise InputError(f"{action} needs a result of {makers}, but this is one of {maker}.")
    return result


def settings_of(ds: xr.Dataset) -> dict[str, Any]:
    return settings_as_read(require_result(ds), json.loads(ds.attrs["settings"]))


def counted_alleles(ds: xr.Dataset, names: Sequence[Name]) -> dict[Name, str]:
    """Of those of these columns that were variants."""
    alleles = dict(diagnostics_of(ds)["input"].get("alleles", {}))
    if "allele" in ds.coords:
        alleles |= dict(zip(ds["covariate"].values.tolist(), ds["allele"].values.tolist(), strict=True))
    return {name: str(alleles[name]) for name in names if alleles.get(name)}


def diagnostics_of(ds: xr.Dataset) -> dict[str, Any]:
    require_result(ds)
    return json.loads(ds.attrs["diagnostics"])
