"""The result of a calibration: the fitted board, and how well the samples determine it.

Jitter's noise is judged before the gains are known. So where a channel has more jitter than the
steadiest, its fitted noise is shrunk by a tenth of that noise.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcjax._calibration.dc import estimate_dc
from mcjax._calibration.joint_fit import Fit
from mcjax._calibration.observations import Summary
from mcjax._estimate.diagnostics.dc_tones import DcTones
from mcjax._estimate.diagnostics.sensitivity import GAIN, NOISE, PHASE, SKEW
from mcjax._sampler.hardware import Hardware
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.display import Axes, Summarized
from mcjax._support.numerics import einsum, squared
from mcjax._support.precision import in_precision
from mcjax._support.pytree import Pytree

PerChannel = Float[Array, "channels"]

_JITTER_ERROR = 0.1  # the share by which jitter's noise may be misjudged on an uncalibrated board
_SMALL_OFFSET = 0.1  # relative to the rms of a sine


class Calibration(Pytree, Summarized):
    """The board that best explains some samples, and how well they determine it, from `calibrate`.

    A gain, phase, delay or dc that all channels share cannot be told from the signal's own, so the
    mean error of each is zero. Nor can a noise that they share, so the quietest channel's stays
    nominal. For a mixer, a shared noise is found, and dc is lost only along the matrix's column for
    frequency zero. Each standard error is shaped (channels,).

    Attributes:
        hardware: The board, to pass in place of the pattern. It keeps the nominal value of whatever
            is not `determined`, and of a kind of error that is within chance of zero in all
            channels. It is the nominal board if that fits held-out frames better.
        gain_stderr: The standard error of each gain's size.
        phase_stderr: That of each gain's angle, in radians.
        skew_stderr: That of each skew, in Nyquist samples.
        dc_stderr: The rms error of each dc, of its real and imaginary parts together.
        noise_stderr: The standard error of each channel's noise power, relative to the others'.
        determined: Maps "gain", "phase", "skew", "dc" and "noise" to whether the data determined it
            in each channel.
        misfit: What the fit leaves unexplained, over what chance would: about 1 for a stationary
            Gaussian signal. A record of one sine counts as 1, and what it leaves widens the errors.
        converged: Whether the fit met its tolerance.
        nominal: The board that was given. The repr shows the rms of the errors from it.
    """

    hardware: Hardware
    gain_stderr: PerChannel
    phase_stderr: PerChannel
    skew_stderr: PerChannel
    dc_stderr: PerChannel
    determined: dict[str, Bool[Array, "channels"]]
    misfit: Float[Array, ""]
    converged: Bool[Array, ""]
    noise_stderr: PerChannel | None = None
    nominal: Hardware | None = None

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw each channel's errors with their bars; `mcjax.plot.hardware` lists the options."""
        from mcjax import plot

        return plot.hardware(self.hardware, ax, fit=self, **options)

    def _columns(self, phase: bool) -> dict[str, list[str]]:
        """As text, each channel's values with one standard error."""
        board = self.hardware
        columns = {"channel": [*map(str, range(board.channels))]}
        if board._mixer is None:
            columns["offset"] = [*map(str, board.offsets)]
        values = vars(board) | {"gain": abs(board.gain), "phase": np.angle(board.gain)}
        for name in self._kinds(phase):
            form = {"gain": ".5f", "dc": "+.3g", "noise": ".3g"}.get(name, "+.5f")
            rows = zip(values[name], vars(self)[f"{name}_stderr"], strict=True)
            cells = [f"{value:{form}} ± {stderr:.1e}" for value, stderr in rows]
            title = {"phase": "phase, rad", "skew": "skew, samples"}.get(name, name)
            columns[title] = [*np.where(self.determined[name], cells, "undetermined")]
        return columns

    def _kinds(self, phase: bool) -> list[str]:
        board = self.hardware
        has = {"phase": phase, "skew": board._mixer is None, "noise": np.any(board.noise)}
        return [kind for kind in ("gain", "phase", "skew", "dc", "noise") if has.get(kind, True)]

    def _contents(self) -> dict[str, object]:
        if np.ndim(self.misfit):
            return {}
        facts: dict[str, object] = {"misfit": self.misfit, "converged": self.converged}
        return facts | self._columns(np.iscomplexobj(self.hardware.gain))

    def __repr__(self) -> str:
        """The rms of each kind of error from the nominal board, and its median standard error."""
        if is_traced(self) or np.ndim(self.skew_stderr) != 1:
            return f"Calibration(of shape {np.shape(self.skew_stderr)})"
        board = self.hardware
        nominal = self.nominal or Hardware(board.pattern)
        kinds: dict[str, tuple] = {
            "gain": (np.log(abs(board.gain / nominal.gain)).round(12), self.gain_stderr),
            "phase": (np.angle(board.gain / nominal.gain), self.phase_stderr),
            "skew": (board.skew - nominal.skew, self.skew_stderr),
            "dc": (board.dc - nominal.dc, self.dc_stderr),
            "noise": (board.noise - nominal.noise, self.noise_stderr),
        }
        usual = {"phase": np.iscomplexobj(board.gain), "noise": kinds["noise"][0].any()}
        usual["skew"] = board._mixer is None
        shown = (
            f"{name} {np.std(values):.2g} ± {np.median(stderr):.1g}"
            if self.determined[name].any()
            else f"{name} undetermined"
            for name, (values, stderr) in kinds.items()
            if usual.get(name, True)
        )
        return f"Calibration(rms {', '.join(shown)}{'' if self.converged else ', NOT converged'})"


