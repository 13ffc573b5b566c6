"""The Wiener filter for one frame.

Frames of at least 128 periods overlap by half, under the window sin(π/2 · sin² πt) at each sample's
true time, which is applied again on the way out. In each bin of a frame the aliases are estimated
as V Aᴴ R⁻¹ y, where V holds their powers and R = A V Aᴴ + noise. The error's power is
V − V² diag(AᴴR⁻¹A). V is interpolated from the spectrum in amplitude. With skew the alias at ±fs/2
has two steering vectors, as in `welch`, and their estimates are added.

A step at either end of the record would spill a strong band over all the others. So each channel is
first continued by half a frame, with its conditional mean under the same spectrum, which conjugate
gradients find with R⁻¹ as the preconditioner.

Reconstruction cannot part a segment's two edges. It loses about 0.6 of the power in that bin of a
frame, which its predicted error includes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mcjax._estimate.solvers.bins import ascending, bin_centres
from mcjax._estimate.solvers.gaussian import GaussianLikelihood, rounding
from mcjax._estimate.solvers.jitter import restoring_factor
from mcjax._estimate.spectrum import frequencies
from mcjax._estimate.window import split_bins
from mcjax._sampler import Geometry
from mcjax._sampler.delay import Ideal
from mcjax._support.batching import map_batch
from mcjax._support.numerics import einsum, or_one, root, squared
from mcjax._support.precision import complex_type

Frames = Complex[Array, "frames channels span"]
# Through a matrix, a frame cannot tell a segment's two edges apart. Measured with `window`, that
# costs this share of the power in the bin that holds them.
_EDGE_LOSS = 0.6
_STEPS = 50  # of conjugate gradients; the error at a record's ends has settled by then


def window(position: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The taper at a `position` from 0 to 1 in a frame. Its squares half a frame apart sum to 1."""
    return jnp.sin(np.pi / 2 * jnp.sin(np.pi * position) ** 2)


