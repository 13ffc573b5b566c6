"""Reading SigMF recordings: a .sigmf-meta and .sigmf-data pair, or an archive of such pairs.

The sigmf package is not used for the samples. It would round them to float32, and unpack a
compressed archive into memory.
"""

import hashlib
import itertools
import math
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from mcjax._support.checks import require
from mcjax.io._decoding import decode_json
from mcjax.io._errors import COPY_AGAIN, parsing
from mcjax.io._recordings import binary
from mcjax.io._recordings.binary import Extent, Opener, open_zip_member, partial_sample
from mcjax.io._recordings.rates import parse_rate
from mcjax.io._recordings.raw import sample_type
from mcjax.io._recordings.source import ReadRequest, Source, stated

_GLOBAL_FIELDS = ["datatype", "num_channels", "dataset", "trailing_bytes", "offset", "sha512"]
_CAPTURE_FIELDS = ["sample_start", "frequency", "header_bytes"]
_MALFORMED = "the metadata is not laid out as SigMF's: correct it"
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVE = "a SigMF archive"
_ORIGIN = "its metadata"


class _Metadata(NamedTuple):
    fields: dict[str, Any]  # the global ones, without their prefix
    captures: list[dict[str, Any]]  # likewise, and each with its rate as "fs"
    annotated: int  # the sample at which the last annotation ends
    bits: int | None  # of the converter, if an extension states them


def _parse_metadata(document: bytes) -> _Metadata:
    """Only the fields that the samples need are checked, so a slip elsewhere does no harm."""
    schema = require("sigmf.schema", "io").get_schema()["properties"]
    metadata = decode_json(document)
    if isinstance(metadata, dict) and "global" not in metadata:
        metadata = metadata.get("_metadata")  # a dump of the sigmf package's own object
    header = metadata.get("global") if isinstance(metadata, dict) else None
    fields = _core_fields(header, _GLOBAL_FIELDS, schema["global"])

    items, rules = metadata.get("captures") or [{}], schema["captures"]["items"]
    if not isinstance(items, list):
        raise ValueError(_MALFORMED)
    rules = rules.get("anyOf", [rules])[0]
    captures = [{"sample_start": 0} | _core_fields(item, _CAPTURE_FIELDS, rules) for item in items]

    # SigMF has one global rate, so recorders that change rate state it in extension fields of each
    # capture. If those are all equal, they may be the rate before decimation: use the global one.
    overall = _number(header.get("core:sample_rate"))  # type: ignore[union-attr]
    rates = [_extension_field(item, "sample_rate") or overall for item in items]
    if overall is not None and all(rate == rates[0] for rate in rates):
        rates = [overall] * len(rates)
    for capture, rate in zip(captures, rates, strict=True):
        capture["fs"] = rate if rate is None or type(rate) in (int, float) else repr(rate)

    bits = _extension_field(header, "(rx|adc|sample)_bits|bit_depth")
    return _Metadata(fields, captures, _annotations_end(metadata), int(bits) if bits else None)


def _core_fields(section: Any, names: list[str], rules: Any) -> dict[str, Any]:
    """Those of the named `core:` fields that the section has, validated against `rules`."""
    if not isinstance(section, dict):
        raise ValueError(_MALFORMED)
    validator, fields = require("jsonschema", "io").Draft7Validator, {}
    for name in names:
        if (key := f"core:{name}") in section and key in rules["properties"]:
            rule, value = rules["properties"][key], section[key]
            if rule.get("type") in ("integer", "number"):
                value = _number(value)
            for error in validator(rule).iter_errors(value):
                raise ValueError(f"{key} is not valid ({error.message}): correct the metadata")
            fields[name] = int(value) if rule.get("type") == "integer" else value
    return fields


def _number(value: Any) -> Any:
    for parse in (float, parse_rate) if isinstance(value, str) else ():
        with suppress(ValueError):
            return number if math.isfinite(number := parse(value)) else value
    return value


def _is_count(value: Any) -> bool:
    return isinstance(value, int | float) and 0 <= value < math.inf


def _extension_field(section: Any, name: str) -> Any:
    """The number in the first field, of any namespace, that matches the regex `name`."""
    values = (_number(section[key]) for key in section if re.fullmatch(f".*:({name})", key))
    return next(filter(_is_count, values), None)


def _annotations_end(metadata: dict[str, Any]) -> int:
    notes = metadata.get("annotations")
    spans = (
        [_number(note.get(f"core:sample_{part}", 0)) for part in ("start", "count")]
        for note in (notes if isinstance(notes, list) else ())
        if isinstance(note, dict)
    )
    return max((sum(map(int, span)) for span in spans if all(map(_is_count, span))), default=0)


