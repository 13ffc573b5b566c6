"""Calibration on sines and other narrow signals, and whether it ever does harm, in float64."""

import itertools
import warnings

import numpy as np
from scipy import signal

import mcjax as mc
from mcjax.exceptions import CalibrationWarning

from benchmarks.accuracy import boards
from benchmarks.accuracy.boards import rms, span
from benchmarks.support import scenes
from benchmarks.support.report import row, run
from benchmarks.support.setting import PATTERN, SMALL

LENGTH = 8192  # samples a channel, of the sines and narrow signals


def interleaved(cores):
    return mc.Pattern(cores, range(cores))


def calibrated(y, pattern):
    """The calibration, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = mc.calibrate(y, pattern)
    return fit, " ".join(str(w.message) for w in caught if w.category is CalibrationWarning)


def random_errors(generator, channels, size):
    """Errors of log gain and of skew, each of mean zero."""
    errors = size * generator.normal(size=(2, channels))
    return errors - errors.mean(1, keepdims=True)


def errors_of(board):
    return np.array([np.log(abs(board.gain)), board.skew])


def converted(generator, waveform, pattern, errors, bits, real):
    """A converter's samples of a function of time, with 0.3 steps of noise before it rounds."""
    level, skew = errors[:, :, None]
    times = pattern.period * np.arange(LENGTH) + pattern.offsets[:, None] + skew
    x, step = np.exp(level) * waveform(times), 2 / 2**bits
    parts = np.array([x.real, x.imag])
    in_phase, quadrature = step * np.round(parts / step + 0.3 * generator.normal(size=parts.shape))
    return in_phase if real else in_phase + 1j * quadrature


def tones(frequencies, amplitudes):
    pairs = list(zip(frequencies, amplitudes, strict=True))
    return lambda times: sum(size * np.exp(2j * np.pi * f * times) for f, size in pairs)


def sine_fit(y, pattern, frequency):
    """The errors from a three-parameter fit to each channel, which is told the frequency."""
    amplitudes = []
    for samples, offset in zip(y, pattern.offsets, strict=True):
        wave = np.exp(2j * np.pi * frequency * (pattern.period * np.arange(len(samples)) + offset))
        amplitudes.append(np.linalg.lstsq(np.c_[wave, wave.conj(), wave**0], samples)[0][0])
    logs = np.log(np.divide(amplitudes, amplitudes[0]))
    logs -= logs.mean()
    return np.array([logs.real, logs.imag / (2 * np.pi * frequency)])


def sines():
    row(
        "sampler", "sine", "error", "share left", "by a sine fit", "under a fifth", "worst", "cover"
    )
    samplers = {"2 to 8 cores": [*map(interleaved, range(2, 9))], "(13, 5)": [SMALL]}
    for (name, patterns), real in itertools.product(samplers.items(), (True, False)):
        given, left, ideal, covered, warned = [], [], [], [], 0
        for seed in range(100):
            generator, pattern = np.random.default_rng(seed), patterns[seed % len(patterns)]
            frequency = generator.uniform(0.01, 0.49) * (1 if real else generator.choice([-1, 1]))
            sine = tones([frequency], [0.9 * np.exp(2j * np.pi * generator.random())])
            errors = random_errors(generator, pattern.channels, 0.01)
            y = converted(generator, sine, pattern, errors, generator.integers(6, 15), real)
            fit, warning = calibrated(y, pattern)
            wrong = errors_of(fit.hardware) - errors
            given.append(errors.std(1))
            left.append(wrong.std(1))
            ideal.append((sine_fit(y, pattern, frequency) - errors).std(1))
            covered.append(abs(wrong) < 1.96 * np.array([fit.gain_stderr, fit.skew_stderr]))
            warned += bool(warning)
        each = np.transpose(given), np.transpose(left), np.transpose(ideal), np.hstack(covered)
        for kind, before, after, best, inside in zip(("gain", "skew"), *each, strict=True):
            shares = (f"{rms(found) / rms(before):.2%}" for found in (after, best))
            counts = f"{sum(after < before / 5)} (sine fit {sum(best < before / 5)})"
            worst = f"{max(after / before):.2f}"
            row(
                name,
                "real" if real else "complex",
                kind,
                *shares,
                counts,
                worst,
                f"{inside.mean():.0%}",
            )
        print(f"{warned} of the 100 warned")


