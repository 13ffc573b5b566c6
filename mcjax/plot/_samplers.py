"""Pictures of patterns, boards and searches."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact, Int

from mcjax.plot._canvas import Axes, axes_or_new, single
from mcjax.plot._legend import BARS, legend
from mcjax.plot._times import Timed, times


class _Sampler(Timed, Protocol):
    @property
    def lag_counts(self) -> Float[ArrayLike, "period"] | Int[ArrayLike, "period"]: ...


class _Board(Protocol):
    @property
    def offsets(self) -> Int[ArrayLike, "channels"]: ...
    @property
    def gain(self) -> Inexact[ArrayLike, "channels"]: ...
    @property
    def skew(self) -> Float[ArrayLike, "channels"]: ...
    @property
    def dc(self) -> Inexact[ArrayLike, "channels"]: ...


class _Search(Protocol):
    @property
    def history(self) -> Float[np.ndarray, "checkpoints"]: ...


@runtime_checkable
class _GridSearch(_Search, Protocol):
    """A search on the grid, which also has a polish and may have a bound."""

    @property
    def polish_start(self) -> int: ...
    @property
    def bound(self) -> float | None: ...


class _Comparison(Protocol):
    @property
    def psd(self) -> Float[np.ndarray, "period"]: ...
    @property
    def rms(self) -> Float[np.ndarray, "period"]: ...
    @property
    def white_rms(self) -> Float[np.ndarray, "period"]: ...


def pattern(
    pattern: _Sampler, ax: "Axes | None" = None, *, quantity: str = "lags", periods: int = 3
) -> "Axes":
    """Draw how well a sampler covers the lags, or when it samples.

    The lags show its quality: the more even their counts, the lower the variance, and a cross marks
    one that is missed. The times show what it does, with a row for each channel.

    Args:
        pattern: A `Pattern` or a `Hardware`.
        ax: The axes to draw on. By default, those of a new figure.
        quantity: "lags" for the pairs of channels that see each lag, or "times" for the Nyquist
            instants that each channel keeps.
        periods: How many periods "times" shows.

    Returns:
        The axes.

    Examples:
        >>> mc.plot.pattern(mc.Pattern(7, [0, 1, 3])).get_title()
        'period 7, 3 channels'
    """
    if quantity not in ("lags", "times"):
        raise ValueError(f"quantity must be one of lags, times, not {quantity!r}")
    if quantity == "times":
        return times({"all channels": pattern}, ax, periods=periods, by_channel=True)
    every, ax = single(pattern.lag_counts), axes_or_new(ax)
    lags, counts = np.arange(1, len(every)), every[1:]
    ax.bar(lags, counts, width=0.8 if len(every) < 120 else 1, label="pairs that see the lag")
    if (counts == 0).any():
        ax.plot(
            lags[counts == 0], counts[counts == 0], "x", color="C3", label="missing", clip_on=False
        )
    ax.locator_params(integer=True)
    ax.set(xlabel="lag (Nyquist samples)", ylabel="pairs of channels")
    ax.set_title(f"period {len(every)}, {every.sum() ** 0.5:.0f} channels")
    return legend(ax)


def comparison(found: _Comparison, ax: "Axes | None" = None, *, length: int = 10_000) -> "Axes":
    """Draw a scene, and each segment's rms error with a design for it and one for white noise.

    Use it to see where in the band a design gains, and what it gives up elsewhere.

    Args:
        found: The `comparison` of a design for a scene.
        ax: The axes to draw on. By default, those of a new figure.
        length: The samples a channel for which the errors are drawn.

    Returns:
        The axes.

    Examples:
        >>> psd = np.array([1, 1, 1, 1, 100, 1, 1.0])  # in practice, pass `design.comparison`
        >>> found = mc.Comparison(1.0, 4.0, None, psd, psd + 9, 2 * psd + 18, 0, 0)
        >>> mc.plot.comparison(found, length=1000).get_xlabel()
        'frequency (cycles per sample)'
    """
    ax, period = axes_or_new(ax), len(found.psd)
    bounds = (np.arange(period + 1) - period // 2 - 0.5) / period
    rows = {
        "white-noise design": (found.white_rms / length**0.5, "C0"),
        "this design": (found.rms / length**0.5, "C1"),
    }
    rows = {f"error, {name}": row for name, row in rows.items()} | {"scene": (found.psd, "0.4")}
    for label, (values, colour) in rows.items():
        if (values > 0).any():
            decibels = 10 * np.log10(np.where(values > 0, values, np.nan))
            ax.stairs(decibels, bounds, baseline=None, label=label, color=colour, linewidth=1.5)
    ax.set(xlabel="frequency (cycles per sample)", xlim=bounds[[0, -1]])
    ax.set_ylabel(f"density, and its rms error\nfrom {length:,} samples a channel (dB)")
    return legend(ax)


def hardware(
    board: _Board, ax: "Axes | None" = None, *, quantity: str | None = None, fit: Any = None
) -> "Axes":
    """Draw each channel's errors, to see which channels of a board are out and by how much.

    Args:
        board: A `Hardware`.
        ax: The axes to draw on. By default, those of a new figure.
        quantity: "gain", "phase", "skew" or "dc". By default the gain, the skew and any phase are
            drawn together, in hundredths.
        fit: The `Calibration` that found the board. It adds bars of two standard errors, and
            hollows out the values that it could not determine.

    Returns:
        The axes.

    Examples:
        >>> board = mc.Hardware(mc.Pattern(7, [0, 1, 3]), skew=[0, 0.1, -0.1])
        >>> mc.plot.hardware(board, quantity="skew").get_ylabel()
        'skew (% of a sample)'
    """
    gain, dc, channel = (
        np.asarray(board.gain),
        np.asarray(board.dc),
        np.arange(len(single(board.skew))),
    )
    series: list[tuple[str, str, Any]] = [
        ("gain", "gain error (%)", 100 * (abs(gain) - 1)),
        ("phase", "phase (centiradians)", 100 * np.angle(gain)),
        ("skew", "skew (% of a sample)", 100 * np.asarray(board.skew)),
        ("dc", "dc, real part" if np.iscomplexobj(dc) else "dc", dc.real),
        *([("dc", "dc, imaginary part", dc.imag)] if np.iscomplexobj(dc) else []),
    ]
    if quantity not in (None, "gain", "phase", "skew", "dc"):
        raise ValueError(f"quantity must be one of gain, phase, skew, dc, not {quantity!r}")
    usual = ("gain", "skew", "phase")[: 3 if np.angle(gain).any() else 2]
    ax, shown = (
        axes_or_new(ax),
        [row for row in series if row[0] in ([quantity] if quantity else usual)],
    )
    for place, (name, label, values) in enumerate(shown):
        x, colour = channel + 0.2 * (place - (len(shown) - 1) / 2), f"C{place}"
        bars = (
            None
            if fit is None
            else (2 if name == "dc" else 200) * np.asarray(getattr(fit, f"{name}_stderr"))
        )
        ax.errorbar(x, values, bars, fmt="o", markersize=4, label=label, color=colour)
        if fit is not None and (unknown := ~np.asarray(fit.determined[name])).any():
            hollow: Any = {"markerfacecolor": "white", "zorder": 3, "label": f"{name} undetermined"}
            ax.plot(x[unknown], values[unknown], "o", color=colour, **hollow)
    ax.axhline(0, color="black", linewidth=0.6, zorder=0, label="no error")
    ax.locator_params(axis="x", integer=True)
    ylabel = shown[0][1] if quantity else "error (hundredths)"
    ax.set(xlabel="channel", ylabel="dc (units of the samples)" if quantity == "dc" else ylabel)
    return legend(ax, title=None if fit is None else BARS)


def design(design: _Search, ax: "Axes | None" = None) -> "Axes":
    """Draw the best cost so far through a search, to judge whether more `budget` would help.

    A search on the grid shows its descent, its polish and any bound. One off it only descends.

    Args:
        design: A `Design` or a `TimingDesign`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> design = mc.minimal_pattern(jax.random.key(0), 7)
        >>> mc.plot.design(design).get_ylabel()
        'best cost so far'
    """
    ax, history = axes_or_new(ax), np.where(np.isfinite(design.history), design.history, np.nan)
    steps, split, bound = np.arange(len(history)), len(history), None
    if isinstance(design, _GridSearch):
        split, bound = design.polish_start, design.bound
    for name, part in (("descent", slice(split)), ("polish", slice(split, None))):
        if len(steps[part]):
            ax.plot(steps[part], history[part], ".-", label=name)
    if bound is not None:
        ax.axhline(bound, color="black", linestyle="--", linewidth=1, label="bound")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="checkpoint", ylabel="best cost so far")
    return legend(ax)
