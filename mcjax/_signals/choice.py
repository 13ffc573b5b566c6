"""Choosing how to draw a model at a board's instants."""

from typing import cast

from mcjax._signals.base import Signal, SumDraw, as_sum
from mcjax._signals.flat_scenes import FlatSceneDraw
from mcjax._signals.process import RecordDraw, own_draw
from mcjax._signals.schedule import Schedule, SignalDraw


def whole_draw(signal: Signal, schedule: Schedule) -> SignalDraw:
    """From every Nyquist sample, but for the terms that cannot be read between those.

    A finite record does not tell a frequency just below +1/2 from one just above -1/2, though they
    differ between its samples. So terms that may lie there are drawn directly.
    """
    terms = as_sum(signal)
    is_direct = [term._may_reach_edge() and not term._overridden for term in terms.parts]
    if schedule.on_grid or schedule.mixes or not any(is_direct):
        return RecordDraw(schedule, signal)
    direct = terms.keeping(is_direct)
    draws = [cast(SignalDraw, term._draw_at(schedule)) for term in direct.parts]
    if all(is_direct):
        return SumDraw(schedule, draws, direct.streams)
    rest = terms.keeping([not each for each in is_direct])
    return SumDraw(schedule, [*draws, RecordDraw(schedule, rest)], (*direct.streams, None))


def quickest_draw(signal: Signal, schedule: Schedule) -> SignalDraw:
    """The direct draw, if there is one and it is less work than drawing every Nyquist sample."""
    direct = None if schedule.order is None else own_draw(signal, schedule)
    if direct is None or schedule.order is None:
        return whole_draw(signal, schedule)
    flat = FlatSceneDraw.of(signal, schedule)
    if flat is not None and flat.working_samples < direct.working_samples:
        return flat
    # As measured, reading between the samples is about this much more work for each one held.
    reading = RecordDraw(schedule, signal).working_samples * (12 if schedule.order else 4)
    if schedule.on_grid or direct.working_samples * (schedule.order + 1) <= reading:
        return direct
    return whole_draw(signal, schedule)
