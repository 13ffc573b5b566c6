"""Signal models. Frequencies are in cycles per Nyquist sample."""

from mcjax._signals.bands import Bands
from mcjax._signals.base import (
    Function,
    Signal,
    SignalFunction,
    as_signal,
    as_sum,
    centred,
    check_gaussian,
    is_muted,
    is_plain,
)
from mcjax._signals.bursts import Bursts
from mcjax._signals.carriers import PSK, QAM
from mcjax._signals.choice import quickest_draw, whole_draw
from mcjax._signals.factors import hermitian_root
from mcjax._signals.fading import Faded, unfaded, with_gains
from mcjax._signals.filtered import Filtered
from mcjax._signals.ofdm import OFDM
from mcjax._signals.process import (
    Spikes,
    check_signal,
    guard_gradients,
    has_function,
    has_power,
    signals_in,
)
from mcjax._signals.random_bands import RandomBands
from mcjax._signals.schedule import NEAR_EDGE, Schedule, SignalDraw
from mcjax._signals.sharing import at_sensors, pinned, sensor_key, shared, without_gains
from mcjax._signals.stated import check_resolution, with_stated_truths
from mcjax._signals.tones import Tones
from mcjax._signals.white import White
