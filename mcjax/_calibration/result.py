"""The result of a calibration: the fitted board, with the dc from its records' means."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mcjax._calibration.joint_fit import Fit
from mcjax._calibration.observations import Summary
from mcjax._estimate.diagnostics.dc_tones import DC_DEVIATIONS, DcTones, dc_tones
from mcjax._estimate.diagnostics.sensitivity import GAIN, NOISE, PHASE, SKEW
from mcjax._sampler.hardware import Hardware
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.display import Axes, Summarized
from mcjax._support.numerics import chi_squared_limit, einsum, or_one, squared
from mcjax._support.precision import in_precision
from mcjax._support.pytree import Pytree

PerChannel = Float[Array, "channels"]


class Calibration(Pytree, Summarized):
    """The board that best explains some samples, and how well they determine it, from `calibrate`.

    A gain, phase, delay or dc that all channels share cannot be told from the signal's own, so the
    mean error of each is zero. Nor can a noise that they share, so the quietest channel's stays
    nominal. Each standard error is shaped (channels,).

    Attributes:
        hardware: The board, to pass in place of the pattern. It keeps the nominal value of whatever
            is not `determined`, and of a kind of error that is within chance of zero in all
            channels.
        gain_stderr: The standard error of each gain's size.
        phase_stderr: That of each gain's angle, in radians.
        skew_stderr: That of each skew, in Nyquist samples.
        dc_stderr: The rms error of each dc, of its real and imaginary parts together.
        noise_stderr: The standard error of each channel's noise power, relative to the others'.
        determined: Maps "gain", "phase", "skew", "dc" and "noise" to whether the data determined it
            in each channel.
        misfit: What the fit leaves unexplained, over what chance would: about 1 for a stationary
            Gaussian signal.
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
        board, columns = self.hardware, {"offset": [*map(str, self.hardware.offsets)]}
        values = vars(board) | {"gain": abs(board.gain), "phase": np.angle(board.gain)}
        for name in self._kinds(phase):
            form = {"gain": ".5f", "dc": "+.3g", "noise": ".3g"}.get(name, "+.5f")
            rows = zip(values[name], vars(self)[f"{name}_stderr"], strict=True)
            cells = [f"{value:{form}} ± {stderr:.1e}" for value, stderr in rows]
            title = {"phase": "phase, rad", "skew": "skew, samples"}.get(name, name)
            columns[title] = [*np.where(self.determined[name], cells, "undetermined")]
        return {"channel": [*map(str, range(board.channels))]} | columns

    def _kinds(self, phase: bool) -> list[str]:
        noisy = bool(np.any(self.hardware.noise))
        return ["gain", *["phase"] * phase, "skew", "dc", *["noise"] * noisy]

    def _contents(self) -> dict[str, Any]:
        if np.ndim(self.misfit):
            return {}
        facts = {"misfit": self.misfit, "converged": self.converged}
        return facts | self._columns(np.iscomplexobj(self.hardware.gain))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.skew_stderr) != 1:
            return f"Calibration(of shape {np.shape(self.skew_stderr)})"
        board, known = self.hardware, self.determined
        nominal = self.nominal or Hardware(board.pattern)
        kinds: dict[str, Any] = {
            "gain": (np.log(abs(board.gain / nominal.gain)).round(12), self.gain_stderr),
            "phase": (np.angle(board.gain / nominal.gain), self.phase_stderr),
            "skew": (board.skew - nominal.skew, self.skew_stderr),
            "dc": (board.dc - nominal.dc, self.dc_stderr),
            "noise": (board.noise - nominal.noise, self.noise_stderr),
        }
        usual = {"phase": np.iscomplexobj(board.gain), "noise": kinds["noise"][0].any()}
        shown = (
            f"{name} {np.std(values):.2g} ± {np.median(stderr):.1g}"
            if known[name].any()
            else f"{name} undetermined"
            for name, (values, stderr) in kinds.items()
            if usual.get(name, True)
        )
        return f"Calibration(rms {', '.join(shown)}{'' if self.converged else ', NOT converged'})"


@partial(jit, static_argnames=("real", "phase"))
def calibration(
    nominal: Hardware, fit: Fit, summary: Summary, real: bool, phase: bool
) -> tuple[Calibration, DcTones]:
    (level, angle, skew, noise), nominal = fit.errors, in_precision(nominal, fit.errors.dtype)
    gain = nominal.gain * jnp.exp(level + 1j * angle if phase else level)
    # All was measured after dividing by the nominal gain, so restore it.
    means = summary.means * nominal.gain[None]
    mean_covariance = summary.mean_covariance * jnp.outer(nominal.gain, nominal.gain.conj())[None]
    noise_unit = summary.noise_level * squared(nominal.gain)
    # The fit lent the noise's mean to the signal's floor. Take back what keeps it non-negative.
    at_input = (nominal.noise + noise * noise_unit) / squared(gain)
    at_input += (nominal.noise / squared(gain)).min() - at_input.min()
    noise = jnp.where(noise.any(), jnp.maximum(at_input, 0) * squared(gain), nominal.noise)
    board = nominal._replace(gain=gain, skew=nominal.skew + skew, noise=noise)
    gain_variance = (fit.stderr[GAIN] ** 2 + fit.stderr[PHASE] ** 2) * squared(gain)
    dc, dc_stderr, tones = _estimate_dc(means, mean_covariance, board, gain_variance, real)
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
        noise_stderr=jnp.hypot(fit.stderr[NOISE], fit.stderr[NOISE, at_input.argmin()])
        * noise_unit,
        nominal=nominal,
    )
    return result, tones


def _estimate_dc(
    means: Complex[Array, "records channels"],
    mean_covariance: Complex[Array, "records channels channels"],
    board: Hardware,
    gain_variance: Float[Array, "channels"],
    real: bool,
) -> tuple[Complex[Array, "channels"], Float[Array, "channels"], DcTones]:
    """Each channel's dc if significant, its rms error, and the tones that the signal keeps."""
    gain = board.gain
    identity, parts = jnp.eye(len(gain), dtype=mean_covariance.dtype), 2 - real

    def one(mean: Array, covariance: Array) -> tuple[Array, Array]:
        signal_has_dc = squared(mean.sum()) > 9 * covariance.sum().real
        project = identity - signal_has_dc * (gain / gain.sum())[:, None]
        covariance += jnp.diag(signal_has_dc * squared(mean.sum() / gain.sum()) * gain_variance)
        covariance = einsum("ab,bc,dc->ad", project, covariance, project.conj())
        return einsum("ab,b->a", project, mean), covariance

    each, covariances = jax.vmap(one)(means, mean_covariance)
    weights = 1 / or_one(einsum("raa->r", covariances).real)
    weights /= weights.sum()
    dc, covariance = einsum("r,ra->a", weights, each), einsum("r,rab->ab", weights**2, covariances)
    variance = jnp.diagonal(covariance).real

    ridge = float(jnp.finfo(mean_covariance.dtype).eps) ** 0.75 * or_one(variance.sum()) * identity
    wald = parts * (dc.conj() * jnp.linalg.solve(covariance + ridge, dc)).real.sum()
    dc = jnp.where(wald > chi_squared_limit(parts * len(gain), DC_DEVIATIONS), dc, 0)

    pooled = einsum("r,ra->a", weights, means), einsum("r,rab->ab", weights**2, mean_covariance)
    tones = dc_tones(*pooled, gain, board.offsets + board.skew, board.period, real)
    tones = tones._replace(possible=tones.possible & dc.any())
    return jnp.where(tones.found, tones.rest, dc), jnp.sqrt(variance), tones