@partial(jit, static_argnames=("real", "phase"))
def calibration(
    nominal: Hardware, fit: Fit, summary: Summary, real: bool, phase: bool
) -> tuple[Calibration, DcTones]:
    """Apply the fitted errors to the nominal board, and add the dc that the means then show."""
    level, angle, skew, noise = fit.errors
    nominal = in_precision(nominal, fit.errors.dtype)
    gain = nominal.gain * jnp.exp(level + 1j * angle if phase else level)
    # All was measured after dividing by the nominal gain, so restore it.
    means = summary.means * nominal.gain[None]
    mean_covariance = summary.mean_covariance * jnp.outer(nominal.gain, nominal.gain.conj())[None]
    if nominal._mixer is None:
        noise = _beyond_jitter(noise, summary, nominal)
    noise_unit = summary.noise_level * squared(nominal.gain)
    at_input = (nominal.noise + noise * noise_unit) / squared(gain)
    noise_stderr = fit.stderr[NOISE]
    if nominal._mixer is None:
        # The fit lent the noise's mean to the signal's floor. Take back what keeps it non-negative.
        at_input += (nominal.noise / squared(gain)).min() - at_input.min()
        noise_stderr = jnp.hypot(noise_stderr, noise_stderr[at_input.argmin()])
    noise = jnp.where(noise.any(), jnp.maximum(at_input, 0) * squared(gain), nominal.noise)
    board = nominal._replace(gain=gain, skew=nominal.skew + skew, noise=noise)
    gain_variance = (fit.stderr[GAIN] ** 2 + fit.stderr[PHASE] ** 2) * squared(gain)
    dc, dc_stderr, tones = estimate_dc(means, mean_covariance, board, gain_variance, real)
    # A lone sine is a test of the converter, whose offsets need no remark while they are small.
    power = einsum("kaa->a", summary.covariances).real / len(summary.covariances)
    is_test = summary.is_sine.all() & (squared(dc / gain) < _SMALL_OFFSET**2 * power).all()
    tones = tones._replace(possible=tones.possible & ~is_test)
    determined = dict(zip(("gain", "phase", "skew", "noise"), fit.determined, strict=True))
    result = Calibration(
        hardware=board._replace(dc=nominal.dc + (dc.real if real else dc)),
        gain_stderr=fit.stderr[GAIN] * abs(gain),
        phase_stderr=fit.stderr[PHASE],
        skew_stderr=fit.stderr[SKEW],
        dc_stderr=dc_stderr,
        determined=determined | {"dc": jnp.ones(len(gain), bool)},
        misfit=fit.misfit,
        converged=fit.converged,
        noise_stderr=noise_stderr * noise_unit,
        nominal=nominal,
    )
    return result, tones


def _beyond_jitter(noise: PerChannel, summary: Summary, nominal: Hardware) -> PerChannel:
    """The fitted `noise`, without what may be only an error in that of unequal jitters."""
    observed = summary.observed
    known = (observed.likelihood.noise / observed.noise_unit[:, None]).mean(0)
    steadiest = nominal.jitter.argmin()
    doubt = _JITTER_ERROR * abs(known - known[steadiest]) * (nominal.jitter > nominal.jitter.min())
    excess = noise - noise[steadiest]
    # If none is beyond doubt, what all share must go too, or unequal gains would make it unequal.
    return jnp.where((abs(excess) > doubt).any(), noise - jnp.clip(excess, -doubt, doubt), 0)
