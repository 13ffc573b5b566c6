"""Files cut or corrupted at random give a true prefix of their samples, or one line of error."""

import hashlib
import os
import re
import tarfile
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from mcjax.io import read

from helpers.recorders import (
    CONTAINERS,
    PAIRS,
    SIGNAL,
    add_matlab_string,
    kiwi,
    quantise,
    refusal,
    save_sigmf,
)

TRIES = int(os.environ.get("MCJAX_DAMAGE_TRIES", 60))
COUNTS = quantise(PAIRS, "<i2")


def write_wav(*arguments, **options):
    pytest.importorskip("soundfile").write(*arguments, **options)


def write_sigmf(path, **fields):
    captures = [{"sample_start": 0}, {"sample_start": 100}]
    return save_sigmf(path.with_suffix(".sigmf-meta"), COUNTS.data, "ci16_le", captures, **fields)


def write_archive(path):
    meta = write_sigmf(path.with_name("inner"))
    is_zip = path.suffix == ".zip"
    with zipfile.ZipFile(path, "w") if is_zip else tarfile.open(path, "w:gz") as archive:
        for file in meta, meta.with_suffix(".sigmf-data"):
            os.utime(file, (1e9, 1e9))
            (archive.write if is_zip else archive.add)(file, file.name)


def write_struct(path):
    scipy.io.savemat(path, {"capture": {"x": SIGNAL, "name": "one"}, "fs": 1.0})
    add_matlab_string(path)


def write_checked_hdf5(path):
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("x", data=SIGNAL, fletcher32=True)


def write_text(template):
    rows = (template.format(t=n / 1000, x=x, y=y) for n, (x, y) in enumerate(PAIRS))
    text = "# Sample rate: 1 kHz\ntime,I,Q\n" + "\n".join(rows) + "\n"
    return lambda path: path.write_text(text)


WRITERS = {
    "x.cs16": COUNTS.tofile,
    "x.wav": lambda path: write_wav(path, COUNTS, 8000),
    "24.wav": lambda path: write_wav(path, PAIRS, 8000, "PCM_24", format="WAVEX"),
    "rf64.wav": lambda path: write_wav(path, PAIRS, 8000, "DOUBLE", format="RF64"),
    "ulaw.wav": lambda path: write_wav(path, PAIRS, 8000, "ULAW"),
    "kiwi.wav": lambda path: path.write_bytes(kiwi(COUNTS.tobytes())),
    "x.sigmf-meta": write_sigmf,
    "x.sigmf-data": write_sigmf,
    "sha.sigmf-data": lambda path: write_sigmf(path, sha512=hashlib.sha512(COUNTS).hexdigest()),
    "x.sigmf.gz": write_archive,
    "x.sigmf.zip": write_archive,
    "x.npy": lambda path: np.save(path, SIGNAL),
    **{
        name: lambda path, save=save: save(path, x=SIGNAL, fs=1.0)
        for name, save in CONTAINERS.items()
    },
    "v4.mat": lambda path: scipy.io.savemat(path, {"x": SIGNAL}, format="4"),
    "struct.mat": write_struct,
    "checked.h5": write_checked_hdf5,
    "exponents.csv": write_text("{t:.3e},{x:.4e},{y:.4e}"),
    "decimals.csv": write_text("{t:.3f},{x:.5f},{y:.5f}"),
}
NAMES = list(WRITERS)
# A checksum covers these, so any change shows. Elsewhere a changed sample is just another sample.
CHECKED = {"sha.sigmf-data", "x.sigmf.gz", "x.sigmf.zip", "stored.npz", "deflated.npz", "v7.mat"}
CHECKED |= {"checked.h5"}
# docs/files.md promises to recover these when they are cut. The numbers are bytes in a sample.
FRAMES = {"x.cs16": 4, "x.sigmf-data": 4}
FRAMES |= {"x.wav": 4, "24.wav": 6, "rf64.wav": 16, "ulaw.wav": 2, "kiwi.wav": 4}
RECOVERED = {*FRAMES, "exponents.csv", "decimals.csv"}


