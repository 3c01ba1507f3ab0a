"""The summary of an average effect."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from distcde.effects.numerics.score import arm_sizes
from distcde.report.reading import EFFECT_NAMES
from distcde.report.summary import covariates, words
from distcde.report.summary.covariates import Record
from distcde.report.summary.document import Section, Summary, SummaryTable
from distcde.report.summary.effect_sections import (
    POPULATIONS,
    TOLD_OUTCOMES,
    group_sentences,
    many_outcomes_section,
    warning_leads,
)
from distcde.report.summary.effect_tables import arm_table, effect_table, group_table
from distcde.report.summary.method_words import method_sentences, span
from distcde.report.summary.role_table import role_parts
from distcde.results.balance import balance
from distcde.results.sensitivity import Confounder, sensitivity
from distcde.results.stored_study import stored_nuisances
from distcde.results.variables import diagnostics_of, settings_of


def summarize_study(ds: xr.Dataset, top: int) -> Summary:
    settings, diagnostics = settings_of(ds), diagnostics_of(ds)
    treatment = words.name(settings["treatment"])
    outcomes = ds["outcome"].values.tolist()
    told = ds.isel(outcome=slice(TOLD_OUTCOMES))
    frame = covariates.covariate_frame(ds, diagnostics, top)
    if ds.sizes["covariate"] > top:
        frame = frame[frame["selected"] | frame.index.astype(str).isin(list(diagnostics["reasons"]))]
    shown = settings["effect"]
    checks = _checks(told, shown, settings["level"])
    facts = covariates.common_facts(ds, settings, diagnostics) | checks
    facts |= {key: diagnostics[key] for key in ("arms", "counted_as_one", "counts", "dense", "influential")}
    selection: list[str | SummaryTable] = [
        covariates.covariate_table(frame),
        covariates.the_rest(ds, diagnostics, frame),
        covariates.dense_sentence(diagnostics),
        covariates.precision_sentence(ds, diagnostics),
    ]
    sections = [
        *effect_sections(ds),
        *many_outcomes_section(ds),
        Section("Checks", _check_sentences(told, settings, diagnostics, checks, shown)),
        Section("Roles of the covariates", role_parts(ds, settings, top)),
        Section(
            f"Selection for {treatment}{covariates.given_clause(settings)}, in the whole sample", selection
        ),
        Section("Method", method_sentences(settings, diagnostics)),
        covariates.data_section(ds, diagnostics, _arm_sentence(treatment, diagnostics)),
    ]
    findings = [finding(told.isel(outcome=at)) for at in range(told.sizes["outcome"])]
    if not (
        ds.sizes["column"]
        or diagnostics.get("fixed_effects")
        or settings["propensity"] is not None
        or np.any(ds.get("leftover_adjustment", 0))
    ):
        findings.append("The models use no column, so nothing was adjusted for.")
    findings.append(
        "This is a causal effect only if the columns hold every confounder, and nothing that the treatment "
        "affects."
    )
    title = f"Effect of {treatment} on {words.listed(outcomes, 3)}"
    return Summary(title, findings, sections, diagnostics["warnings"], facts, warning_leads(diagnostics))


def effect_sections(ds: xr.Dataset) -> Iterator[Section]:
    settings = settings_of(ds)
    effect, level = settings["effect"], settings["level"]
    legend = (
        "The effect is averaged over all rows (ATE), the treated (ATT), the controls (ATC), or where the "
        "arms overlap most (ATO). Unadjusted is the raw difference in means."
    )
    yield Section("Effects", [effect_table(ds, level, diagnostics_of(ds)), legend])
    if "arm_mean" in ds:
        yield Section(f"Mean outcomes of {POPULATIONS[effect]}, by arm", [arm_table(ds, level)])
    if "group_ate" in ds:
        tests = group_sentences(ds.isel(outcome=slice(TOLD_OUTCOMES)))
        yield Section(
            f"{EFFECT_NAMES[effect]} by {words.listed(settings['by'])}", [group_table(ds, level), *tests]
        )


def finding(one: xr.Dataset) -> str:
    settings = settings_of(one)
    diagnostics = diagnostics_of(one)
    effect = settings["effect"]
    found, counts = one[effect].to_series(), diagnostics["counts"]
    subject = words.outcome(one["outcome"].item(), diagnostics["counted_as_one"])
    arms = {arm: words.name(label) for arm, label in diagnostics["arms"].items()}
    contrast = f"{words.name(settings['treatment'])} = {arms['treated']}, against {arms['control']},"
    unclear = " The interval includes zero." if found["ci_lower"] <= 0 <= found["ci_upper"] else ""
    scope = (
        "On average" if effect == "ate" else f"On average for {POPULATIONS[effect]} ({EFFECT_NAMES[effect]})"
    )
    if counts["trimmed_treated"] + counts["trimmed_control"]:
        scope += " over the rows left after trimming"
    elif counts.get("in_one_arm_levels"):
        scope += " in the levels that have both arms"
    ratio = ""
    if "risk_ratio" in one and np.isfinite(one["risk_ratio"][0]):
        middle, least, most = (words.number(one["risk_ratio"].values[at]) for at in (0, 2, 3))
        ratio = f" The risk ratio is {middle} ({least} to {most})."
    change = f"changes {subject} by {words.with_interval(found, settings['level'])}"
    return f"{scope}, {contrast} {change}.{unclear}{ratio}"


def _checks(ds: xr.Dataset, effect: str, level: float) -> dict[str, Any]:
    differences = (
        abs(balance(ds, effect=effect, subclasses=1)[["smd_before", "smd_after"]]).to_dataframe().dropna()
    )
    bounds = sensitivity(
        ds, effect, Confounder(cf_y=0, cf_d=0, correlation=1, null=0, level=level if level >= 0.5 else 0.95)
    )
    raw = ds["raw_propensity"].values
    return {
        "propensity_range": [np.nanmin(raw), np.nanmax(raw)],
        "effective_sample_size": dict(
            zip(
                ("control", "treated"),
                np.median([arm_sizes(each, effect) for each in stored_nuisances(ds)], axis=0),
                strict=True,
            )
        ),
        "largest_smd": {
            key.removeprefix("smd_"): {"covariate": values.round(9).idxmax(), "value": values.max()}
            for key, values in differences.items()
            if len(values)
        },
        **{key: bounds[key].to_series().to_dict() for key in ("robustness_value", "e_value", "e_value_ci")},
        "leftover_confounding": ds["leftover_confounding"].to_series().dropna().to_dict()
        if "leftover_confounding" in ds
        else {},
    }


def _check_sentences(
    ds: xr.Dataset, settings: Record, diagnostics: Record, checks: Record, effect: str
) -> list[str]:
    counts = diagnostics["counts"]
    sizes = checks["effective_sample_size"]
    low, high = checks["propensity_range"]
    overlap = f"Overlap: propensities run from {low:.3f} to {high:.3f}"
    if counts["clipped"]:
        overlap += f"; {counts['clipped']:,} were clipped to {span(settings['clip'])}"
    if trimmed := counts["trimmed_treated"] + counts["trimmed_control"]:
        overlap += f"; {trimmed:,} outside {span(settings['trim'])} were trimmed"
    sentences = [
        f"{overlap}. Weighted for the {EFFECT_NAMES[effect]}, the arms count as {sizes['treated']:,.0f} "
        f"treated and {sizes['control']:,.0f} control rows."
    ]
    if largest := checks["largest_smd"]:
        before, after = (
            f"{each['value']:.2f} ({words.name(each['covariate'])})" for each in largest.values()
        )
        sentences.append(
            f"Balance: among the columns in use, the largest standardised difference is {before} before "
            f"weighting and {after} after."
        )
    for outcome, robustness in checks["robustness_value"].items():
        on = f" on {words.name(outcome)}" if len(settings["outcome"]) > 1 else ""
        if (z := checks["leftover_confounding"].get(outcome)) is not None:
            made = float(ds["leftover_adjustment"].sel(outcome=outcome))
            done = (
                "adjusted for them all"
                if made > 0.99
                else f"moved {made:.0%} of the way to adjusting for them"
                if made
                else "not adjusted for them"
            )
            sentences.append(
                f"Leftover confounding{on}, by the columns together: z = {z:.1f}. The estimate is {done}."
            )
        e_values = [words.number(checks[key][outcome]) for key in ("e_value", "e_value_ci")]
        rough = "" if str(outcome) in diagnostics["counted_as_one"] else "roughly "
        row = diagnostics["influential"][str(outcome)][0]
        sentences.append(
            f"Sensitivity{on}: an unobserved confounder that explained {robustness:.1%} of what is left of "
            f"both outcome and treatment could bring the {EFFECT_NAMES[effect]} to zero. "
            + (
                f"The E-value is {rough}{e_values[0]}, and {e_values[1]} for the interval. "
                if all(e_values)
                else ""
            )
            + f"The most influential row, labelled {words.name(row['label'])}, carries "
            f"{row['variance_share']:.0%} of the {EFFECT_NAMES[effect]}'s variance."
        )
    return sentences


def _arm_sentence(treatment: str, diagnostics: Record) -> str:
    counts, arms = diagnostics["counts"], diagnostics["arms"]
    return (
        f"{counts['treated']:,} rows are treated ({treatment} = {words.name(arms['treated'])}) and "
        f"{counts['control']:,} are controls."
    )
