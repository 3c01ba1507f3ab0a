"""Predictions of a fit for a table of any length."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcde.data.row_blocks import RowBlocks
from distcde.data.table import Table
from distcde.density.predict import row_seconds
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import task_count
from distcde.results.fit_dataset import Fit
from distcde.results.intervals import CalibratedInterval, calibrate
from distcde.results.prediction import Prediction
from distcde.results.prediction_request import PredictionRequest
from distcde.results.table_answers import BlockAnswers, TableAnswers
from distcde.results.unusual_rows import UnusualRows

# A number that becomes text is a Python object on the way.
_BYTES_PER_CELL = 160
# Short tasks would make a great many small files, and read a large row group again and again.
_SECONDS_PER_BLOCK = 10


def block_height(runner: Runner, blocks: RowBlocks, seconds_per_row: float, width: int) -> int:
    """The rows in a block, if each has `width` cells besides those that are kept."""
    seconds = seconds_per_row * blocks.n
    tasks = max(min(task_count(runner, seconds), 3 * runner.cores), int(seconds / _SECONDS_PER_BLOCK))
    return min(-(-blocks.n // tasks), runner.memory // (_BYTES_PER_CELL * (width + len(blocks.kept))))


@dataclass(frozen=True)
class _BlockPredictor(BlockAnswers):
    noun = "predictions"
    fit: Fit
    request: PredictionRequest
    interval: CalibratedInterval | None

    def read(self, table: Table) -> Prediction:
        return Prediction(self.fit, table, self.request.observed, quiet=True)

    def columns(self, rows: Prediction, start: int) -> tuple[dict[str, Any], UnusualRows]:
        return self.request.columns(rows, self.interval, start), rows.unusual


class TablePrediction(TableAnswers):
    def __init__(self, fit: Fit, new: Any, keep: Any, request: PredictionRequest) -> None:
        self._fit = fit
        self._request = request.or_default(fit)
        needed = list(fit.inputs)
        if self._request.observed:
            needed.append(fit.response.encoding.source)
        super().__init__(new, keep, needed, [*fit.predictors, fit.response.encoding], fit.alleles)

    def _plan(self, runner: Runner, blocks: RowBlocks) -> tuple[BlockAnswers, int]:
        fit, request = self._fit, self._request
        interval = None
        if request.interval is not None:
            fit.family.require_order("interval")
            interval = calibrate(runner, fit, request.interval, request.shortest)
        width = (request.sample or 0) + len(request.y or ()) * 3 + np.size(request.quantile) + 8
        width += len(fit.family.masses()) * (request.mass + request.probability)
        height = block_height(runner, blocks, row_seconds(fit.model, width), width + len(self._needed))
        return _BlockPredictor(blocks.kept, fit, request, interval), height

    def _warnings(self, unusual: UnusualRows) -> list[str]:
        return unusual.warnings(self._fit)
