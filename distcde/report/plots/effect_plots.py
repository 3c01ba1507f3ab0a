"""What an estimand draws with: forests, curves with bands, and the plots of overlap and balance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from distcde.data.names import listing
from distcde.errors import InputError
from distcde.report.plots import canvas, study_plots
from distcde.report.plots.canvas import Canvas
from distcde.report.reading import with_dims
from distcde.report.summary import words
from distcde.results.outcome_rows import study_of
from distcde.results.variables import settings_of


class Drawing:
    """One canvas, with the colours and parts of a plot. `one` is a result at one outcome."""

    blue = canvas.BLUE
    orange = canvas.ORANGE
    grey = canvas.GREY
    palette = canvas.PALETTE
    label, finish = staticmethod(canvas.label), staticmethod(canvas.finish)
    # That get plots of their own on the report's page.
    most_outcomes = 6

    def __init__(self, on: Canvas) -> None:
        self.canvas = on

    def axes(self) -> Axes:
        return self.canvas(canvas.HEIGHT)

    @staticmethod
    def at_outcome(ds: xr.Dataset, outcome: Any) -> xr.Dataset:
        ds = study_of(with_dims(ds), outcome)
        names = [str(each) for each in ds["outcome"].values.tolist()]
        if not (outcome is None and len(names) == 1) and str(outcome) not in names:
            raise InputError(f"This plot shows one outcome. Give `outcome` as one of {listing(names)}.")
        return ds.isel(outcome=0 if outcome is None else names.index(str(outcome)))

    def names(self, one: xr.Dataset) -> tuple[str, str]:
        """The treatment's and the outcome's, as labels."""
        return self.label(settings_of(one).get("treatment", "treatment")), self.label(one["outcome"].item())

    def curve(self, one: xr.Dataset, name: str, dim: str, joined: bool = True) -> Axes:
        """A variable's estimates along `dim`, with their intervals and band."""
        ax = self.axes()
        x = one[dim].values
        level = words.level(settings_of(one)["level"])
        estimate, _, low, high, _ = one[name].values.T
        band = one[f"{name}_band"].values.T
        if joined and len(x) > 1:
            ax.fill_between(x, *band, color=self.blue, alpha=0.15, linewidth=0, label=f"{level} band")
        else:
            ax.vlines(x, *band, color=self.blue, alpha=0.2, linewidth=7, label=f"{level} band")
        ax.vlines(x, low, high, color=self.blue, linewidth=1.2, label=f"{level} interval")
        ax.plot(x, estimate, "o-" if joined else "o", color=self.blue, markersize=4, linewidth=1)
        return ax

    def forest(self, one: xr.Dataset, rows: Sequence[tuple[str, xr.DataArray, str]], title: str) -> Axes:
        """Each row has a label, statistics and a colour."""
        ax = study_plots.forest(self.canvas, list(rows), None, own_axes=False)
        title = f"{title}, with {words.level(settings_of(one)['level'])} intervals"
        return self.finish(ax, title, f"change in {self.names(one)[1]}")

    def robust_rows(self, one: xr.Dataset, name: str, label: str) -> list[tuple[str, xr.DataArray, str]]:
        """An estimate with its usual interval, and with the one that survives weak instruments."""
        robust = one[name].copy(deep=True)
        robust.values[2:4] = one[f"{name}_robust_interval"].values
        ending = ": unbounded" if np.isinf(robust[2]) else ""
        return [(label, one[name], self.blue), (f"{label}, robust{ending}", robust, self.blue)]

    def group_rows(self, one: xr.Dataset, name: str) -> list[tuple[str, xr.DataArray, str]]:
        return study_plots.group_rows(one, name)

    def averages(self, ds: xr.Dataset, outcome: Any, effect: str | None) -> Axes:
        return study_plots.effects(ds, self.canvas, outcome, effect)

    def propensities(self, ds: xr.Dataset, bins: int) -> Axes:
        return study_plots.overlap(ds, self.canvas, bins)

    def love(self, table: xr.Dataset) -> Axes:
        return study_plots.love(table, self.canvas)
