"""Recordings, patterns, tables and studies on disk. Optional dependencies load when first used."""

import lazy_loader

# Studies bring all of Monte Carlo with them, which reading a recording does not need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
