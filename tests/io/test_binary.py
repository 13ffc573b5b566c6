"""Binary formats, written by NumPy, SciPy, soundfile, h5py, sigmf or the standard library."""

import io
import struct
import subprocess
import sys
import tarfile
import tracemalloc
import wave
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from numpy.testing import assert_allclose, assert_array_equal

from mcjax.io import open_recording, read

from helpers.extras import needs_sigmf
from helpers.recorders import (
    CONTAINERS,
    COSETS,
    FS,
    PAIRS,
    SIGNAL,
    quantise,
    refusal,
    save_mat73,
    save_sigmf,
    streamed,
    tolerance,
)


@pytest.fixture(params=CONTAINERS)
def container(request, tmp_path):
    def save(**variables):
        CONTAINERS[request.param](tmp_path / request.param, **variables)
        return tmp_path / request.param

    return save


@pytest.mark.parametrize(
    ("extensions", "dtype"),
    [
        ("cu8 complex16u", "u1"),
        ("cs8 complex16s sc8 C8", "i1"),
        ("cu16 complex32u", "<u2"),
        ("cs16 complex32s sc16 C16", "<i2"),
        ("cs32", "<i4"),
        ("cf32 cfile complex fc32", "<f4"),
        ("cf64 fc64", "<f8"),
    ],
)
def test_raw_by_extension(tmp_path, extensions, dtype):
    for extension in extensions.split():
        quantise(PAIRS, dtype).tofile(path := tmp_path / f"x.{extension}")
        x, fs = read(path)
        assert (x.dtype, fs) == (np.complex128, None)
        half_step = (0.5 + 0.5j) / 128 * (dtype == "u1")  # an RTL-SDR's zero is 127.5
        assert_allclose(x - half_step, SIGNAL, rtol=0, atol=tolerance(dtype))


def test_raw_by_format(tmp_path):
    np.array([-32768, 0, 16384, 32767], ">i2").tofile(path := tmp_path / "x.bin")
    x, fs = read(path, format="ri16_be", fs="2.4M")
    assert (x.tolist(), fs) == ([-1, 0, 0.5, 32767 / 32768], 2.4e6)
    assert read(path, format="ri16_be", iq=True)[0][0] == -1 + 0j
    assert "--format" in refusal(path)


def test_raw_cosets_are_interleaved(tmp_path):
    COSETS.T.tofile(path := tmp_path / "y.cf64")
    assert_array_equal(streamed(open_recording(path, cosets=3)), COSETS)
    assert_array_equal(read(path, format="f64", cosets=3, iq=True)[0], COSETS)
    with pytest.warns(RuntimeWarning, match="if it does hold cf64 in each of 7 channels"):
        read(path, cosets=7)
    assert "--layout" in refusal(path, cosets=3, layout="channels-first")


def test_ranges_work_as_slices(tmp_path):
    SIGNAL.tofile(path := tmp_path / "x.cf64")
    recording = open_recording(path)
    for start, stop in [(0, 1), (17, 101), (230, 999), (-5, None), (9, 3)]:
        assert_array_equal(recording.read(start, stop), SIGNAL[None, start:stop])
    assert [block.shape for block in recording.blocks(100)] == [(1, 100), (1, 100), (1, 40)]


def test_a_bad_sample_is_located(tmp_path):
    y = COSETS.copy()
    y[2, 41] = np.nan
    np.save(path := tmp_path / "y.npy", y)
    with pytest.raises(ValueError, match=r"sample 41 of channel 2 .* is NaN"):
        streamed(open_recording(path, cosets=3))
    assert_array_equal(read(path, channel=1)[0], y[1])


def test_missing_empty_and_shrunken_files(tmp_path):
    path = tmp_path / "x.cf64"
    with pytest.raises(FileNotFoundError):
        read(path)
    path.touch()
    assert "empty" in refusal(path)
    assert "folder" in refusal(tmp_path)
    SIGNAL.tofile(path)
    recording = open_recording(path)
    SIGNAL[:5].tofile(path)
    with pytest.raises(ValueError, match="truncated"):
        recording.read()


@pytest.mark.parametrize("format", ["wav", "npy", "npz", "mat", "h5", "sigmf", "csv"])
def test_other_bytes_are_refused(tmp_path, format):
    SIGNAL.tofile(path := tmp_path / "x.bin")
    assert "format" in refusal(path, format=format)


