"""Power spectra from multi-coset (sub-Nyquist) samples, in JAX.

- `period` is in Nyquist samples, `length` in samples a channel, and `fs` is the Nyquist rate.
- Samples are shaped (..., channels, length), and row `i` belongs to `offsets[i]`.
- Spectra are by default two-sided densities in ascending frequency, so white noise of power 1
  reads `1 / fs`. A segment is one of `period` equal parts of the band.
- Values are immutable pytrees. Array functions compose with `jit`, `vmap` and `grad`; the searches,
  `required_length`, `tolerances`, `sweep` and `detection` return concrete results and do not.
- Bad concrete input raises `ValueError`. Bad traced input gives NaN. A result that range, rounding,
  too little data or a failure of the model has spoiled comes with a `RuntimeWarning`, of a
  kind in `mcjax.exceptions`.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from mcjax import exceptions as exceptions
    from mcjax import figures as figures
    from mcjax import io as io
    from mcjax import plot as plot
    from mcjax._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Everything loads on first use, so that a command imports only what it runs."""
        if (
            name.isidentifier()
            and not name.startswith("__")
            and importlib.util.find_spec(f"mcjax.{name}")
        ):
            return importlib.import_module(f"mcjax.{name}")
        public = importlib.import_module("mcjax._public")
        names = {name: value for name, value in vars(public).items() if not name.startswith("_")}
        globals().update(names, __all__=sorted(names))
        if name not in globals():
            raise AttributeError(f"module 'mcjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__", "exceptions", "figures", "io", "plot"]
