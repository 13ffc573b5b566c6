"""Labelled batches for training, from the trials of a study."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, PRNGKeyArray

from mcjax._estimate.covariance import ANY_SOLVER, as_received
from mcjax._estimate.estimator import Estimator
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler import Sampler
from mcjax._sampler.delay import Ideal
from mcjax._sampler.tolerances import Tolerances
from mcjax._signals import (
    Signal,
    SignalFunction,
    as_signal,
    at_sensors,
    check_resolution,
    has_function,
    with_stated_truths,
)
from mcjax._study.engines import Engine, Samples
from mcjax._study.experiment import trial_keys
from mcjax._study.interpolation import check_interpolation
from mcjax._study.measurement import scenes_of
from mcjax._study.occupancy import faintest, occupied_segments, sought_in
from mcjax._study.plan import Load, make_plan
from mcjax._study.request import Request
from mcjax._study.setup import Setup
from mcjax._support import devices
from mcjax._support.batching import BYTES_PER_SAMPLE, power_of_two
from mcjax._support.checks import check_int, is_traced
from mcjax._support.compiler import MODERATE, jit
from mcjax._support.xla import CPU_OPTIONS, is_eager

# In a user's program XLA shares each operation among the cores, which pays from so many samples.
_SHARED = 2**20


class Examples(NamedTuple):
    """A labelled batch, from `examples`. Each field has a row for each example.

    A network's `samples` and `covariance` have an axis for its sensors, after the first.

    Attributes:
        samples: What the sampler recorded, shaped (count, channels, length). None with the Wishart
            engine, which draws none.
        covariance: `mcjax.covariance` of those, shaped (count, channels, channels).
        truth: The density of the signal and the noise in each segment, at `fs=1`, shaped (count,
            period). None if either holds a function that does not return its psd.
        occupied: Whether the signal lies in each segment, shaped (count, period). None if it holds
            such a function.
    """

    samples: Inexact[Array, "count *sensors channels length"] | None
    covariance: Complex[Array, "count *sensors channels channels"]
    truth: Float[Array, "count period"] | None
    occupied: Bool[Array, "count period"] | None


def examples(
    key: PRNGKeyArray,
    signal: Signal | SignalFunction,
    sampler: Sampler | Tolerances,
    length: int,
    count: int,
    noise: Signal | SignalFunction | None = None,
    *,
    assume: Sampler | None = None,
    engine: str = "direct",
) -> Examples:
    """Draw a labelled batch: the trials of `simulate(key, signal + noise, sampler, length, count)`.

    Call it in a training step with a new key, and you need no data set. It runs under `jit`, `scan`
    and `vmap`, and has derivatives in the sampler and the scene. Under `jit`, a field that you do
    not use is not computed. See docs/guides/training.md.

    Args:
        key: A JAX random key. Example `i` depends on `jax.random.fold_in(key, i)` alone.
        signal: What occupies segments: a model or a function, as for `simulate`.
        sampler: A `Pattern`, a `Mixer`, a `Hardware`, a `Network`, or `Tolerances` for a new board
            in each example.
        length: Samples per channel in each record.
        count: How many examples to draw.
        noise: A model or a function for all else that is there, such as the floor. It counts in
            `truth`, but not in `occupied`.
        assume: The sampler that `covariance` corrects for, as for `simulate`.
        engine: "direct", "samples" or "wishart", as for `simulate`. The last draws no samples, and
            takes the same time at any length.

    Returns:
        `Examples`: the `samples`, their `covariance`, the `truth` and the `occupied` segments.

    Examples:
        >>> key, pattern = jax.random.key(0), mc.Pattern(7, [0, 1, 3])
        >>> scenes = mc.RandomBands(2, width=1 / 7, on_grid=True)
        >>> batch = mc.examples(key, scenes, pattern, 100, 4, noise=mc.White())
        >>> print(batch.samples.shape, batch.covariance.shape, batch.occupied.sum(1))
        (4, 3, 100) (4, 3, 3) [2 2 2 2]
    """
    count = check_int("count", count, most=2**31 - 1)
    signal = as_signal(signal)
    noise = None if noise is None else as_signal(noise, "noise")
    scene = signal if noise is None else signal + noise
    request = Request(key, scene, sampler, length, count, assume=assume, engine=engine).checked()
    setup = Setup(request, traced=not is_eager())
    chunk = _chunk(setup)
    reader = setup.estimator(ANY_SOLVER, Ideal())
    drawing = setup.wishart(reader) if engine == "wishart" else setup.sampling(bins=())
    if not setup.traced and not is_traced(drawing):
        check_interpolation(drawing, setup)
    labels = _labels(setup, signal, noise)
    return _examples(setup.key, drawing, reader, labels, count, chunk)


def _chunk(setup: Setup) -> int:
    """How many examples to draw at once. It raises if they cannot fit in memory."""
    request, board, capacity = setup.request, setup.board, devices.capacity()
    working = setup.working_samples(is_fused=False)
    # Under `jit` the samples may never be used, and so never held.
    keeps_samples = request.engine != "wishart" and not setup.traced
    each = board.nominal.entries + board.period + keeps_samples * board.channels * request.length
    size = BYTES_PER_SAMPLE * working + jnp.result_type(1j).itemsize * request.trials * each
    cure = "use a smaller count or length, or for covariances alone engine='wishart'"
    devices.fits_in_memory("this batch", size, cure, capacity.memory)
    count, load = request.trials, Load(working, shared=0, solving=0)
    most = make_plan(load, count, 1, capacity, None, traced=True).chunk
    if setup.traced and capacity.is_cpu:
        most = max(most, power_of_two(_SHARED / working))
    return -(-count // -(-count // most))  # equal chunks, with the least padding


class _Labels(NamedTuple):
    """The models that the labels come from. One that is not known is None."""

    scene: Signal | None
    sought: Signal | None
    least: Float[Array, "period"]  # see `faintest`

    def of(self, keys: PRNGKeyArray) -> tuple[Array | None, Array | None]:
        """The truth and the occupied segments of each key's trial."""
        period = len(self.least)
        truth = occupied = None
        if self.scene is not None:
            truth = scenes_of(self.scene, keys, period)
        if self.sought is not None:
            own = scenes_of(self.sought, keys, period)
            occupied = jax.vmap(occupied_segments, (0, None))(own, self.least)
        return truth, occupied