@pytest.mark.parametrize("format", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize(
    ("subtype", "bits"),
    [("PCM_U8", 8), ("PCM_16", 16), ("PCM_24", 24), ("PCM_32", 32), ("FLOAT", 24), ("DOUBLE", 53)],
)
def test_wav(tmp_path, format, subtype, bits):
    soundfile = pytest.importorskip("soundfile")
    soundfile.write(path := tmp_path / "x.wav", PAIRS, int(FS), subtype, format=format)
    recording = open_recording(path, iq=True)
    assert (recording.fs, recording.samples, recording.is_complex) == (FS, 240, True)
    assert_allclose(streamed(recording)[0], SIGNAL, rtol=0, atol=3 / 2**bits)
    path.write_bytes(path.read_bytes()[:-48])
    with pytest.warns(RuntimeWarning, match="cut short"):
        x, _ = read(path, iq=True)
    assert_allclose(
        x,
        SIGNAL[: -192 // {"FLOAT": 32, "DOUBLE": 64}.get(subtype, bits)],
        rtol=0,
        atol=3 / 2**bits,
    )


def test_stereo_needs_a_choice(tmp_path):
    scipy.io.wavfile.write(path := tmp_path / "x.wav", int(FS), PAIRS)
    assert all(flag in refusal(path) for flag in ["--channel", "--iq", "--cosets"])
    assert_array_equal(read(path, channel="1")[0], PAIRS[:, 1])
    assert_array_equal(read(path, cosets=2)[0], PAIRS.T)
    assert "one of 0, 1" in refusal(path, channel=2)
    assert "3 cosets" in refusal(path, cosets=3)
    assert "--variable" in refusal(path, variable="x")
    with pytest.raises(ValueError, match="drop one"):
        read(path, channel=0, iq=True)


def test_wav_written_to_a_pipe(tmp_path):
    scipy.io.wavfile.write(path := tmp_path / "x.wav", int(FS), np.int16([1, 2, 3]))
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = struct.pack("<I", 0xFFFFFFFF)
    path.write_bytes(data)
    assert_array_equal(read(path)[0] * 32768, [1, 2, 3])


@pytest.mark.parametrize(("dtype", "name"), [("u1", "ru8"), ("i2", "ri16_le"), ("i4", "ri32_le")])
def test_integers_scale_alike_everywhere(tmp_path, container, dtype, name):
    expected = np.array([-1, -0.5, 0, 0.25])
    counts = quantise(expected, dtype)
    counts.tofile(tmp_path / f"x.{name}")
    np.save(tmp_path / "x.npy", counts)
    scipy.io.wavfile.write(tmp_path / "x.wav", 8000, counts)
    save_sigmf(tmp_path / "x.sigmf-meta", counts.data, name)
    container(x=counts)
    for path in tmp_path.iterdir():
        assert_array_equal(read(path)[0], expected, err_msg=path.name)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("transposed", [False, True])
def test_cosets_in_either_axis_order(tmp_path, container, order, transposed):
    y = np.asarray(COSETS.T if transposed else COSETS, order=order)
    np.save(tmp_path / "y.npy", y.astype(">c16"))
    for path in tmp_path / "y.npy", container(y=y):
        recording = open_recording(path, cosets=3)
        assert_array_equal(streamed(recording), COSETS)
        assert_array_equal(recording.read(11, 30), COSETS[:, 11:30])
        assert "3 channels" in refusal(path)


def test_the_coset_axis_may_be_the_longer(container):
    assert_array_equal(read(container(y=COSETS), cosets=80)[0], COSETS.T)


def test_a_square_array_needs_a_layout(container):
    path = container(y=(y := COSETS[:, :3]))
    assert "--layout" in refusal(path, cosets=3)
    assert_array_equal(read(path, cosets=3, layout="channels-first")[0], y)
    assert_array_equal(read(path, cosets=3, layout="channels-last")[0], y.T)


@pytest.mark.parametrize("shape", [(240,), (240, 1), (1, 240), (1, 1, 240)])
def test_variables(container, shape):
    recording = open_recording(container(x=SIGNAL.reshape(shape), Fs=48_000, fc=1e8, gain=3.0))
    assert (recording.fs, recording.center) == (FS, 1e8)
    assert_array_equal(streamed(recording, 100)[0], SIGNAL)


def test_doubtful_variables(container):
    path = container(a=SIGNAL, b=PAIRS, fs=1.0, sample_rate=2.0)
    assert "a, b; choose one with --variable" in refusal(path)
    assert "a, b" in refusal(path, variable="c")
    assert "--fs" in refusal(path, variable="a")
    assert_array_equal(read(path, variable="b", iq=True, fs=3)[0], SIGNAL)
    assert "--fs" in refusal(container(x=SIGNAL, fs=-1.0))
    assert "no numeric array" in refusal(container(fs=1.0))
    assert "one axis or two" in refusal(container(x=np.zeros((2, 3, 4))))


def test_truncated_arrays(tmp_path, container):
    np.save(tmp_path / "x.npy", SIGNAL)
    for path in tmp_path / "x.npy", container(x=SIGNAL):
        path.write_bytes(path.read_bytes()[:-100])
        assert "truncated" in refusal(path)


def test_pickles_are_not_loaded(tmp_path):
    objects = np.array([{}, {}])
    np.save(tmp_path / "x.npy", objects)
    assert "never loaded" in refusal(tmp_path / "x.npy")
    np.savez(tmp_path / "x.npz", x=SIGNAL, settings=objects, fs=np.array(None))
    assert read(tmp_path / "x.npz")[1] is None
    assert "not among" in refusal(tmp_path / "x.npz", variable="settings")


def test_the_matlab_class_decides_the_scale(tmp_path):
    """MATLAB stores a double array of whole numbers in the smallest type that holds them."""
    path, class_byte = tmp_path / "x.mat", 144
    scipy.io.savemat(path, {"x": np.int16([1, -2, 3])})
    data = bytearray(path.read_bytes())
    data[class_byte] = 6  # mxDOUBLE_CLASS
    path.write_bytes(data)
    assert_array_equal(read(path)[0], [1, -2, 3])

    scipy.io.savemat(path, {"x": np.array([16384 - 8192j, 0])})
    data = bytearray(path.read_bytes())
    data[class_byte] = 10  # mxINT16_CLASS
    path.write_bytes(data)
    assert_array_equal(read(path)[0], [0.5 - 0.25j, 0])
    save_mat73(path, x=np.array([(16384, -8192), (0, 0)], [("real", "i2"), ("imag", "i2")]))
    assert_array_equal(read(path)[0], [0.5 - 0.25j, 0])


@pytest.mark.parametrize("number", ["f32", "f64", "i8", "u8", "i16", "u16", "i32", "u32"])
def test_every_sigmf_datatype(tmp_path, number):
    for order, suffix in [("<", "_le"), (">", "_be")] if number[1:] != "8" else [("", "")]:
        dtype = f"{order}{number[0]}{int(number[1:]) // 8}"
        data = quantise(PAIRS, dtype).tobytes()
        path = save_sigmf(tmp_path / "c.sigmf-meta", data, f"c{number}{suffix}", num_channels=3)
        y, _ = read(path, cosets=3)
        assert_allclose(y.T.ravel(), SIGNAL, rtol=0, atol=tolerance(dtype))
        path = save_sigmf(tmp_path / "r.sigmf-meta", data, f"r{number}{suffix}")
        assert_allclose(read(path)[0], PAIRS.ravel(), rtol=0, atol=tolerance(dtype))


@needs_sigmf
def test_sigmf_as_its_own_library_writes_it(tmp_path):
    sigmf = pytest.importorskip("sigmf")
    SIGNAL.astype("<c8").tofile(data := tmp_path / "a.b.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:sample_rate": FS}
    written = sigmf.SigMFFile(data_file=str(data), global_info=fields)
    written.add_capture(0, {"core:frequency": 915e6})
    (meta := tmp_path / "a.b.sigmf-meta").write_text(written.dumps())
    written.archive(str(archive := tmp_path / "packed.sigmf"))
    for path, sources in [(data, {data, meta}), (meta, {data, meta}), (archive, {archive})]:
        recording = open_recording(path)
        assert (recording.fs, recording.center, set(recording.sources)) == (FS, 915e6, sources)
        assert_array_equal(streamed(recording)[0], SIGNAL.astype("c8"))

    data.write_bytes(data.read_bytes()[:-8])
    assert "checksum" in refusal(meta)
    archive.write_bytes(archive.read_bytes()[:3000])
    assert "truncated" in refusal(archive)


@pytest.mark.parametrize("compression", ["", "gz", "xz", "zip"])
def test_sigmf_archives_of_two_recordings(tmp_path, compression):
    save_sigmf(tmp_path / "a.sigmf-meta", SIGNAL.data, "cf64_le")
    save_sigmf(tmp_path / "b.sigmf-meta", (-SIGNAL).data, "cf64_le")
    files, path = sorted(tmp_path.iterdir()), tmp_path / f"both.sigmf.{compression}".rstrip(".")
    zipped = compression == "zip"
    with zipfile.ZipFile(path, "w") if zipped else tarfile.open(path, f"w:{compression}") as out:
        for file in files:
            (out.write if zipped else out.add)(file, f"set/{file.name}")
    assert "set/a, set/b" in refusal(path)
    assert_array_equal(streamed(open_recording(path, variable="set/b"))[0], -SIGNAL)


def test_sigmf_headers_and_retuning(tmp_path):
    data, captures = io.BytesIO(), []
    for start, stop, frequency in [(0, 50, 1e8), (50, 100, 1e8), (100, 240, 2e8)]:
        data.write(b"\xff" * 5 + SIGNAL[start:stop].tobytes())
        captures.append({"sample_start": start, "header_bytes": 5, "frequency": frequency})
    contents, path = data.getvalue() + b"end", tmp_path / "x.sigmf-meta"
    save_sigmf(path, contents, "cf64_le", captures, dataset="x.dat", trailing_bytes=3)
    assert "different frequencies: x:0, x:1" in refusal(path)
    for variable, center, expected in [("x:0", 1e8, SIGNAL[:100]), ("x:1", 2e8, SIGNAL[100:])]:
        recording = open_recording(path, variable=variable)
        assert (recording.center, recording.sources) == (center, (path, tmp_path / "x.dat"))
        assert_array_equal(streamed(recording)[0], expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"datatype": "cf16_le"}, "core:datatype"),
        ({"num_channels": "two"}, "core:num_channels"),
        ({"sample_rate": "fast"}, "a rate of 'fast'"),
        ({"sample_rate": True}, "a rate of True"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 0}]}, "out of order"),
    ],
)
def test_faulty_sigmf(tmp_path, changes, message):
    path = save_sigmf(tmp_path / "x.sigmf-meta", SIGNAL.data, **{"datatype": "cf64_le"} | changes)
    assert message in refusal(path)


