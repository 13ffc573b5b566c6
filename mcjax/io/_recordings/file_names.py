"""The rate, centre and format in a file's name. See "Facts in names" in docs/files.md."""

import re
from contextlib import suppress
from pathlib import Path

from mcjax.io._recordings.rates import parse_rate
from mcjax.io._recordings.source import Fact

_NUMBER = r"\d+(?:\.\d+)?"
_WORD = r".*(?<![^\W_])(?<!\d[.,])(?P<{}>" + _NUMBER + r"(?:{}))(?![^\W_])"
_CENTER = _WORD.format("center", "M|(?i:[kMG]?Hz)")
_FS = _WORD.format("fs", "(?i:k|[kMG]?sps)")
_SCHEMES = [
    # rtl_433: g001_433.92M_250k.cu8
    rf"(?:^|_)(?P<center>{_NUMBER}M)_(?P<fs>{_NUMBER}k)(?![^\W_])",
    # Gqrx: gqrx_20240101_120000_98900000_1800000_fc.raw
    r"gqrx_\d{8}_\d{6}_(?P<center>\d+)_(?P<fs>\d+)_(?P<format>fc)(?![^\W_])",
    # SDR# and HDSDR: SDRSharp_20240101_120000Z_7100000Hz_IQ.wav, HDSDR_..._7100kHz_RF.wav
    r"_(?P<center>\d+k?Hz)_(?:IQ|RF)(?![^\W_])",
    # SDR++: baseband_7100000Hz_12-00-00_01-01-2024.wav
    r"baseband_(?P<center>\d+Hz)_",
    # rtl_433's other units, in either order, for its own formats: g001_1Msps_433.92MHz.cu8
    rf"^(?={_CENTER})(?={_FS}).*\.(?i:cu8|cs8|cs16|cf32)$",
]


def facts_in_name(path: Path) -> dict[str, Fact]:
    """Whichever of `fs`, `center` and `format` the name gives."""
    match = next(filter(None, (re.search(scheme, path.name) for scheme in _SCHEMES)), None)
    facts = {}
    for name, text in match.groupdict().items() if match else ():
        with suppress(ValueError):  # a centre of zero
            value = "cf32" if name == "format" else parse_rate(text.upper())
            facts[name] = Fact(value, "the file's name")
    return facts
