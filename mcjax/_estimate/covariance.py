"""The aligned channels' covariance, for a solver or a network of the user's own."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from mcjax._estimate.solvers import LeastSquares
from mcjax._estimate.solvers.base import Covariance, signal_of
from mcjax._estimate.solvers.bins import BinCovariances, with_known_noise
from mcjax._estimate.validate import as_record, check_levels, check_samples, check_size
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler import Channels, Sampler, by_sensor, resolve
from mcjax._sampler.delay import Delay, Ideal
from mcjax._support.checks import is_traced, nan_unless
from mcjax._support.compiler import jit
from mcjax._support.devices import beside
from mcjax._support.precision import in_range

ANY_SOLVER = LeastSquares()  # for the steps that ask about one, though nothing is solved


def covariance(
    y: ArrayLike, sampler: Sampler, delay: Delay = Ideal()
) -> Complex[Array, "*batch channels channels"]:
    """The covariance of the aligned channels, as `correlogram` gives it to a solver.

    Use it as the input of a network, or of any estimator of your own. Its expected value is
    A diag(p) Aᴴ / period, but for leakage, where A is the sampler's `steering()` and p holds the
    densities at `fs=1`. In a network that holds for each sensor. A board's gain and dc are taken
    out, and so is the power that its noise, rounding and jitter add. That may leave a negative
    eigenvalue.

    Args:
        y: Samples, shaped (..., channels, length). A network's are (..., sensors, channels,
            length).
        sampler: A `Pattern`, a `Mixer`, a `Hardware` to correct for, or a `Network`.
        delay: How to align the channels, as for `correlogram`.

    Returns:
        Complex matrices, shaped (..., channels, channels). A network has one for each sensor.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> y = mc.sample(mc.White(2).draw(jax.random.key(0), 7000), pattern)
        >>> print(abs(mc.covariance(y, pattern)).round())
        [[2. 0. 0.]
         [0. 2. 0.]
         [0. 0. 2.]]
    """
    board = resolve(sampler, fusing=True)
    samples = as_record(y, board)
    real = not jnp.iscomplexobj(samples)
    record = WholeRecord(board, samples.shape[-1], delay, ANY_SOLVER, real)
    with beside(samples):
        check_size(samples.shape[:-2], 1, board.geometry, ANY_SOLVER)
        check_levels(samples, board)
        found, power, nonzero = _with_power(record, samples)
    if not is_traced(power) and not np.isfinite(power).all():
        check_samples(samples)
    power = in_range("the covariance", power, nonzero)  # it raises or, if traced, gives NaN
    if not is_traced(power):
        return found
    return nan_unless(jnp.expand_dims(~jnp.isnan(power), range(power.ndim, found.ndim)), found)


@jit
def _with_power(record: WholeRecord, y: Channels) -> tuple[Covariance, Array, Array]:
    """The covariance and, to check its range, each record's power and whether it has any."""
    sums = record.sums(y)
    nonzero = (record.correction.undo(y) != 0).any((-2, -1))
    return as_received(record, sums), abs(sums).max((-2, -1)), nonzero


def as_received(record: WholeRecord, sums: Covariance) -> Covariance:
    """What a solver is given of the `sums`, with an axis for a network's sensors."""

    def without_noise(bins: BinCovariances, _: object) -> Covariance:
        return signal_of(bins.covariances[..., 0, :, :], bins.geometry)

    found = with_known_noise(without_noise, record.bins(sums), ANY_SOLVER)
    geometry = record.correction.geometry
    if geometry.has_times:  # a matrix that misses a segment has a covariance all the same
        found = nan_unless(geometry.is_valid, found)
    return by_sensor(found, geometry.sensors) if record.board.is_network else found
