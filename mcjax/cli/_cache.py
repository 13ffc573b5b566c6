"""The command line's disk cache, of compiled programs and of patterns found by search.

JAX writes cache entries in place, never repairs a damaged one, and limits the cache's size only
under a lock. So JAX is not given the shared folder. Each run gets a temporary folder with links to
the intact entries, and what it adds there is copied to the shared folder at the end.

A shared entry is named HOST.NAME.DIGEST: the kind of processor, JAX's name, and a checksum.
"""

import hashlib
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from mcjax._support.files import replacing

MOST_BYTES = 2**26


@contextmanager
def kept(wanted: bool) -> Iterator[Path | None]:
    """Yield a folder whose files persist to the next run, or None if there is no cache.

    JAX's compilation cache goes in it too, unless the user has moved or disabled that. A failure of
    the cache never stops the run.
    """
    with ExitStack() as stack:
        private = None
        if wanted and jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
            with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
                private = stack.enter_context(_working_copy(_shared_folder()))
        if private and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            stack.enter_context(_compiling_into(private))
        yield private


@contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """Change JAX's settings within the block only, so that a caller of `main` keeps its own."""
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@contextmanager
def _compiling_into(folder: Path) -> Iterator[None]:
    reset_cache()
    try:
        with configured(
            jax_compilation_cache_dir=str(folder),
            jax_compilation_cache_max_size=-1,
            jax_persistent_cache_min_compile_time_secs=0.0,
            jax_persistent_cache_enable_xla_caches=None,  # these put the folder's name in each key
        ):
            yield
    finally:
        reset_cache()


def _shared_folder() -> Path:
    """The user's cache folder, created if need be. It is refused if others can write to it."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (base if base.is_absolute() else Path.home() / ".cache") / "mcjax" / "compiled"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("the entries are machine code, which no one else may write")
    return folder


@contextmanager
def _working_copy(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder that mirrors `folder`, and copy its new files back on exit."""
    host = _host()
    with tempfile.TemporaryDirectory(prefix="mcjax-", ignore_cleanup_errors=True) as name:
        private, old = Path(name), set()
        for entry in filter(Path.is_file, folder.glob(f"{host}.*.*")):
            with suppress(OSError):
                original = entry.stem.removeprefix(f"{host}.")
                if entry.suffix != _digest(original, entry.read_bytes()):
                    entry.unlink()
                elif original not in old:
                    (os.symlink if os.name == "posix" else shutil.copy)(entry, private / original)
                    old.add(original)
        try:
            yield private
        except KeyboardInterrupt:
            old.update(os.listdir(private))  # publish nothing: a file may be half written
            raise
        finally:
            with suppress(OSError, ValueError):
                for new in set(os.listdir(private)) - old:
                    content = (private / new).read_bytes()
                    with replacing(folder / f"{host}.{new}{_digest(new, content)}") as scratch:
                        scratch.write_bytes(content)
            with suppress(OSError):
                _trim(folder)


def _digest(name: str, content: bytes) -> str:
    return f".{hashlib.sha256(name.encode() + content).hexdigest()[:16]}"


def _host() -> str:
    """A hash of the CPU's features, since machines with different CPUs may share a home folder."""
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    features = re.search(r"^(flags|Features).*", text, re.MULTILINE)
    return hashlib.sha256((features[0] if features else platform.node()).encode()).hexdigest()[:8]


def _trim(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.iterdir() if entry.is_file()]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            entry.unlink(missing_ok=True)
