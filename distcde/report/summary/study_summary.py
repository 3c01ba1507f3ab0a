"""The summary of a study."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.report.reading import EFFECT_NAMES
from distcde.report.summary import covariates, words
from distcde.report.summary.covariates import Record
from distcde.report.summary.document import Section, Summary, Table
from distcde.results.balance import balance
from distcde.results.sensitivity import sensitivity
from distcde.results.variables import diagnostics_of, settings_of

# Outcomes that get sentences of their own; the tables hold them all.
_TOLD_OUTCOMES = 4
_ROLE_ORDER = ("confounder", "outcome predictor", "possible instrument")
_FORMS = {
    "aipw": "doubly robust (AIPW)",
    "hajek": "doubly robust, with normalised (Hájek) weights",
    "ipw": "inverse probability weighting",
    "regression": "outcome regression",
}
_SELECTIONS = {
    "both": "Covariates are selected on the treatment and on the outcome",
    "treatment": "Covariates are selected on the treatment",
    "outcome": "Covariates are selected on the outcome",
    "none": "The models use every covariate",
}


def summarize_study(ds: xr.Dataset, top: int) -> Summary:
    settings, diagnostics = settings_of(ds), diagnostics_of(ds)
    treatment, outcomes = words.name(settings["treatment"]), ds["outcome"].values.tolist()
    told = ds.isel(outcome=slice(_TOLD_OUTCOMES))
    frame = covariates.covariate_frame(ds, diagnostics, top)
    if ds.sizes["covariate"] > top:
        frame = frame[frame["selected"] | frame.index.astype(str).isin(list(diagnostics["reasons"]))]
    checks = _checks(told)
    facts = covariates.common_facts(ds, settings, diagnostics) | checks
    facts |= {key: diagnostics[key] for key in ("arms", "counted_as_one", "counts", "dense", "influential")}
    legend = (
        "The effect is averaged over all rows (ATE), the treated (ATT), the controls (ATC), or where the "
        "arms overlap most (ATO). Unadjusted is the raw difference in means."
    )
    selection: list[str | Table] = [
        covariates.covariate_table(frame),
        covariates.the_rest(ds, diagnostics, frame),
        covariates.dense_sentence(diagnostics),
        covariates.precision_sentence(ds, diagnostics),
    ]
    sections = [
        Section("Effects", [_effect_table(ds, settings["level"]), legend]),
        Section(
            f"ATE by {words.listed(settings['by'])}",
            [_group_table(ds, settings["level"])] if "group_ate" in ds else [],
        ),
        Section("Checks", _check_sentences(told, settings, diagnostics, checks)),
        Section("Roles of the covariates", _role_parts(ds, settings, top)),
        Section(
            f"Selection for {treatment}{covariates.given_clause(settings)}, in the whole sample", selection
        ),
        Section("Method", _method_sentences(settings, diagnostics["counts"])),
        covariates.data_section(ds, diagnostics, _arm_sentence(treatment, diagnostics)),
    ]
    findings = [_finding(told.isel(outcome=at), settings, diagnostics) for at in range(told.sizes["outcome"])]
    if not ds.sizes["column"]:
        findings.append("The models use no column, so nothing was adjusted for.")
    findings.append(
        "This is a causal effect only if the columns hold every confounder, and nothing that the treatment "
        "affects."
    )
    title = f"Effect of {treatment} on {words.listed(outcomes, 3)}"
    return Summary(title, findings, sections, diagnostics["warnings"], facts)


def _finding(one: xr.Dataset, settings: Record, diagnostics: Record) -> str:
    ate, outcome = one["ate"].to_series(), one["outcome"].item()
    estimate, low, high = (
        words.number(ate[key], ate["std_error"]) for key in ("estimate", "ci_lower", "ci_upper")
    )
    subject = words.name(outcome)
    if str(outcome) in diagnostics["counted_as_one"]:
        subject = (
            f"the probability that {subject} is {words.name(diagnostics['counted_as_one'][str(outcome)])}"
        )
    arms = {arm: words.name(label) for arm, label in diagnostics["arms"].items()}
    contrast = f"{words.name(settings['treatment'])} = {arms['treated']}, against {arms['control']},"
    unclear = " The interval includes zero." if ate["ci_lower"] <= 0 <= ate["ci_upper"] else ""
    trimmed = diagnostics["counts"]["trimmed_treated"] + diagnostics["counts"]["trimmed_control"]
    return (
        f"On average{' over the rows left after trimming' if trimmed else ''}, {contrast} changes {subject} "
        f"by {estimate} ({words.level(settings['level'])} interval {low} to {high}).{unclear}"
    )


def _estimate_cells(ds: xr.Dataset, frame: pd.DataFrame, level: float) -> dict[str, list[str]]:
    """All of an outcome's numbers are rounded alike, by the standard error of its ATE."""
    scales = np.repeat(ds["ate"].sel(statistic="std_error").values, len(frame) // ds.sizes["outcome"])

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


def _index_cells(frame: pd.DataFrame) -> dict[str, list[str]]:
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


def _effect_table(ds: xr.Dataset, level: float) -> Table:
    frame = _by_outcome(ds[list(EFFECT_NAMES)].rename(EFFECT_NAMES).to_dataarray("effect"), "effect")
    return Table(
        "effects", frame, _index_cells(frame) | _estimate_cells(ds, frame, level), ["outcome", "effect"]
    )


def _group_table(ds: xr.Dataset, level: float) -> Table:
    frame = _by_outcome(ds["group_ate"], "group")
    cells = _index_cells(frame) | _estimate_cells(ds, frame, level)
    cells["estimate"] = [text or "lacks an arm" for text in cells["estimate"]]
    for arm in ("treated", "control"):
        frame[arm] = np.tile(ds["group_size"].sel(arm=arm).values, ds.sizes["outcome"])
        cells[arm] = [f"{count:,}" for count in frame[arm]]
    return Table("groups", frame, cells, ["outcome", "group"])


def _role_parts(ds: xr.Dataset, settings: Record, top: int) -> list[str | Table]:
    roles, in_outcome = (ds[key].transpose("outcome", "covariate").values for key in ("role", "in_outcome"))
    in_propensity, rho = ds["in_propensity"].values, np.nan_to_num(ds["rho"].values).round(9)
    outcomes, places = [], []
    for at, row in enumerate(roles):
        listed = []
        for role in _ROLE_ORDER:
            holders = np.flatnonzero(row == role)
            listed += holders[np.argsort(-rho[holders], kind="stable")].tolist()
        if settings["select"] != "none":
            use = np.maximum(in_propensity, in_outcome[at]) * (row == "irrelevant")
            often = np.flatnonzero(use > 0.5)
            listed += often[np.argsort(-use[often], kind="stable")][: max(top - len(listed), 0)].tolist()
        outcomes += [at] * len(listed)
        places += listed
    frame = pd.DataFrame(
        {
            "role": roles[outcomes, places],
            "in_propensity": in_propensity[places],
            "in_outcome": in_outcome[outcomes, places],
        },
        pd.MultiIndex.from_arrays(
            [ds["outcome"].values[outcomes], ds["covariate"].values[places]], names=["outcome", "covariate"]
        ),
    )
    cells = _index_cells(frame) | {
        "role": list(frame["role"]),
        "in propensity": [words.percent(share) for share in frame["in_propensity"]],
        "in outcome": [words.percent(share) for share in frame["in_outcome"]],
    }
    if len(roles) > 1 and not any(cells["outcome"]):
        cells["outcome"] = [words.name(name) for name in frame.index.get_level_values(0)]
    note = "Roles describe the whole sample; percentages are the folds whose models used the covariate."
    always = [
        f"{models} {words.listed(settings[key])}."
        for key, models in (("given", "Every model uses"), ("outcome_covariates", "The outcome models use"))
        if settings[key]
    ]
    return [
        Table("roles", frame, cells, ["outcome", "covariate", "role"]),
        note if places else "No candidate was found to matter for the treatment or an outcome.",
        " ".join(always),
    ]


def _checks(ds: xr.Dataset) -> dict[str, Any]:
    differences = abs(balance(ds, subclasses=1)[["smd_before", "smd_after"]]).to_dataframe().dropna()
    robustness = sensitivity(ds, level=0.95)["robustness_value"]
    raw = ds["raw_propensity"].values
    return {
        "propensity_range": [np.nanmin(raw), np.nanmax(raw)],
        "effective_sample_size": ds["effective_sample_size"].to_series().to_dict(),
        "largest_smd": {
            key.removeprefix("smd_"): {"covariate": values.round(9).idxmax(), "value": values.max()}
            for key, values in differences.items()
            if len(values)
        },
        "robustness_value": robustness.to_series().to_dict(),
    }


def _check_sentences(ds: xr.Dataset, settings: Record, diagnostics: Record, checks: Record) -> list[str]:
    counts, sizes, (low, high) = (
        diagnostics["counts"],
        checks["effective_sample_size"],
        checks["propensity_range"],
    )
    overlap = f"Overlap: propensities run from {low:.3f} to {high:.3f}"
    if counts["clipped"]:
        overlap += f"; {counts['clipped']:,} were clipped to {_span(settings['clip'])}"
    if trimmed := counts["trimmed_treated"] + counts["trimmed_control"]:
        overlap += f"; {trimmed:,} outside {_span(settings['trim'])} were trimmed"
    sentences = [
        f"{overlap}. Weighted, the arms count as {sizes['treated']:,.0f} treated and {sizes['control']:,.0f} "
        "control rows."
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
        row = diagnostics["influential"][str(outcome)][0]
        sentences.append(
            f"Sensitivity{on}: an unobserved confounder that explained {robustness:.1%} of what is left of "
            "both outcome and treatment could bring the ATE to zero. The most influential row, labelled "
            f"{words.name(row['label'])}, carries {row['variance_share']:.0%} of its variance."
        )
    return sentences


def _span(bounds: list[float]) -> str:
    return f"[{bounds[0]:.3g}, {bounds[1]:.3g}]"


def _method_sentences(settings: Record, counts: Record) -> list[str]:
    split, where = f"cross-fitted over {counts['folds']} folds", " within each training fold"
    if settings["folds"] == "split":
        split, where = (
            f"fitted on one half and scored on the other {counts['scored']:,} rows",
            " in the first half",
        )
    elif counts["folds"] == 1:
        split, where = "fitted and scored on the same rows", ""
    if settings["repeats"] > 1:
        split += f", as the median of {settings['repeats']} repeats"
    preset = f", estimator {settings['estimator']}" if settings["estimator"] else ""
    sentences = [
        f"Method {settings['method']}{preset}: {_FORMS[settings['form']]}, {split}.",
        f"{_SELECTIONS[settings['select']]}{'' if settings['select'] == 'none' else where}.",
        f"Propensity model: {settings['propensity_model']}. Outcome models: {settings['outcome_model']}.",
        f"Seed: {settings['seed']}.",
    ]
    if settings["winsorize"]:
        sentences.append(f"Numeric outcomes are winsorised at the quantiles {_span(settings['winsorize'])}.")
    if counts["clusters"]:
        sentences.append(
            f"Errors are robust to {counts['clusters']:,} clusters of {words.name(settings['cluster'])}."
        )
    if settings["weights"] is not None:
        sentences.append(f"Rows are weighted by {words.name(settings['weights'])}.")
    return [" ".join(sentences)]


def _arm_sentence(treatment: str, diagnostics: Record) -> str:
    counts, arms = diagnostics["counts"], diagnostics["arms"]
    return (
        f"{counts['treated']:,} rows are treated ({treatment} = {words.name(arms['treated'])}) and "
        f"{counts['control']:,} are controls."
    )
