"""Captures as recorders really leave them: unfinished, oddly scaled, or labelled only by name."""

import gzip
import json
import struct
import zipfile
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from mcjax.io import open_recording, read

from helpers.extras import needs
from helpers.paths import TESTS
from helpers.recorders import (
    CONTAINERS,
    FS,
    PAIRS,
    SIGNAL,
    add_matlab_string,
    chunk,
    kiwi,
    quantise,
    refusal,
    save_mat73,
    save_sigmf,
    streamed,
    wav,
)

COUNTS = quantise(PAIRS, "<i2")
DATA, EXACT = COUNTS.tobytes(), COUNTS @ [1, 1j] / 32768
TAGS = chunk(b"LIST", b"INFOISFT\x05\0\0\0rec 1") + chunk(b"id3 ", bytes(range(40)))
MATLAB = ["v5.mat", "v7.mat", "v73.mat"]


@contextmanager
def one_line(match):
    """Expect one warning of one line, or none if there is no `match`."""
    if match is None:
        yield
        return
    with pytest.warns(RuntimeWarning, match=match) as caught:
        yield
    assert [str(warning.message).count("\n") for warning in caught] == [0]
    assert caught[0].filename.startswith(str(TESTS))


@pytest.fixture
def saved(tmp_path):
    def save(name, contents):
        (path := tmp_path / name).write_bytes(
            contents.encode() if isinstance(contents, str) else bytes(contents)
        )
        return path

    return save


WAVS = {
    "size 0": (wav(chunk(b"data", DATA, 0), size=36), "counts 0 bytes.* 960 follow"),
    "stale": (wav(chunk(b"data", DATA, 240), size=276), "counts 240 bytes"),
    "stale before tags": (wav(chunk(b"data", DATA, 240), TAGS), "960 follow"),
    "too long": (wav(chunk(b"data", DATA, 968)), "cut short"),
    "too long for its tags": (wav(chunk(b"data", DATA, 2000), TAGS), "960 bytes"),
    "cut in a sample": (wav(chunk(b"data", DATA + b"12", 0)), "follow.*; dropped its last 2"),
    "from a pipe": (wav(chunk(b"data", DATA, 0x7FFFF000), TAGS), None),
    "many chunks": (kiwi(DATA), None),
    "many chunks, cut": (kiwi(DATA + bytes(80), 80)[:-80], "cut short"),
    "many chunks, cut in a time": (kiwi(DATA + bytes(80), 80)[:-92], None),
    "tags": (wav(chunk(b"JUNK", b"odd"), chunk(b"data", DATA), TAGS), None),
    "tags, cut": (wav(chunk(b"data", DATA), TAGS)[:-9], None),
    "a player's tag": (wav(chunk(b"data", DATA)) + b"TAG" + bytes(range(125)), None),
    "padded to a block": (wav(chunk(b"data", DATA)).ljust(4096, b"\0"), None),
}


@pytest.mark.parametrize("name", WAVS)
def test_wav_sizes_are_not_taken_on_trust(saved, name):
    contents, warning = WAVS[name]
    with one_line(warning):
        recording = open_recording(saved("x.wav", contents), iq=True)
    assert_array_equal(streamed(recording)[0], EXACT)


@pytest.mark.parametrize("gibibytes", [3, 6])
@pytest.mark.parametrize("size", [0x7FFFF000, 0x80000000, 0xFFFFFFFF, 0, "wrapped"])
def test_wavs_of_gigabytes(saved, gibibytes, size):
    total = (gibibytes << 30) + 4000
    warning = {0: "counts 0", "wrapped": "past 4 GiB" if total >> 32 else None}.get(size)
    path = saved("x.wav", wav(chunk(b"data", DATA, total % 2**32 if size == "wrapped" else size)))
    with path.open("r+b") as file:  # sparse
        file.seek(44 + total - len(DATA))
        file.write(DATA + TAGS)
    with one_line(warning):
        recording = open_recording(path, iq=True)
    assert recording.samples == total // 4
    assert_array_equal([recording.read(0, 240)[0], recording.read(-240)[0]], [EXACT, EXACT])
    path.unlink()


def test_silence_past_4_gibibytes_is_no_padding(saved):
    with (path := saved("x.wav", wav(chunk(b"data", DATA)))).open("r+b") as file:
        file.truncate(44 + len(DATA) + 2**32)
    with one_line("past 4 GiB"):
        assert open_recording(path, iq=True).samples == 240 + 2**30
    path.unlink()


