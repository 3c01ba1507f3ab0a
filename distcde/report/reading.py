"""What summaries, plots and the report all read from a result, and how they spell the user's text."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.registry import ESTIMANDS
from distcde.results.variables import require_result, settings_of

EFFECT_NAMES = {"ate": "ATE", "att": "ATT", "atc": "ATC", "ato": "ATO", "unadjusted": "unadjusted"}
_LABELLED_DIMS = (
    "outcome",
    "covariate",
    "regressor",
    "group",
    "interval",
    "point",
    "contrast",
    "quantile",
    "dose",
    "cohort",
    "event_time",
)


def result_kind(ds: xr.Dataset) -> str:
    """One of `RESULTS`, "evaluation" or "profile"."""
    return ds.attrs["result"] if ds.attrs.get("result") in ("evaluation", "profile") else require_result(ds)


def screened(ds: xr.Dataset) -> Any:
    """The column whose dependence on the candidates the result ranks."""
    settings = settings_of(ds)
    kind = ds.attrs["result"]
    if kind not in ESTIMANDS:
        return settings["response"]
    names = settings[ESTIMANDS[kind].estimand.compared[0]]
    return ", ".join(map(str, names)) if isinstance(names, list) else names


def with_dims(ds: xr.Dataset) -> xr.Dataset:
    """Undo the loss of a dim in a selection such as `study.sel(outcome="y")`."""
    lost = [dim for dim in _LABELLED_DIMS if dim in ds.coords and dim not in ds.dims]
    if lost:
        raise InputError(
            f"This result has lost its {lost[0]!r} dim. Select with a list, which keeps it: "
            f".sel({lost[0]}=[{ds[lost[0]].item()!r}])."
        )
    return ds


def evidence(ds: xr.Dataset) -> Floats:
    """−log₁₀ of each p-value. Older results hold only the p-values."""
    if "screen_evidence" in ds:
        return ds["screen_evidence"].values
    return np.abs(np.log10(np.maximum(ds["screen_p_value"].values, 1e-300)))


def evidence_order(ds: xr.Dataset) -> Ints:
    """The measured covariates' positions: by p-value if there is a test, then by ρ̂, then in order."""
    rho = ds["rho"].values
    keys = [-rho, -evidence(ds)] if "screen_p_value" in ds else [-rho]
    order = np.lexsort([key.round(9) for key in keys])
    return order[~np.isnan(np.fmin.reduce(keys)[order])]


def discoveries(ds: xr.Dataset) -> Ints:
    """Positions of the covariates that the test finds, from the smallest p-value up."""
    if "screen_q_value" not in ds:
        return np.empty(0, dtype=np.int64)
    order = evidence_order(ds)
    return order[ds["screen_q_value"].values[order] <= DISCOVERY_RATE]


def positions_of(ds: xr.Dataset, names: Iterable[Any]) -> Ints:
    """Where these covariates stand, in the order given. JSON keeps names that a coordinate holds as text."""
    index = ds.indexes["covariate"].astype(str)
    places = index.get_indexer_for([str(name) for name in names])
    return places[places >= 0]


def printable(value: Any) -> str:
    """The value as text in which line breaks, terminal codes and the like are spelt out and do nothing."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in text
    )


def shortened(value: Any, limit: int) -> str:
    """Long names often differ only at their ends, so the middle goes."""
    text = printable(value)
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[-((limit - 1) // 2) :]}"
