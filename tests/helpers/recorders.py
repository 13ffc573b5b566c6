"""Files as other programs write them, for the tests of the readers."""

import json
import struct

import h5py
import numpy as np
import pytest
import scipy.io

from mcjax.io import read

FS = 48_000.0
PAIRS = np.random.default_rng(0).uniform(-0.9, 0.9, (240, 2))
SIGNAL = PAIRS @ [1, 1j]
COSETS = SIGNAL.reshape(3, 80)


def quantise(values, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    half = (limits.max - limits.min + 1) // 2
    return (np.round(values * half) + (limits.min + half)).astype(dtype)


def tolerance(dtype):
    """Half a step, in I and Q together."""
    dtype = np.dtype(dtype)
    return np.finfo(dtype).eps if dtype.kind == "f" else 1.42 / 256**dtype.itemsize


def save_sigmf(path, data, datatype, captures=(), annotations=(), **fields):
    def core(fields):
        return {f"core:{name}": value for name, value in fields.items()}

    metadata = {
        "global": core({"datatype": datatype, "version": "1.2.0", "sample_rate": FS} | fields),
        "captures": list(map(core, captures)),
        "annotations": list(map(core, annotations)),
    }
    path.with_name(fields.get("dataset", f"{path.stem}.sigmf-data")).write_bytes(bytes(data))
    path.write_text(json.dumps(metadata))
    return path


def save_mat73(path, **variables):
    """Lay out variables as MATLAB's -v7.3 does: transposed, behind a 512-byte header."""

    def flat(fields, prefix=""):
        for name, value in fields.items():
            is_struct = isinstance(value, dict)
            yield from flat(value, f"{prefix}{name}/") if is_struct else [(prefix + name, value)]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in flat(variables | {"label": "bench"}):
            if isinstance(value, str):
                file[name] = np.frombuffer(value.encode("utf-16-le"), "u2")[:, None]
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
                continue
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            part = value.dtype[0] if value.dtype.names else value.dtype
            file.create_dataset(name, data=value, compression="gzip")
            matlab_class = {"float64": "double", "float32": "single"}.get(part.name, part.name)
            file[name].attrs["MATLAB_class"] = np.bytes_(matlab_class)
        file["#refs#/a"] = file["#subsystem#/MCOS"] = np.arange(1000.0)  # cells and objects
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


CONTAINERS = {
    "stored.npz": np.savez,
    "deflated.npz": np.savez_compressed,
    "v5.mat": lambda path, **variables: scipy.io.savemat(path, variables),
    "v7.mat": lambda path, **variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_mat73,
    "plain.h5": save_hdf5,
}


def streamed(recording, size=7):
    return np.concatenate(list(recording.blocks(size)), axis=1)


def refusal(path, **options):
    with pytest.raises(ValueError, match=path.name) as caught:
        read(path, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def chunk(name, body, size=None, order="<"):
    header = name + struct.pack(f"{order}I", len(body) if size is None else size)
    return header + body + bytes(len(body) % 2)


def wav(*chunks, channels=2, width=2, bits=None, fs=int(FS), code=1, size=None):
    """The bytes of a WAV file: its header, and then `chunks`."""
    frame = channels * width
    fmt = struct.pack("<HHIIHH", code, channels, fs, fs * frame, frame, bits or 8 * width)
    body = b"WAVE" + chunk(b"fmt ", fmt) + b"".join(chunks)
    return b"RIFF" + struct.pack("<I", len(body) if size is None else size) + body


def kiwi(data, size=160):
    """A KiwiSDR writes a time before each short run of samples."""
    runs = (data[start : start + size] for start in range(0, len(data), size))
    return wav(*(chunk(b"kiwi", bytes(10)) + chunk(b"data", run) for run in runs))


def add_matlab_string(path):
    """Append `label = "..."` as MATLAB saves it: a handle, and a nameless store of objects."""

    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def matrix(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    def nameless(matlab_class, kind, values):
        shape = element(5, struct.pack("<ii", 1, len(values)))
        return matrix(matlab_class, shape, element(1, b""), element(kind, values.tobytes()))

    handle = nameless(13, 6, np.uint32([0xDD000000, 2, 1, 1, 1, 1]))
    label = matrix(17, *(element(1, word) for word in (b"label", b"MCOS", b"string")), handle)
    with path.open("ab") as file:
        file.write(2 * label + nameless(9, 2, np.arange(1000).astype("u1")))
