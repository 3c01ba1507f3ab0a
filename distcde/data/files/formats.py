"""Tell a file's format from its content, and open it."""

import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import fsspec
import pyarrow as pa
from pyarrow import feather

from distcde.data.files import array_stores, converted
from distcde.data.files.delimited import text_table
from distcde.data.files.location import Location, Witness, in_natural_order, locate
from distcde.data.files.parquet import parquet_table
from distcde.data.files.spill import memory_limit, row_table
from distcde.data.names import listing
from distcde.data.sources.arrow import arrow_table
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.errors import InputError

_SNIFFED_BYTES = 1024
_SIGNATURES = {
    "parquet": rb"PAR[1E]\x15|PAR[1E].*[\x00-\x08]",
    "feather": rb"ARROW1\0|FEA1.*\0",
    "arrow stream": rb"\xff\xff\xff\xff",
    "netcdf": rb"\x89HDF",
    "classic netcdf": rb"CDF[\x01\x02]",
    "npy": rb"\x93NUMPY",
    "zip": rb"PK\x03\x04",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,80}SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "pickle": rb"\x80[\x02-\x05]",
    "R": rb"RD[AXB]\d\n|X\n\0\0\0",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
}
_LABELLED = ("dta", "sav", "por", "sas7bdat", "xport")
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def file_table(options: DataFile, wanted: Sequence[Any], scratch: str | None = None) -> Table:
    """With a `scratch` folder, a file that is read row by row waits on disk there, not in memory."""
    try:
        found = locate(options.path)
        if len(found) == 1 and not found[0].fs.isdir(found[0].path):
            return _one_file(found[0], options, wanted, scratch)
        options.allow("a folder or a pattern")
        return _many_files(found, str(options.path), wanted)
    except InputError:
        raise
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error
        raise InputError(
            f"Cannot read {options.path}: {error}. If it is damaged, write or copy it again."
        ) from error


def _many_files(found: list[Location], asked: str, wanted: Sequence[Any]) -> Table:
    folder = found[0]
    if len(found) == 1 and (marker := array_stores.zarr_marker(folder)):
        node = array_stores.open_zarr(folder)
        if converted.MARKER in node.attrs:
            return converted.converted_table(node, Witness(marker))
        return array_stores.zarr_table(folder, node, Witness(marker), wanted)
    files = []
    for place in found:
        above = place.path if len(found) == 1 else place.path.rsplit("/", 1)[0]
        for path in in_natural_order(place.fs.find(place.path)):
            # Writers leave their own notes in names such as _SUCCESS and .part-0.crc.
            if not re.search(r"/[._][^/=]*(/|$)", path.removeprefix(above)):
                files.append(Location(place.fs, path))
    if not files:
        raise InputError(
            f"{asked} holds no data files. Give a file, a folder of Parquet files or a Zarr store."
        )
    for file in files:
        with file.open() as content:
            if _format(content.read(_SNIFFED_BYTES)) != "parquet":
                raise InputError(
                    f"Only Parquet files can be read together, but {asked} includes {file.name}. Name one "
                    "file, or use a pattern such as *.parquet."
                )
    root = folder.path if len(found) == 1 else posixpath.commonpath([place.path for place in found])
    return parquet_table(files, root)


def _format(start: bytes) -> str:
    return next(
        (name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), "text"
    )


def _one_file(file: Location, options: DataFile, wanted: Sequence[Any], scratch: str | None) -> Table:
    if file.is_local and not file.fs.isfile(file.path):
        raise InputError(
            f"{options.path} is a pipe or a device, which can be read only once. Save it to a file."
        )
    with file.stream() as content, file.open() as stored:
        start = content.read(_SNIFFED_BYTES)
        compressed = stored.read(len(start)) != start
    format = _format(start)
    if format == "zip":
        if member := _only_member(file):
            return _one_file(member, options, wanted, scratch)
        format = "workbook"
    if format == "text":
        options.allow("a text file", "delimiter", "decimal", "encoding", "header_row")
        return text_table(file, start, options, wanted, scratch)
    if format == "workbook":
        from distcde.data.files.workbook import workbook_table

        options.allow("a workbook", "decimal", "header_row", "sheet")
        return workbook_table(file, options, wanted, scratch)
    if format in _LABELLED:
        from distcde.data.files.stata_sas_spss import LabelledFile

        options.allow(f"a {format} file", "encoding")
        with file.local_copy(compressed=compressed) as path:
            return row_table(LabelledFile(path, format, options.encoding), scratch)
    if format in ("pickle", "R", "JSON", "HTML or XML"):
        raise InputError(
            f"{file} holds {format} data, which distcde does not read. Save it as Parquet or CSV."
        )
    options.allow(f"a {format} file")
    if compressed:
        raise InputError(
            f"{file} is a compressed {format} file, whose columns cannot be read apart. Unpack it."
        )
    if format == "parquet":
        return parquet_table([file], file.path)
    if format == "npy":
        return array_stores.npy_table(file)
    if format.endswith("netcdf"):
        return array_stores.netcdf_table(file, wanted, classic=format != "netcdf")
    return _feather_table(file, format)


def _only_member(file: Location) -> Location | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    archive = fsspec.filesystem("zip", fo=file.fs.open(file.path, "rb"), skip_instance_cache=True)
    names = [name for name in archive.find("") if not re.search(r"(^|/)(\.|__MACOSX)", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None
    if len(names) == 1:
        with archive.open(names[0]) as content:
            if _format(content.read(_SNIFFED_BYTES)) in ("text", *_LABELLED):
                return Location(archive, names[0])
    raise InputError(
        f"{file} is an archive of {listing(names)}. Unpack it, and give the file that holds the data."
    )


def _feather_table(file: Location, format: str) -> Table:
    if 2 * file.fs.size(file.path) > memory_limit():
        raise InputError(f"{file} is too large for this machine's memory. Save it as Parquet instead.")
    with file.stream() as content:
        table = feather.read_table(content) if format == "feather" else pa.ipc.open_stream(content).read_all()
    return arrow_table(table)
