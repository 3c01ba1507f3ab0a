"""How alike the arms of a study are: as observed, once weighted, and within propensity subclasses."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column, Encoding, indicator_name
from distcde.data.joining import Join
from distcde.data.names import exact, listing
from distcde.data.preparation import prepare
from distcde.data.sources.opening import open_table
from distcde.effects.balance_terms import Batch, balance_terms
from distcde.effects.numerics.arm_comparison import (
    correlations,
    moments,
    outcome_spreads,
    standardised_differences,
    welch_p_values,
)
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import balancing_weights
from distcde.effects.target_coding import code_arms, code_dose, code_treatment
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import WORKING_VALUES
from distcde.option_checks import whole_number
from distcde.results.stored_study import chosen_effect, stored_nuisances
from distcde.results.variables import (
    Variable,
    diagnostics_of,
    labelled,
    settings_of,
    text_array,
)

_MAX_SUBCLASSES = 100
_VARIABLES = {
    "smd_before": Variable(("covariate",), "standardised difference, treated less control, as observed"),
    "smd_after": Variable(("covariate",), "standardised difference under the effect's weights"),
    "mean": Variable(("covariate", "arm"), "mean of the covariate"),
    "sd": Variable(("covariate", "arm"), "standard deviation of the covariate"),
    "p_value": Variable(("covariate",), "p-value of Welch's test for equal means"),
    "subclass_p_value": Variable(
        ("covariate", "subclass"), "the same within a subclass; NaN if too few rows"
    ),
    "outcome_mean": Variable(("outcome", "arm"), "mean of the outcome"),
    "outcome_sd": Variable(("outcome", "arm"), "standard deviation of the outcome"),
    "outcome_p_value": Variable(("outcome",), "p-value of Welch's test for equal means of the outcome"),
    "count": Variable(("arm",), "rows"),
    "subclass_count": Variable(("subclass", "arm"), "rows whose propensity lies in the subclass"),
}
_DOSE_VARIABLES = {
    "correlation_before": Variable(("covariate",), "correlation with the dose, as observed"),
    "correlation_after": Variable(("covariate",), "correlation with the dose under dose_weight"),
}
_INSTRUMENT_VARIABLES = {
    "correlation_before": Variable(("covariate",), "correlation with instrument_index"),
    "correlation_after": Variable(("covariate",), "correlation with fitted_instrument"),
}


def balance(
    ds: xr.Dataset,
    data: Any = None,
    *,
    covariates: Any = None,
    effect: str | None = None,
    subclasses: int = 10,
) -> xr.Dataset:
    """Summary statistics by arm, standardised differences, and t-tests within propensity subclasses."""
    effect = chosen_effect(ds, effect)
    subclasses = whole_number("subclasses", subclasses, 1, _MAX_SUBCLASSES)
    repeats, survey, terms = stored_nuisances(ds), _survey_weights(ds), partial(_terms, ds, data, covariates)
    if repeats[0].continuous:
        dose = repeats[0].treatment[0]
        after = np.mean([each.weights for each in repeats], axis=0) * ds["dose_weight"].to_numpy()
        return _correlations(_DOSE_VARIABLES, terms(), (dose, survey), (dose, after))
    arms = range(1, repeats[0].arm_count)
    parts = [_of_arm(ds, repeats, survey, terms(), arm, effect, subclasses) for arm in arms]
    if len(parts) == 1:
        return parts[0]
    return (
        xr.concat(parts, "contrast").assign_coords(contrast=ds["arm"].values[1:]).transpose(..., "contrast")
    )


def instrument_balance(ds: xr.Dataset, data: Any, covariates: Any) -> xr.Dataset:
    """Each covariate's correlation with the instruments, before and after those were adjusted."""
    first = ds.isel(repeat=0) if "repeat" in ds.dims else ds
    before = first["instrument_index"].to_numpy(), _survey_weights(ds)
    after = first["fitted_instrument"].to_numpy(), first["weight"].to_numpy()
    found = _correlations(_INSTRUMENT_VARIABLES, _terms(ds, data, covariates), before, after)
    return found.assign_attrs(of="instrument")


