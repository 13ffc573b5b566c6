"""Synthetic captures like a software radio's: bursts of modulated carriers over a shaped floor."""

import numpy as np
from scipy import signal


def capture(seed: int, samples: int) -> np.ndarray:
    generator = np.random.default_rng(seed)
    time = np.arange(samples)
    noise = generator.normal(size=samples) + 1j * generator.normal(size=samples)
    front_end = signal.firwin(15, generator.uniform(0.7, 0.98))
    x = signal.lfilter(front_end, 1, noise) + 0.2 * noise[::-1] + generator.normal()

    for _ in range(generator.integers(1, 4)):
        width = int(10 ** generator.uniform(1.2, 2.7))  # samples a symbol
        symbols = np.repeat(generator.integers(0, 2, samples // width + 1), width)[:samples]
        shaping = signal.windows.hann(generator.integers(3, width))
        symbols = signal.fftconvolve(symbols, shaping / shaping.sum(), "same")
        deviation = generator.uniform(0.002, 0.03)
        keyed = [
            symbols,  # on-off
            2 * symbols - 1,  # phase
            np.exp(2j * np.pi * deviation * np.cumsum(2 * symbols - 1)),  # frequency
        ][generator.integers(3)]
        burst = (time / samples * generator.integers(1, 6)) % 1 < generator.uniform(0.2, 1)
        carrier = np.exp(2j * np.pi * generator.uniform(-0.4, 0.4) * time)
        x = x + 10 ** generator.uniform(0.5, 2) * burst * keyed * carrier
    return x


def lines(seed: int, samples: int) -> np.ndarray:
    """Narrow tones 0 to 30 dB above the floor in a bin of 1/816, and a few sharp-edged bands."""
    generator = np.random.default_rng(seed)
    time, frequencies = np.arange(samples), np.fft.fftfreq(samples)
    density = np.ones(samples)
    for _ in range(generator.integers(0, 4)):
        centre, width = generator.uniform(-0.45, 0.45), 10 ** generator.uniform(-2.5, -1.3)
        density[abs(frequencies - centre) < width / 2] += 10 ** generator.uniform(0.3, 4)
    noise = generator.normal(size=(samples, 2)).view(complex)[:, 0] / np.sqrt(2)
    x = np.fft.ifft(noise * np.sqrt(density), norm="ortho")
    for _ in range(generator.integers(3, 25)):
        power, turns = 10 ** generator.uniform(0, 3) * 1.5 / 816, generator.uniform(-0.5, 0.5, 2)
        x += np.sqrt(power) * np.exp(2j * np.pi * (turns[0] * time + turns[1]))
    return x


def crowded(seed, samples, share):
    """A Gaussian record and its density: bands that fill this share of the band, and a peak."""
    generator, frequencies = np.random.default_rng(seed), np.fft.fftfreq(samples)
    count, place = generator.integers(1, 6), (frequencies + generator.random()) % 1
    widths, gaps = (total * generator.dirichlet(np.ones(count)) for total in (share, 1 - share))
    density = 10 ** (0.3 * np.cos(2 * np.pi * place))
    density += 20 * np.exp(-(((place - generator.random()) / 0.004) ** 2) / 2)
    for end, width in zip(np.cumsum(widths + gaps), widths, strict=True):
        density += 10 ** generator.uniform(1, 4) * (end - width < place) * (place < end)
    white = generator.normal(size=(samples, 2)).view(complex)[:, 0]
    return np.fft.ifft(white * np.sqrt(density / 2), norm="ortho"), density


def keyed(seed, samples, shortest, longest, real):
    """An on-off, phase-keyed or pulsed carrier with sharp edges, over noise 40 dB down."""
    generator, time = np.random.default_rng(seed), np.arange(samples)
    width = int(np.exp(generator.uniform(np.log(shortest), np.log(longest))))
    symbol, place = np.divmod(time + generator.integers(width), width)
    bits = generator.integers(2, size=symbol[-1] + 1)[symbol]
    envelope = (bits, 2 * bits - 1, place < width * generator.uniform(0.1, 0.5))[seed % 3]
    frequency = 0.006 if seed % 2 else generator.uniform(-0.5, 0.5)
    noise = generator.normal(size=(samples, 2)).view(complex)[:, 0] / np.sqrt(2)
    x = envelope * np.exp(2j * np.pi * frequency * time) + 0.01 * noise
    return x.real if real else x
