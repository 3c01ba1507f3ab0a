"""A task argument that stands for data held elsewhere."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Deferred:
    """A task receives `payload` in place of this; a Dask `Delayed` or `Future` is computed first.

    `token` identifies the content for checkpoints: equal tokens must mean equal data. It may be empty
    when the run keeps no checkpoint.
    """

    payload: Any
    token: str


@dataclass(frozen=True, eq=False)
class Later:
    """A large task argument that the client makes only as the task sets out, so that it holds few at once."""

    make: Callable[[], Any]


def made(arguments: Sequence[Any]) -> list[Any]:
    return [value.make() if isinstance(value, Later) else value for value in arguments]
