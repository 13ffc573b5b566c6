"""What the commands keep from run to run never breaks one, or changes its result."""

import os
import platform
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import pytest

from mcjax.cli import _cache, _source

from helpers.commands import SAMPLER, X

COMPILED = "/jax/core/compile/backend_compile_duration"
posix = pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache, for a user who has not chosen JAX one of their own."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with _cache.configured(jax_compilation_cache_dir=None):
        _cache.reset_cache()  # or JAX keeps using the suite's own folder
        yield tmp_path / "mcjax" / "compiled"
    _cache.reset_cache()


@pytest.fixture
def events():
    seen = []

    def listen(event, *_, **__):
        seen.append(event)

    jax.monitoring.register_event_listener(listen)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_listener(listen)
    jax.monitoring.unregister_event_duration_listener(listen)


def hits(events, factors=(2, 3), wanted=True):
    """One run of some small programs, and how many of them it found compiled."""
    events.clear()
    with _cache.kept(wanted):
        for factor in factors:
            assert float(jax.jit(lambda x, factor=factor: factor * x)(7.0)) == 7 * factor
    return events.count("/jax/compilation_cache/cache_hits")


def test_the_next_run_compiles_nothing_unless_told_to(folder, events):
    before = dict(jax.config.values)
    assert [hits(events, wanted=False), folder.exists()] == [0, False]
    assert [hits(events), hits(events), hits(events, wanted=False)] == [0, 2, 0]
    assert jax.config.values == before


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_entry_is_compiled_again_and_mended(folder, events, damage):
    hits(events)
    one, other = folder.glob("*-cache")
    content = one.read_bytes()
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    one.write_bytes(
        {"cut": content[:99], "flipped": flipped, "swapped": other.read_bytes()}[damage]
    )
    assert [hits(events), hits(events)] == [1, 2]


def test_an_entry_without_its_time_of_use_does_not_block_new_ones(folder, events):
    hits(events, [2])
    next(folder.glob("*-atime")).unlink()
    assert [hits(events, [3]), hits(events, [3])] == [0, 1]


def test_what_a_stopped_run_wrote_is_not_trusted(folder, events):
    hits(events, [2])
    with suppress(KeyboardInterrupt), _cache.kept(True):
        jax.jit(lambda x, factor=3: factor * x)(7.0)
        raise KeyboardInterrupt
    assert [hits(events), hits(events)] == [1, 2]


def test_no_cache_overrules_a_folder_given_to_jax(folder, events, tmp_path):
    with _cache.configured(jax_compilation_cache_dir=str(theirs := tmp_path / "theirs")):
        assert [hits(events, wanted=False), theirs.exists()] == [0, False]
        assert [hits(events), hits(events), hits(events, wanted=False)] == [0, 2, 0]
    assert not list(folder.glob("*-cache"))


@posix
@pytest.mark.parametrize("level", range(3))
def test_a_folder_that_others_could_alter_is_not_trusted(folder, events, level):
    hits(events)
    (opened := [folder, *folder.parents][level]).chmod(0o777)
    assert hits(events) == 0
    opened.chmod(0o1777)  # others may add to a sticky folder, but not replace what is there
    assert hits(events) == (2 if level else 0)


@posix
def test_a_group_is_trusted_only_if_it_is_the_users_own(folder, events, monkeypatch):
    hits(events)
    folder.parent.chmod(0o775)
    monkeypatch.setattr(Path, "owner", lambda _: "ada")
    for group, found in [("ada", 2), ("staff", 0)]:
        monkeypatch.setattr(Path, "group", lambda _, group=group: group)
        assert hits(events) == found


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the flag is for x86")
@pytest.mark.cpu
def test_jax_keeps_each_kind_of_processor_apart():
    code = """
import jax
from jax._src.lib import xla_client
host = xla_client.get_topology_for_devices(jax.devices("cpu"))  # a part of every entry's key
print(host.fingerprint() if hasattr(host, "fingerprint") else host.serialize())
"""
    here, older = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": flag})
        for flag in ("", "--xla_cpu_max_isa=SSE4_2")
    )
    assert b"sse4.2" in here or here != older


def test_a_cache_that_cannot_be_written_is_still_read(folder, events, monkeypatch):
    hits(events, [2])
    (used,) = folder.glob("*-atime")
    before = used.read_bytes()

    def refuse(path):
        raise PermissionError(path)

    monkeypatch.setattr(_cache, "replacing", refuse)
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert [hits(events), hits(events), used.read_bytes()] == [1, 1, before]
    monkeypatch.setenv("XDG_CACHE_HOME", __file__)
    assert hits(events) == 0


def test_those_longest_unused_go_first(folder, events, monkeypatch):
    hits(events, [2])
    size = max(entry.stat().st_size for entry in folder.iterdir())
    monkeypatch.setattr(_cache, "MOST_BYTES", int(2.5 * size))
    assert [hits(events, [factor]) for factor in (3, 2, 4)] == [0, 1, 0]
    assert [hits(events, [2, 4]), hits(events, [3])] == [2, 0]


@pytest.mark.slow
def test_a_pattern_is_searched_for_once_and_the_terminal_is_told(mcjax, monkeypatch, capsys):
    searches = []
    pattern = _source.Pattern(7, [3, 0, 1])
    monkeypatch.setattr(_source, "searched", lambda *_: searches.append(1) or pattern)
    monkeypatch.setattr(_source.output, "is_interactive", lambda: True)
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    line = "estimate x.npy --fs 1 --period 7 --channels 3"
    first, second, third = mcjax(line), mcjax(line), mcjax(f"{line} --no-cache")
    assert ["searching for a pattern" in out for out in (first, second, third)] == [1, 0, 1]
    assert (len(searches), "offsets 3,0,1" in second) == (2, True)
    assert "compiling and solving" in second
    (saved,) = Path(os.environ["XDG_CACHE_HOME"]).rglob("pattern-*")
    saved.write_bytes(saved.read_bytes().replace(b"3", b"5"))
    assert ("offsets 3,0,1" in mcjax(line), len(searches)) == (True, 3)


def test_the_usual_pattern_is_what_the_search_finds():
    assert _source.searched(jax.random.key(0), 51, 12) == _source.USUAL


@pytest.mark.slow
def test_another_length_compiles_nothing_new(mcjax, events):
    np.save("shorter.npy", X[:5000])
    mcjax(f"estimate x.npy --fs 1 {SAMPLER}")
    events.clear()
    mcjax(f"estimate shorter.npy --fs 2 {SAMPLER}")
    assert COMPILED not in events
    jax.jit(lambda x: x)(1)
    assert COMPILED in events
