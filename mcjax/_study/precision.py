"""The precision of a study. It is JAX's own, unless rounding would show beside the scatter."""

from collections import OrderedDict
from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from mcjax._study.study import Study
from mcjax._support.double import in_float64
from mcjax._support.xla import is_eager

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_LONG = 10**5  # samples a channel


def precise_when_long(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public `call` in float64 if it gives the Wishart engine a long record.

    Other engines cannot reach such lengths in many trials. Like a study that was loaded, the result
    holds NumPy arrays, which keep that precision whatever JAX is set to.
    """

    @wraps(call)
    def chosen(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        if named.get("engine") != "wishart" or not is_eager():
            return call(*given, **named)
        lengths = np.asarray(signature(call).bind(*given, **named).arguments["length"])
        if lengths.dtype.kind not in "iuf" or not (lengths > _LONG).any():
            return call(*given, **named)
        arguments = tuple(map(_as_tree, given)), {name: _as_tree(named[name]) for name in named}
        found = in_float64(lambda given, named: call(*given, **named), *arguments)
        if hasattr(found, "studies"):
            found.studies = jax.device_get(found.studies)
        return jax.device_get(found) if isinstance(found, Study) else found

    return chosen


def _as_tree(value: Any) -> Any:
    """A list or a dict of settings, in a form that `in_float64` looks into and leaves in order."""
    if isinstance(value, dict):
        return OrderedDict(value)
    return tuple(value) if isinstance(value, list) else value
