"""All that a candidate is multiplied by on one tile of rows, laid out for the compiled loops."""

from typing import Any

import numpy as np

from distcde.kernels.jit import aligned, compilable
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.null_model import NullModel, ResponseVectors

# So many columns of the matrix are added up at once, in the CPU's registers.
PANEL = 2 * WIDE_LANES
# So many rows of a panel (256 kB) stay in the CPU's cache while all candidates visit them.
CACHED_ROWS = 1024


def panel_count(lanes: int) -> int:
    return -(-lanes // PANEL)


class ResponseTile:
    """The response's side on some rows, in single precision.

    Attributes
    ----------
    panels : (any, n, PANEL) the matrix that `NullModel.lanes` describes. All but the variances are weighted
    totals : its sums over the rows
    errors, variances : (features, n) w·ε, the weighted residuals on Z; and their variances given Z
    scales, strata, draws : as in `Noise`. Without draws, that array has no rows
    hazards : of a censored time
    modifiers : (modifiers, n)
    events : whether each row is in the response's first class
    shifted : the part of the first feature's errors that whitening added, if any
    windows, tapers : (n, 1 or 2) the units that each row is summed in, and its weight in each
    """

    def __init__(self, null: NullModel, vectors: ResponseVectors) -> None:
        side, lanes = vectors.side, null.lanes
        self.terms = null.terms
        self.weight_lane = lanes.weight
        self.weighted = null.weighted
        self.weights = compilable(side.basis.case_weights, np.float32)

        matrix = np.zeros((panel_count(lanes.weight + 1) * PANEL, len(self.weights)), np.float32)
        _orthonormalise(null.transform, side.basis.terms, matrix)
        matrix[lanes.vectors] = vectors.values
        matrix[lanes.vectors] -= null.slopes.astype(np.float32) @ matrix[lanes.basis]
        if side.basis.weights is not None:
            matrix[: lanes.vectors.stop] *= self.weights
        matrix[lanes.variances] = side.noise.variances
        matrix[lanes.weight] = self.weights

        self.panels = _as_panels(matrix)
        self.totals = matrix.sum(axis=1, dtype=np.float64)
        self.errors = matrix[lanes.vectors][: null.features].copy()
        self.variances = matrix[lanes.variances].copy()
        self.scales = compilable(side.noise.scales, np.float32)
        self.strata = compilable(side.noise.strata, np.uint8)
        draws = side.noise.draws
        self.draws = compilable(self.scales[:, :0] if draws is None else draws, np.float32)
        self.hazards = side.hazards
        self.modifiers = vectors.modifiers.astype(np.float32)
        self.events = side.target.y == (null.response.classes[0] if null.response.categorical else np.nan)
        self.shifted = None if side.shifted is None else (side.shifted[0] * self.weights).astype(np.float32)
        self.windows, self.tapers = _windows(side.target.design)

    def basis_on(self, rows: Any) -> Floats:
        """(rows, terms) the orthonormal functions of Z, times the roots of the weights."""
        lanes = np.hstack(list(self.panels[: panel_count(self.terms), rows]))
        return lanes[:, : self.terms] / np.sqrt(self.weights[rows, None])


def _orthonormalise(transform: Floats, terms: Floats, out: Floats) -> None:
    """Write transform @ terms into `out`. The transform is triangular, which spares a third of the work."""
    for start in range(0, len(transform), PANEL):
        part = transform[start : start + PANEL]
        used = np.flatnonzero(part[-1])[-1] + 1
        out[start : start + len(part)] = part[:, :used] @ terms[:used]


def _as_panels(matrix: Floats) -> Floats:
    n = matrix.shape[1]
    by_panel = matrix.reshape(-1, PANEL, n)
    panels = aligned((len(by_panel), n, PANEL), np.float32)
    step = CACHED_ROWS // 2  # The cache holds them twice while they are transposed.
    for start in range(0, n, step):
        panels[:, start : start + step] = by_panel[:, :, start : start + step].swapaxes(1, 2)
    return panels


def _windows(design: RowDesign) -> tuple[Ints, Floats]:
    """A row lies in its cluster, or in two overlapping sine tapers of time, as in `RowDesign.windows`."""
    if design.units is None:
        return np.empty((0, 1), np.int64), np.empty((0, 1))
    if design.phases is None:
        return design.units[:, None].astype(np.int64), np.ones((len(design.units), 1))
    angles = np.pi / 2 * design.phases
    return np.c_[design.units, design.units + 1], np.c_[np.cos(angles), np.sin(angles)]
