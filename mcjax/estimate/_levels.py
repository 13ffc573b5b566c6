"""Warnings for samples that hold few levels, or that overload their quantiser."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact
from scipy.special import ndtri

from mcjax._sampler import Channels, FrontEnd, best_full_scale
from mcjax._support.checks import is_traced, warn
from mcjax._support.compiler import jit
from mcjax.exceptions import ClippingWarning, QuantizationWarning

FEW_BITS = 4  # samples that would fit in so many bits draw a warning
_EXAMINED = 2048  # samples a channel, on which a warning rests
_CURE = "use welch with dequantize=True, or --dequantize"


def check_levels(
    y: Channels, board: FrontEnd, length: int | None = None, cure: str = _CURE
) -> None:
    """Warn if the first `length` samples, or all, hold few levels or overload the quantiser."""
    if is_traced((y, board)) or not y.size or length == 0:
        return
    # Places that follow no rhythm, as a tone might have few levels at regular ones
    places = np.modf(np.arange(_EXAMINED) ** 2 * 2**0.5)[0]
    records, length = math.prod(y.shape[:-2]), length or y.shape[-1]
    places = np.unique((places * records * length).astype(int))
    places = np.arange(records * length) if records * length <= _EXAMINED else places
    index = (each.astype(np.int32) for each in np.divmod(places, length))
    samples = jax.device_get((_pick if isinstance(y, np.ndarray) else _jitted_pick)(y, *index))
    parts = np.vstack([samples.real, samples.imag]) if np.iscomplexobj(samples) else samples

    advice, clipped = _advice_on_full_scale(parts, board)
    values = np.unique(samples[:, 0].real)
    steps = (values - values[0]) / np.diff(values).min(initial=np.inf)
    is_even = abs(steps - steps.round()).max() < 0.01
    if len(samples) >= 256 and is_even and 0 < steps[-1] < 2**FEW_BITS - 0.5:
        problem = f"the samples hold only {len(values)} levels, whose distortion passes for signal"
        warn(QuantizationWarning, f"{problem}: {cure}{advice and f'. {advice}'}")
    elif clipped:
        warn(ClippingWarning, f"this is the spectrum of a clipped signal. {advice}")


def _pick(y: Any, records: Any, times: Any) -> Inexact[Array, "places channels"]:
    return y.reshape(-1, *y.shape[-2:])[records, :, times]


_jitted_pick = jit(_pick)


def _advice_on_full_scale(
    parts: Float[np.ndarray, "places channels"], board: FrontEnd
) -> tuple[str, bool]:
    """The best full scale for a Gaussian input, in words, and whether the quantiser overloads."""
    if board.bits in (None, 1):
        return "", False
    bits = np.broadcast_to(board.bits, board.channels)
    half = 2.0 ** (bits - 1)
    steps = abs(parts) * half / np.asarray(board.full_scale)
    clipped = (steps >= half - 1).mean()
    # Rounding and clipping both bias the rms, but not the share that lies beyond a threshold.
    threshold = np.clip(np.sqrt((steps**2).mean(0)).round(), 1, np.maximum(half - 1, 1))
    beyond = (steps >= threshold).mean(0)
    deviation = threshold / -ndtri(np.clip(beyond, 1e-3, 0.99) / 2) * board.full_scale / half
    best = best_full_scale(bits, np.asarray(deviation))[bits > 1].mean()
    share = f"{clipped:.0%} of the samples are at the quantiser's outermost levels"
    size = "under" if beyond.mean() < 1e-3 else "about"
    return f"{share}, and the best full_scale is {size} {best:.2g}", clipped > 0.01
