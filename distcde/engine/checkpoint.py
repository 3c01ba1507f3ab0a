"""Finished tasks on disk, each under a hash of its function and of all that it was given.

A changed table, option or line of code changes the hashes, so it can only miss the old results.
"""

import json
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from distcde.destinations import replacing
from distcde.engine.deferred import Deferred, made
from distcde.engine.fingerprint import CODE
from distcde.errors import InputError

MISSING = object()
# Workers of one kind report slightly different limits; a little less memory keeps the old plan.
_MEMORY_SLACK = 0.9


def task_token(function: Callable[..., Any], arguments: Sequence[Any]) -> str:
    parts = [value.token if isinstance(value, Deferred) else tokenize(value) for value in made(arguments)]
    if not all(parts):
        raise RuntimeError(f"An argument of {function.__name__} has no token, so it cannot be checkpointed.")
    # In NumPy 2.0, a ufunc such as `np.add` has only a bare name.
    name = [getattr(function, key, None) for key in ("__module__", "__qualname__", "__name__")]
    return tokenize(CODE, name, parts)


def _flatten(tree: Any, arrays: dict[str, Any]) -> list[Any]:
    if isinstance(tree, np.ndarray | np.generic):
        name = f"array{len(arrays)}"
        arrays[name] = tree
        return ["array" if isinstance(tree, np.ndarray) else "scalar", name]
    if isinstance(tree, dict):
        return ["dict", {key: _flatten(value, arrays) for key, value in tree.items()}]
    if isinstance(tree, tuple | list):
        return ["tuple" if isinstance(tree, tuple) else "list", [_flatten(item, arrays) for item in tree]]
    return ["value", tree]


def _rebuild(node: list[Any], arrays: Any) -> Any:
    tag, content = node
    match tag:
        case "array":
            return arrays[content]
        case "scalar":
            return arrays[content][()]
        case "dict":
            return {key: _rebuild(value, arrays) for key, value in content.items()}
        case "tuple":
            return tuple(_rebuild(item, arrays) for item in content)
        case "list":
            return [_rebuild(item, arrays) for item in content]
    return content


class Checkpoint:
    """A folder of `.npz` files. They hold no pickles, and their checksums expose any damage."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike) or "://" in str(folder):
            raise InputError(f"checkpoint must be the path of a local folder, not {folder!r}.")
        self._folder = Path(folder).expanduser()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self.write("writable", None)
        except OSError as error:
            raise InputError(
                f"checkpoint={str(folder)!r} is not a folder that can be written ({error.strerror}). "
                "Name another."
            ) from error

    def read(self, name: str) -> Any:
        """The stored result, or `MISSING` if there is none or it is damaged."""
        try:
            with open(self._folder / f"{name}.npz", "rb") as file, np.load(file) as arrays:
                return _rebuild(json.loads(str(arrays["tree"])), arrays)
        except (OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile):
            return MISSING

    def write(self, name: str, result: Any) -> None:
        arrays: dict[str, Any] = {}
        tree = json.dumps(_flatten(result, arrays))
        with replacing(self._folder / f"{name}.npz", sync=False) as partial, open(partial, "wb") as file:
            np.savez(file, tree=tree, **arrays)

    def settle_capacity(self, cores: int, memory: int) -> tuple[int, int]:
        """The first run's capacity, so that a rerun on other workers cuts the same tasks."""
        first = self.read("capacity")
        if first is not MISSING and memory >= _MEMORY_SLACK * first[1]:
            return first
        self.write("capacity", (cores, memory))
        return cores, memory
