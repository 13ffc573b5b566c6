"""Pictures of patterns, mixers, boards and searches."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from mcjax._sampler import Sampler, resolve
from mcjax._sampler.hardware import Hardware
from mcjax._sampler.mixer import Mixer
from mcjax._support.checks import check_int, positive
from mcjax._support.devices import fits_in_memory
from mcjax._support.display import Axes
from mcjax.plot._canvas import axes_or_new, escaped, unbatched
from mcjax.plot._legend import ERROR_BAR_NOTE, legend

if TYPE_CHECKING:
    from mcjax._calibration.result import Calibration
    from mcjax._design.result import Comparison, Design, MixerDesign, TimingDesign

_MOST_INSTANTS, _MOST_NAMES = 320, 14  # past these, the dots and the names would run together


def pattern(
    pattern: Sampler, ax: "Axes | None" = None, *, quantity: str = "lags", periods: int = 3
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
    counts = unbatched(pattern.lag_counts)[1:]
    lags = np.arange(1, pattern.period)
    ax = axes_or_new(ax)
    ax.bar(lags, counts, width=0.8 if pattern.period < 120 else 1, label="pairs that see the lag")
    if not counts.all():
        ax.plot(lags[counts == 0], counts[counts == 0], "xC3", label="missing", clip_on=False)
    ax.locator_params(integer=True)
    ax.set(xlabel="lag (Nyquist samples)", ylabel="pairs of channels")
    ax.set_title(f"period {pattern.period}, {pattern.channels} channels")
    return legend(ax)


def mixer(mixer: Sampler, ax: "Axes | None" = None, *, depth: float = 40) -> "Axes":
    """Draw each channel's gain in each segment, to see which bands a design has nulled.

    Args:
        mixer: A `Mixer`, or a `Hardware` of one.
        ax: The axes to draw on. By default, those of a new figure.
        depth: How many decibels the colours span, down from the highest gain.

    Returns:
        The axes.

    Examples:
        >>> mc.plot.mixer(mc.Mixer.from_chips([[1, 1, -1], [1, -1, 1]])).get_title()
        'period 3, 2 channels'
    """
    board = resolve(mixer)
    if not board.mixes:
        raise ValueError("every gain of a pattern is one: draw it with plot.pattern")
    depth = float(positive("depth", depth))
    gains = abs(np.asarray(board.gain)[:, None] * np.asarray(board.nominal.matrix))
    top = 20 * np.log10(gains.max() or 1)
    decibels = 20 * np.log10(np.maximum(gains, 10 ** ((top - depth) / 20)))
    period, channels = board.period, board.channels
    low = (-0.5 - period // 2) / period
    ax = axes_or_new(ax)
    extent = low, low + 1, channels - 0.5, -0.5
    image = ax.imshow(decibels, aspect="auto", extent=extent, vmin=top - depth, vmax=top)
    image.set_interpolation("nearest")
    ax.figure.colorbar(image, ax=ax, label="gain (dB)")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.set(xlabel="frequency (cycles per sample)", ylabel="channel")
    ax.set_title(f"period {period}, {channels} channels")
    return ax


def comparison(found: "Comparison", ax: "Axes | None" = None, *, length: int = 10_000) -> "Axes":
    """Draw a scene, and each segment's rms error with a design for it and one for white noise.

    Use it to see where in the band a design gains, and what it gives up elsewhere.

    Args:
        found: The `comparison` of a design for a scene.
        ax: The axes to draw on. By default, those of a new figure.
        length: The samples per channel for which the errors are drawn.

    Returns:
        The axes.

    Examples:
        >>> psd = np.array([1, 1, 1, 1, 100, 1, 1.0])  # in practice, pass `design.comparison`
        >>> found = mc.Comparison(1.0, 4.0, None, psd, psd + 9, 2 * psd + 18, 0, 0)
        >>> mc.plot.comparison(found, length=1000).get_xlabel()
        'frequency (cycles per sample)'
    """
    ax = axes_or_new(ax)
    period = len(found.psd)
    bounds = (np.arange(period + 1) - period // 2 - 0.5) / period
    rows = {
        "error, white-noise design": (found.white_rms / length**0.5, "C0"),
        "error, this design": (found.rms / length**0.5, "C1"),
        "scene": (found.psd, "0.4"),
    }
    for label, (values, colour) in rows.items():
        if (values > 0).any():
            decibels = 10 * np.log10(np.where(values > 0, values, np.nan))
            ax.stairs(decibels, bounds, baseline=None, label=label, color=colour, linewidth=1.5)
    ax.set(xlabel="frequency (cycles per sample)", xlim=bounds[[0, -1]])
    ax.set_ylabel(f"density, and its rms error\nfrom {length:,} samples a channel (dB)")
    return legend(ax)


def hardware(
    board: Hardware,
    ax: "Axes | None" = None,
    *,
    quantity: str | None = None,
    fit: "Calibration | None" = None,
) -> "Axes":
    """Draw each channel's errors, to see which channels of a board are out and by how much.

    Args:
        board: A `Hardware`.
        ax: The axes to draw on. By default, those of a new figure.
        quantity: "gain", "phase", "skew", "dc" or "noise". By default the gain, the skew and any
            phase are drawn together, in hundredths.
        fit: The `Calibration` that found the board. It adds bars of two standard errors, and
            hollows out the values that it could not determine.

    Returns:
        The axes.

    Examples:
        >>> board = mc.Hardware(mc.Pattern(7, [0, 1, 3]), skew=[0, 0.1, -0.1])
        >>> mc.plot.hardware(board, quantity="skew").get_ylabel()
        'skew (% of a sample)'
    """
    channel = np.arange(len(unbatched(board.skew)))
    gain, dc = np.asarray(board.gain), np.asarray(board.dc)
    parts = {"dc, real part": dc.real, "dc, imaginary part": dc.imag}
    series: dict[str, dict[str, np.ndarray]] = {
        "gain": {"gain error (%)": abs(gain) - 1},
        "phase": {"phase (centiradians)": np.angle(gain)},
        "skew": {"skew (% of a sample)": np.asarray(board.skew)},
        "dc": parts if np.iscomplexobj(dc) else {"dc": dc},
        "noise": {"noise power": np.asarray(board.noise)},
    }
    if quantity not in (None, *series):
        raise ValueError(f"quantity must be one of {', '.join(series)}, not {quantity!r}")
    is_usual = {"gain": True, "phase": np.angle(gain).any(), "skew": not resolve(board).mixes}
    usual = [name for name, wanted in is_usual.items() if wanted]
    names = [quantity] if quantity else usual
    shown = [(name, *row) for name in names for row in series[name].items()]
    scale = 1 if quantity in ("dc", "noise") else 100
    ax = axes_or_new(ax)
    for place, (name, label, values) in enumerate(shown):
        x = channel + 0.2 * (place - (len(shown) - 1) / 2)
        bars = None if fit is None else 2 * scale * np.asarray(getattr(fit, f"{name}_stderr"))
        ax.errorbar(x, scale * values, bars, fmt=f"oC{place}", markersize=4, label=label)
        if fit is not None and not np.all(fit.determined[name]):
            unknown = ~np.asarray(fit.determined[name])
            hollow = partial(ax.plot, color=f"C{place}", markerfacecolor="white", zorder=3)
            hollow(x[unknown], scale * values[unknown], "o", label=f"{name} undetermined")
    ax.axhline(0, color="black", linewidth=0.6, zorder=0, label="no error")
    ax.locator_params(axis="x", integer=True)
    ylabel = shown[0][1] if quantity else "error (hundredths)"
    ax.set(xlabel="channel", ylabel="dc (units of the samples)" if quantity == "dc" else ylabel)
    return legend(ax, title=None if fit is None else ERROR_BAR_NOTE)


def design(design: "Design | TimingDesign | MixerDesign", ax: "Axes | None" = None) -> "Axes":
    """Draw the best cost so far through a search, to judge whether more `budget` would help.

    It shows the descent, then any polish, and any bound.

    Args:
        design: A `Design`, a `TimingDesign` or a `MixerDesign`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> design = mc.minimal_pattern(jax.random.key(0), 7)
        >>> mc.plot.design(design).get_ylabel()
        'best cost so far'
    """
    ax = axes_or_new(ax)
    history = np.where(np.isfinite(design.history), design.history, np.nan)
    steps = np.arange(len(history))
    split = getattr(design, "polish_start", len(history))
    for name, part in (("descent", slice(split)), ("polish", slice(split, None))):
        if len(steps[part]):
            ax.plot(steps[part], history[part], ".-", label=name)
    bound = getattr(design, "bound", None)
    if bound is not None:
        ax.axhline(bound, color="black", linestyle="--", linewidth=1, label="bound")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="checkpoint", ylabel="best cost so far")
    return legend(ax)


def times(
    samplers: Mapping[str, Sampler],
    ax: "Axes | None" = None,
    *,
    periods: int = 1,
    by_channel: bool = False,
) -> "Axes":
    """Draw the instants that each sampler keeps, against those of the full rate.

    Use it to compare patterns, or to see how far a board's times lie off the grid.

    Args:
        samplers: Patterns or boards by name. Each gets a row.
        ax: The axes to draw on. By default, those of a new figure.
        periods: How many periods to show, of the sampler whose period is longest.
        by_channel: Whether to add a row for each channel, and an arrow that spans one period.

    Returns:
        The axes.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> ax = mc.plot.times({"meant": pattern, "built": mc.Hardware(pattern, skew=0.3)})
        >>> ax.get_xlabel()
        'time (Nyquist samples)'
    """
    if not isinstance(samplers, Mapping) or not samplers:
        raise ValueError("samplers must be a dict that names at least one pattern or board")
    if any(isinstance(getattr(each, "pattern", each), Mixer) for each in samplers.values()):
        raise ValueError("a mixer's channels all sample at once: draw it with plot.mixer")
    longest = max(sampler.period for sampler in samplers.values())
    span = check_int("periods", periods) * longest
    marks = sum(span // each.period * (each.channels + 8) for each in samplers.values())
    fits_in_memory("this picture", 128 * marks, "show fewer periods")
    offsets = {name: unbatched(sampler.times) for name, sampler in samplers.items()}
    ax = axes_or_new(ax)
    size = float(np.clip(320 / span, 3.5, 7))
    names: dict[int, str] = {}  # by row
    row = 0
    for colour, (name, sampler) in enumerate(samplers.items()):
        starts = np.arange(0, span, sampler.period)
        instants = offsets[name][:, None] % sampler.period + starts[None]
        if by_channel:
            _period_arrow(ax, sampler.period, row)
            row += 1
            # The shading sets the whole sampler apart from its channels.
            ax.axhspan(row - 0.5, row + 0.5, color=f"C{colour}", alpha=0.1, linewidth=0, zorder=0)
            stride = math.ceil(len(instants) / _MOST_NAMES)
            for channel in range(stride - 1, len(instants), stride):
                names[row + 1 + channel] = f"channel {channel}, offset {offsets[name][channel]:.4g}"
        names[row] = escaped(name)
        rows = [instants.ravel(), *instants] if by_channel else [instants.ravel()]
        bounds = row - 0.5, row + len(rows) - 0.5
        ax.vlines(starts, *bounds, "0.3", linewidth=0.7, zorder=1, label="start of a period")
        if span <= _MOST_INSTANTS:
            _dots(ax, [np.arange(span)] * len(rows), row, 0.5 * size, "0.72", "Nyquist instant")
        _dots(ax, [at[at < span] for at in rows], row, size, f"C{colour}", "sample kept")
        row += len(rows)
    ax.set_yticks(sorted(names), [names[row] for row in sorted(names)])
    ax.tick_params(axis="y", length=0, labelsize="small")
    if periods > 1:
        ax.set_xticks(range(0, span + 1, longest * math.ceil(periods / 10)))
    margin = max(0.5, span / 80)
    top = -0.5 - row / 12 if by_channel else -0.5  # with room for the words above the arrow
    ax.set(xlabel="time (Nyquist samples)", xlim=(-margin, span + margin), ylim=(row - 0.5, top))
    return legend(ax)


def _dots(
    ax: Axes, rows: list[Float[np.ndarray, "_"]], first: int, size: float, colour: str, label: str
) -> None:
    """Draw each array of instants as a row of dots, from row `first` downwards."""
    heights = np.repeat(first + np.arange(len(rows)), [len(row) for row in rows])
    ax.plot(np.concatenate(rows), heights, "o", ms=size, mew=0, color=colour, label=label)


def _period_arrow(ax: Axes, period: int, row: int) -> None:
    arrow = {"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8}
    ax.annotate("", (0, row), (period, row), arrowprops=arrow)
    words = f"one period: {period} Nyquist samples"
    ax.annotate(words, (0, row), (2, 4), textcoords="offset points", va="bottom", fontsize="small")
