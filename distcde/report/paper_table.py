"""`effects_table`: studies side by side, rounded and ready to paste into a paper."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.errors import InputError
from distcde.option_checks import flag, one_of, whole_number
from distcde.report.estimand import TableRow, estimand_of
from distcde.report.reading import printable
from distcde.report.summary import words
from distcde.report.summary.document import as_html
from distcde.results.outcome_rows import each_study
from distcde.results.variables import diagnostics_of

_STARS = (0.1, 0.05, 0.01)
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, a bracket or a star would be read as its argument.
    **{char: f"{{{char}}}" for char in "[]*"},
}


@dataclass(frozen=True, repr=False)
class EffectsTable:
    """Print it, let a notebook show it, or take it in one of four forms. All cells are text."""

    headings: list[str]
    rows: list[tuple[str, list[str]]]
    footer: list[tuple[str, list[str]]]
    note: str

    def to_frame(self) -> pd.DataFrame:
        """A DataFrame of the cells."""
        labels, cells = zip(*self.rows, *self.footer, strict=True)
        return pd.DataFrame(list(cells), list(labels), self.headings)

    def to_latex(self) -> str:
        """A `tabular`, which needs the booktabs package."""

        def text(cell: str) -> str:
            return "".join(_LATEX.get(char, char) for char in cell)

        def number(cell: str) -> str:
            return re.sub(r"\*+$", r"$^{\g<0>}$", cell.replace("-", "$-$"))

        def lines(rows: list[tuple[str, list[str]]]) -> list[str]:
            return [" & ".join([text(name), *map(number, cells)]) + r" \\" for name, cells in rows]

        count = len(self.headings)
        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'c' * count}}}",
                r"\toprule",
                " & ".join(["", *map(text, self.headings)]) + r" \\",
                r"\midrule",
                *lines(self.rows),
                r"\midrule",
                *lines(self.footer),
                r"\bottomrule",
                rf"\multicolumn{{{count + 1}}}{{l}}{{\footnotesize {text(self.note)}}}",
                r"\end{tabular}",
            ]
        )

    def to_markdown(self) -> str:
        """A pipe table, and its note."""

        def line(*cells: str) -> str:
            return f"| {' | '.join(map(_as_markdown, cells))} |"

        body = [line(name, *cells) for name, cells in (*self.rows, *self.footer)]
        return "\n".join(
            [
                line("", *self.headings),
                "|:--|" + "--:|" * len(self.headings),
                *body,
                "",
                _as_markdown(self.note),
            ]
        )

    def to_html(self) -> str:
        """A `table` element."""

        def line(name: str, cells: Sequence[str], tag: str = "td") -> str:
            others = "".join(f"<{tag}>{as_html(cell)}</{tag}>" for cell in cells)
            return f"<tr><th>{as_html(name)}</th>{others}</tr>"

        body = "\n".join(line(*each) for each in (*self.rows, *self.footer))
        return (
            f'<table class="tex2jax_ignore mathjax_ignore">\n'
            f"<thead>{line('', self.headings, 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n"
            f'<tfoot><tr><td colspan="{len(self.headings) + 1}">{as_html(self.note)}</td></tr></tfoot>'
            "\n</table>"
        )

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return f"{self.to_frame().to_string()}\n\n{self.note}"


def _as_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", text)


def effects_table(
    studies: Any,
    *,
    names: Sequence[str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    format: str | None = None,
) -> Any:
    """Set the effects of several studies side by side, with standard errors and sample sizes.

    Parameters
    ----------
    studies : result, list of results or dict of them by name
        From any `estimate_` function. Each outcome makes a column.
    names : list of str, optional
        One for each study; by default their numbers.
    digits : int, optional
        Decimals; by default as many as show three digits of each column's typical standard error.
    stars : bool, default False
        Mark p-values under 0.1, 0.05 and 0.01.
    format : {"latex", "markdown", "html", "frame"}, optional
        Return that text, or that DataFrame, instead.

    Returns
    -------
    EffectsTable
        With `to_latex`, `to_markdown`, `to_html` and `to_frame`. A study's warnings are named under it.
    """
    if isinstance(studies, Mapping) and not isinstance(studies, xr.Dataset):
        studies, names = list(studies.values()), list(studies) if names is None else names
    studies = list(studies) if isinstance(studies, list | tuple) else [studies]
    if not studies or not all(isinstance(each, xr.Dataset) for each in studies):
        raise InputError(
            "`studies` takes results of the estimate_ functions, as a list. Open saved ones with "
            "distcde.load."
        )
    names = [f"({place + 1})" for place in range(len(studies))] if names is None else names
    if isinstance(names, str) or len(names) != len(studies):
        raise InputError(f"`names` must be a list of {len(studies)}, one for each study.")
    digits = None if digits is None else whole_number("digits", digits, 0, 12)
    stars = flag("stars", stars)
    form = format and one_of("format", format, ["latex", "markdown", "html", "frame"])

    headings, bodies, footers = [], [], []
    for name, study in zip(names, studies, strict=True):
        estimand = estimand_of(study, "effects_table")
        for one in (
            [study.isel(outcome=at) for at in range(study.sizes["outcome"])]
            if "outcome" in study.dims
            else [study]
        ):
            (one,) = each_study(one)
            headings.append(printable(f"{name} {one['outcome'].item()}"))
            bodies.append(_column([*estimand.table_rows(one)], digits, stars))
            footers.append(dict(_facts(one, digits)))
    rows = [
        (printable(label) * (line == 0), [each.get(label, ("", ""))[line] for each in bodies])
        for label in _in_order([label for each in bodies for label in each])
        for line in (0, 1)
    ]
    labels = sorted(
        dict.fromkeys(label for each in footers for label in each), key=lambda label: label == "Warnings"
    )
    note = "Standard errors in parentheses." + (" * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else "")
    table = EffectsTable(
        headings, rows, [(label, [each.get(label, "") for each in footers]) for label in labels], note
    )
    return getattr(table, f"to_{form}")() if form else table


def _in_order(labels: list[str]) -> list[str]:
    """As they first appear, except that quantiles, event times and horizons ascend."""
    parts = {
        label: re.fullmatch(r"(Quantile(?: \(AT.\))?|Event time|.* difference at) (\S+)", label)
        for label in labels
    }
    kinds = [part[1] if part else label for label, part in parts.items()]
    return sorted(
        parts,
        key=lambda label: (
            (kinds.index(part[1]), float(part[2])) if (part := parts[label]) else (kinds.index(label), 0.0)
        ),
    )


def _column(rows: Sequence[TableRow], digits: int | None, stars: bool) -> dict[str, tuple[str, str]]:
    errors = [error for row in rows if (error := row.statistics.values[1]) > 0 and not row.own_units]
    # One number of decimals serves a column, and shows at least two digits of its least error.
    typical, cells = min(float(np.median(errors)), 10 * min(errors)) if errors else np.nan, {}
    for row in rows:
        estimate, error, _, _, p_value = row.statistics.values
        scale = error if row.own_units else typical
        own = max(digits, 3) if digits is not None and row.own_units else digits
        marks = "*" * sum(p_value < each for each in _STARS) if stars and row.tested else ""
        below = f"({words.rounded(error, scale, own)})" if np.isfinite(error) else ""
        cells[row.label] = words.rounded(estimate, scale, own) + marks, below
    return cells


def _facts(one: xr.Dataset, digits: int | None) -> Iterator[tuple[str, str]]:
    diagnostics = diagnostics_of(one)
    yield from estimand_of(one).table_notes(one, digits)
    if "adjusted_p_value" in one and np.isfinite(p_value := one["adjusted_p_value"].item()):
        yield "Adjusted p-value", words.tabled_p_value(p_value)
    # Trimmed rows, and those in levels with one arm, are no part of the estimate.
    used = (
        np.median(np.count_nonzero(np.atleast_2d(one["weight"]), axis=1))
        if "weight" in one
        else diagnostics["n"]
    )
    yield "N", f"{used:,.0f}"
    if "observed" in one and one["observed"].isnull().any():
        yield "Outcomes observed", f"{one['observed'].count().item():,}"
    for key in ("units", "clusters"):
        if count := diagnostics["counts"].get(key):
            yield key.capitalize(), f"{count:,}"
    if kinds := [
        each.replace("_", " ")
        for each in dict.fromkeys(diagnostics.get("warning_kinds", []))
        if each != "note"
    ]:
        yield "Warnings", ", ".join(kinds)
