"""Check the main kernels on this machine's device, against exact theory and the host's float64."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version

import jax
import numpy as np

import mcjax as mc
from mcjax._sampler import Sampler
from mcjax._sampler.delay import Delay
from mcjax._support.devices import default_device
from mcjax._support.double import at_present_precision
from mcjax.cli import _options as options, _output as output, _plugins

_LENGTH, _TRIALS = 512, 2048
_STANDARD_ERRORS = 5.0  # chance alone passes this in one run of ten thousand
# float32 is within 0.01, and products in TF32 or bfloat16 are far outside
_DECIBELS = {"complex64": 0.05, "complex128": 1e-4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_common(parser, precision="float32")


def run(args: argparse.Namespace) -> None:
    """Print the versions first, so that a report has them even if no device starts."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    output.report(
        versions=f"mcjax {mc.__version__}, {packages}, Python {platform.python_version()}",
        system=f"{platform.platform()}, XLA_FLAGS={os.environ.get('XLA_FLAGS', '')!r}",
    )
    try:
        devices = jax.devices(default_device().platform)
        jax.devices("cpu")  # for the references
    except (RuntimeError, AssertionError) as error:
        cure = "JAX_PLATFORMS, if it is set, must name the device and then the CPU, as in cuda,cpu"
        raise ValueError(f"JAX cannot start a device ({error!r}). {cure}") from error
    runtime = " ".join(devices[0].client.platform_version.split())
    kind = f"{len(devices)} × {devices[0].device_kind} ({runtime})"
    output.report(device=f"{kind}, in {args.precision}, with seed {args.seed}")
    _refuse_a_fall_back()
    key = options.key(args)
    pattern = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])
    scene = mc.White() + mc.Bands([(0.1, 0.13), (-0.31, -0.24)], [1e4, 30])
    board = mc.Hardware(pattern, skew=np.linspace(0, 0.3, pattern.channels))
    study = partial(_against_theory, key)
    y = np.asarray(mc.sample(scene.draw(key, 32 * _LENGTH * 51), pattern))
    records = np.stack(np.split(y, 32, axis=-1))
    as_in_a_study = at_present_precision()(_against_host)
    checks = {
        "white study": partial(study, mc.White(), pattern, mc.Lagrange(8), "samples"),
        "coloured study": partial(study, scene, pattern, mc.Ideal(), "samples"),
        "direct study": partial(study, scene, board, mc.Ideal(), "direct"),
        "likelihood": partial(as_in_a_study, mc.correlogram, records, pattern, "ml"),
        "smoothed welch": partial(as_in_a_study, mc.welch, y, pattern, "smoothed"),
        "plain welch": partial(_against_host, mc.welch, y, pattern, "smoothed"),
    }
    failed = [name for name, check in checks.items() if not _passes(name, check)]
    if failed:
        raise ValueError(f"wrong results in: {', '.join(failed)}. Please report all of the above")


def _refuse_a_fall_back() -> None:
    """The checks would pass on the CPU, and say nothing of the card."""
    plugins = _plugins.in_use()
    is_unasked = jax.default_backend() == "cpu" and _plugins.platforms()[:1] != ["cpu"]
    if is_unasked and plugins:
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
    key: jax.Array, signal: mc.Signal, sampler: Sampler, delay: Delay, engine: str
) -> tuple[bool, str]:
    """Compare a study's mean and variance with `moments`, and time a second run of it."""
    study = partial(mc.simulate, key, signal, sampler, _LENGTH, _TRIALS, delay=delay, engine=engine)
    found = study()
    start = time.perf_counter()
    jax.block_until_ready(study())
    speed = _TRIALS / (time.perf_counter() - start)
    with _on_host():
        exact = jax.device_get(mc.moments(signal, sampler, _LENGTH, delay=delay, covariance=False))
    gaps = np.subtract([found.mean, found.variance], [exact.mean, exact.variance])
    errors = np.max(abs(gaps) / [np.sqrt(exact.variance / _TRIALS), found.variance_stderr])
    distance = f"{errors:.1f} standard errors from theory (limit {_STANDARD_ERRORS:g})"
    return errors < _STANDARD_ERRORS, f"{distance}, {speed:,.0f} trials a second"


def _against_host(
    estimate: Callable, y: np.ndarray, pattern: Sampler, solver: str
) -> tuple[bool, str]:
    """Compare the mean spectrum of some records, bin by bin."""
    found = np.atleast_2d(estimate(y, pattern, solver=solver).psd)
    with _on_host():
        exact = np.atleast_2d(estimate(y.astype(complex), pattern, solver=solver).psd)
    error = np.max(abs(10 * np.log10(found.mean(0) / exact.mean(0))))
    limit = _DECIBELS[y.dtype.name]
    return error < limit, f"{error:.2g} dB from float64 on the host (limit {limit:g})"


@contextmanager
def _on_host() -> Iterator[None]:
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield
