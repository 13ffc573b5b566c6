"""The solvers of `correlogram`, on a floor beside strong segments and on recordings."""

import warnings
from functools import partial

import jax
import numpy as np

import mcjax as mc
from mcjax._support.double import at_present_precision

from benchmarks.support.report import row, run
from benchmarks.support.setting import CAPTURES, PATTERN, read

EVERY = mc.Pattern(51, range(51))
FLOOR = ~np.isin(np.arange(51), [7, 20, 41])
SOLVERS = {
    "classic": "classic",
    "ls": "ls",
    "nnls": "nnls",
    "ml": "ml",
    "ML(smoothing=1)": mc.ML(smoothing=1),
}


def within_3_db(x, delay=mc.Ideal(), solver="ls"):
    truth = mc.correlogram(mc.sample(x, EVERY), EVERY).psd
    ratio = mc.correlogram(mc.sample(x, PATTERN), PATTERN, 1.0, delay, solver).psd / truth
    return ((ratio > 0.5) & (ratio < 2)).mean(-1)


def spiky(decibels, trials, dtype=complex, length=2000):
    """Three strong segments over a floor of one, in periodic records, which do not leak."""
    generator = np.random.default_rng(0)
    white = generator.normal(size=(trials, 51 * length, 2)).view(complex)[..., 0] / np.sqrt(2)
    gain = np.fft.ifftshift(np.repeat(np.where(FLOOR, 1, 10 ** (decibels / 20)), length))
    return mc.sample(np.fft.ifft(white * gain, norm="ortho").astype(dtype), PATTERN)


def floor_error(spectrum):
    return f"{np.sqrt(((spectrum.psd[:, FLOOR] - 1) ** 2).mean()):.3g}"


def choice():
    recordings = [read(name) for name in CAPTURES[:3]]
    row("delay", "solver", "floor error at 40 dB", "recordings within 3 dB")
    settings = [(mc.Lagrange(8), "classic"), (mc.Sinc(32), "ml")]
    with jax.enable_x64(True):
        y, signal = spiky(40, 100), mc.Bands.from_segments(np.where(FLOOR, 1, 1e4))
        for delay, name in settings + [(mc.Ideal(), name) for name in list(SOLVERS)[1:]]:
            found = mc.correlogram(y, PATTERN, 1.0, delay, SOLVERS[name])
            shares = [float(within_3_db(x, delay, SOLVERS[name])) for x in recordings]
            row(delay, name, floor_error(found), f"{np.mean(shares):.0%}")
        bound = np.sqrt(mc.cramer_rao(signal, PATTERN, 2000)[FLOOR].mean())
        print(f"Cramér-Rao bound: {bound:.3g}")
        leaking = mc.correlogram(spiky(40, 100, length=8000)[..., :2000], PATTERN, solver="ml")
        print(f'Floor error of "ml" if the record is not periodic: {floor_error(leaking)}')


def dynamic_range():
    spans = {"complex64": (40, 50, 55, 60, 70), "complex128": (40, 135, 140, 150, 160)}
    estimate = jax.jit(partial(mc.correlogram, solver="ml"))
    for dtype in spans:
        with jax.enable_x64(dtype == "complex128"), at_present_precision():  # as in a study
            for span in spans[dtype]:
                result = estimate(spiky(span, 20, dtype), PATTERN)
                row(
                    dtype,
                    f"{span} dB",
                    floor_error(result),
                    f"{result.converged.mean():.0%} converged",
                    f"{result.resolved.mean():.0%} resolved",
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mc.exceptions.MisfitWarning)  # the errors show it
    run(choice, dynamic_range)
