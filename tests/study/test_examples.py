"""Labelled batches: they are a study's trials, their labels are right, and they have gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax as mc
from mcjax._signals import Schedule, quickest_draw
from mcjax._signals.flat_scenes import FlatSceneDraw

from helpers.reference import decibels
from helpers.registries import LENGTH, SIGNALS
from helpers.sizes import COMPLEX_M7, M7, P7, P8

KEY, COUNT, NOISE = jax.random.key(0), 512, mc.White()
WHOLE = mc.RandomBands([1, 2], 1 / 7, [10, 1e4], on_grid=True)
EVERY = mc.Pattern(7, range(7))
slow = pytest.mark.slow


def expected(steering, truth):
    return np.einsum("ak,...k,bk->...ab", steering, truth, np.conj(steering)) / truth.shape[-1]


def check_wishart(batch, sampler, length):
    """Whitened by its label's covariance, each has the entries of a white Wishart matrix."""
    model = expected(np.asarray(sampler.steering()), np.asarray(batch.truth))
    whiten = np.linalg.inv(np.linalg.cholesky(model))
    white = whiten @ np.asarray(batch.covariance) @ whiten.conj().mT
    powers = length * np.einsum("naa->na", white).real.ravel()
    assert stats.kstest(powers, stats.gamma(length).cdf).pvalue > 1e-4
    across = length * abs(white[:, 1:, 0]) ** 2
    assert abs(across.mean() - 1) < 4.5 * across.std() / across.size**0.5


@slow
@pytest.mark.parametrize("name", SIGNALS)
def test_the_labels_are_those_of_the_samples(name):
    model = SIGNALS[name]
    noise = mc.White(0.01, real=model.real)
    batch = jax.device_get(mc.examples(KEY, model, EVERY, LENGTH, COUNT, noise))
    # A windowed periodogram of each whole record, summed over each segment
    window = np.hanning(7 * LENGTH + 2)[1:-1]
    bins = np.fft.fftshift(np.fft.fft(batch.samples.mT.reshape(COUNT, -1) * window), -1)
    found = (abs(bins) ** 2).reshape(COUNT, 7, LENGTH).mean(-1) / (window**2).sum()

    # Each label is judged by its own record, so another example's would fail.
    is_clear = batch.truth > 0.2 * batch.truth.max(1, keepdims=True)
    ratios = np.mean(found / batch.truth, 1, where=is_clear)
    assert abs(ratios.mean() - 1) < 0.02 + 4.5 * ratios.std() / COUNT**0.5
    assert np.array_equal(batch.occupied, batch.truth > 0.01 * (1 + 1e-12))
    # The window spills a little into the segments beside a band.
    is_far = ~(batch.occupied | np.roll(batch.occupied, 1, 1) | np.roll(batch.occupied, -1, 1))
    assert not is_far.any() or decibels(found[is_far].mean(), 0.01) < 0.2


@slow
@pytest.mark.parametrize(
    ("engine", "sampler", "length"),
    [
        ("wishart", P7, 10**12 + 1),
        ("wishart", COMPLEX_M7, LENGTH),
        ("direct", COMPLEX_M7, 1000),
        ("direct", P7, 1000),
    ],
    ids=str,
)
def test_scenes_of_whole_segments_have_the_covariances_of_their_labels(engine, sampler, length):
    # A pattern's record leaks, so there the bands are only 10 dB up.
    leaks = engine == "direct" and sampler is P7
    scenes = mc.Faded(WHOLE / 1000 if leaks else WHOLE, rice=3)
    batch = mc.examples(KEY, scenes, sampler, length, COUNT, NOISE, engine=engine)
    check_wishart(batch, sampler, length)
    assert (batch.samples is None) == (engine == "wishart")
    if engine == "direct":
        schedule = Schedule.of(sampler._front_end(), length)
        assert isinstance(quickest_draw(scenes + NOISE, schedule), FlatSceneDraw)