def _labels(setup: Setup, signal: Signal, noise: Signal | None) -> _Labels:
    period = setup.board.period
    sought = at_sensors(sought_in(signal, noise, setup.key, setup.traced), len(setup.sources))
    for known in (setup.known, sought):
        check_resolution(known, period)
    if noise is not None:
        noise = with_stated_truths(noise, setup.key, setup.traced)
    # With no noise that is known, any power at all can be seen.
    floor = cast(Array, np.zeros(period)) if noise is None else noise.psd(period)
    return _Labels(
        None if setup.lacks_truth else setup.known,
        None if has_function(sought) else sought,
        faintest(floor, setup.request.length, level=1),
    )


@partial(jit, static_argnames=("count", "chunk"), options=CPU_OPTIONS, effort=MODERATE)
def _examples(
    key: PRNGKeyArray, engine: Engine, reader: Estimator, labels: _Labels, count: int, chunk: int
) -> Examples:
    record = cast(WholeRecord, reader.accumulator)

    def draw(keys: PRNGKeyArray) -> tuple[Array | None, Array]:
        if not isinstance(engine, Samples):
            return None, engine(keys, [reader])[0].sums
        y = engine.take(keys, keys).y
        return y.reshape(chunk, *record.board.rows, -1), record.sums(y)

    chunks = -(-count // chunk)
    keys = trial_keys(key, jnp.arange(chunks * chunk, dtype=np.uint32))
    if chunks == 1:  # with no loop between them, the draw and the labels share their scenes
        drawn = draw(keys)
    else:
        in_chunks = jax.lax.map(draw, keys.reshape(chunks, chunk))
        drawn = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), in_chunks)
    samples, sums = jax.tree.map(lambda leaf: leaf[:count], drawn)
    return Examples(samples, as_received(record, sums), *labels.of(keys[:count]))
