"""Rates written as text, or in a file's name. See "Facts in names" in docs/files.md."""

import math
import re
from contextlib import suppress
from pathlib import Path

from mcjax.io._recordings.source import Fact

_RATE = re.compile(
    r"(?P<digits>\+?(\d+\.?\d*|\.\d+))([eE](?P<exponent>[+-]?\d{1,4}))?"
    r"\s*(?P<prefix>[kKMgG]?)\s*(?i:Hz|Sa?/s|sps|samples/s)?"
)
_PREFIXES = {"": 0, "K": 3, "M": 6, "G": 9}
_NUMBER = r"\d+(?:\.\d+)?"
_WORD = r".*(?<![^\W_])(?<!\d[.,])(?P<{}>" + _NUMBER + r"(?:{}))(?![^\W_])"
_CENTER, _FS = _WORD.format("center", "M|(?i:[kMG]?Hz)"), _WORD.format("fs", "(?i:k|[kMG]?sps)")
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


def rounded(rate: float) -> float:
    """Round away floating-point error, so that steps of 1e-9 s give exactly 1e9 Hz."""
    return float(f"{rate:.12g}")


def parse_rate(rate: str | float) -> float:
    """Read a rate as the commands and `open_recording` do, for flags or forms of your own.

    Args:
        rate: Such as `48000`, `"2.4M"`, `"100 MHz"` or `"1 GS/s"`. A small m is refused, since it
            could mean milli or mega.

    Returns:
        The rate in Hz.

    Examples:
        >>> mc.io.parse_rate("2.4 MS/s")
        2400000.0
    """
    if match := _RATE.fullmatch(str(rate).strip()):
        # Shifting the exponent is exact where multiplying is not: 4.1 * 1e6 != 4.1e6.
        exponent = int(match["exponent"] or 0) + _PREFIXES[match["prefix"].upper()]
        if 0 < (hertz := float(f"{match['digits']}e{exponent}")) < math.inf:
            return hertz
    raise ValueError(
        f"{rate!r} is not a sample rate: give a positive number such as 48000, 250k, 2.4M or 1GHz"
    )


def facts_in_name(path: Path) -> dict[str, Fact]:
    match = next(filter(None, (re.search(scheme, path.name) for scheme in _SCHEMES)), None)
    facts = {}
    for name, text in match.groupdict().items() if match else ():
        with suppress(ValueError):  # a centre of zero
            value = "cf32" if name == "format" else parse_rate(text.upper())
            facts[name] = Fact(value, "the file's name")
    return facts
