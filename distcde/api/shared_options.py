"""The options that the public functions share, checked before any data is read."""

import inspect
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distcde.api.censored_calls import with_events
from distcde.data.joining import joined
from distcde.data.preparation import prepare
from distcde.data.sample import Sample
from distcde.engine.runner import Runner
from distcde.errors import DistcdeWarning, InputError
from distcde.option_checks import flag, is_number, whole_number
from distcde.options import ROW_DESIGN
from distcde.selection.corrected_ranking import Relatedness
from distcde.selection.declared_rows import Declared
from distcde.selection.methods import METHODS
from distcde.selection.settings import MAX_POOL, Settings

ROW_ROLES = tuple(each.name for each in ROW_DESIGN)
# Anchors are drawn two to a stratum, and fewer strata would leave their sampling error unknown.
_FEWEST_ANCHORS = 16


def _quantiles(reference: Any) -> tuple[float, ...]:
    listed = list(reference) if isinstance(reference, Iterable) else [reference]
    if not listed or not all(is_number(each) and 0 < each < 1 for each in listed):
        raise InputError(
            f"`reference` takes quantiles strictly between 0 and 1, such as 0.5 or (0.25, 0.5, 0.75), "
            f"but is {reference!r}."
        )
    return tuple(sorted({float(each) for each in listed}))


def _positive(option: str, value: Any) -> float | None:
    if value is not None and not (is_number(value) and 0 < value < math.inf):
        raise InputError(f"`{option}` must be a positive number, but is {value!r}.")
    return None if value is None else float(value)


def _smoothing_limits(smoothed_out: Any, refine: str) -> tuple[float, float]:
    pair = list(smoothed_out) if isinstance(smoothed_out, Iterable) else []
    if len(pair) != 2 or not all(map(is_number, pair)) or not (0 < pair[0] < math.inf and 0 < pair[1] <= 1):
        raise InputError(
            "`smoothed_out` takes a positive number of standard deviations and a share of at most 1, "
            f"such as (5, 0.9), but is {smoothed_out!r}."
        )
    if refine != "optimize":
        raise InputError('`smoothed_out` is a rule of the original CV. Remove it, or give refine="optimize".')
    return float(pair[0]), float(pair[1])


def selection_settings(
    *,
    method: Any,
    kernel: Any,
    anchors: Any,
    seed: Any,
    reference: Any = None,
    rho_constant: Any = None,
    pool: Any = None,
    threshold: Any = None,
    refine: Any = None,
    refine_given: Any = False,
    smoothed_out: Any = None,
) -> Settings:
    """`method`, `kernel` and `refine` have been checked against their declared choices."""
    if anchors is not None and not (isinstance(anchors, str) and anchors == "all"):
        anchors = whole_number("anchors", anchors, _FEWEST_ANCHORS, otherwise=', "all" or None')
    if pool is not None and threshold is not None:
        raise InputError("`pool` and `threshold` are two ways to size the pool. Give one of them.")
    if pool is not None and (pool := whole_number("pool", pool, 1)) > MAX_POOL:
        raise InputError(
            f"`pool` is {pool}, but a kernel estimate cannot use more than {MAX_POOL} covariates. Start "
            "small: the pool grows by itself while all its members are kept."
        )
    refine = Settings.refine if refine is None else refine
    return Settings(
        method=METHODS[method],
        kernel=kernel,
        anchors=anchors,
        reference=None if reference is None else _quantiles(reference),
        rho_constant=_positive("rho_constant", rho_constant),
        pool=pool,
        threshold=_positive("threshold", threshold),
        refine=refine,
        smoothed_out=None if smoothed_out is None else _smoothing_limits(smoothed_out, refine),
        refine_given=flag("refine_given", refine_given),
        seed=whole_number("seed", seed, 0),
    )


def response_settings(options: Mapping[str, Any]) -> Settings:
    """`selection_settings`, from those of its arguments that are among the `options`."""
    taken = inspect.signature(selection_settings).parameters
    settings = selection_settings(**{name: options[name] for name in taken if name in options})
    return replace(settings, forecast=options.get("goal") == "predict")


def checked_relatedness(options: Mapping[str, Any], settings: Settings) -> Relatedness:
    """As it applies: a method without a test has nothing to correct."""
    relatedness = options["relatedness"]
    if isinstance(relatedness, str) and relatedness == "auto":
        return "auto" if settings.method.has_test else False
    if not isinstance(relatedness, bool | np.bool_):
        raise InputError(f'`relatedness` must be "auto", True or False, but is {relatedness!r}.')
    if relatedness and not settings.method.has_test:
        raise InputError(
            '`relatedness` corrects p-values, and method="paper" has none. Remove one of the two.'
        )
    if relatedness and options["frequencies"] is not None:
        raise InputError(
            "`frequencies` count independent cases, which `relatedness` would take for twins. Remove one."
        )
    return bool(relatedness)


def response_sample(runner: Runner, options: Mapping[str, Any], missing_codes: Any) -> Sample:
    """Read the data of `screen` or `fit_density`."""
    sample = prepare(
        runner,
        joined(options["data"], options["join"], options["on"]),
        roles={role: options[role] for role in ("response", "event", "given", *ROW_ROLES)},
        covariates=options["covariates"],
        exclude=options["exclude"],
        kinds=options["kinds"],
        missing=options["missing"],
        missing_codes=missing_codes,
        screening=True,
        max_rows=options["max_rows"],
    )
    return with_events(sample, options)


def drawn_from(rows: Declared, whole: Sample) -> Declared:
    """These rows, with the fact that they are a random part of the `whole`."""
    note = (
        f"The model was fitted to a random {whole.max_rows:,} of the {whole.n:,} rows. To use more, at a "
        "cost in time and memory, raise `max_rows`."
    )
    warnings = [*rows.warnings, note] if whole.chosen["max_rows"] is None else rows.warnings
    return Declared(rows.sample, rows.facts | {"drawn_from": whole.n}, warnings)


def checked_bandwidths(bandwidths: Any) -> dict[str, float] | None:
    """The user's bandwidths, under their columns' names as text."""
    if bandwidths is None:
        return None
    if not isinstance(bandwidths, Mapping):
        raise InputError(f"`bandwidths` must map column names to numbers, but is {bandwidths!r}.")
    for name, value in bandwidths.items():
        if not is_number(value) or value < 0:
            raise InputError(f"`bandwidths` gives {name!r} the value {value!r}. Give a positive number.")
    return {str(name): float(value) for name, value in bandwidths.items()}


def emit(messages: Iterable[str], depth: int = 0) -> None:
    """Raise warnings that came back as data, pointing at the line that called the public function."""
    for message in messages:
        warnings.warn(message, DistcdeWarning, stacklevel=3 + depth)


def selection_record(settings: Settings, sample: Sample) -> dict[str, Any]:
    """What `settings_schema` can take from these two."""
    given = [column.name for column in sample.roles["given"]]
    return vars(settings) | {
        "method": settings.method.name,
        "given": given,
        "missing": sample.notes["missing"],
        **sample.chosen,
    }


def response_record(settings: Settings, sample: Sample, several: bool = False, **more: Any) -> dict[str, Any]:
    names = [column.name for column in sample.roles["response"]]
    kinds = [column.kind.label for column in sample.roles["response"]]
    record: dict[str, Any] = {
        role: next((column.name for column in sample.roles[role]), None) for role in ROW_ROLES
    }
    record.update(response=names if several else names[0], response_kind=kinds if several else kinds[0])
    events = [column.name for column in sample.roles["event"]]
    record["event"] = events if several and events else next(iter(events), None)
    return selection_record(settings, sample) | record | more
