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


def notched(seed, samples, real, strong):
    """A floor with a high-pass edge or up to three notches, 10 to 40 dB deep, and its density.

    With `strong` there is also a tone, with 10 to 35 dB more power than the floor, or a band that
    stands as far above it. A tone's density is its power in one bin of the record's transform.
    """
    generator, frequencies = np.random.default_rng(seed), np.fft.fftfreq(2 * samples)
    lowest = 0 if real else -0.5
    place = abs(frequencies) if real else frequencies
    if seed % 3 == 0:
        corner, order = 10 ** generator.uniform(-1.7, -0.7), generator.integers(1, 5)
        density = 1 - 1 / (1 + (frequencies / corner) ** (2 * order))
    else:
        density = np.ones(len(frequencies))
        for _ in range(generator.integers(1, 4)):
            centre, width = generator.uniform(lowest, 0.5), 10 ** generator.uniform(-2.3, -1)
            apart = (2 * (place - centre) / width) ** 2
            density *= apart > 1 if seed % 3 == 1 else apart / (1 + apart)
    density += 10 ** -generator.uniform(1, 4)

    level, centre = 10 ** generator.uniform(1, 3.5), generator.uniform(lowest, 0.5)
    has_band = strong and generator.random() < 0.5
    if has_band:
        density += level * (abs(place - centre) < generator.uniform(0.005, 0.025))
    white = generator.normal(size=(len(place), 2)).view(complex)[:, 0] / np.sqrt(2)
    if strong and not has_band:
        line = abs(frequencies - centre).argmin()
        white[line] = np.exp(2j * np.pi * generator.random())
        density[line] += level * len(place)
    x = np.fft.ifft(white * np.sqrt(density), norm="ortho")[:samples]  # cut, so that it leaks
    if real:
        return np.sqrt(2) * x.real, (density + np.roll(density[::-1], 1)) / 2
    return x, density


def keyed(seed, samples, shortest, longest, real, factor=1):
    """An on-off, phase-keyed or pulsed carrier with sharp edges, over noise 40 dB down.

    The samples in a symbol are rounded up to a multiple of `factor`.
    """
    generator, time = np.random.default_rng(seed), np.arange(samples)
    width = int(np.exp(generator.uniform(np.log(shortest), np.log(longest))))
    width += -width % factor
    symbol, place = np.divmod(time + generator.integers(width), width)
    bits = generator.integers(2, size=symbol[-1] + 1)[symbol]
    envelope = (bits, 2 * bits - 1, place < width * generator.uniform(0.1, 0.5))[seed % 3]
    frequency = 0.006 if seed % 2 else generator.uniform(-0.5, 0.5)
    noise = generator.normal(size=(samples, 2)).view(complex)[:, 0] / np.sqrt(2)
    x = envelope * np.exp(2j * np.pi * frequency * time) + 0.01 * noise
    return x.real if real else x


def pulsed(seed, samples, real):
    """Pulses every 4 to 2,000 samples, from one sample long to half that, 0 to 40 dB over noise.

    They are all alike, or have random signs, or are bursts of noise. Half are on a carrier.
    """
    generator, time = np.random.default_rng(seed), np.arange(samples)
    spacing = int(4 * 500 ** generator.random())
    width = round((spacing / 2) ** generator.random())
    pulse, place = np.divmod(time + generator.integers(spacing), spacing)
    noise, bursts = generator.normal(size=(2, samples, 2)).view(complex)[..., 0] / np.sqrt(2)
    signs = generator.choice([-1, 1], pulse[-1] + 1)[pulse]
    frequency = generator.uniform(-0.5, 0.5) if seed % 2 else 0
    train = (place < width) * (1, signs, bursts)[seed % 3] * np.exp(2j * np.pi * frequency * time)
    x = 10 ** generator.uniform(0, 2) * train + noise
    return x.real if real else x


def drifting(seed, samples, real):
    """A level that ramps, settles, swings or wanders, 20 to 130 dB over noise.

    In a third of the records it is a carrier's amplitude that drifts so, and its frequency too.
    """
    generator, time = np.random.default_rng(seed), np.arange(samples)
    elapsed = time / samples
    ramp = elapsed - generator.random()
    settling = np.exp(-elapsed * generator.uniform(1, 10))
    swing = np.sin(2 * np.pi * (generator.uniform(0.2, 5) * elapsed + generator.random()))
    walk = generator.normal(size=samples).cumsum() / np.sqrt(samples)
    level = (ramp, settling, swing, walk)[seed % 4]
    if seed % 3 == 0:
        frequency = generator.uniform(-0.5, 0.5) + 10 ** generator.uniform(-6, -2) * elapsed
        level = level * np.exp(2j * np.pi * frequency.cumsum())
    noise = generator.normal(size=(samples, 2)).view(complex)[:, 0] / np.sqrt(2)
    x = 10 ** generator.uniform(1, 6.5) * level + noise
    return x.real if real else x
