"""A public function made from its declared options: its signature, its docstring and their checks."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any

import xarray as xr

from distcde.api.shared_options import emit
from distcde.errors import InputError
from distcde.option_checks import one_of
from distcde.options import Option, signature_of, with_parameters
from distcde.results.variables import diagnostics_of

Analysis = Callable[[dict[str, Any]], xr.Dataset]


def checked_values(declared: Sequence[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Each declared option by name: as it was `given` or else its default, and checked as it declares."""
    values = {}
    for option in declared:
        value = given.get(option.name, option.default)
        for word, error in option.refusals:
            if isinstance(value, str) and value == word:
                raise InputError(error)
        left_open = value is None and option.default is None
        if option.choices and not left_open:
            one_of(option.name, value, option.choices)
        values[option.name] = option.check(option.name, value) if option.check else value
    return values


def public_function(declared: Sequence[Option]) -> Callable[[Analysis], Callable[..., xr.Dataset]]:
    """Turn a function of the checked options into one that takes them as arguments, and warns."""
    signature = signature_of(declared).replace(return_annotation=xr.Dataset)

    def publish(analysis: Analysis) -> Callable[..., xr.Dataset]:
        @wraps(analysis, assigned=("__module__", "__name__", "__qualname__"))
        def public(*arguments: Any, **keywords: Any) -> xr.Dataset:
            try:
                given = signature.bind(*arguments, **keywords).arguments
            except TypeError as error:
                raise TypeError(f"{analysis.__name__}() {error}") from None
            result = analysis(checked_values(declared, given))
            emit(diagnostics_of(result)["warnings"])
            return result

        public.__signature__ = signature  # type: ignore[attr-defined]
        public.__doc__ = with_parameters(analysis.__doc__ or "", declared)
        return public

    return publish
