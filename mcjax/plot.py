"""Pictures. Each function takes Matplotlib axes, or makes them, and returns them.

This module knows no class of mcjax: each protocol lists the fields that a picture reads.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact, Int

from mcjax._extras import require

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"

__all__ = [
    "design",
    "detection",
    "figure",
    "hardware",
    "moments",
    "pattern",
    "spectrogram",
    "spectrum",
    "sweep",
]


class _Estimate(Protocol):
    @property
    def freqs(self) -> Float[ArrayLike, "bins"]: ...
    @property
    def psd(self) -> Float[ArrayLike, "bins"]: ...
    @property
    def stderr(self) -> Float[ArrayLike, "bins"] | None: ...
    def interval(self) -> tuple[ArrayLike, ArrayLike]: ...


class _Image(Protocol):
    def __iter__(self) -> Iterator[Any]:
        """Its frequencies, its times, and the density at each pair."""


class _Accuracy(Protocol):
    """With `bias`, `mse` and `mean` too. A measured one adds `trials`, and a `_stderr` of each."""

    @property
    def freqs(self) -> Float[ArrayLike, "period"]: ...
    @property
    def truth(self) -> Float[ArrayLike, "period"]: ...
    @property
    def variance(self) -> Float[ArrayLike, "period"]: ...


class _Detection(Protocol):
    @property
    def levels(self) -> Float[np.ndarray, "levels"]: ...
    @property
    def false_alarm(self) -> float: ...
    @property
    def table(self) -> Mapping[str, np.ndarray]: ...
    @property
    def roc(self) -> Mapping[str, np.ndarray]: ...


class _Sampler(Protocol):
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
    @property
    def polish_start(self) -> int: ...
    @property
    def bound(self) -> float | None: ...


class _Chart(Protocol):
    def __iter__(self) -> Iterator[Any]:
        """Its title, x label, y label, whether x is logarithmic, and its curves."""


def spectrum(
    spectrum: _Estimate,
    ax: "Axes | None" = None,
    *,
    label: str = "estimate",
    reference: ArrayLike | None = None,
    center: float = 0.0,
    title: str | None = None,
) -> "Axes":
    """Decibels against frequency, with the 95% band if the spectrum has standard errors.

    `reference` is a second density on the same bins, such as the full-rate one, and `center` is the
    frequency that zero stands for. A density of zero or less runs off the bottom. Triangles mark
    the bins that are only upper limits.
    """
    psd = _single(spectrum.psd)
    ax, (freqs, unit) = _axes(ax), _hertz(np.asarray(spectrum.freqs, float) + center)
    reference = None if reference is None else np.ma.asarray(reference, float).filled(np.nan)
    shown = psd if reference is None else np.append(psd, reference)
    levels = 10 * np.log10(shown[shown > 0]) if (shown > 0).any() else np.zeros(1)
    bottom, top = np.percentile(levels, 2) - 8, levels.max() + 5

    def decibels(values: ArrayLike) -> Float[np.ndarray, "bins"]:
        return 10 * np.log10(np.maximum(np.asarray(values, float), 1e-300))

    style: Any = {"drawstyle": "steps-mid", "linewidth": 1.2 if len(psd) < 300 else 0.8}
    if ax.lines:
        bottom, top = min(bottom, ax.get_ylim()[0]), max(top, ax.get_ylim()[1])
    if reference is not None:
        ax.plot(freqs, decibels(reference), color="black", label="all samples", **style)
    (line,) = ax.plot(freqs, decibels(psd), label=_plain(label), **style)
    if spectrum.stderr is not None:
        low, high = map(decibels, spectrum.interval())
        shade: Any = {"step": "mid", "color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(freqs, low, high, label="95% interval", **shade)
        if (limited := np.asarray(spectrum.interval()[0]) <= 0).any():
            marks: Any = {"marker": "v", "s": 12, "color": "C3", "linewidths": 0, "zorder": 3}
            ax.scatter(freqs[limited], high[limited], label="only an upper limit", **marks)
    ax.set(xlabel=f"frequency ({unit})", ylabel="density (dB/Hz)", ylim=(bottom, top))
    ax.ticklabel_format(axis="x", useOffset=False)
    if title is not None:
        ax.set_title(_plain(title))
    ax.legend()
    return ax


def spectrogram(
    spectrogram: _Image, ax: "Axes | None" = None, *, center: float = 0.0, title: str | None = None
) -> "Axes":
    """Decibels in colour, against time and frequency. `center` is as for `spectrum`.

    A density of zero or less has the lowest colour. If there are standard errors, the cells that
    are only upper limits are greyed.
    """
    freqs, times, psd = (np.asarray(part, float) for part in spectrogram)
    _single(psd[..., 0])
    ax, (freqs, unit) = _axes(ax), _hertz(freqs + center)
    levels = 10 * np.log10(psd[psd > 0]) if (psd > 0).any() else np.zeros(1)
    step = freqs[1] - freqs[0] if len(freqs) > 1 else 1.0
    extent = 0, times[0] + times[-1], freqs[0] - step / 2, freqs[-1] + step / 2
    layout: Any = {"origin": "lower", "aspect": "auto", "extent": extent}
    if max(psd.shape) < 300:  # each cell has pixels of its own, so none need be blended
        layout["interpolation"] = "nearest"
    decibels = 10 * np.log10(np.maximum(psd, 10 ** (levels.min() / 10)))
    image = ax.imshow(decibels, vmin=np.percentile(levels, 2), vmax=levels.max(), **layout)
    label = "density (dB/Hz)"
    if getattr(spectrogram, "stderr", None) is not None:
        limited = np.asarray(spectrogram.upper_limit)  # type: ignore[attr-defined]
        ax.imshow(np.where(limited[..., None], [0.6, 0.6, 0.6, 0.7], 0), **layout)
        label += "; grey is only an upper limit" * bool(limited.any())
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="time (s)", ylabel=f"frequency ({unit})")
    ax.ticklabel_format(axis="y", useOffset=False)
    if title is not None:
        ax.set_title(_plain(title))
    return ax


def moments(result: _Accuracy, ax: "Axes | None" = None, *, quantity: str = "mean") -> "Axes":
    """One of "mean", "bias", "variance" or "mse" against frequency.

    Theory is a line, and a study is points with bars of two standard errors, so the two can share
    axes. "mean" adds the truth, and a band of one trial's standard deviation.
    """
    units = {"mean": "1/Hz", "bias": "1/Hz", "variance": "1/Hz²", "mse": "1/Hz²"}
    if quantity not in units:
        raise ValueError(f"quantity must be one of {', '.join(units)}, not {quantity!r}")
    values = _single(getattr(result, quantity))
    ax, (freqs, unit) = _axes(ax), _hertz(np.asarray(result.freqs, float))
    if quantity == "mean" and not ax.lines:
        spread = np.sqrt(result.variance)
        shade: Any = {"step": "mid", "alpha": 0.2, "linewidth": 0, "label": "±1 deviation"}
        ax.fill_between(freqs, values - spread, values + spread, **shade)
        ax.plot(freqs, result.truth, color="black", drawstyle="steps-mid", label="truth")
    if trials := getattr(result, "trials", None):
        stderr = getattr(result, f"{quantity.replace('bias', 'mean')}_stderr")
        label = f"{trials:,} trials, ±2 standard errors"
        ax.errorbar(freqs, values, 2 * np.asarray(stderr), fmt=".", linewidth=0.8, label=label)
    else:
        ax.plot(freqs, values, color="C1", label="theory", zorder=3)
    ax.set(xlabel=f"frequency ({unit})", ylabel=f"{quantity} of the density ({units[quantity]})")
    ax.legend()
    return ax


def sweep(
    table: Mapping[str, np.ndarray],
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
    y: str = "nmse",
) -> "Axes":
    """The column `y`, with bars of two standard errors, and a curve for each of the other settings.

    `x` is "level", "length", "pattern" or "solver"; by default, the first of them that varies.
    """
    settings = ("level", "length", "pattern", "solver")
    figures = [name for name in table if f"{name}_stderr" in table]
    if x not in (None, *settings) or y not in figures:
        raise ValueError(
            f"x must be one of {', '.join(settings)}, and y one of {', '.join(figures)}"
        )
    varied = [name for name in settings if len(set(table[name])) > 1]
    ax, x = _axes(ax), x or (*varied, "level")[0]
    others = [name for name in varied if name != x]
    words = {"level": "level {:.4g}", "length": "length {:,}"}
    labels = np.array([
        ", ".join(words.get(name, "{}").format(table[name][row]) for name in others)
        for row in range(len(table[x]))
    ])  # fmt: skip
    places, title = table[x], "samples a channel"
    if x == "level":
        places, title = _level_axis(places)
    elif x != "length":
        names, title = list(dict.fromkeys(places)), x
        ax.set_xticks(range(len(names)), map(_plain, names))
        places = np.array([names.index(name) for name in places])
    for label in dict.fromkeys(labels):
        rows = np.flatnonzero(labels == label)[np.argsort(places[labels == label])]
        style: Any = {"fmt": "o-", "markersize": 4, "capsize": 2, "label": _plain(label)}
        ax.errorbar(places[rows], table[y][rows], 2 * table[f"{y}_stderr"][rows], **style)
    ax.set(xlabel=title, ylabel=_plain(y), yscale="log" if y == "nmse" else "linear")
    if x == "length":
        ax.set_xscale("log")
    if others:
        ax.legend(fontsize="small")
    return ax


def detection(result: _Detection, ax: "Axes | None" = None, *, roc: float | None = None) -> "Axes":
    """Detection against level at the false-alarm rate that was asked for, with its 95% band.

    With `roc`, which is one of the levels, it is drawn against the false-alarm rate instead.
    """
    table, levels = result.table if roc is None else result.roc, result.levels
    if roc is not None and not np.isclose(levels, roc, atol=0).any():
        raise ValueError(f"roc must be one of the levels, {levels}, not {roc}")
    ax, (places, title) = _axes(ax), _level_axis(table["level"])
    shown = np.ones(len(places), bool)
    if roc is not None:
        places, title = table["false_alarm"], "false-alarm rate"
        shown = (table["level"] == levels[abs(levels - roc).argmin()]) & (places > 0)
        ax.set_xscale("log")
    for name in dict.fromkeys(table["detector"]):
        rows = np.flatnonzero(shown & (table["detector"] == name))
        rows, marker = rows[np.argsort(places[rows])], "o" if roc is None else ""
        style: Any = {"marker": marker, "markersize": 4, "label": _plain(name)}
        (line,) = ax.plot(places[rows], table["detection"][rows], **style)
        shade: Any = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(places[rows], table["lower"][rows], table["upper"][rows], **shade)
    fixed = f"a false-alarm rate of {result.false_alarm:g}" if roc is None else f"level {roc:.3g}"
    ax.set(xlabel=title, ylabel=f"detection at {fixed}", ylim=(0, 1.02))
    ax.legend(fontsize="small")
    return ax


def _level_axis(levels: Float[np.ndarray, "rows"]) -> tuple[Float[np.ndarray, "rows"], str]:
    return (10 * np.log10(levels), "level (dB)") if levels.all() else (levels, "level")


def pattern(pattern: _Sampler, ax: "Axes | None" = None) -> "Axes":
    """How many pairs of channels see each lag. The more even, the lower the variance."""
    every, ax = _single(pattern.lag_counts), _axes(ax)
    lags, counts = np.arange(1, len(every)), every[1:]
    ax.bar(lags, counts, width=0.8 if len(every) < 120 else 1)
    if (counts == 0).any():
        ax.plot(
            lags[counts == 0], counts[counts == 0], "x", color="C3", label="missing", clip_on=False
        )
        ax.legend()
    ax.locator_params(integer=True)
    ax.set(xlabel="lag (Nyquist samples)", ylabel="pairs of channels")
    ax.set_title(f"period {len(every)}, {every.sum() ** 0.5:.0f} channels")
    return ax


def hardware(
    board: _Board, ax: "Axes | None" = None, *, quantity: str | None = None, fit: Any = None
) -> "Axes":
    """One of "gain", "phase", "skew" or "dc" by channel; by default the first three, in hundredths.

    `fit` is a calibration, which adds bars of two standard errors, and hollows out the values that
    it could not determine.
    """
    gain, dc, channel = (
        np.asarray(board.gain),
        np.asarray(board.dc),
        np.arange(len(_single(board.skew))),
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
    ax, shown = _axes(ax), [row for row in series if row[0] in ([quantity] if quantity else usual)]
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
    ax.axhline(0, color="black", linewidth=0.6, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="channel", ylabel=shown[0][1] if len(shown) == 1 else quantity or "error")
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(fontsize="small")
    return ax


def design(design: _Search, ax: "Axes | None" = None) -> "Axes":
    """The best cost so far through descent and polish, above the bound."""
    ax, history = _axes(ax), np.where(np.isfinite(design.history), design.history, np.nan)
    steps, split = np.arange(len(history)), design.polish_start
    for name, part in (("descent", slice(split)), ("polish", slice(split, None))):
        if len(steps[part]):
            ax.plot(steps[part], history[part], ".-", label=name)
    if design.bound is not None:
        ax.axhline(design.bound, color="black", linestyle="--", linewidth=1, label="bound")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="checkpoint", ylabel="best cost so far")
    ax.legend()
    return ax


def figure(figure: _Chart, ax: "Axes | None" = None) -> "Axes":
    """One of the paper's figures, from `mcjax.figures`. Bars are two standard errors."""
    title, xlabel, ylabel, logarithmic, curves = figure
    ax, groups = _axes(ax), list(dict.fromkeys(curve.group for curve in curves))
    for curve in curves:
        style: Any = {"color": f"C{groups.index(curve.group)}", "label": _plain(curve.name)}
        if curve.stderr is None:
            ax.plot(curve.x, curve.y, "--" if curve.kind == "approximate" else "-", **style)
        else:
            ax.errorbar(curve.x, curve.y, 2 * curve.stderr, fmt="s", fillstyle="none", **style)
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title, yscale="log")
    ax.set_xscale("log" if logarithmic else "linear")
    ax.grid(alpha=0.3, which="both")
    ax.legend(fontsize="small")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(7, 3.8), layout="constrained")[1]


def _single(values: ArrayLike) -> Float[np.ndarray, "n"]:
    if np.ndim(values) != 1:
        raise ValueError(
            f"this is a batch of shape {np.shape(values)[:-1]}: plot one member at a time"
        )
    return np.asarray(values, float)


def _hertz(freqs: Float[np.ndarray, "bins"]) -> tuple[Float[np.ndarray, "bins"], str]:
    power = int(np.clip(np.log10(max(abs(freqs).max(), 1)) // 3, 0, 3))
    return freqs / 1000**power, ("Hz", "kHz", "MHz", "GHz")[power]


def _plain(text: str) -> str:
    """Text that Matplotlib will neither typeset as mathematics nor hide from a legend."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
