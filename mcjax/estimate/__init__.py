"""The estimators. Each aligns the channels, takes their covariance, solves, and then diagnoses."""

from mcjax.estimate import solvers
from mcjax.estimate._correlogram import channel_covariance, correlogram, correlogram_correction
from mcjax.estimate._full_rate import full_rate_densities, full_rate_stream, segment_densities
from mcjax.estimate._result import rounding_level
from mcjax.estimate._spectrogram import Spectrogram, spectrogram
from mcjax.estimate._spectrum import Spectrum, frequencies
from mcjax.estimate._stream import CorrelogramStream, StreamState, bins_of
from mcjax.estimate._validate import as_channels, check_levels, check_samples
from mcjax.estimate._welch import WelchStream, state_of_record, usual_nperseg, welch
from mcjax.estimate._window import independent_frames, split_bins, window_at_channels
