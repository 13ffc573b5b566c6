"""The sampler of a study: one board for all the trials, or a new one in each."""

from collections.abc import Callable
from typing import Self

import jax
from jaxtyping import PRNGKeyArray

from mcjax._sampler import FrontEnd, Instants, Kept, Sampler, may_be_flawed, resolve
from mcjax._sampler.network import Network
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._signals import Schedule
from mcjax._study.keys import OWN_STREAM
from mcjax._support.checks import is_users
from mcjax._support.pytree import Pytree


class Boards(Pytree):
    """It takes each trial's samples, from a signal's values at its instants."""

    usual: FrontEnd  # the one board, or the one about which the `tolerances` scatter
    tolerances: Tolerances | None
    schedule: Schedule

    def __init__(self, usual: FrontEnd, tolerances: Tolerances | None, length: int) -> None:
        scatter = 0.0 if tolerances is None else tolerances.skew
        if may_be_flawed("skew", scatter) and not usual.mixes:
            usual = usual._replace(flaws=usual.flaws | {"skew"})
        schedule = Schedule.of(usual, length, scatter)
        is_own = tolerances is not None and is_users(type(tolerances))
        if is_own and ("jitter" in usual.flaws or usual.mixes):
            schedule = schedule._replace(order=None)  # its `draw` may give any jitter or matrix
        self._set(usual=usual, tolerances=tolerances, schedule=schedule)

    @classmethod
    def of(cls, sampler: Sampler | Tolerances, length: int) -> Self:
        nominal, tolerances = split_tolerances(sampler)
        return cls(resolve(nominal), tolerances, length)

    @classmethod
    def of_each(cls, sampler: Sampler | Tolerances, length: int) -> list[Self]:
        """Those of each sensor, if it is a network."""
        sensors = sampler.sensors if isinstance(sampler, Network) else [sampler]
        return [cls.of(sensor, length) for sensor in sensors]

    @property
    def are_ideal(self) -> bool:
        return not self.usual.flaws and self.tolerances is None

    def sample(self, draw: Callable[[PRNGKeyArray, Instants], Kept], key: PRNGKeyArray) -> Kept:
        board, own = self._of_trial(key)
        instants = board.instants(own)
        y = draw(key, instants)
        if self.usual.leaves_grid:
            y = instants.within(self.schedule.guard, y)
        return y if self.are_ideal else board.digitize(y, own)

    def _of_trial(self, key: PRNGKeyArray) -> tuple[FrontEnd, PRNGKeyArray]:
        """A trial's board, and the key of that board's noise and jitter."""
        own = jax.random.fold_in(key, OWN_STREAM)
        if self.tolerances is None:
            return self.usual, own
        drawn = resolve(self.tolerances.draw(jax.random.fold_in(own, 2)))
        # Being traced, the drawn board would seem to have every flaw.
        return drawn._replace(flaws=self.usual.flaws), own