def outcome(path):
    """The samples, or None after a proper refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            samples, message = read(path, iq=True)[0], f"{path}"
        except ValueError as error:
            samples, message = None, str(error)
    for line in [message, *(str(warning.message) for warning in caught)]:
        assert line.startswith(str(path))
        assert "\n" not in line
    return samples


def damaged(tmp_path, name, damage):
    """The truth, and what each try reads or None. Half of the places are near an end."""
    path = tmp_path / name
    WRITERS[name](path)
    contents = path.read_bytes()
    truth = read(path, iq=True)[0]
    random = np.random.default_rng(0)
    for turn in range(TRIES):
        near = int(random.integers(min(len(contents), 256)))
        place = [near, len(contents) - 1 - near, *random.integers(len(contents), size=2)][turn % 4]
        path.write_bytes(damage(contents, place, random))
        yield place, truth, outcome(path)


def cut(data, place, _):
    return data[:place]


def sample_ends(name, contents):
    """The byte by which each sample is complete, in a file of a format that survives a cut."""
    if name.endswith("csv"):
        return np.array([row.end() for row in re.finditer(rb"(?m)^\d.*", contents)])
    runs = [(0, len(contents))]
    if name.endswith("wav"):
        chunks = re.finditer(rb"(?s)data(....)", contents)
        runs = [(chunk.end(), int.from_bytes(chunk[1], "little")) for chunk in chunks]
    frame = FRAMES[name]
    most = len(PAIRS)  # RF64 states its true size elsewhere
    return np.hstack([at + frame * np.arange(1, min(size // frame, most) + 1) for at, size in runs])


@pytest.mark.parametrize("name", NAMES)
def test_a_cut_file_gives_a_true_prefix(tmp_path, name):
    for place, truth, samples in damaged(tmp_path, name, cut):
        if samples is None:
            continue
        is_lone_row = name.endswith("csv") and len(samples) == 1  # with none to compare it to
        assert is_lone_row or np.array_equal(samples, truth[: len(samples)]), place


@pytest.mark.parametrize("name", [name for name in NAMES if name in RECOVERED])
def test_a_cut_capture_gives_every_sample_that_is_intact(tmp_path, name):
    WRITERS[name](tmp_path / name)
    ends = sample_ends(name, (tmp_path / name).read_bytes())
    assert len(ends) == len(PAIRS)
    for place, truth, samples in damaged(tmp_path, name, cut):
        intact = np.count_nonzero(ends <= place)
        if intact:
            assert samples is not None, place
            assert np.array_equal(samples, truth[:intact]), place


@pytest.mark.parametrize("name", NAMES)
def test_a_corrupt_file_is_refused_where_it_can_show(tmp_path, name):
    def flip(data, place, random):
        return data[:place] + bytes([data[place] ^ random.integers(1, 256)]) + data[place + 1 :]

    for place, truth, samples in damaged(tmp_path, name, flip):
        if samples is None:
            continue
        wrong = np.count_nonzero(samples[: len(truth)] != truth[: len(samples)])
        assert np.isfinite(samples).all()
        if name in CHECKED:
            assert (wrong, len(samples)) == (0, len(truth)), place
        elif name.endswith(("cs16", "wav", "sigmf-data")):  # the header's fields check each other
            assert wrong <= 1, place
            assert len(samples) <= len(truth), place


def test_a_changed_sample_fails_the_checksum_of_a_long_npz(tmp_path):
    np.savez(path := tmp_path / "x.npz", x=np.tile(SIGNAL, 10))
    contents = bytearray(path.read_bytes())
    contents[20_000] ^= 1
    path.write_bytes(contents)
    assert "CRC" in refusal(path)


@pytest.mark.parametrize(("place", "value"), [(176, 0), (176, 14), (176, 99), (145, 8)])
def test_mat_files_that_would_crash_scipy(tmp_path, place, value):
    """A type that is no number's, or a flag that promises an imaginary part."""
    scipy.io.savemat(path := tmp_path / "x.mat", {"x": SIGNAL.real, "fs": 1.0})
    contents = bytearray(path.read_bytes())
    contents[place] = value
    path.write_bytes(contents)
    assert "unknown type" in refusal(path)
