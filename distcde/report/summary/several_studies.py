"""The summary of outcomes that have rows of their own."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from distcde.report.summary import words
from distcde.report.summary.document import Section, Summary, SummaryTable
from distcde.results.variables import diagnostics_of, settings_of


def _marked(part: str | SummaryTable, outcomes: str) -> str | SummaryTable:
    """`to_frame` stacks the studies' tables, so each row must say whose it is."""
    if isinstance(part, str) or "outcome" in (*part.frame.index.names, *part.frame.columns):
        return part
    return replace(part, frame=part.frame.assign(outcome=outcomes))


def side_by_side(ds: xr.Dataset, studies: Sequence[tuple[xr.Dataset, Summary]]) -> Summary:
    names = [", ".join(map(str, study["outcome"].values)) for study, _ in studies]
    sizes = {name: diagnostics_of(study)["n"] for name, (study, _) in zip(names, studies, strict=True)}
    counts = "; ".join(f"{words.name(name)} has {count:,}" for name, count in sizes.items())
    findings = [finding for _, summary in studies for finding in summary.findings]
    sections = [
        Section(f"{section.heading} ({name})", [_marked(part, name) for part in section.parts])
        for name, (_, summary) in zip(names, studies, strict=True)
        for section in summary.sections
    ]
    first = studies[0][1]
    outcomes = set(map(str, studies[0][0]["outcome"].values))
    by_outcome = {
        key: {name: value for _, summary in studies for name, value in (summary.facts.get(key) or {}).items()}
        for key, fact in first.facts.items()
        if isinstance(fact, dict) and fact and set(map(str, fact)) <= outcomes
    }
    return Summary(
        "; ".join(summary.title for _, summary in studies),
        [*dict.fromkeys(findings), f"Each outcome is studied on the rows that have it: {counts}."],
        sections,
        diagnostics_of(ds)["warnings"],
        {
            **first.facts,
            **by_outcome,
            "settings": settings_of(ds),
            "studies": [summary.facts for _, summary in studies],
        },
        any(summary.leads for _, summary in studies),
    )
