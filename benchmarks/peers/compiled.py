"""The tuned peer with its loops compiled by Numba. BLAS and SciPy still do products and FFTs."""

import math

import numba
import numpy as np

from benchmarks.peers.plain import Tuned

kernel = numba.njit(nogil=True, fastmath=True, error_model="numpy", cache=True)
f4, u4 = np.float32, np.uint32


def _filter_kernel(taps):
    @kernel  # a constant number of taps unrolls
    def filtered(planes, bank):
        z = np.empty_like(planes)
        for trial in range(planes.shape[0]):
            for row in range(planes.shape[1]):
                x, out, h = planes[trial, row], z[trial, row], bank[row].copy()
                for n in range(taps - 1):
                    out[n] = 0
                    for tap in range(n + 1):
                        out[n] += h[tap] * x[n - tap]
                for n in range(len(x) - taps + 1):
                    total = f4(0)
                    for tap in range(taps):
                        total += h[taps - 1 - tap] * x[n + tap]
                    out[n + taps - 1] = total
        return z

    return filtered


@kernel
def _ziggurat(generator, size):
    return generator.standard_normal(size, dtype=np.float32)


class Numba(Tuned):
    """Normals from NumPy's fastest generator, compiled in."""

    def __init__(self, work):
        super().__init__(work)
        self.kernel = None if work.bank is None else _filter_kernel(work.bank.shape[1])

    def normals(self, generator, shape):
        return _ziggurat(generator, math.prod(shape)).reshape(shape)

    def filtered(self, planes):
        return self.kernel(planes, self.bank)


@numba.njit(inline="always")
def _mix(left, right, turn):
    left = u4(left + right)
    return left, u4(u4(u4(right << u4(turn)) | u4(right >> u4(32 - turn))) ^ left)


@numba.njit(inline="always")
def _rounds(left, right, turns, add_left, add_right):
    left, right = _mix(left, right, turns[0])
    left, right = _mix(left, right, turns[1])
    left, right = _mix(left, right, turns[2])
    left, right = _mix(left, right, turns[3])
    return u4(left + add_left), u4(right + add_right)


@kernel
def _box_muller(k0, k1, pairs):
    k2, even, odd = u4(k0 ^ k1 ^ u4(0x1BD11BDA)), (13, 15, 26, 6), (17, 29, 16, 24)
    out = np.empty(2 * pairs, f4)
    first, second = out[:pairs], out[pairs:]
    for i in range(pairs):
        a, b = _rounds(k0, u4(u4(i) + k1), even, k1, k2 + 1)
        a, b = _rounds(a, b, odd, k2, k0 + 2)
        a, b = _rounds(a, b, even, k0, k1 + 3)
        a, b = _rounds(a, b, odd, k1, k2 + 4)
        a, b = _rounds(a, b, even, k2, k0 + 5)
        first[i], second[i] = (f4(a) + f4(0.5)) * f4(2**-32.0), f4(b) * f4(2**-32.0)
    for i in range(pairs):
        # A logarithm from the float's exponent and an odd series, since libm's does not vectorise.
        bits = f4(first[i]).view(np.int32)
        exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
        m = np.int32(bits - np.int32(exponent << 23)).view(f4)
        t = (m - f4(1)) / (m + f4(1))
        s = t * t
        series = f4(1) + s * (f4(1 / 3) + s * (f4(1 / 5) + s * (f4(1 / 7) + s * f4(1 / 9))))
        radius = np.sqrt(f4(-4) * t * series - f4(2 * np.log(2)) * f4(exponent))
        x = f4(np.pi) * (second[i] - f4(0.5))
        s = x * x
        cosine = f4(1 / 40320) + s * (f4(-1 / 3628800) + s * f4(1 / 479001600))
        cosine = f4(1) + s * (f4(-1 / 2) + s * (f4(1 / 24) + s * (f4(-1 / 720) + s * cosine)))
        sine = f4(-1 / 5040) + s * (f4(1 / 362880) + s * f4(-1 / 39916800))
        sine = x * (f4(1) + s * (f4(-1 / 6) + s * (f4(1 / 120) + s * sine)))
        first[i] = radius * (cosine * cosine - sine * sine)
        second[i] = radius * f4(2) * sine * cosine
    return out


class NumbaVectorised(Numba):
    """With mcjax's method for normals, written out to vectorise. Its Threefry takes 20 rounds."""

    def normals(self, generator, shape):
        key = generator.integers(2**32, size=2, dtype=u4)
        return _box_muller(*key, math.prod(shape) // 2).reshape(shape)
