"""The stored model of conditional effects, and its answers for new rows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column, Encoding
from distcde.data.joining import only_matched
from distcde.data.names import exact, listing
from distcde.data.new_rows import NewRows, as_rows, encode_rows, open_rows
from distcde.data.plink_codes import counting
from distcde.data.sources.opening import open_table
from distcde.data.table import Table
from distcde.effects.numerics.additive import AdditiveTerms
from distcde.effects.numerics.inference import RISK_DIFFERENCE, STATISTICS, UNBOUNDED, held_within
from distcde.effects.numerics.unseen_events import event_variance, risk_statistics
from distcde.errors import DistcdeWarning
from distcde.kernels.kinds import Floats
from distcde.results.outcome_rows import each_study
from distcde.results.row_model import RowModel
from distcde.results.stored_study import binary_outcomes, stored_sampling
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
    "model_arm_covariance": Variable(
        ("outcome", "arm", "term", "other_term"),
        "the same if the arm's events had variance 1; 0 for a number",
    ),
    "learner": Variable(
        ("outcome", "learner_value"), "parameters of the outcome models whose contrasts it uses"
    ),
}


@dataclass(frozen=True, eq=False)
class EffectModel:
    """`squares` (arms, terms, terms) is for events: the products of the rows' weights in the terms."""

    columns: list[Column]
    terms: AdditiveTerms
    coefficients: Floats
    covariance: Floats
    squares: Floats | None = None
    rows: RowModel | None = None


def model_contents(outcomes: Sequence[Column], models: Sequence[EffectModel]) -> Contents:
    size = max(len(each.coefficients) for each in models)
    coefficients, covariance = np.zeros((len(models), size)), np.zeros((len(models), size, size))
    squares = np.zeros((len(models), 2, size, size))
    for at, each in enumerate(models):
        own = slice(len(each.coefficients))
        coefficients[at, own], covariance[at, own, own] = each.coefficients, each.covariance
        squares[at, :, own, own] = 0.0 if each.squares is None else each.squares
    values = {"model_coefficient": coefficients, "model_covariance": covariance}
    if squares.any():
        values["model_arm_covariance"] = squares
    records = {
        outcome.name: {
            "columns": [each.encoding.to_json() for each in model.columns],
            "axes": model.terms.to_json(),
        }
        for outcome, model in zip(outcomes, models, strict=True)
    }
    packed = [each.rows.packed() if each.rows else ({}, np.empty(0)) for each in models]
    for record, (more, _) in zip(records.values(), packed, strict=True):
        record.update(more)
    if size := max(len(flat) for _, flat in packed):
        values["learner"] = np.array([np.pad(flat, (0, size - len(flat))) for _, flat in packed])
    return Contents(values, {}, {"models": records})


class StoredEffect:
    """One outcome's models, of the modifiers and of the `rows`. `x` is (modifiers, rows), as `encodings`."""

    def __init__(self, one: xr.Dataset) -> None:
        record = diagnostics_of(one)["models"][str(one["outcome"].item())]
        self.encodings = [*map(Encoding.from_json, record["columns"])]
        self.terms = AdditiveTerms.from_json(record["axes"])
        self.rows = (
            RowModel.unpacked(record, np.asarray(one.get("learner", []))) if "blend" in record else None
        )
        self._coefficients, self._covariance = one["model_coefficient"].values, one["model_covariance"].values
        self._squares = np.nan_to_num(np.asarray(one.get("model_arm_covariance", [])))
        self._span = RISK_DIFFERENCE if binary_outcomes(one)[0] else UNBOUNDED
        self._average = held_within(one["ate"].values, self._span)
        self._degrees = stored_sampling(one).degrees(np.atleast_2d(one["weight"])[0])
        self._level = settings_of(one)["level"]

    def __call__(self, x: Floats) -> Floats:
        """`STATISTICS` for each row."""
        table = np.tile(self._average, (x.shape[1], 1))
        for start in range(0, x.shape[1] if self.encodings else 0, _ROWS_AT_ONCE):
            table[start : start + _ROWS_AT_ONCE] = self._statistics(x[:, start : start + _ROWS_AT_ONCE])
        return table

    def of_rows(self, x: Floats, every: Floats) -> Floats:
        """`STATISTICS` by the model of the `rows`, whose own columns are `every`."""
        assert self.rows is not None
        return self.rows.statistics(self(x), every, self._degrees, self._level, self._span)

    def _statistics(self, x: Floats) -> Floats:
        terms = self.terms(x)
        own = slice(len(terms))

        def variances(covariance: Floats) -> Floats:
            return np.sum(terms * (covariance[own, own] @ terms), axis=0).clip(0)

        variance = variances(self._covariance)
        variance += self.terms.unmarked_variance(x, self._coefficients[own])
        event: Floats | float = 0.0
        if self._squares.any():
            by_arm = np.array([*map(variances, self._squares)])
            event = event_variance(variance, by_arm.sum(axis=0), by_arm.max(axis=0))
        value = self._coefficients[own] @ terms
        return risk_statistics(value, variance, event, self._degrees, self._level, self._span)

    def ranges(self, of_rows: bool) -> dict[Encoding, tuple[float, float]]:
        """Of the numbers among the modifiers, and if need be among the columns of the rows' model."""
        pairs = zip(self.encodings, self.terms.axes, strict=True)
        own = {encoding: (axis.knots[0], axis.knots[-1]) for encoding, axis in pairs if axis.knots}
        return self.rows.ranges() | own if of_rows and self.rows else own


