"""Stationary Gaussian signal models. Frequencies are in cycles per Nyquist sample."""

from mcjax.signals.bands import Bands
from mcjax.signals.base import Signal, check_signal
from mcjax.signals.filtered import Filtered
from mcjax.signals.tones import Tones
from mcjax.signals.white import White

__all__ = ["Bands", "Filtered", "Signal", "Tones", "White", "check_signal"]
