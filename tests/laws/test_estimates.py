"""The laws that every estimate obeys, whatever its estimator, solver and sampler.

1. Scale: samples times c give densities times |c|², and the same flags.
2. Units: fs changes only the axes, and a shift by whole segments rolls the result.
6. Power: a spectrum integrates to the record's power.
7. Promises: intervals cover, and `required_length` gives the error that was asked for.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers.reference import decibels
from helpers.registries import FUSING, SAMPLERS, SOLVERS, every_pair
from helpers.scenes import kept, with_density
from helpers.sizes import LONG, P7, P13, P51

KEY, TIME = jax.random.key(0), np.arange(7 * LONG)
# A band, and a tone with most of the power, 50 dB over the floor in its bin.
X = with_density(1 + 30 * (abs(np.fft.fftfreq(len(TIME)) + 0.3) < 0.04), 0)
X = X + 50 * np.exp(2j * np.pi * 0.1234 * TIME)


def streamed(y, sampler, fs, solver, uncertainty):
    stream = mc.WelchStream(sampler, fs, solver=solver, uncertainty=uncertainty)
    return stream.finish(stream.update(stream.init(), y))


ESTIMATORS = {"welch": mc.welch, "correlogram": mc.correlogram, "stream": streamed}
SPARSE = ("somp", "music", "clomp")  # they have no error bars, and leave power out on purpose
CASES = [
    (solver, estimator, sampler)
    for solver, sampler, estimator in every_pair(
        [name for name in SOLVERS if name != "function"],
        [name for name in SAMPLERS if name != "Tolerances"],
        ESTIMATORS,
    )
    if sampler != "Network" or solver in FUSING  # test_studies.py has the refusals
]
CASES = sorted({*CASES, ("smoothed", "welch", "Pattern"), ("ls", "welch", "Pattern")})


def over(cases):
    plainest = ("smoothed", "welch", "Pattern")
    marked = [pytest.param(c, marks=[pytest.mark.slow] * (c != plainest)) for c in cases]
    return pytest.mark.parametrize("case", marked, ids="-".join)


@cache
def estimate(case, unit=1.0, fs=1.0, shift=0):
    solver, estimator, sampler = case
    board = SAMPLERS[sampler](10 * unit)
    y = mc.sample(unit * X * np.exp(2j * np.pi * shift * TIME / 7), board, key=KEY)
    has_errors = solver not in SPARSE and sampler != "Network"
    options = {"solver": SOLVERS[solver], "uncertainty": has_errors}
    return jax.device_get(ESTIMATORS[estimator](y, board, fs, **options))


def assert_same(found, expected, factor=1.0, roll=0):
    """Densities and errors, in dB down to 80 below the peak, and the flags."""
    least = 1e-8 * expected.psd.max()
    for name in ("psd", "stderr") if expected.stderr is not None else ("psd",):
        values = np.roll(getattr(found, name), -roll) / factor, getattr(expected, name)
        assert decibels(*(abs(value) + least for value in values)) < 0.05, name
    assert found.matched == expected.matched
    np.testing.assert_allclose(found.misfit, expected.misfit, 1e-2)
    if expected.stderr is not None:
        assert (np.roll(found.upper_limit, -roll) == expected.upper_limit).all()


@over(CASES)
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.MisfitWarning")  # the correlogram leaks
def test_scale_and_rate_change_only_the_units(case):
    assert_same(estimate(case, unit=2.0**-20), estimate(case), 2.0**-40)
    assert_same(faster := estimate(case, fs=1e9), estimate(case), 1e-9)
    np.testing.assert_allclose(faster.freqs, 1e9 * estimate(case).freqs)


# A skew or a converter's own noise does not move with the signal.
@over([case for case in CASES if case[2] == "Pattern"])
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.MisfitWarning")
def test_a_shift_by_whole_segments_rolls_the_result(case):
    plain = estimate(case)
    assert_same(estimate(case, shift=3), plain, roll=3 * len(plain.psd) // 7)


@over([case for case in CASES if case[0] not in SPARSE])
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.MisfitWarning")
def test_a_spectrum_integrates_to_the_records_power(case):
    assert abs(estimate(case).psd.mean() / np.mean(abs(X) ** 2) - 1) < 0.03
    np.testing.assert_allclose(estimate(case, fs=1e9).power(), estimate(case).psd.mean(), 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this record cannot tell")  # five channels never can
def test_a_calibration_scales_with_the_samples():
    errors = np.array([1, 0, -1, 0.5, -0.5])
    board = mc.Hardware(P13, 1 + errors / 10, errors[::-1] / 20, [3, -1, -2, 4j, 1], 1 + errors)
    x = with_density(1 + 100 * (abs(np.fft.fftfreq(13 * LONG) + 0.3) < 0.04), 0)
    y = mc.sample(x, board, key=KEY)
    plain, small = (mc.calibrate(unit * y, P13).hardware for unit in (1, 1e-6))
    for name, power in {"gain": 0, "skew": 0, "dc": 1, "noise": 2}.items():
        assert np.any(getattr(plain, name))
        found = getattr(small, name) * 1e6**power
        np.testing.assert_allclose(found, getattr(plain, name), 1e-3, 1e-6)


def crowded(generator, share, frequencies):
    """A sloping floor, and up to five bands 10 to 40 dB over it that fill this share."""
    count = generator.integers(1, 6)
    widths, gaps = (total * generator.dirichlet(np.ones(count)) for total in (share, 1 - share))
    place = (frequencies + generator.random()) % 1
    bands = zip(np.cumsum(widths + gaps), widths, generator.uniform(1, 4, count), strict=True)
    floor = 10 ** (0.3 * np.cos(2 * np.pi * place))
    return floor + sum(
        10**level * (end - width < place) * (place < end) for end, width, level in bands
    )


@pytest.mark.slow
@pytest.mark.parametrize("pattern", [P13, P51], ids=["P13", "P51"])
@pytest.mark.parametrize("share", [0.15, 0.35, 0.55])
def test_intervals_cover_however_crowded_the_band(pattern, share):
    generator, covered = np.random.default_rng(int(100 * share)), []
    for seed in range(8):
        density = crowded(generator, share, np.fft.fftfreq(pattern.period * LONG))
        y = kept(with_density(density, seed), pattern)
        low, high = mc.welch(y, pattern, solver=mc.ML(smoothing=1), uncertainty=True).interval()
        # Each bin's true mean, through the Hann window
        window = np.hanning(len(low) + 1)[:-1]
        kernel = abs(np.fft.fft(window, len(density))) ** 2
        seen = np.fft.ifft(np.fft.fft(density) * np.fft.fft(kernel / kernel.sum())).real
        truth = np.fft.fftshift(seen[:: len(density) // len(low)])
        covered.append(np.mean((low <= truth) & (truth <= high)))
    assert np.mean(covered) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.005, 0.03])
def test_the_length_for_a_band_narrower_than_a_segment_gives_the_error_asked_for(width):
    scene = mc.White() + mc.Bands([(0.22, 0.22 + width)], 1000)
    length = mc.required_length(scene, P13, 0.1, solver="ml")
    study = mc.simulate(KEY, scene, P13, length, 512, solver="ml")
    error = np.sqrt(study.mse.sum() / (scene.psd(13) ** 2).sum())
    assert abs(error / 0.1 - 1) < 4.5 / np.sqrt(2 * 512)


def test_no_length_averages_out_a_tones_random_amplitude():
    with pytest.raises(ValueError, match="no length reaches"):
        mc.required_length(mc.White() + mc.Tones([0.22], 100), P13, 0.05, solver="ml")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model does not fit")  # as the tone's sidelobes are coherent
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.LeakageWarning")
def test_a_tone_is_occupied_however_strong():
    time = np.arange(13 * LONG)
    x = with_density(np.ones(len(time)), 0) + 1e4 * np.exp(-2j * np.pi * 0.1234 * time)
    found = mc.welch(kept(x, P13), P13, nperseg=8, solver=mc.ML(smoothing=1), uncertainty=True)
    assert found.occupied(1e-2, floor=1)[found.psd.argmax()]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["nnls", "ml", "smoothed"])
def test_single_precision_samples_keep_it_beside_double(solver):
    y = kept(X - 50 * np.exp(2j * np.pi * 0.1234 * TIME), P7)
    single, double = (mc.welch(z, P7, solver=SOLVERS[solver]) for z in (y.astype("c8"), y))
    assert single.psd.dtype == np.float32
    np.testing.assert_allclose(single.psd, double.psd, 1e-2, 1e-2)


def test_a_traced_argument_that_would_be_refused_has_no_derivative():
    y = np.random.default_rng(0).normal(size=(3, 64))
    spectrum = mc.correlogram(y, P7)
    for figure in (
        lambda high: spectrum.power(0.1, high),
        lambda first: mc.welch(
            y, P7, window=jnp.ones(28).at[0].set(first), nperseg=4, solver="ls"
        ).psd.sum(),
    ):
        assert np.isnan(jax.jit(jax.value_and_grad(figure))(5.0)).all()
