"""SOMP, CLOMP and MUSIC, against literal versions that work on the snapshots."""

from functools import partial

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._estimate.solvers.sparse import description_length

from helpers import reference
from helpers.scenes import flat_segments, steering

FULL, GAPPY = mc.Pattern(40, [3, 4, 8, 9, 11, 19, 22, 31]), mc.Pattern(40, range(8))


def snapshots(y, pattern):
    turns = np.outer(pattern.offsets / pattern.period, np.fft.fftfreq(y.shape[-1]))
    return np.fft.fft(y, norm="ortho") * np.exp(-2j * np.pi * turns)


def somp(z, a, bands):
    support, residual = [], z
    for _ in range(bands):
        support.append(np.linalg.norm(a.conj().T @ residual, axis=1).argmax())
        residual = z - a[:, support] @ np.linalg.lstsq(a[:, support], z)[0]
    return support


def recursive_somp(z, a, bands):
    def residual(support):
        return np.linalg.norm(z - a[:, support] @ np.linalg.lstsq(a[:, support], z)[0])

    support = []
    for _ in range(bands):
        support.append(min(range(a.shape[1]), key=lambda segment: residual([*support, segment])))
    return support


def clomp(z, a, bands):
    """Try every segment, at the power that suits it best, in the Gaussian likelihood itself."""
    (channels, count), support = z.shape, []
    data = z @ z.conj().T / count
    model = np.trace(data).real / channels * np.eye(channels)

    def cost(segment):
        vector = a[:, segment]
        whitened = np.linalg.solve(model, vector)
        power = (whitened.conj() @ (data - model) @ whitened) / (vector.conj() @ whitened) ** 2
        tried = model + max(power.real, 0) * np.outer(vector, vector.conj())
        return np.linalg.slogdet(tried)[1] + np.trace(np.linalg.solve(tried, data)).real

    for step in range(bands):
        support.append(min(set(range(a.shape[1])) - set(support), key=cost))
        chosen, inverse = a[:, support], np.linalg.pinv(a[:, support])
        noise = np.trace(data - chosen @ inverse @ data).real / (channels - step - 1)
        powers = np.diag(inverse @ (data - noise * np.eye(channels)) @ inverse.conj().T).real
        model = (chosen * powers.clip(0)) @ chosen.conj().T + noise * np.eye(channels)
    return support


def music(z, a, bands):
    noise = np.linalg.svd(z)[0][:, bands:]
    return list(np.linalg.norm(noise.conj().T @ a, axis=0).argsort()[:bands])


def mdl(z):
    (channels, count), values = z.shape, np.linalg.svd(z, compute_uv=False) ** 2

    def length(k):
        ratio = np.exp(np.log(values[k:]).mean()) / values[k:].mean()
        return -count * (channels - k) * np.log(ratio) + k * (2 * channels - k) * np.log(count) / 2

    return min(range(channels), key=length)


@pytest.mark.parametrize("pattern", [FULL, GAPPY], ids=["all lags", "missing lags"])
@pytest.mark.parametrize(
    ("kind", "literal"),
    [
        (mc.SOMP, recursive_somp),
        (partial(mc.SOMP, recursive=False), somp),
        (mc.CLOMP, clomp),
        (mc.MUSIC, music),
    ],
)
def test_they_are_the_literal_ones(kind, literal, pattern):
    generator, orders = np.random.default_rng(0), set()
    for seed in range(12):
        levels = 1 + np.isin(np.arange(40), generator.integers(40, size=seed % 7)) * 6 * (1 + seed)
        y, a = flat_segments(pattern, levels, 101, seed), steering(pattern)
        z = snapshots(y, pattern)
        orders.add(mdl(z))
        for solver, bands in ((kind(1 + seed % 7), 1 + seed % 7), (kind(), mdl(z))):
            support = literal(z, a, bands)
            inverse = np.linalg.pinv(a[:, support])
            noise = (abs(z - a[:, support] @ inverse @ z) ** 2).sum() / 101 / (8 - bands)
            powers = (abs(inverse @ z) ** 2).mean(1) - noise * (abs(inverse) ** 2).sum(1)
            expected = np.zeros(40)
            expected[support] = 40 * powers.clip(0) + noise
            np.testing.assert_allclose(
                mc.correlogram(y, pattern, solver=solver).psd, expected, 1e-5
            )
    assert len(orders) > 3


