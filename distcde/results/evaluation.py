"""How well a fit predicts rows that it has not seen."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import kstest

from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.option_checks import whole_number
from distcde.results.prediction import Prediction, checked_quantiles
from distcde.results.variables import SHARED, Variable, labelled

_VARIABLES = {
    **{name: SHARED[name] for name in ("obs", "obs_label")},
    "log_score": Variable((), "mean log density of the observed responses; higher is better"),
    "log_score_std_error": Variable((), "standard error of log_score"),
    "cde_loss": Variable(
        (), "mean of the integral of the squared density less twice the density; lower is better"
    ),
    "cde_loss_std_error": Variable((), "standard error of cde_loss"),
    "coverage": Variable(("interval",), "share of responses inside the central interval"),
    "interval_width": Variable(("interval",), "mean width of the central interval"),
    "pit": Variable(("obs",), "CDF at the observed response; uniform for a calibrated fit"),
    "pit_p_value": Variable((), "Kolmogorov-Smirnov p-value for uniform pit"),
}


def _mean_and_error(name: str, terms: Floats) -> dict[str, Any]:
    known = len(terms) > 1 and np.isfinite(terms).all()
    return {
        name: terms.mean(),
        f"{name}_std_error": terms.std(ddof=1) / np.sqrt(len(terms)) if known else np.nan,
    }


def evaluate(rows: Prediction, levels: Any, seed: int) -> xr.Dataset:
    levels = np.atleast_1d(checked_quantiles("levels", levels))
    seed = whole_number("seed", seed, 0)
    if not rows.n:
        raise InputError("evaluate needs at least one row.")
    logs, losses = (rows.ask(method, rows.y)[:, 0] for method in ("logpdf", "cde_loss"))
    values = _mean_and_error("log_score", logs) | _mean_and_error("cde_loss", losses)
    coords = {}
    if rows.family.ordered:
        # Where the CDF jumps, only a point drawn within the jump can be uniform.
        top, jump = (rows.ask(method, rows.y)[:, 0] for method in ("cdf", "jump"))
        pit = top - jump * (1 - np.random.default_rng(seed).random(rows.n))
        inside = np.abs(pit[:, None] - 0.5) <= levels / 2
        values.update(coverage=inside.mean(axis=0), pit=pit, pit_p_value=kstest(pit, "uniform").pvalue)
        coords = {"interval": levels, "obs": np.arange(rows.n), "obs_label": rows.labels}
    if rows.family.measurable:
        low, high = np.split(rows.ask("quantile", np.r_[0.5 - levels / 2, 0.5 + levels / 2]), 2, axis=1)
        values["interval_width"] = (high - low).mean(axis=0)
    return labelled(_VARIABLES, values, coords, {"result": "evaluation", "rows": rows.n})
