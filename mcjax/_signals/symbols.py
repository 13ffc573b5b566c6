"""Constellations of unit power, and a check that a modulated signal fits in the band."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PRNGKeyArray

from mcjax._support.checks import check_int, is_traced, nan_unless

Points = Complex[np.ndarray, "order"]


def psk_points(order: int) -> Points:
    order = check_int("order", order, least=2, most=2**16)
    return np.exp(2j * np.pi * np.arange(order) / order)


def qam_points(order: int) -> Points:
    side = math.isqrt(check_int("order", order, least=4, most=2**16))
    if side**2 != order:
        raise ValueError(f"order must be a square, such as 4, 16 or 64, not {order}")
    steps = np.arange(side) - (side - 1) / 2
    return (steps[:, None] + 1j * steps).ravel() / np.sqrt(2 * steps.var())


def draw(key: PRNGKeyArray, points: Array, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    return points[jax.random.randint(key, shape, 0, len(points), jnp.int32)]


def power_if_in_band(
    power: Array, centre: Array, width: Array | float, real: bool, valid: Array | bool = True
) -> Array:
    """Return `power` if a signal of this centre and width lies within the band. If not, raise, or
    give NaN if traced. A false `valid` is an earlier traced check that has already failed.
    """
    lowest = 0 if real else -0.5
    slack = 1e-7
    valid = valid & (centre - width / 2 >= lowest - slack) & (centre + width / 2 <= 0.5 + slack)
    if is_traced(valid):
        return nan_unless(valid, power)
    if not valid:
        raise ValueError(
            f"the signal runs from {centre - width / 2:g} to {centre + width / 2:g}, and must lie "
            f"between {lowest} and 0.5 cycles per sample (divide hertz by fs)"
        )
    return power
