"""Recordings, patterns, tables and studies on disk. Optional dependencies load when first used."""

from mcjax._montecarlo.storage import load_study, save_study
from mcjax.io._pattern import load_pattern, save_pattern
from mcjax.io._recordings.opening import open_recording, read
from mcjax.io._recordings.rates import parse_rate
from mcjax.io._recordings.recording import Recording
from mcjax.io._table import load_table, save_table

__all__ = [
    "Recording",
    "load_pattern",
    "load_study",
    "load_table",
    "open_recording",
    "parse_rate",
    "read",
    "save_pattern",
    "save_study",
    "save_table",
]
