"""Power spectra from multi-coset (sub-Nyquist) samples, in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from mcjax.delay import FIR, Ideal, Lagrange, Sinc
from mcjax.design.cost import cost_bound, relaxed_cost
from mcjax.design.filters import optimize_delay
from mcjax.design.minimal import minimal_pattern
from mcjax.design.optimize import optimize_pattern
from mcjax.design.result import Design
from mcjax.design.scene import relaxed_variance
from mcjax.estimate.correlogram import correlogram
from mcjax.estimate.solvers import ML, NNLS
from mcjax.estimate.spectrum import Spectrum
from mcjax.estimate.stream import CorrelogramStream
from mcjax.estimate.welch import WelchStream, spectrogram, welch
from mcjax.montecarlo.simulate import simulate
from mcjax.montecarlo.study import Study
from mcjax.pattern import Pattern, random_pattern, sample
from mcjax.signals import Bands, Filtered, Signal, Tones, White
from mcjax.theory.bound import cramer_rao
from mcjax.theory.moments import Moments, moments
from mcjax.theory.planning import required_length
from mcjax.theory.white import approximate_variance

if TYPE_CHECKING:
    from mcjax import figures as figures
    from mcjax import io as io
    from mcjax import plot as plot

__version__ = "0.1.0"

__all__ = [
    "FIR",
    "ML",
    "NNLS",
    "Bands",
    "CorrelogramStream",
    "Design",
    "Filtered",
    "Ideal",
    "Lagrange",
    "Moments",
    "Pattern",
    "Signal",
    "Sinc",
    "Spectrum",
    "Study",
    "Tones",
    "WelchStream",
    "White",
    "approximate_variance",
    "correlogram",
    "cost_bound",
    "cramer_rao",
    "minimal_pattern",
    "moments",
    "optimize_delay",
    "optimize_pattern",
    "random_pattern",
    "relaxed_cost",
    "relaxed_variance",
    "required_length",
    "sample",
    "simulate",
    "spectrogram",
    "welch",
]


def __getattr__(name: str) -> ModuleType:
    """`mcjax.figures`, `mcjax.io` and `mcjax.plot` load on first use."""
    if name in ("figures", "io", "plot"):
        return importlib.import_module(f"mcjax.{name}")
    raise AttributeError(f"module 'mcjax' has no attribute {name!r}")
