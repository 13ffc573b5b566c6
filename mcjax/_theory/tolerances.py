"""`tolerances`: how well a board's channels must match, if it will not be calibrated."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._estimate.solvers import Solver, solver_for
from mcjax._estimate.solvers.base import dense_memory, densities, segment_geometry
from mcjax._estimate.spectrum import frequencies
from mcjax._sampler import Correction, FrontEnd, Sampler, resolve
from mcjax._sampler.hardware import hardware_of
from mcjax._sampler.tolerances import Tolerances
from mcjax._signals import Signal, check_gaussian
from mcjax._support import linalg
from mcjax._support.batching import map_batch
from mcjax._support.checks import check_int, is_relative, positive, segment_weights
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory, float64
from mcjax._support.numerics import einsum
from mcjax._support.precision import widened
from mcjax._theory.infinite_length import board_mean, lost_to_jitter
from mcjax._theory.outputs import Outputs

EFFECTS = ("gain", "skew", "jitter", "bits")
_LOOSEST, _TIGHTEST = 0.3, 1e-12  # the range of rms errors that is searched
_BOARDS = 128  # random boards that the error is averaged over
_FINE = 9  # bins a segment, which is enough for an error that is wanted to a few percent


@float64()  # the errors are small differences
def tolerances(
    signal: Signal,
    pattern: Sampler,
    error: float = 0.1,
    solver: str | Solver = "ls",
    *,
    length: float = math.inf,
    weights: ArrayLike | None = None,
    effects: str | Sequence[str] = EFFECTS,
) -> Tolerances:
    """The rms gain error, skew and jitter, and the bits, that together add `error` to an estimate.

    Use it to specify a board that will not be calibrated. Jitter and rounding are taken for white
    noise, and the quantiser's `full_scale` is set so that it all but never clips. No rms exceeds
    0.3. It cannot run under `jit`, `vmap` or `grad`.

    Args:
        signal: A Gaussian model, with power in every weighted segment.
        pattern: The nominal sampler: a `Pattern`, or a `Hardware` without jitter or bits.
        error: The change allowed in an uncalibrated `correlogram`, relative to each segment's own
            density. It is an rms over random boards, and over the segments.
        solver: Any `Solver` or its name, as for `correlogram`.
        length: Samples per channel. A finite one tightens jitter and bits, whose noise then beats
            with the signal.
        weights: How much each segment counts, in ascending frequency; all equal by default.
            "relative" means the same, as the error is relative already.
        effects: Some of "gain", "skew", "jitter" and "bits". They share the error about equally;
            name one to give it the whole.

    Returns:
        `Tolerances`, with `.gain`, `.skew`, `.jitter` and `.bits`, which `simulate` accepts.

    Examples:
        >>> allowed = mc.tolerances(mc.White(), mc.Pattern(7, [0, 1, 3]), 0.01, effects="gain")
        >>> print(f"{allowed.gain:.1%}")
        0.9%
    """
    check_gaussian(signal)
    signal, nominal = jax.tree.map(widened, (signal, resolve(pattern)))
    if nominal.mixes:
        raise ValueError(
            "tolerances specifies a pattern's board, not a mixer's: simulate Tolerances(mixer, ...)"
        )
    solver = solver_for(solver, nominal)
    target = float(positive("error", error))
    if length != math.inf:
        length = check_int("length", length, least=2 * nominal.channels)
    effects = [effects] if isinstance(effects, str) else list(dict.fromkeys(effects))
    if not effects or not set(effects) <= set(EFFECTS):
        raise ValueError(f"effects must be some of {', '.join(EFFECTS)}, not {effects}")
    if nominal.flaws & {"jitter", "bits"}:
        raise ValueError("tolerances chooses the jitter and bits, so the board must have none")
    fits_in_memory("these tolerances", dense_memory(nominal.period), "use a smaller period")
    mask = segment_weights(None if is_relative(weights) else weights, nominal.period)
    truth = np.asarray(signal.psd(nominal.period))
    if not (truth[mask > 0] > 0).all():
        raise ValueError(
            "a weighted segment has no power, so no relative error: add a noise floor to the "
            "signal, or give that segment no weight"
        )
    correction = Correction.of(nominal)
    correction = correction._replace(geometry=segment_geometry(correction.geometry, solver))
    quantiser = partial(_quantiser, nominal, truth.mean(), signal.real)

    def estimates(gain: float = 0, skew: float = 0, jitter: float = 0, bits: int = 0) -> np.ndarray:
        rounding = quantiser(bits)[1] if bits else np.zeros(nominal.channels)
        sizes = jnp.array([gain, skew, jitter, length**-0.5], float)
        boards = _BOARDS if gain or skew or length < math.inf else 1
        return np.asarray(_estimates(signal, nominal, correction, solver, sizes, rounding, boards))

    matched = estimates()

    @cache
    def added(bits: int = 0, **sizes: float) -> float:
        """The relative rms change in the estimate that flaws of these sizes cause."""
        relative = (estimates(bits=bits, **sizes) - matched) / np.where(mask > 0, truth, 1)
        return math.sqrt((relative**2 @ mask).mean() / mask.sum())

    rms, bits = _share_out(added, effects, target)
    board = hardware_of(nominal).replace(jitter=rms.get("jitter", 0.0))
    if bits:
        board = board.replace(bits=bits, full_scale=quantiser(bits)[0])
    return Tolerances(board, rms.get("gain", 0.0), rms.get("skew", 0.0))


def _quantiser(
    board: FrontEnd, power: float, real: bool, bits: int
) -> tuple[Float[np.ndarray, "channels"], Float[np.ndarray, "channels"]]:
    """A full scale at which clipping adds under 1% of the noise of rounding, and that noise."""
    parts = 1 if real and not np.iscomplexobj(board.gain) else 2
    variance = (power * abs(board.gain) ** 2 + board.noise) / parts
    full_scale = np.sqrt(variance * max(bits * math.log(16), 12)) + abs(board.dc)
    return full_scale, parts * (full_scale * 2.0**-bits) ** 2 / 3


def _share_out(
    added: Callable[..., float], effects: list[str], target: float
) -> tuple[dict[str, float], int]:
    """The rms of each effect, and the bits or else 0, that add about equal parts of `target`."""
    share = target / math.sqrt(len(effects))
    bits = 0
    if "bits" in effects:
        bits = next((bits for bits in range(3, 33) if added(bits=bits) <= share), 0)
        if not bits:
            raise ValueError(f"not even 32 bits keep the added error within {target:g}")

    def single(name: str, size: float) -> float:
        return added(**{name: size})

    rms = {name: _largest(partial(single, name), share) for name in effects if name != "bits"}

    def scaled(loosest: float) -> dict[str, float]:
        return {name: size * loosest / max(rms.values()) for name, size in rms.items()}

    # Errors that all raise the floor add up faster than in quadrature, so they are tried together.
    if len(effects) > 1:
        loosest = _largest(lambda size: added(**scaled(size), bits=bits), target, max(rms.values()))
        rms = scaled(loosest)
    return rms, bits


def _largest(error_at: Callable[[float], float], allowed: float, size: float = 1e-3) -> float:
    """The size at which an error that grows with it reaches `allowed`, to about 1%."""
    from scipy.optimize import brentq  # slow to import

    @cache
    def excess(log: float) -> float:
        return math.log(max(error_at(math.exp(log)), 1e-300) / allowed)

    here = math.log(size)
    limits = math.log(_TIGHTEST), math.log(_LOOSEST)
    while True:
        # Errors grow at least in proportion, so this step is meant to overshoot.
        step = -excess(here) - math.copysign(0.05, excess(here))
        there = float(np.clip(here + np.clip(step, -5, 5), *limits))
        if excess(here) * excess(there) <= 0:
            return math.exp(brentq(excess, here, there, xtol=0.01))
        if there == limits[1]:
            return _LOOSEST
        if there == limits[0]:
            raise ValueError(f"no tolerance keeps the added error within {allowed:g}: allow more")
        here = there


@partial(jit, static_argnames="boards")
def _estimates(
    signal: Signal,
    nominal: FrontEnd,
    correction: Correction,
    solver: Solver,
    sizes: Float[Array, "4"],
    rounding: Float[Array, "channels"],
    boards: int,
) -> Float[Array, "boards period"]:
    """The estimate from one record on each of a fixed set of random boards.

    `sizes` holds the rms gain error, skew and jitter, and 1 / √length. `rounding` is the power of
    the quantiser's noise.
    """
    gain, skew, jitter, scatter = sizes
    geometry = correction.geometry
    exact = Outputs.of(signal, nominal._replace(noise=nominal.noise + rounding), correction)
    psd = signal.psd(geometry.period * _FINE)
    lost = psd * lost_to_jitter(jitter, frequencies(len(psd), 1.0))
    noise = jnp.sqrt(lost.mean() + rounding / abs(nominal.gain) ** 2)

    def estimate(errors: Float[Array, "2 channels"], key: Array) -> Float[Array, "period"]:
        fraction = exact.fraction + skew * errors[1]
        outputs = exact._replace(gain=jnp.exp(gain * errors[0]), fraction=fraction)
        covariance = board_mean(outputs, _FINE, jitter)
        # In a finite record the new noise does not quite average out against the signal.
        powers, axes = linalg.eigh(covariance.real if signal.real else covariance)
        chance = jax.random.normal(key, axes.shape, axes.dtype) * noise[None]
        beat = scatter * einsum("ak,kb->ab", axes * jnp.sqrt(abs(powers))[None], chance)
        columns, _ = densities(solver, covariance + beat + beat.conj().T, geometry, 1e12)
        return geometry.fold(columns)

    errors = jnp.asarray(_board_errors(nominal.channels)[:boards])
    keys = jax.random.split(jax.random.key(0), boards)
    return map_batch(estimate, (boards,), errors, keys, memory=dense_memory(geometry.period))


def _board_errors(channels: int) -> Float[np.ndarray, "boards 2 channels"]:
    """Unit normal gain and skew errors, whitened so that few boards are enough."""
    half = np.random.default_rng(0).normal(size=(_BOARDS // 2, 2 * channels))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    white = left @ right
    white /= np.sqrt((white**2).mean())
    return np.concatenate([white, -white]).reshape(_BOARDS, 2, channels)
