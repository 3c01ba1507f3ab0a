"""The summary of a joint fit."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.errors import InputError
from distcde.report.summary import covariates, words
from distcde.report.summary.covariates import Record
from distcde.report.summary.document import Section, Summary, SummaryTable
from distcde.report.summary.fit_summary import support_sentence
from distcde.results.joint_dataset import marginal
from distcde.results.variables import diagnostics_of, settings_of


def _covariate_table(ds: xr.Dataset, names: list[Any], top: int) -> SummaryTable:
    """The selected covariates, and then those that come nearest to moving the dependence."""
    selected, p_values = ds["selected"].values, ds["dependence_p_value"].values
    order = np.lexsort([p_values, ~selected])
    order = order[selected[order] | ~np.isnan(p_values[order])][: max(top, selected.sum())]
    margins = ds["moves_margin"].transpose("covariate", "response").values[order]
    dependence = ds["moves_dependence"].values[order]
    frame = pd.DataFrame(
        {
            "selected": selected[order],
            "moves_margins": [[name for name, it in zip(names, row, strict=True) if it] for row in margins],
            "moves_dependence": dependence,
            "dependence_p_value": p_values[order],
        },
        pd.Index(ds["covariate"].values[order], name="covariate"),
    )
    moves = [
        words.listed([*own, *["their dependence"] * int(it)])
        or ("one response, given another" if used else "")
        for own, it, used in zip(frame["moves_margins"], dependence, frame["selected"], strict=True)
    ]
    cells = {
        "covariate": [words.name(name) for name in frame.index],
        "p-value for dependence": [words.p_value(each) for each in frame["dependence_p_value"]],
        "in?": ["yes" if each else "no" for each in frame["selected"]],
        "moves": moves,
    }
    return SummaryTable("covariates", frame, cells, ["covariate", "in?", "moves"])


def _margin_table(names: list[Any], margins: list[xr.Dataset]) -> SummaryTable:
    facts = [diagnostics_of(each) for each in margins]
    frame = pd.DataFrame(
        {
            "rows": [each["n"] for each in facts],
            "log_score": [max(each["log_scores"].values(), default=np.nan) for each in facts],
            "selected": [each["covariate"].values[each["selected"].values].tolist() for each in margins],
        },
        pd.Index(names, name="response"),
    )
    cells = {
        "response": [words.name(name) for name in names],
        "rows": [f"{count:,}" for count in frame["rows"]],
        "log score": ["" if np.isnan(each) else f"{each:.3f}" for each in frame["log_score"]],
        "selected": [words.listed(each) or "nothing" for each in frame["selected"]],
    }
    return SummaryTable("margins", frame, cells, ["response", "selected"])


def _model_sentences(diagnostics: Record) -> list[str]:
    share, scores = diagnostics["chain_share"], diagnostics["log_scores"]
    model = "A copula joins the responses' own fits, so its margins are exactly those of .cde.marginal()."
    if share:
        model = (
            f"Fits of one response given the others have {share:.0%} of the weight, and a copula any rest. "
            "So the margins of the joint distribution match .cde.marginal() only as far as two estimates can."
        )
    return [
        model,
        f"Cross-validated log score (higher is better): {scores['joint']:.3f}, against "
        f"{scores['independent']:.3f} if the responses were independent.",
    ]


def summarize_joint(ds: xr.Dataset, top: int) -> Summary:
    settings, diagnostics = settings_of(ds), diagnostics_of(ds)
    names = settings["response"]
    if ds["response"].size != len(names):
        raise InputError(f"This joint fit has lost a response. For one, use .cde.marginal({names[0]!r}).")
    margins = [marginal(ds, name) for name in names]
    selected, moving = (
        ds["covariate"].values[ds[key].values].tolist() for key in ("selected", "moves_dependence")
    )
    candidates = words.counted(int((ds["status"].values == "ok").sum()), "candidate")
    correlations = [
        f"{ds['rank_correlation'].values[a, b]:+.2f}"
        + (f" ({words.name(names[a])}, {words.name(names[b])})" if names[2:] else "")
        for a, b in combinations(range(len(names)), 2)
    ]
    findings = [
        f"Selected {len(selected)} of {candidates}: {words.listed(selected, 12)}."
        if selected
        else f"Selected nothing from {candidates}.",
        f"How the responses depend on each other changes with {words.listed(moving)}."
        if moving
        else "No candidate was found to change how the responses depend on each other.",
        f"Given the covariates, their rank correlation averages {', '.join(correlations)}.",
        *(support_sentence(each, settings_of(each), diagnostics_of(each)) for each in margins),
        f"No row broke {words.listed(diagnostics['inequalities'])}, so neither does the fit."
        if diagnostics["inequalities"]
        else "",
    ]
    cut_off = (
        f"A covariate joins the dependence at p < {diagnostics['dependence_cut_off']:.1g}, given any "
        "others in it. `given` columns are always in it."
    )
    about_one = f"For all about one response, use .cde.marginal({names[0]!r}).cde.summary()."
    sections = [
        Section("Covariates", [_covariate_table(ds, names, top), cut_off if ds.sizes["covariate"] else ""]),
        Section("Margins", [_margin_table(names, margins), about_one]),
        Section("Model", _model_sentences(diagnostics)),
        covariates.data_section(ds, diagnostics, *covariates.row_sentences(settings, diagnostics)),
    ]
    facts = covariates.common_facts(ds, settings, diagnostics) | {
        "selected": selected,
        "moves_dependence": moving,
        "rank_correlation": ds["rank_correlation"].values,
        **{key: diagnostics[key] for key in ("log_scores", "chain_share", "inequalities")},
    }
    title = f"Joint distribution of {words.listed(names)}{covariates.given_clause(settings)}"
    return Summary(title, findings, sections, diagnostics["warnings"], facts)
