"""SigMF pairs and archives.

The sigmf package checks the metadata against the standard's schema. The samples are read here,
since it would round them to float32 and unpack a compressed archive into memory.
"""

import hashlib
import itertools
import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from mcjax._extras import require
from mcjax.io._decoding import decode_json
from mcjax.io._errors import COPY_AGAIN, parsing
from mcjax.io._recordings.binary import Extent, Opener, interleaved, plain_file
from mcjax.io._recordings.raw import sample_type
from mcjax.io._recordings.source import Request, Source

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVE = "a SigMF archive"
_MOST_BYTES_TO_HASH = 1 << 28  # about half a second

# Only these are checked, so that a slip in some other field does not lock the samples away.
_GLOBAL_FIELDS = [
    "datatype",
    "sample_rate",
    "num_channels",
    "dataset",
    "trailing_bytes",
    "offset",
    "sha512",
]
_SEGMENT_FIELDS = ["sample_start", "sample_count", "frequency", "header_bytes"]


class _Dataset(NamedTuple):
    open: Opener
    size: int
    paths: tuple[Path, ...] = ()


def open_sigmf(path: Path, request: Request) -> Source:
    require("sigmf", "io")
    locate: Callable[[str], _Dataset]
    if path.suffix in (_META, _DATA):
        meta = path.with_suffix(_META)
        if not meta.is_file():
            raise ValueError(f"its metadata, {meta.name}, is missing: put it in the same folder")
        documents, locate = {meta.name: meta.read_bytes()}, partial(_beside, meta)
    else:
        documents, sizes = _list_archive(path)
        locate = partial(_within, path, sizes)

    candidates: dict[str, tuple[Source, _Dataset, str | None]] = {}
    for name, document in documents.items():
        fields, captures, annotations = _parse_metadata(document)
        folder, stem = posixpath.split(name.removesuffix(_META))
        dataset = locate(posixpath.join(folder, fields.get("dataset", stem + _DATA)))
        tunings = _tunings(fields, captures, annotations, dataset)
        label = name.removesuffix(_META) if len(documents) > 1 else stem
        for index, tuning in enumerate(tunings):
            key = f"{label}:{index}" if len(tunings) > 1 else label
            candidates[key] = tuning, dataset, fields.get("sha512")

    centers = {source.center for source, _, _ in candidates.values()}
    kind = "recordings" if len(centers) == 1 else "captures tuned to different frequencies"
    source, dataset, checksum = candidates[request.choose_variable(candidates, kind)]
    if checksum and dataset.size <= _MOST_BYTES_TO_HASH:
        _verify(dataset, checksum)
    return replace(source, paths=dataset.paths)


