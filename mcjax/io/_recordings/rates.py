"""Sample rates, as people and instruments write them."""

import math
import re

_RATE = re.compile(
    r"(?P<digits>\+?(\d+\.?\d*|\.\d+))([eE](?P<exponent>[+-]?\d{1,4}))?"
    r"\s*(?P<prefix>[kKMgG]?)\s*(?i:Hz|Sa?/s(?:ec)?|sps|samples/s)?"
)
_PREFIXES = {"": 0, "K": 3, "M": 6, "G": 9}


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
    match = _RATE.fullmatch(str(rate).strip())
    if match:
        # Shifting the exponent is exact where multiplying is not: 4.1 * 1e6 != 4.1e6.
        exponent = int(match["exponent"] or 0) + _PREFIXES[match["prefix"].upper()]
        hertz = float(f"{match['digits']}e{exponent}")
        if 0 < hertz < math.inf:
            return hertz
    raise ValueError(
        f"{rate!r} is not a sample rate: give a positive number such as 48000, 250k, 2.4M or 1GHz"
    )