def test_a_killed_rf64(tmp_path):
    soundfile = pytest.importorskip("soundfile")
    soundfile.write(path := tmp_path / "x.wav", COUNTS, 8000, format="RF64")
    contents = bytearray(path.read_bytes())
    contents[20:44] = struct.pack("<QQQ", 200, 100, 25)
    path.write_bytes(contents)
    with one_line("counts 100 bytes"):
        assert_array_equal(read(path, iq=True)[0], EXACT)


@pytest.mark.parametrize("chunk_number", [0, 3])
def test_a_gap_amid_a_wav_is_an_error(saved, chunk_number):
    contents, at = kiwi(DATA), 80 + 186 * chunk_number
    renamed = contents[: at - 26] + b"date" + contents[at - 22 :]
    assert "amid the samples" in refusal(saved("x.wav", renamed), iq=True)
    assert "amid the samples" in refusal(
        saved("x.wav", contents[:at] + contents[at + 20 :]), iq=True
    )


@pytest.mark.parametrize(
    ("subtype", "endian"),
    [("PCM_24", "BIG"), ("FLOAT", "BIG"), *((name, "FILE") for name in ("ULAW", "IMA_ADPCM"))],
)
def test_wavs_read_as_libsndfile_reads_them(tmp_path, subtype, endian):
    soundfile = pytest.importorskip("soundfile")
    soundfile.write(path := tmp_path / "x.wav", PAIRS, 8000, subtype, endian)
    assert_array_equal(streamed(open_recording(path, cosets=2)), soundfile.read(path)[0].T)


def test_wavs_of_unusual_words(saved):
    wide = chunk(b"data", (COUNTS.astype("<i8") << 48).tobytes())
    assert_array_equal(read(saved("x.wav", wav(wide, width=8)), iq=True)[0], EXACT)
    assert "40 bits" in refusal(saved("x.wav", wav(wide, width=5)), iq=True)


@needs("soundfile")
def test_a_wav_of_a_code_that_libsndfile_lacks(saved):
    wide = chunk(b"data", (COUNTS.astype("<i8") << 48).tobytes())
    assert "code 0x1234" in refusal(saved("x.wav", wav(wide, code=0x1234)), iq=True)


@pytest.mark.parametrize(("bits", "dtype"), [(12, "u2"), (12, "i2"), (24, "i4"), (14, ">u2")])
def test_narrow_samples_in_wide_words(saved, bits, dtype):
    half = 1 << bits - 1
    counts = np.round(PAIRS * half)
    expected, unsigned = counts @ [1, 1j] / half, "u" in dtype
    name = f"x.c{dtype[-2]}{8 * int(dtype[-1])}{'_be' * ('>' in dtype)}"
    path = saved(name, np.tile(counts + half * unsigned, (2, 1)).astype(dtype))
    recording = open_recording(path, bits=bits)
    assert_array_equal(streamed(recording)[0, :240], expected)
    assert recording.sample_type == f"{bits} bits in {np.dtype(dtype).name}"
    assert f"beyond {bits - 1} bits" in refusal(path, bits=bits - 1)
    assert "--bits" in refusal(path, bits=33)
    for whole in (read, lambda path: streamed(open_recording(path))):
        with one_line("DC holds 9.*--bits" if unsigned else None):
            whole(path)


def test_offset_binary_in_signed_words(saved):
    counts = np.round(PAIRS * 2048)
    path = saved("x.cs16", (counts + 2048).astype("<i2"))
    assert_array_equal(read(path, bits=12, zero=2048)[0], counts @ [1, 1j] / 2048)
    assert "not integers" in refusal(path, format="cf32", bits=12)


@pytest.mark.parametrize("shift", [0, 8])
def test_stated_bits_may_lie_at_either_end_of_a_word(tmp_path, saved, shift):
    counts = np.round(PAIRS * 2**23).astype("<i4")
    data = (counts << shift).tobytes()
    meta = save_sigmf(tmp_path / "x.sigmf-meta", data, "ci32_le")
    meta.write_text(meta.read_text().replace('"core:version"', '"sdrangel:rx_bits": 24, "v"'))
    for path in [meta, saved("x.wav", wav(chunk(b"data", data), width=4, bits=24))]:
        assert_array_equal(read(path, iq=True)[0], counts @ [1, 1j] / 2**23)
        assert_array_equal(read(path, iq=True, bits=32)[0], counts @ [1, 1j] / 2 ** (31 - shift))


