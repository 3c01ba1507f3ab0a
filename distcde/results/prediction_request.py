"""Which answers go into a table of predictions, and their columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from distcde.data.names import listing
from distcde.data.parse import to_label
from distcde.errors import InputError
from distcde.option_checks import checked_level, checked_quantiles, flag, whole_number
from distcde.results.fit_dataset import Fit
from distcde.results.intervals import CalibratedInterval
from distcde.results.prediction import Prediction

_AT_POINTS = ("pdf", "logpdf", "cdf", "survival")
_SWITCHES = ("mean", "probability", "mass", *_AT_POINTS)
_DEFAULT_QUANTILES = (0.05, 0.5, 0.95)


def _listed(values: Any) -> list[Any]:
    return list(np.atleast_1d(np.asarray(values, dtype=object)))


@dataclass(frozen=True)
class PredictionRequest:
    """The options of `cde.predict`, which say what each new row is to get."""

    mean: bool = False
    quantile: Any = None
    interval: float | None = None
    shortest: bool = False
    probability: bool = False
    mass: bool = False
    pdf: bool = False
    logpdf: bool = False
    cdf: bool = False
    survival: bool = False
    y: Any = None
    sample: int | None = None
    seed: int = 0

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Self:
        known = [each.name for each in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise InputError(f"predict has no option {unknown[0]!r}. It has `keep` and {listing(known, 20)}.")
        asked = cls(**{name: value for name, value in options.items() if value is not None})
        for name in (*_SWITCHES, "shortest"):
            flag(name, getattr(asked, name))
        if asked.y is not None and not any(getattr(asked, name) for name in _AT_POINTS):
            raise InputError("`y` says where to evaluate `pdf`, `logpdf`, `cdf` or `survival`. Give one too.")
        if asked.shortest and asked.interval is None:
            raise InputError("`shortest` is a kind of `interval`. Give that its level too, such as 0.9.")
        checked: dict[str, Any] = {}
        if asked.quantile is not None:
            checked["quantile"] = np.atleast_1d(checked_quantiles("quantile", asked.quantile))
        if asked.interval is not None:
            checked["interval"] = checked_level("interval", asked.interval)
        if isinstance(asked.y, Mapping):  # for a joint fit
            checked["y"] = {name: _listed(each) for name, each in asked.y.items()}
        elif asked.y is not None:
            checked["y"] = _listed(asked.y)
        if asked.sample is not None:
            checked["sample"] = whole_number("sample", asked.sample, 1)
        checked["seed"] = whole_number("seed", asked.seed, 0)
        return replace(asked, **checked)

    def or_default(self, fit: Fit) -> Self:
        if (
            any(getattr(self, name) for name in (*_SWITCHES, "interval", "sample"))
            or self.quantile is not None
        ):
            return self
        if fit.horizon is not None:
            return replace(self, survival=True, y=fit.landmarks().tolist())
        if fit.family.axis == "level":
            return replace(self, probability=True)
        return replace(self, mean=True, quantile=np.array(_DEFAULT_QUANTILES))

    @property
    def observed(self) -> bool:
        """Whether the rows must hold the response."""
        return self.y is None and any(getattr(self, name) for name in _AT_POINTS)

    def columns(
        self, rows: Prediction, interval: CalibratedInterval | None, rows_before: int
    ) -> dict[str, Any]:
        found = {}
        for array in self._answers(rows, interval, rows_before):
            if array.ndim == 1:
                found[str(array.name)] = array.values
            else:
                labels = array[array.dims[1]].values.tolist()
                for label, values in zip(labels, array.values.T, strict=True):
                    found[f"{array.name}_{to_label(label)}"] = values
        return found

    def _answers(
        self, rows: Prediction, interval: CalibratedInterval | None, rows_before: int
    ) -> Iterator[xr.DataArray]:
        if self.mean:
            yield rows.mean()
        if self.quantile is not None:
            yield rows.quantile(self.quantile).rename("quantile")
        if interval:
            yield rows.interval(interval).rename("interval")
        if self.probability:
            yield rows.probability()
        if self.mass:
            yield rows.mass()
        yield from (rows.at(name, self.y) for name in _AT_POINTS if getattr(self, name))
        if self.sample:
            yield rows.sample(self.sample, self.seed, rows_before).rename("sample")
