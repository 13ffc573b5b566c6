"""NumPy generators of the training guide's batches: samples, covariances, truths and supports.

Each takes the sampler's matrix, its offsets if it is a pattern, and the number of examples. Their
records are periodic, which for a pattern is half the work of mcjax's draw.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from benchmarks.peers.plain import CORES

PERIOD, LENGTH, PLAN, BANDS, SNR = 40, 2400, np.arange(20, 36), 6, 10**-0.5
AT_ONCE = 8  # examples, which then stay in cache


def truths(rng, count):
    chosen = rng.permuted(np.tile(PLAN, (count, 1)), axis=1)[:, :BANDS]
    powers = rng.uniform(0.5, 1, (count, BANDS)) ** 2
    truth = np.ones((count, PERIOD))
    np.put_along_axis(truth, chosen, 1 + powers * SNR * PERIOD / powers.sum(1, keepdims=True), 1)
    return truth


def ramps(offsets):
    return np.exp(-2j * np.pi * np.outer(offsets / PERIOD, np.fft.fftfreq(LENGTH)))


def plain(steering, offsets, count):
    """As the model reads, in float64: the whole band's noise, and then what the sampler keeps."""
    rng = np.random.default_rng(0)
    truth = truths(rng, count)
    aligning = None if offsets is None else ramps(offsets)
    samples = np.empty((count, len(steering), LENGTH), complex)
    covariances = np.empty((count, len(steering), len(steering)), complex)
    for index, psd in enumerate(truth):
        white = rng.standard_normal((PERIOD, 2 * LENGTH)).view(complex)
        segments = np.sqrt(psd / 2)[:, None] * white
        if offsets is None:
            y = aligned = steering @ segments / PERIOD**0.5
        else:
            bins = np.roll(segments.ravel(), -(PERIOD + 1) * LENGTH // 2)
            y = np.fft.ifft(bins, norm="ortho").reshape(LENGTH, PERIOD).T[offsets]
            aligned = np.fft.fft(y, norm="ortho") * aligning
        samples[index], covariances[index] = y, aligned @ aligned.conj().T / LENGTH
    return samples, covariances, truth, truth > 1


def on_every_core(draw):
    @wraps(draw)
    def generator(steering, offsets, count):
        def share(seed):
            rng = np.random.Generator(np.random.SFC64(seed))
            truth = truths(rng, count // CORES)
            expected = (steering * truth[:, None]) @ steering.conj().T / PERIOD
            factors = np.linalg.cholesky(expected).astype(np.complex64)
            return *draw(rng, factors, offsets), truth, truth > 1

        with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
            return [
                np.concatenate(each) for each in zip(*pool.map(share, range(CORES)), strict=True)
            ]

    return generator


def normals(rng, *shape):
    """Their real and imaginary parts each have unit power."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@on_every_core
def tuned(rng, factors, offsets):
    """mcjax's own method in float32: a normal a channel, through the scene's factor."""
    count, channels, _ = factors.shape
    delaying = None if offsets is None else ramps(offsets).conj().astype(np.complex64)
    samples, covariances = np.empty((count, channels, LENGTH), np.complex64), np.empty_like(factors)
    for first in range(0, count, AT_ONCE):
        part = slice(first, first + AT_ONCE)
        aligned = factors[part] * 0.5**0.5 @ normals(rng, *samples[part].shape)
        covariances[part] = aligned @ aligned.conj().mT / LENGTH
        is_mixer = delaying is None
        samples[part] = aligned if is_mixer else scipy.fft.ifft(aligned * delaying, norm="ortho")
    return samples, covariances


@on_every_core
def bartlett(rng, factors, offsets):
    """The Wishart engine's method, which draws no samples."""
    count, channels, _ = factors.shape
    triangles = np.tril(normals(rng, *factors.shape), -1) * 0.5**0.5
    powers = rng.gamma(LENGTH - np.arange(channels), size=(count, channels))
    roots = factors @ (triangles + np.eye(channels) * np.sqrt(powers)[:, None])
    return np.empty((count, 0)), roots @ roots.conj().mT / LENGTH
