"""Multi-coset sampling patterns."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, DTypeLike, Float, Int, PRNGKeyArray

from mcjax._sampler import FrontEnd, Geometry, Sampler, resolve
from mcjax._support.checks import array_module, as_key, check_array, check_int, is_traced
from mcjax._support.display import Axes
from mcjax._support.messages import listed

MAX_PERIOD = 32_768  # keeps offset × segment, the phase of a steering vector, within int32


class Pattern(Sampler):
    """A sampler whose channel `i` keeps the Nyquist samples `n * period + offsets[i]`.

    Use it to describe an ideal sampler whose offsets you know; `optimize_pattern` chooses them, and
    `Hardware` adds a real board's errors. The samples of one channel are also called a coset.
    Patterns of one size stack, for `vmap`.

    Args:
        period: The Nyquist samples after which the pattern repeats. It is also the number of
            segments into which an estimate divides the band. The longest is 32,768.
        offsets: Distinct whole numbers from 0 to `period - 1`, one for each channel. They keep the
            order given.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> pattern.channels, pattern.is_identifiable, float(pattern.cost)
        (3, True, 6.0)
        >>> print(mc.Pattern.coprime(3, 5).offsets, mc.Pattern.nested(3, 4).offsets)
        [ 0  3  5  6  9 10 12] [ 0  1  2  3  7 11 15]
    """

    offsets: Int[Array, "channels"]

    def __init__(self, period: int, offsets: Sequence[int] | ArrayLike) -> None:
        # Bad offsets are refused. A traced one is marked instead, and turns every result into NaN.
        period = check_int("period", period, most=MAX_PERIOD)
        values = check_array("offsets", offsets, ndim=1, real=True)
        if is_traced(values):
            valid = (values % 1 == 0) & (values >= 0) & (values < period)
            self._set(period=period, offsets=jnp.where(valid, values, -1).astype(jnp.int32))
            return
        bad = values[values % 1 != 0]
        if bad.size:
            raise ValueError(f"offsets must be whole numbers, but these are fractional: {bad}")
        bad = values[(values < 0) | (values >= period)]
        if bad.size:
            raise ValueError(
                f"offsets must lie in the range 0 to period - 1 = {period - 1}, not {listed(bad)}"
            )
        distinct, counts = np.unique(values, return_counts=True)
        bad = distinct[counts > 1]
        if bad.size:
            raise ValueError(f"offsets must be distinct, but these are repeated: {listed(bad)}")
        values = values.astype(np.int32)
        values.flags.writeable = False
        self._set(period=period, offsets=values)

    @classmethod
    def coprime(cls, m: int, n: int) -> "Pattern":
        """The coprime sampler: the multiples of `m` and of `n`, in a period of `m * n`."""
        m, n = check_int("m", m, 2, MAX_PERIOD), check_int("n", n, 2, MAX_PERIOD)
        if math.gcd(m, n) > 1:
            raise ValueError(f"{m} and {n} must be coprime, but share the factor {math.gcd(m, n)}")
        return cls(m * n, np.union1d(m * np.arange(n), n * np.arange(m)))

    @classmethod
    def nested(cls, dense: int, sparse: int) -> "Pattern":
        """The nested sampler: `dense` neighbours, then `sparse` offsets `dense + 1` apart."""
        step = 1 + check_int("dense", dense, most=MAX_PERIOD)
        ends = step * np.arange(1, 1 + check_int("sparse", sparse, most=MAX_PERIOD))
        return cls(ends[-1], np.append(np.arange(step - 1), ends - 1))

    @property
    def _geometry(self) -> Geometry:
        return Geometry(self.period, self.offsets)

    def _front_end(self) -> FrontEnd:
        if self.offsets.ndim != 1:
            raise ValueError("this is a stack of patterns: map over it with jax.vmap")
        return FrontEnd(self._geometry)

    @property
    def lags(self) -> Int[Array, "channels channels"]:
        """The lag `(offsets[a] - offsets[b]) mod period` of each ordered pair of channels."""
        return self._geometry.lags

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """Whether the offsets are distinct and in range. Only traced ones can fail this."""
        return self._geometry.is_valid

    def steering(self, dtype: DTypeLike = complex) -> Complex[Array, "channels period"]:
        """The phase at which each aligned channel sees each segment.

        Use it to write a solver of your own: column `k` is how segment `k` appears in the channels.

        Args:
            dtype: The complex type of the result. By default, that of JAX's precision.

        Returns:
            `exp(2πi * offset * segment / period)`, with a row for each channel, and the segments
            from `-(period // 2)` upwards.
        """
        return self._geometry.steering(dtype)

    def plot(self, ax: "Axes | None" = None, *, quantity: str = "lags", periods: int = 3) -> Axes:
        """Draw how well it covers the lags, or when it samples: see `mcjax.plot.pattern`."""
        from mcjax import plot

        return plot.pattern(self, ax, quantity=quantity, periods=periods)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern):
            return NotImplemented
        return self.period == other.period and np.array_equal(self.offsets, other.offsets)

    def __hash__(self) -> int:
        return hash((self.period, *np.ravel(self.offsets).tolist()))

    def __repr__(self) -> str:
        concrete = hasattr(self.offsets, "tolist") and not is_traced(self)
        offsets = self.offsets.tolist() if concrete else self.offsets
        return f"Pattern(period={self.period}, offsets={offsets})"


def check_pattern(pattern: object) -> FrontEnd:
    """`resolve`, for a call that takes no board or mixer."""
    if isinstance(pattern, Sampler) and resolve(pattern).mixes:
        raise ValueError("this call is for patterns only, and takes no mixer: see docs/mixers.md")
    if not isinstance(pattern, Pattern):
        raise ValueError(
            f"pattern must be a Pattern(period, offsets), not {pattern!r}. Of a board or a design, "
            "pass its .pattern"
        )
    return resolve(pattern)


def nearest_offsets(period: int, times: Float[Array, "channels"]) -> Float[Array, "channels"]:
    """The distinct whole offsets that lie nearest to these times, in least squares.

    In order of time, offsets are distinct if each less its rank never falls. So this is an isotonic
    regression, whose value at i is the highest, over j ≤ i, of the lowest mean from j onwards.
    """
    xp = array_module(times)
    order = xp.argsort(times)
    ranks = np.arange(len(order))
    sums = xp.cumsum(xp.append(0, times[order] - ranks))
    sizes = 1 + ranks[None] - ranks[:, None]
    means = xp.where(sizes > 0, (sums[None, 1:] - sums[:-1, None]) / sizes.clip(1), np.inf)
    levels = xp.maximum.accumulate(means.min(1)).round().clip(0, period - len(order))
    return (levels + ranks)[xp.argsort(order)]


def fewest_channels(period: int) -> int:
    """The counting bound: q channels make q(q - 1)/2 pairs, for `period // 2` distances."""
    return math.ceil((1 + math.sqrt(1 + 8 * (period // 2))) / 2)


def feasible_size(period: int, channels: int) -> tuple[int, int]:
    period = check_int("period", period, most=MAX_PERIOD)
    channels = check_int("channels", channels, most=period)
    if channels < fewest_channels(period):
        raise ValueError(
            f"period {period} with {channels} channels is infeasible: "
            f"seeing every lag takes at least {fewest_channels(period)} channels"
        )
    return period, channels


def random_pattern(
    key: PRNGKeyArray, period: int, channels: int, *, tries: int = 100_000
) -> Pattern:
    """Draw offsets uniformly until they are identifiable, as the paper does.

    Use it to reproduce the paper, or as a baseline. `optimize_pattern` gives a better pattern, and
    finds one where random draws rarely do.

    Args:
        key: A JAX random key. The same key gives the same pattern.
        period: The Nyquist samples after which the pattern repeats.
        channels: How many of them are kept.
        tries: The most draws to make.

    Returns:
        A `Pattern`, with its offsets in ascending order. With a traced key, running out of tries
        gives one that is not identifiable, and so NaN spectra.

    Raises:
        ValueError: If the channels are too few to see every lag, or the tries run out.

    Examples:
        >>> pattern = mc.random_pattern(jax.random.key(0), 7, 3)
        >>> pattern.channels, pattern.is_identifiable
        (3, True)
    """
    period, channels = feasible_size(period, channels)
    tries = check_int("tries", tries, most=2**31 - 1)
    pattern = Pattern(period, _draw_until_identifiable(as_key(key), period, channels, tries))
    if not is_traced(pattern) and not pattern.is_identifiable:
        raise ValueError(
            f"no identifiable pattern of period {period} with {channels} channels came up in "
            f"{tries:,} tries: raise tries, add channels or use optimize_pattern"
        )
    return pattern


@partial(jax.jit, static_argnums=(1, 2))
def _draw_until_identifiable(
    key: PRNGKeyArray, period: int, channels: int, tries: int
) -> Int[Array, "channels"]:
    def draw(attempt: Int[Array, ""]) -> Int[Array, "channels"]:
        scores = jax.random.uniform(jax.random.fold_in(key, attempt), (period,), jnp.float32)
        return jax.lax.top_k(scores, channels)[1]

    def failed(attempt: Int[Array, ""]) -> Bool[Array, ""]:
        return (attempt < tries - 1) & ~Pattern(period, draw(attempt)).is_identifiable

    return jnp.sort(draw(jax.lax.while_loop(failed, lambda attempt: attempt + 1, jnp.int32(0))))
