"""The summary of an effect beyond one average."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from distcde.effects.crossfit.cross_fit import IN_USE
from distcde.report.summary import covariates, words
from distcde.report.summary.document import Section, Summary, Table
from distcde.report.summary.effect_tables import index_cells, statistic_table
from distcde.report.summary.estimand_findings import ASSUMPTIONS, FINDINGS
from distcde.report.summary.method_words import method_sentences
from distcde.report.summary.role_table import role_parts
from distcde.report.summary.study_summary import TOLD_OUTCOMES, warning_leads
from distcde.results.variables import diagnostics_of, settings_of

_TITLES = {
    "arms": "Effects",
    "qte": "Quantile effects",
    "dose": "Dose-response",
    "cate": "Conditional effects",
    "late": "Local effect",
    "did": "Difference in differences: effect",
}
_BAND = "An interval holds one value; the band holds all of them at once."


def summarize_estimand(ds: xr.Dataset, top: int) -> Summary:
    kind, settings, diagnostics = ds.attrs["result"], settings_of(ds), diagnostics_of(ds)
    findings = [FINDINGS[kind](ds.isel(outcome=at)) for at in range(min(ds.sizes["outcome"], TOLD_OUTCOMES))]
    sections = [*_SECTIONS[kind](ds, settings["level"], top)]
    if "role" in ds:
        sections.append(Section("Checks", [*_checks(ds)]))
        sections.append(
            Section(
                "Roles of the covariates" + ", for the instrument" * (kind == "late"),
                role_parts(ds, settings, top),
            )
        )
    if kind != "did" or ds["in_outcome"].any() or settings["given"]:
        sections.append(Section("Method", method_sentences(settings, diagnostics)))
    sections.append(covariates.data_section(ds, diagnostics))
    facts = covariates.common_facts(ds, settings, diagnostics) | {"counts": diagnostics["counts"]}
    facts |= {
        name: ds[name].to_series().to_dict() for name in ("pretrend_p_value", "ranking_p_value") if name in ds
    }
    cause = words.name(settings.get("treatment", "treatment"))
    title = f"{_TITLES[kind]} of {cause} on {words.listed(ds['outcome'].values.tolist(), 3)}"
    leads = warning_leads(diagnostics)
    return Summary(title, [*findings, ASSUMPTIONS[kind]], sections, diagnostics["warnings"], facts, leads)


def _checks(ds: xr.Dataset) -> Iterator[str]:
    if "raw_propensity" in ds:
        counts, raw = diagnostics_of(ds)["counts"], ds["raw_propensity"].values
        yield (
            f"Overlap: propensities run from {np.nanmin(raw):.3f} to {np.nanmax(raw):.3f}; "
            f"{counts['clipped']:,} were clipped and "
            f"{counts['trimmed_treated'] + counts['trimmed_control']:,} trimmed."
        )
    if "dose_support" in ds:
        yield (
            f"Overlap: at least {ds['dose_support'].min().item():.0%} of the rows could plausibly have had "
            "each dose."
        )
    for outcome, z in ds["leftover_confounding"].to_series().dropna().head(TOLD_OUTCOMES).items():
        made = ds["leftover_adjustment"].sel(outcome=outcome).item()
        yield (
            f"Leftover confounding on {words.name(outcome)}, by the columns together: z = {z:.1f}; "
            f"{made:.0%} of its correction was made."
        )


def _named(ds: xr.Dataset, level: float, **names: str) -> Table:
    return statistic_table("effects", ds[list(names)].rename(names).to_dataarray("effect"), "effect", level)


def _crossed(array: xr.DataArray, outer: str, inner: str) -> xr.DataArray:
    """Two dims as one, named `inner`, whose labels give both."""
    labels = [f"{words.point(a)}: {words.point(b)}" for a in array[outer].values for b in array[inner].values]
    values = array.transpose("outcome", outer, inner, "statistic").values.reshape(
        array.sizes["outcome"], len(labels), -1
    )
    return xr.DataArray(
        values,
        [("outcome", array["outcome"].values), (inner, labels), ("statistic", array["statistic"].values)],
    )


def _arms(ds: xr.Dataset, level: float, top: int) -> Iterator[Section]:
    yield Section(
        "Effects against the control",
        [statistic_table("effects", ds["ate"], "contrast", level, ds["ate_band"]), _BAND],
    )
    yield Section("Mean outcomes, by arm", [statistic_table("arms", _untested(ds["arm_mean"]), "arm", level)])
    yield Section("Risk ratios", [statistic_table("ratios", ds["risk_ratio"], "contrast", level)])
    if "group_ate" in ds:
        yield Section(
            "Effects by group",
            [statistic_table("groups", _crossed(ds["group_ate"], "contrast", "group"), "group", level)],
        )


def _untested(array: xr.DataArray) -> xr.DataArray:
    """Nobody asks whether a mean is zero."""
    return array.where(array["statistic"] != "p_value")


def _qte(ds: xr.Dataset, level: float, top: int) -> Iterator[Section]:
    yield Section(
        "Effects on quantiles",
        [statistic_table("effects", ds["qte"], "quantile", level, ds["qte_band"]), _BAND],
    )
    for at in range(min(ds.sizes["outcome"], TOLD_OUTCOMES)):
        one = ds.isel(outcome=[at], point=slice(None, None, -(-ds.sizes["point"] // 10)))
        one = one.drop_vars("value").rename(point="value").assign_coords(value=one["value"].values[0])
        table = statistic_table(
            f"distribution{at or ''}", one["cdf_effect"], "value", level, one["cdf_effect_band"]
        )
        yield Section(
            f"Effects on the chance that {words.name(one['outcome'].item())} is at most a value", [table]
        )


def _dose(ds: xr.Dataset, level: float, top: int) -> Iterator[Section]:
    note = (
        "The slope is an average along the curve, weighted to where the dose varies most given the "
        "covariates."
    )
    yield Section("Slope", [_named(ds, level, slope="slope"), note])
    curve = statistic_table("curve", _untested(ds["dose_response"]), "dose", level, ds["dose_response_band"])
    yield Section("Mean outcome if everyone had the dose", [curve, _BAND])


def _cate(ds: xr.Dataset, level: float, top: int) -> Iterator[Section]:
    yield Section("Average effect", [_named(ds, level, ate="ATE")])
    frame = ds[["modifier", "modifier_p_value"]].to_dataframe(["outcome", "covariate"]).dropna()
    frame = pd.concat(
        [
            each.sort_values(["modifier", "modifier_p_value"], ascending=[False, True]).head(
                max(top, each["modifier"].sum())
            )
            for _, each in frame.groupby(level=0, sort=False)
        ]
        or [frame]
    )
    cells = index_cells(frame) | {
        "modifier": ["yes" * each for each in frame["modifier"]],
        "p-value": [*map(words.p_value, frame["modifier_p_value"])],
    }
    note = (
        "Each p-value is given the other modifiers. To be selected, a column must reach 0.05 over the number "
        "tested."
    )
    yield Section("Modifiers", [Table("modifiers", frame, cells, ["outcome", "covariate", "modifier"]), note])
    yield Section(
        "Effects in held-out rows, by the rank of their predicted effect",
        [statistic_table("ranks", ds["ranked_effect"], "rank", level)],
    )


def _late(ds: xr.Dataset, level: float, top: int) -> Iterator[Section]:
    table, first = _named(ds, level, late="LATE", itt="ITT"), ds["first_stage"].values
    table.frame.loc[(slice(None), "LATE"), ["robust_lower", "robust_upper"]] = ds[
        "late_robust_interval"
    ].values
    strength = f" (F = {(first[0] / first[1]) ** 2:,.1f})" if first[1] > 1e-9 else ""
    note = (
        "The ITT is the effect of the instrument itself. It changes the share treated by "
        f"{words.with_interval(first, level)}{strength}, and the LATE is the ratio of the two."
    )
    yield Section("Effects", [table, note])


def _did(ds: xr.Dataset, level: float, top: int) -> Iterator[Section]:
    settings, counts = settings_of(ds), diagnostics_of(ds)["counts"]
    means = {
        "att": "over unit-periods",
        "att_over_cohorts": "over cohorts",
        "att_over_event_times": "over event times",
        "unadjusted": "over unit-periods, unadjusted",
    }
    yield Section("Mean effects on the treated", [_named(ds, level, **means)])
    base = "the period before it" if settings["base_period"] == "varying" else "the last untreated period"
    events = statistic_table("event_study", ds["event_study"], "event_time", level, ds["event_study_band"])
    yield Section(
        "Event study",
        [events, f"Treatment starts at 0. Each earlier period is a placebo, compared with {base}. {_BAND}"],
    )
    yield Section("By cohort", [statistic_table("cohorts", ds["att_by_cohort"], "cohort", level)])
    used = ds[["in_propensity", "in_outcome"]].to_dataframe().max(axis=1)
    adjusted = [*settings["given"], *used[used >= IN_USE].sort_values(ascending=False, kind="stable").index]
    controls = "those" if settings["comparison"] == "never" else "those, and any not yet treated,"
    yield Section(
        "Design",
        [
            f"Of {counts['units']:,} units in {ds.sizes['period']} periods, {counts['never_treated']:,} are "
            f"never treated, and {controls} are the controls. Errors are clustered by "
            f"{words.name(settings['unit'] if settings['cluster'] is None else settings['cluster'])}.",
            f"Most models adjust for {words.listed(adjusted, top)}, as they were before treatment."
            if adjusted
            else "No covariate is used by most models.",
        ],
    )


_SECTIONS: dict[str, Callable[[xr.Dataset, float, int], Iterator[Section]]] = {
    "arms": _arms,
    "qte": _qte,
    "dose": _dose,
    "cate": _cate,
    "late": _late,
    "did": _did,
}
