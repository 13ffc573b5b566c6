"""mcjax's own files: written whole or not at all, and read only at a known version."""

import hashlib
import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock


def check_writable(path: str | os.PathLike[str]) -> Path:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    return target


def hidden_beside(target: Path, ending: str) -> Path:
    """A path that belongs to `target`, the same in every run, however long the target's name."""
    return target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}{ending}")


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold a lock file, or unless told to `wait` raise TimeoutError. A killed run lets it go."""
    with FileLock(path, blocking=wait):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes it only once it is released
                path.unlink()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    target = check_writable(path)
    scratch = hidden_beside(target, f".partial{target.suffix}")
    with locked(hidden_beside(target, ".writing")):
        try:
            scratch.unlink(missing_ok=True)  # a run that was killed leaves it
            scratch.touch(0o600 if target.exists() else 0o666, False)  # the old file may be private
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # there is no old file, or the file system has no modes
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def jsonable(value: object) -> object:
    """The `default` for `json.dumps`, so that it takes arrays, NumPy's scalars and paths."""
    if hasattr(value, "__array__"):
        array = np.ma.asarray(value)  # a masked entry becomes null
        return (array.astype(float) if array.dtype.kind == "f" else array).tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"JSON cannot hold {value!r:.80}")


def read_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The JSON header of an .npz archive, and its other arrays."""
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").item()), arrays


def load(
    path: str | os.PathLike[str], what: str, known: tuple[str, int], read: Callable, build: Callable
) -> Any:
    """`build(*read(path))`, if the header has the `known` format, at that version or before."""
    our_format, our_version = known
    try:
        header, content = read(path)
        format, version = header["format"], header["version"]
        if format == our_format and version in range(1, our_version + 1):
            return build(header, content)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not {what}, or is damaged") from error
    if format != our_format:
        raise ValueError(f"{path} is not {what}: its format is {format!r}")
    theirs, ours = (f"{format!r} version {number}" for number in (version, our_version))
    raise ValueError(f"{path} is {theirs}, and this mcjax reads {ours}: upgrade mcjax")
