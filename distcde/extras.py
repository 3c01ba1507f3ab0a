"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from distcde.errors import InputError


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {purpose} needs {module.split('.')[0]} ({error}). Install distcde's {extra} extra, on "
            f'the workers too: pip install ".[{extra}]" in its clone.'
        ) from error
