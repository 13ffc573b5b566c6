"""Slow, literal NumPy versions of the paper's formulas, which share no code with the library."""

import json
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter

GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())
CAPTURES = "fsk.complex", "pwm.complex16s", "homematic.complex32s"


def relative(actual, expected):
    return np.abs(np.asarray(actual) - expected).max() / np.abs(expected).max()


def debiased(psd, steering, data):
    """The smoothed solver's last step, for one covariance."""
    vectors = steering * np.sqrt(psd / len(psd))
    filters = np.linalg.solve(vectors @ vectors.conj().T, vectors)
    gain, measured = ((filters.conj() * v).sum(0).real for v in (vectors, data @ filters))
    return psd * (1 + gain * (measured - gain))


def decibels(actual, expected):
    """The largest error of any bin, in dB of that bin, so that a peak cannot hide the floor."""
    return np.abs(10 * np.log10(np.asarray(actual, float) / np.asarray(expected, float))).max()


def noise(seed, *shape):
    generator = np.random.default_rng(seed)
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


def lagrange(period, offsets, taps):
    bank = np.ones((len(offsets), taps))
    for row, offset in enumerate(offsets):
        delay = offset / period + (taps - 1) // 2
        for n in range(taps):
            bank[row, n] = np.prod([(delay - k) / (n - k) for k in range(taps) if k != n])
    return bank / np.linalg.norm(bank, axis=1, keepdims=True)


def system(period, offsets, solver):
    """The pairs of channels used, and the real matrix from segment powers to their entries."""
    q = len(offsets)
    pairs = [(a, b) for a in range(q) for b in range(q)]
    if solver == "classic":
        pairs = [(0, 0)] + [(a, b) for a, b in pairs if a < b]
    segments = np.arange(period) - period // 2
    psi = np.array(
        [np.exp(2j * np.pi * (offsets[a] - offsets[b]) * segments / period) for a, b in pairs]
    )
    return tuple(np.array(pairs).T), np.vstack([psi.real, psi.imag])


def aligner(period, offset, length, taps):
    """The matrix that delays one channel: by the filter `taps`, or ideally."""
    if taps is not None:
        return lfilter(taps, 1, np.eye(length), axis=0)
    ramp = np.exp(-2j * np.pi * np.fft.fftfreq(length) * offset / period)
    return np.fft.ifft(ramp[:, None] * np.fft.fft(np.eye(length), axis=0), axis=0)


def aligners(period, offsets, length, bank):
    rows = [None] * len(offsets) if bank is None else bank
    return [aligner(period, c, length, taps) for c, taps in zip(offsets, rows, strict=True)]


def covariance(y, period, offsets, bank=None):
    matrices = aligners(period, offsets, y.shape[1], bank)
    z = np.array([matrix @ row for matrix, row in zip(matrices, y, strict=True)])
    return z @ z.conj().T / y.shape[1]


def correlogram(y, period, offsets, bank=None, solver="ls"):
    pairs, psi = system(period, offsets, solver)
    u = covariance(y, period, offsets, bank)[pairs]
    return period * np.linalg.pinv(psi) @ np.r_[u.real, u.imag]


def moments(r, pseudo, period, offsets, length, bank=None, solver="ls"):
    """Mean and covariance from dense matrices, given the correlation and pseudo-correlation."""
    q = len(offsets)
    times = (np.array(offsets)[:, None] + period * np.arange(length)).ravel()
    align = block_diag(*aligners(period, offsets, length, bank))
    lags = np.arange(period * length)
    k = align @ toeplitz(r(lags), r(-lags))[np.ix_(times, times)] @ align.conj().T
    p = align @ toeplitz(pseudo(lags))[np.ix_(times, times)] @ align.T
    pairs, psi = system(period, offsets, solver)
    rows = period * np.linalg.pinv(psi)
    forms = np.zeros((period, q, q), complex)  # each estimate is tr(form R)
    forms[:, pairs[1], pairs[0]] = rows[:, : len(pairs[0])] - 1j * rows[:, len(pairs[0]) :]
    forms = (forms + forms.conj().mT) / (2 * length)

    def times_kron(forms, matrix):
        """kron(form, I) @ matrix for each form, without the zeros."""
        return (forms @ matrix.reshape(q, -1)).reshape(period, *matrix.shape)

    mk, mp = times_kron(forms, k), times_kron(forms, p)
    cov = np.einsum("lab,mba->lm", mk, mk, optimize=True)
    cov += np.einsum("lab,mba->lm", mp, times_kron(forms.conj(), p.conj()), optimize=True)
    return np.trace(mk, axis1=1, axis2=2).real, cov.real


