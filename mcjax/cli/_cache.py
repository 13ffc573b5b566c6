"""What one run of a command leaves for the next: compiled programs, and patterns found by search.

JAX writes its cache in place, never mends a damaged entry, and bounds it only under a lock. So each
run gives it a private folder, with links to the sound entries, and then publishes what is new.
An entry's name ends in a digest of its content.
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

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from mcjax._support.files import replacing
from mcjax.cli._compiler import configured

MOST_BYTES = 2**26


@contextmanager
def kept(wanted: bool) -> Iterator[Path | None]:
    """A folder whose files are there again in the next run. JAX's cache is in it, unless the user
    has chosen another place or none. Nothing that goes wrong here stops the run."""
    with ExitStack() as stack:
        private = None
        if wanted and jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
            with suppress(OSError, RuntimeError):  # the latter if there is no home folder
                private = stack.enter_context(_borrowed(_folder()))
        if private and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            stack.enter_context(_compiling_into(private))
        yield private


@contextmanager
def _compiling_into(folder: Path) -> Iterator[None]:
    reset_cache()
    try:
        with configured(
            jax_compilation_cache_dir=str(folder),
            jax_compilation_cache_max_size=-1,
            jax_persistent_cache_min_compile_time_secs=0.0,
            jax_persistent_cache_enable_xla_caches=None,  # they put the folder's name in each key
        ):
            yield
    finally:
        reset_cache()


def _folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (base if base.is_absolute() else Path.home() / ".cache") / "mcjax" / "compiled"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("the entries are machine code, which no one else may write")
    return folder


@contextmanager
def _borrowed(folder: Path) -> Iterator[Path]:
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
            old.update(os.listdir(private))  # one may be half written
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
    """Machines with different processors may share a home folder."""
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    features = re.search(r"^(flags|Features).*", text, re.MULTILINE)
    return hashlib.sha256((features[0] if features else platform.node()).encode()).hexdigest()[:8]


def _trim(folder: Path) -> None:
    """Keep the newest."""
    entries = [(entry.stat(), entry) for entry in folder.iterdir() if entry.is_file()]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            entry.unlink(missing_ok=True)
