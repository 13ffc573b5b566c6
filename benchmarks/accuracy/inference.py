"""How sharp the smoothed spectrum is, how honest its error bars are, and how much is rebuilt."""

import itertools
import warnings

import jax
import numpy as np
import scipy.signal

import mcjax as mc
from mcjax._estimate.solvers import posterior

from benchmarks.accuracy.estimators import SOLVERS
from benchmarks.support import scenes
from benchmarks.support.report import row, run
from benchmarks.support.setting import CAPTURES, CROWDED, KEY, PATTERN, SMALL, read
from tests.helpers.draws import kept_samples

SMOOTHED = mc.ML(smoothing=1)


def full_rate(x):
    psd = scipy.signal.welch(x, nperseg=816, detrend=False, return_onesided=False)[1]
    return np.fft.fftshift(psd, axes=-1)


def decibels(ratio):
    return 10 * np.log10(np.maximum(ratio, 1e-300))


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=-1))


def through_window(density, bins):
    """What Welch's method expects in so many bins, from a density in the order of a DFT."""
    window, lags = scipy.signal.get_window("hann", bins), np.arange(1 - bins, bins)
    tapered = np.fft.ifft(density)[lags] * np.correlate(window, window, "full") / (window @ window)
    return np.fft.fftshift(np.fft.fft(tapered[bins - 1 :] + np.append(0, tapered[: bins - 1])).real)


def prior():
    """The weights were chosen here, on synthetic scenes alone."""
    kinds = [
        np.array([draw(seed, 102_000) for seed in range(20)])
        for draw in (scenes.capture, scenes.lines)
    ]
    truths, chosen = [full_rate(x) for x in kinds], posterior.NEXT_BIN_WEIGHT
    tones = truths[1] / np.median(truths[1], axis=-1, keepdims=True)
    weak = (tones > np.roll(tones, 1, -1)) & (tones > np.roll(tones, -1, -1))
    weak &= (tones > 2) & (tones < 30)
    row("to the next bin", "to the next segment", "bursts, dB rms", "lines", "weak peaks lose")
    for near, far in ((0, 1), (1, 1), (3, 1), (5, 1), (3, 0.5), (3, 2), (3, 0.1)):
        posterior.NEXT_BIN_WEIGHT = near / far
        jax.clear_caches()
        found = [
            mc.welch(mc.sample(x, PATTERN), PATTERN, solver=mc.ML(smoothing=far)) for x in kinds
        ]
        errors = [decibels(one.psd / truth) for one, truth in zip(found, truths, strict=True)]
        row(near, far, *(f"{rms(e).mean():.2f}" for e in errors), f"{-errors[1][weak].mean():.2f}")
    posterior.NEXT_BIN_WEIGHT = chosen
    jax.clear_caches()


def captures():
    row("", "dB rms", "half-width", "cover", "upper limits", "misfit", "rebuilt, dB", "predicted")
    for name in CAPTURES + CROWDED:
        truth, y = full_rate(x := read(name)), mc.sample(x, PATTERN)
        found = mc.welch(y, PATTERN, solver=SMOOTHED, uncertainty=True)
        (low, high), rebuilt = found.interval(), mc.reconstruct(y, PATTERN)
        errors, limited = decibels(found.psd / truth), np.asarray(found.upper_limit)
        row(
            name,
            f"{rms(errors):.2f} ({rms(errors[~limited]):.2f} unmarked)",
            f"{np.median(decibels(high / low)) / 2:.2f}",
            f"{((low <= truth) & (truth <= high)).mean():.0%}",
            f"{limited.mean():.0%}",
            f"{found.misfit:.1f}",
            f"{2 * decibels(np.linalg.norm(x) / np.linalg.norm(rebuilt.samples - x)):.1f}",
            f"{-2 * decibels(rebuilt.error):.1f}",
        )


