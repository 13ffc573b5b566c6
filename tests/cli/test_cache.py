"""What the commands keep from run to run never breaks one, or changes its result."""

import os
import sys

import jax
import numpy as np
import pytest

from mcjax.cli import _cache, _source

from helpers.commands import SAMPLER, X

COMPILED = "/jax/core/compile/backend_compile_duration"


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
    one, other = folder.iterdir()
    content = one.read_bytes()
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    one.write_bytes(
        {"cut": content[:99], "flipped": flipped, "swapped": other.read_bytes()}[damage]
    )
    assert [hits(events), hits(events)] == [1, 2]


def test_other_processors_and_other_users_are_not_trusted(folder, events, monkeypatch):
    hits(events)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(_cache, "_host", lambda: "another")
        assert hits(events) == 0
    assert hits(events) == 2
    folder.chmod(0o777)
    assert hits(events) == 0


def test_a_cache_that_cannot_be_written_is_still_read(folder, events, monkeypatch):
    hits(events, [2])

    def refuse(path):
        raise PermissionError(path)

    monkeypatch.setattr(_cache, "replacing", refuse)
    assert [hits(events), hits(events)] == [1, 1]
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    assert hits(events) == 0


def test_the_oldest_go_first(folder, events, monkeypatch):
    hits(events, [2])
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(_cache, "MOST_BYTES", 2.5 * oldest.stat().st_size)
    assert [hits(events, [3, 4]), hits(events, [3, 4]), oldest.exists()] == [0, 2, False]


@pytest.mark.slow
def test_a_pattern_is_searched_for_once_and_the_terminal_is_told(mcjax, monkeypatch, capsys):
    searches = []
    pattern = _source.Pattern(7, [3, 0, 1])
    monkeypatch.setattr(_source, "searched", lambda *_: searches.append(1) or pattern)
    monkeypatch.setattr(_source.options, "is_interactive", lambda: True)
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    line = "estimate x.npy --fs 1 --period 7 --channels 3"
    first, second, third = mcjax(line), mcjax(line), mcjax(f"{line} --no-cache")
    assert ["searching for a pattern" in out for out in (first, second, third)] == [1, 0, 1]
    assert (len(searches), "offsets 3,0,1" in second) == (2, True)
    assert "compiling and solving" in second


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
