"""The scatter of a batch of boards about their nominal one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from mcjax._sampler import FrontEnd, Sampler, resolve
from mcjax._sampler.hardware import Board, Hardware, as_hardware, no_timing, per_channel
from mcjax._support.checks import as_key, check_array, is_traced, positive
from mcjax._support.messages import brief
from mcjax._support.pytree import Pytree

_SPREADS = ("gain", "skew", "dc", "phase")


class Tolerances(Pytree):
    """Boards that scatter about a nominal one, by independent Gaussian errors in each channel.

    Use it to see what a batch of uncalibrated boards would do: `simulate` takes it in place of a
    board, and draws a new one in each trial. `tolerances` finds those that a given error allows.

    Each argument after `nominal` is an rms: one number, or one per channel. Each is also a field.

    Args:
        nominal: A `Pattern`, a `Mixer` or a `Hardware`, whose noise, jitter and bits all the boards
            have. The field is always a `Hardware`.
        gain: Of the logarithm of the gain, so 0.03 is 3%.
        skew: In Nyquist samples.
        dc: In the samples' units. A complex number gives that of the real and of the imaginary
            part.
        phase: Of the gain's angle, in radians. With None, real gains stay real.

    Examples:
        >>> batch = mc.Tolerances(mc.Pattern(7, [0, 1, 3]), gain=0.03)
        >>> board = batch.draw(jax.random.key(0))
        >>> print(board.gain.shape, np.allclose(board.gain, 1, atol=0.15))
        (3,) True
    """

    nominal: Hardware
    gain: Float[Array, ""]
    skew: Float[Array, ""]
    dc: Inexact[Array, ""]
    phase: Float[Array, ""] | None

    def __init__(
        self,
        nominal: Sampler,
        gain: ArrayLike = 0.0,
        skew: ArrayLike = 0.0,
        dc: ArrayLike = 0.0,
        phase: ArrayLike | None = None,
    ) -> None:
        self._set(nominal=as_hardware(nominal), gain=gain, skew=skew, dc=dc, phase=phase)
        self._set(**self._spreads())

    def _spreads(self) -> dict[str, Array]:
        """Each rms, checked. JAX rebuilds a value without its constructor, so uses check again."""
        found = {}
        for name in _SPREADS if self.phase is not None else _SPREADS[:-1]:
            rms = check_array(name, getattr(self, name), real=name != "dc")
            per_channel(name, rms, self.nominal.channels)
            real, imag = (positive(name, x, ndim=None, or_zero=True) for x in (rms.real, rms.imag))
            found[name] = real + 1j * imag if jnp.iscomplexobj(rms) else real
        if self.nominal._mixer is not None and not is_traced(self.skew) and np.any(self.skew):
            raise no_timing("skew")
        return found

    @property
    def jitter(self) -> Float[Array, ""]:
        """The nominal board's rms jitter, in Nyquist samples: the largest of any channel."""
        return self.nominal.jitter.max(-1)

    @property
    def bits(self) -> int | tuple[int, ...] | None:
        """The nominal board's bits, or None if it does not quantise."""
        return self.nominal.bits

    @property
    def full_scale(self) -> Float[Array, ""]:
        """The nominal board's full scale, which its `bits` assume: the largest of any channel."""
        return self.nominal.full_scale.max(-1)

    def draw(self, key: PRNGKeyArray) -> Hardware:
        """One board. `vmap` over keys gives a stack of them."""
        nominal = self.nominal
        rms = self._replace(**self._spreads())
        level, late, real, imag, angle = jax.random.normal(as_key(key), (5, nominal.channels))
        gain = nominal.gain * jnp.exp(rms.gain * level)
        dc = nominal.dc + rms.dc.real * real
        # Times that are known to be right stay so, which lets a study draw only the kept samples.
        exact = not is_traced(rms.skew) and not np.any(rms.skew)
        return nominal.replace(
            gain=gain if rms.phase is None else gain * jnp.exp(1j * rms.phase * angle),
            skew=nominal.skew if exact else nominal.skew + rms.skew * late,
            dc=dc + 1j * rms.dc.imag * imag if jnp.iscomplexobj(rms.dc) else dc,
        )

    def __repr__(self) -> str:
        spreads = {name: getattr(self, name) for name in _SPREADS}
        shown = [f", {name}={brief(rms)}" for name, rms in spreads.items() if rms is not None]
        return f"Tolerances({self.nominal!r}{''.join(shown)})"


def split_tolerances(sampler: Any) -> tuple[Board, Tolerances | None]:
    """A study's nominal sampler, and how its boards scatter about that, if they do."""
    if not isinstance(sampler, Tolerances):
        return sampler, None
    return sampler.nominal, sampler._replace(**sampler._spreads())


def nominal_board(sampler: Sampler | Tolerances) -> FrontEnd:
    """The front end of a study's sampler, which may be a network, without any scatter."""
    return resolve(split_tolerances(sampler)[0], fusing=True)
