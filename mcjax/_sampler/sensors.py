"""Arrays with a row for each channel of a network: one sensor's rows after another's.

Sensors share no clock, so only channels of one sensor have a covariance. A network's covariance is
its sensors' own, one above another: a row holds only the columns of that channel's sensor. With one
sensor, each function here is the usual operation on a square matrix.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from mcjax._support.numerics import gram

Stacked = Inexact[Array, "*batch sensors*channels channels"]


def sensors_in(covariance: Stacked) -> int:
    return covariance.shape[-2] // covariance.shape[-1]


def by_sensor(
    rows: Inexact[Array, "*batch sensors*channels n"], sensors: int
) -> Inexact[Array, "*batch sensors channels n"]:
    *batch, channels, columns = rows.shape
    return rows.reshape(*batch, sensors, channels // sensors, columns)


def joined(
    blocks: Inexact[Array, "*batch sensors channels n"],
) -> Inexact[Array, "*batch sensors*channels n"]:
    *batch, sensors, channels, columns = blocks.shape
    return blocks.reshape(*batch, sensors * channels, columns)


def partners(
    values: Inexact[Array, "*batch sensors*channels"], sensors: int
) -> Inexact[Array, "*batch #sensors*channels channels"]:
    """For each entry of a covariance, the value of the channel that its column stands for."""
    if sensors == 1:
        return values[..., None, :]
    blocks = values.reshape(*values.shape[:-1], sensors, -1)
    return blocks.repeat(blocks.shape[-1], axis=-2)


def own_products(
    z: Inexact[Array, "*batch sensors*channels n"], sensors: int
) -> Complex[Array, "..."]:
    """`gram`, of each sensor's channels."""
    return gram(z) if sensors == 1 else joined(gram(by_sensor(z, sensors)))


def diagonal_matrix(values: Inexact[Array, "sensors*channels"], sensors: int) -> Stacked:
    identities = np.tile(np.eye(len(values) // sensors, dtype=bool), (sensors, 1))
    return jnp.where(identities, values[:, None], 0)


def diagonal_of(covariance: Stacked) -> Inexact[Array, "*batch sensors*channels"]:
    blocks = by_sensor(covariance, sensors_in(covariance))
    return jnp.diagonal(blocks, axis1=-2, axis2=-1).reshape(covariance.shape[:-1])
