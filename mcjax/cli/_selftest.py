"""Check the main kernels on this machine's device, against exact theory and the host's float64."""

import argparse
import os
import platform
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

import mcjax as mc
from mcjax._support.devices import default_device
from mcjax.cli import _options as options, _plugins

_LENGTH, _TRIALS = 512, 2048
_STANDARD_ERRORS = 5.0  # chance alone passes this in one run of ten thousand
# float32 is within 0.01, and products in TF32 or bfloat16 are far outside
_DECIBELS = {"complex64": 0.05, "complex128": 1e-4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_common(parser, precision="float32")


def run(args: argparse.Namespace) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    options.report(
        versions=f"mcjax {mc.__version__}, {packages}, Python {platform.python_version()}",
        system=f"{platform.platform()}, XLA_FLAGS={os.environ.get('XLA_FLAGS', '')!r}",
    )
    try:
        devices, _ = jax.devices(default_device().platform), jax.devices("cpu")
    except (RuntimeError, AssertionError) as error:
        cure = "JAX_PLATFORMS, if it is set, must name the device and then the CPU, as in cuda,cpu"
        raise ValueError(f"JAX cannot start a device ({error!r}). {cure}") from error
    key, runtime = options.key(args), " ".join(devices[0].client.platform_version.split())
    kind = f"{len(devices)} × {devices[0].device_kind} ({runtime})"
    options.report(device=f"{kind}, in {args.precision}, with seed {args.seed}")
    _refuse_a_fall_back()
    pattern = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])
    scene = mc.White() + mc.Bands([(0.1, 0.13), (-0.31, -0.24)], [1e4, 30])
    board = mc.Hardware(pattern, skew=np.linspace(0, 0.3, pattern.channels))
    study = partial(_against_theory, key)
    y = np.asarray(mc.sample(scene.draw(key, 32 * _LENGTH * 51), pattern))
    records = np.stack(np.split(y, 32, axis=-1))
    checks = {
        "white study": partial(study, mc.White(), pattern, mc.Lagrange(8), "samples"),
        "coloured study": partial(study, scene, pattern, mc.Ideal(), "samples"),
        "direct study": partial(study, scene, board, mc.Ideal(), "direct"),
        "likelihood": partial(_against_host, mc.correlogram, records, pattern, "ml"),
        "smoothed welch": partial(_against_host, mc.welch, y, pattern, mc.ML(smoothing=1)),
    }
    if failed := [name for name, check in checks.items() if not _passes(name, check)]:
        raise ValueError(f"wrong results in: {', '.join(failed)}. Please report all of the above")


def _refuse_a_fall_back() -> None:
    """The checks would pass on the CPU, and say nothing of the card."""
    is_unasked = jax.default_backend() == "cpu" and _plugins.platforms()[:1] != ["cpu"]
    if is_unasked and (plugins := _plugins.in_use()):
        raise ValueError(
            f"JAX could not start a device with its plugin {', '.join(plugins)}, and fell back to "
            "the CPU. Any error that it logged is above. Check the card and its driver, or set "
            "JAX_PLATFORMS=cpu to test the CPU"
        )


def _passes(name: str, check: Callable[[], tuple[bool, str]]) -> bool:
    try:
        passed, figures = check()
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # the others may still run
        passed, figures = False, str(error).partition("\n")[0]
    print(f"{'ok' if passed else 'FAILED':<7}{name}: {figures}", flush=True)
    return passed


def _against_theory(
    key: jax.Array, signal: Any, sampler: Any, delay: Any, engine: str
) -> tuple[bool, str]:
    study = partial(mc.simulate, key, signal, sampler, _LENGTH, _TRIALS, delay=delay, engine=engine)
    found, start = study(), time.perf_counter()
    jax.block_until_ready(study())
    speed = _TRIALS / (time.perf_counter() - start)
    exact = _on_host(partial(mc.moments, signal, sampler, _LENGTH, delay=delay, covariance=False))
    gaps = np.subtract([found.mean, found.variance], [exact.mean, exact.variance])
    errors = np.max(abs(gaps) / [np.sqrt(exact.variance / _TRIALS), found.variance_stderr])
    distance = f"{errors:.1f} standard errors from theory (limit {_STANDARD_ERRORS:g})"
    return errors < _STANDARD_ERRORS, f"{distance}, {speed:,.0f} trials a second"


def _against_host(estimate: Any, y: np.ndarray, pattern: Any, solver: Any) -> tuple[bool, str]:
    found = np.atleast_2d(estimate(y, pattern, solver=solver).psd)
    exact = np.atleast_2d(_on_host(lambda: estimate(y.astype(complex), pattern, solver=solver).psd))
    error = np.max(abs(10 * np.log10(found.mean(0) / exact.mean(0))))
    limit = _DECIBELS[y.dtype.name]
    return error < limit, f"{error:.2g} dB from float64 on the host (limit {limit:g})"


def _on_host(compute: Callable[[], Any]) -> Any:
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return jax.device_get(compute())
