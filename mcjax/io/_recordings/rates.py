"""Sample rates as people write them."""

import math
import re

_RATE = re.compile(
    r"(?P<digits>\+?(\d+\.?\d*|\.\d+))([eE](?P<exponent>[+-]?\d{1,4}))?"
    r"\s*(?P<prefix>[kKMgG]?)\s*(?i:Hz|Sa?/s|sps|samples/s)?"
)
_PREFIXES = {"": 0, "K": 3, "M": 6, "G": 9}


def parse_rate(rate: str | float) -> float:
    """Return in Hz a rate such as `48000`, `"2.4M"`, `"100 MHz"` or `"1 GS/s"`.

    A small m is refused, since it could mean milli or mega.
    """
    if match := _RATE.fullmatch(str(rate).strip()):
        # Shifting the exponent is exact where multiplying is not: 4.1 * 1e6 != 4.1e6.
        exponent = int(match["exponent"] or 0) + _PREFIXES[match["prefix"].upper()]
        if 0 < (hertz := float(f"{match['digits']}e{exponent}")) < math.inf:
            return hertz
    raise ValueError(
        f"{rate!r} is not a sample rate: give a positive number such as 48000, 250k, 2.4M or 1GHz"
    )