def _survey_weights(ds: xr.Dataset) -> Floats:
    return ds["survey_weight"].to_numpy() if "survey_weight" in ds else np.ones(ds.sizes["obs"])


def _terms(ds: xr.Dataset, data: Any, covariates: Any) -> Iterator[Batch]:
    if data is None and covariates is not None:
        raise InputError("`covariates` names columns of `data`. Pass the study's table as `data` too.")
    for columns in [stored_columns(ds)] if data is None else table_columns(ds, data, covariates):
        yield from balance_terms(columns, ds.sizes["obs"])


def _correlations(
    variables: dict[str, Variable], terms: Iterable[Batch], *amounts: tuple[Floats, Floats]
) -> xr.Dataset:
    """An amount has no arms, so its weighted correlation with a covariate stands in for their difference."""
    labels, parts = [], [np.empty((len(amounts), 0))]
    for names, values in terms:
        labels += names
        parts.append(np.array([correlations(values, *each) for each in amounts]))
    found = dict(zip(variables, np.hstack(parts), strict=True))
    return labelled(variables, found, {"covariate": text_array(labels)}, {"effect": "ate"})


def _of_arm(
    ds: xr.Dataset,
    repeats: list[Nuisances],
    survey: Floats,
    terms: Iterable[Batch],
    arm: int,
    effect: str,
    subclasses: int,
) -> xr.Dataset:
    """Against the control. The rows of any other arm count for nothing."""
    first = repeats[0]
    treated, control, y = first.arms == arm, first.arms == 0, _completed(first)
    survey = survey * (treated | control)
    after = np.mean([balancing_weights(each, effect) for each in repeats], axis=0) * (treated | control)
    names, members = _subclasses(repeats, arm, subclasses)
    arms = np.array([treated | control, treated, control])

    def compare(values: Floats, survey: Floats = survey) -> dict[str, Floats]:
        means, variances, _ = zip(*(moments(values, survey * arm) for arm in arms), strict=True)
        return {
            "smd_before": standardised_differences(values, treated, survey, survey),
            "smd_after": standardised_differences(values, treated, after, survey),
            "mean": np.column_stack(means),
            "sd": np.sqrt(np.column_stack(variances)),
            "p_value": welch_p_values(values, treated, survey),
            "subclass_p_value": np.column_stack(
                [welch_p_values(values[:, rows], treated[rows], survey[rows]) for rows in members]
            ),
        }

    labels, parts = [], [compare(y[:0])]
    for batch, values in terms:
        labels += batch
        parts.append(compare(values))
    found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    # A row that was left out of the study has no model to complete its outcome.
    known = survey * ~np.isnan(y).any(axis=0)
    found |= {f"outcome_{key}": value for key, value in compare(np.nan_to_num(y), known).items()}
    found["outcome_sd"] = np.column_stack([outcome_spreads(first, known * arm) for arm in arms])
    found |= {"count": arms.sum(axis=1), "subclass_count": members.astype(np.int64) @ arms.T}
    return labelled(
        _VARIABLES,
        {key: found[key] for key in _VARIABLES},
        {
            "covariate": text_array(labels),
            "outcome": np.atleast_1d(ds["outcome"].to_numpy()),
            "arm": text_array(["all", "treated", "control"]),
            "subclass": text_array(names),
        },
        {"effect": effect},
    )


def _completed(nuisances: Nuisances) -> Floats:
    """The outcomes, or where some are lost, values that have the same means in each arm."""
    return nuisances.y if nuisances.observation_weights is None else nuisances.own_means + nuisances.residuals


def _subclasses(repeats: list[Nuisances], arm: int, count: int) -> tuple[list[str], Bools]:
    """Each subclass's name and rows, by the mean propensity over the repeats that kept a row.

    Among several arms, it is the chance of this one, given that a row is in it or in the control.
    """
    kept = np.array([each.weights > 0 for each in repeats])
    chances = np.array([each.propensity for each in repeats])
    own = chances[:, 0] if chances.shape[1] == 1 else chances[:, arm] / (chances[:, arm] + chances[:, 0])
    total = np.where(kept, own, 0.0).sum(axis=0)
    edges = np.arange(count + 1) / count
    places = np.searchsorted(edges[1:-1], total / np.maximum(kept.sum(axis=0), 1), side="right")
    names = [f"[{low:.3g}, {high:.3g}{']' if high == 1 else ')'}" for low, high in pairwise(edges)]
    return names, (places == np.arange(count)[:, None]) & kept.any(axis=0)


