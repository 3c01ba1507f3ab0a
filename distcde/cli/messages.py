"""Errors and warnings as one line each, with options spelt as the command line takes them."""

import ast
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from distcde.errors import ClusterError, DistcdeWarning, InputError

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"""{_TEXT}|\{{(?:{_TEXT}|[^}}'"])*\}}|[\[(](?:{_TEXT}|[^\])'"])*[\])]|True|False|-?\d+(?:\.\d+)?"""
# Quoted text comes first, so that a column's name is never taken for an option.
_MENTION = re.compile(rf"(?<![\w=])(?:{_TEXT})|`(?P<bare>\w+)=?`|\b(?P<name>\w+)=(?P<value>{_VALUE})?")


def respell(message: str, command: click.Command | None) -> str:
    """Turn `missing="drop"` into `--missing drop`, for each option that the command has."""
    options = (
        {each.name: each for each in command.params if isinstance(each, click.Option)} if command else {}
    )

    def replace(found: re.Match[str]) -> str:
        option = options.get(found["bare"] or found["name"])
        if option is None:
            return found[0]
        try:
            return _typed(option, ast.literal_eval(found["value"])) if found["value"] else option.opts[0]
        except (ValueError, SyntaxError):
            return f"{option.opts[0]} {found['value']}"

    return _MENTION.sub(replace, message)


def _typed(option: click.Option, value: Any) -> str:
    flag = option.opts[0]
    if option.is_flag:
        return flag if value or not option.secondary_opts else option.secondary_opts[0]
    if isinstance(value, dict):
        value = [
            f"{name}={item}"
            for name, items in value.items()
            for item in (items if isinstance(items, list) else [items])
        ]
    words = [shlex.quote(str(item)) for item in (value if isinstance(value, list | tuple) else [value])]
    return " ".join(f"{flag} {word}" for word in words) if option.multiple else " ".join([flag, *words])


def say(text: str) -> None:
    click.echo(f"distcde: {text}", err=True)


@contextmanager
def _orderly_termination() -> Iterator[None]:
    """A batch system's SIGTERM should stop local workers and remove half-written files, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


class ExplainingGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        said: set[str] = set()

        def spelt(message: object) -> str:
            return respell(str(message), self.commands.get(ctx.invoked_subcommand or ""))

        def warn(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in said:
                said.add(str(message))
                say(f"warning: {spelt(message)}")

        def fail(message: object, status: int) -> NoReturn:
            say(f"error: {spelt(message)}")
            ctx.exit(status)

        if hasattr(sys.stdout, "reconfigure"):  # a Greek letter must not end a run on a legacy console
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings(), _orderly_termination():
            warnings.simplefilter("always", DistcdeWarning)
            warnings.showwarning = warn
            try:
                return super().invoke(ctx)
            except InputError as error:
                fail(error, 2)
            except BrokenPipeError:
                raise
            except (ClusterError, OSError) as error:
                fail(error, 1)
            except MemoryError:
                fail("Out of memory. Use a machine with more, or store the table with `distcde convert`.", 1)
            except KeyboardInterrupt:
                fail("Interrupted.", 128 + signal.SIGINT)
