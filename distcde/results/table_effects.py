"""Conditional effects for a table of any length, which workers read and write as they do predictions."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from distcde.data.row_blocks import RowBlocks
from distcde.data.table import Table
from distcde.effects.numerics.inference import STATISTICS
from distcde.engine.runner import Runner
from distcde.kernels.limits import WORKING_VALUES
from distcde.results.effect_model import StoredEffects
from distcde.results.table_answers import BlockAnswers, TableAnswers
from distcde.results.unusual_rows import UnusualRows

# A number that becomes text is a Python object on the way, which takes the room of this many floats.
_VALUES_A_CELL = 8


@dataclass(frozen=True)
class _BlockEffects(BlockAnswers):
    noun = "effects"
    models: StoredEffects

    def read(self, table: Table) -> Any:
        return self.models.read(table)

    def columns(self, rows: Any, start: int) -> tuple[dict[str, Any], UnusualRows]:
        effects, messages = self.models(*rows)
        columns = {
            f"effect_{outcome}_{name}": effects[:, at, place]
            for at, outcome in enumerate(self.models.outcomes)
            for place, name in enumerate(STATISTICS)
        }
        return columns, UnusualRows(messages=messages)


class TableEffects(TableAnswers):
    """From a result of `estimate_cate`."""

    def __init__(self, study: xr.Dataset, new: Any, keep: Any) -> None:
        self._models = models = StoredEffects(study)
        super().__init__(new, keep, models.needed, models.encodings, models.alleles)

    def _plan(self, runner: Runner, blocks: RowBlocks) -> tuple[BlockAnswers, int]:
        models = self._models
        width = len(STATISTICS) * len(models.outcomes) + len(models.encodings) + len(blocks.kept)
        return _BlockEffects(blocks.kept, models), WORKING_VALUES // (_VALUES_A_CELL * width)