def test_an_rtl_sdr_is_centred_between_two_codes(saved):
    noise = np.random.default_rng(0).normal(0, 3, (20_000, 2))
    counts = np.round(noise + 127.5)
    path = saved("x.cu8", counts.astype("u1"))
    assert_array_equal(read(path)[0], (counts - 127.5) @ [1, 1j] / 128)
    assert_array_equal(read(path, zero=127)[0], (counts - 127) @ [1, 1j] / 128)
    # SigMF's bytes have the usual zero. With either, samples that centre on the other are named.
    with one_line("--zero .* to 127.5"):
        read(save_sigmf(path.with_suffix(".sigmf-meta"), path.read_bytes(), "cu8"))
    with one_line("--zero .* to 128"):
        read(saved("x.cu8", np.round(noise + 128).astype("u1")))


@pytest.mark.parametrize("dtype", ["i8", "u8"])
def test_arrays_of_64_bits_hold_counts(tmp_path, dtype):
    counts = np.arange(1000) % 200
    np.save(path := tmp_path / "x.npy", counts.astype(dtype))
    assert_array_equal(read(path)[0], counts)
    assert_array_equal(read(path, zero=100)[0], counts - 100)
    assert_array_equal(read(path, bits=9, zero=0)[0], counts / 256)


@pytest.mark.parametrize("loudest", [1, 2047])
def test_a_wav_s_samples_lie_at_the_top_of_their_words_however_it_starts(saved, loudest):
    # A few counts would fit in the low 12 bits too.
    counts = np.append(np.zeros(600_000), np.round(PAIRS[:, 0] * loudest)).astype("<i2")
    path = saved("x.wav", wav(chunk(b"data", (counts << 4).tobytes()), channels=1, bits=12))
    assert_array_equal(read(path)[0], counts / 2048)
    path = saved("x.wav", wav(chunk(b"data", counts.tobytes()), channels=1, bits=12))
    with one_line("12 bits seem to lie low.*--bits"):
        assert_array_equal(read(path)[0], counts / 32768)
    assert_array_equal(read(path, bits=12)[0], counts / 2048)


@pytest.mark.parametrize("mask", [0xFFFFFF, -1], ids=["zeros", "the sign"])
def test_24_bits_below_a_spare_byte_after_a_silence(tmp_path, saved, mask):
    counts = np.append(np.zeros(600_000), np.round(PAIRS[:, 0] * 2**23)).astype("<i4")
    data = chunk(b"data", (counts & mask).tobytes())
    path = saved("x.wav", wav(data, channels=1, width=4, bits=24))
    for options in {}, {"bits": 24}:
        assert_array_equal(read(path, **options)[0], counts / 2**23)
    meta = save_sigmf(tmp_path / "x.sigmf-meta", counts.data, "ri32_le")
    meta.write_text(meta.read_text().replace('"core:version"', '"sdrangel:rx_bits": 24, "v"'))
    assert_array_equal(read(meta)[0], counts / 2**23)


def test_sigmf_is_not_joined_across_lost_samples(tmp_path):
    def with_indices(*indices):
        starts = zip((0, 100, 200), indices, strict=True)
        captures = [{"sample_start": start, "global_index": index} for start, index in starts]
        return save_sigmf(tmp_path / "x.sigmf-meta", DATA, "ci16_le", captures)

    assert_array_equal(read(with_indices(5000, 5100, 5200))[0], EXACT)
    path = with_indices(5000, 5100, 5203)
    assert "samples lost between them: x:0, x:1" in refusal(path)
    assert_array_equal(read(path, variable="x:1")[0], EXACT[200:])


@pytest.mark.parametrize("data", ["X.SIGMF-DATA", "X.sigmf-data"])
def test_sigmf_names_in_capitals(tmp_path, data):
    meta = save_sigmf(tmp_path / "x.sigmf-meta", DATA, "ci16_le").rename(tmp_path / "X.SIGMF-META")
    (tmp_path / "x.sigmf-data").rename(tmp_path / data)
    with zipfile.ZipFile(archive := tmp_path / "X.SIGMF.ZIP", "w") as zipped:
        for name in meta.name, data:
            zipped.write(tmp_path / name, name)
    for path in meta, tmp_path / data, archive:
        assert_array_equal(read(path)[0], EXACT)


def test_dc_is_judged_over_the_whole_recording(saved):
    quiet = np.full((1000, 2), 50, "<i2")
    recording = open_recording(saved("x.cs16", np.concatenate([quiet, COUNTS])))
    assert_array_equal(streamed(recording, 500)[0, 1000:], EXACT)
    assert recording.read(0, 1000).std() == 0


