"""The way back from a study's Dataset to the arrays behind its scores."""

from dataclasses import replace

import numpy as np
import xarray as xr

from distcde.effects.causal_data import arm_codes_of
from distcde.effects.numerics.nuisances import Nuisances, partially_linear
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.score_inference import Inference
from distcde.effects.target_coding import amount
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats
from distcde.option_checks import one_of
from distcde.options import EFFECT
from distcde.results.effect_contents import BY_ROW
from distcde.results.variables import diagnostics_of, settings_of


def stored_nuisances(ds: xr.Dataset) -> list[Nuisances]:
    """What went into the scores, for each repeat. Where no means were stored, they are NaN."""

    def read(name: str, *dims: str) -> Floats:
        array = ds[name]
        return array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(*dims).to_numpy()

    treatment = 1.0 * read("treatment", "obs")[None]
    y = np.nan_to_num(read("observed", *BY_ROW))
    weights = read("weight", "repeat", "obs")
    if "mean_dose" in ds:
        fitted = zip(read("mean_dose", "repeat", "obs"), read("mean_outcome", "repeat", *BY_ROW), strict=True)
        return [
            partially_linear(treatment, y, mean_dose[None], mean_y, own)
            for (mean_dose, mean_y), own in zip(fitted, weights, strict=True)
        ]
    if "mu" in ds:
        treatment = 1.0 * (treatment == np.arange(ds.sizes["arm"])[:, None])
        propensity = read("propensity", "repeat", "arm", "obs")
        means = read("mu", "repeat", "outcome", "arm", "obs")
    else:
        propensity = read("propensity", "repeat", "obs")[:, None]
        means = np.broadcast_to(np.nan, (len(weights), len(y), 2, y.shape[1]))
        if "mu0" in ds:
            means = np.stack([read(name, "repeat", *BY_ROW) for name in ("mu0", "mu1")], axis=2)
    observed = (
        read("observed_weight", "repeat", *BY_ROW) if "observed_weight" in ds else [None] * len(weights)
    )
    repeats = [
        Nuisances(treatment, propensity[at], y, means[at], own, observed[at])
        for at, own in enumerate(weights)
    ]
    if not diagnostics_of(ds).get("errors", {}).get("extrapolation"):
        return repeats
    raw = read("raw_propensity", "repeat", *(["arm", "obs"] if "mu" in ds else ["obs"]))
    clusters = ds["cluster"].to_numpy() if "cluster" in ds else None
    return [
        replace(each, raw_propensity=np.atleast_2d(own), clusters=clusters)
        for each, own in zip(repeats, raw, strict=True)
    ]


def stored_sampling(ds: xr.Dataset) -> Sampling:
    clusters, strata = (ds[name].to_numpy() if name in ds else None for name in ("cluster", "stratum"))
    errors = diagnostics_of(ds).get("errors", {"jackknife": False, "inflation": 1.0})
    arms: Bools | None = None
    if errors["jackknife"]:
        treatment = ds["treatment"].to_numpy()
        arms = (arm_codes_of(amount("dose", treatment)) if "mean_dose" in ds else treatment) > 0
    return Sampling.of(clusters, strata, arms, errors["inflation"])


def stored_inference(ds: xr.Dataset) -> Inference:
    return Inference(stored_nuisances(ds), stored_sampling(ds), settings_of(ds)["level"])


def binary_outcomes(ds: xr.Dataset) -> Bools:
    counted_as_one = diagnostics_of(ds)["counted_as_one"]
    return np.array([str(name) in counted_as_one for name in np.atleast_1d(ds["outcome"].values)])


def chosen_effect(ds: xr.Dataset, effect: str | None) -> str:
    if effect is None:
        return str(settings_of(ds)["effect"])
    if one_of("effect", effect, EFFECT.choices) != "ate" and ("mu" in ds or "raw_propensity" not in ds):
        raise InputError("`effect` describes two arms. Leave it out.")
    return effect
