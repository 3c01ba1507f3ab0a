"""Results on disk, as netCDF or Zarr. Neither holds code, so loading runs none."""

import hashlib
import io
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.backends import H5NetCDFStore

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.data.files.array_stores import incomplete_arrays
from distcde.destinations import PathLike, local_path, replacing, writable_path
from distcde.errors import DistcdeWarning, InputError
from distcde.results.migrations import migrated
from distcde.results.variables import FORMAT_VERSION, RESULTS, require_result

_SUFFIXES = (".nc", ".zarr", ".nc4", ".netcdf", ".h5")
# Marks a Zarr store in which even chunks of zeros were written.
_WHOLE = "every_chunk_written"
# A Zarr store has its checksum in this attribute. A netCDF file has the attribute, and ends in the checksum.
_CHECKSUM, _TRAILER = "checksum", b"\ndistcde sha256 "


def check_destination(path: PathLike) -> Path:
    """Raise now what `save` would raise about this path."""
    target = writable_path(path, *_SUFFIXES)
    if target.is_dir() and any(target.iterdir()) and not _holds_result(target):
        raise InputError(
            f"{str(path)!r} is a folder that holds something other than a distcde result, so it will not "
            "be replaced. Name another path."
        )
    return target


@contextmanager
def _naming_failure(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno, f"Cannot write {str(path)!r}: {error.strerror}. Make room, or save it elsewhere."
        ) from error


def _holds_result(folder: Path) -> bool:
    metadata = folder / "zarr.json"
    return metadata.is_file() and b'"distcde_version"' in metadata.read_bytes()


def save(result: xr.Dataset, path: PathLike) -> None:
    """Write a result whole, or not at all: if this fails, a file that was there stays as it was.

    Parameters
    ----------
    result : xarray.Dataset
        From `screen`, `fit_density` or an `estimate_` function. It holds the columns that it used.
    path : str or path
        Ends in `.nc` for netCDF, or `.zarr` for Zarr.
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save takes the result and then the path, but got a {type(result).__name__} first.")
    require_result(result)
    bare = result.drop_encoding()
    with _naming_failure(path), replacing(check_destination(path)) as partial:
        if local_path(path).suffix.lower() == ".zarr":
            with warnings.catch_warnings():
                # Text of length zero has to be stored as fixed-width, which Zarr remarks on.
                warnings.filterwarnings("ignore", message=".*does not have a Zarr V3 specification")
                bare.assign_attrs({_WHOLE: 1}).to_zarr(
                    partial, mode="w-", consolidated=False, write_empty_chunks=True
                )
            record = json.loads((partial / "zarr.json").read_bytes())
            record["attributes"][_CHECKSUM] = _store_digest(partial, record["attributes"])
            (partial / "zarr.json").write_text(json.dumps(record), encoding="utf-8")
        else:
            # HDF5 crashes the interpreter when a write fails, so it writes to memory.
            content = io.BytesIO()
            # With a Client, `to_netcdf` would ask the scheduler for a lock on that memory.
            with H5NetCDFStore.open(content, mode="w", lock=False) as store:
                bare.assign_attrs({_CHECKSUM: "sha256"}).compute().dump_to_store(store)
            with open(partial, "wb") as file:
                file.write(content.getbuffer())
                file.write(_TRAILER + hashlib.sha256(content.getbuffer()).hexdigest().encode())


def _store_digest(folder: Path, attributes: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode())
    for name in sorted(
        path.relative_to(folder).as_posix() for path in folder.glob("*/**/*") if path.is_file()
    ):
        if "/." not in f"/{name}":  # a file manager's own notes
            digest.update(name.encode() + (folder / name).read_bytes())
    return digest.hexdigest()


def _verify(source: Path) -> bool:
    """Whether there is a checksum. Raises ValueError if it fails, before any library meets the damage."""
    if source.is_dir():
        attributes = (
            json.loads((source / "zarr.json").read_bytes()).get("attributes", {})
            if (source / "zarr.json").is_file()
            else {}
        )
        stated = attributes.pop(_CHECKSUM, None)
        if stated and attributes.get(_WHOLE):
            _require_every_chunk(source)
        intact = not stated or stated == _store_digest(source, attributes)
    else:
        content, mark, stated = source.read_bytes().rpartition(_TRAILER)
        stated = stated.decode("latin-1") if mark and len(stated) <= 64 else None
        intact = not stated or stated == hashlib.sha256(content).hexdigest()
    if not intact:
        raise ValueError("its checksum fails")
    return bool(stated)


def load(path: PathLike) -> xr.Dataset:
    """Read a saved result into memory, with the `cde` accessor ready.

    Parameters
    ----------
    path : str or path
        A netCDF file or a Zarr folder that `save` wrote, in this release or an earlier one.
    """
    source = local_path(path)
    if not source.exists():
        raise InputError(f"There is no file {str(path)!r}.")
    options: dict[str, Any] = {"engine": "h5netcdf"}
    if source.is_dir():
        options = {"engine": "zarr", "consolidated": False}
    try:
        checked = _verify(source)
        result = xr.load_dataset(source, **options)
        if result.attrs.pop(_WHOLE, None) and source.is_dir() and not checked:
            _require_every_chunk(source)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{str(path)!r} is damaged, or is not a result that distcde.save wrote ({error})."
        ) from error
    version = result.attrs.get("format_version")
    if result.attrs.get("result") not in RESULTS or not isinstance(version, int | np.integer):
        raise InputError(f"{str(path)!r} holds a Dataset, but not a result that distcde.save wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{str(path)!r} was saved by distcde {result.attrs.get('distcde_version')} in format {version}, "
            f"and this release reads formats up to {FORMAT_VERSION}. Upgrade distcde."
        )
    if result.attrs.pop(_CHECKSUM, None) and not checked:
        message = f"{str(path)!r} has lost its checksum: another program rewrote it, or its end is damaged."
        warnings.warn(message, DistcdeWarning, stacklevel=2)
    result.attrs["format_version"] = int(version)
    return migrated(_with_object_text(result.drop_encoding()))


def _require_every_chunk(store: Path) -> None:
    if lost := incomplete_arrays(zarr.open_group(store, mode="r")):
        raise ValueError(f"part of {lost[0]!r} is missing")


def _with_object_text(result: xr.Dataset) -> xr.Dataset:
    """Each format gives text back as a string type of its own, which the other cannot always write."""
    for name, variable in list(result.variables.items()):
        if variable.dtype.kind in "UT":
            text = variable.values.astype(object) if variable.size else np.empty(variable.shape, dtype="<U1")
            result[name] = xr.Variable(variable.dims, text, variable.attrs)
    return result