def test_a_last_sample_cut(tmp_path, saved):
    meta = save_sigmf(tmp_path / "x.sigmf-meta", DATA[:-1], "ci16_le")
    for path in [meta, saved("x.cs16", DATA[:-1])]:
        with one_line("dropped its last 3 bytes"):
            assert_array_equal(read(path)[0], EXACT[:-1])


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"annotations": [{"sample_start": 200, "sample_count": 50}]}, "240 samples.* of 250"),
        ({"annotations": [{"sample_start": -1, "sample_count": "all"}]}, None),
        ({"captures": [{}, {"sample_start": 300, "frequency": 1, "header_bytes": 8}]}, "of 300"),
        ({"captures": [{}, {"sample_start": 240, "frequency": 1}]}, None),
        ({"sample_rate": "48000", "num_channels": "1"}, None),
        ({"sample_rate": "48 kHz"}, None),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_careless_sigmf(tmp_path, changes, warning, wrapped):
    path = save_sigmf(tmp_path / "x.sigmf-meta", DATA, "ci16_le", **changes)
    if wrapped:
        path.write_text(f'{{"version": "0.0.1", "_metadata": {path.read_text()}}}')
    with one_line(warning):
        x, fs = read(path)
    assert (x.tolist(), fs) == (EXACT.tolist(), FS)


def test_sigmf_captures_at_different_rates(tmp_path):
    def with_rates(*rates):
        metadata = json.loads(save_sigmf(path, DATA, "ci16_le").read_text())
        starts = zip((0, 100), rates, strict=True)
        metadata["captures"] = [{"core:sample_start": n, "sdr:sample_rate": r} for n, r in starts]
        path.write_text(json.dumps(metadata))

    path = tmp_path / "x.sigmf-meta"
    with_rates(FS, 12_000)
    assert "different rates: x:0, x:1" in refusal(path, fs=FS)
    x, fs = read(path, variable="x:1")
    assert (x.tolist(), fs) == (EXACT[100:].tolist(), 12_000)
    with_rates(61.44e6, 61.44e6)  # the converter's own
    assert read(path)[1] == FS


@pytest.mark.parametrize(
    ("name", "fs", "center"),
    [
        ("g001_433.92M_250k.cs16", 250e3, 433.92e6),
        ("g002_868M_1024k (1).cs16", 1024e3, 868e6),
        ("g001_433.92MHz_1Msps.cs16", 1e6, 433.92e6),
        ("g001_250k_433.92M.cs16", 250e3, 433.92e6),
        ("g001_433,92M_250k.cs16", None, None),
        ("2.4msps-door-868300khz.CS16", 2.4e6, 868.3e6),
        ("g003_1.2GHz_250000sps.cs16", 250e3, 1.2e9),
        ("band_20m_250k.cs16", None, None),
        ("tone_1kHz_48k.wav", FS, None),
        ("gqrx_20240101_120000_98900000_1800000_fc.raw", 1.8e6, 98.9e6),
        ("gqrx_20240101_120000_0_1800000_fc.raw", 1.8e6, None),
        ("SDRSharp_20240101_120000Z_137100000Hz_IQ.wav", FS, 137.1e6),
        ("HDSDR_20240101_120000Z_7100kHz_RF.wav", FS, 7.1e6),
        ("baseband_100500000Hz_12-00-00_01-01-2024.wav", FS, 100.5e6),
        ("SDRSharp_20240101_120000Z_137100000Hz_AF.wav", FS, None),
        ("tone_1kHz.wav", FS, None),
        ("first_100k.cs16", None, None),
    ],
)
def test_facts_in_names(saved, name, fs, center):
    contents = {"raw": EXACT.astype("<c8"), "wav": wav(chunk(b"data", DATA))}.get(name[-3:], DATA)
    recording = open_recording(path := saved(name, contents), iq=True)
    assert (recording.fs, recording.center) == (fs, center)
    assert_array_equal(recording.read()[0], EXACT)
    assert recording.origins.get("center") == (center and "the file's name")
    assert (open_recording(path, iq=True, fs=5).fs, read(path, iq=True, fs=5)[1]) == (5, 5)
    if name.endswith("wav"):
        assert open_recording(path, channel=0).center is None


