"""Rewrite a table once, so that workers can read any of its columns quickly."""

import os
import shutil
import tempfile
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

from distcde.data.files.converted import is_converted, write_blocks, write_store
from distcde.data.joining import joined, only_matched
from distcde.data.names import refuse_namesakes
from distcde.data.sources.opening import open_table
from distcde.destinations import swap
from distcde.engine.progress import Progress
from distcde.errors import DistcdeWarning, InputError


def convert(
    data: Any,
    store: str | os.PathLike[str],
    *,
    join: Any = None,
    on: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Path:
    """Stream a table, which may be larger than memory, into a Zarr store chunked by column.

    Give the store's path as `data` afterwards: the results are those of the original table.

    Parameters
    ----------
    data : path or table
        A CSV, Stata, SAS, SPSS or Parquet file, or anything else that `screen` accepts.
    store : path
        A local folder to create. It appears only once it is complete. A file that is read row by row
        needs temporary space beside it: about its own size, plus four bytes a cell.
    join, on
        As in `screen`. The store holds the joined columns, on the rows that have a partner.
    overwrite : bool, default False
        Replace a store that `convert` wrote earlier. Nothing else is ever replaced.
    progress : bool, optional
        By default, shown on long work only.

    Returns
    -------
    pathlib.Path
        The store.

    Examples
    --------
    >>> import tempfile, distcde
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     distcde.convert({"y": [1.5, 2.5], "x": ["a", "b"]}, f"{folder}/table.zarr").name
    'table.zarr'
    """
    if not isinstance(store, str | os.PathLike) or "://" in str(store):
        raise InputError(f"`store` must be the path of a local folder, not {store!r}. Upload it afterwards.")
    target = Path(store).expanduser().resolve()
    _require_free(target, overwrite)
    try:
        # Beside the target, so that the last step is a rename within one file system.
        scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", suffix=".partial", dir=target.parent))
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another folder.") from error
    try:
        table = only_matched(open_table(joined(data, join, on), scratch=str(scratch)))
        refuse_namesakes(table, () if table.expects_namesakes else table.names)
        with closing(Progress("convert", len(write_blocks(table)), 0, progress)) as shown:
            write_store(table, str(scratch / "new"), shown.advance)
        _require_free(target, overwrite)
        swap(scratch / "new", target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    for warning in table.warnings:
        warnings.warn(warning, DistcdeWarning, stacklevel=2)
    return target


def _require_free(target: Path, overwrite: bool) -> None:
    if target.exists() and not is_converted(target):
        raise InputError(f"{target} exists, and is not a store that `convert` wrote. Choose another name.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or replace it with overwrite=True.")
