"""The error that a converter's chips give, over a family of scenes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcjax._design.objectives.family import Family
from mcjax._design.objectives.prediction import geometry_errors
from mcjax._sampler import Geometry
from mcjax._sampler.chips import chip_matrix
from mcjax._support.pytree import Pytree, static

Chips = Float[Array, "branches period"]


class ChipCost(Pytree):
    """From chips to their cost, in units of `family.unit**2`. It is infinite if they miss a lag."""

    family: Family
    noise: Float[Array, ""]  # in each channel
    segments: int = static()

    def __call__(self, chips: Chips, smooth: bool = False) -> Float[Array, ""]:
        matrix = chip_matrix(chips, self.segments)
        geometry = Geometry.of_matrix(matrix).add_noise(jnp.full(len(matrix), self.noise))
        return self.family.cost(geometry_errors(self.family, geometry), smooth)

    @property
    def scenes(self) -> int:
        return len(self.family.peaks)

    def of_scenes(self, index: Int[Array, "scenes"]) -> "ChipCost":
        family = self.family
        each = {name: getattr(family, name)[index] for name in ("peaks", "levels", "emphasis")}
        return self._replace(family=family._replace(**each))

    def sampled(self, key: PRNGKeyArray, count: int) -> "ChipCost":
        """The cost on `count` of the scenes, drawn at random, or on all if there are no more."""
        if count >= self.scenes:
            return self
        return self.of_scenes(jax.random.randint(key, (count,), 0, self.scenes))
