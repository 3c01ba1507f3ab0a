"""Predictions for a table of any length: workers read, answer and write a block of rows each."""

import socket
import tempfile
import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distcde.csv_text import csv_lines
from distcde.data.column import Name
from distcde.data.names import as_list
from distcde.data.new_rows import look_like_numbers
from distcde.data.plink_codes import counting
from distcde.data.row_blocks import Rows, arrow_column, plain_values, row_blocks
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.data.written_labels import as_labels
from distcde.density.predict import row_seconds
from distcde.destinations import PathLike, replacing, writable_path
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import task_count
from distcde.errors import ClusterError, DistcdeWarning, InputError
from distcde.kernels.kinds import Ints
from distcde.results.fit_dataset import Fit
from distcde.results.intervals import CalibratedInterval, calibrate
from distcde.results.prediction import Prediction
from distcde.results.prediction_request import PredictionRequest
from distcde.results.unusual_rows import UnusualRows

# A number that becomes text is a Python object on the way.
_BYTES_PER_CELL = 160
# Short tasks would make a great many small files, and read a large row group again and again.
_SECONDS_PER_BLOCK = 10
_BLOCKS_PER_CORE = 4
_MARKER = "_distcde_predictions"


@dataclass(frozen=True)
class _BlockPredictor:
    fit: Fit
    request: PredictionRequest
    interval: CalibratedInterval | None
    kept: list[Name]

    def answers(self, table: Table, start: int) -> tuple[dict[str, Any], UnusualRows]:
        try:
            rows = Prediction(self.fit, table, self.request.observed, quiet=True)
        except InputError as error:
            if not start:
                raise
            raise InputError(f"In the block of rows that follows data row {start:,}: {error}") from error
        columns = self.request.columns(rows, self.interval, start)
        if clashes := [name for name in self.kept if name in columns or name == "row"]:
            raise InputError(
                f"`keep` names {clashes[0]!r}, which is also a column of predictions. Rename it."
            )
        return columns, rows.unusual


def _row_numbers(rows: Rows, start: int, n: int) -> Ints:
    """The rows' numbers in the user's table, from 1, though a join may have left some out."""
    return 1 + (start + np.arange(n) if rows.origin is None else rows.origin)


def _lists_task(
    predictor: _BlockPredictor, start: int, rows: Rows
) -> tuple[dict[str, list[Any]], UnusualRows]:
    table = rows.table()
    columns, unusual = predictor.answers(table, start)
    kept = {str(name): plain_values(arrow_column(rows, table, name)) for name in predictor.kept}
    first = {"row": _row_numbers(rows, start, table.n).tolist(), **kept}
    return first | {name: values.tolist() for name, values in columns.items()}, unusual


def _csv_task(predictor: _BlockPredictor, start: int, rows: Rows) -> tuple[str, UnusualRows]:
    columns, unusual = _lists_task(predictor, start, rows)
    return csv_lines(columns, header=not start), unusual


def _parquet_task(
    predictor: _BlockPredictor, start: int, rows: Rows, folder: Path
) -> tuple[tuple[Path, pa.Schema], UnusualRows]:
    if not (folder / _MARKER).exists():
        raise ClusterError(
            f"A worker on {socket.gethostname()} cannot see the folder {folder.parent}. Workers write "
            "Parquet themselves: name a file system that they all share, or write a .csv file."
        )
    table = rows.table()
    columns, unusual = predictor.answers(table, start)
    kept = {str(name): arrow_column(rows, table, name) for name in predictor.kept}
    part = pa.table({"row": _row_numbers(rows, start, table.n), **kept, **columns})
    path = folder / f"part-{start:013d}.parquet"
    pq.write_table(part, path)
    return (path, part.schema), unusual


def _cast_task(path: Path, schema: pa.Schema) -> None:
    pq.write_table(pq.read_table(path).cast(schema, safe=False), path)


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    try:
        return pa.unify_schemas(
            [pa.schema({"x": each}) for each in types], promote_options="permissive"
        ).types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.string()


