"""Scaling stored integers to the range -1 to 1, and noticing when the scale looks wrong."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Num

from mcjax.io._errors import option
from mcjax.io._recordings.source import ReadRequest, Source

_PROBE_VALUES = 1 << 18  # read to see which bits of a word are in use
_SUSPECT_DC_SHARE = 0.9  # 14 unsigned bits taken for 16 put 0.9 or more of the power at DC
_ENOUGH = 256  # samples, to judge a mean or a bit by


class Scale(NamedTuple):
    """How the integers of a file stand for the numbers from -1 to 1."""

    signed: bool
    width: int  # of the stored word
    bits: int  # in use, at the word's low end; 1 for counts, which keep their values
    zero: float  # the stored value that stands for 0

    @property
    def step(self) -> float:
        return 2.0 ** (1 - self.bits)

    def apply(self, stored: Num[np.ndarray, "*shape"], out: Inexact[np.ndarray, "*shape"]) -> None:
        """Write the scaled values of `stored` into `out`."""
        if 1 < self.bits < self.width and not self.holds(stored):
            wider = (n for n in range(self.bits, self.width) if self._replace(bits=n).holds(stored))
            fewest = next(wider, self.width)
            cure = f"set {option('bits')} to {fewest}"
            if fewest < self.width and not _uses_low_bits(stored, self.width - self.bits):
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

    def warning(
        self, means: Inexact[np.ndarray, "channels"], power: float, count: int
    ) -> str | None:
        """A warning if the means of `count` samples suggest a wrong zero or width, or None."""
        if count < _ENOUGH or not power:
            return None
        share = np.mean(np.abs(means) ** 2) / power
        # Within a quarter of a step of the other zero, and too surely so to be chance
        other = {127.5: 128, 128: 127.5}.get(self.zero) if self.width == 8 else None
        if other and np.sqrt(power / count) < self.step / 4:
            apart = np.abs(means / self.step - (other - self.zero) * (1 + 1j))
            if apart.max() < 0.25:
                cause = f"the samples centre on {other}, so {self.zero:g} leaves a spike at DC"
                return f"{cause}: set {option('zero')} to {other}"
        if share > _SUSPECT_DC_SHARE:
            return (
                f"DC holds {share:.1%} of the power. If that is not the signal's own, give the "
                f"converter's {option('bits')} or its {option('zero')}, or check {option('format')}"
            )
        return None


def choose_scale(source: Source, request: ReadRequest) -> Scale | None:
    """The scale of a file of integers. None for floats and text, which are not scaled."""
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
    if request.bits is not None and request.bits > width:
        raise ValueError(f"a stored word has only {width} bits: correct {option('bits')}")
    bits = request.bits or (source.bits.value if source.bits else None)
    # No converter has 64 bits. That is NumPy's own type for whole numbers.
    if bits is None and width == 64:
        return None if request.zero is None else Scale(signed, width, 1, request.zero)
    bits = bits or width
    usual = source.zero if source.zero and bits == width else 0 if signed else 1 << bits - 1
    return Scale(signed, width, bits, usual if request.zero is None else request.zero)


def lies_low(source: Source, bits: int) -> bool:
    """Whether samples of so many `bits` lie at the low end of wider words, where their format does
    not say. Any silence at the start shows nothing, so it is passed over."""
    integer = re.fullmatch(r"u?int(\d+)", source.sample_type)
    if not integer or not 2 <= bits < int(integer[1]):
        return False
    step, changes = max(1, _PROBE_VALUES // source.channels), 0
    with source.reading() as fetch:
        for start in range(0, source.samples, step):
            stored = fetch(start, min(start + step, source.samples))
            if not -(1 << bits - 1) <= int(stored.min()) <= int(stored.max()) < 1 << bits:
                return False
            if _uses_low_bits(stored, int(integer[1]) - bits):
                return True
            changes += int(np.count_nonzero(np.diff(stored, axis=1)))
            if changes > _ENOUGH:
                break
    return False


def _uses_low_bits(stored: Num[np.ndarray, "*shape"], spare: int) -> bool:
    """Whether any bit is set that samples at the top of their words would leave clear."""
    return bool((stored % (1 << spare)).any())