def crowded():
    """How often the 95% intervals cover, as bands fill more and more of the band."""
    patterns = SMALL, mc.Pattern(21, [3, 6, 7, 12, 14, 15, 19]), PATTERN
    row("", *(f"{10 * tenth} to {10 * tenth + 10}% full" for tenth in range(1, 6)))
    for pattern in patterns:
        covered, samples = [], 2000 * pattern.period
        for seed in range(70):
            x, density = scenes.crowded(1000 + seed, samples, 0.1 + 0.5 * (seed + 0.5) / 70)
            truth = through_window(density, 16 * pattern.period)
            found = mc.welch(mc.sample(x, pattern), pattern, solver=SMOOTHED, uncertainty=True)
            low, high = found.interval()
            covered.append(np.mean((low <= truth) & (truth <= high)))
        shares = np.reshape(covered, (5, -1)).mean(-1)
        row((pattern.period, pattern.channels), *(f"{share:.1%}" for share in shares))


def notches():
    """The 95% intervals on 96 floors with notches or a high-pass edge, half of them real."""
    sizes = (200, 4), (200, 8), (400, 16), (2000, 16), (10_000, 16)
    columns = "cover", "scenes under 90%", "hold in the notches", "lower limit 3 dB too high"
    row("", "length", "nperseg", *columns)
    for pattern, (length, nperseg) in itertools.product((SMALL, PATTERN), sizes):
        truths, limits = [], []
        for seed in range(1000, 1096):
            real, strong = seed // 3 % 2, seed // 6 % 2
            x, density = scenes.notched(seed, length * pattern.period, real, strong)
            y = mc.sample(x, pattern)
            found = mc.welch(y, pattern, nperseg=nperseg, solver=SMOOTHED, uncertainty=True)
            truths.append(through_window(density, nperseg * pattern.period))
            limits.append(found.interval())
        truth, (low, high) = np.array(truths), np.swapaxes(limits, 0, 1)
        covered = (low <= truth) & (truth <= high)
        shares = covered, covered.mean(-1) < 0.9, covered[truth < 0.25], low > 2 * truth
        size = pattern.period, pattern.channels
        row(size, length, nperseg, *(f"{share.mean():.1%}" for share in shares))


def tone():
    """10 dB above the floor in its own bin, at 10,000 samples a channel."""
    generator, time = np.random.default_rng(0), np.arange(510_000)
    losses = []
    for index in generator.integers(816, size=20):
        noise = generator.normal(size=(len(time), 2)).view(complex)[:, 0] / np.sqrt(2)
        x = noise + np.sqrt(9 * 1.5 / 816) * np.exp(2j * np.pi * (index - 408) / 816 * time)
        psd = mc.welch(mc.sample(x, PATTERN), PATTERN, solver=SMOOTHED).psd
        losses.append(-decibels(psd[index] / full_rate(x)[index]))
    row(f"loses {np.mean(losses):.2f} dB", f"from {min(losses):.2f} to {max(losses):.2f}")


def errors():
    """A floor of one, and a band 0, 30 or 40 dB above it, at 2,000 samples a channel."""
    pattern = SMALL

    def records(level, more=()):
        signal = sum(more, mc.White() + mc.Bands([(0.2, 0.26)], level))
        return jax.lax.map(kept_samples(signal, pattern, 2000), jax.random.split(KEY, 2000))

    ys = [records(level) for level in (1, 1e3, 1e4)]
    row("", "", "stderr over rms error at 0, 30, 40 dB", "false alarms where 0.001 is asked")
    for name, solver in SOLVERS.items():
        for estimate, trials, margin in ((mc.correlogram, 2000, 0), (mc.welch, 200, 2 / 208)):
            ratios, alarms = [], []
            for y in ys:
                found = estimate(y[:trials], pattern, solver=solver, uncertainty=True)
                empty = np.asarray(abs(found.freqs - 0.23) > 0.03 + margin)
                ratio = np.median(found.stderr, axis=0) / rms((found.psd - 1).T)
                ratios.append(f"{np.median(ratio[empty]):.2f}")
                alarms.append(f"{found.occupied(1e-3, floor=1)[:, empty].mean():.4f}")
            row(name, estimate.__name__, ", ".join(ratios), ", ".join(alarms))
    y = records(1e4, [mc.Bands.from_segments(np.eye(13)[3])])
    found = mc.correlogram(y, pattern, solver=SMOOTHED, uncertainty=True)
    row("a carrier that doubles segment 3", f"{found.occupied(1e-3, floor=1)[:, 3].mean():.1%}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.showwarning = lambda message, *_: print(f"warning: {str(message)[:60]}")
    run(captures, errors, crowded, notches, tone, prior)
