"""Power spectra from multi-coset (sub-Nyquist) samples, in JAX."""

from mcjax.delay import FIR, Ideal, Lagrange, Sinc
from mcjax.estimate.correlogram import correlogram
from mcjax.estimate.solvers import ML, NNLS
from mcjax.estimate.spectrum import Spectrum
from mcjax.estimate.stream import CorrelogramStream
from mcjax.estimate.welch import WelchStream, spectrogram, welch
from mcjax.pattern import Pattern, random_pattern, sample
from mcjax.signals import Bands, Filtered, Signal, Tones, White

__version__ = "0.1.0"
from mcjax.montecarlo.simulate import simulate
from mcjax.montecarlo.study import Study
from mcjax.theory.bound import cramer_rao
from mcjax.theory.moments import Moments, moments
from mcjax.theory.planning import required_length
from mcjax.theory.white import approximate_variance
