"""HDF5 arrays that are stored elsewhere: behind links, or in the sources of a virtual dataset."""

import gc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mcjax.io import open_recording, read

from helpers.recorders import FS, SIGNAL, refusal, save_hdf5, streamed

HALVES = {"a.h5": SIGNAL[:120], "b.h5": SIGNAL[120:]}


@pytest.fixture(autouse=True, scope="module")
def collected():
    """HDF5 crashes at exit if a virtual dataset is still held, as by the traceback of a refusal.
    Python would collect those first, but conftest.py stops it."""
    yield
    gc.collect()


def save_virtual(path, sources, length=240):
    layout = h5py.VirtualLayout((length,), complex)
    for index, source in enumerate(sources):
        layout[120 * index : 120 * (index + 1)] = h5py.VirtualSource(source, "x", (120,))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("x", layout)
    return path


@pytest.fixture
def virtual(tmp_path):
    for name, half in HALVES.items():
        save_hdf5(tmp_path / name, x=half)
    return save_virtual(tmp_path / "all.h5", HALVES)


def test_a_virtual_dataset_is_read_and_lists_its_sources(virtual):
    recording = open_recording(virtual)
    assert_array_equal(streamed(recording)[0], SIGNAL)
    assert [path.name for path in recording.sources] == ["all.h5", *HALVES]


def test_a_recording_is_read_after_the_working_folder_changes(virtual, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", SIGNAL)
    recordings = open_recording("all.h5"), open_recording("x.npy")
    assert [str(path) for path in recordings[0].sources] == ["all.h5", *HALVES]
    monkeypatch.chdir(tmp_path.parent)
    for recording in recordings:
        assert_array_equal(streamed(recording)[0], SIGNAL)


def test_a_source_may_be_in_the_same_file(tmp_path):
    with h5py.File(path := save_virtual(tmp_path / "x.h5", [".", "."]), "a") as file:
        file.move("x", "twice")
        file["x"] = SIGNAL[:120]
    assert_array_equal(read(path, variable="twice")[0], np.tile(SIGNAL[:120], 2))


def test_a_missing_source_is_refused(virtual, tmp_path):
    save_hdf5(tmp_path / "b.h5", y=SIGNAL)
    assert "b.h5 lacks x" in refusal(virtual)
    for damaged in ((tmp_path / "b.h5").read_bytes()[:1000], b"not HDF5"):
        (tmp_path / "b.h5").write_bytes(damaged)
        assert "b.h5 cannot be opened" in refusal(virtual)
    (tmp_path / "b.h5").unlink()
    assert "b.h5 is missing" in refusal(virtual)
    assert "damaged" not in refusal(virtual)
    save_virtual(tmp_path / "inner.h5", ["b.h5"], 120)
    assert "b.h5 is missing" in refusal(save_virtual(virtual, ["a.h5", "inner.h5"]))
    assert "damaged" in refusal(save_virtual(virtual, ["a.h5", "."]))  # it draws on itself


def test_sources_are_found_where_hdf5_finds_them(virtual, tmp_path, monkeypatch):
    save_virtual(virtual, [tmp_path / "gone" / "a.h5", "b.h5"])
    assert_array_equal(read(virtual)[0], SIGNAL)
    (other := tmp_path / "other").mkdir()
    (tmp_path / "b.h5").rename(other / "b.h5")
    with monkeypatch.context() as patch:
        patch.chdir(other)
        assert_array_equal(read(virtual)[0], SIGNAL)
    monkeypatch.setenv("HDF5_VDS_PREFIX", str(other))
    assert_array_equal(read(virtual)[0], SIGNAL)


def test_parts_that_nothing_fills_are_dropped_or_refused(virtual, tmp_path):
    with pytest.warns(RuntimeWarning, match="last 60 samples of x, which were never written"):
        assert_array_equal(read(save_virtual(tmp_path / "longer.h5", HALVES, 300))[0], SIGNAL)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("x", (120,), complex, chunks=(60,))[:60] = SIGNAL[120:180]
    with pytest.warns(RuntimeWarning, match="last 60 samples"):
        assert_array_equal(read(virtual)[0], SIGNAL[:180])
    assert "a gap after sample 59" in refusal(save_virtual(virtual, ["b.h5", "a.h5"]))


def test_a_source_that_is_too_short_is_refused(virtual, tmp_path):
    save_hdf5(tmp_path / "b.h5", x=SIGNAL[:60])
    refusal(virtual)


def test_a_numbered_series_of_sources(tmp_path):
    for index, half in enumerate(HALVES.values()):
        save_hdf5(tmp_path / f"part{index}.h5", x=half.real)
    space, endless = h5py.h5s.create_simple((0,), (h5py.h5s.UNLIMITED,)), h5py.h5s.UNLIMITED
    space.select_hyperslab((0,), (endless,), (120,), (120,))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"part%b.h5", b"x", h5py.h5s.create_simple((120,)))
    with h5py.File(path := tmp_path / "all.h5", "w") as file:
        h5py.h5d.create(file.id, b"x", h5py.h5t.NATIVE_DOUBLE, space, dcpl=properties)
    assert_array_equal(read(path)[0], SIGNAL.real)