def test_half_a_sigmf_pair(tmp_path):
    (tmp_path / "a.sigmf-data").write_bytes(b"12")
    assert "a.sigmf-meta, is missing" in refusal(tmp_path / "a.sigmf-data")
    meta = save_sigmf(tmp_path / "b.sigmf-meta", b"", "cu8")
    assert "no samples" in refusal(meta)
    meta.with_suffix(".sigmf-data").unlink()
    assert "b.sigmf-data, is missing" in refusal(meta)


@pytest.mark.parametrize("name", ["y.f64", "y.wav", "stored.npz", "deflated.npz", "v73.mat"])
def test_blocks_do_not_load_the_file(tmp_path, name):
    y, path = np.resize([0.5, 0.5, -0.5, 0.0], (2, 500_000)), tmp_path / name
    if name in CONTAINERS:
        CONTAINERS[name](path, y=y)
    elif name == "y.wav":
        pytest.importorskip("soundfile").write(path, y.T, 8000)
    else:
        y.tofile(path)
    tracemalloc.start()
    try:
        total = sum(block.sum() for block in open_recording(path, cosets=2).blocks(8192))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert total == pytest.approx(y.size / 8, rel=1e-4)
    assert peak < y.nbytes / 4


def test_extras_are_loaded_late():
    script = "import sys, mcjax.io; print({'h5py', 'sigmf', 'soundfile'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_coded_wav_names_the_package_that_it_needs(tmp_path, monkeypatch):
    soundfile = pytest.importorskip("soundfile")
    soundfile.write(path := tmp_path / "x.wav", PAIRS, 8000, "ULAW")
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(ImportError, match="soundfile"):
        read(path)


@pytest.mark.parametrize(
    ("name", "code", "scale"),
    [("fsk.complex", "f", 1), ("pwm.complex16s", "b", 128), ("homematic.complex32s", "h", 32768)],
)
def test_public_raw_captures(recordings, name, code, scale):
    parts = np.array(memoryview((recordings / name).read_bytes()).cast(code), float) / scale
    assert_array_equal(read(recordings / name)[0], parts[::2] + 1j * parts[1::2])


@pytest.mark.parametrize("name", ["ao73.wav", "lilacsat1.wav"])
def test_public_wav_files(recordings, name):
    with wave.open(str(recordings / name)) as file:
        counts = np.frombuffer(file.readframes(file.getnframes()), "<i2")
    x, fs = read(recordings / name)
    assert fs == 48_000
    assert_array_equal(x, counts / 32768)


def test_public_sigmf_pair(recordings):
    y, fs = read(recordings / "sigmf_logo.sigmf-meta", cosets=2)
    counts = np.fromfile(recordings / "sigmf_logo.sigmf-data", "<i2")
    assert (y.shape, fs) == ((2, 288_000), 48_000)
    assert_array_equal(y.T.ravel(), counts / 32768)
