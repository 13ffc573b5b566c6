"""A board's samples, and the estimators' correction for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.reference import decibels

KEY = jax.random.key(0)
ODD, EVEN = mc.Pattern(13, [1, 2, 4, 7, 10]), mc.Pattern(12, [0, 1, 3, 7, 8])
GAIN = np.array([1.1, 0.8, -1.0, 0.9, 1.3]) * np.exp(0.3j * np.arange(5))
SKEW, DC = np.array([-1.8, 0.3, 0.1, -0.35, 2.45]), np.array([3, -2, 0, 1j, 5])
FAR = SKEW + np.array([0, 40, -27, 0, 3]) * 156  # whole periods of both patterns
LENGTH = 8000


def board(pattern, skew=SKEW, **flaws):
    return mc.Hardware(pattern, GAIN, skew, DC, **flaws)


def scene(pattern):
    """50 dB over the floor, against the upper end of the band. The record is periodic."""
    n = pattern.period * LENGTH
    f = np.fft.fftfreq(n)
    density = 1 + 1e5 * (f > 0.47) + 30 * (abs(f + 0.2) < 0.03)
    return np.fft.ifft(reference.noise(1, n) * np.sqrt(density / 2), norm="ortho")


def full_rate(x, nperseg):
    return mc.welch(x[None], mc.Pattern(1, [0]), nperseg=nperseg).psd


@pytest.mark.parametrize(
    ("samples", "real"), [(260, False), (260, True), (273, False), (267, False)]
)
def test_sample_reads_sinusoids_at_the_true_times(samples, real):
    cycles = np.array([[-(samples // 2) + real], [-71], [3], [(samples - 1) // 2]])

    def x(t):
        waves = np.exp(2j * np.pi * (cycles / samples * t.ravel() + cycles**2 / 7)).sum(0)
        return (waves.real if real else waves).reshape(t.shape)

    times = (ODD.offsets + FAR)[:, None] + 13 * np.arange(samples // 13)
    y = mc.sample(x(np.arange(samples)), board(ODD, FAR))
    np.testing.assert_allclose(y, GAIN[:, None] * x(times) + DC[:, None], atol=1e-9)


def test_jitter_and_noise_have_the_sizes_asked_for():
    sizes, n = np.array([0, 0.01, 0.1, 0.3, 1.5]), 13 * 4000
    tone = np.exp(2j * np.pi * np.arange(n) / 50)
    both = np.stack([tone, tone])
    y = mc.sample(both, mc.Hardware(ODD, skew=0.2, jitter=sizes), key=KEY)
    late = np.angle(y / mc.sample(both, ODD)) * 50 / (2 * np.pi)
    np.testing.assert_allclose(abs(y), 1, atol=1e-9)
    np.testing.assert_allclose(late[0].std(-1), sizes, rtol=4 / np.sqrt(8000), atol=1e-9)
    assert (abs(late[0].mean(-1) - 0.2) < 4 * sizes / np.sqrt(4000) + 1e-9).all()
    assert abs(np.corrcoef(late[:, 4])[0, 1]) < 4 / np.sqrt(4000)  # records draw apart
    for silence in (np.zeros(n), np.zeros(n, complex)):
        y = mc.sample(silence, mc.Hardware(ODD, gain=3, noise=sizes), key=KEY)
        assert y.dtype == silence.dtype
        np.testing.assert_allclose((abs(y) ** 2).mean(-1), sizes, rtol=4 * np.sqrt(2 / 4000))


def test_the_quantiser_rounds_and_clips_down_to_one_bit():
    x = np.repeat([-9, -1.2, -0.1, 0.1, 0.7, 1.9, 9], 2)
    converter = mc.Hardware(mc.Pattern(2, [0, 1]), bits=[1, 3], full_scale=2)
    expected = np.array([[-1, -1, -1, 1, 1, 1, 1], [-1.75, -1.25, -0.25, 0.25, 0.75, 1.75, 1.75]])
    np.testing.assert_array_equal(mc.sample(x, converter), expected)
    np.testing.assert_array_equal(mc.sample(x - 1j * x, converter), expected * (1 - 1j))
    with pytest.warns(RuntimeWarning, match="71% .* outermost levels"):
        mc.correlogram(mc.sample(x, converter), converter)


@pytest.mark.parametrize("pattern", [ODD, EVEN], ids=["odd", "even"])
def test_a_perfect_board_gives_its_patterns_results(pattern):
    signal, perfect = mc.White() + mc.Filtered([1, 0.9j], 100), mc.Hardware(pattern)
    x = signal.draw(KEY, pattern.period * 200)
    y = mc.sample(x, pattern)
    np.testing.assert_array_equal(mc.sample(x, perfect), y)
    calls = [
        lambda p: mc.sample(x, p),
        lambda p: mc.correlogram(y, p, 1, mc.Lagrange(4), "classic").psd,
        lambda p: mc.welch(y, p, nperseg=4, solver="ml").psd,
        lambda p: mc.cramer_rao(signal, p, 200),
        lambda p: (p.cost, p.lag_counts),
    ]
    for call in calls:
        # Traced, a board cannot be seen to be perfect, and takes the general way.
        for found in (call(perfect), jax.jit(call)(perfect)):
            jax.tree.map(
                lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-5), found, call(pattern)
            )
    for theory in (mc.moments, lambda *setting: mc.simulate(KEY, *setting, 8)):
        np.testing.assert_array_equal(*(theory(signal, p, 20).variance for p in (pattern, perfect)))


@pytest.mark.parametrize("solver", ["ls", "classic"])
@pytest.mark.parametrize("pattern", [ODD, EVEN], ids=["odd", "even"])
def test_correlogram_equals_the_literal_pseudoinverse(pattern, solver):
    y, times = reference.noise(0, 5, 30), pattern.offsets + SKEW
    covariance = reference.covariance((y - DC[:, None]) / GAIN[:, None], pattern.period, times)
    covariance -= np.diag(0.5 / abs(GAIN) ** 2)
    expected = np.einsum(
        "lab,ba->l", reference.board_forms(pattern.period, times, solver), covariance
    )
    with pytest.warns(RuntimeWarning, match="does not fit"):  # no such board took these samples
        found = mc.correlogram(y, board(pattern, noise=0.5), solver=solver)
    np.testing.assert_allclose(found.psd, expected.real, atol=1e-4)


@pytest.mark.parametrize("pattern", [ODD, EVEN], ids=["odd", "even"])
def test_the_likelihood_sees_the_floor_through_any_board(pattern):
    x, real = (
        scene(pattern),
        board(pattern, SKEW + np.array([0, 4, -2, 0, 3]) * pattern.period, noise=0.05),
    )
    y, solver = mc.sample(x, real, key=KEY), mc.ML(smoothing=1)
    found = mc.welch(y, real, nperseg=8, solver=solver, uncertainty=True)
    truth = full_rate(x, 8 * pattern.period)
    assert truth.max() / truth.min() > 1e5
    assert found.matched
    assert decibels(found.psd, truth) < 4  # a perfect sampler's worst bin is 2 to 3 dB out
    assert np.median(abs(10 * np.log10(found.psd / truth))) < 0.5
    with pytest.warns(RuntimeWarning, match="does not fit.*calibrate"):
        assert decibels(mc.welch(y, pattern, nperseg=8, solver=solver).psd, truth) > 30


@pytest.mark.parametrize("solver", ["ls", "nnls", "ml"])
def test_the_halves_of_the_first_segment_are_told_apart(solver):
    """Each DFT bin of the channels holds one tone, so the answer has no sampling error."""
    n, segments = 12 * 64, np.append(np.arange(-5, 6), [-6, 6])
    bins = 64 * segments + np.append(np.arange(11), [20, -20])
    levels = np.append(np.geomspace(1, 30, 11), [2, 1e4])
    x = np.sqrt(levels / 12) @ np.exp(2j * np.pi * np.outer(bins, np.arange(n)) / n)
    found = mc.correlogram(mc.sample(x, board(EVEN)), board(EVEN), solver=solver)
    assert decibels(found.psd, np.append(levels[-2:].sum(), levels[:-2])) < 0.01


@pytest.mark.parametrize("kind", ["welch", "correlogram"])
def test_streams_take_skews_of_many_periods(kind):
    far = board(ODD, SKEW + 13 * np.array([0, 40, -7, 0, 3]), noise=0.3)
    y = mc.sample(mc.Filtered([1, 0.9j]).draw(KEY, 13 * 300), far, key=KEY)
    if kind == "welch":
        stream, whole = mc.WelchStream(far, nperseg=4), mc.welch(y, far, nperseg=4)
        np.testing.assert_allclose(jax.jit(lambda b: mc.welch(y, b, nperseg=4))(far).psd, whole.psd)
    else:
        stream, whole = (
            mc.CorrelogramStream(far, delay=mc.Sinc(8)),
            mc.correlogram(y, far, 1, mc.Sinc(8)),
        )
        assert np.isnan(jax.jit(lambda b: mc.correlogram(y, b))(far).psd).all()
    state = stream.init()
    for block in np.split(y, 10, axis=-1):
        state = stream.update(state, block)
    np.testing.assert_allclose(stream.finish(state).psd, whole.psd, atol=1e-9)


def test_standard_errors_match_the_scatter_on_a_board():
    real, trials = mc.Hardware(EVEN, abs(GAIN), SKEW, noise=0.5), 600
    y = mc.sample(np.random.default_rng(0).normal(size=(trials, 12 * 400)), real, key=KEY)
    for found in (
        mc.correlogram(y, real, uncertainty=True),
        mc.welch(y, real, nperseg=4, uncertainty=True),
    ):
        deviation = found.psd.std(0)
        assert abs(np.sqrt((found.stderr**2).mean(0)) / deviation - 1).max() < 4.5 / np.sqrt(
            2 * trials
        )
        assert abs((found.psd.mean(0) - 1) / deviation).max() < 4.5 / np.sqrt(trials)


def test_a_users_solver_is_given_the_true_times():
    class Beams(mc.Solver):
        def solve(self, covariance, pattern, count):
            segments = jnp.arange(pattern.period) - pattern.period // 2
            a = jnp.exp(2j * jnp.pi * jnp.outer(pattern.offsets, segments) / pattern.period)
            beams = jnp.einsum("ak,...ab,bk->...k", a.conj(), covariance, a).real
            return beams / pattern.channels**2, jnp.ones(covariance.shape[:-2], bool)

    tone = np.exp(2j * np.pi * (25 / 52) * np.arange(13 * 32))
    y = mc.sample(tone, board(ODD))
    assert mc.correlogram(y, board(ODD), solver=Beams()).psd[12] == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="does not fall to zero"):
        found = mc.welch(y, board(ODD), nperseg=4, window="boxcar", solver=Beams())
    assert (found.psd[51], found.freqs[51]) == pytest.approx((4, 25 / 52))
    with pytest.raises(ValueError, match="two steering vectors, and Beams"):
        mc.correlogram(y, board(EVEN), solver=Beams())


def test_boards_stack_and_differentiate(float32):
    spread = mc.Tolerances(ODD, gain=0.03, skew=0.05, dc=0.2 + 0.1j, phase=0.02)
    boards = jax.vmap(spread.draw)(jax.random.split(KEY, 2000))
    logs = jnp.log(boards.gain)
    found = [x.std() for x in (logs.real, boards.skew, boards.dc.real, boards.dc.imag, logs.imag)]
    np.testing.assert_allclose(found, [0.03, 0.05, 0.2, 0.1, 0.02], rtol=4 / np.sqrt(2e4))
    x = mc.Filtered([1, 0.9j]).draw(KEY, 13 * 40)

    def level(board):
        return mc.correlogram(mc.sample(x, board), ODD).psd[3]

    two, one = (jax.tree.map(lambda leaf, part=part: leaf[part], boards) for part in (slice(2), 1))
    assert jax.vmap(level)(two)[1] == pytest.approx(float(level(one)), rel=1e-4)
    assert jax.grad(level)(one).skew.dtype == np.float32
    with pytest.raises(ValueError, match="stack of boards"):
        level(two)


@pytest.mark.parametrize("solver", ["ls", "ml"])
def test_gradients_in_gain_and_skew_match_finite_differences(solver):
    x, direction = mc.Filtered([1, 0.9j]).draw(KEY, 12 * 200), reference.noise(2, 5)

    @jax.jit
    @jax.value_and_grad
    def level(step):
        real = board(EVEN).replace(gain=GAIN + step * direction, skew=SKEW + step * direction.real)
        believed = real.replace(skew=SKEW + step * direction.imag)
        return mc.correlogram(mc.sample(x, real), believed, solver=solver).psd @ np.arange(
            12.0, 0, -1
        )

    assert level(0.0)[1] == pytest.approx(float(level(1e-5)[0] - level(-1e-5)[0]) / 2e-5, rel=1e-4)


@pytest.mark.parametrize(
    ("flaws", "message"),
    [
        ({"gain": [1, 1]}, "gain must be one number, or one for each of 5 channels"),
        ({"bits": [8, 8]}, "bits must be one number, or one for each of 5"),
        ({"gain": [1, 1, 0, 1, 1]}, "gain is zero in channel 2"),
        ({"gain": np.inf}, "gain must be finite"),
        ({"skew": 1j}, "skew must be real"),
        ({"skew": 1e12}, "skew is in Nyquist samples"),
        ({"noise": -1}, "noise must be zero or more"),
        ({"jitter": -1}, "jitter must be zero or more"),
        ({"bits": 0}, "bits must be at least 1"),
        ({"bits": 8, "full_scale": 0}, "full_scale must be positive"),
        ({"noise": 1}, "has noise, so sample needs key"),
        ({"jitter": 0.1}, "has jitter, so sample needs key"),
        ({"skew": [1, 0, 0, 0, 0]}, "singular: channels 0 and 1 coincide"),
        ({"skew": [-1, -1, -2, -4, -6]}, "singular: they leave a lag unseen"),
        ({"skew": [0, 0, 0, 0, 1300]}, "too short: the board's skews are 100 periods apart"),
    ],
)
def test_bad_boards_are_refused_by_name(flaws, message):
    def estimate(board):
        return mc.correlogram(mc.sample(np.ones(13 * 40), board), board)

    with pytest.raises(ValueError, match=message):
        estimate(mc.Hardware(ODD, **flaws))


def test_bad_traced_boards_give_nan():
    def estimate(gain, skew, noise):
        real = mc.Hardware(ODD, gain, skew, noise=noise)
        return mc.correlogram(mc.sample(np.arange(52.0), real), real).psd

    zeros, estimate = np.zeros(5), jax.jit(estimate)
    assert np.isfinite(estimate(1.0, zeros, 0.0)).all()
    for flaws in (
        (0.0, zeros, 0.0),
        (1.0, np.eye(5)[0], 0.0),
        (1.0, zeros, 1.0),
        (1.0, zeros, -1.0),
    ):
        assert np.isnan(estimate(*flaws)).all()