class TablePrediction:
    """The predictions for one table. Its number of `rows` is known once the work has begun."""

    def __init__(self, fit: Fit, new: Any, keep: Any, request: PredictionRequest) -> None:
        self._fit = fit
        self._new = new
        self._keep = as_list(keep)
        self._request = request.or_default(fit)
        self.rows = 0

    def _results(
        self, task: Callable[..., tuple[Any, UnusualRows]], *more: Any
    ) -> Generator[Any, None, None]:
        """Each block's result, in order. They come in rounds, so that the client holds only a few."""
        fit, request = self._fit, self._request
        needed = list(fit.inputs)
        if request.observed:
            needed.append(fit.response.encoding.source)
        labels = look_like_numbers([*fit.predictors, fit.response.encoding])

        def recode(table: Table) -> Table:
            return counting(as_labels(table, labels, always=True), fit.alleles)

        with Runner() as runner, tempfile.TemporaryDirectory() as scratch:
            blocks = row_blocks(self._new, needed, self._keep, scratch, recode)
            if not blocks.n:
                raise InputError("The new table has no rows.")
            interval = None
            if request.interval is not None:
                fit.family.require_order("interval")
                interval = calibrate(runner, fit, request.interval, request.shortest)
            width = (request.sample or 0) + len(request.y or ()) * 3 + np.size(request.quantile) + 8
            width += len(fit.family.masses()) * (request.mass + request.probability)
            seconds = row_seconds(fit.model, width) * blocks.n
            tasks = max(min(task_count(runner, seconds), 3 * runner.cores), int(seconds / _SECONDS_PER_BLOCK))
            fitting = runner.memory // (_BYTES_PER_CELL * (width + len(needed) + len(blocks.kept)))
            waiting = blocks.cut(max(1, min(-(-blocks.n // tasks), fitting)))
            predictor = runner.share(_BlockPredictor(fit, request, interval, blocks.kept))
            unusual = UnusualRows(messages=blocks.warnings)
            self.rows = blocks.n
            at_once = runner.cores * (_BLOCKS_PER_CORE if more else 1)
            while batch := [(predictor, *block, *more) for block in islice(waiting, at_once)]:
                for result, own in runner.map("predict", task, batch, keep=False):
                    unusual += own
                    yield result
        for message in unusual.warnings(fit):
            warnings.warn(message, DistcdeWarning, stacklevel=4)

    def lists(self) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {}
        for block in self._results(_lists_task):
            for name, values in block.items():
                columns.setdefault(name, []).extend(values)
        return columns

    def stream_csv(self, write: Callable[[str], Any]) -> None:
        with closing(self._results(_csv_task)) as texts:
            for text in texts:
                write(text)

    def write(self, output: PathLike) -> Path:
        """Write the predictions to `output`, which appears only once it is complete."""
        target = check_output(output, [self._new])
        with replacing(target) as partial:
            if Path(output).suffix.lower() == ".csv":
                with open(partial, "w", encoding="utf-8", newline="") as file:
                    self.stream_csv(file.write)
            else:
                self._write_parts(partial)
        return target

    def _write_parts(self, folder: Path) -> None:
        folder.mkdir()
        (folder / _MARKER).touch()
        parts = dict(self._results(_parquet_task, folder))
        # A kept column may be empty in one block, or hold only whole numbers there.
        names = next(iter(parts.values())).names
        types = zip(*(schema.types for schema in parts.values()), strict=True)
        common = pa.schema(zip(names, (_common_type(set(each)) for each in types), strict=True))
        with Runner() as runner:
            runner.map(
                "retype",
                _cast_task,
                [(path, common) for path, own in parts.items() if own != common],
                keep=False,
            )


def check_output(output: PathLike, inputs: list[Any]) -> Path:
    paths = [each.path if isinstance(each, DataFile) else each for each in inputs]
    target = writable_path(
        output, ".csv", ".parquet", inputs=[str(each) for each in paths if isinstance(each, str | Path)]
    )
    if target.is_dir() and any(target.iterdir()) and not (target / _MARKER).exists():
        raise InputError(
            f"{str(output)!r} is a folder that holds something other than predictions, so it will not be "
            "replaced. Name another path."
        )
    return target
