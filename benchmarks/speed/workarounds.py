"""What each of the speed workarounds in mcjax/_support/xla.py is worth, on the installed jaxlib.

Each variant runs a study of white noise at (101, 25), with Lagrange(8).
"""

import time
from contextlib import nullcontext
from unittest.mock import patch

import jax
import jax.numpy as jnp

import mcjax as mc
from mcjax._sampler import delay
from mcjax._support import compiler, linalg, random, xla

WITHOUT = {
    "CPU_OPTIONS": patch.dict(xla.CPU_OPTIONS, clear=True),
    "unfused": patch.object(random, "unfused", lambda function, *arguments: function(*arguments)),
    "unfused filters": patch.object(
        delay, "unfused", lambda function, *arguments: function(*arguments)
    ),
    "inverse in pieces": patch.object(
        linalg,
        "_inverse_factor",
        lambda h: linalg.solve_lower(linalg.cholesky(h), jnp.eye(len(h), dtype=h.dtype)),
    ),
}


def seconds(variant, solver):
    key, times, trials = jax.random.key(0), [], 512 if solver == "ml" else 4096
    setting = mc.White(), mc.random_pattern(key, 101, 25), 990, trials, 1, mc.Lagrange(8), solver
    compiler.forget()
    with variant:
        for _ in range(6):
            start = time.perf_counter()
            mc.simulate(key, *setting)
            times.append(time.perf_counter() - start)
    return min(times[1:])  # the first compiles


if __name__ == "__main__":
    print(f"JAX {jax.__version__}: the time without each, over the time with all")
    for name, variant in WITHOUT.items():
        solver = "ml" if name == "inverse in pieces" else "classic"
        print(f"{name:<20}{seconds(variant, solver) / seconds(nullcontext(), solver):.2f}")
