"""Workarounds for JAX and XLA, with the versions and the evidence for each.

Ratios are the time without a workaround over the time with it, from `benchmarks.speed.workarounds`
on jaxlib 0.8.2, 0.10.2 and 0.12.1 in turn. Delete one when no supported version needs it.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mcjax._support import devices

# For an outermost jit on CPUs. Speed-ups: 1.4, 1.2 and 1.2.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # AVX-512 is left half unused unless asked for
    # A chunk is too small to share between threads; `threads` supplies the parallelism.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

# In jaxlib 0.11 an FFT on a CPU waits for the thread pool that it runs on, so a program hangs if
# every thread is in an FFT. 0.10.2 and 0.12.1 do not. Only an outermost jit, or XLA_FLAGS, can
# prevent it. See test_the_gradient_in_a_skew_is_that_of_theory_under_vmap, on two cores.
_FFTS_HANG = jax.__version_info__[:2] == (0, 11)
AGAINST_HANGING = {"xla_cpu_multi_thread_eigen": False} if _FFTS_HANG else {}

# On a GPU a gradient's terms are added in any order, and a search would magnify that rounding until
# one key gave two designs. See the steps "search: optimize_*" of benchmarks/gpu.py.
REPEATABLE = {"xla_gpu_exclude_nondeterministic_ops": True}

_POOLED_OPERATIONS = 200_000  # from which jaxlib shares a batch of LAPACK calls among its threads
# At least as many operations as jaxlib reckons for each, over the cube of the matrix's size
_LAPACK = {"cholesky": 1, "triangular_solve": 1, "lu": 1, "tridiagonal_solve": 4}
_LAPACK |= dict.fromkeys(["qr", "geqrf", "geqp3", "householder_product", "ormqr"], 4)
_LAPACK |= dict.fromkeys(["eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"], 40)


def unfused(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with its inputs and outputs written to memory.

    On a CPU, XLA fuses a producer into each of its consumers, and may so draw every random number
    sixteen times over. It cannot fuse across a conditional whose outcome it does not know. Around
    the draws, the ratios are 7.4, 7.1 and 9.1.
    """
    if not devices.on_cpu():
        return function(*arguments)
    function = jax.jit(function)

    def never(*arguments: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))

    return jax.lax.cond(jax.lax.optimization_barrier(True), function, never, *arguments)


def waits_for_pool(step: Any) -> bool:
    """Whether an operation of a jaxpr may wait for the threads of XLA's CPU pool.

    From jaxlib 0.10 a large batch of LAPACK calls does, even when it runs on one of those threads.
    If every one of them does so at once, they hang. See test_batched_lapack_does_not_hang.
    """
    if step.primitive.name not in _LAPACK:
        return False
    matrix, last = step.invars[0].aval, step.invars[-1].aval
    batch = math.prod(matrix.shape[:-2])
    each = jax.ShapeDtypeStruct(last.shape[len(matrix.shape) - 2 :], last.dtype)
    return batch > largest_unpooled_batch(step.primitive.name, matrix, each)


def largest_unpooled_batch(routine: str, matrix: Any, sides: Any) -> int:
    """How many calls of a LAPACK `routine` jaxlib makes without its pool. Of the `matrix` and its
    right-hand `sides`, only the shapes and types count."""
    cost = _LAPACK[routine] * (3 if matrix.dtype.kind == "c" else 1)
    operations = cost * math.prod(sides.shape) * max(matrix.shape[-2:])
    return max((_POOLED_OPERATIONS - 1) // max(operations, 1), 1)


def product_before_sum(left: Array, right: Array) -> Array:
    """A matrix product whose result will be summed, and one of whose factors may be constant.

    jaxlib 0.10 fuses the two on a CPU, and reads stray memory; 0.8.2 and 0.12.1 do not. See
    test_without_tones_infinite_length_leaves_no_variance.
    """
    return unfused(lambda a, b: jnp.matmul(a, b, precision="highest"), left, right)


def inverse_fft(bins: Array) -> Array:
    """`jnp.fft.ifft`, for a draw. On a GPU that divides by the length in a pass of its own, which
    takes as long as the transform. Here the division joins the next operation."""
    if devices.on_cpu():
        return jnp.fft.ifft(bins)
    mirrored = jnp.fft.fft(bins.conj())
    return jax.lax.complex(mirrored.real / bins.shape[-1], mirrored.imag / -bins.shape[-1])


def stored(array: Any) -> Array:
    """A factor or the result of a product, which an accelerator then reads or writes as it is.

    For a GPU, JAX 0.10.2 fuses a change of layout into a real product under `vmap`, and then fails
    to compile it. In reverse mode the result's cotangent is a factor too. See .ci/cuda.
    """
    if devices.on_cpu() or jnp.iscomplexobj(array):
        return array
    return jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)


def gathered(leaf: Array, axes: tuple[str, ...]) -> Array:
    """Every device's `leaf`, stacked. JAX 0.10.2 cannot vmap the gradient of a gather that is not
    tiled. See test_transformations_on_several_devices."""
    return jax.lax.all_gather(leaf[None], axes, tiled=True) if axes else leaf[None]


def with_present_settings(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For another thread, which does not see what a block such as `with jax.enable_x64` sets."""
    settings = jax.config.values

    def call(*arguments: PyTree) -> PyTree:
        with ExitStack() as stack:
            for name, value in jax.config.values.items():
                if value != settings[name] and hasattr(jax, name[4:]):
                    stack.enter_context(getattr(jax, name[4:])(settings[name]))
            return function(*arguments)

    return call


def with_new_views(tree: PyTree) -> PyTree:
    """For use in another precision. JAX 0.10.2 to 0.12.2 remember the type that they gave a NumPy
    array by its identity. See test_one_numpy_array_serves_in_both_precisions."""

    def view(leaf: object) -> object:
        return leaf.view() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(view, tree, is_leaf=lambda node: isinstance(node, list))


def no_mesh() -> AbstractContextManager[object]:
    """`jax.set_mesh(None)`, which JAX 0.8.2 refuses and 0.10.2 takes. See
    test_an_active_mesh_is_no_obstacle."""
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def inside_jit() -> bool:
    """Whether the caller is being traced by `jit`.

    JAX has no public test, but under `jit` even an operation on a constant gives a tracer. See
    test_transformations_on_several_devices.
    """
    return isinstance(jax.lax.optimization_barrier(0), jax.core.Tracer)


def is_eager() -> bool:
    """Whether nothing at all traces the caller. Unlike `inside_jit`, it adds no operation."""
    home: Any = jax.extend.core if jax.__version_info__ >= (0, 10) else jax.core
    trace = home.get_opaque_trace_state(None)
    with jax.core.eval_context():
        return trace == home.get_opaque_trace_state(None)