@pytest.mark.parametrize(
    "auxi",
    [
        struct.pack("<32xII124x", 7_100_123, 66_666_667),
        '<?xml version="1.0"?><Definition RadioCenterFreq="7100123"/>'.encode("utf-16"),
    ],
)
def test_an_auxi_chunk_overrules_the_name(saved, auxi):
    contents = wav(chunk(b"auxi", auxi), chunk(b"data", DATA))
    recording = open_recording(saved("HDSDR_20240101_120000Z_7100kHz_RF.wav", contents), iq=True)
    assert (recording.fs, recording.center) == (FS, 7_100_123)
    assert recording.origins["center"] == "its auxi chunk"


def test_an_auxi_chunk_gives_a_missing_rate(saved):
    auxi = chunk(b"auxi", struct.pack("<32xII", 0, 250_000))
    assert read(saved("x.wav", wav(auxi, chunk(b"data", DATA), fs=0)), iq=True)[1] == 250_000


@pytest.mark.parametrize("name", MATLAB[:2])
def test_matlab_objects_are_passed_over(tmp_path, name):
    for variables in {"x": SIGNAL, "fs": FS}, {"capture": {"x": SIGNAL}, "fs": FS}:
        CONTAINERS[name](path := tmp_path / name, **variables)
        add_matlab_string(path)
        x, fs = read(path)
        assert (x.tolist(), fs) == (SIGNAL.tolist(), FS)
    CONTAINERS[name](path, fs=FS)
    add_matlab_string(path)
    assert "no numeric array" in refusal(path)


@pytest.mark.parametrize("name", MATLAB)
def test_signals_in_structs(tmp_path, name):
    def opened(variable=None, **variables):
        CONTAINERS[name](tmp_path / name, **variables)
        return open_recording(tmp_path / name, variable=variable)

    runs = {"a": {"x": SIGNAL, "fs": 1.0}, "b": {"x": COUNTS[:, 0]}, "fs": 2.0}
    with pytest.raises(ValueError, match=r"run\.a\.x, run\.b\.x"):
        opened(run=runs)
    for variable, expected, fs in [("run.a.x", SIGNAL, 1), ("run/b/x", EXACT.real, 2)]:
        recording = opened(variable, run=runs, fs=3.0)
        assert (streamed(recording)[0].tolist(), recording.fs) == (expected.tolist(), fs)

    # Settings do not rival a longer signal, and a filter's rate is not the signal's.
    taps = {"taps": np.ones(5), "fs": 9.0}
    assert (opened(x=SIGNAL, filter=taps).samples, opened(x=SIGNAL, filter=taps).fs) == (240, None)
    assert opened(x=SIGNAL, filter=taps, radio={"fc": 1e9}).center == 1e9
    with pytest.raises(ValueError, match="choose one"):
        opened(taps=np.ones(5), capture={"x": SIGNAL})


@pytest.mark.parametrize("step", [8e-9, np.float32(8e-9)])
def test_an_interval_gives_the_rate(tmp_path, step):
    path, picoscope = tmp_path / "x.mat", {"A": SIGNAL.real, "Tstart": 0.0, "Tinterval": step}
    scipy.io.savemat(path, picoscope, format="4")
    assert read(path)[1] == 125e6
    scipy.io.savemat(path, picoscope | {"fs": FS})
    assert read(path)[1] == FS


def test_plain_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "x.hdf5", "w") as file:
        file["rx/one"], file["time"] = SIGNAL, np.arange(240.0)
        file["rx/two"] = np.rec.fromarrays(COUNTS.T, names="I,Q")
        file["notes"], file["nothing"] = ["a", "b"], h5py.Empty("f")
        file.attrs.update(sample_rate=FS, operator="bench 2")
        file["rx"].attrs["center_frequency"] = 1e9
        file["rx/two"].attrs["fs"] = [8000]
    assert "rx/one, rx/two, time" in refusal(path)
    for variable, expected, fs in [("/rx/one", SIGNAL, FS), ("rx/two", EXACT, 8000)]:
        recording = open_recording(path, variable=variable)
        assert (recording.fs, recording.center) == (fs, 1e9)
        assert_array_equal(streamed(recording)[0], expected)


