"""Parsers of flags, and the flags about files and output that several commands share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

Decorator = Callable[[Any], Any]
_READING = ("delimiter", "decimal", "encoding", "header_row", "sheet", "member", "date_order", "first_year")


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def choice(name: str, choices: str, help: str) -> Decorator:
    return click.option(name, type=click.Choice(choices.split()), help=help)


def column(name: str, help: str, **settings: Any) -> Decorator:
    return click.option(name, metavar="COLUMN", help=help, **settings)


def switch(name: str, help: str) -> Decorator:
    return click.option(name, is_flag=True, default=None, help=help)


def count_or_word(_context: click.Context, _option: click.Parameter, text: str | None) -> int | str | None:
    return int(text) if text is not None and text.removeprefix("-").isdecimal() else text


def _number_or_word(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def chance_or_word(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    return None if text is None else _number_or_word(text)


def number_list(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    return [] if text == "none" else [_number_or_word(each) for each in text.split(",")]


def bounds_or_off(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text is None or text == "off":
        return None if text is None else False
    return [
        None if each.strip().lower() in ("", "none") else _number_or_word(each) for each in text.split(",")
    ]


def codes_by_column(_context: click.Context, _option: click.Parameter, items: tuple[str, ...]) -> Any:
    """A list if no code names a column, and otherwise lists by name or pattern. "COLUMN=" gives it none."""
    codes: dict[str, list[Any]] = {}
    for name, _, code in (item.rpartition("=") for item in items):
        codes.setdefault(name or "*", []).extend([_number_or_word(code)] if code else [])
    return codes["*"] if list(codes) == ["*"] else codes or None


def by_column_form(metavar: str, kind: click.ParamType) -> dict[str, Any]:
    """Of a repeated COLUMN=VALUE option that becomes a dict."""

    def collect(context: click.Context, option: click.Parameter, items: tuple[str, ...]) -> Any:
        pairs = [item.rpartition("=") for item in items]
        for _, sign, value in pairs:
            if not sign:
                raise click.BadParameter(f"{value!r} is not of the form {metavar}.")
        return {column: kind.convert(value, option, context) for column, _, value in pairs} or None

    return {"metavar": metavar, "multiple": True, "callback": collect}


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """Only what the user typed, so that every default is the library's."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


def data_file(path: str, options: dict[str, Any]) -> Any:
    """Take the options for reading and joining out of `options`, and check that the files are there."""
    from distcde.data.files.location import locate
    from distcde.data.joining import joined
    from distcde.data.sources.data_file import DataFile, OneOfSeveral

    reading = {name: options.pop(name) for name in _READING}
    if reading["delimiter"] in ("tab", "\\t"):
        reading["delimiter"] = "\t"
    others = options.pop("join")
    for each in (path, *others):
        locate(each)
    first, *rest = ((OneOfSeveral if others else DataFile)(each, **reading) for each in (path, *others))
    return joined(first, rest, options.pop("on"))


def key_names(_context: click.Context, _option: click.Parameter, items: tuple[str, ...]) -> Any:
    """From each name in FILE to that in the joined files."""
    return {ours: theirs if sign else ours for ours, sign, theirs in (item.partition("=") for item in items)}


reading_options = together(
    click.option("--join", metavar="FILE", multiple=True, help="Another table, whose columns join by key."),
    click.option(
        "--on",
        metavar="COLUMN[=ITS_NAME]",
        multiple=True,
        callback=key_names,
        help="The key of --join. Default: the row labels, or FID and IID.",
    ),
    click.option("--delimiter", metavar="CHAR", help="Between the cells of a text file, or 'tab'. Detected."),
    choice("--decimal", ". ,", "The decimal mark, where 1.234 could be read either way."),
    click.option("--encoding", metavar="NAME", help="Of the file, such as cp1250. Detected."),
    click.option("--header-row", type=int, metavar="N", help="The row of column names, from 1. Detected."),
    click.option("--sheet", metavar="NAME", help="Of a workbook that has several."),
    click.option(
        "--member", metavar="NAME", help="A netCDF or Zarr group, R object or SAS transport member."
    ),
    choice("--date-order", "dmy mdy ymd", "Of dates such as 01/02/03."),
    click.option(
        "--first-year", type=int, metavar="YEAR", help="The earliest that a two-digit year can mean."
    ),
)

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
summary_options = together(
    click.option("--top", type=click.IntRange(1), metavar="N", help="Covariates to list. Default: 10."),
    json_option,
)