def _parse_metadata(
    document: bytes,
) -> tuple[dict[str, Any], list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the global fields, captures and annotations, checked and without their prefix."""
    metadata = decode_json(document)
    schema = require("sigmf.schema", "io").get_schema()["properties"]

    def core(section: Any, names: list[str], rules: Any) -> dict[str, Any]:
        if not isinstance(section, dict):
            raise ValueError("the metadata is not laid out as SigMF's: correct it")
        fields = {}
        for name in names:
            if (key := f"core:{name}") in section and key in rules["properties"]:
                rule, value = rules["properties"][key], section[key]
                for error in validator(rule).iter_errors(value):
                    raise ValueError(f"{key} is not valid ({error.message}): correct the metadata")
                fields[name] = int(value) if rule.get("type") == "integer" else value
        return fields

    def segments(section: str) -> list[dict[str, Any]]:
        items = metadata.get(section) or []
        rules = schema[section]["items"]
        rules = rules.get("anyOf", [rules])[0]
        items = items if isinstance(items, list) else [None]
        return [{"sample_start": 0} | core(item, _SEGMENT_FIELDS, rules) for item in items]

    validator = require("jsonschema", "io").Draft7Validator
    header = metadata.get("global") if isinstance(metadata, dict) else None
    fields = core(header, _GLOBAL_FIELDS, schema["global"])
    return fields, segments("captures") or [{"sample_start": 0}], segments("annotations")


def _tunings(
    fields: dict[str, Any],
    captures: list[dict[str, Any]],
    annotations: list[dict[str, Any]],
    dataset: _Dataset,
) -> list[Source]:
    """Return a source for each run of captures that share a centre frequency."""
    if (dtype := sample_type(fields.get("datatype", ""))) is None:
        raise ValueError("core:datatype is missing or unknown: set it to a type such as cf32_le")
    channels = fields.get("num_channels", 1)
    frame = channels * dtype.itemsize
    headers = list(itertools.accumulate(capture.get("header_bytes", 0) for capture in captures))
    samples, spare = divmod(dataset.size - headers[-1] - fields.get("trailing_bytes", 0), frame)

    # Writers differ on whether the indices of a split recording count from core:offset or from 0.
    origin = min(fields.get("offset", 0), captures[0]["sample_start"])
    starts = [capture["sample_start"] - origin for capture in captures]
    if starts != sorted(starts):
        raise ValueError("the captures are out of order: sort them by core:sample_start")
    ends = (note["sample_start"] + note.get("sample_count", 0) for note in annotations)
    described = max(starts[-1], max(ends, default=0) - fields.get("offset", 0))
    if spare or samples < described:
        cause = "ends within a sample" if spare else f"holds {samples:,} of {described:,} samples"
        raise ValueError(f"the data is truncated: it {cause}; {COPY_AGAIN}")

    starts = [0, *starts[1:], samples]
    sources = []
    for center, group in itertools.groupby(
        range(len(captures)), key=lambda index: captures[index].get("frequency")
    ):
        run = list(group)
        first, last = starts[run[0]], starts[run[-1] + 1]
        extents = [Extent(starts[i] - first, headers[i] + starts[i] * frame) for i in run]
        reader = partial(interleaved, dataset.open, dtype, channels, extents)
        center = None if center is None else float(center)
        fs = fields.get("sample_rate")
        sources.append(Source(reader, channels, last - first, bool(dtype.shape), fs, center))
    return sources


def _verify(dataset: _Dataset, checksum: str) -> None:
    with parsing("SigMF"), dataset.open() as stream:
        digest = hashlib.file_digest(stream, "sha512").hexdigest()  # type: ignore[call-overload]
    if digest != checksum.lower():
        raise ValueError(
            f"the data is truncated or altered, as it fails its checksum: {COPY_AGAIN}, "
            "or remove core:sha512 from the metadata"
        )


def _beside(meta: Path, name: str) -> _Dataset:
    data = meta.parent / name
    if data.parent != meta.parent or not data.is_file():
        raise ValueError(f"its data, {name}, is missing: put it in the same folder")
    return _Dataset(plain_file(data), data.stat().st_size, (meta, data))


def _within(archive: Path, members: Mapping[str, Any], name: str) -> _Dataset:
    if name not in members:
        raise ValueError(f"the archive lacks its data, {name}: {COPY_AGAIN}")
    member = members[name]
    size = member.file_size if isinstance(member, zipfile.ZipInfo) else member.size
    return _Dataset(partial(_open_member, archive, member), size)


def _list_archive(path: Path) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Return the metadata documents and all the members, by name."""
    documents, members = {}, {}

    def is_metadata(name: str) -> bool:
        # macOS adds a "._" twin of each file, which holds no JSON.
        return name.endswith(_META) and not posixpath.basename(name).startswith("._")

    with parsing(_ARCHIVE):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped:
                members.update({member.filename: member for member in zipped.infolist()})
                documents = {name: zipped.read(name) for name in members if is_metadata(name)}
        else:
            with tarfile.open(path) as tar:
                for member in filter(tarfile.TarInfo.isfile, tar):
                    members[member.name] = member  # type: ignore[assignment]
                    if is_metadata(member.name) and (file := tar.extractfile(member)):
                        documents[member.name] = file.read()
        if not documents:
            raise ValueError(f"it holds no {_META} file")
    return documents, members


@contextmanager
def _open_member(path: Path, member: zipfile.ZipInfo | tarfile.TarInfo) -> Iterator[IO[bytes]]:
    if isinstance(member, zipfile.ZipInfo):
        with zipfile.ZipFile(path) as zipped, zipped.open(member) as stream:
            yield stream
    else:
        with tarfile.open(path) as tar, tar.extractfile(member) as stream:  # type: ignore[union-attr]
            yield stream
