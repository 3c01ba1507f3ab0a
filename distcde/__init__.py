"""Covariate selection, conditional densities and treatment effects for wide data, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distcde.errors import ClusterError, DistcdeWarning, InputError
from distcde.registry import ESTIMANDS
from distcde.version import __version__

if TYPE_CHECKING:
    from distcde import datasets, estimators
    from distcde.api.convert import convert
    from distcde.api.fit_density import fit_density
    from distcde.api.screen import screen
    from distcde.api.storage import load, save
    from distcde.data.sources.data_file import DataFile
    from distcde.estimands.ate import estimate_ate
    from distcde.estimands.cate import estimate_cate
    from distcde.estimands.did import estimate_did
    from distcde.estimands.dose import estimate_dose_response
    from distcde.estimands.iv import estimate_iv
    from distcde.estimands.late import estimate_late
    from distcde.estimands.qte import estimate_quantile_effects
    from distcde.estimands.survival import estimate_survival
    from distcde.report.paper_table import effects_table

__all__ = [
    "ClusterError",
    "DataFile",
    "DistcdeWarning",
    "InputError",
    "__version__",
    "convert",
    "datasets",
    "effects_table",
    "estimate_ate",
    "estimate_cate",
    "estimate_did",
    "estimate_dose_response",
    "estimate_iv",
    "estimate_late",
    "estimate_quantile_effects",
    "estimate_survival",
    "estimators",
    "fit_density",
    "load",
    "save",
    "screen",
]

# Loaded on first use, so that `distcde --help` and Dask workers import only what they need.
_HOMES = {
    "DataFile": "distcde.data.sources.data_file",
    "convert": "distcde.api.convert",
    "effects_table": "distcde.report.paper_table",
    "fit_density": "distcde.api.fit_density",
    "load": "distcde.api.storage",
    "save": "distcde.api.storage",
    "screen": "distcde.api.screen",
} | {each.function: each.home for each in ESTIMANDS.values() if each.command}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in ("datasets", "estimators"):
        return import_module(f"distcde.{name}")
    raise AttributeError(f"module 'distcde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
