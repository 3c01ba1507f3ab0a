"""A hash of the code behind a user's model. Pickles name functions and classes, and so miss edits to them."""

import hashlib
import io
import pickle
import sys
import sysconfig
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def _described(code: CodeType) -> tuple[Any, ...]:
    return code.co_code, code.co_names, [_described_constant(each) for each in code.co_consts]


def _described_constant(constant: Any) -> Any:
    if isinstance(constant, CodeType):
        return _described(constant)
    if isinstance(constant, frozenset):  # whose order differs between processes
        return sorted(map(repr, constant))
    return repr(constant)


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each)),
    ]


def _is_library(name: str) -> bool:
    path = getattr(sys.modules.get(name), "__file__", None)
    return name.partition(".")[0] in sys.stdlib_module_names or (
        name != "__main__" and (path or "").startswith(_INSTALLED)
    )


class _Walker(pickle.Pickler):
    """Goes wherever pickle would, and on into the user's own functions and classes."""

    def __init__(self) -> None:
        self.output = io.BytesIO()
        super().__init__(self.output)
        self.fast = True  # without a memo, equal values give equal bytes
        self.notes: set[str] = set()
        self.waiting: list[Any] = []
        self._seen: dict[int, Any] = {}

    def persistent_id(self, value: Any) -> str | None:
        if not isinstance(value, FunctionType | type | ModuleType):
            return None
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        if _is_library(home):
            package = home.partition(".")[0]
            self.notes.add(f"{package} {getattr(sys.modules.get(package), '__version__', '')}")
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            self.waiting += self._parts(value)
        return f"{home}.{value.__name__}"

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, ModuleType):
            return []
        if isinstance(value, type):
            members = [
                each for name, each in vars(value).items() if not name.startswith(("_abc", "__slotnames"))
            ]
            return [
                *value.__bases__,
                *(getattr(each, "__func__", getattr(each, "fget", each)) for each in members),
            ]
        self.notes.add(f"{value.__qualname__} {_described(value.__code__)}")
        names = _names(value.__code__)
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        modules = [each for each in used if isinstance(each, ModuleType) and not _is_library(each.__name__)]
        used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
        return [
            *used,
            value.__defaults__,
            value.__kwdefaults__,
            *(cell.cell_contents for cell in value.__closure__ or ()),
        ]


def code_digest(model: Any) -> str:
    walker = _Walker()
    walker.waiting.append(model)
    while walker.waiting:
        # Some values cannot be pickled, such as a lock or a file.
        with suppress(pickle.PicklingError, TypeError, ValueError, RecursionError):
            walker.dump(walker.waiting.pop())
    return hashlib.sha256(walker.output.getvalue() + repr(sorted(walker.notes)).encode()).hexdigest()
