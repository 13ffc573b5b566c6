"""The likelihood in Numba and LAPACK: mcjax's algorithm and tolerances, a trial at a time.

It lacks two of mcjax's guards against rounding: the damping by blur, and whitening only the
residual. It also has two advantages that batched code lacks. The model's covariance is gathered
from its lags, and only the free entries are solved for.
"""

import ctypes

import numba
import numpy as np
from numba.extending import get_cython_function_address

from benchmarks.peers.compiled import NumbaVectorised

kernel = numba.njit(nogil=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")
f4, EPS = np.float32, np.finfo("f4").eps
CORNER = f4(0.3)


def _lapack(name, arguments):
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


cpotrf, ctrtri, sposv = _lapack("cpotrf", 5), _lapack("ctrtri", 6), _lapack("sposv", 8)
LOWER, UPPER, GENERAL = (np.frombuffer(letter, np.uint8).copy() for letter in (b"L", b"U", b"N"))


@kernel
def _real(matrix):
    q = len(matrix)
    out = np.empty((2 * q, 2 * q), f4)
    for a in range(q):
        for b in range(q):
            out[a, b] = out[q + a, q + b] = matrix[a, b].real
            out[q + a, b], out[a, q + b] = matrix[a, b].imag, -matrix[a, b].imag
    return out


@kernel
def _dots(left, right):
    out = np.zeros(left.shape[1], f4)
    for a in range(len(left)):
        for k in range(len(out)):
            out[k] += left[a, k] * right[a, k]
    return out


@kernel
def _whiten(problem, shares):
    """The whitening M, the whitened data S, the whitened vectors w, and S w, all in real form."""
    data, steering, waves, lags = problem
    q, by_lag = len(lags), (waves @ shares).view(np.complex64)
    matrix, size, info = np.zeros((q, q), np.complex64), np.full(1, q, "i4"), np.zeros(1, "i4")
    for a in range(q):
        for b in range(a + 1):
            matrix[a, b] = by_lag[lags[a, b]]
        matrix[a, a] += f4(2 * q * EPS)
    # LAPACK stores by columns, so its upper triangle is this lower one.
    cpotrf(UPPER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    if info[0]:
        matrix[:] = np.nan
    ctrtri(UPPER.ctypes, GENERAL.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    whitening = _real(matrix)
    white, vectors = whitening @ data @ whitening.T, whitening @ steering
    return whitening, white, vectors, white @ vectors


@kernel
def _expand(problem, shares):
    whitening, white, vectors, seen = _whiten(problem, shares)
    norms, back = _dots(vectors, vectors), whitening.T @ vectors
    value = f4(np.trace(white) / 2 - np.log(np.diag(whitening)).sum())
    noise = f4(4 * EPS * (_dots(whitening, whitening).sum() / 2 + abs(value)))
    tolerance = f4(EPS / 2) * _dots(back, back) + f4(EPS ** (2 / 3)) * norms
    return value, norms - _dots(vectors, seen), norms * norms, noise, tolerance, vectors, seen


@kernel
def _curvature(vectors, seen, exact):
    def parts(other):
        q, turned = len(other) // 2, np.empty_like(other)
        for a in range(q):
            for k in range(other.shape[1]):
                turned[a, k] = other[a, k] + other[q + a, k]
                turned[q + a, k] = other[q + a, k] - other[a, k]
        return vectors.T @ turned

    product = parts(vectors)
    product *= parts(f4(2) * seen - vectors) if exact else product
    return product  # whose symmetric part is the curvature


@kernel
def _solve(system, right):
    size, one, info = np.full(1, len(right), "i4"), np.ones(1, "i4"), np.zeros(1, "i4")
    n = size.ctypes
    sposv(LOWER.ctypes, n, one.ctypes, system.ctypes, n, right.ctypes, n, info.ctypes)
    return right * f4(np.nan) if info[0] else right


@kernel
def _warm_up(problem):
    shares = np.full(problem[1].shape[1], 1 / problem[1].shape[1], f4)
    for _ in range(20):
        _, _, vectors, seen = _whiten(problem, shares)
        ratios = np.maximum(_dots(vectors, seen) / _dots(vectors, vectors), f4(1e-3))
        shares *= ratios
        if np.abs(ratios - f4(1)).max() <= 0.1:
            break
    return shares


@kernel
def _judge(model, found, move, damping):
    """Whether a step is taken, whether rounding hid its worth, and the next damping."""
    change = found[0] - model[0]
    hidden = abs(change) <= model[3]
    better = (((model[1] + found[1]) * move).sum() if hidden else change) < 0
    less = max(damping / 10, len(move) * EPS)
    return better, hidden, f4(less if better else max(damping * 10, 1e-4))


@kernel
def _maximum(problem, point):
    model, damping, idle = _expand(problem, point), f4(1e-3), 0
    for _ in range(300):
        _, gradient, scale, _, tolerance, vectors, seen = model
        slope = np.where(point > 0, np.abs(gradient), np.maximum(-gradient, f4(0)))
        if (slope <= f4(2 ** min(max(idle - 16, 0), 10)) * tolerance).all():
            break
        half = _curvature(vectors, seen, (slope * slope < f4(0.01) * scale).all())
        is_free = gradient < point * scale * (f4(1) + damping)
        free, pinned = np.flatnonzero(is_free), np.where(is_free, f4(0), -point)
        if pinned.any():
            gradient = gradient + (half @ pinned + pinned @ half) * f4(0.5)
        units, system = f4(1) / np.sqrt(scale[free]), np.empty((len(free), len(free)), f4)
        for i, k in enumerate(free):
            for j in range(i, len(free)):
                system[i, j] = (half[k, free[j]] + half[free[j], k]) * f4(0.5) * units[i] * units[j]
            system[i, i] += damping
        trial = np.zeros_like(point)
        trial[free] = np.maximum(point[free] - units * _solve(system, units * gradient[free]), 0)
        found = _expand(problem, trial)
        better, hidden, damping = _judge(model, found, trial - point, damping)
        idle += hidden
        if better:
            point, model = trial, found
    return point


@kernel
def _posterior(problem, logs, worth, weight):
    shares = np.exp(logs)
    value, gradient, scale, noise, tolerance, vectors, seen = _expand(problem, shares)
    jumps = np.roll(logs, -1) - logs
    sizes = np.sqrt(jumps * jumps + CORNER * CORNER)
    pull, bound, own = weight * jumps / sizes, weight / sizes, worth * shares * gradient
    return (
        f4(worth * value + weight * sizes.sum()),
        own + np.roll(pull, 1) - pull,
        worth * shares * shares * scale + bound + np.roll(bound, 1),
        worth * noise,
        worth * shares * tolerance + f4(EPS**0.5) * weight,
        (vectors, seen, own, bound, bound * CORNER * CORNER / (sizes * sizes)),
    )


@kernel
def _smoothed(problem, start, count, weight):
    q, n = len(problem[3]), len(start)
    white = _whiten(problem, _maximum(problem, start))[1] - np.eye(2 * q, dtype=f4)
    worth = f4(1 / max(_dots(white, white).sum() / 2 / max(q * q - n, q), 1 / count))
    point = np.log(start + f4(2 * q * EPS / n))
    model, damping, idle = _posterior(problem, point, worth, weight), f4(1e-3), 0
    for _ in range(300):
        _, gradient, scale, _, tolerance, (vectors, seen, own, bound, hessian) = model
        if (np.abs(gradient) <= f4(2 ** min(max(idle - 16, 0), 10)) * tolerance).all():
            break
        exact, units = (gradient * gradient < scale).all(), f4(1) / np.sqrt(scale)
        half, springs = _curvature(vectors, seen, exact), hessian if exact else bound
        sizes, system = np.exp(point) * units * np.sqrt(worth / f4(2)), np.empty((n, n), f4)
        for i in range(n):
            for j in range(i, n):
                system[i, j] = (half[i, j] + half[j, i]) * sizes[i] * sizes[j]
        for i in range(n):
            j = (i + 1) % n
            system[i, i] += (exact * own[i] + springs[i] + springs[i - 1]) / scale[i] + damping
            system[min(i, j), max(i, j)] -= springs[i] * units[i] * units[j]
        move = -np.clip(units * _solve(system, units * gradient), f4(-3), f4(3))
        found = _posterior(problem, point + move, worth, weight)
        better, hidden, damping = _judge(model, found, move, damping)
        idle += hidden
        if better:
            point, model = point + move, found
    shares = np.exp(point)
    gradient, scale = _expand(problem, shares)[1:3]
    return shares * np.maximum(f4(1) - shares * shares * np.sqrt(scale) * gradient, f4(EPS))


@kernel
def _densities(covariances, steering, waves, lags, count, weight):
    q, out = len(lags), np.empty((len(covariances), steering.shape[1]))
    for trial, covariance in enumerate(covariances):
        power = f4(np.trace(covariance).real / q)
        data = _real(covariance) / power + f4(2 * q * EPS) * np.eye(2 * q, dtype=f4)
        problem = data, steering, waves, lags
        start = _warm_up(problem)
        shares = _smoothed(problem, start, count, weight) if weight else _maximum(problem, start)
        out[trial] = shares * power * len(shares)
    return out


class Likelihood(NumbaVectorised):
    def __init__(self, work):
        super().__init__(work)
        period, offsets = work.period, work.offsets
        waves = np.exp(
            2j * np.pi * np.outer(range(period), np.arange(period) - period // 2) / period
        )
        self.tables = (
            np.vstack([waves[offsets].real, waves[offsets].imag]).astype(f4),
            np.stack([waves.real, waves.imag], 1).reshape(-1, period).astype(f4),
            (offsets[:, None] - offsets) % period,
        )

    def densities(self, products):
        both, mixed = products[:, 0], products[:, 1]
        turned = mixed.swapaxes(1, 2)
        covariances = (both - mixed - turned + 1j * (mixed - turned)) * f4(0.5 / self.work.length)
        return _densities(covariances, *self.tables, self.work.length, f4(self.work.smoothing))