PAIR = np.dtype([("r", "<i2"), ("i", "<i2")])


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (complex, {"chunks": (100,)}),
        (complex, {"fillvalue": np.array(np.nan, complex)}),
        (PAIR, {"fillvalue": np.array((-32768, -32768), PAIR)}),
    ],
    ids=["zeros", "nan", "full scale"],
)
def test_hdf5_that_was_reserved_but_not_filled(tmp_path, dtype, options):
    def written(*starts):
        with h5py.File(path := tmp_path / "x.h5", "w") as file:
            x = file.create_dataset("x", (1000,), dtype, **options)
            for start in starts:
                x[start : start + 240] = EXACT if dtype is complex else COUNTS.view(PAIR)[:, 0]
        return path

    with one_line("first 130 samples.*last 630 samples of x, which were never written"):
        assert_array_equal(streamed(open_recording(written(130)))[0], EXACT)
    assert "a gap after sample 239" in refusal(written(0, 760))
    assert "never written" in refusal(written())


def test_silence_and_clipping_in_hdf5_are_no_gaps(tmp_path):
    x = np.insert(SIGNAL.real, 100, np.zeros(60))
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("quiet", (400,), "f8", chunks=(100,))[:300] = x
        file.create_dataset("clipped", data=np.clip(x, -0.5, None)[2:], fillvalue=-0.5)
        file.create_dataset("endless", (2**50,), "f8", chunks=(100,))[:300] = x
    with one_line("dropped the last 100 samples"):
        assert_array_equal(read(path, variable="quiet")[0], x)
    assert len(read(path, variable="clipped")[0]) == 298
    assert "never written" in refusal(path, variable="endless")


