"""How well a fit predicts rows that it has not seen."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import kstest

from distcde.density.numerics.scores import pinball
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.option_checks import USUAL_QUANTILES, checked_quantiles, whole_number
from distcde.results.censored_evaluation import CENSORED_SCORES, censored_terms
from distcde.results.prediction import Prediction
from distcde.results.variables import SHARED, Variable, labelled

EVALUATION = {
    **{name: SHARED[name] for name in ("obs", "obs_label")},
    "log_score": Variable((), "mean log density of the observed responses; higher is better"),
    "log_score_std_error": Variable((), "standard error of log_score"),
    "independent_log_score": Variable((), "log_score of a joint fit's margins, taken as independent"),
    "independent_log_score_std_error": Variable((), "standard error of independent_log_score"),
    "cde_loss": Variable(
        (), "mean of the integral of the squared density less twice the density; lower is better"
    ),
    "cde_loss_std_error": Variable((), "standard error of cde_loss"),
    "crps": Variable((), "mean continuous ranked probability score; lower is better"),
    "crps_std_error": Variable((), "standard error of crps"),
    "pinball": Variable(("quantile",), "mean pinball loss of the quantile; lower is better"),
    "coverage": Variable(("interval",), "share of responses inside the central interval"),
    "interval_width": Variable(("interval",), "mean width of the central interval"),
    "pit": Variable(("obs",), "CDF at the observed response; uniform for a calibrated fit"),
    "pit_p_value": Variable((), "Kolmogorov-Smirnov p-value for uniform pit"),
}


def mean_and_error(name: str, terms: Floats) -> dict[str, Any]:
    known = len(terms) > 1 and np.isfinite(terms).all()
    return {
        name: terms.mean(),
        f"{name}_std_error": terms.std(ddof=1) / np.sqrt(len(terms)) if known else np.nan,
    }


def _evaluate_censored(rows: Prediction, levels: Floats, seed: int) -> xr.Dataset:
    terms, values, times = censored_terms(rows, seed)
    for name, own in terms.items():
        values.update(mean_and_error(name, own))
    values["coverage"] = np.mean(np.abs(values["pit"][:, None] - 0.5) <= levels / 2, axis=0)
    coords = {"time": times, "interval": levels, "obs": np.arange(rows.n), "obs_label": rows.labels}
    attrs = {"result": "evaluation", "rows": rows.n, "end_of_follow_up": rows.fit.horizon}
    return labelled(EVALUATION | CENSORED_SCORES, values, coords, attrs)


def evaluate(rows: Prediction, levels: Any, seed: int, quantiles: Any = USUAL_QUANTILES) -> xr.Dataset:
    q = np.atleast_1d(checked_quantiles("quantiles", quantiles))
    levels = np.atleast_1d(checked_quantiles("levels", levels))
    seed = whole_number("seed", seed, 0)
    if not rows.n:
        raise InputError("evaluate needs at least one row.")
    if rows.fit.horizon is not None:
        return _evaluate_censored(rows, levels, seed)
    logs, losses = (rows.ask(method, rows.y)[:, 0] for method in ("logpdf", "cde_loss"))
    values = mean_and_error("log_score", logs) | mean_and_error("cde_loss", losses)
    coords = {}
    if rows.family.ordered:
        pit = rows.ask("pit", np.column_stack([rows.y, np.random.default_rng(seed).random(rows.n)]))[:, 0]
        inside = np.abs(pit[:, None] - 0.5) <= levels / 2
        values.update(coverage=inside.mean(axis=0), pit=pit, pit_p_value=kstest(pit, "uniform").pvalue)
        coords = {"interval": levels, "obs": np.arange(rows.n), "obs_label": rows.labels}
    # The codes of named levels have no distances, but ordered numbers do.
    if rows.family.ordered and rows.family.response.encoding.levels is None:
        values.update(mean_and_error("crps", rows.ask("crps", rows.y)[:, 0]))
        values["pinball"] = pinball(rows.ask("quantile", q), q, rows.y).mean(axis=0)
        coords["quantile"] = q
    if rows.family.measurable:
        low, high = np.split(rows.ask("quantile", np.r_[0.5 - levels / 2, 0.5 + levels / 2]), 2, axis=1)
        values["interval_width"] = (high - low).mean(axis=0)
    return labelled(EVALUATION, values, coords, {"result": "evaluation", "rows": rows.n})