def stored_columns(ds: xr.Dataset) -> list[Column]:
    encodings = {str(record["name"]): Encoding.from_json(record) for record in diagnostics_of(ds)["columns"]}
    values = ds["column_values"].transpose("column", "obs").to_numpy()
    return [
        Column(encodings[str(name)], row) for name, row in zip(ds["column"].to_numpy(), values, strict=True)
    ]


def table_columns(ds: xr.Dataset, data: Any, covariates: Any) -> Iterator[list[Column]]:
    """The study's rows of the user's table, a few columns at a time."""
    settings, names = settings_of(ds), ds["covariate"].to_numpy().tolist()
    if covariates is None:
        candidates = set(map(str, names))
        yield [column for column in stored_columns(ds) if str(column.name) not in candidates]
        # The 0/1 columns that mark imputed values are made again from their sources.
        marks = {indicator_name(name) for name in names}
        covariates = [name for name in names if name not in marks]
    if settings["join"] and not isinstance(data, Join):
        raise InputError(
            f"The study joined {listing(settings['join'])} to its data, so its rows cannot be found in one "
            "table alone. Pass the same `data`, `join` and `on`."
        )
    table = open_table(data, [settings["treatment"], *settings["outcome"]])
    kinds = {
        name: kind
        for name, kind, status in zip(names, ds["kind"].to_numpy(), ds["status"].to_numpy(), strict=True)
        if status == "ok" and exact(table, name) is not None
    }
    roles = {"treatment": [name for name in [settings["treatment"]] if exact(table, name) is not None]}
    if isinstance(codes := settings["missing_codes"], dict):  # A Series from elsewhere is not in the table.
        codes = {
            key: own
            for key, own in codes.items()
            if exact(table, key) is not None or key not in map(str, settings["outcome"] + settings["given"])
        }
    with Runner(progress=False) as runner:
        if table.n != (expected := diagnostics_of(ds)["input_rows"]):
            raise _other_table(f"it has {table.n:,} rows, not {expected:,}")
        sample = prepare(
            runner,
            table,
            roles=roles,
            covariates=covariates,
            kinds=kinds,
            missing="impute",
            missing_codes=codes,
            many_levels=True,
        )
        sample = sample.take(np.searchsorted(sample.rows, ds["obs"].values).clip(max=sample.n - 1))
        for column in sample.roles["treatment"]:
            if not np.array_equal(_coded(ds, column).values, ds["treatment"]):
                raise _other_table(f"its column {column.name!r} differs")
        held = {str(each.name): each for each in stored_columns(ds) if each.encoding.is_quantity}
        for positions in sample.batches(sample.usable, max(1, WORKING_VALUES // sample.input_rows)):
            columns = [column for column in sample.columns(runner, positions) if np.ptp(column.values) > 0]
            for column in (each for each in columns if str(each.name) in held and each.encoding.is_quantity):
                own = held[str(column.name)]
                # A gap may have been given another median.
                known = (own.values != own.encoding.fill) & (column.values != column.encoding.fill)
                if not np.allclose(own.values[known], column.values[known], rtol=1e-5):
                    raise _other_table(f"its column {column.name!r} differs")
            yield columns


def _coded(ds: xr.Dataset, treatment: Column) -> Column:
    settings = settings_of(ds)
    if "mean_dose" in ds:
        return code_dose(treatment)
    if "fitted_instrument" in ds and settings["treated"] is None:
        return code_dose(treatment) if len(np.unique(treatment.values)) > 2 else treatment
    if "mu" in ds:
        return code_arms(treatment, settings["control"], None)[0]
    return code_treatment(treatment, settings["treated"])[0]


def _other_table(difference: str) -> InputError:
    return InputError(
        f"`data` is not the table that the study was run on: {difference}. Pass that table, with its rows "
        "in the same order."
    )
