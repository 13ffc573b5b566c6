"""The engines that draw a trial's samples. The one that draws none is in `wishart`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._estimate.full_rate import segment_densities
from mcjax._sampler import FrontEnd, Instants, Kept, Record, excerpt_size, may_be_flawed, resolve
from mcjax._sampler.tolerances import Tolerances
from mcjax._signals import DirectDraw, Schedule, Signal, on_grid, series_order
from mcjax._study.keys import OWN_STREAM, for_models, map_keys
from mcjax._study.measurement import Estimator
from mcjax._support.batching import quick_length
from mcjax._support.checks import is_traced, is_users
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static

# For each estimator: what it observed of each trial; the spectrum of what a user's functions drew,
# at a rate of one, if that is to be measured; and any weights, for importance sampling.
Drawn = list[tuple[Any, Float[Array, "trials bins"] | None, Float[Array, "trials"] | None]]


class TrialPipeline(Pytree):
    """The sampler of a study: one board for all the trials, or a new one in each."""

    board: FrontEnd  # the nominal one
    tolerances: Tolerances | None
    schedule: Schedule
    noise_is_traced: bool = static()

    def __init__(self, board: FrontEnd, tolerances: Tolerances | None, length: int) -> None:
        scatter = 0.0 if tolerances is None else tolerances.skew
        if may_be_flawed("skew", scatter):
            board = board._replace(flaws=board.flaws | {"skew"})
        guard, frames, periods = 0, length, 0.0  # periods: how early or late an instant may be
        if board.leaves_grid:
            # All errors of under a period get one size of guard, so that they share their draws.
            traced = is_traced((board.skew, board.jitter, scatter))
            periods = 1 + (0 if traced else board.timing_error(scatter) // board.period)
            guard, frames = excerpt_size(board.period, length, periods * board.period)
        schedule = Schedule(board.nominal, length, guard, frames, length + 2 * int(periods))
        self._set(board=board, tolerances=tolerances, schedule=schedule)
        self._set(noise_is_traced=is_traced(board.noise))

    @property
    def is_ideal(self) -> bool:
        return not self.board.flaws and self.tolerances is None

    def draw_for(self, signal: Signal, direct: bool) -> DirectDraw:
        """How to draw a model at the boards' instants: directly, if that is asked and quicker."""
        schedule = self._direct_schedule() if direct else None
        draw = schedule and signal._direct(schedule)
        if self.schedule.on_grid:
            return draw or on_grid(signal, self.schedule)
        samples = self.schedule.frames * self.board.period
        excerpt = DirectDraw(Excerpt(signal, self.schedule), 2 * samples)
        if not schedule or not draw:
            return excerpt
        # As measured, reading an excerpt is about this much more work for each sample held.
        reading = excerpt.working_samples * (12 if schedule.order else 4)
        return draw if draw.working_samples * (schedule.order + 1) <= reading else excerpt

    def _direct_schedule(self) -> Schedule | None:
        """The schedule for direct draws, or None if the jitter is too large or may be."""
        schedule = self.schedule
        if not schedule.on_grid:
            schedule = schedule._replace(frames=quick_length(schedule.frames))
        if "jitter" not in self.board.flaws:
            return schedule
        if is_traced(self.board.jitter) or (self.tolerances and is_users(type(self.tolerances))):
            return None
        order = series_order(jitter := float(np.max(np.asarray(self.board.jitter))))
        return None if order is None else schedule._replace(jitter=jitter, order=order)

    def _board(self, key: PRNGKeyArray) -> tuple[FrontEnd, PRNGKeyArray]:
        key = jax.random.fold_in(key, OWN_STREAM)
        if self.tolerances is None:
            return self.board, key
        drawn = resolve(self.tolerances.draw(jax.random.fold_in(key, 2)))
        # Being traced, the drawn board would seem to have every flaw.
        return drawn._replace(flaws=self.board.flaws), key

    def sample_model(self, draw: DirectDraw, key: PRNGKeyArray) -> Kept:
        board, own = self._board(key)
        y = draw(key, instants := board.instants(own))
        if not self.schedule.on_grid:
            y = instants.within(self.schedule.guard, y)
        return y if self.is_ideal else board.digitize(y, own)

    def sample(self, x: Record, key: PRNGKeyArray) -> Kept:
        board, key = self._board(key)
        return board.instants(key).read(x) if self.is_ideal else board.sample(x, key)


class Excerpt(Pytree):
    """What suits any model: draw every Nyquist sample, guards included, and read between them."""

    signal: Signal
    schedule: Schedule

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        x = self.signal._record(key, self.schedule.frames * self.schedule.geometry.period)
        return instants.read_excerpt(x, self.schedule.guard, self.schedule.length)


class Engine(Pytree, ABC):
    """Draws a chunk of trials, one for each key, and shows them to every estimator."""

    @abstractmethod
    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn: ...


class ModelSamples(Engine):
    draw: DirectDraw
    pipeline: TrialPipeline

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn:
        y = jax.vmap(partial(self.pipeline.sample_model, self.draw))(keys)
        return [(each.observe(y), None, None) for each in estimators]


class FunctionSamples(Engine):
    """For a user's functions, which draw whole Nyquist-rate records, and any models beside them."""

    functions: Program
    models: Signal
    pipeline: TrialPipeline
    measure: bool = static()  # whether the functions' spectrum is to be taken from their records

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn:
        x = map_keys(self.functions, keys, keys)
        rest = map_keys(lambda key: self.models._record(key, x.shape[-1]), keys, keys)
        y = jax.vmap(self.pipeline.sample)(x + rest, for_models(keys))
        spectra = jax.vmap(segment_densities, (0, None))
        return [
            (each.observe(y), spectra(x, each.bins) if self.measure else None, None)
            for each in estimators
        ]
