"""SigMF's metadata: the few fields that the samples need, checked against the schema."""

import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

from mcjax._support.messages import require
from mcjax.io._decoding import decode_json
from mcjax.io._recordings.rates import parse_rate

_GLOBAL_FIELDS = ["datatype", "num_channels", "dataset", "trailing_bytes", "offset", "sha512"]
_CAPTURE_FIELDS = ["sample_start", "frequency", "header_bytes"]
_MALFORMED = "the metadata is not laid out as SigMF's: correct it"


class Metadata(NamedTuple):
    fields: dict[str, Any]  # the global ones, without their prefix
    captures: list[dict[str, Any]]  # likewise, and each with its rate as "fs"
    annotated: int  # the sample at which the last annotation ends
    bits: int | None  # of the converter, if an extension states them


def parse_metadata(document: bytes) -> Metadata:
    """Only the fields that the samples need are checked, so a slip elsewhere does no harm."""
    schema = require("sigmf.schema", "io").get_schema()["properties"]
    metadata = decode_json(document)
    if isinstance(metadata, dict) and "global" not in metadata:
        metadata = metadata.get("_metadata")  # a dump of the sigmf package's own object
    header = metadata.get("global") if isinstance(metadata, dict) else None
    fields = _core_fields(header, _GLOBAL_FIELDS, schema["global"])

    items = metadata.get("captures") or [{}]
    if not isinstance(items, list):
        raise ValueError(_MALFORMED)
    rules = schema["captures"]["items"]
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
    return Metadata(fields, captures, _annotations_end(metadata), int(bits) if bits else None)


def _core_fields(section: object, names: list[str], rules: dict) -> dict[str, Any]:
    """Those of the named `core:` fields that the section has, validated against `rules`."""
    if not isinstance(section, dict):
        raise ValueError(_MALFORMED)
    validator = require("jsonschema", "io").Draft7Validator
    fields = {}
    for name in names:
        key = f"core:{name}"
        if key in section and key in rules["properties"]:
            rule = rules["properties"][key]
            is_number = rule.get("type") in ("integer", "number")
            value = _number(section[key]) if is_number else section[key]
            for error in validator(rule).iter_errors(value):
                raise ValueError(f"{key} is not valid ({error.message}): correct the metadata")
            fields[name] = int(value) if rule.get("type") == "integer" else value
    return fields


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
