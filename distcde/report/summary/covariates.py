"""What every summary says about the data, the ranking and the selection."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.kernels.kinds import Ints
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.report.reading import discoveries, evidence_order, positions_of
from distcde.report.summary import words
from distcde.report.summary.document import Section, SummaryTable
from distcde.results.variables import settings_of
from distcde.selection.pair_search import MOST_PAIRED

Record = Mapping[str, Any]
_MEASURES = (
    "kind",
    "rho",
    "rho_std_error",
    "screen_p_value",
    "screen_q_value",
    "direction",
    "mean_p_value",
    "spread_p_value",
    "coefficient",
    "coefficient_std_error",
    "rows_used",
    "selection_frequency",
    "stands_in_for",
)
# Past this correlation, a sample is too small for its silence to mean much.
_WEAK_REACH, _MOST_STAND_INS = 0.5, 6
_CLEAR = 0.001


def common_facts(ds: xr.Dataset, settings: Record, diagnostics: Record) -> dict[str, Any]:
    return {
        "result": ds.attrs["result"],
        "distcde_version": ds.attrs["distcde_version"],
        "settings": settings,
        "rows": diagnostics["n"],
        "candidates": ds.sizes["covariate"],
        "set_aside": {status: len(names) for status, names in _set_aside(ds).items()},
        "input": diagnostics["input"],
    }


def _set_aside(ds: xr.Dataset) -> dict[str, list[Any]]:
    status, names = ds["status"].values, ds["covariate"].values
    return {each: names[status == each].tolist() for each in Counter(status[status != "ok"].tolist())}


def data_section(ds: xr.Dataset, diagnostics: Record, *more: str) -> Section:
    notes, usable = diagnostics["input"], ds["status"].values == "ok"
    kinds = Counter(ds["kind"].values[usable].tolist())
    by_kind = ", ".join(f"{count:,} {kind}" for kind, count in sorted(kinds.items()))
    size = (
        f"{words.counted(diagnostics['n'], 'row')} and {words.counted(usable.sum(), 'candidate covariate')}"
    )
    sentences = [f"{size} ({by_kind})." if by_kind else f"{size}.", *more]
    if "drawn_from" in diagnostics:
        sentences.append(f"They are a random sample of {diagnostics['drawn_from']:,} rows; see `max_rows`.")
    if "training_rows" in diagnostics:
        sentences.append(
            f"Each model learnt from at most {diagnostics['training_rows']:,} rows, drawn at random, and "
            "every row was scored; see `max_rows`."
        )
    for status, names in _set_aside(ds).items():
        sentences.append(f"Set aside ({status}): {words.listed(names, 5)}.")
    for join in notes.get("join", ()):
        key = words.listed(join["on"], 3) if all(name is not None for name in join["on"]) else "row label"
        sentences.append(f"Joined {words.name(join['table'])} by {key}.")
    if notes.get("rows_unmatched"):
        sentences.append(f"Left out {words.counted(notes['rows_unmatched'], 'row')} with no partner.")
    if notes["rows_dropped"]:
        sentences.append(
            f"Dropped {notes['rows_dropped']:,} of {notes['rows_read']:,} rows for missing values."
        )
    if notes["columns_imputed"]:
        sentences.append(
            f"Imputed the missing values of {words.counted(notes['columns_imputed'], 'column')}."
        )
    return Section("Data", sentences)


def _listed_positions(ds: xr.Dataset, diagnostics: Record, order: Ints, top: int) -> list[int]:
    """The pool and the selected, then the best of the others: those with a reason, and the strongest."""
    sure = positions_of(ds, diagnostics.get("pool", [])).tolist()
    sure += np.flatnonzero(ds["selected"].values).tolist() if "selected" in ds else []
    others = [*positions_of(ds, diagnostics.get("reasons", {})), *order[:top]]
    return list(dict.fromkeys([*sure, *map(int, others)]))[: max(top, len(set(sure)))]


def covariate_frame(ds: xr.Dataset, diagnostics: Record, top: int) -> pd.DataFrame:
    """The covariates worth a line, by their evidence; after a selection, the selected come first."""
    order = evidence_order(ds)
    ranks = np.full(ds.sizes["covariate"], len(order) + 1)
    ranks[order] = np.arange(1, len(order) + 1)
    listed = sorted(_listed_positions(ds, diagnostics, order, top), key=ranks.__getitem__)
    names = ds["covariate"].values[listed].tolist()
    frame = pd.DataFrame(
        {"rank": ranks[listed]} | {key: ds[key].values[listed] for key in _MEASURES if key in ds},
        pd.Index(names, name="covariate"),
    )
    if "level_p_value" in ds and ds["level_p_value"].notnull().any():
        frame["strongest_level"] = ds["level_p_value"][listed].fillna(1).idxmin("level").values
    if "selected" not in ds:
        return frame
    frame["selected"] = ds["selected"].values[listed]
    pool = set(map(str, diagnostics["pool"]))
    used = set(map(str, ds["regressor"].values[ds["in_model"].values]))
    absorbed = set(map(str, diagnostics.get("fixed_effects", [])))
    frame["reason"] = [
        "the share treated differs between its levels"
        if name in absorbed
        else "it is selected in a half of the sample"
        if selected and not (name in pool and name in used) and "index" not in ds.dims
        else diagnostics["reasons"].get(name, diagnostics["reason_for_the_rest"])
        for name, selected in zip(map(str, names), frame["selected"], strict=True)
    ]
    if "stands_in_for" in frame:
        stands = frame["stands_in_for"] != ""
        frame.loc[stands, "reason"] = [
            f"the data cannot tell it from {name}" for name in frame["stands_in_for"][stands]
        ]
    return frame.sort_values("selected", ascending=False, kind="stable")


def _what_moves(frame: pd.DataFrame, censored: bool) -> list[str]:
    """Of each discovery: the class that it marks best, or whether the mean or the spread changes.

    For a censored time, whether the hazard changes throughout, or differently early and late.
    """
    if "mean_p_value" not in frame:
        return [""] * len(frame)
    found = frame["screen_q_value"] <= DISCOVERY_RATE
    if "strongest_level" in frame:
        return frame["strongest_level"].map(words.name).where(found, "").tolist()
    cut = np.maximum(2 * frame["screen_p_value"], _CLEAR)
    mean, spread = (found & (frame[f"{each}_p_value"] <= cut) for each in ("mean", "spread"))
    if censored:
        return np.select([mean, found], ["hazard", "timing"], "").tolist()
    return np.select([mean & spread, mean, spread, found], ["both", "mean", "spread", "shape"], "").tolist()


def covariate_table(frame: pd.DataFrame, censored: bool = False) -> SummaryTable:
    def shown(key: str, spell: Any) -> list[str]:
        return [spell(value) for value in frame[key]] if key in frame else [""] * len(frame)

    chose = "selected" in frame
    cells = {
        "covariate": [words.name(name) for name in frame.index],
        "kind": shown("" if chose else "kind", str),
        "rank": shown("rank", "{:,}".format),
        "ρ̂": shown("rho", lambda rho: "" if np.isnan(rho) else f"{rho:.3f}"),
        "± s.e.": shown("rho_std_error", lambda error: f"{error:.4f}" if error > 0 else ""),
        "direction": shown("direction", lambda value: "" if np.isnan(value) else f"{value:+z.2f}"),
        "slope": shown(
            "" if chose else "coefficient", lambda slope: "" if np.isnan(slope) else f"{slope:+.3g}"
        ),
        "rows": shown("rows_used", "{:,}".format),
        "p-value": shown("" if chose else "screen_p_value", words.p_value),
        "q-value": shown("" if chose else "screen_q_value", words.p_value),
        "moves": [""] * len(frame) if chose else _what_moves(frame, censored),
        "in?": shown("selected", lambda selected: "yes" if selected else "no"),
        "in halves": shown("selection_frequency", words.percent),
        "why": shown("reason", str),
    }
    return SummaryTable("covariates", frame, cells, ["covariate", "kind", "moves", "in?", "why"])


def the_rest(ds: xr.Dataset, diagnostics: Record, frame: pd.DataFrame) -> str:
    """Why the covariates that have no line are out."""
    rest = int((ds["status"].values == "ok").sum()) - len(frame)
    if rest <= 0:
        return ""
    if "selected" not in ds:
        return f"{rest:,} more are in the result."
    own = len(set(diagnostics["reasons"]) - set(map(str, frame.index)))
    apart = f" {own:,} more have reasons of their own in the diagnostics." if own else ""
    if rest <= own:
        return apart.strip()
    subject = (
        "One other is"
        if rest - own == 1
        else f"Each of the {'other ' if len(frame) else ''}{rest - own:,} is"
    )
    return f"{subject} out because {diagnostics['reason_for_the_rest']}.{apart}"


def discovery_sentence(ds: xr.Dataset, diagnostics: Record, subject: str) -> str:
    found = ds["covariate"].values[discoveries(ds)].tolist()
    rate = f"At a false discovery rate of {DISCOVERY_RATE:.0%}"
    if not found:
        silence = f"{rate}, no covariate was found to be related to {subject}."
        return f"{silence} {reach_sentence(diagnostics)}".strip()
    some = "one covariate is" if len(found) == 1 else f"{len(found):,} covariates are"
    return f"{rate}, {some} related to {subject}: {words.listed(found)}."


def reach_sentence(diagnostics: Record) -> str:
    """How little it means that nothing was found."""
    if (reach := diagnostics.get("reach")) is None:
        return ""
    if reach == 1:
        return "The sample is too small for even a perfect predictor to stand out among so many candidates."
    if reach > _WEAK_REACH:
        return f"The sample is too small to find a correlation under about {reach:.2f}."
    return f"A correlation under about {reach:.2f} would probably have been missed."


def stand_in_sentences(ds: xr.Dataset) -> list[str]:
    if "stands_in_for" not in ds:
        return []
    order = evidence_order(ds)
    names, originals = ds["covariate"].values[order], ds["stands_in_for"].values[order]
    return [
        f"The data cannot tell {words.name(each)} from "
        f"{words.listed(names[originals == each].tolist(), _MOST_STAND_INS)}."
        for each in dict.fromkeys(originals[originals != ""].tolist())
    ]


def pair_sentence(ds: xr.Dataset, diagnostics: Record) -> str:
    if diagnostics.get("pairs_searched") is not False or (ds["status"].values == "ok").sum() <= MOST_PAIRED:
        return ""
    return f"Pairs that matter only together are searched for only among up to {MOST_PAIRED:,} candidates."


def row_sentences(settings: Record, diagnostics: Record) -> list[str]:
    """How the rows were taken to be drawn."""
    cluster, time, weights, frequencies = (
        None if settings[role] is None else words.name(settings[role])
        for role in ("cluster", "time", "weights", "frequencies")
    )
    units, length, sentences = diagnostics.get("units"), diagnostics.get("block_length"), []
    if events := diagnostics.get("events"):
        sentences.append(
            f"By {words.name(settings['event'])}, {events:,} times were seen and "
            f"{diagnostics['n'] - events:,} are censored."
        )
    if adopted := diagnostics.get("adopted"):
        sentences.append(_adopted_sentence(adopted, units))
    elif length:
        within = f" within {cluster}" if cluster else ""
        sentences.append(
            f"Tests and cross-validation treat {units:,} blocks of about {length:.0f} values of "
            f"{time}{within} as independent."
        )
    elif cluster:
        sentences.append(
            f"Tests and cross-validation treat the {units:,} clusters of {cluster} as independent."
        )
    if time and not length and not adopted:
        sentences.append(f"Each cluster counts whole, whatever the order of {time} within it.")
    if related := diagnostics.get("relatedness"):
        sentences.append(
            f"P-values and slopes allow for relatives, by the kinship in {related['columns']:,} columns, "
            f"less each covariate's own {related['left_out']}. ρ̂ does not."
        )
    elif settings.get("relatedness") is True:
        sentences.append(
            "Rows that are alike in the columns are not alike in the response, so none count as related."
        )
    if weights:
        sentences.append(f"Rows are weighted by {weights}.")
    if frequencies:
        sentences.append(f"Each row of the input counts as often as {frequencies} says.")
    if settings["missing"] == "skip":
        sentences.append("Each covariate is judged on the rows where it is present.")
    return sentences


def _adopted_sentence(adopted: Record, units: int | None) -> str:
    column = None if adopted["column"] is None else words.name(adopted["column"])
    if adopted["role"] == "time":
        what = f"blocks along {column}" if column else "blocks of neighbouring rows"
    else:
        what = (
            f"clusters of {column}"
            if column
            else f"sets of {'equal' if adopted['repeats'] else 'similar'} rows"
        )
    text = (
        f"Though they were not declared, {units:,} {what} count as the independent units, in the tests of "
        f"the {words.counted(adopted['affected'], 'covariate')} found to follow them."
    )
    return f"{text} The model learns each level of {column}." if adopted.get("held_fixed") else text


def precision_sentence(ds: xr.Dataset, diagnostics: Record) -> str:
    """What ρ̂ is, and how much of the data stands behind it and the test."""
    measured, n = ~np.isnan(ds["rho"].values), diagnostics["n"]
    if not measured.any():
        return ""
    anchors, error = ds["rho_anchors"].values[measured], ds["rho_std_error"].values[measured].max()
    text = "ρ̂ measures dependence from 0 to 1; noise alone keeps it above 0."
    if "events" in diagnostics:
        text += " It compares the rows that have an event with those that were at risk then."
    text = f"Ranks are by the p-value of each covariate alone. {text}" if "screen_p_value" in ds else text
    if diagnostics.get("treated_by_cluster"):
        return f"{text} It and the test compare the means of the clusters."
    if "rho_rows" in diagnostics:
        n = diagnostics["rho_rows"]
        text += f" It comes from a random {n:,} of the rows; see `max_rows`."
    if leading := settings_of(ds).get("leading"):
        text += f" It was measured only for the {leading:,} smallest p-values; see `leading`."
    if error > 0 or (anchors.min() < n and "rows_used" not in ds):
        sharpened = int((anchors > anchors.min()).sum())
        extra = f" (up to {anchors.max():,} for {sharpened:,} near the edge of the pool)" if sharpened else ""
        text += (
            f" It is a mean over {anchors.min():,} anchor rows of {n:,}{extra}, which adds a standard error "
            f"of at most {error:.2g}."
        )
    if 0 < diagnostics.get("test_rows", n) < n:
        text += f" The test used {diagnostics['test_rows']:,} of the rows"
        text += ": those in which no `given` number is missing." if "mean_p_value" in ds else "."
    return text


def dense_sentence(diagnostics: Record) -> str:
    if not diagnostics["dense"]:
        return ""
    return "Dependence is dense, not sparse: covariates that were left out may matter too."


def given_clause(settings: Record) -> str:
    return f" given {words.listed(settings['given'], 4)}" if settings["given"] else ""