def narrow_signal(name, generator):
    """A signal that is nearly as narrow as a sine, as a function of time."""
    frequency, other, third = generator.uniform(0.02, 0.48, 3)
    phases = np.exp(2j * np.pi * generator.random(24))
    frequencies, amplitudes = {
        "sine": ([frequency], [0.9]),
        "harmonics": (frequency * np.arange(1, 4), [0.9, 0.003, 0.003]),
        "two tones": ([frequency, other], [0.45, 0.45]),
        "three tones": ([frequency, other, third], [0.6, 0.2, 0.06]),
        "modulated": (frequency + 0.002 * np.arange(-1, 2), [0.15, 0.6, 0.15]),
        "narrow band": (frequency + generator.uniform(-0.005, 0.005, 24), np.full(24, 0.05)),
    }[name]
    return tones(frequencies, amplitudes * phases[: len(amplitudes)])


def narrow():
    row(
        "signal",
        "matched: changed",
        "worst gain",
        "worst skew",
        "mismatched: left",
        "worse",
        "warned",
    )
    patterns = interleaved(2), interleaved(4), interleaved(8), SMALL
    for name in ("sine", "harmonics", "two tones", "three tones", "modulated", "narrow band"):
        given, left, warned = np.zeros((2, 40, 2)), np.zeros((2, 40, 2)), 0
        for seed, (case, size) in itertools.product(range(40), enumerate((0, 0.01))):
            generator, pattern = np.random.default_rng(seed), patterns[seed % 4]
            errors = random_errors(generator, pattern.channels, size)
            waveform, bits = narrow_signal(name, generator), generator.integers(6, 15)
            y = converted(generator, waveform, pattern, errors, bits, real=seed % 8 < 4)
            fit, warning = calibrated(y, pattern)
            given[case, seed] = errors.std(1)
            left[case, seed] = (errors_of(fit.hardware) - errors).std(1)
            warned += bool(warning)
        matched = f"{left[0].any(1).sum()} of 40", *(f"{worst:.1e}" for worst in left[0].max(0))
        shares = " and ".join(f"{rms(left[1, :, i]) / rms(given[1, :, i]):.1%}" for i in (0, 1))
        worse = (left[1] > 1.001 * given[1]).any(1).sum()
        row(name, *matched, shares, f"{worse} of 40", f"{warned} of 80")


def harm_of(name, records):
    """What calibration does to the board's errors and the spectrum's, matched and mismatched."""
    changed, worse, added = 0, 0, ([], [])
    for seed, x in enumerate(records):
        x = np.asarray(x)[: len(x) // 51 * 51]
        truth = np.fft.fftshift(
            signal.welch(x, nperseg=408, detrend=False, return_onesided=False)[1]
        )
        flawed = boards.board(seed, dc=0.05 * x.std())
        flawed = flawed if np.iscomplexobj(x) else flawed.replace(dc=flawed.dc.real)
        for case, actual in enumerate((mc.Hardware(PATTERN), flawed)):
            y = mc.sample(x, actual)
            found = calibrated(y, PATTERN)[0].hardware
            left = (errors_of(found) - errors_of(actual)).std(1)
            changed += not case and found != actual
            worse += case and (left > 1.001 * errors_of(actual).std(1)).any()
            spectra = (
                mc.welch(y, board, nperseg=8, solver=mc.ML(smoothing=1))
                for board in (mc.Hardware(PATTERN), found)
            )
            before, after = (rms(boards.decibels(spectrum, truth)) for spectrum in spectra)
            added[case].append(after - before)
    row(name, len(added[0]), changed, span(added[0]), worse, span(added[1]))


def harm():
    samples, two_tones = 102_000, mc.White() + mc.Tones([0.11, -0.3], 100)
    signals = {
        "scene": lambda seed: boards.record(seed)[:samples],
        "white": lambda seed: boards.record(seed, mc.White())[:samples],
        "tones": lambda seed: boards.record(seed, two_tones)[:samples],
        "keyed": lambda seed: scenes.keyed(seed, samples, 51, 2000, False),
        "keyed, short and real": lambda seed: scenes.keyed(seed, samples, 5, 51, True),
        "capture": lambda seed: scenes.capture(seed, samples),
        "lines": lambda seed: scenes.lines(seed, samples),
        "crowded": lambda seed: scenes.crowded(seed, samples, 0.1 + 0.05 * seed)[0],
    }
    row("signal", "records", "matched: changed", "dB added", "mismatched: worse", "dB added")
    for name, draw in signals.items():
        harm_of(name, map(draw, range(12)))


if __name__ == "__main__":
    run(sines, narrow, harm)
