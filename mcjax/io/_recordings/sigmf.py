"""Reading SigMF recordings: a .sigmf-meta and .sigmf-data pair, or an archive of such pairs.

The sigmf package is not used for the samples. It would round them to float32, and unpack a
compressed archive into memory.
"""

import hashlib
import itertools
import posixpath
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from mcjax.io._errors import COPY_AGAIN, parsing
from mcjax.io._recordings import binary
from mcjax.io._recordings.binary import Extent, Opener, open_zip_member, partial_sample
from mcjax.io._recordings.raw import sample_type
from mcjax.io._recordings.scale import lies_low
from mcjax.io._recordings.sigmf_metadata import Metadata, parse_metadata
from mcjax.io._recordings.source import Fact, ReadRequest, Source, stated

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_ORIGIN = "its metadata"


class _Dataset(NamedTuple):
    """A SigMF data file, on disk or in an archive. `paths` are the files read to get at it."""

    open: Opener
    size: int
    paths: tuple[Path, ...] = ()


def open_sigmf(path: Path, request: ReadRequest) -> Source:
    """One run of captures, chosen among all the tunings of all the recordings in the file."""
    members: dict[str, _Dataset] = {}  # of an archive
    if path.suffix.lower() in (_META, _DATA):
        meta = _beside(path, path.with_suffix(_META).name, "metadata")
        documents = {meta.name: meta.read_bytes()}
    else:
        documents, members = _list_archive(path)

    candidates: dict[str, tuple[Source, _Dataset, Metadata]] = {}
    for name, document in documents.items():
        metadata = parse_metadata(document)
        folder, stem = posixpath.split(name[: -len(_META)])
        data = posixpath.join(folder, metadata.fields.get("dataset", stem + _DATA))
        if members and data.lower() not in members:
            raise ValueError(f"the archive lacks its data, {data}: {COPY_AGAIN}")
        dataset = members.get(data.lower()) or _dataset_in_folder(meta, data)
        tunings = _tunings(metadata, dataset)
        label = posixpath.join(folder, stem) if len(documents) > 1 else stem
        for index, tuning in enumerate(tunings):
            key = f"{label}:{index}" if len(tunings) > 1 else label
            candidates[key] = tuning, dataset, metadata

    candidates = {key: entry for key, entry in candidates.items() if entry[0].samples} or candidates
    kind = "recordings" if len(documents) > 1 else "captures, with samples lost between them"
    if len({source.center for source, _, _ in candidates.values()}) > 1:
        kind = "captures tuned to different frequencies"
    elif len({source.fs for source, _, _ in candidates.values()}) > 1:
        kind = "captures at different rates"
    source, dataset, metadata = candidates[request.choose_variable(candidates, kind)]
    checksum = metadata.fields.get("sha512")
    if checksum and dataset.size <= binary.MOST_BYTES_TO_VERIFY:
        _verify(dataset, checksum)
    if metadata.bits and lies_low(source, metadata.bits):
        return replace(source, bits=Fact(metadata.bits, _ORIGIN))
    return source


