"""Boards with errors: calibration, the mismatch warning, tolerances and few bits, in float64."""

import itertools
import warnings
from functools import partial

import jax
import numpy as np

import mcjax as mc

from benchmarks.support import scenes
from benchmarks.support.report import row, run
from benchmarks.support.setting import CAPTURES, PATTERN, SMALL, read
from tests.helpers.draws import kept_samples

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", RuntimeWarning)  # the verdicts are read from the results
EDGES, LEVELS = [(-0.41, -0.37), (-0.2, -0.18), (0.1, 0.13), (0.3, 0.34)], [1e4, 10, 1e3, 5]
SCENE, LENGTH = mc.White() + mc.Bands(EDGES, LEVELS), 10_000
FULL_RATE = mc.Pattern(1, [0])
estimate = partial(mc.welch, nperseg=8, solver=mc.ML(smoothing=1), uncertainty=True)


def record(seed, signal=SCENE):
    return signal.draw(jax.random.key(seed), 51 * LENGTH)


def board(seed, gain=0.03, skew=0.05, dc=1.0, phase=0.0):
    """Errors of exactly these rms sizes, and of mean zero, as a common one cannot be seen."""
    errors = np.random.default_rng(seed).normal(size=(5, 12))
    level, late, real, imag, angle = (errors - errors.mean(1)[:, None]) / errors.std(1)[:, None]
    gains = np.exp(gain * level) * (np.exp(1j * phase * angle) if phase else 1)
    return mc.Hardware(PATTERN, gains, skew * late, dc * (real + 1j * imag) / 2**0.5)


def rms(values):
    return np.sqrt(np.mean(np.abs(np.asarray(values)) ** 2))


def span(values, form=".2f"):
    return f"{np.min(values):{form}} to {np.max(values):{form}}"


def full_rate(x):
    return mc.welch(x[None], FULL_RATE, nperseg=408).psd


def decibels(spectrum, truth):
    return 10 * np.log10(spectrum.psd / truth)


def scene():
    results = {}
    for seed in range(10):
        x, actual = record(seed), board(seed)
        y, truth = mc.sample(x, actual), full_rate(x)
        fit = mc.calibrate(y, PATTERN)
        cases = {"matched": (mc.sample(x, PATTERN), PATTERN), "ignored": (y, PATTERN)}
        for name, case in (cases | {"known": (y, actual), "calibrated": (y, fit.hardware)}).items():
            found = estimate(*case)
            (low, high), errors = found.interval(), decibels(found, truth)
            figures = np.mean(abs(errors) < 3), np.mean((low <= truth) & (truth <= high))
            results.setdefault(name, []).append((*figures, rms(errors), found.mismatch))
    row("board", "bins within 3 dB", "intervals that cover", "rms error, dB", "mismatch")
    for name, figures in results.items():
        row(name, *map(span, np.transpose(figures), (".1%", ".1%", ".2f", ".1f")))


def coverage():
    row("angles, rad", "boards", "parameter", "rms error", "worst board", "95% intervals cover")
    for phase, boards in ((0, 200), (0.03, 50)):
        errors, stderrs = [], []
        for seed in range(boards):
            actual = board(seed, phase=phase)
            fit = mc.calibrate(mc.sample(record(seed), actual), PATTERN)
            found = fit.hardware
            size, angle = abs(found.gain) - abs(actual.gain), np.angle(found.gain / actual.gain)
            # The real part of a complex dc has half the error's power.
            errors.append(
                [size, angle, found.skew - actual.skew, 2**0.5 * (found.dc - actual.dc).real]
            )
            stderrs.append([fit.gain_stderr, fit.phase_stderr, fit.skew_stderr, fit.dc_stderr])
        each = zip(
            ("gain", "phase", "skew", "dc"),
            np.swapaxes(errors, 0, 1),
            np.swapaxes(stderrs, 0, 1),
            strict=True,
        )
        for name, error, stderr in each:
            covered = np.mean(abs(error) < 1.96 * stderr)
            row(
                phase,
                boards,
                name,
                f"{rms(error):.1e}",
                f"{max(map(rms, error)):.1e}",
                f"{covered:.1%}",
            )


def pull_in():
    row("rms gain", "rms skew", "found, of 20", "wrong, and said so", "wrong in silence")
    for gain, skew in ((0.03, 0.2), (0.5, 0.2), (0.03, 0.3), (0.03, 0.4), (0.03, 0.5), (0.03, 0.7)):
        outcomes = []
        for seed in range(20):
            actual = board(seed, gain, skew)
            with warnings.catch_warnings(action="error"):
                try:
                    found = mc.calibrate(mc.sample(record(seed), actual), PATTERN).hardware
                    outcomes.append(0 if rms(found.skew - actual.skew) < 1e-3 else 2)
                except (RuntimeWarning, ValueError):
                    outcomes.append(1)
        row(gain, skew, *np.bincount(outcomes, minlength=3))


