"""Signal models. Frequencies are in cycles per Nyquist sample."""

from mcjax.signals._bands import Bands
from mcjax.signals._bursts import Bursts
from mcjax.signals._carriers import PSK, QAM
from mcjax.signals._direct import DirectDraw, Schedule, series_order
from mcjax.signals._filtered import Filtered
from mcjax.signals._ofdm import OFDM
from mcjax.signals._process import (
    Spikes,
    check_signal,
    guard_gradients,
    has_function,
    has_power,
    on_grid,
    signals_in,
)
from mcjax.signals._random_bands import RandomBands
from mcjax.signals._spectral import square_factor
from mcjax.signals._tones import Tones
from mcjax.signals._white import White
from mcjax.signals.base import (
    Signal,
    SignalFunction,
    Sum,
    Wrapper,
    as_signal,
    check_gaussian,
    is_plain,
)