def _out_of_range(encoding: Encoding, values: Floats, low: float, high: float) -> list[str]:
    margin = _MARGIN * (high - low)
    if not (far := np.count_nonzero((values < low - margin) | (values > high + margin))):
        return []
    return [
        f"Column {encoding.name!r} lies well outside the study's range in {far:,} of the new "
        "rows. They get the effect at its edge, and their intervals do not allow for that."
    ]


class StoredEffects:
    """The models of all the outcomes, and the columns that they read."""

    def __init__(self, ds: xr.Dataset) -> None:
        require_result(ds, "cate", action="effect()")
        self.outcomes = ds["outcome"].values
        self._models = [StoredEffect(each_study(ds.isel(outcome=at))[0]) for at in range(len(self.outcomes))]
        modifiers = [each for model in self._models for each in model.encodings]
        others = [each for model in self._models if model.rows for each in model.rows.encodings]
        self.encodings = list(dict.fromkeys(modifiers + others))
        self.needed = [each.source for each in modifiers]
        self.sources = [each.source for each in self.encodings]
        self.alleles = counted_alleles(ds, self.sources)
        self._missing_codes = settings_of(ds)["missing_codes"]

    def read(self, table: Table) -> tuple[NewRows, list[Encoding]]:
        """The rows, and their columns: the modifiers, and those of each model that can be applied."""
        usable = [each for model in self._models for each in model.encodings]
        for model in self._models:
            if model.rows and all(exact(table, each.source) is not None for each in model.rows.encodings):
                usable += model.rows.encodings
        usable = list(dict.fromkeys(usable))
        rows = encode_rows(open_rows(table, self.needed, self._missing_codes), usable)
        if lacking := [name for name in dict.fromkeys(self.sources) if exact(table, name) is None]:
            rows.warnings.append(
                f"The new rows lack {listing(lacking)}, so each gets the average effect among rows with its "
                "modifiers. Add those columns for its own effect."
            )
        return rows, usable

    def __call__(self, rows: NewRows, encodings: list[Encoding]) -> tuple[Floats, list[str]]:
        """The effects as (rows, outcomes, statistics), and the warnings about these rows."""
        places = {each: at for at, each in enumerate(encodings)}
        tables, messages = [], list(rows.warnings)
        for model in self._models:
            x = rows.values.T[[places[each] for each in model.encodings]]
            whole = model.rows is not None and places.keys() >= set(model.rows.encodings)
            if model.rows and whole:
                tables.append(
                    model.of_rows(x, rows.values[:, [places[each] for each in model.rows.encodings]])
                )
            else:
                tables.append(model(x))
            for encoding, ends in model.ranges(whole).items():
                messages += _out_of_range(encoding, rows.values[:, places[encoding]], *ends)
        return np.stack(tables, axis=1), list(dict.fromkeys(messages))


def effect_at(ds: xr.Dataset, new: Any) -> xr.DataArray:
    models = StoredEffects(ds)
    table = only_matched(open_table(as_rows(new, models.needed), models.sources))
    rows, encodings = models.read(counting(table, models.alleles))
    effects, messages = models(rows, encodings)
    for message in messages:
        warnings.warn(message, DistcdeWarning, stacklevel=3)
    return xr.DataArray(
        effects,
        {"obs": rows.labels, "outcome": models.outcomes, "statistic": text_array(STATISTICS)},
        ("obs", "outcome", "statistic"),
        name="effect",
    )
