"""`Spectrum`, the result of every estimator, with its confidence intervals and detection."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float
from scipy.special import ndtri

from mcjax._support.checks import array_module, check_array, is_traced, positive, probability
from mcjax._support.compiler import jit
from mcjax._support.display import Axes, Summarized, hertz
from mcjax._support.numerics import einsum
from mcjax._support.pytree import Pytree, static

Densities = Float[Array, "*batch bins"]


class Spectrum(Pytree, Summarized):
    """A power spectral density, from `correlogram`, `welch` or a stream. Unpacks as `freqs, psd`.

    `stderr`, `skewness`, `hidden`, `mismatch` and `matched` are None unless `uncertainty=True`
    asked for them. `interval`, `upper_limit` and `occupied` need it too.

    Attributes:
        freqs: The centre of each bin, in hertz, ascending. Two-sided unless asked otherwise.
        psd: The density in each bin, as power per hertz, shaped (..., bins).
        is_density: False after `scaling="spectrum"`, when `psd` holds powers instead.
        converged: For each record, whether the solver met its tolerance.
        resolved: False for a record whose weakest bins are lost to the arithmetic's rounding.
        misfit: For each record, what the densities leave unexplained, over what chance would. It is
            about 1 where the model holds. See "Misfit" in docs/estimators.md.
        stderr: The standard error of each density.
        skew: The released name of `skewness`. It has nothing to do with a channel's timing skew.
        hidden: Which bins stronger ones cover, so that their level is only the prior's guess. Each
            is an `upper_limit`, and is never `occupied`. Only `ML` with smoothing marks any.
        mismatch: For each record, about 1 where the channels are as the pattern or board says, and
            large where `calibrate` would explain the misfit. A record too short to test has NaN.
        matched: The verdict on `mismatch`. A record too short to test passes.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> spectrum = mc.correlogram(y, pattern, uncertainty=True)
        >>> print(spectrum.occupied(false_alarm=1e-4, floor=1))
        [False False False False  True False False]
    """

    freqs: Float[Array, "bins"]
    psd: Densities
    converged: Bool[Array, "*batch"]
    stderr: Densities | None = None
    skew: Densities | None = None
    resolved: Bool[Array, "*batch"] | None = None
    mismatch: Float[Array, "*batch"] | None = None
    matched: Bool[Array, "*batch"] | None = None
    misfit: Float[Array, "*batch"] | None = None
    hidden: Bool[Array, "*batch bins"] | None = None
    is_density: bool = static(default=True)  # false for `scaling="spectrum"`
    _folded_from: int = static(default=0)  # if one-sided, the bins that it had with both sides

    @property
    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each bin, which `pandas.DataFrame` takes as they are.

        They are `frequency` and `psd`, then with error bars `stderr` and the 95% interval, `lower`
        and `upper`. A batch's records follow one another, numbered in a first column, `record`.
        """
        columns: dict[str, ArrayLike] = {
            "frequency": np.asarray(self.freqs, float),
            "psd": self.psd,
        }
        if self.stderr is not None:
            lower, upper = self.interval()
            columns |= {"stderr": self.stderr, "lower": lower, "upper": upper}
        batch = self.psd.shape[:-1]
        if batch:
            columns = {"record": np.arange(np.prod(batch)).reshape(*batch, 1), **columns}
        return {name: np.broadcast_to(x, self.psd.shape).flatten() for name, x in columns.items()}

    def power(self, low: ArrayLike | None = None, high: ArrayLike | None = None) -> Array:
        """The power from `low` to `high` hertz, or by default in the whole band, for each record.

        A bin counts by the share of it that lies in the band. In a two-sided spectrum of a real
        signal, as much again lies from `-high` to `-low`. A band past the edge is refused, or NaN
        under tracing. So is a spectrum whose bins have been cropped or moved.
        """
        bins = self.freqs.shape[-1]
        if not self.is_density or bins < 2:
            raise ValueError("power sums a density of two bins or more: use scaling='density'")
        xp = array_module(self.freqs, low, high)
        freqs = xp.asarray(self.freqs, float)
        both = self._folded_from or bins
        width = (freqs[..., -1:] - freqs[..., :1]) / (bins - 1)  # vmap gives each record its own
        starts = xp.arange(bins) - 0.5 - (0 if self._folded_from else bins // 2)
        whole = (abs(freqs / width - starts - 0.5) < 1e-6 * bins) & (bins in (both, both // 2 + 1))
        if not is_traced(whole) and not whole.all():
            raise ValueError("the bins are cropped or moved: ask the whole spectrum for the band")
        bottom, top = width * (0 if self._folded_from else -both / 2), width * both / 2
        low = bottom if low is None else check_array("low", low, ndim=0, real=True)
        high = top if high is None else check_array("high", high, ndim=0, real=True)
        valid = whole & (bottom - 1e-6 * top <= low) & (low <= high) & (high <= top + 1e-6 * top)
        if not is_traced(valid) and not valid.all():
            limits, asked = hertz(bottom.max(), top.min(), digits=6), hertz(low.max(), high.min())
            raise ValueError(f"the band must rise within {limits}, not from {asked}")

        def shares(low: ArrayLike, high: ArrayLike) -> Array:
            return xp.clip(high / width - starts, 0, 1) - xp.clip(low / width - starts, 0, 1)

        if self._folded_from:  # a bin at 0 or fs/2 has all its power in the half that is left
            weights = shares(low, high) / shares(bottom, top)
        else:  # half of a bin at -fs/2 lies at +fs/2
            weights = shares(low, high) + shares(low - 2 * top, high - 2 * top)
        weights = (weights * width * xp.where(valid, 1.0, np.nan)).astype(self.psd.dtype)
        return einsum("...k,...k->...", self.psd, weights)

    @property
    def skewness(self) -> Densities | None:
        """The skewness of each density's error, which makes its interval asymmetric."""
        return self.skew

    @property
    def upper_limit(self) -> Bool[Array, "*batch bins"]:
        """Which bins the record cannot tell from empty.

        Their 95% interval reaches zero, so only its top says anything.
        """
        return self.interval()[0] <= 0

    def interval(self, level: float = 0.95) -> tuple[Densities, Densities]:
        """Confidence limits on each density. They leave out the bias of an FIR delay.

        Args:
            level: The chance that a bin's interval holds its true density.

        Returns:
            The lower and the upper limits, each shaped like `psd`, and never negative.
        """
        return self._interval(ndtri((1 + probability("level", level)) / 2))

    @jit
    def _interval(self, z: float) -> tuple[Densities, Densities]:
        return self._least(z), jnp.maximum(self._limit(-z), 0)

    def occupied(
        self, false_alarm: float = 0.01, *, floor: ArrayLike | None = None
    ) -> Bool[Array, "*batch bins"]:
        """Which bins stand above the noise.

        Args:
            false_alarm: The chance that a bin of noise alone is flagged.
            floor: The noise density, if known: a number, or an array that broadcasts against `psd`.
                Otherwise the median of `psd` stands in, which suits a spectrum that is mostly
                noise.

        Returns:
            A mask, shaped like `psd`.
        """
        if floor is None:
            floor = jnp.median(self.psd, axis=-1, keepdims=True)
        else:
            floor = positive("floor", floor, ndim=None, or_zero=True)
        least = self._least(-ndtri(probability("false_alarm", false_alarm)))
        return jnp.greater(*jnp.broadcast_arrays(least, floor))

    def _least(self, z: ArrayLike) -> Densities:
        least = jnp.maximum(self._limit(z), 0)
        return least if self.hidden is None else jnp.where(self.hidden, 0, least)

    def _limit(self, z: ArrayLike) -> Densities:
        """The true density that would put the estimate at the quantile of the normal deviate z."""
        if self.stderr is None or self.skewness is None:
            raise ValueError(
                "this spectrum has no standard errors: estimate it with uncertainty=True"
            )
        return _gamma_limit(self.psd, self.stderr, self.skewness, z)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw the spectrum in decibels; `mcjax.plot.spectrum` lists the options."""
        from mcjax import plot

        return plot.spectrum(self, ax, **options)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.freqs, self.psd))

    def __getitem__(self, index: int) -> Array:
        return (self.freqs, self.psd)[index]

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.psd) != 1:
            return f"Spectrum(psd of shape {jnp.shape(self.psd)})"
        facts = self._contents()
        flag = "" if self.converged else ", NOT converged"
        return f"Spectrum({len(self.freqs)} bins from {facts['band']}, peak {facts['peak']}{flag})"

    def _contents(self) -> dict[str, object]:
        if jnp.ndim(self.psd) != 1:
            return {}
        freqs, psd = np.asarray(self.freqs), np.asarray(self.psd)
        unit = "/Hz" if self.is_density else ""
        return {
            "bins": len(psd),
            "band": hertz(freqs[0], freqs[-1], digits=4),
            "peak": f"{psd.max():.3g}{unit} at {hertz(freqs[psd.argmax()], digits=4)}",
            "median": f"{np.median(psd):.3g}{unit}",
            "upper limits": None if self.stderr is None else np.asarray(self.upper_limit).sum(),
        } | {name: getattr(self, name) for name in ("misfit", "matched", "resolved", "converged")}


def one_sided(spectrum: Spectrum) -> Spectrum:
    """Fold a real signal's spectrum onto 0 to fs/2, doubling all bins but those at the ends."""
    bins = len(spectrum.freqs)
    steps = np.arange(bins // 2 + 1)
    index = (bins // 2 + steps) % bins
    twice = 2 * steps % bins > 0
    fields = {name: getattr(spectrum, name) for name in ("psd", "stderr", "skew", "hidden")}
    halves = jax.tree.map(lambda values: values[..., index], fields)
    for name in ("psd", "stderr"):
        halves[name] = jax.tree.map(lambda half: jnp.where(twice, 2 * half, half), halves[name])
    return spectrum._replace(freqs=abs(spectrum.freqs[index]), _folded_from=bins, **halves)


@jit
def _gamma_limit(psd: Densities, stderr: Densities, skewness: Densities, z: ArrayLike) -> Densities:
    """A confidence limit for a shifted gamma variate, by Wilson and Hilferty's approximation."""
    spread = jnp.clip(skewness / 2, 1e-3, 1)
    quantile = jnp.maximum(1 - spread**2 / 9 + z * spread / 3, 1e-3) ** 3
    return (psd + stderr / spread * (1 / quantile - 1)).astype(psd.dtype)


@partial(jit, static_argnames=("bins", "dtype"))
def frequencies(bins: int, fs: ArrayLike, dtype: DTypeLike = float) -> Float[Array, "bins"]:
    """`fftshift(fftfreq(bins, 1 / fs))`, for a rate that may be traced."""
    return (jnp.arange(bins, dtype=dtype) - bins // 2) * (jnp.asarray(fs, dtype) / bins)
