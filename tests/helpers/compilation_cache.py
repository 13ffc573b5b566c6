"""Keeps compiled programs from run to run, in `.jax_cache` at the top of the checkout."""

import hashlib
import platform
import re
from contextlib import suppress
from pathlib import Path

from helpers.paths import ROOT

MOST_BYTES = 2**29


def folder():
    """One for each kind of processor, as the entries are machine code."""
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    features = re.search(r"^(flags|Features).*", text, re.MULTILINE)
    host = hashlib.sha256((features[0] if features else platform.node()).encode()).hexdigest()
    return ROOT / ".jax_cache" / host[:8]


def is_whole(entry):
    from jax._src.compilation_cache import decompress_executable  # after conftest.py sets JAX up

    try:
        return bool(decompress_executable(entry.read_bytes()))
    except Exception:  # each compressor has its own
        return False


def tidy(folder, most_bytes=MOST_BYTES):
    """Delete the entries that an interrupted run left half written, which JAX would never replace,
    and those longest unused beyond `most_bytes`."""
    stamp, entries, total = folder / "checked", [], 0
    folder.mkdir(parents=True, exist_ok=True)
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another run may be tidying too
            entries.append((entry.stat(), entry))
    for status, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
        total += status.st_size
        if total > most_bytes or (status.st_mtime >= checked and not is_whole(entry)):
            entry.unlink(missing_ok=True)
