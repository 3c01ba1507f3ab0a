"""The summaries of a screen and a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.kernels.kaplan_meier import survival_at
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.report.reading import discoveries, evidence_order
from distcde.report.summary import covariates, words
from distcde.report.summary.covariates import Record
from distcde.report.summary.document import Section, Summary, SummaryTable
from distcde.results.variables import diagnostics_of, settings_of

_FORMS = {
    "response": "the response itself",
    "location": "the response less its fitted mean",
    "location-scale": "the response less its fitted mean, over its fitted scale",
}
_SHAPE = ("bounds", "atoms", "whole", "transform")
_MOST_LEADING = 5


def summarize_screen(ds: xr.Dataset, top: int) -> Summary:
    settings, diagnostics = settings_of(ds), diagnostics_of(ds)
    subject = words.name(settings["response"]) + covariates.given_clause(settings)
    frame = covariates.covariate_frame(ds, diagnostics, top)
    names = ds["covariate"].values
    facts = covariates.common_facts(ds, settings, diagnostics)
    if "screen_q_value" in ds:
        finding = covariates.discovery_sentence(ds, diagnostics, subject)
        facts["discoveries"] = len(discoveries(ds))
    elif len(frame):
        finding = f"The top of the ranking by ρ̂: {words.listed(names[evidence_order(ds)[:3]].tolist())}."
    else:
        finding = "No covariate could be ranked."
    ranking: list[str | SummaryTable] = [
        covariates.covariate_table(frame, censored="events" in diagnostics),
        covariates.the_rest(ds, diagnostics, frame),
        covariates.precision_sentence(ds, diagnostics),
        f"Slopes are in the log odds of {words.name(diagnostics['log_odds_of'])}."
        if "log_odds_of" in diagnostics
        else "",
        "Slopes are log hazard ratios. Directions are those of the time, and so have the opposite sign."
        if "events" in diagnostics
        else "",
        "Each covariate is judged alone, so one that only follows a relevant one ranks high too, and "
        "a pair that matters only together does not.",
    ]
    sections = [
        Section("Covariates", ranking),
        covariates.data_section(ds, diagnostics, *covariates.row_sentences(settings, diagnostics)),
    ]
    return Summary(f"Screening for {subject}", [finding], sections, diagnostics["warnings"], facts)


def summarize_screens(ds: xr.Dataset, screens: Sequence[xr.Dataset], top: int) -> Summary:
    """One line for each response."""
    settings = settings_of(ds)
    diagnostics = diagnostics_of(ds)
    names = ds["covariate"].values
    tested = "screen_q_value" in ds
    rows = []
    for each in screens:
        found = discoveries(each)
        own = diagnostics_of(each)
        leading = (found if tested else evidence_order(each))[: min(top, _MOST_LEADING)]
        row = {
            "rows": own["n"],
            "discoveries": len(found),
            "reach": own["reach"],
        }
        rows.append((row if tested else {"rows": row["rows"]}) | {"leading": names[leading].tolist()})
    frame = pd.DataFrame(rows, pd.Index(ds["response"].values, name="response"))
    cells = {
        "response": [words.name(name) for name in frame.index],
        "rows": [f"{count:,}" for count in frame["rows"]],
        "found": [f"{count:,}" for count in frame.get("discoveries", [])],
        "finds correlations over": [
            "" if pd.isna(each) else f"{each:.2f}" for each in frame.get("reach", [])
        ],
        "strongest": [words.listed(each) or "none found" for each in frame["leading"]],
    }
    finding = "Covariates are ranked by ρ̂ for each response."
    if tested:
        finding = (
            f"At a false discovery rate of {DISCOVERY_RATE:.0%} for each response, related covariates were "
            f"found for {np.count_nonzero(frame['discoveries']):,} of {len(frame):,}."
        )
    listing: list[str | SummaryTable] = [
        SummaryTable("responses", frame, cells, ["response", "strongest"]),
        "For the covariates of one response, use .sel(response=name).cde.summary().",
    ]
    told = _rows_of_each(settings, screens)
    return Summary(
        f"Screening for {words.counted(len(frame), 'response')}{covariates.given_clause(settings)}",
        [finding],
        [Section("Responses", listing), covariates.data_section(ds, diagnostics, *told)],
        diagnostics["warnings"],
        covariates.common_facts(ds, settings, diagnostics),
    )


def _rows_of_each(settings: dict[str, Any], screens: Sequence[xr.Dataset]) -> list[str]:
    """What was declared holds for all responses. What was found names those that it holds for."""
    found = ("adopted", "relatedness")
    by_response = {settings_of(each)["response"]: diagnostics_of(each) for each in screens}
    first = next(iter(by_response.values()))
    declared = {key: value for key, value in first.items() if key not in (*found, "events")}
    told = covariates.row_sentences(settings | {"relatedness": False}, declared)
    if settings["event"]:
        counts = [f"{own['events']:,} for {words.name(name)}" for name, own in by_response.items()]
        told.append(f"The times are censored. Events seen: {', '.join(counts[:_MOST_LEADING])}.")
    for key, did in zip(found, ("undeclared clusters or blocks", "relatives"), strict=True):
        if names := [name for name, own in by_response.items() if key in own]:
            told.append(f"The tests allow for {did} for {words.listed(names, 5)}.")
    return told


def summarize_fit(ds: xr.Dataset, top: int) -> Summary:
    settings, diagnostics = settings_of(ds), diagnostics_of(ds)
    response = words.name(settings["response"])
    selected = ds["covariate"].values[ds["selected"].values].tolist()
    used = ds["in_model"].values
    bandwidths = dict(zip(ds["regressor"].values[used].tolist(), ds["bandwidth"].values[used], strict=True))
    frame = covariates.covariate_frame(ds, diagnostics, top)
    by_text = {str(name): value for name, value in bandwidths.items()}
    frame.insert(frame.shape[1] - 1, "bandwidth", [by_text.get(str(name), np.nan) for name in frame.index])
    selection: list[str | SummaryTable] = [
        covariates.covariate_table(frame),
        covariates.the_rest(ds, diagnostics, frame),
        covariates.pair_sentence(ds, diagnostics),
        covariates.precision_sentence(ds, diagnostics),
    ]
    facts = covariates.common_facts(ds, settings, diagnostics) | {
        "selected": list(
            dict.fromkeys([*bandwidths, *(name for name in selected if str(name) not in by_text)])
        ),
        "bandwidths": bandwidths,
        **{key: float(ds[key]) for key in ("response_bandwidth", "cv", "cv_std_error")},
        **{key: diagnostics[key] for key in ("dense", "form", "log_scores")},
    }
    facts.update({key: diagnostics[key] for key in _SHAPE if key in diagnostics})
    facts.update({key: diagnostics[key] for key in ("events", "end_of_follow_up") if key in diagnostics})
    censored, forecasts = "end_of_follow_up" in diagnostics, diagnostics.get("extra_columns")
    counted = "level" in ds.dims or diagnostics.get("whole") or censored
    model = (
        _hazard_sentences(ds, settings) if censored else _model_sentences(ds, settings, diagnostics, by_text)
    )
    return Summary(
        f"Conditional {'distribution' if counted else 'density'} of {response}",
        [
            _selection_sentence(ds, settings, selected, set(by_text)),
            _follow_up_sentence(ds, diagnostics) if censored else support_sentence(ds, settings, diagnostics),
            _index_sentence(settings, diagnostics),
            "" if selected or "index" in ds.dims or forecasts else covariates.reach_sentence(diagnostics),
            *covariates.stand_in_sentences(ds),
            covariates.dense_sentence(diagnostics),
        ],
        [
            Section("Covariates", selection),
            Section("Model", model),
            covariates.data_section(ds, diagnostics, *covariates.row_sentences(settings, diagnostics)),
        ],
        diagnostics["warnings"],
        facts,
    )


def _selection_sentence(ds: xr.Dataset, settings: Record, selected: list[object], used: set[str]) -> str:
    candidates = words.counted(int((ds["status"].values == "ok").sum()), "candidate")
    text = f"Selected {len(selected)} of {candidates}: {words.listed(selected, 12)}."
    if not selected:
        text = f"Selected nothing from {candidates}." if ds.sizes["covariate"] else "There was no candidate."
    kept = [name for name in settings["given"] if str(name) in used]
    left = [name for name in settings["given"] if str(name) not in used]
    text += f" The model {'also ' if selected else ''}conditions on {words.listed(kept)}." if kept else ""
    text += f" Of the given columns, it smooths out {words.listed(left)}." if left else ""
    return text if ds.sizes["predictor"] else f"{text} The estimate is the same for every row."


def support_sentence(ds: xr.Dataset, settings: Record, diagnostics: Record) -> str:
    low, high = (each if each is None else f"{each:,.12g}" for each in diagnostics.get("bounds", [None] * 2))
    found = {}
    if low or high:
        found["bounds"] = (
            f"is bounded between {low} and {high}"
            if low and high
            else f"is bounded {'below' if low else 'above'} at {low or high}"
        )
    if diagnostics.get("whole"):
        found["whole"] = "takes whole numbers only"
    if atoms := diagnostics.get("atoms"):
        y = ds["response"].values
        weights = ds.get("weight")
        shares = [f"{atom:,.12g} ({np.average(y == atom, weights=weights):.1%} of rows)" for atom in atoms]
        found["atoms"] = f"has {'point masses' if atoms[1:] else 'a point mass'} at {words.listed(shares)}"
    if not found:
        return ""
    text = f"{words.name(settings['response'])} {'; it '.join(found.values())}."
    inferred = [f"`{option}`" for option in found if settings[option] is None]
    origin = (
        f"{words.listed(inferred)} can correct what was inferred." if inferred else "That is as declared."
    )
    if "level" in ds.dims and not high and settings["whole"] is None:
        origin = (
            f"So values above {ds['response'].max().item():,.0f} can occur; for a rating, give whole=False."
        )
    return f"The response {text} {origin}"


def _follow_up_sentence(ds: xr.Dataset, diagnostics: Record) -> str:
    end = diagnostics["end_of_follow_up"]
    weights = ds["weight"].values if "weight" in ds else None
    (left,) = survival_at(ds["response"].values, ds["seen"].values.astype(bool), np.array([end]), weights)
    if not left:
        return f"Every row that was followed to {words.point(end)} had had its event by then."
    return (
        f"Follow-up ends at {words.point(end)}, which an estimated {left:.1%} of rows outlive. Nothing is "
        "known past it: a later quantile is inf, and a mean is restricted to it."
    )


def _hazard_sentences(ds: xr.Dataset, settings: Record) -> list[str]:
    return [
        "The hazard is a baseline times a relative risk, which a stack of learners lets vary with time."
        if ds.sizes["predictor"]
        else "With no regressor, the survival curve is Kaplan and Meier's.",
        f"It assumes that censoring says nothing more about {words.name(settings['response'])}, among rows "
        "that are alike in the model's columns.",
        f"Cross-validated log score (higher is better): {-float(ds['cv']):.3f}.",
    ]


def _index_sentence(settings: Record, diagnostics: Record) -> str:
    if (count := diagnostics.get("index_columns")) and diagnostics.get("extra_columns"):
        return (
            f"To forecast better, classifiers also use linear indices of {words.counted(count, 'column')}, "
            "which new rows must have."
        )
    if count := diagnostics.get("extra_columns"):
        return (
            f"To forecast better, a classifier also uses the {words.counted(count, 'column')} that the "
            "selection left out, which new rows must have."
        )
    if count := diagnostics.get("index_columns"):
        return (
            f"The model uses a linear index of {words.counted(count, 'column')}, which new rows must have. A "
            "selected covariate gets a bandwidth of its own only if it adds to that index."
        )
    if count := diagnostics.get("unproven"):
        return f"To forecast better, the model takes every column, though {count} of them passed no test."
    return "A model of all columns would not forecast better." if settings["goal"] == "predict" else ""


def _model_sentences(ds: xr.Dataset, settings: Record, diagnostics: Record, used: Record) -> list[str]:
    form = diagnostics["form"]
    kernel = diagnostics["density_kernel"]
    what = _FORMS[form]
    transform = diagnostics.get("transform", "none")
    if "level" in ds.dims and not diagnostics.get("whole"):
        what = f"the probabilities of {ds.sizes['level']:,} levels"
    what += "" if transform == "none" else f", on the {transform} scale"
    widths = [f"{words.number(value)} ({words.name(name)})" for name, value in used.items()]
    if ds["response_bandwidth"] > 0:
        smoothed = words.name(settings["response"]) if form == "response" else "the residual"
        smoothed = smoothed if transform == "none" else f"{smoothed}, on that scale"
        widths.insert(0, f"{words.number(float(ds['response_bandwidth']))} ({smoothed})")
    origin = "as given" if settings["bandwidths"] is not None else "tuned" if settings["tune"] else ""
    share = diagnostics.get("classifier_share")
    plain = "kernel alone" if share else "unadjusted"
    scores = ", ".join(
        f"{score:.3f} ({plain if name == 'response' else name})"
        for name, score in diagnostics["log_scores"].items()
    )
    cv, error = float(ds["cv"]), float(ds["cv_std_error"])
    sampled = f" ± {error:.2g}, from {diagnostics['cv_anchors']:,} anchor rows" if error > 0 else ""
    return [
        f"Method {settings['method']}: the {kernel} kernel smooths {what}.",
        f"It is mixed with classifiers, which get a share of {share:.0%}. They pool multinomial regressions, "
        "a kernel ridge and boosted trees."
        if share
        else "",
        f"Bandwidths{f' ({origin})' if origin else ''}: {', '.join(widths)}." if widths else "",
        f"Cross-validated log score (higher is better): {scores}." if scores else "",
        f"Cross-validation criterion (lower is better): {cv:.4g}{sampled}.",
    ]
