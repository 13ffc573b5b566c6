"""Judging a fit: whether to believe it, to try again from it, or to warn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mcjax._calibration.joint_fit import Fit
from mcjax._calibration.observations import RecordGroup
from mcjax._calibration.result import Calibration
from mcjax._estimate.diagnostics.dc_tones import DcTones
from mcjax._estimate.diagnostics.faults import wiring_fault
from mcjax._estimate.diagnostics.misfit import GROSS
from mcjax._estimate.diagnostics.mismatch import MIN_RATIO, ChannelTest, score_channels
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._sampler import Sampler, resolve
from mcjax._sampler.hardware import as_hardware
from mcjax._support.checks import is_traced
from mcjax._support.messages import warn
from mcjax.exceptions import CalibrationWarning

_GOOD_MISFIT = 2.5  # below this, small errors explain the record
_VAST_MISFIT = 100  # a fit that cures more than this is believed without the channels' test
_MIMICKED_SKEW = 0.55  # rms, in samples; a carrier's edges can pass for skews larger than this
_MISFIT_LIMIT = 40  # above this the fit is suspect; bursty captures reach 4, and periodic ones 30
# A wrong fit can score as low as 25 when a large skew and a large phase cancel.
_MISFIT_LIMIT_FOR_LARGE_ERRORS = 8


class Attempt(NamedTuple):
    """A fit that has not been checked yet."""

    result: Calibration
    tones: DcTones
    spurious: bool = False  # whether the errors that it found are the signal's doing


def best_calibration(fit_from: Callable[[Sampler], Attempt], pattern: Sampler) -> Calibration:
    """Fit from the nominal sampler and, if that is not good enough, again from the result."""
    first = fit_from(pattern)
    result = first.result
    if is_traced(result) or not _fits_badly(result) or not result.hardware.is_identifiable:
        return checked(first)
    # The window was sampled at the nominal times, which matters at 80 dB of range.
    nominal = as_hardware(pattern)
    second = fit_from(result.hardware.replace(dc=nominal.dc))
    second = first._replace(result=second.result._replace(nominal=nominal), tones=second.tones)
    return checked(min(first, second, key=lambda attempt: attempt.result.misfit))


def check_wiring(result: Calibration, bins: BinCovariances, centred: np.ndarray) -> None:
    """Raise if a channel is inverted or swapped. `centred` are one record's bins without dc."""
    # If small errors explain the record, its wiring is right, whatever else would explain it.
    if result.misfit < _GOOD_MISFIT and not _has_large_errors(result):
        return
    fault = wiring_fault(bins, centred)
    if fault:
        raise ValueError(fault)


def is_spurious(result: Calibration, fit: Fit, groups: list[RecordGroup]) -> bool:
    """A flexible fit can turn a signal that breaks the model into errors. The test cannot."""
    doubtful = (result.misfit > GROSS and np.any(fit.errors)) or _has_large_errors(result)
    tests = (jax.device_get(score_channels(group.bins)) for group in groups)
    return bool(doubtful) and not any(_bears_out(test, result) for test in tests)


def _bears_out(test: ChannelTest, result: Calibration) -> bool:
    """The test's few steps may not reach large skews, so a fit that cures a vast misfit counts."""
    is_cured = result.misfit < _GOOD_MISFIT and (test.nominal_misfit > _VAST_MISFIT).any()
    assert result.nominal is not None
    is_cured &= np.std(result.hardware.skew - result.nominal.skew) < _MIMICKED_SKEW
    return bool(is_cured or (test.ratio > MIN_RATIO).any())


def _has_large_errors(result: Calibration) -> bool:
    """Whether the fit moved a skew by over half a sample, or a phase by over half a radian."""
    board, nominal = result.hardware, result.nominal
    assert nominal is not None
    moves = board.skew - nominal.skew, np.angle(board.gain / nominal.gain)
    return np.abs(moves).max() > 0.5


def _fits_badly(result: Calibration) -> bool:
    limit = _MISFIT_LIMIT_FOR_LARGE_ERRORS if _has_large_errors(result) else _MISFIT_LIMIT
    return not result.misfit < limit


def checked(attempt: Attempt) -> Calibration:
    """The result, with a warning if the fit is poor or a tone looks like dc."""
    result, tones, spurious = attempt
    if is_traced(result):
        return result
    doubt = "If the skews may be over 0.3 samples, start from a Hardware with a rough guess at them"
    if resolve(result.hardware).mixes:
        doubt = "The mixer's matrix may be wrong"
    cure = f"{doubt}. Other causes are in docs/warnings.md"
    if spurious or _fits_badly(result) or (not result.converged and result.misfit > GROSS):
        warn(CalibrationWarning, f"no board explains the record, so it stays nominal. {cure}")
        unknown = jax.tree.map(np.zeros_like, result.determined)
        return result._replace(hardware=result.nominal, determined=unknown)
    if not result.converged:
        warn(CalibrationWarning, f"the fit did not converge, so the board may be wrong. {cure}")
    tone = f"a tone at {tones.frequency:.4g} fs"
    if tones.found:
        warn(
            CalibrationWarning,
            f"{tone} is constant in each channel. It is kept, and so is any dc of the same shape",
        )
    elif tones.possible:
        warn(
            CalibrationWarning,
            f"this record cannot tell the channels' dc from {tone}, which correcting would "
            "remove, or move to zero: if the signal has one, use .hardware.replace(dc=0)",
        )
    return result
