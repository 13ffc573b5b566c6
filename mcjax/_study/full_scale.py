"""Refusing a study whose quantiser has no stated full scale, unless the default suits it."""

import jax
import numpy as np

from mcjax._sampler import Sampler, best_full_scale, resolve
from mcjax._sampler.hardware import Hardware
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._signals import Signal
from mcjax._support.checks import is_traced

_HEADROOM = 3.5  # deviations; clipping there takes under 0.1% of the power
_COARSEST = 1.2  # the largest step, in deviations, whose rounding is still a known noise


def check_full_scale(sampler: Sampler | Tolerances, signal: Signal) -> None:
    """A full scale that followed the signal would make levels, or two hypotheses, unalike."""
    nominal, _ = split_tolerances(sampler)
    for board in nominal._members:
        _check_board(board, signal)


def _check_board(board: Sampler, signal: Signal) -> None:
    if not isinstance(board, Hardware) or not board._lacks_full_scale:
        return
    bits = np.array(board.bits)
    if bits.max() == 1:  # a sign is the same at any scale
        return
    cause = f"the board has bits={board.bits} but no full_scale"
    # A mixer's gain differs between the segments, so a channel's power follows the scene.
    is_steady = signal._has_steady_power and not (signal.varies and resolve(board).mixes)
    if is_traced((board, signal)) or not is_steady:
        raise ValueError(
            f"{cause}, and this signal's peaks are unknown: give Hardware a full_scale of about "
            f"{best_full_scale(bits.max(), np.ones(())):.1f} times the rms of I or Q at its loudest"
        )
    deviation = _deviation(board, signal)
    room = board.full_scale - abs(board.dc)
    clips = room < 0.9 * np.minimum(best_full_scale(bits, deviation), _HEADROOM * deviation)
    is_coarse = board.full_scale / 2.0 ** (bits - 1) > _COARSEST * deviation
    if np.any((bits > 1) & (clips | is_coarse) & (deviation > 0)):
        harm = "clip this signal" if clips.any() else "lose this signal in its steps"
        raise ValueError(
            f"{cause}, and the default of 1 would {harm}: give Hardware "
            f"full_scale={suitable_full_scale(board, signal):.2g}, or another that you mean"
        )


def suitable_full_scale(board: Hardware, signal: Signal) -> float:
    """The one of least distortion in the loudest channel, or 1 for silence."""
    best = best_full_scale(np.array(board.bits), _deviation(board, signal))
    return float(np.max(best + abs(board.dc))) or 1.0


def _deviation(board: Hardware, signal: Signal) -> np.ndarray:
    """The rms of I or Q at each channel's quantiser, about its dc."""
    front_end = resolve(board)
    is_real = signal.real and front_end.keeps_real
    with jax.ensure_compile_time_eval():
        psd = signal.psd(board.period if front_end.mixes else 1)
        seen = np.asarray(front_end.nominal.channel_powers(psd), float)
    power = abs(np.asarray(board.gain)) ** 2 * seen + np.asarray(board.noise)
    return np.sqrt(power if is_real else power / 2)
