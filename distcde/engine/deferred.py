"""A task argument that stands for data held elsewhere."""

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
