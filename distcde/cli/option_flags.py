"""The flag of each declared option."""

from collections.abc import Sequence
from typing import Any

import click

from distcde.cli import shared_flags as shared
from distcde.cli.messages import respell
from distcde.options import REQUIRED, Option

FORMS: dict[str, dict[str, Any]] = {
    "choice": {},
    "column": {"metavar": "COLUMN"},
    "columns": {"metavar": "COLUMN", "multiple": True},
    "level": {"metavar": "LEVEL"},
    "folder": {"metavar": "FOLDER"},
    "count": {"metavar": "N", "type": int},
    "number": {"metavar": "X", "type": float},
    "numbers": {"metavar": "A,B,…", "callback": shared.number_list},
    "quantiles": {"metavar": "Q", "type": float, "multiple": True},
    "bounds or off": {"metavar": "LOW,HIGH|off", "callback": shared.bounds_or_off},
    "bandwidths": shared.by_column_form("COLUMN=H", click.FLOAT),
    "pair": {"metavar": "LOW HIGH", "type": float, "nargs": 2},
    "two limits": {"metavar": "SDS SHARE", "type": float, "nargs": 2},
    "count or all": {"metavar": "N|all", "callback": shared.count_or_word},
    "folds": {"metavar": "N|split|COLUMN", "callback": shared.count_or_word},
    "chance or column": {"metavar": "P|COLUMN", "callback": shared.chance_or_word},
    "codes": {"metavar": "[COLUMN=]CODE", "multiple": True, "callback": shared.codes_by_column},
    "kinds": shared.by_column_form("COLUMN=KIND", click.Choice(["continuous", "ordered", "unordered"])),
    "learner": {"type": click.Choice(["kernel", "mlp", "stack"])},
    "switch": {"is_flag": True, "default": None},
    "toggle": {"default": None},
}


def flag_of(option: Option) -> shared.Decorator:
    """It has no default of its own, so that only what the user typed reaches the library."""
    assert option.flag is not None
    name = option.name.replace("_", "-")
    settings, help = dict(FORMS[option.flag]), option.meaning
    if option.choices:
        settings["type"] = click.Choice(option.choices)
    if option.flag in ("columns", "quantiles"):
        help += " Repeat for several."
    if option.default is REQUIRED:
        settings["required"] = True
    elif option.default is not None and option.default != () and option.flag != "switch":
        values = option.default if isinstance(option.default, tuple) else [option.default]
        help += f" Default: {','.join(map(str, values))}."
    return click.option(
        f"--{name}/--no-{name}" if option.flag == "toggle" else f"--{name}", help=help, **settings
    )


def flags_of(options: Sequence[Option]) -> shared.Decorator:
    return shared.together(*(flag_of(each) for each in options if each.flag))


class DeclaredCommand(click.Command):
    """A command whose flags' help was written for Python. Options that it names are respelt as flags."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for each in self.params:
            if isinstance(each, click.Option) and each.help:
                each.help = respell(each.help, self)
