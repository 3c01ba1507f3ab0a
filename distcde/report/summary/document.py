"""A summary as sections of sentences and tables, and each form in which it is shown."""

import json
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd

from distcde.option_checks import one_of
from distcde.report.reading import printable
from distcde.results.variables import to_json

_WIDTH, _NARROWEST_LAST_COLUMN, _GAP = 100, 36, "  "
_MOST_ROWS = 60

STYLE = """
.distcde { max-width: 62em; line-height: 1.45; overflow-wrap: anywhere; }
.distcde h2 { font-size: 1.25em; margin: 0.4em 0; }
.distcde h3 { font-size: 1.05em; margin: 1.1em 0 0.3em; }
.distcde p { margin: 0.35em 0; }
.distcde .scroll { overflow-x: auto; }
.distcde table { border-collapse: collapse; margin: 0.5em 0; font-variant-numeric: tabular-nums; }
.distcde table th, .distcde table td { padding: 0.2em 0.7em; text-align: left; overflow-wrap: normal; }
.distcde table th { border-bottom: 1px solid #888; }
.distcde table .number { text-align: right; white-space: nowrap; }
.distcde .warning { border-left: 4px solid #d55e00; padding: 0.2em 0.8em; background: #d55e0018; }
"""


@dataclass(frozen=True)
class SummaryTable:
    """`frame` holds the numbers. `cells` holds the text under each heading, flush left if in `words`."""

    key: str
    frame: pd.DataFrame
    cells: Mapping[str, Sequence[str]]
    words: Sequence[str]

    def _shown(self) -> tuple[dict[str, Sequence[str]], str]:
        """The columns that are not blank, and a note on the rows that are cut."""
        cut = len(self.frame) - _MOST_ROWS
        columns = {heading: texts[:_MOST_ROWS] for heading, texts in self.cells.items() if any(texts)}
        return columns, f"… and {cut:,} more rows, in to_frame({self.key!r})." if cut > 0 else ""

    def text(self) -> str:
        columns, note = self._shown()
        grid = [[printable(cell) for cell in (heading, *texts)] for heading, texts in columns.items()]
        widths = [max(map(_display_width, column)) for column in grid]
        indent = sum(widths[:-1]) + len(_GAP) * len(widths)
        lines = []
        for *cells, last in zip(*grid, strict=True):
            first, *more = textwrap.wrap(last, max(_WIDTH - indent, _NARROWEST_LAST_COLUMN)) or [""]
            padded = [
                _padded(cell, width, heading in self.words)
                for cell, width, heading in zip([*cells, first], widths, columns, strict=True)
            ]
            lines += [(_GAP + _GAP.join(padded)).rstrip(), *(" " * indent + line for line in more)]
        return "\n".join([*lines, *([_GAP + note] if note else [])])

    def html(self) -> str:
        columns, note = self._shown()
        classes = ["" if heading in self.words else ' class="number"' for heading in columns]

        def row(tag: str, cells: Sequence[str]) -> str:
            pairs = zip(classes, cells, strict=True)
            return f"<tr>{''.join(f'<{tag}{kind}>{as_html(cell)}</{tag}>' for kind, cell in pairs)}</tr>"

        body = "\n".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
        table = f"<table><thead>{row('th', list(columns))}</thead><tbody>\n{body}\n</tbody></table>"
        return f'<div class="scroll">{table}</div>' + (f"<p>{as_html(note)}</p>" if note else "")


@dataclass(frozen=True)
class Section:
    """Paragraphs and tables. Empty ones are left out, so that a sentence can be conditional."""

    heading: str
    parts: Sequence[str | SummaryTable]

    @property
    def shown(self) -> list[str | SummaryTable]:
        return [part for part in self.parts if len(part.frame if isinstance(part, SummaryTable) else part)]


