"""Which files of a folder, or of a pattern's matches, hold the table."""

import os
import posixpath
import re
from collections.abc import Iterator

from distcde.data.files.location import Location, in_natural_order
from distcde.errors import InputError

_DELTA_LOG = "_delta_log"
# Their logs, and not their folders, say which files are live.
_LOGGED = {".hoodie": "Hudi", "_spark_metadata": "Spark streaming", "metadata/*.metadata.json": "Iceberg"}
_MOST_PARTITION_LEVELS = 4


def _is_leftover(relative: str) -> bool:
    """As in pyarrow: _SUCCESS, .part-0.crc, _temporary/. And the markers that stand for folders in S3."""
    hidden = re.search(r"/(\.|_(?![^/]*=[^/]*/))", relative)
    return bool(hidden) or relative.endswith(("/", "_$folder$"))


def _walk(place: Location) -> Iterator[str]:
    if not place.is_local or not os.path.isdir(place.path):
        yield from place.fs.find(place.path)
        return
    seen = set()
    for folder, inner, names in os.walk(place.path, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:  # a link that leads back up
            inner.clear()
        else:
            seen.add(real)
            yield from (posixpath.join(folder.replace(os.sep, "/"), name) for name in names)


def is_delta(folder: Location) -> bool:
    return bool(folder.fs.isdir((folder / _DELTA_LOG).path))


def _refuse_logged(folder: Location) -> None:
    """Also from inside such a table, where a listing would hold rows that were deleted."""
    for _ in range(_MOST_PARTITION_LEVELS):
        if is_delta(folder):
            raise InputError(f"These files belong to the Delta Lake table {folder}. Give that folder itself.")
        for marker, format in _LOGGED.items():
            if (
                folder.fs.glob((folder / marker).path)
                if "*" in marker
                else folder.fs.isdir((folder / marker).path)
            ):
                raise InputError(
                    f"{folder} is a {format} table, whose log distcde cannot follow, so its files may hold "
                    "deleted rows. Export it to plain Parquet."
                )
        if "=" not in folder.name and folder.name != "data":
            return
        folder = Location(folder.fs, posixpath.dirname(folder.path))


def data_files(found: list[Location], asked: str) -> tuple[list[Location], str]:
    """The files, and the folder below which their paths may name partitions."""
    fs = found[0].fs
    patterned = re.search(r"[^/]*[*?\[].*", asked) if not found[0].fs.exists(asked) else None
    root = found[0].path
    for _ in patterned[0].rstrip("/").split("/") if patterned and "**" not in asked else ():
        root = posixpath.dirname(root)
    if patterned and "**" in asked:
        root = fs._strip_protocol(asked[: patterned.start()] or ".")
    paths = list(dict.fromkeys(path for place in found for path in in_natural_order(list(_walk(place)))))
    files = [Location(fs, path) for path in paths if not _is_leftover(path.removeprefix(root.rstrip("/")))]
    # Some writers mark a folder in an object store with an empty file of its name.
    folders = {posixpath.dirname(file.path) for file in files}
    files = [file for file in files if file.path not in folders and file.path != root.rstrip("/")]
    inner = {path.split(f"/{_DELTA_LOG}/")[0] for path in paths if f"/{_DELTA_LOG}/" in path}
    for folder in sorted({root, *inner, *(each for each in folders if "=" not in posixpath.basename(each))}):
        _refuse_logged(Location(fs, folder))
    return files, root