def variances(r, pseudo, period, offsets, length):
    """The same sum for the ideal delay and "ls", block by block, which affords longer records."""
    times, q = np.array(offsets)[:, None] + period * np.arange(length), len(offsets)
    lags = times[:, None, :, None] - times[None, :, None, :]
    span = np.arange(1 - period * length, period * length)
    # The ideal delay is a ramp between two DFTs. The second is unitary, so the traces ignore it.
    ramps = np.exp(-2j * np.pi * np.outer(offsets, np.fft.fftfreq(length)) / period)
    k, p = (fft.fft(f(span)[lags - span[0]], axis=2) * ramps[:, None, :, None] for f in (r, pseudo))
    k = fft.ifft(k) * ramps.conj()[:, None]
    p = fft.fft(p) * ramps[:, None] / length
    psi = system(period, offsets, "ls")[1]
    rows = period * np.linalg.pinv(psi)
    forms = (rows[:, : q * q] - 1j * rows[:, q * q :]).reshape(period, q, q).swapaxes(1, 2)
    forms = (forms + forms.conj().swapaxes(1, 2)) / (2 * length)
    kk, pp = (
        (x.reshape(q * q, -1) @ x.reshape(q * q, -1).conj().T).reshape((q,) * 4) for x in (k, p)
    )
    variance = np.einsum("lab,lcd,bcad->l", forms, forms, kk)
    variance += np.einsum("lab,lcd,bcad->l", forms, forms.conj(), pp)
    return np.einsum("lab,bann->l", forms, k).real, variance.real


def segment_powers(x, period):
    """The mean density of each segment, from every Nyquist sample."""
    x = x[: len(x) // period * period]
    segment = np.floor(np.fft.fftfreq(len(x)) * period + 0.5 + 1e-9).astype(int) + period // 2
    return np.bincount(segment % period, np.abs(np.fft.fft(x)) ** 2) * period / len(x) ** 2


def board_forms(period, times, solver="ls"):
    """Least squares at real times: the Hermitian F of each segment's estimate tr(F R)."""
    q, segments = len(times), np.arange(period + 1 - period % 2) - period // 2
    a = np.exp(2j * np.pi * np.outer(times, segments) / period)
    atoms = np.einsum("ak,bk->abk", a, a.conj()).reshape(q * q, -1)
    forms = period * np.linalg.pinv(atoms).reshape(-1, q, q).swapaxes(1, 2)
    if solver == "classic":  # the first channel's power stands for every channel's
        own = np.einsum("laa->l", forms)
        forms = forms * (1 - np.eye(q)) + own[:, None, None] * np.diag(np.eye(q)[0])
    if period % 2 == 0:  # the two halves of the first segment
        forms[0] += forms[-1]
    return forms[:period]


def board_moments(r, real, period, board, assume, length, bank=None, solver="ls"):
    """Mean and covariance from dense matrices. Boards are (times, gain, dc, noise), and `r` is the
    autocorrelation at any real lag."""
    (times, gain, dc, noise), (times_, gain_, dc_, noise_) = board, assume
    instants = (times[:, None] + period * np.arange(length)).ravel()
    each = partial(np.repeat, repeats=length)
    filters = aligners(period, times_, length, bank)
    align = block_diag(*filters) / each(gain_)
    signal, g = r(instants[:, None] - instants), each(gain)
    k = align @ (np.outer(g, g.conj()) * signal + np.diag(each(noise))) @ align.conj().T
    p = real * align @ (np.outer(g, g) * signal + np.diag(each(noise))) @ align.T
    mean = align @ each(dc - dc_)
    small = board_forms(period, times_, solver)
    forms = np.array([np.kron(form, np.eye(length)) for form in small]) / length
    known = noise_ / abs(gain_) ** 2 * [np.sum(abs(f) ** 2) / length for f in filters]
    first = np.einsum("lab,ba->l", forms, k + np.outer(mean, mean.conj()))
    pulled = forms @ mean
    cov = np.einsum("lab,mba->lm", forms @ k, forms @ k)
    cov += np.einsum("lab,mba->lm", forms @ p, forms.conj() @ p.conj())
    cov += 2 * (pulled.conj() @ k @ pulled.T + pulled.conj() @ p @ pulled.conj().T)
    return (first - np.einsum("laa,a->l", small, known)).real, cov.real
