"""Peers for boards, mixers, random scenes and carriers: mcjax's draws in Numba, BLAS and SciPy."""

import math

import numpy as np
import scipy.fft

from benchmarks.peers.compiled import NumbaVectorised, f4, kernel
from benchmarks.peers.plain import segment_densities


def phasors(turns):
    angles = (2 * np.pi * (turns - np.round(turns))).astype(f4)
    return np.cos(angles) + 1j * np.sin(angles)


@kernel
def _ramp(bins, starts, steps):
    """Multiply each row by a phase that grows evenly, from a short table of fine steps."""
    for a in range(len(bins)):
        fine = np.exp(2j * np.pi * steps[a] * np.arange(32)).astype(np.complex64)
        coarse, turn = np.exp(2j * np.pi * starts[a]), np.exp(64j * np.pi * steps[a])
        for first in range(0, bins.shape[1], 32):
            part, phase = bins[a, first : first + 32], np.complex64(coarse)
            for k in range(len(part)):
                part[k] *= phase * fine[k]
            coarse *= turn
    return bins


@kernel
def _amplitudes(edges, levels, rows, frames):
    """The root of the density in some rows of a DFT. The edges are in rows."""
    out = np.zeros((len(rows), frames), f4)
    for i, row in enumerate(rows):
        for band, level in enumerate(levels):
            low, high = f4((edges[band, 0] - row) * frames), f4((edges[band, 1] - row) * frames)
            for k in range(max(int(low), 0), min(int(high) + 1, frames)):
                out[i, k] += f4(level) * max(min(high, f4(k + 1)) - max(low, f4(k)), f4(0))
    return np.sqrt(out)


@kernel
def _add_carrier(y, fine, index, weights, carrier):
    for n in range(len(y)):
        total = np.complex64(0)
        for node in range(6):
            value, weight = fine[index[n] + node], weights[n, node]
            total += np.complex64(complex(weight * value.real, weight * value.imag))
        y[n] += carrier[n] * total


