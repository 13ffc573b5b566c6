"""The suite's own cache of compiled programs."""

import os

from jax._src.compilation_cache import compress_executable

from helpers.compilation_cache import tidy

ENTRY = compress_executable(bytes(range(256)))


def kept(folder):
    return sorted(entry.name for entry in folder.glob("*-cache"))


def test_half_written_entries_go(tmp_path):
    tidy(tmp_path)
    for name, content in {"whole": ENTRY, "cut": ENTRY[:-9], "empty": b""}.items():
        (tmp_path / f"{name}-cache").write_bytes(content)
    tidy(tmp_path)
    assert kept(tmp_path) == ["whole-cache"]


def test_the_longest_unused_go_first(tmp_path):
    for name, read, written in [("a", 9, 1), ("b", 2, 2), ("c", 3, 3)]:
        (entry := tmp_path / f"{name}-cache").write_bytes(ENTRY)
        os.utime(entry, (read, written))
    tidy(tmp_path, 2 * len(ENTRY))
    assert kept(tmp_path) == ["a-cache", "c-cache"]
