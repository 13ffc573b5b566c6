"""Power spectral density estimation from multi-coset (sub-Nyquist) samples, in JAX.

- `period` is in Nyquist samples, `length` in samples per channel, and `fs` is the Nyquist rate.
- Samples are shaped (..., channels, length), and row `i` belongs to `offsets[i]`.
- Spectra are by default two-sided densities in ascending frequency, so white noise of power 1
  reads `1 / fs`. A segment is one of `period` equal parts of the band.
- Values are immutable pytrees. Array functions compose with `jit`, `vmap` and `grad`; the searches,
  `required_length`, `tolerances`, `sweep` and `detection` return concrete results and do not.
- Bad concrete input raises `ValueError`. Bad traced input gives NaN. A result that range, rounding,
  too little data or a failure of the model has spoiled comes with a `RuntimeWarning`, of a
  kind in `mcjax.exceptions`.
"""

import pkgutil

import lazy_loader

__version__ = "0.4.0"

# Each name loads on first use, so that a program imports only what it runs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# `from mcjax import *` takes no module, as `io` would hide Python's own.
__all__ = sorted({*__all__} - {module.name for module in pkgutil.iter_modules(__path__)})