def alarms():
    row("pattern", "signal", "length", "trials", "alarms", "largest mismatch")
    real = mc.White(real=True) + mc.Bands(np.sort(np.abs(EDGES)), LEVELS, real=True)
    signals = {
        "scene": SCENE,
        "real scene": real,
        "white": mc.White(),
        "tones": mc.White() + mc.Tones([0.11, -0.3], 100),
    }
    for pattern, length, trials in (
        (PATTERN, 10_000, 400),
        (PATTERN, 300, 1000),
        (SMALL, 300, 1000),
    ):
        for name, signal in signals.items():
            draw = partial(
                jax.jit(lambda sampler, key: sampler(key)), kept_samples(signal, pattern, length)
            )
            keys = jax.random.split(jax.random.key(0), trials)
            found = [estimate(draw(key), pattern, solver="ls") for key in keys]
            size = pattern.period, pattern.channels
            row(
                size,
                name,
                length,
                trials,
                sum(not s.matched for s in found),
                f"{max(s.mismatch for s in found):.1f}",
            )
    for flaws in ((0.001, 0, 0), (0.003, 0, 0), (0, 0.0003, 0), (0, 0.001, 0), (0.03, 0.05, 0)):
        found = (
            estimate(mc.sample(record(seed), board(seed, *flaws)), PATTERN) for seed in range(20)
        )
        row(f"gain, skew and dc of {flaws}", f"{sum(not s.matched for s in found)} alarms in 20")


