"""What recorders write into the names of their files.

Only their own layouts count. The number in a name such as `tone_1kHz.wav` could be anything.
"""

import re
from contextlib import suppress
from pathlib import Path

from mcjax.io._recordings.rates import parse_rate
from mcjax.io._recordings.source import Fact

_NUMBER = r"\d+(?:\.\d+)?"
_LAYOUTS = [
    # rtl_433: g001_433.92M_250k.cu8
    rf"(?:^|_)(?P<center>{_NUMBER}M)_(?P<fs>{_NUMBER}k)(?![^\W_])",
    # Gqrx: gqrx_20240101_120000_98900000_1800000_fc.raw
    r"gqrx_\d{8}_\d{6}_(?P<center>\d+)_(?P<fs>\d+)_(?P<format>fc)(?![^\W_])",
    # SDR# and HDSDR: SDRSharp_20240101_120000Z_7100000Hz_IQ.wav, HDSDR_..._7100kHz_RF.wav
    r"_(?P<center>\d+k?Hz)_(?:IQ|RF)(?![^\W_])",
    # SDR++: baseband_7100000Hz_12-00-00_01-01-2024.wav
    r"baseband_(?P<center>\d+Hz)_",
]
_ORIGIN = "the file's name"


def facts_in_name(path: Path) -> dict[str, Fact]:
    """Whichever of `fs`, `center` and `format` the name gives."""
    match = next(filter(None, (re.search(layout, path.name) for layout in _LAYOUTS)), None)
    facts = {}
    for name, text in match.groupdict().items() if match else ():
        with suppress(ValueError):  # a centre of zero
            facts[name] = Fact("cf32" if name == "format" else parse_rate(text), _ORIGIN)
    return facts
