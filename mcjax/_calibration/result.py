"""The result of a calibration."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcjax import plot as drawing
from mcjax._calibration.dc import estimate_dc
from mcjax._calibration.joint_fit import Fit
from mcjax._support.checks import is_traced
from mcjax._support.numerics import in_precision
from mcjax._support.pytree import Pytree
from mcjax.hardware import Hardware

PerChannel = Float[Array, "channels"]


class Calibration(Pytree):
    """The board that best explains some samples, and how well they determine it, from `calibrate`.

    A gain, phase, delay or dc that all channels share cannot be told from the signal's own, so the
    mean error of each is zero. Each standard error is shaped (channels,).

    Attributes:
        hardware: The board, to pass in place of the pattern. It keeps the nominal value of whatever
            is not `determined`, and of a kind of error that is within chance of zero in all
            channels.
        gain_stderr: The standard error of each gain's size.
        phase_stderr: That of each gain's angle, in radians.
        skew_stderr: That of each skew, in Nyquist samples.
        dc_stderr: The rms error of each dc, of its real and imaginary parts together.
        determined: Maps "gain", "phase", "skew" and "dc" to whether the data determined it in each
            channel.
        misfit: What the fit leaves unexplained, over what chance would: about 1 for a stationary
            Gaussian signal.
        converged: Whether the fit met its tolerance.
    """

    hardware: Hardware
    gain_stderr: PerChannel
    phase_stderr: PerChannel
    skew_stderr: PerChannel
    dc_stderr: PerChannel
    determined: dict[str, Bool[Array, "channels"]]
    misfit: Float[Array, ""]
    converged: Bool[Array, ""]

    def plot(self, ax: "drawing.Axes | None" = None, **options: Any) -> drawing.Axes:
        """Draw each channel's errors with their bars; `mcjax.plot.hardware` lists the options."""
        return drawing.hardware(self.hardware, ax, fit=self, **options)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.skew_stderr) != 1:
            return f"Calibration(of shape {np.shape(self.skew_stderr)})"
        board, known = self.hardware, self.determined
        kinds = {
            "gain": (np.log(abs(board.gain)).round(12), self.gain_stderr),
            "phase": (np.angle(board.gain), self.phase_stderr),
            "skew": (board.skew, self.skew_stderr),
            "dc": (board.dc, self.dc_stderr),
        }
        shown = (
            f"{name} {np.std(values):.2g} ± {np.median(stderr):.1g}"
            if known[name].any()
            else f"{name} undetermined"
            for name, (values, stderr) in kinds.items()
            if name != "phase" or np.iscomplexobj(board.gain)
        )
        return f"Calibration(rms {', '.join(shown)}{'' if self.converged else ', NOT converged'})"


@partial(jax.jit, static_argnames=("real", "phase"))
def calibration(
    nominal: Hardware, fit: Fit, means: Array, mean_covariance: Array, real: bool, phase: bool
) -> Calibration:
    """Put the fitted errors on the `nominal` board, and find the dc that goes with them."""
    (level, angle, skew), nominal = fit.errors, in_precision(nominal, fit.errors.dtype)
    gain = nominal.gain * jnp.exp(level + 1j * angle if phase else level)
    # The means were measured after dividing by the nominal gain, so restore it.
    means = means * nominal.gain[None]
    mean_covariance *= jnp.outer(nominal.gain, nominal.gain.conj())[None]
    gain_variance = (fit.stderr[:2] ** 2).sum(0) * abs(gain) ** 2
    dc, dc_stderr = estimate_dc(means, mean_covariance, gain, gain_variance, real)
    dc = nominal.dc + (dc.real if real else dc)
    determined = dict(zip(("gain", "phase", "skew"), fit.determined, strict=True))
    return Calibration(
        hardware=nominal._replace(gain=gain, skew=nominal.skew + skew, dc=dc),
        gain_stderr=fit.stderr[0] * abs(gain),
        phase_stderr=fit.stderr[1],
        skew_stderr=fit.stderr[2],
        dc_stderr=dc_stderr,
        determined=determined | {"dc": jnp.ones(len(gain), bool)},
        misfit=fit.misfit,
        converged=fit.converged,
    )
