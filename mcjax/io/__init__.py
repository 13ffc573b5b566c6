"""Recordings, patterns, tables and studies on disk. Optional dependencies load when first used."""

from mcjax.io._formats import open_recording, read
from mcjax.io._patterns import load_pattern, save_pattern
from mcjax.io._rates import parse_rate
from mcjax.io._recording import Recording
from mcjax.io._results import load_table, save_table
from mcjax.io._studies import load_study, save_study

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