@pytest.mark.parametrize("name", ["somp", "clomp", "music"])
@pytest.mark.card
def test_they_find_a_sparse_scene_at_any_scale_and_can_read_its_floor(float32, name):
    occupied = np.isin(np.arange(40), [5, 17, 30])
    y = flat_segments(FULL, 1 + 1e3 * occupied, 4001)
    records = np.stack([y, 1e-12 * y, flat_segments(FULL, 1.0 * occupied, 4001), 0 * y])
    found = jax.jit(lambda y: mc.correlogram(y, FULL, solver=name).psd)(records)
    np.testing.assert_array_equal(found > 0, [occupied] * 3 + [0 * occupied])
    filled = mc.correlogram(y, FULL, solver=getattr(mc, name.upper())(3, floor=True)).psd
    assert reference.decibels(filled, 1 + 1e3 * occupied) < 0.3


def test_mdl_is_wax_and_kailaths_near_its_decisions():
    z = reference.noise(0, 200, 8, 50) * np.geomspace(1, 3, 8)[:, None]
    found = jax.vmap(description_length, (0, None))(z @ z.conj().mT / 50, 50.0)
    np.testing.assert_array_equal(found, [mdl(one) for one in z])
    assert len(set(found.tolist())) > 2


def test_a_study_in_which_they_find_nothing_is_no_underflow():
    study = mc.simulate(
        jax.random.key(0), mc.White(), FULL, 2000, 8, solver="somp", engine="wishart"
    )
    assert not study.mean.any()


def test_more_bands_than_they_can_find_is_said():
    with pytest.warns(RuntimeWarning, match="at most 7 bands with 8 channels"):
        found = mc.correlogram(flat_segments(FULL, np.ones(40), 101), FULL, solver=mc.MUSIC(16))
    assert (found.psd > 0).sum() == 7
    with pytest.raises(ValueError, match="whole number"):
        mc.SOMP(1.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.ShortRecordWarning")
def test_clomp_has_its_published_rate(float32):
    """Ollila's test: 256 Gaussian atoms, 16 rows, 16 snapshots, and sources 6 to 2 dB up."""
    trials, generator = 400, np.random.default_rng(0)
    atoms = reference.noise(1, trials, 16, 256)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    support = generator.random((trials, 256)).argsort()[:, :4]
    sources = reference.noise(2, trials, 4, 16) * 10 ** (np.array([[6], [5], [4], [2]]) / 20)
    y = np.take_along_axis(atoms, support[:, None], 2) @ sources + reference.noise(
        3, trials, 16, 16
    )

    def found(y, atoms):
        board = mc.Hardware(mc.Mixer(atoms), noise=2)  # the power of `reference.noise`
        return mc.correlogram(y, board, solver=mc.CLOMP(4)).psd > 0

    chosen = np.asarray(jax.jit(jax.vmap(found))(y, atoms))
    rate = np.take_along_axis(chosen, support, 1).all(1).mean()
    assert abs(rate - 0.65) < 3 * np.sqrt(0.65 * 0.35 / trials)


def test_a_sweep_scores_their_floor_and_a_statistic_still_sees_the_support():
    scene, pattern = mc.Bands.from_segments(np.eye(7)[4]), mc.Pattern(7, [0, 1, 3])
    table = mc.sweep(
        jax.random.key(0), scene, pattern, 2000, 64, noise=mc.White(), engine="wishart",
        solver=mc.MUSIC(1), statistic=lambda psd: (psd > 0).sum(),
    )  # fmt: skip
    assert table["nmse"] < 0.01  # zeros for the floor would give 0.6
    assert table["statistic"] == 1
