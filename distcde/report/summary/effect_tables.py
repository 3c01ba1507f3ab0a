"""A study's tables of estimates."""

import numpy as np
import pandas as pd
import xarray as xr

from distcde.report.reading import EFFECT_NAMES
from distcde.report.summary import words
from distcde.report.summary.covariates import Record
from distcde.report.summary.document import SummaryTable


def _estimate_cells(ds: xr.Dataset, frame: pd.DataFrame, level: float) -> dict[str, list[str]]:
    """An outcome's numbers are rounded alike, by the standard error of its ATE; ratios by their own."""
    errors = ds["ate"].sel(statistic="std_error").to_series()
    return _cells(
        frame,
        [None if str(row).endswith(" ratio") else errors[outcome] for outcome, row in frame.index],
        level,
    )


def statistic_table(
    key: str, array: xr.DataArray, dim: str, level: float, band: xr.DataArray | None = None
) -> SummaryTable:
    """Of an array by outcome, `dim` and statistic."""
    frame = _by_outcome(array, dim)
    if band is not None:
        frame[["band_lower", "band_upper"]] = band.transpose("outcome", dim, "bound").values.reshape(-1, 2)
    frame = frame[frame["estimate"].notna() & ~frame.index.duplicated()]
    scales = frame["std_error"].where(frame["std_error"] > 0).groupby(level=0).transform("median").tolist()
    cells = (
        index_cells(frame)
        | {dim: [words.point(each) for each in frame.index.get_level_values(1)]}
        | _cells(frame, scales, level)
    )
    if band is not None:
        ends = zip(frame["band_lower"], frame["band_upper"], scales, strict=True)
        cells["band"] = [
            f"{words.number(low, scale)} to {words.number(high, scale)}" for low, high, scale in ends
        ]
    return SummaryTable(key, frame, cells, ["outcome", dim])


def _cells(frame: pd.DataFrame, scales: list[float | None], level: float) -> dict[str, list[str]]:
    def spelt(key: str) -> list[str]:
        return [words.number(*pair) for pair in zip(frame[key], scales, strict=True)]

    return {
        "estimate": spelt("estimate"),
        "std. error": spelt("std_error"),
        f"{words.level(level)} interval": [
            f"{low} to {high}" if low else ""
            for low, high in zip(spelt("ci_lower"), spelt("ci_upper"), strict=True)
        ],
        "p-value": [words.p_value(value) for value in frame["p_value"]],
    }


def index_cells(frame: pd.DataFrame) -> dict[str, list[str]]:
    """The outcome is named where it changes, and not at all if there is only one."""
    outcomes, inner = (frame.index.get_level_values(level) for level in (0, 1))
    starts = ~outcomes.duplicated() & (outcomes.nunique() > 1)
    return {
        "outcome": [words.name(name) if start else "" for name, start in zip(outcomes, starts, strict=True)],
        inner.name: [words.name(label) for label in inner],
    }


def _by_outcome(array: xr.DataArray, dim: str) -> pd.DataFrame:
    """One row for each outcome and label of `dim`, in the Dataset's order."""
    index = pd.MultiIndex.from_product(
        [array[key].values for key in ("outcome", dim)], names=["outcome", dim]
    )
    values = array.transpose("outcome", dim, "statistic").values.reshape(len(index), -1)
    return pd.DataFrame(values, index, array["statistic"].values)


def effect_table(ds: xr.Dataset, level: float, diagnostics: Record) -> SummaryTable:
    frame = _by_outcome(ds[list(EFFECT_NAMES)].rename(EFFECT_NAMES).to_dataarray("effect"), "effect")
    doubted = {EFFECT_NAMES[each] for each in diagnostics.get("unsupported", [])}
    marks = {"overlap": ["too poor" if effect in doubted else "" for _, effect in frame.index]}
    cells = index_cells(frame) | _estimate_cells(ds, frame, level) | marks
    return SummaryTable("effects", frame, cells, ["outcome", "effect", "overlap"])


def arm_table(ds: xr.Dataset, level: float) -> SummaryTable:
    rows = {arm: ds["arm_mean"].sel(arm=arm, drop=True) for arm in ("treated", "control")}
    rows |= {f"{name} ratio": ds[f"{name}_ratio"] for name in ("risk", "odds")}
    frame = _by_outcome(xr.Dataset(rows).to_dataarray("arm"), "arm").dropna(how="all")
    cells = index_cells(frame) | _estimate_cells(ds, frame, level)
    cells["p-value"] = [
        text if row.endswith(" ratio") else ""
        for text, (_, row) in zip(cells["p-value"], frame.index, strict=True)
    ]
    return SummaryTable("arms", frame, cells, ["outcome", "arm"])


def group_table(ds: xr.Dataset, level: float) -> SummaryTable:
    frame = _by_outcome(ds["group_ate"], "group")
    cells = index_cells(frame) | _estimate_cells(ds, frame, level)
    cells["estimate"] = [text or "lacks an arm" for text in cells["estimate"]]
    for arm in ("treated", "control"):
        frame[arm] = np.tile(ds["group_size"].sel(arm=arm).values, ds.sizes["outcome"])
        cells[arm] = [f"{count:,}" for count in frame[arm]]
    return SummaryTable("groups", frame, cells, ["outcome", "group"])
