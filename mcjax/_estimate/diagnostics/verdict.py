"""The one warning to give when the model fails: its likeliest cause, and the cure for that."""

import jax
import numpy as np
from jaxtyping import Array, Bool

from mcjax._estimate.diagnostics.faults import wiring_fault
from mcjax._estimate.diagnostics.misfit import GROSS, HarmfulMisfit
from mcjax._estimate.diagnostics.mismatch import ChannelTest
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._sampler import Geometry
from mcjax._support.messages import listed
from mcjax.exceptions import McjaxWarning, MisfitWarning, MismatchWarning

Complaint = tuple[type[McjaxWarning], str]  # the arguments of `warn`

_MORE = "Other causes are in docs/warnings.md"


def verdict(
    bins: BinCovariances, found: ChannelTest, failure: HarmfulMisfit | None
) -> tuple[Bool[Array, "*batch"], Complaint | None]:
    """Which records are matched, and what to say, from the test on `bins` and the misfit."""
    test = jax.device_get(found)
    if not test.misfit.size:
        return found.matched, None
    if test.quiet.any():
        return found.matched, _quiet_warning(test, bins.geometry.period)
    worst = np.unravel_index(np.nan_to_num(test.misfit).argmax(), test.misfit.shape)
    unexplained = test.misfit[worst] > GROSS  # by any small errors of the channels
    fault = wiring_fault(bins, bins.covariances[worst]) if unexplained else None
    if fault:
        return found.matched & (found.misfit <= GROSS), (MismatchWarning, fault)
    if not test.matched.all() and not (failure and unexplained):
        first = jax.tree.map(lambda part: part[~test.matched][0], test.tones)
        is_doubtful = first.possible and not first.found
        unless = (
            f", unless the signal has a tone at {first.frequency:.4g} fs" if is_doubtful else ""
        )
        message = (
            f"the channels are mismatched, so weak bins are wrong{unless}: pass calibrate(y, "
            f"pattern).hardware in place of the pattern, or --calibrate to the command. {_MORE}"
        )
        return found.matched, (MismatchWarning, message)
    if failure is None:
        return found.matched, None
    own = jax.tree.map(lambda part: part[failure.record], test)
    return found.matched, misfit_warning(failure, _cause(own, failure, bins.geometry))


def misfit_warning(failure: HarmfulMisfit, cause: str) -> Complaint:
    size = f"by {failure.size:,.0f} times more than chance in its worst bin"
    return MisfitWarning, f"the model does not fit, {size}, so peaks may be false. {cause}. {_MORE}"


def _quiet_warning(test: ChannelTest, period: int) -> Complaint:
    """Name the dead channels or, if there are none, those that pulses may have missed."""
    dead = np.flatnonzero(test.quiet[~test.matched].any(0))
    if dead.size:
        cure = "take it out of the pattern"
        return MismatchWarning, f"channel {listed(dead)} looks dead, and spoils every bin: {cure}"
    quiet = np.flatnonzero(test.quiet[test.matched].any(0))
    return MisfitWarning, (
        f"the model does not fit, so peaks may be false. Channel {listed(quiet)} looks dead, "
        f"unless the signal is pulses in step with fs/{period}: if so, use another period"
    )


def _cause(test: ChannelTest, failure: HarmfulMisfit, geometry: Geometry) -> str:
    """Why one record misfits, when its channels are not to blame."""
    period = geometry.period
    if np.isnan(test.ratio):
        return "The record is too short to tell why: use a longer one"
    if test.tones.found:
        tone = f"A tone at {test.tones.frequency:.4g} fs"
        return f"{tone} is a multiple of fs/{period}: use another period"
    if test.nominal_misfit <= GROSS and not failure.is_windowed:
        return "A strong band leaks past the delay or the record's ends: use welch"
    if not geometry.has_times:
        return (
            "The channels may add noise: calibrate. If not, the matrix may be wrong, or a symbol "
            f"rate or a spacing of tones may be a multiple of fs/{period}"
        )
    if test.misfit <= GROSS < test.nominal_misfit:
        return (
            f"A pulse or symbol rate may be in step with fs/{period}: use another period. "
            "If not, calibrate"
        )
    return (
        f"A symbol rate or a spacing of tones may be a multiple of fs/{period}: use another period"
    )
