"""The best linear projection of a study's effects on some columns."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc, fdtrc

from distcde.data.column import Column, indicator_name
from distcde.data.names import as_list, listing
from distcde.effects.linear_terms import count_linear_terms, linear_terms
from distcde.effects.numerics.inference import STATISTICS, Estimate
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import arm_score
from distcde.effects.score_inference import Inference
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW, HELD_VALUES, ROUNDING
from distcde.results.balance import stored_columns, table_columns
from distcde.results.stored_study import stored_inference
from distcde.results.variables import Variable, labelled, text_array

_VARIABLES = {
    "coefficient": Variable(("outcome", "term", "statistic"), "change in the effect with the term"),
    "p_value": Variable(("outcome",), "p-value for slopes that are all zero"),
    "term": Variable(("term",), "intercept, column, or level of a factor against its first"),
}


def projection(ds: xr.Dataset, on: Any, data: Any) -> xr.Dataset:
    inference, (labels, terms) = stored_inference(ds), _terms(_columns(ds, as_list(on), data))
    counted = inference.repeats[0].weights > 0
    # Far from zero, a column would be lost to rounding beside the intercept.
    centres, scales = terms[:, counted].mean(axis=1), np.maximum(terms[:, counted].std(axis=1), 1e-300)
    x = np.vstack([np.ones(len(counted)), (terms - centres[:, None]) / scales[:, None]])
    if np.linalg.eigvalsh(x[:, counted] @ x[:, counted].T)[0] < ROUNDING * counted.sum():
        raise InputError(
            f"Among {listing(labels)}, a term is constant or a combination of others, so their slopes cannot "
            "be told apart. Leave it out of `on`."
        )
    to_units = np.diag(np.r_[1, 1 / scales])
    to_units[0, 1:] = -centres / scales
    tables, p_values = [], []
    for at in range(len(inference.repeats[0].y)):
        own = inference.of_targets(slice(at, at + 1))
        tables.append(own.table(lambda each: _regression(each, x, to_units)))
        p_values.append(np.median([_no_slopes(own, each, x) for each in own.repeats]))
    coords = {"outcome": np.atleast_1d(ds["outcome"].values), "term": text_array(["(intercept)", *labels])}
    values = {"coefficient": np.array(tables), "p_value": np.array(p_values)}
    return labelled(_VARIABLES, values, coords | {"statistic": text_array(STATISTICS)}, {})


def _columns(ds: xr.Dataset, names: list[Any], data: Any) -> list[Column]:
    if not names:
        raise InputError("`on` names no column. For the effect with no slope, see `ate`.")
    if data is not None:
        return [column for batch in table_columns(ds, data, names) for column in batch]
    held = {str(each.name): each for each in stored_columns(ds)}
    # An imputed value must not pass for a seen one, so its mark comes too, as it does from the table.
    candidates = set(map(str, ds["covariate"].values))
    names = [each for name in names for each in (name, *({indicator_name(name)} & candidates))]
    if absent := [each for each in names if str(each) not in held]:
        raise InputError(
            f"The result holds only the columns that the study used, and not {listing(absent)}. Pass the "
            "study's table as `data` too."
        )
    return [held[str(each)] for each in names]


def _terms(columns: list[Column]) -> tuple[list[str], Floats]:
    if not columns:
        raise InputError("The columns in `on` never vary among the study's rows. Name others.")
    n, count = len(columns[0].values), count_linear_terms(columns)
    if count > (most := min(n // FEW, HELD_VALUES // n)):
        raise InputError(f"`on` makes {count:,} terms, and the limit for {n:,} rows is {most:,}. Name fewer.")
    terms = {str(each.name): each.values for each in linear_terms(columns)}
    return list(terms), np.array(list(terms.values()))


def _regression(nuisances: Nuisances, x: Floats, turn: Floats) -> Estimate:
    """Least squares of one outcome's doubly robust scores, with residuals from leaving a row out (HC3)."""
    weights = nuisances.weights
    scores = np.where(weights > 0, arm_score(nuisances, "ate", "aipw", {1: 1, 0: -1}).numerator[0], 0.0)
    pulls = np.linalg.solve((x * weights) @ x.T, x)
    slopes, leverages = pulls @ (weights * scores), weights * np.sum(pulls * x, axis=0)
    influence = turn @ pulls * (weights * (scores - slopes @ x) / np.maximum(1 - leverages, 0.1))
    allowance = [arm_score(nuisances, "ate", "aipw", {1: 1, 0: -1}, each).allowance for each in turn @ pulls]
    return Estimate(turn @ slopes, influence, influence, np.hstack(allowance))


def _no_slopes(inference: Inference, nuisances: Nuisances, x: Floats) -> float:
    """Wald's test or, with clusters, Hotelling's."""
    found, count = _regression(nuisances, x, np.eye(len(x))[1:]), len(x) - 1
    covariance = inference.sampling.covariance(found.influence, nuisances.weights) + np.diag(found.allowance)
    if (left := inference.degrees - count + 1) < 1:
        return np.nan
    wald = float(found.value @ np.linalg.pinv(covariance) @ found.value)
    return float(
        chdtrc(count, wald) if left == np.inf else fdtrc(count, left, wald * left / count / inference.degrees)
    )
