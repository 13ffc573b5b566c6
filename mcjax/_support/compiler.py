"""Compiling a program with as much effort as its job is worth. See docs/install.md#compiling."""

import math
from collections.abc import Callable
from functools import cache, wraps
from typing import Any
from weakref import WeakKeyDictionary

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.stages import Wrapped
from jaxtyping import PyTree

from mcjax._support import devices
from mcjax._support.program import equations, nested
from mcjax._support.xla import AGAINST_HANGING, is_eager

QUICK, MODERATE, FULL = range(3)
OPTIONS: list[dict[str, object]] = [{"xla_backend_optimization_level": 0}, {}, {}]
_SMALL = 6e6  # a small job computes fewer array entries than this for each of its operations
# XLA's older code generator compiles three times as fast. Without it, MODERATE would save nothing.
if jax.__version_info__ < (0, 11):
    OPTIONS[MODERATE]["xla_backend_optimization_level"] = 1
    OPTIONS[MODERATE]["xla_llvm_disable_expensive_passes"] = True
    OPTIONS[QUICK]["xla_cpu_parallel_codegen_split_count"] = 1
    for level in (QUICK, MODERATE):
        OPTIONS[level]["xla_cpu_use_fusion_emitters"] = False
    _SMALL = 1.5e6

_TURNS = 5  # assumed for a loop whose length depends on the data
_WORK = WeakKeyDictionary[ClosedJaxpr, tuple[float, float]]()  # small jobs in one run, and in all


class Effort:
    """One function under `jax.jit`, at each level of effort."""

    def __init__(self, function: Callable, options: dict | None = None, **static: Any) -> None:
        def at(level: int) -> Wrapped:
            wanted = (options or {}) | OPTIONS[level] | AGAINST_HANGING
            known = {name: value for name, value in wanted.items() if _is_known(name, value)}
            return jax.jit(function, compiler_options=known, **static)

        self._at = cache(at)
        self.traced = jax.jit(function, **static)  # only an outermost jit may set options

    def chosen(self, runs: float, *args: PyTree, **kwargs: PyTree) -> Wrapped:
        """The form in which to make so many `runs` with arguments like these."""
        if not is_eager() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self.traced
        if not devices.on_cpu():
            return self._at(FULL)
        jaxpr = self.traced.trace(*args, **kwargs).jaxpr
        each, total = _WORK.get(jaxpr) or (_work(jaxpr), 0)
        total += each * runs if each * runs <= 1 else math.inf
        _WORK[jaxpr] = each, total
        return self._at(QUICK if total <= 1 else MODERATE if total <= 100 else FULL)

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.chosen(1, *args, **kwargs)(*args, **kwargs)


def jit(function: Callable[..., PyTree], **static: Any) -> Callable[..., Any]:
    """`jax.jit`, which compiles a small concrete job on a CPU quickly."""
    effort = Effort(function, **static)
    return wraps(function)(lambda *args, **kwargs: effort(*args, **kwargs))  # binds as a method


def _work(jaxpr: ClosedJaxpr) -> float:
    """The work of one run, in small jobs."""
    if jax.config.values.get("jax_disable_most_optimizations"):
        return math.inf  # every level is then unoptimised, so one will do
    work = _entries(jaxpr) / _SMALL / max(sum(1 for _ in equations(jaxpr)), 1)
    # If a loop of a hundred calls would outgrow the quick level anyway, it had better do so early.
    return min(10 * work, 1) if 0.01 < work < 1 else work


def _entries(jaxpr: Jaxpr | ClosedJaxpr) -> float:
    """About how many array entries one run computes."""
    total = 0.0
    for step in jaxpr.eqns:
        turns = _TURNS if step.primitive.name == "while" else step.params.get("length", 1)
        inner = [turns * _entries(each) for each in nested(step)]
        total += max(inner or [getattr(var.aval, "size", 1) for var in step.outvars], default=0)
    return total


@cache
def _is_known(name: str, value: object) -> bool:
    """XLA's options come and go, and it refuses one that it lacks."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
