"""Fractional delays, which undo the time offset of each channel."""

from abc import ABC, abstractmethod
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact
from scipy.special import gammaln

from mcjax._sampler import Channels, Geometry
from mcjax._support.checks import check_array, check_int
from mcjax._support.devices import fits_in_memory, on_cpu
from mcjax._support.numerics import einsum, like_rank, phasor, squared
from mcjax._support.precision import complex_type, real_type
from mcjax._support.pytree import Pytree, static
from mcjax._support.xla import unfused


class Delay(Pytree, ABC):
    """A way to delay each channel by its own fraction of a sample, so that all share one time grid.

    The two kinds are `Ideal`, which works on a whole record's DFT, and `Filter`.
    """

    def align(self, y: Channels, geometry: Geometry) -> Channels:
        """The aligned channels, in time or in frequency: their covariance is the same."""
        return self.spectra(y, geometry) if geometry.has_times or geometry.has_offsets else y

    @abstractmethod
    def spectra(self, y: Channels, geometry: Geometry) -> Channels:
        """The unitary DFT of the aligned channels."""

    @abstractmethod
    def response(
        self, geometry: Geometry, frequencies: Float[Array, "bins"]
    ) -> Complex[Array, "channels bins"]:
        """Each channel's gain at frequencies from -1/2 to 1/2 cycle per channel sample."""

    def noise_gain(self, geometry: Geometry, length: ArrayLike) -> Float[ArrayLike, "#channels"]:
        """The share of white noise's power that each channel keeps, over `length` samples."""
        return 1.0

    def check(self, geometry: Geometry, length: float) -> None:
        """Raise unless this delay suits `length` samples from each channel of `geometry`."""


class Ideal(Delay):
    """The exact delay: a phase ramp on each channel's DFT.

    It is the default, and the best choice unless you model hardware filters, with `Sinc` or `FIR`,
    or reproduce the paper, with `Lagrange`. It needs the whole record, so `CorrelogramStream`
    cannot use it.

    Examples:
        It leaves white noise unbiased:

        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> exact = mc.moments(mc.White(), pattern, 100, delay=mc.Ideal())
        >>> print(f"{exact.mean[0]:.3f}")
        1.000
    """

    def spectra(self, y: Channels, geometry: Geometry) -> Channels:
        length = y.shape[-1]
        frequencies = jnp.asarray(np.fft.fftfreq(length), real_type(y.dtype))
        ramps = self.response(geometry, frequencies) / length**0.5
        return jnp.fft.fft(y) * like_rank(ramps, y)

    def response(
        self, geometry: Geometry, frequencies: Float[Array, "bins"]
    ) -> Complex[Array, "channels bins"]:
        delays = jnp.asarray(geometry.times, frequencies.dtype) / geometry.period
        return phasor(-jnp.outer(delays, frequencies))


