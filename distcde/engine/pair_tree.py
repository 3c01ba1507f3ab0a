"""Results that arrive in any order, combined in a fixed one."""

from collections.abc import Callable
from typing import Any


class PairTree:
    """Joins each result with its neighbour as soon as both exist, so that few are held at a time."""

    def __init__(self, leaves: int, join: Callable[[Any, Any], Any]) -> None:
        self._leaves = leaves
        self._join = join
        self._waiting: dict[tuple[int, int], Any] = {}
        self.root: Any = None

    def add(self, place: int, result: Any) -> None:
        width = self._leaves
        while width > 1:
            if (neighbour := place ^ 1) < width:
                if (width, neighbour) not in self._waiting:
                    self._waiting[width, place] = result
                    return
                other = self._waiting.pop((width, neighbour))
                result = self._join(result, other) if place < neighbour else self._join(other, result)
            place = place // 2
            width = (width + 1) // 2
        self.root = result
