"""Conditional effects for a table of any length, which workers read and write as they do predictions."""

import tempfile
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import xarray as xr

from distcde.data.column import Name
from distcde.data.names import as_list
from distcde.data.new_rows import encode_rows, look_like_numbers, open_rows
from distcde.data.plink_codes import counting
from distcde.data.row_blocks import row_blocks
from distcde.data.table import Table
from distcde.data.written_labels import as_labels
from distcde.effects.numerics.inference import STATISTICS
from distcde.engine.runner import Runner
from distcde.errors import DistcdeWarning, InputError
from distcde.kernels.limits import WORKING_VALUES
from distcde.results.effect_model import StoredEffects
from distcde.results.table_prediction import TablePrediction
from distcde.results.unusual_rows import UnusualRows

# A number that becomes text is a Python object on the way, which takes the room of this many floats.
_VALUES_A_CELL = 8


@dataclass(frozen=True)
class _BlockEffects:
    models: StoredEffects
    kept: list[Name]

    def answers(self, table: Table, start: int) -> tuple[dict[str, Any], UnusualRows]:
        models = self.models
        try:
            rows = encode_rows(open_rows(table, models.sources, models.missing_codes), models.encodings)
        except InputError as error:
            if not start:
                raise
            raise InputError(f"In the block of rows that follows data row {start:,}: {error}") from error
        effects, messages = models(rows)
        columns = {
            f"effect_{outcome}_{name}": effects[:, at, place]
            for at, outcome in enumerate(models.outcomes)
            for place, name in enumerate(STATISTICS)
        }
        if clashes := [name for name in self.kept if name in columns or name == "row"]:
            raise InputError(f"`keep` names {clashes[0]!r}, which is also a column of effects. Rename it.")
        return columns, UnusualRows(messages=messages)


class TableEffects(TablePrediction):
    """From a result of `estimate_cate`, in place of a fit."""

    def __init__(self, study: xr.Dataset, new: Any, keep: Any) -> None:
        self._models = StoredEffects(study)
        self._new = new
        self._keep = as_list(keep)
        self.rows = 0

    def _results(
        self, task: Callable[..., tuple[Any, UnusualRows]], *more: Any
    ) -> Generator[Any, None, None]:
        models = self._models

        def recode(table: Table) -> Table:
            return counting(
                as_labels(table, look_like_numbers(models.encodings), always=True), models.alleles
            )

        with Runner() as runner, tempfile.TemporaryDirectory() as scratch:
            blocks = row_blocks(self._new, models.sources, self._keep, scratch, recode)
            if not blocks.n:
                raise InputError("The new table has no rows.")
            width = len(STATISTICS) * len(models.outcomes) + len(models.sources) + len(blocks.kept)
            waiting = blocks.cut(max(WORKING_VALUES // (_VALUES_A_CELL * width), 1))
            predictor = runner.share(_BlockEffects(models, blocks.kept))
            unusual = UnusualRows(messages=blocks.warnings)
            self.rows = blocks.n
            while batch := [(predictor, *block, *more) for block in islice(waiting, runner.cores)]:
                for result, own in runner.map("predict", task, batch, keep=False):
                    unusual += own
                    yield result
        for message in unusual.messages:
            warnings.warn(message, DistcdeWarning, stacklevel=4)
