"""Power spectra from multi-coset (sub-Nyquist) samples, in JAX."""

from mcjax.pattern import Pattern, random_pattern, sample

__version__ = "0.1.0"

__all__ = ["Pattern", "random_pattern", "sample"]
