"""The time to a paper's four figures, by mcjax and by a short, vectorised NumPy script.

    python -m benchmarks.speed.paper [TRIALS ...]

Each runs in a fresh process with no cache, so its time includes imports and compiling.

Three of 19 segments are occupied, anew in each trial, over a white floor. Least squares and the
likelihood are judged by their NMSE against the SNR, the channels and the length, and by their
detection rate against the SNR, beside the energy detector on every sample.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np

PERIOD, BANDS, FALSE_ALARM = 19, 3, 0.01
PATTERNS = [[0, 1, 2, 6, 9], [3, 9, 10, 11, 13, 16, 18], [0, 1, 2, 3, 5, 7, 10, 11, 14, 16]]
LENGTHS = [25, 100, 400]
LEVELS = 10 ** np.array([-0.5, 0, 0.5, 1, 1.5])
FAINT = 10 ** np.array([-1, -0.75, -0.5, -0.25, 0])  # the levels for detection
USUAL = 10.0, PATTERNS[1], LENGTHS[1]
STEPS = 80  # of the script's likelihood; with fewer, its NMSE is over 7% from that at the peak


def by_mcjax(trials):
    import jax

    import mcjax as mc

    signal, key = mc.RandomBands(BANDS, 1 / PERIOD, on_grid=True), jax.random.key(0)
    patterns = [mc.Pattern(PERIOD, offsets) for offsets in PATTERNS]
    level, pattern, length = USUAL[0], patterns[1], USUAL[2]
    shared = {"noise": mc.White(), "solver": ["ls", "ml"]}
    tables = [
        mc.sweep(key, signal, pattern, length, trials, levels=LEVELS, **shared),
        mc.sweep(key, signal, patterns, length, trials, levels=level, **shared),
        mc.sweep(key, signal, pattern, LENGTHS, trials, levels=level, **shared),
    ]
    found = mc.detection(key, signal, pattern, length, trials, levels=FAINT, **shared)
    return np.hstack([table["nmse"] for table in tables]), found.table["detection"]


def by_numpy(trials):
    """Its records are periodic, which spares it half the draw, and leaves out their leakage."""
    rng = np.random.default_rng(0)

    def batch(level, offsets, length, count):
        """The occupied segments, and the densities by each solver and at the full rate."""
        occupied = rng.random((count, PERIOD)).argsort(1) < BANDS
        bins = rng.standard_normal((count, PERIOD, length, 2)).view(complex)[..., 0]
        bins *= np.sqrt((1 + level * occupied) / 2)[..., None]
        x = np.fft.ifft(bins.reshape(count, -1), norm="ortho")

        y = x.reshape(count, length, PERIOD)[..., offsets].swapaxes(1, 2)
        ramps = np.exp(-2j * np.pi * np.outer(offsets, np.arange(length)) / (PERIOD * length))
        aligned = np.fft.fft(y) * ramps / length
        covariance = aligned @ aligned.conj().swapaxes(1, 2)
        steering = np.exp(2j * np.pi * np.outer(offsets, np.arange(PERIOD)) / PERIOD) / PERIOD**0.5
        atoms = np.einsum("ak,bk->kab", steering, steering.conj()).reshape(PERIOD, -1)
        linear = (covariance.reshape(count, -1) @ np.linalg.pinv(atoms)).real
        return occupied, linear, likeliest(covariance, steering, atoms), (abs(bins) ** 2).mean(-1)

    def likeliest(covariance, steering, atoms):
        """By multiplicative updates."""
        psd = np.einsum("taa->t", covariance).real[:, None] * np.ones(PERIOD) / len(steering)
        for _ in range(STEPS):
            seen = np.linalg.inv((psd @ atoms).reshape(covariance.shape)) @ steering
            measured = np.einsum("tak,tak->tk", seen.conj(), covariance @ seen).real
            psd *= measured / np.einsum("ak,tak->tk", steering.conj(), seen).real
        return psd

    def run(level, offsets, length, trials):
        sizes = np.diff([*range(0, trials, 250), trials])
        return map(np.vstack, zip(*(batch(level, offsets, length, n) for n in sizes), strict=True))

    def nmse(level, offsets, length):
        occupied, *estimates, _ = run(level, offsets, length, trials)
        truth = 1 + level * occupied
        return [(((each - truth) ** 2).sum(1) / (truth**2).sum(1)).mean() for each in estimates]

    def scores(level, trials):
        occupied, *estimates = run(level, *USUAL[1:], trials)
        return np.array([(each * occupied).sum(1) for each in estimates])

    level, offsets, length = USUAL
    errors = [nmse(each, offsets, length) for each in LEVELS]
    errors += [nmse(level, each, length) for each in PATTERNS]
    errors += [nmse(level, offsets, each) for each in LENGTHS]
    quiet = scores(0, max(trials, round(20 / FALSE_ALARM)))
    thresholds = np.quantile(quiet, 1 - FALSE_ALARM, axis=1, keepdims=True)
    rates = [(scores(each, trials) > thresholds).mean(1) for each in FAINT]
    return np.ravel(errors), np.transpose(rates).ravel()


def timed(name, trials):
    """The seconds that a fresh process takes, its NMSEs and its detection rates."""
    command = [sys.executable, __file__, name, str(trials)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    start = time.perf_counter()
    output = subprocess.check_output(command, env=environment)
    return time.perf_counter() - start, *map(np.array, json.loads(output))


def compare(trials):
    seconds, errors, rates = zip(*(timed(name, trials) for name in JOBS), strict=True)
    apart = abs(errors[0] / errors[1] - 1).max(), abs(rates[0] - rates[1]).max()
    if max(apart) > 0.1 + 2 / trials**0.5:
        raise AssertionError(f"the figures disagree: {errors} and {rates}")
    print(
        f"{trials:,} trials: mcjax {seconds[0]:.1f} s, NumPy {seconds[1]:.1f} s, which is "
        f"{seconds[1] / seconds[0]:.2f} times as long. The NMSEs are within {apart[0]:.0%}, and "
        f"the rates within {apart[1]:.3f}.",
        flush=True,
    )


JOBS = {"mcjax": by_mcjax, "numpy": by_numpy}

if __name__ == "__main__":
    words = sys.argv[1:] or ["500", "10000"]
    if words[0] in JOBS:
        print(json.dumps([each.tolist() for each in JOBS[words[0]](int(words[1]))]))
    else:
        for word in words:
            compare(int(word))
