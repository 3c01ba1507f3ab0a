"""The sentences and sections that the summaries of all effects share."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from distcde.report.summary import words
from distcde.report.summary.covariates import Record
from distcde.report.summary.document import Section, SummaryTable
from distcde.report.summary.effect_tables import statistic_table
from distcde.results.effect_contents import joint_band_name
from distcde.results.variables import diagnostics_of, settings_of

# Outcomes that get sentences of their own; the tables hold them all.
TOLD_OUTCOMES = 4
POPULATIONS = {
    "ate": "all rows",
    "att": "the treated",
    "atc": "the controls",
    "ato": "rows where the arms overlap",
}
BAND = "An interval holds one value; the band holds all of them at once."


class Phrases:
    """For a finding. `one` is the result at one outcome."""

    def __init__(self, one: xr.Dataset) -> None:
        self.settings, self.diagnostics = settings_of(one), diagnostics_of(one)
        self.treatment = words.name(self.settings.get("treatment"))
        self.outcome = words.outcome(one["outcome"].item(), self.diagnostics["counted_as_one"])
        self.treated = f"{self.treatment} = {words.name(self.settings.get('treated'))}"

    def amount(self, statistics: xr.DataArray) -> str:
        return words.with_interval(statistics, self.settings["level"])

    @staticmethod
    def robust(limits: xr.DataArray, statistics: xr.DataArray) -> str:
        """The end of a sentence on an interval that survives weak instruments."""
        if not np.isfinite(limits[0]):
            return "has no ends: the data cannot bound the effect"
        low, high = (words.number(each, statistics.values[1]) for each in limits.values)
        return f"runs from {low} to {high}"


def robust_note(one: xr.Dataset, name: str, digits: int | None) -> tuple[str, str]:
    """For the foot of `effects_table`."""
    limits, error = one[f"{name}_robust_interval"].values, one[name].values[1]
    text = " to ".join(words.rounded(each, error, digits) for each in limits)
    return "Robust interval", text if np.isfinite(limits[0]) else "unbounded"


def warning_leads(diagnostics: Record) -> bool:
    """Whether the first warning casts doubt on the answer."""
    return diagnostics.get("warning_kinds", [])[:1] not in ([], ["note"])


def named_table(ds: xr.Dataset, **labels: str) -> SummaryTable:
    """Of variables by outcome and statistic, each under its label."""
    array = ds[list(labels)].rename(labels).to_dataarray("effect")
    return statistic_table("effects", array, "effect", settings_of(ds)["level"])


def table_along(key: str, ds: xr.Dataset, name: str, dim: str, tested: bool = True) -> SummaryTable:
    """Of one variable, with its band if it has one. A mean is not `tested` against zero."""
    array = ds[name] if tested else ds[name].where(ds["statistic"] != "p_value")
    return statistic_table(key, array, dim, settings_of(ds)["level"], ds.get(f"{name}_band"))


def group_section(ds: xr.Dataset) -> Iterator[Section]:
    for array in ds.data_vars.values():
        if {"group", "statistic"} <= set(array.dims):
            crossed = _crossed(array, "contrast", "group") if "contrast" in array.dims else array
            table = statistic_table("groups", crossed, "group", settings_of(ds)["level"])
            yield Section(
                "Effects by group", [table, *group_sentences(ds.isel(outcome=slice(TOLD_OUTCOMES)))]
            )


def many_outcomes_section(ds: xr.Dataset) -> Iterator[Section]:
    if "adjusted_p_value" not in ds:
        return
    effect = ds[ds["adjusted_p_value"].attrs["of"]]
    frame = ds[["adjusted_p_value"]].reset_coords(drop=True).to_dataframe()
    points = [dim for dim in effect.dims if dim not in ("outcome", "statistic")]
    frame.insert(0, "p_value", effect.sel(statistic="p_value").min(points).values)
    cells = {
        "outcome": [*map(words.name, frame.index)],
        "least p-value" if points else "p-value": [*map(words.p_value, frame["p_value"])],
        "adjusted": [*map(words.p_value, frame["adjusted_p_value"])],
    }
    band = joint_band_name(effect)
    if not points and band in ds:
        frame[["band_lower", "band_upper"]] = ds[band].values
        ends = zip(ds[band].values, effect.sel(statistic="std_error").values, strict=True)
        cells["band"] = [" to ".join(words.number(each, error) for each in own) for own, error in ends]
    note = (
        "An adjusted p-value allows for all the outcomes of the call, and for their correlation. "
        f"`{band}` holds all their effects at once."
    )
    yield Section("Allowing for many outcomes", [SummaryTable("adjusted", frame, cells, ["outcome"]), note])


def group_sentences(ds: xr.Dataset) -> Iterator[str]:
    tested = ds["group_p_value"].to_series().dropna() if "group_p_value" in ds else {}
    for key, value in tested.items():
        on = (
            f"of {words.name(key[1])} on {words.name(key[0])}"
            if isinstance(key, tuple)
            else f"on {words.name(key)}"
        )
        yield f"Test that the groups share one effect {on}: p = {words.p_value(value)}."


def _crossed(array: xr.DataArray, outer: str, inner: str) -> xr.DataArray:
    """Two dims as one, named `inner`, whose labels give both."""
    labels = [f"{words.point(a)}: {words.point(b)}" for a in array[outer].values for b in array[inner].values]
    values = array.transpose("outcome", outer, inner, "statistic").values
    coords = [("outcome", array["outcome"].values), (inner, labels), ("statistic", array["statistic"].values)]
    return xr.DataArray(values.reshape(array.sizes["outcome"], len(labels), -1), coords)


def check_sentences(ds: xr.Dataset) -> Iterator[str]:
    if "raw_propensity" in ds and "mu" not in ds:
        counts, raw = diagnostics_of(ds)["counts"], ds["raw_propensity"].values
        yield (
            f"Overlap: propensities run from {np.nanmin(raw):.3f} to {np.nanmax(raw):.3f}; "
            f"{counts['clipped']:,} were clipped and "
            f"{counts['trimmed_treated'] + counts['trimmed_control']:,} trimmed."
        )
    for outcome, z in ds["leftover_confounding"].to_series().dropna().head(TOLD_OUTCOMES).items():
        made = ds["leftover_adjustment"].sel(outcome=outcome).item()
        yield (
            f"Leftover confounding on {words.name(outcome)}, by the columns together: z = {z:.1f}; "
            f"{made:.0%} of its correction was made."
        )