class Filter(Delay):
    """The base of delays that run a causal FIR filter on each channel, from rest.

    Subclass it for a family of filters that depends on the pattern, with its parameters as
    annotated fields, and define `bank`. For fixed coefficients `FIR` is enough.
    See "A filter" in docs/extending.md.

    Examples:
        >>> class Linear(mc.Filter):
        ...     def bank(self, pattern):
        ...         fraction = pattern.times / pattern.period
        ...         return jnp.stack([1 - fraction, fraction], axis=-1)
        >>> print(Linear().bank(mc.Pattern(4, [0, 1, 2]))[1])
        [0.75 0.25]
    """

    @abstractmethod
    def bank(self, pattern: Geometry) -> Inexact[Array, "channels taps"]:
        """The impulse response of each channel's filter, shaped (channels, taps).

        Row `a` should delay by `pattern.times[a] / pattern.period` of a sample, plus any whole
        delay that all rows share.
        """

    def span(self, geometry: Geometry) -> int:
        """The number of taps."""
        return jax.eval_shape(type(self).bank, self, geometry).shape[-1]

    def noise_gain(self, geometry: Geometry, length: ArrayLike) -> Float[Array, "channels"]:
        bank = self.bank(geometry)
        return (squared(bank) * (1 - np.arange(bank.shape[-1])[None] / length)).sum(-1)

    def check(self, geometry: Geometry, length: float) -> None:
        taps = self.span(geometry)
        if length < taps:
            raise ValueError(
                f"the record is shorter than the delay filter: {length} samples a channel against "
                f"{taps} taps. Use a longer record, fewer taps or Ideal()"
            )

    def align(self, y: Channels, geometry: Geometry) -> Channels:
        """The filters' outputs, as many as their inputs, with zeros taken to come before."""
        bank = self.bank(geometry)
        rest = [(0, 0)] * (y.ndim - 1) + [(bank.shape[-1] - 1, 0)]

        def padded(*parts: Array) -> list[Array]:
            return [jnp.pad(part, rest) for part in parts]

        if not jnp.iscomplexobj(y) or not on_cpu():
            return convolve(unfused(padded, y)[0], bank)

        def filtered(real: Array, imag: Array, bank: Array) -> tuple[Array, Array]:
            z = convolve(jax.lax.complex(real, imag), bank)
            return z.real, z.imag

        # Parted first, so that the filters read contiguous memory, and stored before and after, so
        # that nothing is computed anew for each tap or product that reads it.
        return jax.lax.complex(*unfused(filtered, *padded(y.real, y.imag), bank))

    def spectra(self, y: Channels, geometry: Geometry) -> Channels:
        return jnp.fft.fft(self.align(y, geometry), norm="ortho")

    def response(
        self, geometry: Geometry, frequencies: Float[Array, "bins"]
    ) -> Complex[Array, "channels bins"]:
        bank = self.bank(geometry)
        turns = jnp.outer(jnp.arange(bank.shape[-1]), frequencies)
        return einsum("at,tk->ak", bank, phasor(-turns))


def convolve(y: Channels, bank: Inexact[Array, "channels taps"]) -> Channels:
    """Filter each channel, keeping only the outputs whose inputs all lie within `y`."""
    taps, length = bank.shape[-1], y.shape[-1]
    bank = bank.astype(complex_type(y.dtype) if jnp.iscomplexobj(bank) else real_type(y.dtype))
    bank = like_rank(bank, y)
    if taps > 64:
        spectrum = jnp.fft.fft(y) * jnp.fft.fft(bank, length)
        z = jnp.fft.ifft(spectrum)[..., taps - 1 :]
        return z if jnp.iscomplexobj(y) or jnp.iscomplexobj(bank) else z.real

    def shifted_sums(x: Array) -> Array:  # fuses into one loop, and beats XLA's convolution
        shifted = (x[..., taps - 1 - tap : length - tap] for tap in range(taps))
        return cast(Array, sum(bank[..., tap, None] * part for tap, part in enumerate(shifted)))

    if jnp.iscomplexobj(y) and not jnp.iscomplexobj(bank) and on_cpu():
        return jax.lax.complex(shifted_sums(y.real), shifted_sums(y.imag))
    return shifted_sums(y)


