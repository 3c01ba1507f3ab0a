"""The stored model of conditional effects, and its answers for new rows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column, Encoding
from distcde.data.joining import only_matched
from distcde.data.keys import with_labels_kept
from distcde.data.new_rows import encode_rows, open_rows
from distcde.data.plink_codes import counting
from distcde.data.row_blocks import kept_columns, plain_values
from distcde.data.sources.opening import open_table
from distcde.effects.numerics.additive import AdditiveTerms
from distcde.effects.numerics.inference import STATISTICS, statistics
from distcde.errors import DistcdeWarning
from distcde.kernels.kinds import Floats
from distcde.results.outcome_rows import each_study
from distcde.results.stored_study import stored_sampling
from distcde.results.variables import (
    Contents,
    Variable,
    counted_alleles,
    diagnostics_of,
    require_result,
    settings_of,
    text_array,
)

_ROWS_AT_ONCE = 2**15
# New rows may lie this share of a column's range beyond it without a warning.
_MARGIN = 0.25
MODEL_VARIABLES = {
    "model_coefficient": Variable(("outcome", "term"), "coefficients of the model; 0 beyond its terms"),
    "model_covariance": Variable(("outcome", "term", "other_term"), "their covariance"),
}


@dataclass(frozen=True, eq=False)
class EffectModel:
    columns: list[Column]
    terms: AdditiveTerms
    coefficients: Floats
    covariance: Floats


def model_contents(outcomes: Sequence[Column], models: Sequence[EffectModel]) -> Contents:
    size = max(len(each.coefficients) for each in models)
    values = {
        name: np.array([np.pad(getattr(each, field), (0, size - len(each.coefficients))) for each in models])
        for name, field in zip(MODEL_VARIABLES, ("coefficients", "covariance"), strict=True)
    }
    records = {
        outcome.name: {
            "columns": [each.encoding.to_json() for each in model.columns],
            "axes": model.terms.to_json(),
        }
        for outcome, model in zip(outcomes, models, strict=True)
    }
    return Contents(values, {}, {"models": records})


class StoredEffect:
    """One outcome's model. `x` is (columns, rows), coded by `encodings`."""

    def __init__(self, one: xr.Dataset) -> None:
        record = diagnostics_of(one)["models"][str(one["outcome"].item())]
        self.encodings = [*map(Encoding.from_json, record["columns"])]
        self.terms = AdditiveTerms.from_json(record["axes"])
        self._coefficients, self._covariance = (one[name].values for name in MODEL_VARIABLES)
        self._degrees = stored_sampling(one).degrees(np.atleast_2d(one["weight"])[0])
        self._level = settings_of(one)["level"]

    def __call__(self, x: Floats) -> Floats:
        """`STATISTICS` for each row."""
        table = np.empty((x.shape[1], len(STATISTICS)))
        for start in range(0, x.shape[1], _ROWS_AT_ONCE):
            terms = self.terms(x[:, (rows := slice(start, start + _ROWS_AT_ONCE))])
            variance = np.sum(terms * (self._covariance[: len(terms), : len(terms)] @ terms), axis=0)
            variance += self.terms.unmarked_variance(x[:, rows], self._coefficients[: len(terms)])
            table[rows] = statistics(
                self._coefficients[: len(terms)] @ terms,
                np.sqrt(variance.clip(0)),
                self._degrees,
                self._level,
            )
        return table

    def out_of_range(self, x: Floats) -> list[str]:
        messages = []
        for encoding, axis, values in zip(self.encodings, self.terms.axes, x, strict=True):
            low, high = (axis.knots[0], axis.knots[-1]) if axis.knots else (-np.inf, np.inf)
            if far := np.count_nonzero(
                (values < low - _MARGIN * (high - low)) | (values > high + _MARGIN * (high - low))
            ):
                messages.append(
                    f"Column {encoding.name!r} lies well outside the study's range in {far:,} of the new "
                    "rows. They get the effect at its edge, and their intervals do not allow for that."
                )
        return messages


def _models(ds: xr.Dataset) -> list[StoredEffect]:
    require_result(ds, "cate", action="effect()")
    return [StoredEffect(each_study(ds.isel(outcome=at))[0]) for at in range(ds.sizes["outcome"])]


def effect_at(ds: xr.Dataset, new: Any) -> xr.DataArray:
    models = _models(ds)
    encodings = list(dict.fromkeys(each for model in models for each in model.encodings))
    table = open_rows(new, [each.source for each in encodings], settings_of(ds)["missing_codes"])
    rows = encode_rows(counting(table, counted_alleles(ds, [each.source for each in encodings])), encodings)
    own = [rows.values.T[[encodings.index(each) for each in model.encodings]] for model in models]
    for message in dict.fromkeys(
        rows.warnings + [each for model, x in zip(models, own, strict=True) for each in model.out_of_range(x)]
    ):
        warnings.warn(message, DistcdeWarning, stacklevel=3)
    return xr.DataArray(
        np.stack([model(x) for model, x in zip(models, own, strict=True)], axis=1),
        {"obs": rows.labels, "outcome": ds["outcome"].values, "statistic": text_array(STATISTICS)},
        ("obs", "outcome", "statistic"),
        name="effect",
    )


def effect_columns(ds: xr.Dataset, new: Any, keep: Sequence[Any]) -> dict[str, list[Any]]:
    """The same as columns of a table, after the row's number and those to `keep`."""
    needed = [each.source for model in _models(ds) for each in model.encodings]
    table = with_labels_kept(only_matched(open_table(new, [*needed, *keep])), keep)
    columns: dict[str, list[Any]] = {"row": (table.input_positions + 1).tolist()}
    for name, values in kept_columns(table, keep).items():
        columns[str(name)] = plain_values(values)
    effects = effect_at(ds, table)
    for outcome, own in zip(
        ds["outcome"].values, effects.transpose("outcome", "statistic", "obs").values, strict=True
    ):
        columns |= {
            f"effect_{outcome}_{name}": values.tolist() for name, values in zip(STATISTICS, own, strict=True)
        }
    return columns