class Wiener(NamedTuple):
    """The Wiener filter from a frame of `span` periods of the channels to the Nyquist-rate frame.

    `steering` is the derivation's A, and `shares` its V. `shares`, `noise` and `whitening` are
    relative to each DFT bin's total power, which is in `powers`.
    """

    geometry: Geometry
    steering: Complex[Array, "channels columns"]
    ramps: Complex[Array, "span channels"]  # the phases that align the channels
    shares: Float[Array, "span columns"]
    noise: Float[Array, "span channels"]
    whitening: Complex[Array, "span channels channels"]
    powers: Float[Array, "span"]
    in_band: Bool[Array, "span period"]  # which aliases lie in the wanted band
    purity: Float[Array, "span period"] | None  # the share of each alias that is not distortion

    @classmethod
    def of(
        cls,
        psd: Float[Array, "bins"],
        geometry: Geometry,
        span: int,
        band: Float[Array, "2"],
        real: bool,
        distortion: Float[Array, "bins"] | None = None,
    ) -> "Wiener":
        """The filter for frames of `span` periods, given densities at `fs=1`.

        It passes frequencies from `band[0]` up to `band[1]`, and their mirror images if the signal
        is `real`. A `distortion` reaches the channels like the signal, and is filtered out.
        """
        period = geometry.period
        dtype = psd.dtype
        taper = window(jnp.arange(span * period, dtype=dtype) / (span * period))
        geometry = split_bins(taper, geometry, True)
        centres = bin_centres(span, geometry)
        aliases = (centres[:, None] + np.arange(period + geometry.is_split) - period // 2) / period
        wrapped = jnp.asarray((aliases[:, :period] + 0.5) % 1 - 0.5, dtype)
        frequency = abs(wrapped) if real else wrapped
        in_band = (band[0] <= frequency) & ((frequency < band[1]) | (band[1] >= 0.5))

        # Interpolate amplitudes, since interpolating powers would widen every peak.
        centres_of_psd = frequencies(len(psd), 1.0, dtype)
        wrap = None if geometry.is_split else 1.0

        def at_aliases(psd: Array) -> Array:
            return jnp.interp(aliases.astype(dtype), centres_of_psd, root(psd), period=wrap) ** 2

        seen = at_aliases(psd if distortion is None else psd + distortion)
        purity = None if distortion is None else (at_aliases(psd) / or_one(seen))[:, :period]
        shares = seen / period
        if geometry.is_split:
            spill = jnp.clip(jnp.asarray(geometry.spill, dtype), 0, 1)
            shares = shares.at[:, ::period].multiply(jnp.stack([1 - spill, spill], axis=1))
        steering = geometry.responses(complex_type(dtype))
        if geometry.jitter is not None:
            middles = (jnp.arange(steering.shape[1], dtype=dtype) - period // 2) / period
            steering *= restoring_factor(middles, geometry)[None] ** -0.5
        gains = geometry.gains(dtype)[None]
        noise = geometry.channel_noise(dtype)
        powers = (shares * gains).sum(-1) + noise.mean()
        shares = shares / or_one(powers)[:, None] + rounding(steering.T) / (period * gains)
        noise = noise[None] / or_one(powers)[:, None]

        def whitening(shares: Array, noise: Array) -> Array:
            return GaussianLikelihood(steering, steering, noise).whiten(shares).matrix

        matrices = map_batch(whitening, (span,), shares, noise, memory=64 * steering.size, width=8)
        ramps = Ideal().response(geometry, jnp.asarray(centres, dtype)).T
        return cls(geometry, steering, ramps, shares, noise, matrices, powers, in_band, purity)

    @property
    def _is_full_rate(self) -> bool:
        """Whether every sample was kept as it was, so that the spectrum does not matter."""
        geometry = self.geometry
        is_clean = geometry.noise is None and self.purity is None
        return geometry.on_grid and is_clean and geometry.is_full_rate

    def _fold(self, values: Array) -> Array:
        """Add a split bin's last column to its first, which leaves one value a segment."""
        if not self.geometry.is_split:
            return values
        return values[..., :-1].at[..., 0].add(values[..., -1])

    def error(self) -> Float[Array, ""]:
        """The predicted rms error, relative to the rms of the signal in the band."""

        def recovered(whitening: Array, shares: Array) -> Array:
            gains = self._fold(self.steering * shares[None])
            return squared(einsum("ab,bk->ak", whitening, gains)).sum(0)

        if self._is_full_rate:
            return jnp.zeros((), self.shares.dtype)
        each = (self.whitening, self.shares)
        memory = 64 * self.steering.size
        whole = self._fold(self.shares)
        lost = whole - map_batch(recovered, self.powers.shape, *each, memory=memory, width=8)
        if not self.geometry.has_times:
            at_edge = bin_centres(len(lost), self.geometry) == -0.5
            lost += jnp.where(at_edge[:, None], _EDGE_LOSS * (whole - lost), 0)
        if self.purity is not None:
            found = self.purity**2 * (whole - lost)
            whole *= self.purity
            lost = whole - found
        weights = self.in_band * (self.powers / or_one(self.powers.max()))[:, None]
        return root((weights * jnp.maximum(lost, 0)).sum() / or_one((weights * whole).sum()))

    def __call__(self, frames: Frames) -> Complex[Array, "frames span*period"]:
        aligned = self._aligned(frames)
        if self._is_full_rate:
            aliases = einsum("al,kaf->fkl", self.steering.conj(), aligned)
        else:
            beams = einsum("al,kaf->fkl", self.steering.conj(), self._solved(aligned))
            aliases = self._fold(beams * (self.geometry.period * self.shares)[None])
        if self.purity is not None:
            aliases *= self.purity[None]
        spectra = ascending(jnp.where(self.in_band[None], aliases, 0), self.geometry)
        return jnp.fft.ifft(jnp.fft.ifftshift(spectra, axes=-1))

    def completed(self, frames: Frames, known: Bool[Array, "frames channels span"]) -> Frames:
        """Fill in the samples that are not `known` with their prediction from those that are."""
        weights = (self.powers / or_one(self.powers.max()))[:, None, None]
        weights += jnp.finfo(weights.dtype).eps

        def covariance(values: Frames) -> Frames:
            aligned = self._aligned(values)
            beams = einsum("al,kaf->klf", self.steering.conj(), aligned) * self.shares[..., None]
            mixed = einsum("al,klf->kaf", self.steering, beams) + self.noise[..., None] * aligned
            return self._unaligned(mixed * weights)

        def inverse(values: Frames) -> Frames:
            return known * self._unaligned(self._solved(self._aligned(values)) / weights)

        size = jax.lax.stop_gradient(or_one(abs(frames).max()))
        solution, _ = jax.scipy.sparse.linalg.cg(
            lambda values: known * covariance(values), known * frames / size, M=inverse,
            tol=1e-6, maxiter=_STEPS,
        )  # fmt: skip
        return jnp.where(known, frames, size * covariance(solution))

    def _aligned(self, frames: Frames) -> Complex[Array, "span channels frames"]:
        return jnp.fft.fft(frames).T * self.ramps[..., None]

    def _unaligned(self, aligned: Complex[Array, "span channels frames"]) -> Frames:
        return jnp.fft.ifft((aligned * self.ramps.conj()[..., None]).T)

    def _solved(self, aligned: Array) -> Complex[Array, "span channels frames"]:
        """R⁻¹ times the aligned channels, in each bin."""
        white = einsum("kab,kbf->kaf", self.whitening, aligned)
        return einsum("kba,kbf->kaf", self.whitening.conj(), white)
