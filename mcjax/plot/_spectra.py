"""Pictures of estimates."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax.plot._canvas import Axes, axes_or_new, hertz, plain, single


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
    psd = single(spectrum.psd)
    ax, (freqs, unit) = axes_or_new(ax), hertz(np.asarray(spectrum.freqs, float) + center)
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
    (line,) = ax.plot(freqs, decibels(psd), label=plain(label), **style)
    if spectrum.stderr is not None:
        least, most = spectrum.interval()
        low, high = decibels(least), decibels(most)
        shade: Any = {"step": "mid", "color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(freqs, low, high, label="95% interval", **shade)
        if (limited := np.asarray(least) <= 0).any():
            marks: Any = {"marker": "v", "s": 12, "color": "C3", "linewidths": 0, "zorder": 3}
            ax.scatter(freqs[limited], high[limited], label="only an upper limit", **marks)
    ax.set(xlabel=f"frequency ({unit})", ylabel="density (dB/Hz)", ylim=(bottom, top))
    ax.ticklabel_format(axis="x", useOffset=False)
    if title is not None:
        ax.set_title(plain(title))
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
    single(psd[..., 0])
    ax, (freqs, unit) = axes_or_new(ax), hertz(freqs + center)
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
        ax.set_title(plain(title))
    return ax
