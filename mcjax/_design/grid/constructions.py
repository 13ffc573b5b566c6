"""Patterns of few channels that see every lag by construction: Singer's and Wichmann's.

Wichmann's ruler W(r, s) has 4r + s + 3 marks, and reaches 4r(r + s + 2) + 3(s + 1) (J. London Math.
Soc. 38, 1963). For L = n² + n + 1 with n a prime power, Singer's set holds the exponents i for
which αⁱ has trace zero from GF(n³) to GF(n), where α is a generator (Trans. AMS 43, 1938).

Here L is the period.
"""

import itertools
import math

import numpy as np
from jaxtyping import Int

from mcjax._sampler.pattern import Pattern


def constructed_cover(period: int) -> Int[np.ndarray, "channels"]:
    perfect = singer_set(period)
    return wichmann_ruler(period // 2) if perfect is None else perfect


def wichmann_ruler(length: int) -> Int[np.ndarray, "marks"]:
    """About √(3·length) marks whose differences include every whole number up to `length`."""
    if length < 3:
        return np.arange(length + 1)

    def gaps(r: int) -> Int[np.ndarray, "gaps"]:
        s = max(0, math.ceil((length - 4 * r * (r + 2) - 3) / (4 * r + 3)))
        return np.repeat([1, r + 1, 2 * r + 1, 4 * r + 3, 2 * r + 2, 1], [r, 1, r, s, r + 1, r])

    shortest = min(map(gaps, range(math.isqrt(length))), key=len)
    return np.concatenate([[0], np.cumsum(shortest)])


def singer_set(period: int) -> Int[np.ndarray, "channels"] | None:
    """Offsets that see each lag once, if `period` is n² + n + 1 for a prime power n."""
    order = math.isqrt(period)
    if order < 2 or order**2 + order + 1 != period:
        return None
    prime = next(factor for factor in range(2, order + 1) if order % factor == 0)
    exponent = round(math.log(order, prime))
    if prime**exponent != order:
        return None
    # Let α be a root of each polynomial in turn. Checking the outcome is simpler than checking
    # that the polynomial is primitive, and as quick.
    degree = 3 * exponent
    for coefficients in itertools.product(range(prime), repeat=degree):
        alpha = np.eye(degree, k=1, dtype=np.int64)
        alpha[-1] = coefficients[::-1]
        # The matrix of a product with αᵐ has the coordinates of αᵐ, αᵐ⁺¹, ... as its rows.
        powers = _powers(alpha, order**2 + degree, prime)
        trace = sum(_powers(powers[m : m + degree], period, prime) for m in (1, order, order**2))
        line = np.flatnonzero(~np.any(trace % prime, axis=1))
        if line.size == order + 1 and Pattern(period, line).is_identifiable:
            return line
    raise AssertionError("every finite field has a generator")


def _powers(element: Int[np.ndarray, "n n"], count: int, prime: int) -> Int[np.ndarray, "count n"]:
    """The coordinates of the first powers of a field element, given as the matrix of a product."""
    powers = np.eye(1, len(element), dtype=np.int64)
    while len(powers) < count:
        powers = np.concatenate([powers, powers @ element % prime])
        element = element @ element % prime
    return powers[:count]
