"""Warnings for a study that reads between the samples of a finite record."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._estimate.result import rounding_level
from mcjax._signals import NEAR_EDGE, Schedule, Signal
from mcjax._study.engines import Engine
from mcjax._study.setup import Setup
from mcjax._support.compiler import jit
from mcjax._support.messages import warn
from mcjax._support.numerics import squared
from mcjax._support.program import Program
from mcjax.exceptions import LeakageWarning, UsageWarning

_AT_EDGE = "a tone or a strong band so near ±1/2 leaks to the other end"


def check_interpolation(engine: Engine, setup: Setup) -> None:
    """Warn if a record that is read between its samples leaves their values in doubt."""
    guarded = [source for source in setup.sources if source.boards.schedule.guard]
    if not guarded:
        return
    if any(map(reaches_edge, engine.interpolated)):
        cure = "use engine='direct'" if setup.request.engine == "samples" else "move it inwards"
        warn(LeakageWarning, f"{_AT_EDGE}: {cure}")
    if guarded[0].functions is not None:
        _check_functions(guarded[0].functions, guarded[0].boards.schedule, setup)


def reaches_edge(signal: Signal) -> bool:
    """Whether it is strong near ±1/2. Interpolating a finite record mixes the band's two ends."""
    psd = np.asarray(signal.psd(100))
    tones = np.asarray(signal.lines()[0])
    is_strong = psd[0] > 10 * np.median(psd) + rounding_level(psd)[0]
    return bool(is_strong or (abs(tones) > NEAR_EDGE).any())


def _check_functions(functions: Program, schedule: Schedule, setup: Setup) -> None:
    psd, is_outside = jax.device_get(_survey(functions, setup.key, schedule))
    if not schedule.mixes and _is_strong_at_edge(psd, schedule.taper):
        warn(LeakageWarning, f"{_AT_EDGE}: have the function return more samples")
    if is_outside > 0.9:
        warn(
            UsageWarning,
            f"with {'a mixer' if schedule.mixes else 'skew or jitter'} the record is the middle of "
            "what the function returns, and this one has little power there: centre its signal on "
            f"those {setup.samples:,} samples",
        )


def _is_strong_at_edge(psd: Float[np.ndarray, "samples"], taper: int) -> bool:
    # A tone within 1.3 / taper of the edge is read over 1% wrong. The window spreads it two bins.
    unresolved = abs(np.fft.fftfreq(len(psd))) > 0.5 - 1.3 / taper + 2 / len(psd)
    return bool(psd[unresolved].mean() > 10 * np.median(psd) + psd.mean())


@jit
def _survey(
    functions: Program, key: PRNGKeyArray, schedule: Schedule
) -> tuple[Float[Array, "samples"], Float[Array, ""]]:
    """Of some records: their periodogram, and the share whose power lies in their guards."""
    guard = schedule.guard * schedule.geometry.period

    def add(sums: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        x = functions(key)
        psd = squared(jnp.fft.fft(x * jnp.hanning(len(x))))
        return sums + psd, squared(x[guard:-guard]).mean() < 0.1 * squared(x).mean()

    psd, is_outside = jax.lax.scan(add, jnp.zeros(schedule.samples), jax.random.split(key, 32))
    return psd, is_outside.mean()
