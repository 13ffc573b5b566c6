"""The command line's disk cache, of compiled programs and of patterns found by search.

JAX stores the programs for each kind of processor, and evicts those longest unused. It does not ask
who may write to the folder, and never replaces a damaged entry, so those two checks are here.
"""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from platformdirs import user_cache_path

from mcjax._support.files import replacing

MOST_BYTES = 2**26


@contextmanager
def kept(wanted: bool) -> Iterator[Path | None]:
    """Yield a folder whose files named `*cache` persist to the next run, or None for no cache.

    JAX's compilation cache goes in it too, unless the user has moved or disabled that. A failure of
    the cache never stops the run.
    """
    folder = None
    settings: dict[str, object] = {}
    if not wanted:
        settings["jax_enable_compilation_cache"] = False
    elif jax.config.values["jax_enable_compilation_cache"]:
        with suppress(OSError, KeyError, RuntimeError):  # RuntimeError: there is no home folder
            folder = _without_damage(_private_folder())
    if folder and not jax.config.values["jax_compilation_cache_dir"]:
        settings = {
            "jax_compilation_cache_dir": str(folder),
            # Under a limit, JAX writes to the folder even to read from it.
            "jax_compilation_cache_max_size": MOST_BYTES if os.access(folder, os.W_OK) else -1,
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            "jax_persistent_cache_enable_xla_caches": None,  # the limit would not cover these
        }
    try:
        with configured(**settings):
            reset_cache()  # JAX reads its cache's settings only once
            yield folder
    finally:
        reset_cache()
    if folder:  # not after a run that was stopped, which may have left an entry half written
        with suppress(OSError, ValueError), replacing(folder / "digests") as scratch:
            scratch.write_bytes(b"".join(map(_digest, folder.glob("*cache"))))


@contextmanager
def configured(**settings: object) -> Iterator[None]:
    """Change JAX's settings within the block only, so that a caller of `main` keeps its own."""
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        yield


def _private_folder() -> Path:
    """The cache folder, created if need be. It is refused if anyone else could alter it."""
    folder = (user_cache_path("mcjax", appauthor=False) / "compiled").resolve()
    for path in (*reversed(folder.parents), folder):
        path.mkdir(0o700, exist_ok=True)
        if os.name == "posix" and _is_shared(path, is_parent=path != folder):
            raise PermissionError("the entries are machine code, which no one else may write")
    return folder


def _is_shared(path: Path, is_parent: bool) -> bool:
    status = path.stat()
    mode = status.st_mode
    # A group named after its owner is theirs alone. In a sticky folder, only owners may rename.
    is_open = mode & stat.S_IWOTH or (mode & stat.S_IWGRP and path.group() != path.owner())
    is_sticky = is_parent and mode & stat.S_ISVTX
    return status.st_uid not in (0, os.getuid()) or bool(is_open and not is_sticky)


def _without_damage(folder: Path) -> Path:
    """Delete each entry that is not as a finished run left it."""
    digests = (folder / "digests").read_bytes() if (folder / "digests").exists() else b""
    for entry in folder.glob("*cache"):
        # JAX notes each program's last use in a second file, and cannot evict if one is missing.
        used = entry.with_name(entry.name.replace("-cache", "-atime"))
        with suppress(FileNotFoundError):  # another run has evicted it
            if _digest(entry) not in digests or not used.exists():
                entry.unlink()
                used.unlink()
    return folder


def _digest(entry: Path) -> bytes:
    return hashlib.sha256(entry.name.encode() + entry.read_bytes()).digest()
