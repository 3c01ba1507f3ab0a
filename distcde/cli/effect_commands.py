"""The commands that estimate effects: one for each estimand in the registry."""

from functools import cached_property
from typing import Any

import click

from distcde.cli import shared_flags as shared
from distcde.cli.analysis_commands import analyse, output_options
from distcde.cli.cluster_flags import cluster_options
from distcde.cli.messages import respell
from distcde.cli.option_flags import flag_of
from distcde.registry import ESTIMANDS, Entry


class EstimandCommand(click.Command):
    """Its flags and help come from the estimand, which is imported only once they are needed."""

    def __init__(self, entry: Entry) -> None:
        super().__init__(entry.command, callback=self._run, short_help=entry.summary)
        self._entry = entry
        del self.params, self.help

    def _run(self, file: str, **options: Any) -> None:
        analyse(self._entry.estimator, file, options)

    @cached_property
    def params(self) -> list[click.Parameter]:  # type: ignore[override]
        flags = [flag_of(each) for each in self._entry.estimand.options if each.flag]
        declare = shared.together(
            click.argument("file"), *flags, output_options(), shared.reading_options, cluster_options
        )
        command = declare(click.Command(self.name))
        # Decorators add each parameter to a command in reverse.
        command.params.reverse()
        for each in command.params:
            if isinstance(each, click.Option) and each.help:
                each.help = respell(each.help, command)
        return list(command.params)

    @cached_property
    def help(self) -> str:  # type: ignore[override]
        examples = [f"  distcde {self.name} {each}" for each in self._entry.estimand.command_examples]
        paragraphs = [
            (self._entry.estimator.__doc__ or "").partition("\n")[0],
            "Every column of FILE without another role is a candidate, so exclude ids and whatever the "
            "treatment can affect. FILE is as in `distcde screen`.",
            "\n".join(["\b", "Examples:", *examples]),
        ]
        return "\n\n".join(paragraphs)


EFFECT_COMMANDS = [EstimandCommand(each) for each in ESTIMANDS.values() if each.command]
