"""Accuracy, speed and peak memory (as Linux counts it) of the estimators and the theory.

    python benchmarks/estimators.py [scaling theory leakage choice smoothing range stream long]

With MCJAX_RECORDINGS set, `choice` also scores the three IQ recordings in that folder.
"""

import os
import resource
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scenes
import scipy.signal

import mcjax as mc

KEY = jax.random.key(0)
PATTERN = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])
EVERY = mc.Pattern(51, range(51))
FLOOR = ~np.isin(np.arange(51), [7, 20, 41])
SOLVERS = {
    "classic": "classic",
    "ls": "ls",
    "nnls": "nnls",
    "ml": "ml",
    "ML(smoothing=1)": mc.ML(smoothing=1),
}


def seconds(function, repeats=3):
    """The median time after a first call, and the time of that first call."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return np.median(times[1:]), times[0]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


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
    folder = os.environ.get("MCJAX_RECORDINGS")
    names = ("fsk.complex", "pwm.complex16s", "homematic.complex32s") if folder else ()
    recordings = [mc.io.read(Path(folder) / name)[0] for name in names]
    row("delay", "solver", "floor error at 40 dB", "recordings within 3 dB", "Msamples/s")
    settings = [(mc.Lagrange(8), "classic"), (mc.Sinc(32), "ml")]
    with jax.enable_x64(True):
        y, signal = spiky(40, 100), mc.Bands.from_segments(np.where(FLOOR, 1, 1e4))
        for delay, name in settings + [(mc.Ideal(), name) for name in list(SOLVERS)[1:]]:
            run = partial(mc.correlogram, y, PATTERN, 1.0, delay, SOLVERS[name])
            shares = [float(within_3_db(x, delay, SOLVERS[name])) for x in recordings]
            speed = 100 * 51 * 2000 / seconds(run)[0] / 1e6
            row(
                delay,
                name,
                floor_error(run()),
                f"{np.mean(shares):.0%}" if shares else "",
                f"{speed:.0f}",
            )
        bound = np.sqrt(mc.cramer_rao(signal, PATTERN, 2000)[FLOOR].mean())
        print(f"Cramér-Rao bound: {bound:.3g}")
        leaking = mc.correlogram(spiky(40, 100, length=8000)[..., :2000], PATTERN, solver="ml")
        print(f'Floor error of "ml" if the record is not periodic: {floor_error(leaking)}')


def smoothing():
    with jax.enable_x64(True):
        captures = np.array([scenes.capture(seed, 100_000) for seed in range(60)])
        for weight in (0, 0.1, 0.3, 1, 2, 4):
            row(weight, f"{within_3_db(captures, solver=mc.ML(smoothing=weight)).mean():.0%}")


def dynamic_range():
    spans = {"complex64": (40, 50, 55, 60, 70), "complex128": (40, 135, 140, 150, 160)}
    estimate = jax.jit(partial(mc.correlogram, solver="ml"))
    with jax.enable_x64(True):
        for dtype in spans:
            for span in spans[dtype]:
                result = estimate(spiky(span, 20, dtype), PATTERN)
                row(
                    dtype,
                    f"{span} dB",
                    floor_error(result),
                    f"{result.converged.mean():.0%} converged",
                    f"{result.resolved.mean():.0%} resolved",
                )


def stream():
    pattern, x = mc.random_pattern(KEY, 101, 25), np.asarray(mc.White().draw(KEY, 101 * 40_000))
    y = mc.sample(x, pattern)
    theirs, _ = seconds(
        lambda: scipy.signal.welch(x, nperseg=1616, detrend=False, return_onesided=False)
    )
    row("scipy.signal.welch, all samples", f"{len(x) / theirs / 1e6:.1f} Msamples/s", 1)
    for name, solver in SOLVERS.items():
        mine, first = seconds(partial(mc.welch, y, pattern, solver=solver))
        row(
            name,
            f"{len(x) / mine / 1e6:.1f} Msamples/s",
            f"{theirs / mine:.1f}",
            f"first call {first:.1f} s",
        )

    # The same block over and over, so that the right answer is that of the block alone.
    endless = mc.WelchStream(PATTERN, noverlap=0, solver="ls")
    block = mc.White().draw(KEY, 12 * 4096).reshape(12, -1)
    repeats = -(-(10**9) // block.size)
    state = jax.lax.fori_loop(0, repeats, lambda _, s: endless.update(s, block), endless.init())
    with jax.enable_x64(True):
        exact = np.asarray(mc.welch(block.astype(complex), PATTERN, noverlap=0, solver="ls").psd)
    for name, result in (
        ("one block", endless.update(endless.init(), block)),
        ("1e9 samples", state),
    ):
        row(f"float32 error after {name}", f"{abs(endless.finish(result).psd - exact).max():.1e}")


def long():
    """A record of ten million samples of the README's scene, through a mismatched board."""
    scene = mc.White() + mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 1000, 5])
    x, board = scene.draw(KEY, 51 * 200_000), mc.Tolerances(PATTERN, 0.03, skew=0.05).draw(KEY)
    y, flawed, x = mc.sample(x, PATTERN), mc.sample(x, board), np.asarray(x)
    options = {"detrend": False, "return_onesided": False}
    jobs = {
        "scipy.signal.welch": partial(scipy.signal.welch, x, nperseg=816, **options),
        "welch, ls": partial(mc.welch, y, PATTERN, solver="ls"),
        "welch, smoothed": partial(mc.welch, y, PATTERN),
        "and uncertainty": partial(mc.welch, y, PATTERN, uncertainty=True),
        "calibrate": partial(mc.calibrate, flawed, PATTERN),
        "reconstruct": partial(mc.reconstruct, y, PATTERN),
    }
    times = {name: seconds(job, 5) for name, job in jobs.items()}
    for name, (took, first) in times.items():
        ratio = times["scipy.signal.welch"][0] / took
        row(name, f"{len(x) / took / 1e6:.0f} Msamples/s", f"{ratio:.2f}", f"first {first:.1f} s")


