"""Stationary Gaussian signal models. Frequencies are in cycles per Nyquist sample."""

from mcjax.signals._bands import Bands
from mcjax.signals._filtered import Filtered
from mcjax.signals._tones import Tones
from mcjax.signals._white import White
from mcjax.signals.base import Signal, check_signal

__all__ = ["Bands", "Filtered", "Signal", "Tones", "White", "check_signal"]
