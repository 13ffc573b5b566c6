"""Compiling each program with as much effort as its job is worth.

On a CPU, XLA spends seconds optimising a program that then runs for milliseconds. So a small job is
compiled quickly, and again with full optimisation if it is repeated often. The choice rests on
counts and not on a clock, so a script gets the same numbers on every run.
"""

import math
from collections.abc import Callable
from functools import cache, wraps
from typing import Any
from weakref import WeakKeyDictionary

import jax

from mcjax._support import devices
from mcjax._support.program import equations, nested
from mcjax._support.xla import is_eager

# The last two choose XLA's older code generator, which is three times as quick while it lasts.
QUICK_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK_OPTIONS |= {"xla_cpu_use_fusion_emitters": False}
    QUICK_OPTIONS |= {"xla_cpu_parallel_codegen_split_count": 1}

_BREAK_EVEN = 4e6  # array entries whose slower arithmetic costs as much as optimising one operation
_TURNS = 5  # assumed for a loop whose length depends on the data
_RUNS_LEFT = WeakKeyDictionary[Any, float]()  # for each jaxpr, before it is optimised


class Effort:
    """One function under `jax.jit`, at both levels of effort."""

    def __init__(self, function: Callable[..., Any], options: Any = None, **static: Any) -> None:
        self.traced = jax.jit(function, **static)  # only an outermost jit may set options
        self._with = cache(
            lambda quick: jax.jit(function, compiler_options=_known(quick, options), **static)
        )

    def chosen(self, runs: float, *args: Any, **kwargs: Any) -> Any:
        """The form in which to make so many `runs` with arguments like these."""
        if not is_eager() or not devices.on_cpu() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self.traced
        jaxpr = self.traced.trace(*args, **kwargs).jaxpr
        left = _RUNS_LEFT[jaxpr] if jaxpr in _RUNS_LEFT else _quick_runs(jaxpr)
        _RUNS_LEFT[jaxpr] = left - runs
        return self._with(left >= runs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.chosen(1, *args, **kwargs)(*args, **kwargs)


def jit(function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    """`jax.jit`, which compiles a small concrete job on a CPU quickly."""
    effort = Effort(function, **static)
    return wraps(function)(lambda *args, **kwargs: effort(*args, **kwargs))  # binds as a method


def _quick_runs(jaxpr: Any) -> float:
    """How often a program may run unoptimised.

    That is until the time lost would have paid for optimising it. If a loop of a hundred calls
    would get that far, it is better to optimise early.
    """
    if jax.config.values.get("jax_disable_most_optimizations"):
        return 0  # both forms are unoptimised, so one will do
    runs = _BREAK_EVEN * sum(1 for _ in equations(jaxpr)) / max(_entries(jaxpr), 1)
    return runs if runs >= 100 else math.ceil((runs - 1) / 10)


def _entries(jaxpr: Any) -> float:
    total = 0.0
    for step in jaxpr.eqns:
        turns = _TURNS if step.primitive.name == "while" else step.params.get("length", 1)
        inner = [turns * _entries(each) for each in nested(step)]
        total += max(inner or [getattr(var.aval, "size", 1) for var in step.outvars], default=0)
    return total


def _known(quick: bool, options: Any) -> dict[str, Any]:
    wanted = (options or {}) | (QUICK_OPTIONS if quick else {})
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go, and it refuses one that it lacks."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