class _Interpolator(Filter):
    """A tapered sinc that delays by `offset / period + (taps - 1) // 2`, at unit energy."""

    taps: int = static()

    def __init__(self, taps: int) -> None:
        self._set(taps=check_int("taps", taps))

    def span(self, geometry: Geometry) -> int:
        # Even tracing `bank` makes arrays of every tap, so only a subclass's own is traced.
        return self.taps if type(self).bank is _Interpolator.bank else super().span(geometry)

    def _taper(self) -> Float[np.ndarray, "taps"]:
        return np.ones(self.taps)

    @jax.jit
    def bank(self, pattern: Geometry) -> Float[Array, "channels taps"]:
        """Its coefficients for `pattern`, shaped (channels, taps)."""
        fits_in_memory(repr(self), (48 + 8 * pattern.channels) * self.taps, "use fewer taps")
        delay = jnp.asarray(pattern.times, float)[:, None] / pattern.period
        nearest = jnp.round(delay)
        fraction = delay - nearest
        shift = jnp.arange(self.taps)[None] - (self.taps - 1) // 2 - nearest
        # sinc(shift - fraction) / sinc(fraction), which needs no sine
        ratio = jnp.where(shift == 0, 1, fraction / jnp.where(shift == 0, 1, fraction - shift))
        bank = ratio * (1 - 2 * (shift % 2)) * self._taper()[None]
        return bank / jnp.linalg.norm(bank, axis=-1, keepdims=True)


class Lagrange(_Interpolator):
    """The paper's delay: Lagrange interpolation, at unit energy.

    Choose `Lagrange(8)`, with solver "classic", to reproduce the paper. It is best at a segment's
    centre and droops towards the edges, at any record length. `Ideal` has no such bias.

    Args:
        taps: How many of a channel's samples the polynomial passes through.

    Examples:
        >>> print(mc.Lagrange(4).bank(mc.Pattern(7, [0, 1, 3])).shape)
        (3, 4)
    """

    def _taper(self) -> Float[np.ndarray, "taps"]:
        # Lagrange's weights are a sinc under a binomial window.
        tap = np.arange(self.taps)
        log_binomial = -gammaln(tap + 1) - gammaln(self.taps - tap)
        return np.exp(log_binomial - log_binomial.max())


class Sinc(_Interpolator):
    """The ideal delay cut to a few samples, at unit energy.

    Choose it to model hardware filters, or for `CorrelogramStream`. It is the least-squares fit
    over a whole segment, so it usually biases less than `Lagrange`.

    Args:
        taps: The length of each channel's filter.

    Examples:
        >>> bank = mc.Sinc(4).bank(mc.Pattern(7, [0, 1, 3]))
        >>> print(bank.shape, np.allclose(np.linalg.norm(bank, axis=1), 1))
        (3, 4) True
    """


class FIR(Filter):
    """Your own delay filters, used as given.

    Choose it for the coefficients in your hardware. `optimize_delay` fits some to your signals.

    Args:
        coefficients: Causal taps, real or complex, shaped (channels, taps). Row `i` belongs to
            `offsets[i]`.

    Examples:
        Filters of twice unit gain make white noise read four times too high:

        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> delay = mc.FIR(np.full((3, 1), 2.0))
        >>> print(f"{mc.moments(mc.White(), pattern, 100, delay=delay).mean[0]:.2f}")
        4.00
    """

    coefficients: Inexact[Array, "channels taps"]

    def __init__(self, coefficients: ArrayLike) -> None:
        self._set(coefficients=check_array("coefficients", coefficients, ndim=2))

    def bank(self, pattern: Geometry) -> Inexact[Array, "channels taps"]:
        """The coefficients, which must have a row for each channel of `pattern`."""
        if self.coefficients.shape[0] != pattern.channels:
            raise ValueError(
                f"FIR coefficients have shape {self.coefficients.shape}, but the pattern has "
                f"{pattern.channels} channels: give one row of taps for each channel"
            )
        return jnp.asarray(self.coefficients)

    def __repr__(self) -> str:
        return f"FIR(coefficients of shape {np.shape(self.coefficients)})"


def check_delay(delay: object, geometry: Geometry, length: float) -> None:
    if not isinstance(delay, Delay):
        raise ValueError(
            f"delay must be Ideal(), Lagrange(taps), Sinc(taps) or FIR(coefficients), not {delay!r}"
        )
    if isinstance(delay, Filter) and not geometry.has_times:
        raise ValueError(
            f"a mixer's channels sample together, so it takes no FIR delay: drop {delay!r}"
        )
    delay.check(geometry, length)