@slow
def test_whole_segments_leak_through_a_pattern_as_the_theory_says():
    # Every scene is the same, and its first segment lies at both ends of the band.
    same = mc.RandomBands(3, 1 / 8, 1e4, on_grid=True, segments=[0, 3, 4]) + NOISE
    every = mc.Pattern(8, range(8))
    assert isinstance(quickest_draw(same, Schedule.on(every._geometry, 2000)), FlatSceneDraw)
    study = mc.simulate(KEY, same, every, 2000, COUNT)
    exact = mc.moments(same.scene(KEY), every, 2000, covariance=False)
    assert exact.mean[1] > 3 * exact.truth[1]
    assert (abs(study.mean - exact.mean) < 0.05 * abs(exact.bias) + 4.5 * study.mean_stderr).all()


@slow
def test_the_wishart_engine_takes_bands_that_cut_segments_anywhere():
    scenes = mc.Faded(mc.RandomBands(2, 0.1, [30, 1e4]))
    batch = mc.examples(KEY, scenes, COMPLEX_M7, 10**9 + 1, 16, NOISE, engine="wishart")
    model = expected(np.asarray(COMPLEX_M7.matrix), np.asarray(batch.truth))
    assert abs(np.linalg.eigvals(np.linalg.solve(model, batch.covariance)) - 1).max() < 1e-3


@slow
def test_a_network_shares_each_scene_and_fades_apart_with_the_wishart_engine():
    batch = mc.examples(
        KEY, mc.Faded(WHOLE), mc.Network([EVERY] * 2), 10**9 + 1, 16, NOISE, engine="wishart"
    )
    steering = np.asarray(EVERY.steering())
    psd = np.einsum("ak,nsab,bk->nsk", steering.conj(), batch.covariance, steering).real / 7
    assert decibels(psd.mean(1), batch.truth) < 0.01
    assert np.array_equal(psd > 1.001, np.stack([batch.occupied] * 2, 1))
    assert decibels(psd[:, 0], psd[:, 1]) > 3


def test_a_weak_band_counts_as_occupied_and_an_interferer_does_not():
    bands = mc.Bands.from_segments([0, 1e9, 0, 0, 1, 0, 0])
    interferer = mc.Bands.from_segments([0, 0, 0, 0, 0, 0, 50])
    for noise in (None, NOISE + interferer):
        batch = mc.examples(KEY, bands, P7, LENGTH, 2, noise, engine="wishart")
        assert np.flatnonzero(batch.occupied[1]).tolist() == [1, 4]
    np.testing.assert_allclose(batch.truth[1], [1, 1e9 + 1, 1, 1, 2, 1, 51])


def test_in_float32_no_sliver_of_a_segment_counts(float32):
    scenes = mc.RandomBands(6, 1 / 40, on_grid=True)
    labels = jax.jit(lambda key: mc.examples(key, scenes, mc.Pattern(40, [0, 1]), 9, 2048).occupied)
    assert (labels(KEY).sum(1) == 6).all()


@slow
def test_a_function_has_labels_only_if_it_returns_its_psd():
    def stated(key):
        return WHOLE.draw(key, 7 * LENGTH), WHOLE.scene(key).psd(7)

    batch = mc.examples(KEY, stated, P7, LENGTH, 4, NOISE)
    study = mc.simulate(KEY, stated + NOISE, P7, LENGTH, 4, keep=True)
    assert decibels(batch.truth, study.truths) < 1e-9
    assert np.array_equal(batch.occupied, batch.truth > 2)
    bare = mc.examples(KEY, lambda key: stated(key)[0], P7, LENGTH, 4, NOISE)
    assert (bare.truth, bare.occupied) == (None, None)
    beside = mc.examples(KEY, WHOLE, P7, LENGTH, 4, lambda key: NOISE.draw(key, 7 * LENGTH))
    assert beside.truth is None
    assert np.array_equal(beside.occupied, mc.examples(KEY, WHOLE, P7, LENGTH, 4).occupied)


