"""What is fitted on some rows, to be applied to any others by the same code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.selection.numerics.basis import Basis, RankScale
from distcde.selection.numerics.glm import sparse_fits


class Learnt:
    """Parameters by name. Each is fitted when it is first asked for, and only looked up after that."""

    def __init__(self) -> None:
        self._known: dict[Any, Any] = {}

    def once(self, name: Any, fit: Callable[[], Any]) -> Any:
        if name not in self._known:
            self._known[name] = fit()
        return self._known[name]

    def ranks(self, name: str, values: Floats) -> Floats:
        if name in self._known:
            return self._known[name](values)
        self._known[name], ranks, _ = RankScale.of(values)
        return ranks

    def residuals(self, name: Any, basis: Basis, values: Floats) -> Floats:
        return values - self.once(name, lambda: basis.coefficients(values)) @ basis.terms

    def positive_fits(self, name: str, basis: Basis, values: Floats, least: float) -> Floats:
        """Log-linear fits of `values` (any, n), which stay above this share of their means.

        A fit that nears zero would blow up what it divides. Nor does one pass its largest value on the first
        rows, as it would by far at an outlier of Z.
        """
        means = self.once((name, "means"), lambda: np.maximum(values.mean(axis=1, keepdims=True), 1e-300))
        logs = self.once(name, lambda: sparse_fits(basis, values / means, logistic=False)) @ basis.terms
        most = self.once((name, "most"), lambda: logs.max(axis=1, keepdims=True))
        return means * np.exp(np.clip(logs, np.log(least), most))
