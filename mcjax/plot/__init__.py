"""Pictures. Each function takes Matplotlib axes, or makes them, and returns them."""

from mcjax.plot._legend import legend
from mcjax.plot._samplers import comparison, design, hardware, mixer, pattern, times
from mcjax.plot._spectra import spectrogram, spectrum
from mcjax.plot._studies import figure, moments
from mcjax.plot._tables import detection, sweep

__all__ = [
    "comparison",
    "design",
    "detection",
    "figure",
    "hardware",
    "legend",
    "mixer",
    "moments",
    "pattern",
    "spectrogram",
    "spectrum",
    "sweep",
    "times",
]