@dataclass(frozen=True, repr=False)
class Summary:
    """The findings of a result. Print it, or let a notebook show it.

    If the first warning `leads`, it comes before the findings, and is not shown again.
    """

    title: str
    findings: Sequence[str]
    sections: Sequence[Section]
    warnings: Sequence[str] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    leads: bool = False

    def _tables(self) -> dict[str, pd.DataFrame]:
        frames: dict[str, list[pd.DataFrame]] = {}
        for part in (
            part for section in self.sections for part in section.parts if isinstance(part, SummaryTable)
        ):
            frames.setdefault(part.key, []).append(part.frame)
        return {key: pd.concat(own) if own[1:] else own[0] for key, own in frames.items()}

    def to_frame(self, table: str | None = None) -> pd.DataFrame:
        """One of the summary's tables, unrounded, for `to_latex` or `to_markdown`.

        Parameters
        ----------
        table : str, optional
            By default the first: "covariates" for a screen or a fit, "effects" for a study and "scores" for
            an evaluation. A study also has "arms", "roles", "covariates" and, with `by`, "groups". The
            error for an unknown name lists the tables of any result.
        """
        tables = self._tables()
        return tables[next(iter(tables)) if table is None else one_of("table", table, list(tables))].copy()

    def to_dict(self) -> dict[str, Any]:
        """The facts, tables and warnings in JSON's types, with None for a number that is not finite."""
        tables = {key: frame.reset_index().to_dict("records") for key, frame in self._tables().items()}
        findings = [finding for finding in self.findings if finding]
        return json.loads(to_json({**self.facts, "findings": findings, **tables, "warnings": self.warnings}))

    def __str__(self) -> str:
        title = printable(self.title)
        blocks = [f"{title}\n{'=' * min(_display_width(title), _WIDTH)}"]
        blocks += [_wrapped(f"Warning. {each}") for each in self.warnings[: self.leads]]
        blocks += ["\n".join(_wrapped(finding) for finding in self.findings if finding)]
        for section in self.sections:
            if section.shown:
                parts = [
                    f"\n{part.text()}\n" if isinstance(part, SummaryTable) else _wrapped(part, _GAP, _GAP)
                    for part in section.shown
                ]
                blocks.append(printable(section.heading) + "\n" + "\n".join(parts).strip("\n"))
        if others := self.warnings[self.leads :]:
            blocks.append(
                "\n".join(
                    [
                        "Other warnings" if self.leads else "Warnings",
                        *(_wrapped(each, "  - ", "    ") for each in others),
                    ]
                )
            )
        return "\n\n".join(blocks)

    __repr__ = __str__

    def html(self) -> str:
        """The summary as an HTML fragment, to be styled by `STYLE`."""
        lines = [f"<h2>{as_html(self.title)}</h2>"]
        warnings = [f'<p class="warning"><b>Warning.</b> {as_html(each)}</p>' for each in self.warnings]
        findings = [f"<p>{as_html(finding)}</p>" for finding in self.findings if finding]
        lines += [*warnings[: self.leads], *findings, *warnings[self.leads :]]
        for section in self.sections:
            lines += [f"<h3>{as_html(section.heading)}</h3>"] if section.shown else []
            lines += [
                part.html() if isinstance(part, SummaryTable) else f"<p>{as_html(part)}</p>"
                for part in section.shown
            ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        # The two ignore classes keep MathJax 2 and 3 away from dollar signs in column names.
        return f'<style>{STYLE}</style><div class="distcde tex2jax_ignore mathjax_ignore">{self.html()}</div>'


def as_html(value: Any) -> str:
    return escape(printable(value))


def _wrapped(text: str, first: str = "", others: str = "") -> str:
    return textwrap.fill(
        printable(text), _WIDTH, initial_indent=first, subsequent_indent=others, break_on_hyphens=False
    )


def _display_width(text: str) -> int:
    return sum(
        1 + (unicodedata.east_asian_width(char) in "WF") for char in text if not unicodedata.combining(char)
    )


def _padded(text: str, width: int, flush_left: bool) -> str:
    gap = " " * (width - _display_width(text))
    return text + gap if flush_left else gap + text
