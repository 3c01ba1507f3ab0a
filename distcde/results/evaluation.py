"""How well a fit predicts rows that it has not seen."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import kstest

from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.option_checks import whole_number
from distcde.results.prediction import Prediction, checked_quantiles

_VARIABLES = {
    "log_score": "mean log density of the observed responses; higher is better",
    "log_score_std_error": "standard error of log_score",
    "cde_loss": "mean of the integral of the squared density less twice the density; lower is better",
    "cde_loss_std_error": "standard error of cde_loss",
    "coverage": "share of responses inside the central interval",
    "interval_width": "mean width of the central interval",
    "pit": "CDF at the observed response; uniform for a calibrated fit",
    "pit_p_value": "Kolmogorov-Smirnov p-value for uniform pit",
}


def _mean_and_error(name: str, terms: Floats) -> dict[str, Any]:
    known = len(terms) > 1 and np.isfinite(terms).all()
    return {
        name: terms.mean(),
        f"{name}_std_error": terms.std(ddof=1) / np.sqrt(len(terms)) if known else np.nan,
    }


def _discrete_terms(rows: Prediction, seed: int) -> tuple[Floats, Floats, Floats | None]:
    shares, places = rows.ask("probabilities"), rows.places(rows.y)
    own = np.where(places < 0, 0, np.take_along_axis(shares, places, axis=1))[:, 0]
    with np.errstate(divide="ignore"):
        logs, losses = np.log(own), (shares**2).sum(axis=1) - 2 * own
    if rows.fit.response.kind == Kind.UNORDERED:
        return logs, losses, None
    # The CDF jumps at each level, so only a point drawn within the jump can be uniform.
    below = (shares * (rows.fit.model.training.levels < rows.y)).sum(axis=1)
    return logs, losses, below + own * np.random.default_rng(seed).random(rows.n)


def evaluate(rows: Prediction, levels: Any, seed: int) -> xr.Dataset:
    levels = np.atleast_1d(checked_quantiles("levels", levels))
    seed = whole_number("seed", seed, 0)
    if not rows.n:
        raise InputError("evaluate needs at least one row.")
    if rows.discrete:
        logs, losses, pit = _discrete_terms(rows, seed)
    else:
        logs, losses, pit = (rows.ask(method, rows.y)[:, 0] for method in ("logpdf", "cde_loss", "cdf"))
    values = _mean_and_error("log_score", logs) | _mean_and_error("cde_loss", losses)
    if pit is not None:
        inside = np.abs(pit[:, None] - 0.5) <= levels / 2
        values["coverage"] = xr.DataArray(inside.mean(axis=0), {"interval": levels})
        values["pit"], values["pit_p_value"] = (
            rows.labelled(pit[:, None], "pit"),
            kstest(pit, "uniform").pvalue,
        )
    if not rows.discrete:
        low, high = np.split(rows.ask("quantile", np.r_[0.5 - levels / 2, 0.5 + levels / 2]), 2, axis=1)
        values["interval_width"] = ("interval", (high - low).mean(axis=0))
    result = xr.Dataset(values, attrs={"result": "evaluation", "rows": rows.n})
    for name in result.data_vars:
        result[name].attrs["long_name"] = _VARIABLES[str(name)]
    return result
