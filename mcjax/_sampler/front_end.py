"""What takes the samples: each channel's timing, gain, offset, noise and quantiser.

Noise of power p enters as √p n, whose derivative at p = 0 is infinite, with a mean of zero. No draw
shows the slope there, so it is NaN.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray
from scipy.fft import next_fast_len

from mcjax._sampler.geometry import Geometry
from mcjax._sampler.instants import GUARD, Instants, Kept, Record
from mcjax._sampler.quantization import FEW_BITS, Bits, quantized, rounding_noise
from mcjax._support.batching import quick_length
from mcjax._support.checks import is_traced, nan_unless
from mcjax._support.numerics import one_with_nan_derivative, root, squared
from mcjax._support.precision import in_precision
from mcjax._support.pytree import Pytree, static

PERFECT = {"gain": 1.0, "skew": 0.0, "dc": 0.0, "noise": 0.0, "jitter": 0.0, "full_scale": 1.0}
TIMING = ("skew", "jitter")  # the flaws that a mixer does not have


class FrontEnd(Pytree):
    """The one form that every sampler takes inside mcjax. `resolve` makes it.

    It has the fields of a `Hardware`, and a pattern is the case in which they are all perfect.
    Inside `jit` no value can be compared with zero, so `flaws` records beforehand which of them
    may differ from perfect. Each stage then runs only if it is needed.
    """

    nominal: Geometry  # what was intended: a pattern's offsets, or a mixer's matrix
    gain: Inexact[Array, "channels"]
    skew: Float[Array, "channels"]
    dc: Inexact[Array, "channels"]
    noise: Float[Array, "channels"]
    jitter: Float[Array, "channels"]
    full_scale: Float[Array, "channels"]
    # The skew again, in two parts, since float32 could not hold the fraction of a large one
    whole: Int[Array, "channels"]
    fraction: Float[Array, "channels"]
    bits: Bits | None = static()
    flaws: frozenset[str] = static()  # of "gain", "skew", "dc", "noise", "jitter" and "bits"
    # A network's has the channels of all its sensors. It serves estimators, and takes no samples.
    is_network: bool = static(default=False)

    def __init__(self, nominal: Geometry, bits: Bits | None = None, **given: ArrayLike) -> None:
        flaws = {name for name, value in given.items() if may_be_flawed(name, value)}
        flaws = flaws - {"full_scale"} | ({"bits"} if bits else set())
        perfect = {name: np.full(nominal.channels, value) for name, value in PERFECT.items()}
        self._set(nominal=nominal, bits=bits, flaws=frozenset(flaws), **perfect | given)
        whole = self.skew.round()
        self._set(whole=whole.astype(np.int32), fraction=self.skew - whole)

    @property
    def period(self) -> int:
        return self.nominal.period

    @property
    def offsets(self) -> Int[Array, "channels"]:
        """Zeros for a mixer, whose channels all sample at once."""
        return self.nominal.grid

    @property
    def channels(self) -> int:
        return self.nominal.channels

    @property
    def sensor_channels(self) -> int:
        return self.nominal.sensor_channels

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of a record's samples as users hold them, but for its length."""
        return (self.nominal.sensors, self.sensor_channels) if self.is_network else (self.channels,)

    @property
    def mixes(self) -> bool:
        return not self.nominal.has_times

    @property
    def only_decimates(self) -> bool:
        """Whether its samples are some of the record's own, as they are."""
        return not (self.flaws or self.is_complex or self.mixes)

    @property
    def is_complex(self) -> bool:
        """Whether its gain or dc is, so that even real samples are complex once corrected."""
        return jnp.iscomplexobj(self.gain) or jnp.iscomplexobj(self.dc)

    @property
    def keeps_real(self) -> bool:
        """Whether a real signal gives real samples."""
        return self.nominal.keeps_real and not self.is_complex

    @property
    def has_few_bits(self) -> bool:
        """Whether all channels share a quantiser whose distortion is too coarse to be white."""
        return isinstance(self.bits, int) and self.bits <= FEW_BITS

    @property
    def leaves_grid(self) -> bool:
        return bool(self.flaws & {"skew", "jitter"})

    @property
    def geometry(self) -> Geometry:
        """The geometry that it has, once its gain is divided out."""
        if not self.flaws & {"skew", "noise"}:
            return self.nominal
        noise = self.noise / (self.gain * self.gain.conj()).real
        return self.nominal._replace(skew=None if self.mixes else self.skew, noise=noise)

    def with_random_errors(
        self, geometry: Geometry, real: ArrayLike, noise_gain: ArrayLike = 1.0
    ) -> Geometry:
        """`geometry` with the board's jitter, and with its rounding as noise.

        Of that noise, a delay filter passes the share `noise_gain`.
        """
        if "jitter" in self.flaws:
            geometry = geometry._replace(jitter=self.jitter)
        if self.bits is None:
            return geometry
        in_each_part = rounding_noise(self.bits, self.full_scale) / squared(self.gain)
        return geometry.add_noise(jnp.where(real, 1, 2) * in_each_part * noise_gain)

    def check_input(self, real: bool) -> None:
        """Refuse to round I and Q that may be far apart in power, and alike in all channels."""
        if real and self.bits is not None and self.mixes and not self.nominal.keeps_real:
            raise ValueError(
                "this mixer makes complex samples of a real signal, and bits would round them as "
                "no circuit does: give the rounding as noise, or use a real mixer, which has an "
                "odd period and segments=1"
            )

    def instants(self, key: PRNGKeyArray | None) -> Instants:
        """When it reads. Without a key there is no jitter."""
        jitter = self.jitter if "jitter" in self.flaws and key is not None else None
        return Instants(self.nominal, self.whole, self.fraction, jitter, key, "skew" in self.flaws)

    def sample(self, x: Record, key: PRNGKeyArray | None) -> Kept:
        """The channels' samples of a periodic record. Noise and jitter need the key."""
        return self.digitize(self.instants(key).read(x), key)

    def sample_excerpt(self, x: Record, key: PRNGKeyArray, guard: int, length: int) -> Kept:
        """`length` samples per channel, after `guard` periods, of a signal that does not repeat."""
        return self.digitize(self.instants(key).read_excerpt(x, guard, length), key)

    def digitize(self, y: Kept, key: PRNGKeyArray | None) -> Kept:
        """What the converters make of the signal's values: gain, dc, noise, then rounding."""
        board = in_precision(self, y.dtype)
        y = board.gain[:, None] * y + board.dc[:, None]
        # Draws say nothing of a noise that is not there, so the derivative in one of zero is NaN.
        unknown = one_with_nan_derivative(board.noise, board.noise == 0)[:, None]
        if key is None:  # only a traced board comes this far without a key that it needs
            y = nan_unless(((board.noise == 0) & (board.jitter == 0))[:, None], y * unknown)
        elif "noise" in self.flaws:
            normals = jax.random.normal(jax.random.fold_in(key, 1), y.shape, y.dtype)
            y += root(board.noise)[:, None] * unknown * normals
        if board.bits is None:
            return y
        parts = partial(quantized, board.bits, board.full_scale)
        return jax.lax.complex(parts(y.real), parts(y.imag)) if jnp.iscomplexobj(y) else parts(y)

    def timing_error(self, scatter: ArrayLike = 0.0) -> float:
        """How far from the grid it may read, in samples, if its skews `scatter` by this rms."""
        return float(np.max(np.abs(self.skew) + 6 * np.hypot(self.jitter, scatter)))


def may_be_flawed(name: str, value: ArrayLike) -> bool:
    """Whether a field may differ from its perfect value. A traced one cannot be ruled out."""
    return is_traced(value) or bool(np.any(np.asarray(value) != PERFECT[name]))


def excerpt_size(period: int, length: int, timing_error: float) -> tuple[int, int]:
    """For `sample_excerpt`: the periods that come before the `length` wanted, and those in all."""
    guard = math.ceil((2 * GUARD + timing_error) / period)
    return guard, next_fast_len(length + 2 * guard, real=True)


def mixed_excerpt_size(length: int) -> tuple[int, int]:
    """The same for a mixer. Its filter's tails fall slowly, so the guards grow with the record."""
    frames = quick_length(2 * length)
    return (frames - length) // 2, frames
