"""The smoothed Welch estimate in Numba and LAPACK, from the parts of `likelihood.py`."""

import numpy as np
import scipy.fft
import scipy.signal

from benchmarks.peers.likelihood import (
    CORNER,
    EPS,
    LOWER,
    Likelihood,
    _curvature,
    _dots,
    _expand,
    _judge,
    _lapack,
    _maximum,
    _real,
    _warm_up,
    _whiten,
    f4,
    kernel,
)

spotrf, spotri = _lapack("spotrf", 5), _lapack("spotri", 5)


@kernel
def _inverse(matrix):
    size, info = np.full(1, len(matrix), "i4"), np.zeros(1, "i4")
    spotrf(LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    if info[0]:
        return matrix * f4(np.nan)
    spotri(LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    for i in range(len(matrix)):
        matrix[i, :i] = matrix[:i, i]
    return matrix


@kernel
def _shifted(field, way):
    """Each entry's neighbour one bin higher in frequency if `way` is 1, or lower if it is -1."""
    out, end = np.empty_like(field), -1 if way > 0 else 0
    for k in range(len(field)):
        out[k] = field[(k + way) % len(field)]
    out[end] = np.roll(out[end], -way)
    return out


@kernel
def _rolled(field, shift):
    out = np.empty_like(field)
    for k in range(len(field)):
        out[k] = np.roll(field[k], shift)
    return out


@kernel
def _solve_cyclic(blocks, links, right):
    """Block elimination, in which the last bin collects the fill. It overwrites its arguments."""
    last, n = len(blocks) - 1, blocks.shape[1]
    sides = np.zeros((last, n, n), f4)  # each bin's coupling to the last
    for i in range(n):
        sides[0, (i + 1) % n, i] = -links[last, i]
    for k in range(last):
        if k == last - 1:
            sides[k] -= np.diag(links[k])
        inverse = _inverse(blocks[k])
        solved, found = inverse @ sides[k], inverse @ right[k]
        blocks[last] -= sides[k].T @ solved
        right[last] -= found @ sides[k]
        if k < last - 1:
            for i in range(n):
                for j in range(n):
                    blocks[k + 1, i, j] -= links[k, i] * inverse[i, j] * links[k, j]
                    sides[k + 1, i, j] = links[k, i] * solved[i, j]
            right[k + 1] += links[k] * found
        blocks[k], sides[k], right[k] = inverse, solved, found
    right[last] = _inverse(blocks[last]) @ right[last]
    for k in range(last - 1, -1, -1):
        right[k] -= sides[k] @ right[last]
        if k < last - 1:
            right[k] += blocks[k] @ (links[k] * right[k + 1])
    return right


@kernel
def _posterior(data, tables, logs, levels, snapshots, weight):
    own, scale, tolerance = np.empty_like(logs), np.empty_like(logs), np.empty_like(logs)
    whitened, value, noise = np.empty((len(logs), 2, *tables[0].shape), f4), f4(0), f4(0)
    for k, count in enumerate(snapshots):
        shares = np.exp(logs[k])
        model = _expand((data[k], *tables), shares)
        value, noise = value + count * model[0], noise + count * model[3]
        own[k], scale[k] = count * shares * model[1], count * shares * shares * model[2]
        tolerance[k] = count * shares * model[4] + f4(EPS**0.5) * weight
        whitened[k, 0], whitened[k, 1] = model[5], model[6]
    logs = logs + levels
    jumps = np.stack((_shifted(logs, 1) - logs, _rolled(logs, -1) - logs))
    sizes, weights = np.sqrt(jumps * jumps + CORNER * CORNER), np.full((2, 1, 1), weight)
    weights[0] *= 3
    bound = weights / sizes
    pull = bound * jumps
    gradient = own + _shifted(pull[0], -1) - pull[0] + _rolled(pull[1], 1) - pull[1]
    scale += bound[0] + _shifted(bound[0], -1) + bound[1] + _rolled(bound[1], 1)
    rest = whitened, own, bound, bound * CORNER * CORNER / (sizes * sizes)
    return f4(value + (weights * sizes).sum()), gradient, scale, noise, tolerance, rest


@kernel
def _smoothed(covariances, tables, count, weight):
    (span, q, _), n = covariances.shape, tables[0].shape[1]
    data, point = np.empty((span, 2 * q, 2 * q), f4), np.empty((span, n), f4)
    powers, snapshots, identity = (
        np.empty((span, 1), f4),
        np.empty(span, f4),
        np.eye(2 * q, dtype=f4),
    )
    for k in range(span):
        powers[k] = power = f4(np.trace(covariances[k]).real / q)
        data[k] = _real(covariances[k]) / power + f4(2 * q * EPS) * identity
        problem = (data[k], *tables)
        start = _warm_up(problem)
        white = _whiten(problem, _maximum(problem, start))[1] - identity
        snapshots[k] = 1 / max(_dots(white, white).sum() / 2 / max(q * q - n, q), 1 / count)
        point[k] = np.log(start + f4(2 * q * EPS / n))
    levels, blocks = np.log(powers), np.empty((span, n, n), f4)
    model, damping, idle = _posterior(data, tables, point, levels, snapshots, weight), f4(1e-3), 0
    for _ in range(300):
        _, gradient, scale, _, tolerance, (whitened, own, bound, hessian) = model
        if (np.abs(gradient) <= f4(2 ** min(max(idle - 16, 0), 10)) * tolerance).all():
            break
        exact = (gradient * gradient < scale).all()
        links = hessian if exact else bound
        diagonal = f4(exact) * own + damping * scale + links[1] + _rolled(links[1], 1)
        diagonal += links[0] + _shifted(links[0], -1)
        for k in range(span):
            half = _curvature(whitened[k, 0], whitened[k, 1], exact)
            sizes = np.exp(point[k]) * np.sqrt(snapshots[k] / f4(2))
            for i in range(n):
                for j in range(i, n):
                    blocks[k, i, j] = (half[i, j] + half[j, i]) * sizes[i] * sizes[j]
            for i in range(n):
                j = (i + 1) % n
                blocks[k, i, i] += diagonal[k, i]
                blocks[k, min(i, j), max(i, j)] -= links[1, k, i]
        move = -np.clip(_solve_cyclic(blocks, links[0], gradient.copy()), f4(-3), f4(3))
        found = _posterior(data, tables, point + move, levels, snapshots, weight)
        better, hidden, damping = _judge(model, found, move, damping)
        idle += hidden
        if better:
            point, model = point + move, found
    shares = np.exp(point)
    for k in range(span):
        gradient, scale = _expand((data[k], *tables), shares[k])[1:3]
        shares[k] *= np.maximum(f4(1) - shares[k] ** 2 * np.sqrt(scale) * gradient, f4(EPS))
    return shares * powers * n


class Welch(Likelihood):
    def __init__(self, work):
        super().__init__(work)
        window = scipy.signal.get_window("hann", work.nperseg * work.period)
        window *= np.sqrt(work.period / (window**2).sum() / 2)  # each drawn part has unit power
        self.window = window.reshape(-1, work.period).T[work.offsets, None].astype(f4)
        turns = np.outer(np.arange(work.nperseg) / work.nperseg, work.offsets / work.period)
        self.ramps = np.exp(-2j * np.pi * turns)[..., None].astype("c8")

    def estimate(self, y):
        span = self.work.nperseg
        frames = np.lib.stride_tricks.sliding_window_view(y, span, axis=-1)[:, :: span // 2]
        z = np.ascontiguousarray(scipy.fft.fft(frames * self.window).transpose(2, 0, 1))
        z *= self.ramps
        count = z.shape[-1]
        covariances = z @ z.conj().swapaxes(1, 2) / f4(count)
        found = _smoothed(covariances, self.tables, 0.947 * count, f4(self.work.smoothing))
        return np.roll(found.T.ravel(), self.work.period % 2 * span // 2)

    def share(self, seed, trials):
        generator = np.random.Generator(np.random.SFC64(seed))
        total = np.zeros((2, self.work.nperseg * self.work.period))
        for first in trials[:: self.batch]:
            for y in self.coloured(generator, min(self.batch, trials.stop - first)):
                psd = self.estimate(y).astype(float)
                total += psd, psd**2
        return total