def test_a_short_hdf5_gap_and_channels_of_unequal_length(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        short = file.create_dataset("short", (240,), "f8", chunks=(4,))
        short[:100], short[104:] = SIGNAL.real[:100], SIGNAL.real[104:]
        unequal = file.create_dataset("unequal", (300, 3), "f8", chunks=(60, 1))
        unequal[:240, 0], unequal[:120, 1] = SIGNAL.real, SIGNAL.imag[:120]
    assert "a gap amid" in refusal(path, variable="short")
    for channel, exact in enumerate([SIGNAL.real, SIGNAL.imag[:120]]):
        with one_line(f"last {300 - len(exact)} samples"):
            assert_array_equal(read(path, variable="unequal", channel=channel)[0], exact)


@pytest.mark.parametrize(("unit", "fs"), [("MHz", None), (b"Hz", 100)])
def test_a_rate_in_another_unit_is_left_out(tmp_path, unit, fs):
    stated = {"sample_rate": 100, "SampleRateUnits": unit, "x_unit": "mV"}
    with h5py.File(tmp_path / "attributes.h5", "w") as file:
        file.create_dataset("x", data=SIGNAL).attrs.update(stated)
    with h5py.File(tmp_path / "datasets.h5", "w") as file:
        file.update(x=SIGNAL, **stated)
    np.savez(tmp_path / "x.npz", x=SIGNAL, **stated)
    stated["SampleRateUnits"] = np.asarray(unit).astype(str).item()
    scipy.io.savemat(tmp_path / "variables.mat", {"x": SIGNAL, **stated})
    scipy.io.savemat(tmp_path / "struct.mat", {"rig": {"x": SIGNAL, **stated}})
    save_mat73(tmp_path / "new.mat", x=SIGNAL, **stated)
    assert [read(path)[1] for path in tmp_path.iterdir()] == [fs] * 6


def test_a_matlab_cell_called_units_does_no_harm(tmp_path):
    save_mat73(path := tmp_path / "x.mat", x=SIGNAL, fs=FS)
    with h5py.File(path, "r+") as file:
        cell = file.create_dataset("units", data=[file["#refs#/a"].ref], dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
    assert read(path)[1] == FS


def test_a_gap_in_digital_rf_is_refused(tmp_path):
    def written(second_run):
        with h5py.File(path := tmp_path / "x.h5", "w") as file:
            file["rf_data"] = SIGNAL[:, None]
            file["rf_data_index"] = np.uint64([[2**50, 0], [2**50 + second_run, 100]])
        return path

    assert_array_equal(read(written(100), variable="rf_data")[0], SIGNAL)
    assert "a gap after sample 99" in refusal(written(101), variable="rf_data")


def test_an_hdf5_filter_that_is_not_installed_matters_only_if_it_was_used(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        options = {"chunks": (240,), "compression": 32099, "allow_unknown_filter": True}
        file.create_dataset("skipped", data=SIGNAL, **options)
        packed = file.create_dataset("packed", (240,), complex, **options)
        packed.id.write_direct_chunk((0,), SIGNAL.tobytes())
    assert_array_equal(read(path, variable="skipped")[0], SIGNAL)
    assert "filter 32099" in refusal(path, variable="packed")


def test_hdf5_with_a_named_type_and_pairs_as_an_array_type(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["pair"] = np.dtype(("i2", 2))
        file.create_dataset("x", (240,), file["pair"])[...] = COUNTS
    assert_array_equal(streamed(open_recording(path, iq=True))[0], EXACT)


@pytest.mark.parametrize(
    "stated",
    [
        {"fs": [[FS]]},
        {"sr": 48_000},
        {"sample_rate_numerator": np.uint64(144_000), "sample_rate_denominator": np.uint64(3)},
    ],
    ids=str,
)
def test_other_ways_to_state_a_rate(tmp_path, stated):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=SIGNAL).attrs.update(stated)
    scipy.io.savemat(matlab := tmp_path / "x.mat", {"rig": {"x": SIGNAL, **stated}})
    assert read(path)[1] == read(matlab)[1] == FS


VOLTS = np.round(SIGNAL.real / 50, 5)


def table(template, values=VOLTS):
    return "".join(template.format(t=n * 1e-5, n=n, x=x) + "\n" for n, x in enumerate(values))


@pytest.mark.parametrize(
    ("template", "last", "kept"),
    [
        ("{x:.3e}", "-1.600e-02", "-1.6 -1.600e -1.600e-0 - -1"),
        ("{t:.2e},{x:.5f}", "2.40e-03,-0.01600", "2.40e 2.40e-03 2.40e-03, 2.40e-03,-0.01"),
        ("{x:.4g}e-05", "-1.6e-07", "-1.6 -1.6e-0"),
        ("{n},{x},", "240,-0.016,", "240,-0.01"),
        ("{x}+0j", "-0.016+0j", "-0.016 -0.016+0"),
    ],
)
def test_text_cut_in_its_last_number(saved, template, last, kept):
    whole, _ = read(saved("x.csv", table(template) + last))  # no line end, but sound
    assert len(whole) == 241
    for cut in kept.split():
        with one_line("dropped line 241"):
            assert_array_equal(read(saved("x.csv", table(template) + cut))[0], whole[:-1])


@pytest.mark.parametrize("cut", ["-1.6", "-1.6e"])
def test_a_small_number_that_lost_its_exponent(saved, cut):
    with one_line("dropped line 241"):  # only the smallest have one
        assert len(read(saved("x.csv", table("{x:.2g}", VOLTS / 100) + cut))[0]) == 240


def test_a_row_cut_in_its_last_number(saved):
    with one_line("dropped the last number"):
        x, _ = read(saved("x.csv", table("{x:.3e}").replace("\n", ",") + "-1.6"))
    assert_allclose(x, VOLTS)


@pytest.mark.parametrize("last", ["0.01", "0", "-3e-05"])
def test_a_short_last_number_may_be_whole(saved, last):
    assert read(saved("x.csv", table("{x:g}") + last))[0][-1] == float(last)


@pytest.mark.parametrize(("first", "last"), [(33, 0), (0, 1), (2, 150)])
def test_times_without_values_at_the_ends(saved, first, last):
    cells = [""] * first + list(VOLTS) + [""] * last
    header = "x-axis,1\nsecond,Volt\n"
    with one_line("times but no values"):
        x, fs = read(saved("x.csv", header + table("{t:+E},{x}", cells)))
    assert (x.tolist(), fs) == (VOLTS.tolist(), 1e5)
    cells[first + 100] = ""
    assert f"line {first + 103}, column 2" in refusal(
        saved("x.csv", header + table("{t},{x}", cells))
    )


@pytest.mark.parametrize(
    ("header", "fs", "name"),
    [
        ("X,CH 1 (V)", 1e5, "CH 1 (V)"),
        ("x_axis,U", 1e5, "U"),
        ("X (ms),U", 1e8, "U"),
        ("x (mm),U", None, "U"),
        ("Sample rate,2000\nX,U", 2000, "U"),
        ("Time (s),Voltage (V)\ns,V", 1e5, "Voltage (V)"),
        ("time_ms,U [V]\nmillisecond,Volt", 1e8, "U [V]"),
        ("Time (ms),U\ns,V", None, "U (V)"),
        ("Source,CH1,\nSampling Period,1E-05,\nMode,Detail,\nWaveform Data,", 1e5, "CH1"),
        ("Source,CH1\nSecond,Value", 1e5, "Value"),
    ],
)
def test_what_a_header_states(saved, header, fs, name):
    recording = open_recording(path := saved("x.csv", f"{header}\n{table('{t:.5f},{x}')}"))
    assert (recording.fs, recording.names) == (fs, (name,))
    assert_array_equal(read(path, channel="ch1" if "CH1" in header else name)[0], VOLTS)


def test_x_is_no_time_unless_it_rises(saved):
    path = saved("x.csv", "x,y\n" + table("{x},{x}"))
    assert_allclose(read(path, iq=True)[0], VOLTS * (1 + 1j))
    rows = table("{t},{x}").splitlines(keepends=True)
    assert "evenly" in refusal(saved("x.csv", "".join(["X,U\n", *rows[:99], *rows[100:]])))


@pytest.mark.parametrize(
    ("name", "levels", "options", "needed"),
    [
        ("x.ri8", [-3, -1, 1, 3], {"bits": 2}, 3),
        ("x.ri8", [-4, 3], {"bits": 2}, 3),
        ("x.ri8", [-3, 4], {"bits": 2}, 4),
        ("x.ri8", [-127, 1], {"bits": 2}, 8),
        ("x.ru8", [0, 7], {"bits": 2}, 3),
        ("x.ru8", [1, 8], {"bits": 2, "zero": 4.5}, 4),
        ("x.ri16", [1, 4095], {"bits": 10, "zero": 2048}, 12),
        ("x.ri16", [-1, 4095], {"bits": 12, "zero": 2048}, 14),
    ],
)
def test_too_few_bits_are_refused_with_the_number_that_fits(saved, name, levels, options, needed):
    path = saved(name, np.array(levels, f"<{name[3]}{int(name[4:]) // 8}"))
    assert refusal(path, **options).endswith(f"set --bits (bits= in Python) to {needed}")
    assert len(read(path, **options | {"bits": needed})[0]) == len(levels)
    assert "beyond" in refusal(path, **options | {"bits": needed - 1})


def test_samples_that_may_lie_at_the_top_of_their_words_are_offered_the_whole_word(saved):
    assert "to 14, or to 16 if" in refusal(saved("x.ri16", np.array([-4800, 16], "<i2")), bits=12)


@pytest.mark.parametrize("subtype", ["GSM610", "G721_32", "NMS_ADPCM_16", "IMA_ADPCM"])
def test_coded_wavs_are_read_whether_or_not_they_can_seek(tmp_path, subtype):
    soundfile = pytest.importorskip("soundfile")
    soundfile.write(path := tmp_path / "x.wav", np.sin(0.2 * np.arange(2000)) / 2, 8000, subtype)
    expected, _ = soundfile.read(path, 2020 if subtype == "IMA_ADPCM" else 2000)  # it pads
    recording = open_recording(path)
    assert_array_equal(recording.read()[0], expected)
    assert_array_equal(streamed(recording, 333)[0], expected)
    for block, start in zip(recording.blocks(700), (0, 700, 1400), strict=True):
        assert_array_equal(recording.read(start, start + 700), block)  # amid another pass


@pytest.mark.parametrize("subtype", ["GSM610", "G721_32", "NMS_ADPCM_16", "IMA_ADPCM"])
def test_a_coded_wav_that_is_cut_short_ends_with_its_last_whole_block(tmp_path, subtype):
    soundfile = pytest.importorskip("soundfile")
    soundfile.write(path := tmp_path / "x.wav", np.sin(0.2 * np.arange(9000)) / 2, 8000, subtype)
    expected, _ = soundfile.read(path, 9000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 3])
    with pytest.warns(RuntimeWarning, match="its sizes are wrong"):
        found = open_recording(path).read()[0]
    assert len(found) > 3900
    assert_array_equal(found, expected[: len(found)])


OCTAVE = "# name: x\n# type: matrix\n# rows: 1\n# columns: 3\n 1 2 3\n\n\n"


@pytest.mark.parametrize(
    ("contents", "kind"),
    [
        (f"# Created by Octave 9.1.0\n{OCTAVE}", "Octave's text"),
        (OCTAVE, "Octave's text"),
        (b"Octave-1-L" + bytes(200), "Octave's binary"),
        (gzip.compress(OCTAVE.encode(), mtime=0), "gzip"),
        ("   1.0000000e+00  -2.5000000e-01\r\n" * 9, "text table"),
    ],
    ids=["text", "no header", "binary", "zip", "ascii"],
)
def test_other_files_that_save_calls_mat_are_named(saved, contents, kind):
    message = refusal(saved("x.mat", contents))
    assert (kind in message, "save -v7" in message, "damaged" in message) == (True, True, False)
