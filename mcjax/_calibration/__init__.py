"""Blind calibration: a board's gains, skews and dc from its samples alone."""
