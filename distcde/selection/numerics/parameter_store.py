"""Parameters that are fitted on some rows, and applied to any others by the same code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.selection.numerics.basis import Basis, RankScale
from distcde.selection.numerics.glm import sparse_fits


class ParameterStore:
    """Parameters by name. Each is fitted when it is first asked for, and only looked up after that."""

    def __init__(self) -> None:
        self._known: dict[Any, Any] = {}

    def once(self, name: Any, fit: Callable[[], Any]) -> Any:
        if name not in self._known:
            self._known[name] = fit()
        return self._known[name]

    def ranks(self, name: str, values: Floats) -> Floats:
        """In (0, 1), among the first values that had this name."""
        if name in self._known:
            return self._known[name](values)
        self._known[name], ranks, _ = RankScale.of(values)
        return ranks

    def residuals(self, name: Any, basis: Basis, values: Floats) -> Floats:
        return values - self.once(name, lambda: basis.coefficients(values)) @ basis.terms

    def log_linear_fits(self, name: str, basis: Basis, values: Floats, least: float) -> Floats:
        """Quasi-Poisson fits of positive `values` (any, n), kept above the share `least` of their means.

        A fit near zero would blow up what it divides. Each is also capped at its largest value on the first
        rows, which it would far exceed at an outlier of Z.
        """
        means = self.once((name, "means"), lambda: np.maximum(values.mean(axis=1, keepdims=True), 1e-300))
        coefficients = self.once(name, lambda: sparse_fits(basis, values / means, logistic=False))
        log_ratios = coefficients @ basis.terms
        caps = self.once((name, "caps"), lambda: log_ratios.max(axis=1, keepdims=True))
        return means * np.exp(np.clip(log_ratios, np.log(least), caps))
