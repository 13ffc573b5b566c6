"""Pictures of estimates."""

from functools import partial

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._estimate.spectrogram import Spectrogram
from mcjax._estimate.spectrum import Spectrum
from mcjax._support.display import Axes, with_unit
from mcjax.plot._canvas import axes_or_new, escaped, unbatched
from mcjax.plot._legend import legend


def spectrum(
    spectrum: Spectrum,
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
    freqs, unit = with_unit(np.asarray(spectrum.freqs, float) + center)
    reference = None if reference is None else np.ma.asarray(reference, float).filled(np.nan)
    levels = _levels(psd if reference is None else np.append(psd, reference))
    bottom, top = np.percentile(levels, 2) - 8, levels.max() + 5
    ax = axes_or_new(ax)
    if ax.lines:
        bottom, top = min(bottom, ax.get_ylim()[0]), max(top, ax.get_ylim()[1])
    steps = partial(ax.plot, freqs, drawstyle="steps-mid", linewidth=1.2 if len(psd) < 300 else 0.8)
    if reference is not None:
        steps(_decibels(reference), color="black", label=escaped(reference_label))
    (line,) = steps(_decibels(psd), label=escaped(label))
    if spectrum.stderr is not None:
        low, high = map(_decibels, spectrum.interval())
        shade = partial(ax.fill_between, step="mid", alpha=0.25, linewidth=0)
        shade(freqs, low, high, color=line.get_color(), label="95% interval")
        limited = np.asarray(spectrum.upper_limit)
        if limited.any():
            marks = partial(ax.scatter, marker="v", s=12, color="C3", linewidths=0, zorder=3)
            marks(freqs[limited], high[limited], label="only an upper limit")
    ax.set(xlabel=f"frequency ({unit})", ylabel=_quantity(spectrum), ylim=(bottom, top))
    ax.ticklabel_format(axis="x", useOffset=False)
    if title is not None:
        ax.set_title(escaped(title))
    return legend(ax)


def spectrogram(
    spectrogram: Spectrogram,
    ax: "Axes | None" = None,
    *,
    center: float = 0.0,
    title: str | None = None,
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
    freqs, unit = with_unit(freqs + center)
    step = freqs[1] - freqs[0] if len(freqs) > 1 else 1.0
    extent = 0, times[0] + times[-1], freqs[0] - step / 2, freqs[-1] + step / 2
    blend = "nearest" if max(psd.shape) < 300 else None  # so few cells need no blending
    ax = axes_or_new(ax)
    show = partial(ax.imshow, origin="lower", aspect="auto", extent=extent, interpolation=blend)
    levels = _levels(psd)
    decibels = np.maximum(_decibels(psd), levels.min())
    image = show(decibels, vmin=np.percentile(levels, 2), vmax=levels.max())
    label = _quantity(spectrogram.runs)
    if spectrogram.stderr is not None:
        limited = np.asarray(spectrogram.upper_limit)
        show(np.where(limited[..., None], [0.6, 0.6, 0.6, 0.7], 0))
        label += "; grey is only an upper limit" if limited.any() else ""
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="time (s)", ylabel=f"frequency ({unit})")
    ax.ticklabel_format(axis="y", useOffset=False)
    if title is not None:
        ax.set_title(escaped(title))
    return ax


def _decibels(psd: ArrayLike) -> Float[np.ndarray, "*shape"]:
    """A density of zero or less comes out finite, and far below any axis."""
    return 10 * np.log10(np.maximum(np.asarray(psd, float), 1e-300))


def _levels(psd: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "positive"]:
    """The positive densities in decibels, which set the scale. If there is none, 0 dB does."""
    return _decibels(psd[psd > 0]) if (psd > 0).any() else np.zeros(1)


def _quantity(spectrum: Spectrum) -> str:
    return "density (dB/Hz)" if spectrum.is_density else "power (dB)"
