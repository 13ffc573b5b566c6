"""The correlogram for undersampled data, of a whole record or of a stream."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.frames import FilteredFrames
from mcjax._estimate.solvers import Solver, solver_for
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.stream import Stream
from mcjax._estimate.validate import as_record, check_levels, check_size
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler import Sampler, resolve
from mcjax._sampler.delay import Delay, Filter, Ideal
from mcjax._support.checks import sample_rate
from mcjax._support.devices import beside
from mcjax._support.double import in_float64
from mcjax._support.precision import real_type, result_type


def correlogram(
    y: ArrayLike,
    pattern: Sampler,
    fs: ArrayLike | None = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    uncertainty: bool = False,
) -> Spectrum:
    """Estimate the power spectral density in each of `period` segments, by the correlogram.

    This is the paper's estimator, and the one that `moments` predicts exactly. Choose `welch` for
    finer bins, or where a strong band would leak into its neighbours.

    Args:
        y: Samples, shaped (..., channels, length). Row `i` belongs to `pattern.offsets[i]`,
            or to row `i` of a mixer's matrix. A network's are (..., sensors, channels, length).
        pattern: Their sampler: a `Pattern`, a `Mixer`, a `Hardware` to correct for, or a `Network`.
        fs: The Nyquist rate in hertz, which is `period` times the rate of one channel. None
            gives frequencies in cycles per sample.
        delay: How to align the channels: `Ideal`, `Lagrange`, `Sinc`, `FIR` or your own `Filter`.
            The paper's estimator has `Lagrange(8)` and solver "classic". A mixer takes no filter.
        solver: How to find the densities from the channels' covariance. A `Solver`, or a name:

            - "ls": least squares, for a spectrum within about 15 dB of flat. It is linear, so it
              needs an identifiable pattern, and may give negative densities.
            - "classic": the paper's, also linear. It reads lag zero from the first channel alone,
              and so varies a little more.
            - "nnls": `NNLS()`, for a mostly empty spectrum.
            - "ml": `ML()`, for weak signals beside strong ones.
            - "smoothed": `ML(smoothing=1)`, the same with a prior, for recordings.
            - "somp", "clomp" and "music": the sparse baselines, `SOMP()`, `CLOMP()` and `MUSIC()`.

        uncertainty: Also find standard errors, for `Spectrum.interval` and `Spectrum.occupied`,
            and warn if the channels are not as `pattern` says.

    Returns:
        A `Spectrum`, which unpacks as `freqs, psd`: two-sided densities in ascending frequency,
            shaped (..., period).

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> freqs, psd = mc.correlogram(y, pattern, fs=700)
        >>> print(psd.shape, f"peak at {freqs[psd.argmax()]:.0f} Hz")
        (7,) peak at 100 Hz
    """
    board = resolve(pattern, fusing=True)
    solver = solver_for(solver, board, uncertainty)
    widest = real_type(float)
    # With aliases to separate, a linear solver meets its sampling error long before any rounding.
    needs_range = solver.sees_floor or bool(uncertainty) or board.sensor_channels == board.period

    def estimate(y: ArrayLike, delay: Delay, solver: Solver) -> Spectrum:
        samples = as_record(y, board)
        real = not jnp.iscomplexobj(samples)
        record = WholeRecord(board, samples.shape[-1], delay, solver, real, wide=needs_range)
        estimator = Estimator(record, solver, sample_rate(fs), uncertainty=bool(uncertainty))
        with beside(samples):
            check_size(samples.shape[:-2], 1, estimator.geometry, solver, uncertainty)
            check_levels(samples, board)
            return estimator(samples, result_type(samples.dtype, widest))

    return in_float64(estimate, y, delay, solver) if needs_range else estimate(y, delay, solver)


class CorrelogramStream(Stream):
    """`correlogram` over blocks, in constant memory.

    Choose it to model hardware that filters as the samples arrive. Otherwise `WelchStream` is
    better, as it aligns the channels exactly and can give standard errors. Both are used alike.

    Args:
        pattern: The sampler: a `Pattern`, or a `Hardware` to correct for.
        fs: The Nyquist rate, in hertz.
        delay: A `Filter`, such as `Sinc(32)`. `Ideal` is refused, as it needs every sample.
        solver: A `Solver` or its name, as for `correlogram`.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> y = mc.sample(mc.White().draw(jax.random.key(0), 7000), pattern)
        >>> stream = mc.CorrelogramStream(pattern, delay=mc.Sinc(4))
        >>> state = stream.update(stream.update(stream.init(), y[:, :500]), y[:, 500:])
        >>> print(stream.finish(state).psd.round())
        [1. 1. 1. 1. 1. 1. 1.]
    """

    def __init__(
        self,
        pattern: Sampler,
        fs: ArrayLike | None = 1.0,
        *,
        delay: Filter,
        solver: str | Solver = "ls",
    ) -> None:
        board = resolve(pattern)
        solver = solver_for(solver, board)
        if board.mixes:
            raise ValueError("a mixer takes no FIR delay, which this stream needs: use WelchStream")
        if not isinstance(delay, Filter):
            raise ValueError(
                f"a stream needs an FIR delay such as Sinc(32), not {delay!r}. "
                "WelchStream aligns exactly, frame by frame"
            )
        frames = FilteredFrames(board, delay, solver)
        self._set(estimator=Estimator(frames, solver, sample_rate(fs)))