def keyed():
    """False alarms on a perfect sampler. No solver changes them, so this takes the quickest."""
    families = {
        "keyed, 51 to 2,000": partial(scenes.keyed, shortest=51, longest=2000),
        "keyed, 5 to 51": partial(scenes.keyed, shortest=5, longest=51),
        "keyed, with a factor of the period": partial(scenes.keyed, shortest=5, longest=500),
        "pulsed": scenes.pulsed,
        "drifting": scenes.drifting,
    }
    settings = (2000, 16), (2000, 16), (2000, 8), (200, 4), (200, 8)  # length and nperseg, in turn
    row("pattern", "signal", "alarms in 300 complex records", "in 300 real ones")
    for (pattern, factors), name in itertools.product(
        ((SMALL, [13]), (PATTERN, [3, 17])), families
    ):
        counts = [0, 0]
        for seed, real in itertools.product(range(9000, 9300), (False, True)):
            length, nperseg = settings[seed % len(settings)]
            shared = {"factor": factors[seed // 30 % len(factors)]} if "factor" in name else {}
            x = families[name](seed, length * pattern.period, real=real, **shared)
            y = mc.sample(x, pattern)
            counts[real] += not estimate(y, pattern, nperseg=nperseg, solver="ls").matched
        row((pattern.period, pattern.channels), name, *counts)


def recordings():
    row(
        "recording",
        "mismatch",
        "matched error, dB",
        "calibrating it adds",
        "a board adds",
        "calibrated",
        "alarms",
    )
    for name in CAPTURES:
        x = read(name)
        mismatch = estimate(mc.sample(x, PATTERN), PATTERN).mismatch
        x = x * np.exp(0.6j * np.pi * np.arange(len(x)))
        truth, added = full_rate(x), []
        for actual in (PATTERN, *(board(seed, dc=0.05 * x.std()) for seed in range(10))):
            y = mc.sample(x, actual)
            found = [
                estimate(y, sampler) for sampler in (PATTERN, mc.calibrate(y, PATTERN).hardware)
            ]
            added.append([*(rms(decibels(one, truth)) for one in found), not found[0].matched])
        (matched, recalibrated, _), (ignored, calibrated, fired) = added[0], np.transpose(added[1:])
        row(
            name,
            f"{mismatch:.2f}",
            f"{matched:.2f}",
            f"{recalibrated - matched:.2f}",
            span(ignored - matched),
            span(calibrated - matched),
            f"{fired.sum():.0f} of 10",
        )
    pattern = mc.Pattern(40, [3, 4, 8, 9, 11, 19, 22, 31])
    x = read("scope_interleaved.rf32")
    gain = mc.calibrate(mc.sample(x, pattern), pattern).hardware.gain
    cores = np.array([gain[pattern.offsets % 4 == core].mean() for core in range(4)])
    print("the oscilloscope's cores, %:", np.round(100 * (cores / cores.mean() - 1), 2))


def tolerances():
    """Each trial has a board of its own, and is set beside the same record on a perfect one."""
    length, trials = 20_000, 100
    truth, shape = SCENE.psd(51), np.sqrt(np.fft.ifftshift(SCENE.psd(51 * length)))
    floor = np.asarray(truth < 1.001)

    def periodic(key):
        x = jax.numpy.fft.ifft(mc.White().draw(key, len(shape)) * shape, norm="ortho")
        # Timing errors need spare samples. A shift by whole periods changes no estimate.
        return jax.numpy.pad(x, 160 * 51, "wrap")

    row("solver", "effects", "gain", "skew", "jitter", "bits", "measured ÷ allowed")
    for solver, error in (("ls", 1.0), ("ml", 0.25)):

        def estimates(sampler, solver=solver):
            options = {"solver": solver, "keep": True, "truth": truth, "assume": PATTERN}
            return mc.simulate(
                jax.random.key(0), periodic, sampler, length, trials, **options
            ).estimates

        matched = estimates(PATTERN)
        for effects in (("gain", "skew", "jitter", "bits"), "gain", "skew", "jitter", "bits"):
            options = {"length": length, "weights": floor, "effects": effects}
            found = mc.tolerances(SCENE, PATTERN, error, solver, **options)
            sizes = (f"{size:.2g}" for size in (found.gain, found.skew, found.jitter))
            row(
                solver,
                effects,
                *sizes,
                found.bits,
                f"{rms((estimates(found) - matched)[:, floor]) / error:.2f}",
            )


def unnoticed():
    steady = estimate(mc.sample(x := record(0), PATTERN), PATTERN)
    row("error", "the floor rises by", "matched")
    image = estimate(mc.sample(x + 10 ** (-30 / 20) * x.conj(), PATTERN), PATTERN)
    height = 10 * np.log10(image.psd[abs(image.freqs - 0.39) < 0.015].mean())
    row("image at -30 dB", f"{height:.1f} dB", image.matched)
    # The skews change in 20 steps, in opposite directions in alternate channels.
    signs, steps = (-1.0) ** np.arange(12), np.linspace(-0.01, 0.01, 20)
    pieces = [mc.sample(x, mc.Hardware(PATTERN, skew=skew * signs)) for skew in steps]
    y = np.hstack([np.split(piece, 20, -1)[index] for index, piece in enumerate(pieces)])
    drifted = estimate(y, PATTERN)
    rise = decibels(drifted, steady.psd)[np.convolve(SCENE.psd(408) > 1.001, [1] * 5, "same") == 0]
    row("drift of ±0.01", f"{rise.mean():.1f} dB, at worst {rise.max():.1f}", drifted.matched)


def coarse(x, bits, pattern=PATTERN):
    """The samples at the best full scale, and the spectrum that they should give."""
    actual = mc.Hardware(pattern, bits=bits, full_scale=(1.596, 1.991)[bits - 1] * x.real.std())
    y, truth = mc.sample(x, actual), mc.welch(x[None], FULL_RATE, nperseg=8 * pattern.period).psd
    return y, truth * (rms(y) / rms(x)) ** 2 if bits == 1 else truth


def few_bits():
    scene = mc.White() + mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 100, 5])
    lte = read("lte.cs8")
    records = {"20 dB": [scene.draw(jax.random.key(seed), 51 * 100_000) for seed in range(5)]}
    records["lte"] = [lte - lte.mean()]
    row("record", "bits", "solver", "dequantize", "within 3 dB", "covered", "rms, dB")
    solvers = {"ls": "ls", "smoothed": mc.ML(smoothing=1)}
    for name, bits, solver, undo in itertools.product(records, (1, 2), solvers, (False, True)):
        figures = []
        for y, truth in (coarse(x, bits) for x in records[name]):
            found = estimate(y, PATTERN, solver=solvers[solver], dequantize=undo)
            (low, high), error = found.interval(), 10 * np.log10(abs(found.psd) / truth)
            within = np.mean((abs(error) < 3) & (found.psd > 0))
            figures.append([within, np.mean((low <= truth) & (truth <= high)), rms(error)])
        within, covered, error = np.transpose(figures)
        row(name, bits, solver, undo, span(within, ".0%"), span(covered, ".0%"), span(error))


def not_gaussian():
    pattern, frequencies = SMALL, [0.1234, -0.31, 0.22, 0.41, -0.07, 0.3]
    models = {
        "tone": lambda power: mc.Tones(frequencies[:1], power),
        "six tones": lambda power: mc.Tones(frequencies, power / 6),
        "PSK": lambda power: mc.PSK(0.1234, 0.05, power),
        "16-QAM": lambda power: mc.QAM(0.1234, 0.05, power),
        "bursts": lambda power: mc.Bursts(mc.Bands([(0.1, 0.15)], 200 * power), 5000, 0.1),
    }
    row("signal", "dB over the floor's power", "bits", "worst bin, dB", "warned")
    for name, level, bits in itertools.product(models, (-10, 0, 10), (1, 2)):
        x = (mc.White() + models[name](10 ** (level / 10))).draw(jax.random.key(0), 13 * 50_000)
        y, truth = coarse(x, bits, pattern)
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = abs(decibels(estimate(y, pattern, dequantize=True), truth)).max()
        row(name, level, bits, f"{error:.1f}", sorted({w.category.__name__ for w in caught}))


if __name__ == "__main__":
    run(
        scene,
        coverage,
        pull_in,
        recordings,
        alarms,
        keyed,
        unnoticed,
        few_bits,
        not_gaussian,
        tolerances,
    )
