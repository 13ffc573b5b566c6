"""`jit`, with as much optimising as a job is worth. See docs/install.md#compiling."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache, update_wrapper, wraps
from threading import Lock
from types import MethodType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.stages import Traced, Wrapped
from jaxtyping import PyTree

from mcjax._support import devices
from mcjax._support.program import calls_python, equations, nested
from mcjax._support.xla import AGAINST_HANGING, is_eager, waits_for_pool

QUICK, MODERATE, FULL = range(3)
OPTIONS: list[dict[str, object]] = [
    {"xla_backend_optimization_level": 0},
    {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
    {},
]
_SMALL = 1.2e6  # a small job computes fewer array entries than this for each of its operations
if jax.__version_info__ < (0, 11):  # XLA's older code generator compiles twice as fast
    OPTIONS[QUICK]["xla_cpu_parallel_codegen_split_count"] = 1
    for level in (QUICK, MODERATE):
        OPTIONS[level]["xla_cpu_use_fusion_emitters"] = False
    _SMALL = 3e5

_TURNS = 5  # assumed for a loop whose length depends on the data
# Each holds a few megabytes, and up to a few hundred of the 65,530 mappings that Linux allows.
MOST_PROGRAMS = 192
# JAX keeps a trace of each of its own functions at each shape for ever, which leaves a megabyte of
# every program that was dropped. Only clearing all its caches frees those, so that is done seldom.
_BETWEEN_CLEARINGS = 3 * MOST_PROGRAMS


class Jitted:
    """A function that is compiled for each shape of its arguments, as by `jax.jit`.

    On a CPU, the effort depends on the size of the job and on nothing else, so a repeated call
    runs the same program. Only the programs that were used last are kept.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        static_argnames: str | Sequence[str] = (),
        options: dict | None = None,
        effort: int | None = None,
    ) -> None:
        """`options` are XLA's. An `effort` holds for every job."""
        update_wrapper(self, function)
        self.function, self.options, self.effort = function, options or {}, effort
        self.static = [static_argnames] if isinstance(static_argnames, str) else static_argnames
        self.names = list(inspect.signature(function).parameters)

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.sized(1, *args, **kwargs).run()

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def sized(self, runs: float, *args: PyTree, **kwargs: PyTree) -> "Call":
        """A call, with the effort that so many `runs` like it are worth."""
        call = self.call(FULL if self.effort is None else self.effort, *args, **kwargs)
        if self.effort is not None or call.effort is None or not _has_choice():
            return call
        return call._replace(effort=_effort_for(runs * call.outline.work))

    def call(self, effort: int, *args: PyTree, **kwargs: PyTree) -> "Call":
        """A call with this effort, unless it is being traced or `jit` is turned off."""
        given = dict(zip(self.names, args, strict=False)) | kwargs
        fixed = tuple(given.pop(name, None) for name in self.static)
        leaves, structure = jax.tree.flatten(given)
        is_wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        shapes = fixed, structure, is_wide, *map(_shape, leaves)
        is_outermost = is_eager() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
        with _LOOKING_UP:
            if is_outermost and _program.cache_info().misses > _BETWEEN_CLEARINGS:
                forget()
            program = _program(self, shapes)
        if not is_outermost:
            return Call(program, None, args, kwargs)
        return Call(program, effort if _has_choice() else FULL, args, kwargs)


def jit(function: Callable[..., PyTree], **settings: Any) -> Any:
    return Jitted(function, **settings)


def forget() -> None:
    """Free every compiled program and every trace, the user's too."""
    _program.cache_clear()
    jax.clear_caches()


class _Program:
    """A function at one shape. Once this is dropped, JAX forgets what it compiled for it."""

    def __init__(self, source: Jitted) -> None:
        self.source = source
        self.own = wraps(source.function)(lambda *args, **kwargs: source.function(*args, **kwargs))
        self.forms: dict[int | None, Wrapped] = {}
        self.compiled: set[int | None] = set()
        self.outline: Outline | None = None
        self.tracing, self.compiling = Lock(), Lock()

    def at(self, effort: int | None) -> Wrapped:
        if effort not in self.forms:
            options = None if effort is None else _options(effort, self.source.options)
            form = jax.jit(self.own, static_argnames=self.source.static, compiler_options=options)
            self.forms.setdefault(effort, form)
        return self.forms[effort]


class Outline(NamedTuple):
    """What tracing shows of a program."""

    results: PyTree  # their shapes and types
    work: float  # that of one run, in small jobs
    is_reentrant: bool  # whether copies may run at once


class Call(NamedTuple):
    """A program with its arguments."""

    program: _Program
    effort: int | None  # None inside another program: only the outermost may set options
    args: tuple
    kwargs: dict

    @property
    def function(self) -> Wrapped:
        """For other arguments of the same shapes."""
        return self.program.at(self.effort)

    @property
    def outline(self) -> Outline:
        program = self.program
        with program.tracing:
            if program.outline is None:
                program.outline = _outline(self.function.trace(*self.args, **self.kwargs))
        return program.outline

    @property
    def is_compiled(self) -> bool:
        return self.effort is None or self.effort in self.program.compiled

    def run(self) -> PyTree:
        return self.function(*self.args, **self.kwargs)

    def compile(self) -> None:
        """Have it ready to run. Of several threads, one compiles and the others wait."""
        with self.program.compiling:
            if not self.is_compiled:
                self.function.lower(*self.args, **self.kwargs).compile()
                self.program.compiled.add(self.effort)

    def zeros(self) -> PyTree:
        """A stand-in for its result."""
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.outline.results)


_LOOKING_UP = Lock()


@lru_cache(maxsize=MOST_PROGRAMS)
def _program(source: Jitted, shapes: Hashable) -> _Program:
    return _Program(source)


def _shape(leaf: Any) -> tuple[object, object]:
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))


def _outline(traced: Traced) -> Outline:
    jaxpr = traced.jaxpr
    steps = list(equations(jaxpr))
    # Python code that it calls might share a generator.
    is_reentrant = not calls_python(jaxpr) and not any(map(waits_for_pool, steps))
    return Outline(traced.out_info, _entries(jaxpr) / _SMALL / max(len(steps), 1), is_reentrant)


def _has_choice() -> bool:
    """Whether the efforts differ. An accelerator has one, and a user may turn optimising off."""
    return devices.on_cpu() and not jax.config.values.get("jax_disable_most_optimizations")


def _effort_for(work: float) -> int:
    """From a job's `work`, in small jobs."""
    return QUICK if work <= 1 else MODERATE if work <= 500 else FULL


def _entries(jaxpr: Jaxpr | ClosedJaxpr) -> float:
    """About how many array entries one run computes."""
    total = 0.0
    for step in jaxpr.eqns:
        turns = _TURNS if step.primitive.name == "while" else step.params.get("length", 1)
        inner = [turns * _entries(each) for each in nested(step)]
        total += max(inner or [getattr(var.aval, "size", 1) for var in step.outvars], default=0)
    return total


def _options(effort: int, own: dict[str, object]) -> dict[str, object]:
    wanted = own | OPTIONS[effort] | AGAINST_HANGING
    if _are_known(*wanted.items()):
        return wanted
    return {name: value for name, value in wanted.items() if _are_known((name, value))}


@cache
def _are_known(*options: tuple[str, object]) -> bool:
    """XLA's options come and go, and it refuses one that it lacks."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