@slow
def test_an_example_depends_on_its_key_and_place_alone():
    def draw(key, count):
        return mc.examples(key, WHOLE, P7, 4000, count, NOISE)

    keys = jax.random.split(KEY)
    _, scanned = jax.lax.scan(lambda _, key: (None, draw(key, 3)), None, keys)
    for found, usual in zip(scanned, draw(keys[1], 5), strict=True):
        np.testing.assert_allclose(found[1], usual[:3], 1e-9, 1e-9)


@slow
def test_under_jit_only_what_is_used_is_computed():
    def transforms(field):
        draw = jax.jit(lambda key: getattr(mc.examples(key, WHOLE, P7, 1000, 4, NOISE), field))
        return draw.lower(KEY).compile().as_text().count(" fft(")

    # One draws the samples, and one aligns them.
    assert [*map(transforms, ("occupied", "samples", "covariance"))] == [0, 1, 2]


def times_of(values):
    return mc.Hardware.from_times(7, values)


def gains_of(values):
    return mc.Hardware(P7, noise=0.5).trainable("gain")[1]({"gain": values})


def chips_of(values):
    return M7.trainable("chips")[1]({"chips": values.reshape(4, 7)}, 0.5)


@slow
@pytest.mark.parametrize("engine", ["direct", "wishart"])
@pytest.mark.parametrize(
    ("sampler", "start"),
    [
        # On the two sides of a difference, these round to other offsets.
        (times_of, np.array([0.5, 3.0, 6.5])),
        (gains_of, np.array([-0.2, 0, 0.3])),
        (chips_of, np.sin(np.arange(28.0))),
    ],
    ids=["times", "gains", "chips"],
)
def test_gradients_match_finite_differences(sampler, start, engine):
    @jax.jit
    @jax.value_and_grad
    def loss(values):
        scenes = mc.RandomBands(2, 1 / 7, [3, 10], power=values[-1], on_grid=True)
        batch = mc.examples(KEY, scenes, sampler(values[:-1]), LENGTH, 4, NOISE, engine=engine)
        leaves = (leaf.ravel().astype(complex) for leaf in jax.tree.leaves(batch[:3]))
        return sum(jnp.vdot(np.exp(1j * np.arange(len(leaf)) ** 2), leaf).real for leaf in leaves)

    values = np.append(start, 2.0)
    steps = 1e-6 * np.eye(len(values))
    differences = [(loss(values + step)[0] - loss(values - step)[0]) / 2e-6 for step in steps]
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(loss(values)[1], differences, 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": 0}, "count must be at least 1"),
        ({"count": (4, 4)}, "count must be a whole number"),
        ({"length": 2.5}, "length must be a whole number"),
        ({"key": jax.random.split(KEY)}, "one random key"),
        ({"noise": 0.1}, "noise must be a model"),
        ({"signal": lambda key: jnp.zeros((2, 455))}, r"its shape is \(2, 455\)"),
        ({"sampler": np.eye(3)}, "must be a Pattern"),
        ({"sampler": jax.tree.map(lambda x: np.stack([x, x]), M7)}, "a stack of mixers"),
        ({"assume": P8}, "assume has"),
        ({"engine": "fast"}, "unknown engine"),
        ({"signal": SIGNALS["PSK"], "engine": "wishart"}, "use engine='direct'"),
        ({"sampler": mc.Hardware(P7, bits=4)}, "no full_scale"),
        ({"length": 10**6, "count": 10**7}, "this batch.*smaller count"),
    ],
)
def test_bad_input_is_refused(changes, message):
    usual = {"key": KEY, "signal": WHOLE, "sampler": P7, "length": LENGTH, "count": 4}
    with pytest.raises(ValueError, match=message):
        mc.examples(**usual | changes)


@pytest.mark.parametrize("name", ["length", "count"])
def test_a_traced_size_is_refused(name):
    def draw(size):
        return mc.examples(KEY, WHOLE, P7, **{"length": LENGTH, "count": 4, name: size})

    with pytest.raises(ValueError, match=f"{name} fixes a shape"):
        jax.jit(draw)(4)
