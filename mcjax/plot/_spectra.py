"""Pictures of estimates."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._support.display import Axes, with_unit
from mcjax.plot._canvas import axes_or_new, escaped, legend, unbatched


def spectrum(
    spectrum: Any,
    ax: "Axes | None" = None,
    *,
    label: str = "estimate",
    reference: ArrayLike | None = None,
    reference_label: str = "reference",
    center: float = 0.0,
    title: str | None = None,
) -> "Axes":
    """Draw an estimate in decibels against frequency. Several can share axes.

    If it has standard errors, a band shows the 95% interval, and triangles mark the bins that are
    only upper limits. A density of zero or less runs off the bottom.

    Args:
        spectrum: One `Spectrum`, not a batch.
        ax: The axes to draw on. By default, those of a new figure.
        label: The estimate's name in the legend.
        reference: A second density on the same bins, such as the true or the full-rate one.
        reference_label: Its name in the legend.
        center: The frequency that zero stands for, in hertz.
        title: A title. Like the labels, it is shown as typed.

    Returns:
        The axes.

    Examples:
        >>> y = jax.random.normal(jax.random.key(0), (3, 100), complex)
        >>> spectrum = mc.correlogram(y, mc.Pattern(7, [0, 1, 3]))
        >>> ax = mc.plot.spectrum(spectrum, reference=np.ones(7), reference_label="truth")
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['truth', 'estimate']
    """
    psd = unbatched(spectrum.psd)
    ax, (freqs, unit) = axes_or_new(ax), with_unit(np.asarray(spectrum.freqs, float) + center)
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
        ax.plot(freqs, decibels(reference), color="black", label=escaped(reference_label), **style)
    (line,) = ax.plot(freqs, decibels(psd), label=escaped(label), **style)
    if spectrum.stderr is not None:
        lower, upper = spectrum.interval()
        low, high = decibels(lower), decibels(upper)
        shade: Any = {"step": "mid", "color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(freqs, low, high, label="95% interval", **shade)
        if (limited := np.asarray(lower) <= 0).any():
            marks: Any = {"marker": "v", "s": 12, "color": "C3", "linewidths": 0, "zorder": 3}
            ax.scatter(freqs[limited], high[limited], label="only an upper limit", **marks)
    ax.set(xlabel=f"frequency ({unit})", ylabel=_quantity(spectrum), ylim=(bottom, top))
    ax.ticklabel_format(axis="x", useOffset=False)
    if title is not None:
        ax.set_title(escaped(title))
    return legend(ax)


def spectrogram(
    spectrogram: Any, ax: "Axes | None" = None, *, center: float = 0.0, title: str | None = None
) -> "Axes":
    """Draw decibels in colour against time and frequency, for signals that come and go.

    A density of zero or less has the lowest colour. If there are standard errors, the cells that
    are only upper limits are greyed.

    Args:
        spectrogram: One `Spectrogram`, not a batch.
        ax: The axes to draw on. By default, those of a new figure.
        center: The frequency that zero stands for, in hertz.
        title: A title, shown as typed.

    Returns:
        The axes.

    Examples:
        >>> y = jax.random.normal(jax.random.key(0), (3, 100), complex)
        >>> picture = mc.spectrogram(y, mc.Pattern(7, [0, 1, 3]), length=50, nperseg=4)
        >>> mc.plot.spectrogram(picture).get_xlabel()
        'time (s)'
    """
    freqs, times, psd = (np.asarray(part, float) for part in spectrogram)
    unbatched(psd[..., 0])  # refuses a batch
    ax, (freqs, unit) = axes_or_new(ax), with_unit(freqs + center)
    levels = 10 * np.log10(psd[psd > 0]) if (psd > 0).any() else np.zeros(1)
    step = freqs[1] - freqs[0] if len(freqs) > 1 else 1.0
    extent = 0, times[0] + times[-1], freqs[0] - step / 2, freqs[-1] + step / 2
    layout: Any = {"origin": "lower", "aspect": "auto", "extent": extent}
    if max(psd.shape) < 300:  # each cell has pixels of its own, so none need be blended
        layout["interpolation"] = "nearest"
    decibels = 10 * np.log10(np.maximum(psd, 10 ** (levels.min() / 10)))
    image = ax.imshow(decibels, vmin=np.percentile(levels, 2), vmax=levels.max(), **layout)
    label = _quantity(getattr(spectrogram, "runs", None))
    if getattr(spectrogram, "stderr", None) is not None:
        limited = np.asarray(spectrogram.upper_limit)
        ax.imshow(np.where(limited[..., None], [0.6, 0.6, 0.6, 0.7], 0), **layout)
        label += "; grey is only an upper limit" * bool(limited.any())
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="time (s)", ylabel=f"frequency ({unit})")
    ax.ticklabel_format(axis="y", useOffset=False)
    if title is not None:
        ax.set_title(escaped(title))
    return ax


def _quantity(spectrum: Any) -> str:
    return "density (dB/Hz)" if getattr(spectrum, "is_density", True) else "power (dB)"
