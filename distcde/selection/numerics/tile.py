"""All that a candidate meets on one tile of rows, laid out for the kernels."""

from typing import Any

import numpy as np

from distcde.kernels.jit import aligned, compilable
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.null_model import NullModel, Rows

# So many columns of the matrix are added up at once, in the CPU's registers.
PANEL = 2 * WIDE_LANES


class Tile:
    """In single precision.

    Attributes
    ----------
    panels : (any, n, PANEL) the matrix of `NullModel.lanes`, all but the variances times the weights
    errors : (features, n) the weighted features, freed of Z
    windows, tapers : (n, 2) the windows that each row is in, and its share in each
    """

    def __init__(self, null: NullModel, rows: Rows) -> None:
        side, n = rows.side, len(rows.side.target.y)
        basis, vectors, variances, weight = null.lanes
        self.terms, self.weight_lane, self.weighted = null.terms, weight, null.weighted
        self.weights = compilable(side.basis.weighted(np.ones(n)), np.float32)
        matrix = np.zeros((-(-(weight + 1) // PANEL) * PANEL, n), np.float32)
        matrix[vectors] = rows.vectors
        for start in range(
            0, null.terms, PANEL
        ):  # The transform is triangular, which spares a third of the work.
            part = null.transform[start : start + PANEL]
            used = np.flatnonzero(part[-1])[-1] + 1
            matrix[start : start + len(part)] = part[:, :used] @ side.basis.terms[:used]
        matrix[vectors] -= null.slopes.astype(np.float32) @ matrix[basis]
        if side.basis.weights is not None:
            matrix[: vectors.stop] *= self.weights
        matrix[variances], matrix[weight] = side.noise.variances, self.weights
        self.errors, self.variances = matrix[vectors][: null.features].copy(), matrix[variances].copy()
        self.totals, self.panels = matrix.sum(axis=1, dtype=np.float64), _as_panels(matrix)
        self.scales = compilable(side.noise.scales, np.float32)
        self.strata = compilable(side.noise.strata, np.uint8)
        self.modifiers = rows.modifiers.astype(np.float32)
        self.events = side.target.y == (null.shape.classes[0] if len(null.shape.classes) else np.nan)
        self.windows, self.tapers = _windows(side.target.design)

    def basis_on(self, rows: Any) -> Floats:
        """(rows, terms), times the roots of the weights."""
        lanes = np.hstack(list(self.panels[: -(-self.terms // PANEL), rows]))
        return lanes[:, : self.terms] / np.sqrt(self.weights[rows, None])


def _as_panels(matrix: Floats) -> Floats:
    n = matrix.shape[1]
    panels, by_panel = aligned((len(matrix) // PANEL, n, PANEL), np.float32), matrix.reshape(-1, PANEL, n)
    for start in range(0, n, 512):  # which stay in the cache while they are transposed
        panels[:, start : start + 512] = by_panel[:, :, start : start + 512].swapaxes(1, 2)
    return panels


def _windows(design: RowDesign) -> tuple[Ints, Floats]:
    """As `RowDesign.windows`, by row."""
    if design.units is None:
        return np.empty((0, 1), np.int64), np.empty((0, 1))
    if design.phases is None:
        return design.units[:, None].astype(np.int64), np.ones((len(design.units), 1))
    angles = np.pi / 2 * design.phases
    return np.c_[design.units, design.units + 1], np.c_[np.cos(angles), np.sin(angles)]