@pytest.fixture
def linked(tmp_path):
    save_hdf5(tmp_path / "other.h5", **{"run/x": -SIGNAL, "run/fs": 8000.0})
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["raw/x"] = SIGNAL
        file["raw/x"].attrs["fs"] = FS
        file["second"], file["soft"] = file["raw/x"], h5py.SoftLink("/raw/x")
        file["group"], file["raw/root"] = h5py.SoftLink("/raw"), h5py.SoftLink("/")
        file["outside"] = h5py.ExternalLink("other.h5", "/run")
        file["lost"] = h5py.ExternalLink("gone.h5", "/x")
    return path


@pytest.mark.parametrize("variable", [None, "second", "/soft", "group/x", "raw/root/soft"])
def test_an_array_answers_to_each_of_its_names(linked, variable):
    np.testing.assert_equal(read(linked, variable=variable), (SIGNAL, FS))


def test_external_links(linked, tmp_path):
    recording = open_recording(linked, variable="outside/x")
    np.testing.assert_equal((streamed(recording)[0], recording.fs), (-SIGNAL, 8000))
    assert [path.name for path in recording.sources] == ["x.h5", "other.h5"]
    assert "lost is a link to gone.h5" in refusal(linked, variable="lost")
    assert "not among" in refusal(linked, variable="raw/y/z")
    save_hdf5(linked, x=h5py.ExternalLink("other.h5", "/run/x"), fs=FS)
    np.testing.assert_equal(read(linked), (-SIGNAL, FS))


def test_a_source_that_goes_after_opening_is_refused(virtual, tmp_path):
    recording = open_recording(virtual)
    (tmp_path / "b.h5").unlink()
    with pytest.raises(ValueError, match=r"b\.h5 is missing"):
        recording.read()


def test_a_prefix_that_hdf5_does_not_fill_in_finds_nothing(virtual, tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    (tmp_path / "b.h5").rename(tmp_path / "other" / "b.h5")
    monkeypatch.setenv("HDF5_VDS_PREFIX", "${ORIGIN}/other")  # too late, as HDF5 has started
    assert "b.h5 is missing" in refusal(virtual)


def test_a_raw_file_that_is_too_short_is_refused(tmp_path):
    SIGNAL.tofile(raw := tmp_path / "x.raw")
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", SIGNAL.shape, complex, external=[(raw, 0, h5py.h5f.UNLIMITED)])
    assert_array_equal(read(path)[0], SIGNAL)
    SIGNAL[:120].tofile(raw)
    assert "x.raw is missing or too short" in refusal(path)


@pytest.mark.parametrize("kind", ["raw", "virtual", "link"])
def test_a_namesake_in_a_new_working_folder_is_not_read(tmp_path, monkeypatch, kind):
    for folder, x in (("other", -SIGNAL[:120]), ("first", SIGNAL[:120])):
        (tmp_path / folder).mkdir()
        monkeypatch.chdir(tmp_path / folder)
        x.tofile("part") if kind == "raw" else save_hdf5(tmp_path / folder / "part", x=x)
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        if kind == "raw":
            file.create_dataset("x", (120,), complex, external=[("part", 0, x.nbytes)])
        else:
            file["x"] = h5py.ExternalLink("part", "/x")
    recording = open_recording(save_virtual(path, ["part"], 120) if kind == "virtual" else path)
    assert [each.name for each in recording.sources] == ["x.h5", "part"]
    blocks = recording.blocks(60)
    assert_array_equal(next(blocks)[0], x[:60])
    monkeypatch.chdir(tmp_path / "other")
    for attempt in (lambda: next(blocks), lambda: recording.read(0, 60)):
        with pytest.raises(ValueError, match=r"part in the working folder: go back to .*first"):
            attempt()
