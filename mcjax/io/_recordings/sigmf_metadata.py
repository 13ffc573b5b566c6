"""SigMF's metadata: the few fields that the samples need."""

import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

from mcjax._support.checks import check_array, check_int
from mcjax.io._decoding import decode_json
from mcjax.io._recordings.rates import parse_rate

_TEXTS = ("datatype", "dataset", "sha512")
_GLOBAL_FIELDS = (*_TEXTS, "num_channels", "trailing_bytes", "offset")
_CAPTURE_FIELDS = ("sample_start", "frequency", "header_bytes", "global_index")
_MALFORMED = "the metadata is not laid out as SigMF's: correct it"


class Metadata(NamedTuple):
    fields: dict[str, Any]  # the global ones, without their prefix
    captures: list[dict[str, Any]]  # likewise, with each one's "fs" and the samples "lost"
    annotated: int  # the sample at which the last annotation ends
    bits: int | None  # of the converter, if an extension states them


def parse_metadata(document: bytes) -> Metadata:
    """Only the fields that the samples need are checked, so a slip elsewhere does no harm."""
    metadata = decode_json(document)
    if isinstance(metadata, dict) and "global" not in metadata:
        metadata = metadata.get("_metadata")  # a dump of the sigmf package's own object
    header = metadata.get("global") if isinstance(metadata, dict) else None
    fields = _core_fields(header, _GLOBAL_FIELDS)

    items = metadata.get("captures") or [{}]
    if not isinstance(items, list):
        raise ValueError(_MALFORMED)
    captures = [{"sample_start": 0} | _core_fields(item, _CAPTURE_FIELDS) for item in items]
    lost = 0
    # The receiver's own count runs ahead of the file's where it dropped samples.
    for capture in captures:
        if "global_index" in capture:
            lost = capture["global_index"] - capture["sample_start"]
        capture["lost"] = lost

    # SigMF has one global rate, so recorders that change rate state it in extension fields of each
    # capture. If those are all equal, they may be the rate before decimation: use the global one.
    overall = _number(header.get("core:sample_rate"))  # type: ignore[union-attr]
    rates = [_extension_field(item, "sample_rate") or overall for item in items]
    if overall is not None and all(rate == rates[0] for rate in rates):
        rates = [overall] * len(rates)
    for capture, rate in zip(captures, rates, strict=True):
        capture["fs"] = rate if rate is None or type(rate) in (int, float) else repr(rate)

    bits = _extension_field(header, "(rx|adc|sample)_bits|bit_depth")
    return Metadata(fields, captures, _annotations_end(metadata), int(bits) if bits else None)


def _core_fields(section: object, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the named `core:` fields that the section has."""
    if not isinstance(section, dict):
        raise ValueError(_MALFORMED)
    present = (name for name in names if f"core:{name}" in section)
    return {name: _checked(name, section[f"core:{name}"]) for name in present}


def _checked(name: str, given: object) -> object:
    if name not in (*_TEXTS, "frequency"):
        return check_int(f"core:{name}", _number(given), least=int(name == "num_channels"))
    if name == "frequency":
        return float(check_array("core:frequency", _number(given), ndim=0, real=True))
    if not isinstance(given, str):
        raise ValueError(f"core:{name} must be text, not {given!r:.80}")
    return given


def _number(value: Any) -> Any:
    """The value as a number if it is one written as text, and otherwise unchanged."""
    for parse in (float, parse_rate) if isinstance(value, str) else ():
        with suppress(ValueError):
            number = parse(value)
            return number if math.isfinite(number) else value
    return value


def _is_count(value: object) -> bool:
    return isinstance(value, int | float) and 0 <= value < math.inf


def _extension_field(section: Any, name: str) -> float | None:
    """The number in the first field, of any namespace, that matches the regex `name`."""
    values = (_number(section[key]) for key in section if re.fullmatch(f".*:({name})", key))
    return next(filter(_is_count, values), None)


def _annotations_end(metadata: dict[str, object]) -> int:
    notes = metadata.get("annotations")
    spans = (
        [_number(note.get(f"core:sample_{part}", 0)) for part in ("start", "count")]
        for note in (notes if isinstance(notes, list) else ())
        if isinstance(note, dict)
    )
    return max((sum(map(int, span)) for span in spans if all(map(_is_count, span))), default=0)
