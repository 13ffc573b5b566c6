"""Scaling stored integers to the range -1 to 1, and noticing when the scale looks wrong."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Num

from mcjax.io._errors import option
from mcjax.io._recordings.source import ReadRequest, Source

_PROBE_VALUES = 1 << 18  # read to see which bits of a word are in use
_SUSPECT_DC_SHARE = 0.9  # 14 unsigned bits taken for 16 put 0.9 or more of the power at DC
_MIN_SAMPLES_FOR_MEAN = 256


class Scale(NamedTuple):
    """How the integers of a file stand for the numbers from -1 to 1."""

    signed: bool
    width: int  # of the stored word
    bits: int  # in use, at the word's low end
    zero: float  # the stored value that stands for 0

    @property
    def step(self) -> float:
        return 2.0 ** (1 - self.bits)

    def apply(self, stored: Num[np.ndarray, "*shape"], out: Inexact[np.ndarray, "*shape"]) -> None:
        """Write the scaled values of `stored` into `out`."""
        if self.bits < self.width and not self.holds(stored):
            wider = (n for n in range(self.bits, self.width) if self._replace(bits=n).holds(stored))
            fewest = next(wider, self.width)
            cure = f"set {option('bits')} to {fewest}"
            if fewest < self.width and not self.uses_low_bits(stored):
                cure += f", or to {self.width} if they lie at the top of each word"
            span = f"{stored.min()} to {stored.max()}"
            raise ValueError(f"the samples run from {span}, beyond {self.bits} bits: {cure}")
        out[...] = stored
        if self.zero:
            out -= self.zero
        out *= self.step

    def holds(self, stored: Num[np.ndarray, "*shape"]) -> bool:
        """Whether all the stored values fit in `bits` bits."""
        # A signed word with a zero of its own holds offset binary.
        least = -(1 << self.bits - 1) if self.signed and self.zero < 1 << self.bits - 2 else 0
        return least <= int(stored.min()) and int(stored.max()) < least + (1 << self.bits)

    def uses_low_bits(self, stored: Num[np.ndarray, "*shape"]) -> bool:
        """Whether any bit is set that samples at the top of their words would leave clear."""
        return bool((stored % (1 << self.width - self.bits)).any())

    def warning(
        self, means: Inexact[np.ndarray, "channels"], power: float, count: int
    ) -> str | None:
        """A warning if the means of `count` samples suggest a wrong zero or width, or None."""
        if count < _MIN_SAMPLES_FOR_MEAN or not power:
            return None
        share = np.mean(np.abs(means) ** 2) / power
        # Within a quarter of a step of 127.5, and too surely so to be chance.
        offset = np.abs(means / self.step + 0.5 + 0.5j).max()
        stderr = np.sqrt(power / count) / self.step
        if (self.width, self.zero) == (8, 128) and offset < 0.25 and stderr < 0.25:
            return (
                "the samples centre on 127.5, as an RTL-SDR's do, so 128 leaves a spike at DC: "
                f"set {option('zero')} to 127.5"
            )
        if share > _SUSPECT_DC_SHARE:
            return (
                f"DC holds {share:.1%} of the power. If that is not the signal's own, give the "
                f"converter's {option('bits')} or its {option('zero')}, or check {option('format')}"
            )
        return None


def choose_scale(source: Source, request: ReadRequest) -> Scale | None:
    """The scale of a file of integers. None for floats and text, which are not scaled.

    The bits that a file states are believed only if its first samples bear them out.
    """
    integer = re.fullmatch(r"(u?)int(\d+)", source.sample_type)
    if not integer:
        for name in ("bits", "zero"):
            if getattr(request, name) is not None:
                raise ValueError(
                    f"the samples are {source.sample_type}, not integers: leave out {option(name)}"
                )
        return None
    signed = not integer[1]
    width = int(integer[2])

    def with_bits(bits: int) -> Scale:
        usual = 0 if signed else 1 << bits - 1
        return Scale(signed, width, bits, usual if request.zero is None else request.zero)

    if request.bits is not None:
        if request.bits > width:
            raise ValueError(f"a stored word has only {width} bits: correct {option('bits')}")
        return with_bits(request.bits)
    if source.bits is not None and 2 <= source.bits.value < width:
        scale = with_bits(source.bits.value)
        with source.reading() as fetch:
            first = fetch(0, min(source.samples, max(1, _PROBE_VALUES // source.channels)))
        if scale.holds(first) and scale.uses_low_bits(first):
            return scale
    return with_bits(width)
