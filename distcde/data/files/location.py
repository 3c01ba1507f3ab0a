"""Find files on any file system, and let a worker check that it sees what the client saw."""

import difflib
import glob
import io
import os
import re
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from distcde.errors import ClusterError, InputError

_STAMPED_BYTES = 2**16
_WEB = ("http://", "https://")
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "xz", b"(\xb5/\xfd": "zstd"}


@dataclass(frozen=True)
class Location:
    """An absolute path, so that it means the same on a worker with another working folder."""

    fs: Any
    path: str

    def __str__(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self._without_query)

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self._without_query.rstrip("/").rsplit("/", 1)[-1]

    @property
    def _without_query(self) -> str:
        return self.path.split("?")[0] if self.path.startswith(_WEB) else self.path

    def beside(self, name: str) -> "Location":
        return Location(self.fs, f"{self._without_query.rstrip('/').rpartition('/')[0]}/{name}")

    @property
    def compression(self) -> str | None:
        with self.open() as file:
            start = file.read(10)
        found = next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)
        return "bz2" if re.match(rb"BZh\d1AY&SY", start) else found

    def open(self) -> IO[bytes]:
        """For reading scattered ranges of bytes, with nothing read ahead."""
        if isinstance(self.fs, MemoryFileSystem):  # it would hand every thread the same cursor
            return io.BytesIO(self.fs.cat_file(self.path))
        return open(self.path, "rb") if self.is_local else self.fs.open(self.path, "rb", cache_type="none")

    def stream(self) -> Any:
        """A context manager for reading the content from start to end, decompressed."""
        return _decompressed(self.fs.open(self.path, "rb"), self.compression)

    @contextmanager
    def local_copy(self) -> Iterator[str]:
        """The path of a plain local file with this content, for libraries that take nothing else."""
        if self.is_local and not self.compression:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, self.name[-60:])
            with self.stream() as content, open(path, "wb") as copy:
                shutil.copyfileobj(content, copy)
            yield path


@contextmanager
def _decompressed(file: IO[bytes], compression: str | None) -> Iterator[IO[bytes]]:
    with file:
        if compression == "zstd":
            yield pa.CompressedInputStream(file, "zstd")
        else:
            yield fsspec.compression.compr[compression](file, mode="rb") if compression else file


class Witness:
    """A file's size and both its ends. Unlike its time, these are the same in a copy on a node's own disk."""

    def __init__(self, location: Location) -> None:
        self.location = location
        with location.open() as file:
            self._stamp = _stamp(file)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            file = self.location.open()
        except OSError as error:
            raise ClusterError(
                f"A worker on {socket.gethostname()} cannot see the input file {self.location} "
                f"({error.strerror or 'not found'}). Workers read the data themselves: put it on a file "
                "system or object store that they all share, under the same path."
            ) from error
        with file:
            if _stamp(file) != self._stamp:
                raise ClusterError(
                    f"A worker on {socket.gethostname()} sees other content in {self.location} than the "
                    "client did. The file changed during the run, or that machine has another under the "
                    "same path. Run again once all see the same file."
                )
            yield file


def _stamp(file: IO[bytes]) -> tuple[int, int]:
    size = file.seek(0, os.SEEK_END)
    checksum = 0
    for start in (0, max(0, size - _STAMPED_BYTES)):
        file.seek(start)
        checksum = zlib.crc32(file.read(_STAMPED_BYTES), checksum)
    return size, checksum


def locate(path: str | os.PathLike[str]) -> list[Location]:
    """The file or folder at `path` or, if there is none, those that match it as a pattern."""
    text = os.fspath(path)
    if not text.strip() or "\n" in text or "\0" in text:
        raise InputError(f"The data must be a table or the path of a file, but is the text {text[:40]!r}.")
    try:
        if "://" in text:
            fs, inner = fsspec.core.url_to_fs(text)
        else:
            fs = LocalFileSystem()
            inner = os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {text}: {error}") from error
    fs.invalidate_cache()  # listings are kept for ever, and would miss new files
    if fs.exists(inner):
        return [Location(fs, inner)]
    if "://" in text:
        _explain_refusal(Location(fs, inner))
    if any(sign in inner for sign in "*?[") and not inner.startswith(_WEB):
        # fsspec's own does not look behind links to folders.
        local = isinstance(fs, LocalFileSystem)
        if (
            matches := [each.replace(os.sep, "/") for each in glob.glob(inner, recursive=True)]
            if local
            else fs.glob(inner)
        ):
            return [Location(fs, match) for match in in_natural_order(matches)]
        raise InputError(f"No file matches {text}. Check the pattern.")
    folder, name = os.path.split(inner)
    nearby = os.listdir(folder) if isinstance(fs, LocalFileSystem) and os.path.isdir(folder) else []
    near = difflib.get_close_matches(name, nearby, n=1)
    raise InputError(
        f"There is no file {text.split('?')[0]}. "
        + (f"Did you mean {near[0]}?" if near else "Check the path.")
    )


def _explain_refusal(place: Location) -> None:
    """fsspec says that a file does not exist whatever went wrong."""
    try:
        place.fs.info(place.path)
    except Exception as error:  # each protocol's package has errors of its own
        cause = error.__cause__ or error
        status = getattr(cause, "status", None)
        if status == 404 or (
            status is None and isinstance(cause if place.path.startswith(_WEB) else error, FileNotFoundError)
        ):
            return
        why = f"the server answers {status} {getattr(cause, 'message', '')}".strip() if status else str(cause)
        raise InputError(
            f"Cannot read {place}: {why}. Check the address and your access, or try again later."
        ) from error


def in_natural_order(paths: list[str]) -> list[str]:
    """With part.2 before part.10, as they were written."""
    return sorted(
        paths,
        key=lambda path: [int(p) if odd % 2 else p for odd, p in enumerate(re.split(r"([0-9]+)", path))],
    )