def theory():
    estimator, band_pass = (1.0, mc.Lagrange(8), "classic"), mc.figures.band_pass()
    sharp = mc.Bands([(-0.2, -0.1), (0.1, 0.2)])
    for size in ((101, 25), (201, 50)):
        pattern = mc.random_pattern(KEY, *size)
        for name, signal in (("Filtered", band_pass), ("Bands", sharp)):
            for samples in (10**5, 10**7):
                setting = signal, pattern, samples // size[0], *estimator
                took, first = seconds(partial(mc.moments, *setting, covariance=False), 5)
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
                row(
                    size,
                    name,
                    f"{samples:.0e}",
                    f"{took:.3f} s",
                    f"first call {first:.1f} s",
                    f"{peak:.2f} GB",
                )
    study = partial(mc.simulate, KEY, band_pass, mc.random_pattern(KEY, 101, 25), 990)
    study(20_000, *estimator)  # a shorter one would be compiled with less effort
    start = time.perf_counter()
    study(20_000, *estimator)
    row("20,000 trials at (101, 25)", f"{time.perf_counter() - start:.1f} s")


def leakage():
    """The theory of the default delay for signals of endless memory."""
    pattern, edges = mc.random_pattern(KEY, 101, 25), [(0.24, 0.31), (0.1, 0.13), (0.35, 0.39)]
    scenes = {
        "one band": mc.White() + mc.Bands(edges[:1], 1e4),
        "three bands": mc.White() + mc.Bands(edges, [30, 1000, 5]),
        "three real bands, two tones": mc.White(real=True)
        + mc.Bands(edges, [30, 1000, 5], real=True)
        + mc.Tones([0.11, 0.4], real=True),
    }
    for name, signal in scenes.items():
        for length, wide in ((990, False), (990, True), (99_000, False)):
            with jax.enable_x64(wide):
                took, first = seconds(partial(mc.moments, signal, pattern, length), 2)
            row(name, length, f"float{32 << wide}", f"{took:.2f} s", f"first call {first:.1f} s")


def scaling():
    for length, trials in ((200, 10**4), (2000, 10**4), (200, 10**5), (200, 10**6)):
        study = partial(mc.simulate, KEY, mc.White(), PATTERN, length, delay=mc.Lagrange(8))
        study(min(trials, 10**5))
        start = time.perf_counter()
        study(trials)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(length, f"{trials:,}", f"{time.perf_counter() - start:.2f} s", f"{peak:.2f} GB")


if __name__ == "__main__":
    tables = {"scaling": scaling, "theory": theory, "choice": choice, "smoothing": smoothing}
    tables |= {"leakage": leakage, "range": dynamic_range, "stream": stream, "long": long}
    for name in sys.argv[1:] or tables:
        print(f"\n{name}")
        tables[name]()
