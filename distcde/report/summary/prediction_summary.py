"""The summaries of what a fit was asked: an evaluation and a profile."""

import numpy as np
import pandas as pd
import xarray as xr

from distcde.report.summary import words
from distcde.report.summary.document import Section, Summary, SummaryTable

_CALIBRATION_LEVEL = 0.05
_SCORES = {
    "log_score": "log score",
    "independent_log_score": "log score if independent",
    "cde_loss": "CDE loss",
    "crps": "CRPS",
    "integrated_brier": "integrated Brier",
}


def summarize_evaluation(ds: xr.Dataset) -> Summary:
    rows = int(ds.attrs["rows"])
    names = [name for name in _SCORES if name in ds]
    frame = pd.DataFrame(
        [[float(ds[name]), float(ds[f"{name}_std_error"])] for name in names],
        pd.Index(names, name="score"),
        ["value", "std_error"],
    )
    cells = {
        "score": [_SCORES[name] for name in names],
        "value": [words.number(*row) for row in frame.to_numpy()],
        "std. error": [words.number(error) for error in frame["std_error"]],
        "better if": ["higher" if name.endswith("log_score") else "lower" for name in names],
    }
    findings = [f"The mean log score is {cells['value'][0]}."]
    sections = [Section("Scores", [SummaryTable("scores", frame, cells, ["score", "better if"])])]
    facts: dict[str, object] = {"result": "evaluation", "rows": rows}
    if "pit" in ds:
        facts["pit_p_value"] = p_value = float(ds["pit_p_value"])
        verdict = "The fit is not calibrated" if p_value < _CALIBRATION_LEVEL else "No miscalibration shows"
        findings.append(
            f"{verdict}: the test that the PIT is uniform has a p-value of {words.p_value(p_value)}."
        )
        sections.append(Section("Central prediction intervals", [_interval_table(ds, rows)]))
    if "event_ratio" in ds:
        facts.update({key: float(ds[key]) for key in ("concordance", "event_ratio", "event_ratio_p_value")})
        findings[1:] = _censored_findings(ds)
    if "quantile" in ds.dims:
        frame = ds["pinball"].to_dataframe()[["pinball"]]
        cells = {
            "quantile": [words.level(q) for q in frame.index],
            "pinball loss": [words.number(each) for each in frame["pinball"]],
        }
        sections.append(Section("Quantiles", [SummaryTable("quantiles", frame, cells, [])]))
    return Summary(f"Evaluation on {words.counted(rows, 'row')}", findings, sections, (), facts)


def _censored_findings(ds: xr.Dataset) -> list[str]:
    """Censored rows dilute the PIT, so the count of events is tested beside it."""
    of_count, of_pit = float(ds["event_ratio_p_value"]), float(ds["pit_p_value"])
    doubted = 2 * min(of_count, of_pit) < _CALIBRATION_LEVEL
    return [
        f"The concordance is {float(ds['concordance']):.3f}." if ds["concordance"].notnull() else "",
        f"{'The fit is not calibrated' if doubted else 'No miscalibration shows'}: there were "
        f"{float(ds['event_ratio']):.2f} times as many events as expected (p-value "
        f"{words.p_value(of_count)}), and the test that the PIT is uniform has a p-value of "
        f"{words.p_value(of_pit)}.",
        f"Times are judged up to {words.point(ds.attrs['end_of_follow_up'])}, where the fit's follow-up "
        "ends. The fit itself places each censored row in the PIT and in coverage, which flatters both.",
    ]


def _interval_table(ds: xr.Dataset, rows: int) -> SummaryTable:
    levels = ds["interval"].values
    frame = pd.DataFrame(
        {key: ds[key].values for key in ("coverage", "interval_width") if key in ds},
        pd.Index(levels, name="interval"),
    )
    cells = {
        "interval": [words.level(level) for level in levels],
        "covers": [f"{share:.1%}" for share in frame["coverage"]],
        "by chance": [f"± {1.96 * np.sqrt(level * (1 - level) / rows):.1%}" for level in levels],
        "mean width": [words.number(width) for width in frame.get("interval_width", [])],
    }
    return SummaryTable("intervals", frame, cells, [])


def summarize_profile(ds: xr.Dataset) -> Summary:
    attrs = ds.attrs
    along = words.name(ds.attrs["along"])
    frame = pd.DataFrame(index=pd.Index(ds["point"].values, name="point"))
    cells = {"at": [words.point(each) for each in ds["point"].values]}
    for name, heading in (("profile", attrs["statistic"]), ("slope", words.SLOPES[attrs["slope"]])):
        low, high = ds[f"{name}_band"].transpose("bound", "point").values
        frame[name] = ds[name].values
        frame[f"{name}_lower"] = low
        frame[f"{name}_upper"] = high
        scale = float(np.mean(high - low)) * 10
        cells[heading] = [words.number(each, scale) for each in frame[name]]
        cells[f"band of the {name}"] = [
            " to ".join(words.number(end, scale) for end in ends) for ends in zip(low, high, strict=True)
        ]
    findings = [
        f"The other regressors are averaged over. A {words.level(attrs['level'])} band holds all its curve.",
        f"This is the effect of {along} only if the other regressors hold every common cause.",
    ]
    title = f"The {attrs['statistic']} of {words.name(attrs['response'])} along {along}"
    return Summary(
        title, findings, [Section("Profile", [SummaryTable("profile", frame, cells, [])])], (), dict(attrs)
    )