def _tunings(metadata: Metadata, dataset: _Dataset) -> list[Source]:
    """A source, perhaps empty, for each unbroken run of captures with one centre and one rate."""
    fields, captures, annotated, _ = metadata
    dtype = sample_type(fields.get("datatype", ""))
    if dtype is None:
        raise ValueError("core:datatype is missing or unknown: set it to a type such as cf32_le")
    channels = fields.get("num_channels", 1)
    frame = channels * dtype.itemsize
    end = dataset.size - fields.get("trailing_bytes", 0)

    # Writers differ on whether the indices of a split recording count from core:offset or from 0.
    origin = min(fields.get("offset", 0), captures[0]["sample_start"])
    starts = [capture["sample_start"] - origin for capture in captures]
    if starts != sorted(starts):
        raise ValueError("the captures are out of order: sort them by core:sample_start")
    starts[0] = 0
    headers = itertools.accumulate(capture.get("header_bytes", 0) for capture in captures)
    positions = [header + start * frame for header, start in zip(headers, starts, strict=True)]

    # The specification says to ignore whatever describes samples that are not there.
    present = max(1, sum(byte <= end for byte in positions))
    count, spare = divmod(max(end - positions[present - 1], 0), frame)
    samples = min([starts[present - 1] + count, *starts[present:]])
    described = max(starts[-1], annotated - fields.get("offset", 0))
    repairs = partial_sample(spare)
    if samples < described:
        repairs += (f"read the {samples:,} samples that it holds of {described:,} described",)
    starts = [min(start, samples) for start in (*starts, samples)]

    sources = []
    tunings = [(capture.get("frequency"), capture["fs"], capture["lost"]) for capture in captures]
    for (center, fs, _), group in itertools.groupby(range(len(captures)), lambda i: tunings[i]):
        run = list(group)
        first, last = starts[run[0]], starts[run[-1] + 1]
        extents = [Extent(starts[i] - first, positions[i]) for i in run]
        source = Source(
            dataset.open,
            partial(binary.read_interleaved, dtype, channels, extents),
            channels,
            last - first,
            is_complex=bool(dtype.shape),
            sample_type=dtype.base.name,
            fs=stated(fs, _ORIGIN),
            center=stated(center, _ORIGIN),
            repairs=repairs,
            paths=dataset.paths,
        )
        sources.append(source)
    return sources


def _verify(dataset: _Dataset, checksum: str) -> None:
    with parsing("SigMF"), dataset.open() as stream:
        digest = hashlib.file_digest(stream, "sha512").hexdigest()  # type: ignore[call-overload]
    if digest != checksum.lower():
        raise ValueError(
            f"the data is truncated or altered, as it fails its checksum: {COPY_AGAIN}, "
            "or remove core:sha512 from the metadata"
        )


def _beside(path: Path, name: str, what: str) -> Path:
    """The file of this name in the same folder, or else the only one in any letter case."""
    found = [path.parent / name] if (path.parent / name).is_file() else []
    found = found or [each for each in path.parent.iterdir() if each.name.lower() == name.lower()]
    if len(found) != 1 or found[0].parent != path.parent or not found[0].is_file():
        raise ValueError(f"its {what}, {name}, is missing: put it in the same folder")
    return found[0]


def _dataset_in_folder(meta: Path, name: str) -> _Dataset:
    data = _beside(meta, name, "data")
    return _Dataset(lambda: data.open("rb"), data.stat().st_size, (meta, data))


def _list_archive(path: Path) -> tuple[dict[str, bytes], dict[str, _Dataset]]:
    """The metadata documents and all the members of a zip or tar archive, those in lower case."""
    documents, members = {}, {}

    def is_metadata(name: str) -> bool:
        # macOS adds a "._" twin of each file, which holds no JSON.
        return name.lower().endswith(_META) and not posixpath.basename(name).startswith("._")

    with parsing("a SigMF archive"):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped:
                for entry in zipped.infolist():
                    opener: Opener = partial(open_zip_member, path, entry)
                    members[entry.filename.lower()] = _Dataset(opener, entry.file_size)
                documents = {
                    name: zipped.read(name) for name in filter(is_metadata, zipped.namelist())
                }
        else:
            with tarfile.open(path) as tar:
                for member in filter(tarfile.TarInfo.isfile, tar):
                    opener = partial(_open_tar_member, path, member)
                    members[member.name.lower()] = _Dataset(opener, member.size)
                    if is_metadata(member.name):
                        documents[member.name] = tar.extractfile(member).read()  # type: ignore[union-attr]
                while tar.fileobj.read(1 << 18):  # a compressed stream ends in its checksum
                    pass
        if not documents:
            raise ValueError(f"it holds no {_META} file")
    return documents, members


@contextmanager
def _open_tar_member(path: Path, member: tarfile.TarInfo) -> Iterator[IO[bytes]]:
    with tarfile.open(path) as tar, tar.extractfile(member) as stream:  # type: ignore[union-attr]
        yield stream
