"""Where results are written: checks before the work, and files that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from distcde.errors import InputError

PathLike = str | os.PathLike[str]


def local_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise InputError(f"Results are written to, and loaded from, a local path, not {path!r}.")
    return Path(path).expanduser()


def writable_path(path: PathLike, *suffixes: str, inputs: Sequence[str] = ()) -> Path:
    """Find out now, not after the work, that a file cannot be written or would replace one of `inputs`."""
    target, start = local_path(path).resolve(), f"Cannot write {str(path)!r}"
    if any(target == Path(source).expanduser().resolve() for source in inputs):
        raise InputError(f"{path} is an input of this command, and would be lost. Write to another name.")
    suffix = Path(path).suffix.lower()
    if suffixes and suffix not in suffixes:
        raise InputError(f"{start}: the name must end in {' or '.join(suffixes)}.")
    if target.is_dir() and suffix not in (".zarr", ".parquet"):
        raise InputError(f"{start}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise InputError(f"{start}: the folder does not exist. Create it first.")
    probe = _beside(target)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{start}: {error.strerror}. Choose another folder.") from error
    return target


@contextmanager
def replacing(target: Path, *, sync: bool = True) -> Iterator[Path]:
    """A path to write a file or folder to, which takes the place of `target` if no error is raised.

    Without `sync`, a power cut may leave a damaged file.
    """
    partial = _beside(target)
    try:
        yield partial
        if sync and partial.is_file():
            with open(partial, "r+b") as file:
                os.fsync(file.fileno())
        swap(partial, target)
    finally:
        _remove(partial)


def swap(new: Path, target: Path) -> None:
    """Move `new` to `target`, within one file system. If that fails, what was there stays."""
    if not target.exists() or (new.is_file() and target.is_file()):
        new.replace(target)
        return
    # No system call replaces a folder, so the old one steps aside until the new one is in place.
    old = _beside(target).with_suffix(".previous")
    target.rename(old)
    try:
        new.rename(target)
    except BaseException:
        old.rename(target)
        raise
    _remove(old)


def _beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.partial")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