class _Dataset(NamedTuple):
    open: Opener
    size: int
    paths: tuple[Path, ...] = ()


def open_sigmf(path: Path, request: ReadRequest) -> Source:
    members: dict[str, _Dataset] = {}  # of an archive
    if path.suffix in (_META, _DATA):
        meta = path.with_suffix(_META)
        if not meta.is_file():
            raise ValueError(f"its metadata, {meta.name}, is missing: put it in the same folder")
        documents = {meta.name: meta.read_bytes()}
    else:
        documents, members = _list_archive(path)

    candidates: dict[str, tuple[Source, _Dataset, str | None]] = {}
    for name, document in documents.items():
        fields = (metadata := _parse_metadata(document)).fields
        folder, stem = posixpath.split(name.removesuffix(_META))
        data = posixpath.join(folder, fields.get("dataset", stem + _DATA))
        if members and data not in members:
            raise ValueError(f"the archive lacks its data, {data}: {COPY_AGAIN}")
        dataset = members.get(data) or _dataset_in_folder(meta, data)
        tunings = _tunings(metadata, dataset)
        label = name.removesuffix(_META) if len(documents) > 1 else stem
        for index, tuning in enumerate(tunings):
            key = f"{label}:{index}" if len(tunings) > 1 else label
            candidates[key] = tuning, dataset, fields.get("sha512")

    candidates = {key: entry for key, entry in candidates.items() if entry[0].samples} or candidates
    kind = "recordings"
    if len({source.center for source, _, _ in candidates.values()}) > 1:
        kind = "captures tuned to different frequencies"
    elif len({source.fs for source, _, _ in candidates.values()}) > 1:
        kind = "captures at different rates"
    source, dataset, checksum = candidates[request.choose_variable(candidates, kind)]
    if checksum and dataset.size <= binary.MOST_BYTES_TO_VERIFY:
        _verify(dataset, checksum)
    return source


def _tunings(metadata: _Metadata, dataset: _Dataset) -> list[Source]:
    """Return a source, perhaps empty, for each run of captures with one centre and one rate."""
    fields, captures = metadata.fields, metadata.captures
    if (dtype := sample_type(fields.get("datatype", ""))) is None:
        raise ValueError("core:datatype is missing or unknown: set it to a type such as cf32_le")
    channels = fields.get("num_channels", 1)
    frame, end = channels * dtype.itemsize, dataset.size - fields.get("trailing_bytes", 0)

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
    described = max(starts[-1], metadata.annotated - fields.get("offset", 0))
    repairs = partial_sample(spare)
    if samples < described:
        repairs += (f"read the {samples:,} samples that it holds of {described:,} described",)
    starts = [min(start, samples) for start in (*starts, samples)]

    sources = []
    tunings = [(capture.get("frequency"), capture["fs"]) for capture in captures]
    for (center, fs), group in itertools.groupby(range(len(captures)), lambda i: tunings[i]):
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
            bits=stated(metadata.bits, _ORIGIN),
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


def _dataset_in_folder(meta: Path, name: str) -> _Dataset:
    data = meta.parent / name
    if data.parent != meta.parent or not data.is_file():
        raise ValueError(f"its data, {name}, is missing: put it in the same folder")
    return _Dataset(lambda: data.open("rb"), data.stat().st_size, (meta, data))


def _list_archive(path: Path) -> tuple[dict[str, bytes], dict[str, _Dataset]]:
    documents, members = {}, {}

    def is_metadata(name: str) -> bool:
        # macOS adds a "._" twin of each file, which holds no JSON.
        return name.endswith(_META) and not posixpath.basename(name).startswith("._")

    with parsing(_ARCHIVE):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped:
                for entry in zipped.infolist():
                    opener = partial(open_zip_member, path, entry)
                    members[entry.filename] = _Dataset(opener, entry.file_size)
                documents = {name: zipped.read(name) for name in members if is_metadata(name)}
        else:
            with tarfile.open(path) as tar:
                for member in filter(tarfile.TarInfo.isfile, tar):
                    opener = partial(_open_tar_member, path, member)
                    members[member.name] = _Dataset(opener, member.size)
                    if is_metadata(member.name) and (file := tar.extractfile(member)):
                        documents[member.name] = file.read()
                while tar.fileobj.read(1 << 18):  # a compressed stream ends in its checksum
                    pass
        if not documents:
            raise ValueError(f"it holds no {_META} file")
    return documents, members


@contextmanager
def _open_tar_member(path: Path, member: tarfile.TarInfo) -> Iterator[IO[bytes]]:
    with tarfile.open(path) as tar, tar.extractfile(member) as stream:  # type: ignore[union-attr]
        yield stream
