"""Other implementations of the same studies, each as fast as its tools allow.

A peer takes a `Workload` and returns a function from a number of trials to their mean and variance.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Workload(NamedTuple):
    period: int
    offsets: np.ndarray
    length: int
    taps: np.ndarray | None  # of the signal's filter; None for white noise
    bank: np.ndarray | None  # the delay filters; None for the ideal delay
    given: np.ndarray | None  # records to estimate from, in place of draws
    bands: tuple | None = None  # the edges and levels of bands over the white noise
    solver: str = "classic"
    smoothing: float = 0.0
    nperseg: int = 0  # if not zero, the estimator is `welch`
    random_bands: tuple | None = None  # their count, width and levels
    carriers: tuple = ()  # the frequency, symbol rate and power of each, in 16-QAM
    gain: float = 0.0  # with `skew`, the rms errors of a new board in each trial
    skew: float = 0.0
    jitter: float = 0.0
    matrix: np.ndarray | None = None  # a mixer's, in place of the offsets

    @property
    def has_theory(self):
        special = self.random_bands, self.carriers, self.skew, self.jitter, self.solver == "ml"
        return not any(special)


def pseudoinverse(work):
    """The pairs of channels, and the matrix from their products to the densities."""
    alone = [0] if work.solver == "classic" else range(len(work.offsets))
    a, b = (np.r_[alone, index] for index in np.triu_indices(len(work.offsets), 1))
    if work.matrix is not None:
        entries = mixer_forms(work)[:, a, b] * np.where(a == b, 1, 2)
        return a, b, np.hstack([entries.real, entries.imag])
    segments = np.arange(work.period) - work.period // 2
    psi = np.exp(2j * np.pi * np.outer(work.offsets[a] - work.offsets[b], segments) / work.period)
    return a, b, work.period * np.linalg.pinv(np.vstack([psi.real, psi.imag]))


def mixer_forms(work):
    """For each segment, the matrix whose inner product with the covariance is its least squares.

    White noise is drawn unmixed, as the mixing can be done to these matrices once and for all.
    """
    matrix = work.matrix
    weights = work.period * np.linalg.inv(abs(matrix.conj().T @ matrix) ** 2)
    forms = (matrix * weights[:, None]) @ matrix.conj().T
    if work.bands is not None:
        return forms
    factor = np.linalg.cholesky(matrix @ matrix.conj().T / work.period)
    return factor.conj().T @ forms @ factor


def segment_densities(work, floor):
    """For a mixer: the density in each bin of each segment, for a record twice as long."""
    frames = 16 * scipy.fft.next_fast_len(-(-work.length // 8), real=True)
    edges = (work.bands[0] + 0.5) * work.period * frames
    shares = np.diff((edges[..., None] - np.arange(work.period * frames)).clip(0, 1), axis=1)[:, 0]
    return (floor + work.bands[1] @ shares).reshape(work.period, frames)


def ramp(work):
    return np.exp(-2j * np.pi * np.outer(work.offsets / work.period, np.fft.fftfreq(work.length)))


def response(work):
    """A square root of the density at each bin of a periodic record; None for white noise."""
    if work.taps is not None:
        frames = work.length + len(work.taps) // work.period + 1
        return np.fft.fft(work.taps, scipy.fft.next_fast_len(frames, real=True) * work.period)
    if work.bands is None:
        return None
    size = scipy.fft.next_fast_len(2 * work.length, real=True) * work.period
    edges = np.multiply(work.bands[0], size)[..., None] - np.fft.fftfreq(size, 1 / size)
    return np.sqrt(1 + work.bands[1] @ np.diff(edges.clip(-0.5, 0.5), axis=1)[:, 0])


def plain_numpy(work):
    """As the paper reads: float64, every Nyquist sample, a filter a channel, the pseudoinverse."""
    a, b, inverse = pseudoinverse(work)
    generator, phases, samples = np.random.default_rng(0), ramp(work), work.length * work.period

    def record(trial):
        if work.given is not None:
            return work.given[trial]
        size = samples + (0 if work.taps is None else len(work.taps) - 1)
        x = (generator.standard_normal(size) + 1j * generator.standard_normal(size)) / np.sqrt(2)
        x = x if work.taps is None else scipy.signal.oaconvolve(x, work.taps, "valid")
        return [x[offset :: work.period] for offset in work.offsets]

    def estimate(y):
        if work.bank is None:
            z = np.fft.ifft(np.fft.fft(y) * phases)
        else:
            z = np.array([scipy.signal.lfilter(h, 1, x) for h, x in zip(work.bank, y, strict=True)])
        u = (z @ z.conj().T)[a, b] / work.length
        return inverse @ np.r_[u.real, u.imag]

    def run(trials):
        estimates = np.array([estimate(record(trial)) for trial in range(trials)])
        return estimates.mean(0), estimates.var(0, ddof=1)

    return run


def naive_jax(work):
    """The same in float32 JAX, under `jit` and `vmap`, in batches that fit in memory."""
    import jax
    import jax.numpy as jnp

    a, b, inverse = pseudoinverse(work)
    samples = work.length * work.period

    def record(key):
        size = samples + (0 if work.taps is None else len(work.taps) - 1)
        x = jax.random.normal(key, (size,), jnp.complex64)
        x = x if work.taps is None else jax.scipy.signal.fftconvolve(x, work.taps, "valid")
        return x.reshape(-1, work.period).T[work.offsets]

    def estimate(y):
        if work.bank is None:
            z = jnp.fft.ifft(jnp.fft.fft(y) * ramp(work))
        else:
            z = jax.vmap(jnp.convolve)(y, work.bank)[:, : work.length]
        u = (z @ z.conj().T)[a, b] / work.length
        return inverse @ jnp.concatenate([u.real, u.imag])

    @jax.jit
    def study(inputs):
        trial = estimate if work.given is not None else lambda key: estimate(record(key))
        estimates = jax.lax.map(trial, inputs, batch_size=16)
        return estimates.mean(0), estimates.var(0, ddof=1)

    given = None if work.given is None else jnp.asarray(work.given)
    return lambda n: study(jax.random.split(jax.random.key(0), n) if given is None else given[:n])


class Tuned:
    """Float32, only the kept samples, cache-sized batches and half-size products.

    Coloured signals are drawn from a factor of each DFT bin's covariance, as mcjax draws them.
    """

    def __init__(self, work):
        self.work, (q, n) = work, (len(work.offsets), work.length)
        amplitudes, self.factors = response(work), None
        self.batch = 16 if amplitudes is not None else max(1, 2**15 // (q * n))
        # With parts A and B, R follows from (A + B)(A + B)ᵀ and B Aᵀ; one matrix does the rest.
        a, b, inverse = pseudoinverse(work)
        real, imag = np.split(inverse.T / n, 2)
        weights = np.zeros((2, q, q, work.period))
        weights[0, a, b] = real
        weights[1, a, b] += imag - real
        weights[1, b, a] -= imag + real
        self.weights = weights.reshape(-1, work.period).astype("f4")
        self.weights *= 1 if work.given is not None else 0.5  # each drawn part has unit power
        self.ramp = (ramp(work) / np.sqrt(n)).astype("c8")
        self.bank = None if work.bank is None else np.tile(work.bank, (2, 1)).astype("f4")
        if amplitudes is not None and work.matrix is not None:
            wide = work.matrix * np.sqrt(segment_densities(work, 1).T[:, None] / work.period)
            self.factors = np.linalg.qr(wide.conj().swapaxes(1, 2), "r").conj().astype("c8")
        elif amplitudes is not None:
            bins = np.arange(len(amplitudes)).reshape(work.period, -1).T
            wide = np.exp(2j * np.pi * work.offsets[:, None] * bins[:, None] / bins.size)
            wide *= amplitudes[bins][:, None] / np.sqrt(work.period)
            self.factors = np.linalg.qr(wide.conj().swapaxes(1, 2), "r").conj().astype("c8")

    def normals(self, generator, shape):
        return generator.standard_normal(shape, dtype="f4")

    def filtered(self, planes):
        taps = self.bank.shape[1]
        padded = np.pad(planes, ((0, 0), (0, 0), (taps - 1, 0)))
        z, term = planes * self.bank[:, :1], np.empty_like(planes)
        for tap in range(1, taps):
            z += np.multiply(padded[..., taps - 1 - tap : -tap], self.bank[:, tap, None], out=term)
        return z

    def coloured(self, generator, count):
        white = self.normals(generator, (len(self.factors), count, 2 * len(self.work.offsets)))
        bins = (white.view("c8") @ self.factors).transpose(1, 2, 0)
        return scipy.fft.ifft(bins, norm="ortho")[..., : self.work.length]

    def aligned(self, generator, first, count):
        work, (q, n) = self.work, (len(self.work.offsets), self.work.length)
        if work.given is not None:
            y = work.given[first : first + count]
        elif self.factors is not None:
            y = self.coloured(generator, count)
        elif work.matrix is not None:
            return self.normals(generator, (count, 2 * q, n))
        elif self.bank is not None:
            return self.filtered(self.normals(generator, (count, 2 * q, n)))
        else:
            y = self.normals(generator, (count, q, 2 * n)).view("c8")
        if self.bank is not None:
            return self.filtered(np.concatenate([y.real, y.imag], axis=1))
        if work.matrix is not None:
            return np.concatenate([y.real, y.imag], axis=1)
        z = scipy.fft.fft(y)
        z *= self.ramp
        return np.concatenate([z.real, z.imag], axis=1)

    def densities(self, products):
        return (products.reshape(len(products), -1) @ self.weights).astype(float)

    def share(self, seed, trials):
        generator, q = np.random.Generator(np.random.SFC64(seed)), len(self.work.offsets)
        products = np.empty((self.batch * max(64 // self.batch, 1), 2, q, q), "f4")
        total = np.zeros((2, self.work.period))
        for start in trials[:: len(products)]:
            block = products[: trials.stop - start]
            for first in range(0, len(block), self.batch):
                out = block[first : first + self.batch]
                z = self.aligned(generator, start + first, len(out))
                both = z[:, :q] + z[:, q:]
                np.matmul(z[:, q:], z[:, :q].swapaxes(1, 2), out=out[:, 1])
                z[:, :q] = both  # from two buffers NumPy calls GEMM, faster here than SYRK
                np.matmul(both, z[:, :q].swapaxes(1, 2), out=out[:, 0])
            psd = self.densities(block)
            total += psd.sum(0), (psd**2).sum(0)
        return total


_worker = None


def _start(kind, work):
    from threadpoolctl import threadpool_limits

    global _worker
    threadpool_limits(1)
    _worker = kind(work)


def _share(seed, trials):
    return _worker.share(seed, trials)


def on_all_cores(kind, work):
    """A process a core, since threads would queue for the interpreter between short calls."""
    context = multiprocessing.get_context("spawn")
    pools = [ProcessPoolExecutor(1, context, _start, (kind, work)) for _ in range(CORES)]

    def run(trials):
        shares = [range(trials * i // CORES, trials * (i + 1) // CORES) for i in range(CORES)]
        jobs = [pool.submit(_share, i, shares[i]) for i, pool in enumerate(pools)]
        mean, square = sum(job.result() for job in jobs) / trials
        return mean, (square - mean**2) * trials / (trials - 1)

    return run