class Scenes(NumbaVectorised):
    """One trial at a time, drawn at the kept times only. Each drawn part has unit power."""

    def __init__(self, work):
        super().__init__(work._replace(bands=None))
        self.work, self.batch, mean = work, 1, (np.pi * work.jitter) ** 2
        self.frames = 2 ** math.ceil(math.log2(work.length + 24))
        self.order = next(n for n in range(9) if mean**n / math.factorial(n + 1) < 1e-4 or not mean)
        self.bands = work.bands and self.tables(*work.bands)
        self.white = np.arange(work.period), f4(1)
        self.carriers = [self.carrier(*each) for each in work.carriers]
        self.lowest, self.angles = {}, {}

    def complex_normals(self, generator, rows, columns):
        return self.normals(generator, (rows, 2 * columns)).view("c8")

    def tables(self, edges, levels):
        edges = (edges + 0.5) * self.work.period
        rows = np.unique(np.concatenate([np.arange(int(a), math.ceil(b)) for a, b in edges]))
        return rows, _amplitudes(edges, levels, rows, 2 * self.frames)

    def random_bands(self, generator):
        count, width, levels = self.work.random_bands
        gaps = np.sort(np.append(0, generator.random(count - 1))) * (1 - count * width)
        low = (gaps + width * np.arange(count) + generator.random()) % 1
        edges = np.stack([np.r_[low, 0 * low], np.r_[low + width, low + width - 1]], 1).clip(0, 1)
        return self.tables(edges - 0.5, np.tile(generator.choice(levels, count), 2))

    def channels(self, mixing, bins, times):
        period, length, frames = self.work.period, self.work.length, bins.shape[1]
        if frames not in self.lowest:
            turns = np.arange(length) * (0.5 / frames - period / 2)
            self.lowest[frames] = phasors(turns) * f4(math.sqrt(frames / period))
        steps = times / period / frames
        y = scipy.fft.ifft(_ramp(mixing @ bins, (steps - times) / 2, steps), overwrite_x=True)
        return y[:, :length] * self.lowest[frames]

    def gaussian(self, generator, rows, amplitudes, frames, times, errors):
        mixing = phasors(np.outer(times, rows) / self.work.period)
        bins = self.complex_normals(generator, len(rows), frames)
        bins *= amplitudes
        if not self.order:
            return self.channels(mixing, bins, times)
        if frames not in self.angles:  # the rows are the same in every trial
            places = (rows[:, None] + (np.arange(frames) + 0.5) / frames) / self.work.period - 0.5
            angles = 2 * np.pi * self.work.jitter * places
            self.angles[frames] = np.exp(-(angles**2) / 2).astype(f4), (1j * angles).astype("c8")
        bins *= self.angles[frames][0]
        y, hermite, previous = self.channels(mixing, bins, times), errors, f4(1)
        for n in range(1, self.order + 1):
            bins *= self.angles[frames][1]
            y += self.channels(mixing * f4(1 / math.factorial(n)), bins, times) * hermite
            hermite, previous = errors * hermite - f4(n) * previous, hermite
        return y

    def floor(self, generator, times, errors):
        if self.order:
            return self.gaussian(generator, *self.white, self.frames, times, errors)
        if not self.work.skew:
            return self.complex_normals(generator, len(times), self.work.length)
        steering = phasors(np.outer(times, self.white[0]) / self.work.period)
        factor = np.linalg.cholesky(steering @ steering.conj().T)
        return self.channels(
            factor, self.complex_normals(generator, len(times), self.frames), times
        )

    def carrier(self, frequency, rate, power):
        """The tables of 16-QAM with a roll-off of 0.35, on a grid of eight points a symbol."""
        work, nodes = self.work, np.arange(-2, 4)
        count = scipy.fft.next_fast_len(math.ceil(rate * work.period * work.length) + 64, real=True)
        skirt = (abs(np.arange(-count, count) / count) - 0.5) / 0.35
        pulse = np.sin(np.pi / 2 * np.clip(0.5 - skirt, 0, 1))
        times = (work.offsets[:, None] + work.period * np.arange(work.length)).ravel()
        index, fraction = np.divmod(8 * rate * times, 1)
        weights = [math.prod((fraction - m) / (n - m) for m in nodes if m != n) for n in nodes]
        waves = phasors(frequency * times) * f4(8 * math.sqrt(2 * power / 10))
        return pulse.astype("c8")[None], index.astype("i4"), np.stack(weights, 1).astype(f4), waves

    def add_carrier(self, generator, y, pulse, *tables):
        count, (timing, phase) = pulse.size // 2, generator.random((2, 1))
        symbols = (2 * generator.integers(4, size=2 * count, dtype="i1") - 3).astype(f4).view("c8")
        bins = _ramp(np.tile(scipy.fft.fft(symbols), 2) * pulse, phase - timing, timing / count)[0]
        fine = np.concatenate([bins[count:], np.zeros(6 * count, "c8"), bins[:count]])
        _add_carrier(y.ravel(), scipy.fft.ifft(fine, overwrite_x=True), *tables)

    def aligned(self, generator, first, count):
        work, channels = self.work, len(self.work.offsets)
        times = work.offsets + work.skew * generator.standard_normal(channels)
        errors = self.normals(generator, (channels, work.length)) if self.order else None
        y = self.floor(generator, times, errors)
        if bands := self.random_bands(generator) if work.random_bands else self.bands:
            y += self.gaussian(generator, *bands, 2 * self.frames, times, errors)
        for tables in self.carriers:
            self.add_carrier(generator, y, *tables)
        if work.gain:
            y *= np.exp(work.gain * generator.standard_normal((channels, 1))).astype(f4)
        z = scipy.fft.fft(y, overwrite_x=True)
        z *= self.ramp
        return np.concatenate([z.real, z.imag])[None]


class Mixing(NumbaVectorised):
    """A mixer's scene as mcjax draws it: white noise, and bins only where a band ends."""

    def __init__(self, work):
        super().__init__(work)
        densities = segment_densities(work, 0)
        cut = np.ptp(densities, axis=1) > 0
        self.batch = 1
        self.amplitudes = np.sqrt(densities[cut] / work.period).astype(f4).repeat(2, axis=1)
        flat = 1 + np.where(cut, 0, densities[:, 0])
        white = np.linalg.cholesky((work.matrix * flat) @ work.matrix.conj().T / work.period)
        self.mixing = np.hstack([white, work.matrix[:, cut]]).astype("c8")

    def aligned(self, generator, first, count):
        channels, length = len(self.mixing), self.work.length
        bins = self.normals(generator, self.amplitudes.shape)
        bins *= self.amplitudes
        bands = scipy.fft.ifft(bins.view("c8"), norm="ortho", overwrite_x=True)[:, :length]
        white = self.normals(generator, (channels, 2 * length)).view("c8")
        y = self.mixing @ np.concatenate([white, bands])
        return np.concatenate([y.real, y.imag])[None]
