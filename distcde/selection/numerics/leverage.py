"""Residuals are smaller than errors, and most where a row or a cluster weighs heavily in its own fit."""

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.basis import Basis

_LEAST_LEFT = 0.05
# Below this leverage, a unit is treated row by row.
_SLIGHT = 0.02


class Leverage:
    """Multiplies each unit's residuals by (I − H)^(−1/2), with H its block of the hat matrix."""

    def __init__(self, basis: Basis, design: RowDesign) -> None:
        leverages = basis.leverages()
        self.inflation = 1 / np.maximum(1 - leverages, _LEAST_LEFT)
        self._root = np.sqrt(design.case_weights(len(leverages)))
        self._units: list[tuple[Ints, Floats, Floats]] = []
        if design.units is None:
            return
        codes = design.unit_codes(len(leverages))
        sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
        starts, heavy = np.cumsum(sizes) - sizes, (np.bincount(codes, leverages) > _SLIGHT) & (sizes > 1)
        for size in np.unique(sizes[heavy]):
            rows = order[starts[heavy & (sizes == size), None] + np.arange(size)]
            blocks = (basis.functions[:, rows] * self._root[rows]).transpose(1, 2, 0)
            axes, lengths, _ = np.linalg.svd(blocks, full_matrices=False)
            self._units.append((rows, axes, np.maximum(1 - lengths**2, _LEAST_LEFT) ** -0.5 - 1))

    def swell(self, weighted: Floats) -> Floats:
        """For residuals (any, n) that have been multiplied by the case weights."""
        swollen = weighted * np.sqrt(self.inflation)
        for rows, axes, gains in self._units:
            own = (weighted[:, rows] / self._root[rows]).transpose(1, 0, 2)
            own = own + (own @ axes * gains[:, None, :]) @ axes.transpose(0, 2, 1)
            swollen[:, rows] = own.transpose(1, 0, 2) * self._root[rows]
        return swollen
