"""Answers for a table of any length: workers read, answer and write a block of rows each."""

import socket
import tempfile
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distcde.csv_text import csv_lines
from distcde.data.column import Encoding, Name
from distcde.data.names import as_list
from distcde.data.new_rows import look_like_numbers
from distcde.data.plink_codes import counting
from distcde.data.row_blocks import RowBlocks, Rows, arrow_column, plain_values, row_blocks
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.data.written_labels import as_labels
from distcde.destinations import PathLike, replacing, writable_path
from distcde.engine.runner import Runner
from distcde.errors import ClusterError, DistcdeWarning, InputError
from distcde.kernels.kinds import Ints
from distcde.results.unusual_rows import UnusualRows

_BLOCKS_PER_CORE = 4
_MARKER = "_distcde_predictions"


@dataclass(frozen=True)
class BlockAnswers(ABC):
    """What a worker needs to answer one block. Errors call the answers by their `noun`."""

    noun: ClassVar[str]
    kept: list[Name]

    @abstractmethod
    def read(self, table: Table) -> Any:
        """The block's rows, coded as the model's own were."""

    @abstractmethod
    def columns(self, rows: Any, start: int) -> tuple[dict[str, Any], UnusualRows]:
        """The answers for what `read` gave."""

    def answers(self, table: Table, start: int) -> tuple[dict[str, Any], UnusualRows]:
        try:
            rows = self.read(table)
        except InputError as error:
            if not start:
                raise
            raise InputError(f"In the block of rows that follows data row {start:,}: {error}") from error
        columns, unusual = self.columns(rows, start)
        if clashes := [name for name in self.kept if name in columns or name == "row"]:
            raise InputError(
                f"`keep` names {clashes[0]!r}, which is also a column of {self.noun}. Rename it."
            )
        return columns, unusual


def _row_numbers(rows: Rows, start: int, n: int) -> Ints:
    """The rows' numbers in the user's table, from 1, though a join may have left some out."""
    return 1 + (start + np.arange(n) if rows.origin is None else rows.origin)


def _lists_task(predictor: BlockAnswers, start: int, rows: Rows) -> tuple[dict[str, list[Any]], UnusualRows]:
    table = rows.table()
    columns, unusual = predictor.answers(table, start)
    kept = {str(name): plain_values(arrow_column(rows, table, name)) for name in predictor.kept}
    first = {"row": _row_numbers(rows, start, table.n).tolist(), **kept}
    return first | {name: values.tolist() for name, values in columns.items()}, unusual


def _csv_task(predictor: BlockAnswers, start: int, rows: Rows) -> tuple[str, UnusualRows]:
    columns, unusual = _lists_task(predictor, start, rows)
    return csv_lines(columns, header=not start), unusual


def _parquet_task(
    predictor: BlockAnswers, start: int, rows: Rows, folder: Path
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


class TableAnswers(ABC):
    """The answers for one table. Its number of `rows` is known once the work has begun."""

    def __init__(
        self, new: Any, keep: Any, needed: list[Name], encodings: Sequence[Encoding], alleles: Any
    ) -> None:
        self._new = new
        self._keep = as_list(keep)
        self._needed = needed
        self._optional = [each.source for each in encodings if each.source not in needed]
        self._labels = look_like_numbers(encodings)
        self._alleles = alleles
        self.rows = 0

    @abstractmethod
    def _plan(self, runner: Runner, blocks: RowBlocks) -> tuple[BlockAnswers, int]:
        """What answers a block, and how many rows a block has."""

    def _warnings(self, unusual: UnusualRows) -> list[str]:
        return unusual.messages

    def _results(
        self, task: Callable[..., tuple[Any, UnusualRows]], *more: Any
    ) -> Generator[Any, None, None]:
        """Each block's result, in order. They come in rounds, so that the client holds only a few."""
        labels, alleles = self._labels, self._alleles

        def recode(table: Table) -> Table:
            return counting(as_labels(table, labels, always=True), alleles)

        with Runner() as runner, tempfile.TemporaryDirectory() as scratch:
            blocks = row_blocks(self._new, self._needed, self._keep, scratch, recode, self._optional)
            if not blocks.n:
                raise InputError("The new table has no rows.")
            answers, height = self._plan(runner, blocks)
            waiting = blocks.cut(max(height, 1))
            predictor = runner.share(answers)
            unusual = UnusualRows(messages=blocks.warnings)
            self.rows = blocks.n
            at_once = runner.cores * (_BLOCKS_PER_CORE if more else 1)
            while batch := [(predictor, *block, *more) for block in islice(waiting, at_once)]:
                for result, own in runner.map("predict", task, batch, keep=False):
                    unusual += own
                    yield result
        for message in self._warnings(unusual):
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
