"""Choosing `nperseg` for a record, and refusing one that leaves it too few frames."""

import numpy as np

from mcjax._estimate.window import Window, independent_frames, is_named, window_values
from mcjax._sampler import Correction, FrontEnd
from mcjax._support.checks import check_array, check_int, is_traced

USUAL_SPAN = 16
LEAST_SPAN = 4  # a shorter Hann window gives no more frames


def stated_span(nperseg: int | None, window: Window, period: int) -> int | None:
    """`nperseg` if it is given, or else as a window of values implies it."""
    if nperseg is not None:
        return check_int("nperseg", nperseg)
    if is_named(window):
        return None
    points = len(check_array("window", window, ndim=1, real=True))
    if points % period:
        raise ValueError(
            f"the window must span whole periods of {period} samples, but has {points} points"
        )
    return points // period


def usual_span(
    length: int, board: FrontEnd, window: Window = "hann", most: int = USUAL_SPAN
) -> int:
    """`most`, halved until the record has twice as many independent frames as channels."""
    needed = 1 if board.nominal.is_full_rate else 2 * board.sensor_channels
    span = most
    while span // 2 >= LEAST_SPAN and frames_in(length, board, span, window) < needed:
        span //= 2
    return span


def frames_in(
    length: int, board: FrontEnd, span: int, window: Window = "hann", overlap: int | None = None
) -> float:
    """How many independent frames a record holds. For a traced window, simply how many frames."""
    hop = span - (span // 2 if overlap is None else overlap)
    shared = Correction.of(board, windowed=True).length(length)
    frames = max((shared - span) // hop + 1, 0)
    if not frames or is_traced(window):
        return frames
    values = window_values(window, span * board.period)
    with np.errstate(invalid="ignore"):  # a window of zeros is refused elsewhere
        return float(independent_frames(values, span, hop, frames))


def check_frames(
    length: int, board: FrontEnd, span: int, window: Window, overlap: int | None, needed: int
) -> None:
    """Refuse a `span` that outruns the record, or leaves too few frames and could be lowered."""
    points = span * board.period
    reminder = f"nperseg counts the samples of one channel, so this is SciPy's nperseg={points}"
    if length < span:
        cure = f". {reminder}" if span > LEAST_SPAN else ""
        raise ValueError(
            f"the record is too short: {length:,} samples a channel, against nperseg={span}{cure}"
        )
    count = frames_in(length, board, span, window, overlap)
    if 0 < count < needed and span > LEAST_SPAN:
        raise ValueError(
            f"nperseg={span} leaves too few frames: {board.sensor_channels} channels need {needed} "
            f"independent ones, and {length:,} samples a channel give {count:.3g}. {reminder}. "
            "Lower it, or leave it out"
        )
