"""Tell a file's format from its content, and open it."""

import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import fsspec
import pyarrow as pa
from pyarrow import feather

from distcde.data.files import anndata_files, array_stores, converted, folders, labelled_arrays, plink
from distcde.data.files.delimited import text_table
from distcde.data.files.delta import delta_table
from distcde.data.files.json_lines import json_table
from distcde.data.files.location import Location, Witness, locate
from distcde.data.files.parquet import parquet_table
from distcde.data.files.spill import memory_limit
from distcde.data.names import listing
from distcde.data.sources.arrow import arrow_table
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.errors import InputError

# Signatures stand at the start of a file, but JSON may follow white space.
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
    "R": rb"RD[AXB]\d\n|X\n\0\0\0|A\n[23]\n\d{6}\n",
    "JSON Lines": rb'(\xef\xbb\xbf)?\s*(\{\}\s*)*\{[ \t]*"',
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
    "JSON array": rb"(\xef\xbb\xbf)?\s*(\[\s*\[|\[[^]\n]*,[^]\n]*\]\r?\n\[)",
    "UTF-16 JSON": rb'(\xff\xfe|\xfe\xff\0)(\[\0)?(\s\0)*\{\0(\s\0)*"',
    "Matrix Market": rb"%%MatrixMarket",
    "PLINK": rb"\x6c\x1b[\0\x01]",
    "PLINK 2": rb"\x6c\x1b[\x02-\x21]",
    "VCF": rb"##fileformat=VCF|BCF\x02",
    "tar": rb".{257}ustar(\0|  \0)",
    "7z": rb"7z\xbc\xaf",
    "rar": rb"Rar!\x1a",
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
}
_LABELLED = ("dta", "sav", "por", "sas7bdat", "xport")
_REFUSED = {
    **dict.fromkeys(("pickle", "JSON", "HTML or XML"), "Save it as Parquet, CSV or JSON Lines"),
    **dict.fromkeys(("tar", "7z", "rar"), "Unpack the archive, and give the file that holds the data"),
    "JSON array": "Write each row as an object with names, on a line of its own, or save it as CSV",
    "UTF-16 JSON": "Save it as JSON Lines in UTF-8",
    "Matrix Market": "Load it with scipy.io.mmread, and pass the matrix with a row for each observation",
    "VCF": "Convert it to VCF Zarr, or to PLINK's .pgen or .bed",
}
_DATES = ("date_order", "first_year")
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def file_table(options: DataFile, wanted: Sequence[Any], scratch: str | None) -> Table:
    """With a `scratch` folder, a file that is read row by row waits on disk there, not in memory."""
    try:
        found = locate(options.path)
        if len(found) == 1 and not found[0].fs.isdir(found[0].path) and not _is_partition(found[0], options):
            return _one_file(found[0], options, wanted, scratch)
        return _many_files(found, options, wanted)
    except InputError:
        raise
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error
        raise InputError(
            f"Cannot read {options.path}: {error}. If it is damaged, write or copy it again."
        ) from error


def _is_partition(file: Location, options: DataFile) -> bool:
    """Whether a pattern's only match is Parquet, whose folders then count as they do for several."""
    return "*" in str(options.path) and "*" not in file.path and _is_parquet(file)


def _is_parquet(file: Location) -> bool:
    with file.open() as content:
        return _format(content.read(_SNIFFED_BYTES)) == "parquet"


def _many_files(found: list[Location], options: DataFile, wanted: Sequence[Any]) -> Table:
    folder = found[0]
    asked = os.path.expanduser(options.path)
    if len(found) == 1 and (marker := array_stores.zarr_marker(folder)):
        options.allow("a Zarr store", "member")
        node = array_stores.open_zarr(folder)
        if converted.MARKER in node.attrs:
            return converted.converted_table(node, Witness(marker))
        if node.attrs.get("encoding-type") == "anndata":
            return anndata_files.anndata_file_table(Witness(marker), folder)
        return labelled_arrays.zarr_table(folder, node, Witness(marker), options, wanted)
    options.allow("a folder or a pattern")
    if len(found) == 1 and folders.is_delta(folder):
        return delta_table(folder)
    files, root = folders.data_files(found, asked)
    if not files:
        raise InputError(
            f"{asked} holds no data files. Give a file, a folder of Parquet files or a Zarr store."
        )
    for file in files:
        if not _is_parquet(file):
            raise InputError(
                f"Only Parquet files can be read together, but {asked} includes {file.name}. Name one "
                "file, or use a pattern such as *.parquet."
            )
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
    with file.stream() as content:
        start = content.read(_SNIFFED_BYTES)
    format = _format(start)
    if format == "zip":
        if member := _only_member(file):
            return _one_file(member, options, wanted, scratch)
        format = "workbook"
    if format == "text":
        options.allow("a text file", "delimiter", "decimal", "encoding", "header_row", *_DATES)
        return text_table(file, options, wanted, scratch)
    if format == "workbook":
        from distcde.data.files.workbook import workbook_table

        options.allow("a workbook", "decimal", "header_row", "sheet", *_DATES)
        return workbook_table(file, options, wanted, scratch)
    if format in _LABELLED:
        from distcde.data.files.stata_sas_spss import labelled_table

        return labelled_table(file, format, options, scratch)
    if format in _REFUSED:
        raise InputError(f"{file} holds {format} data, which distcde does not read. {_REFUSED[format]}.")
    if format == "R":
        from distcde.data.files.r_data import r_table

        _require_room(file)
        return r_table(file, options)
    allowed = ["member"] if format == "netcdf" else []
    options.allow(f"a {format} file", *allowed)
    if format == "JSON Lines":
        _require_room(file)
        return json_table(file)
    if file.compression:
        raise InputError(
            f"{file} is a compressed {format} file, whose columns cannot be read apart. Unpack it."
        )
    if format == "parquet":
        return parquet_table([file], file.path)
    if format == "npy":
        return array_stores.npy_table(file)
    if format.startswith("PLINK"):
        return plink.plink_table(file)
    if format == "netcdf" and anndata_files.is_h5ad(file):
        return anndata_files.anndata_file_table(Witness(file), file)
    if format.endswith("netcdf"):
        return labelled_arrays.netcdf_table(file, options, wanted, classic=format != "netcdf")
    return _feather_table(file, format)


def _only_member(file: Location) -> Location | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    archive = fsspec.filesystem("zip", fo=file.fs.open(file.path, "rb"), skip_instance_cache=True)
    names = [name for name in archive.find("") if not re.search(r"(^|/)(\.|__MACOSX)", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None
    if len(names) == 1:
        with archive.open(names[0]) as content:
            if _format(content.read(_SNIFFED_BYTES)) in ("text", "JSON Lines", "R", *_LABELLED):
                return Location(archive, names[0])
    remedy = "Unpack it, and give the file that holds the data"
    if {"format.npy", "shape.npy"} <= set(names):
        remedy = "Load it with scipy.sparse.load_npz, and pass the matrix"
    raise InputError(f"{file} is an archive of {listing(names)}. {remedy}.")


def _require_room(file: Location) -> None:
    if 2 * file.fs.size(file.path) > memory_limit():
        raise InputError(f"{file} is too large for this machine's memory. Save it as Parquet instead.")


def _feather_table(file: Location, format: str) -> Table:
    _require_room(file)
    with file.stream() as content:
        table = feather.read_table(content) if format == "feather" else pa.ipc.open_stream(content).read_all()
    return arrow_table(table)
