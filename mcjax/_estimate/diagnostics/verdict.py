"""The one warning to give when the model fails: its likeliest cause, and the cure for that."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from mcjax._estimate.diagnostics.faults import wiring_fault
from mcjax._estimate.diagnostics.misfit import GROSS, HarmfulMisfit
from mcjax._estimate.diagnostics.mismatch import ChannelTest
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._support.messages import listed
from mcjax.exceptions import McjaxWarning, MisfitWarning, MismatchWarning

_MORE = "Other causes are in docs/warnings.md"


class Verdict(NamedTuple):
    matched: Bool[Array, "*batch"] | None
    warning: tuple[type[McjaxWarning], str] | None = None


def verdict(bins: BinCovariances, found: ChannelTest, failure: HarmfulMisfit | None) -> Verdict:
    test = jax.device_get(found)
    if not test.misfit.size:
        return Verdict(found.matched)
    if (silent := np.flatnonzero(test.dead[~test.matched].any(0))).size:
        cure = "take it out of the pattern"
        message = f"channel {listed(silent)} looks dead, and spoils every bin: {cure}"
        return Verdict(found.matched, (MismatchWarning, message))
    worst = np.unravel_index(np.nan_to_num(test.misfit).argmax(), test.misfit.shape)
    unexplained = test.misfit[worst] > GROSS  # by any small errors of the channels
    if unexplained and (fault := wiring_fault(bins, bins.covariances[worst])):
        return Verdict(found.matched & (found.misfit <= GROSS), (MismatchWarning, fault))
    if not test.matched.all() and not (failure and unexplained):
        first = jax.tree.map(lambda part: part[~test.matched][0], test.tones)
        is_doubtful = bool(first.possible and not first.found)
        unless = f", unless the signal has a tone at {first.frequency:.4g} fs" * is_doubtful
        message = (
            f"the channels are mismatched, so weak bins are wrong{unless}: pass calibrate(y, "
            f"pattern).hardware in place of the pattern, or --calibrate to the command. {_MORE}"
        )
        return Verdict(found.matched, (MismatchWarning, message))
    if failure is None:
        return Verdict(found.matched)
    own = jax.tree.map(lambda part: part[failure.record], test)
    cause = _cause(own, failure, bins.geometry.period)
    return Verdict(found.matched, misfit_warning(failure, cause))


def misfit_warning(failure: HarmfulMisfit, cause: str) -> tuple[type[McjaxWarning], str]:
    size = f"by up to {failure.size:,.0f} times more than chance"
    return MisfitWarning, f"the model does not fit, {size}, so peaks may be false. {cause}. {_MORE}"


def _cause(test: ChannelTest, failure: HarmfulMisfit, period: int) -> str:
    if np.isnan(test.ratio):
        return "The record is too short to tell why: use a longer one"
    if test.tones.found:
        tone = f"A tone at {test.tones.frequency:.4g} fs"
        return f"{tone} is a multiple of fs/{period}: use another period"
    if test.misfit <= GROSS and not failure.is_windowed:
        return "A strong band leaks past the delay: use welch"
    return (
        f"A symbol rate or a spacing of tones may be a multiple of fs/{period}: use another period"
    )
