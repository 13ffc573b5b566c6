"""The likelihood over 1,000 random scenes of up to 60 dB, in both precisions.

Distances are the largest over a scene's segments, in standard errors.
"""

import itertools

import jax
import numpy as np

import mcjax as mc
from mcjax._support.double import at_present_precision

SCENES, LENGTH = 1000, 990
CASES = list(itertools.product([(51, 12), (101, 25)], (0, 1)))


def records(offsets, period, seeds):
    """One to three bands over a floor."""
    frequencies = np.fft.fftfreq(period * LENGTH)
    for generator in map(np.random.default_rng, seeds):
        density = np.ones_like(frequencies)
        for _ in range(generator.integers(1, 4)):
            centre, width, decibels = generator.uniform((-0.45, 0.005, 0), (0.45, 0.05, 60))
            density[abs(frequencies - centre) < width / 2] += 10 ** (decibels / 10)
        white = generator.normal(size=(len(density), 2)).view(complex)[:, 0]
        yield np.fft.ifft(white * np.sqrt(density / 2), norm="ortho").reshape(-1, period).T[offsets]


def estimates(size, smoothing):
    """For each precision the densities and whether they converged; and the standard errors."""
    pattern, found = mc.random_pattern(jax.random.key(0), *size), []

    def solve(y, **options):
        with at_present_precision():  # as in a study
            return mc.correlogram(y, pattern, solver=mc.ML(smoothing=smoothing), **options)

    plain, careful = jax.jit(solve), jax.jit(lambda y: solve(y, uncertainty=True).stderr)
    for y in records(pattern.offsets, size[0], range(SCENES)):
        single = plain(y.astype("c8"))
        with jax.enable_x64(True):
            double, stderr = plain(y), careful(y)
        found.append((single.psd, single.converged, double.psd, double.converged, stderr))
    return [np.array(column) for column in zip(*found, strict=True)]


if __name__ == "__main__":
    for size, smoothing in CASES:
        single, single_converged, double, double_converged, stderr = estimates(size, smoothing)
        print(f"{size}, smoothing {smoothing}")
        print(f"  unconverged: {(~single_converged).sum()} and {(~double_converged).sum()}")
        distance, total = (abs(single - double) / stderr).max(1), 10 * np.log10(double.sum(1))
        for low, high in itertools.pairwise((0, 40, 55, 80)):
            within = distance[(low <= total) & (total < high)]
            print(f"  {len(within)} with a total of {low} to {high} dB: {within.max():.3f} apart")
