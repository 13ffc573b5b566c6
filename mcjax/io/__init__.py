"""Recordings and patterns on disk. Nothing here imports an optional dependency until it is used."""

from mcjax.io._formats import open_recording, read
from mcjax.io._patterns import load_pattern, save_pattern
from mcjax.io._rates import parse_rate
from mcjax.io._recording import Recording

__all__ = ["Recording", "load_pattern", "open_recording", "parse_rate", "read", "save_pattern"]
