"""Detection over patterns and lengths, uncertain noise, and the bound of a sweep."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import mcjax as mc

from helpers.sizes import M7, P7

KEY, TRIALS = jax.random.key(0), 512
BAND = mc.Bands.from_segments(np.eye(7)[4])
WISHART = {"noise": mc.White(), "engine": "wishart", "false_alarm": 0.1}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the Wishart engine")]


def rows(table, **settings):
    chosen = np.all([table[name] == value for name, value in settings.items()], 0)
    return {name: column[chosen] for name, column in table.items()}


def test_a_row_of_a_detections_lists_is_that_detection_alone(tmp_path):
    options = WISHART | {"levels": [0.3, 1], "checkpoint": tmp_path / "run.npz"}
    table = mc.detection(KEY, BAND, [P7, M7], [101, 1001], TRIALS, **options).table
    assert len(table["level"]) == 2 * 2 * 2 * 2
    np.testing.assert_equal(mc.io.load_run(options.pop("checkpoint")).table, table)
    alone = mc.detection(KEY, BAND, M7, 101, TRIALS, **options).table
    np.testing.assert_equal(rows(table, pattern="mixer, 4 of 7", length=101), alone)
    assert ({*alone["channels"]}, {*alone["ratio"]}) == ({4}, {4 / 7})


@cache
def at_the_wall(floor):
    """Levels a tenth either side of Tandra and Sahai's wall for 1 dB, and one far beneath it."""
    rho = 10**0.1
    levels = (rho**2 - 1) / rho * np.array([0.1, 0.9, 1.1])
    options = WISHART | {"levels": levels, "noise_uncertainty": 1, "floor": floor}
    return mc.detection(KEY, BAND, P7, [1001, 99_999], 4 * TRIALS, **options).table


def test_the_snr_wall_is_where_tandra_and_sahai_put_it():
    table = at_the_wall("known")
    np.testing.assert_allclose(rows(table, length=99_999)["detection"], [0, 0, 1] * 2, atol=0.002)
    # In a shorter record the full rate has the gamma law, at the two ends of the noise's range.
    short, rho = rows(table, length=1001, detector="full rate"), 10**0.1
    threshold = stats.gamma(1001, scale=rho / 1001).isf(0.1)
    expected = stats.gamma(1001, scale=(short["level"] + 1 / rho) / 1001).sf(threshold)
    assert (abs(short["detection"] - expected) <= short["upper"] - short["lower"]).all()
    assert 0.3 < expected[-1] < 0.7


def test_a_measured_floor_passes_the_wall():
    table = at_the_wall("measured")
    assert (rows(table, length=99_999)["detection"] > 0.99).all()
    # The band over the other six segments has the F law, and the louder noise is the worse end.
    short, law = rows(table, length=1001, detector="full rate"), stats.f(2002, 6 * 2002)
    expected = law.sf(law.isf(0.1) / (1 + short["level"] / 10**0.1))
    assert (abs(short["detection"] - expected) <= short["upper"] - short["lower"]).all()
    assert 0.3 < expected[0] < 0.7


def test_a_measured_floor_holds_at_a_rare_false_alarm_rate():
    options = WISHART | {"false_alarm": 1e-6, "floor": "measured", "noise_uncertainty": 1}
    table = rows(mc.detection(KEY, BAND, P7, 1001, TRIALS, **options).table, detector="full rate")
    assert stats.f(2002, 6 * 2002).sf(table["threshold"]) == pytest.approx(1e-6, 0.2)


@pytest.mark.parametrize("per_segment", [False, True])
def test_a_measured_floor_ignores_the_noises_power_and_finds_a_strong_band(per_segment):
    options = {"noise": mc.White(), "floor": "measured", "per_segment": per_segment}
    options |= {
        "levels": 1e3 ** (not per_segment) * 5,
        "false_alarm": 0.1,
        "solver": ["ls", "somp"],
    }
    found = mc.detection(KEY, BAND, P7, 101, TRIALS, noise_uncertainty=1, **options).table
    assert (found["detection"] > 0.98).all()
    # The full rate's threshold is near 1.1 or 1.14. A known floor would put it at 1.42.
    assert 1.05 < found["threshold"][-1] < 1.2


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (BAND, {"floor": "cfar"}, "'known' or 'measured'"),
        (BAND, {"noise_uncertainty": -1}, "zero or more"),
        (mc.White(), {"floor": "measured"}, "outside the signal's band"),
        (
            mc.Bands.from_segments(np.arange(7.0) % 4),
            {"floor": "measured", "per_segment": True},
            "half of them",
        ),
    ],
)
def test_a_floor_that_cannot_be_had_is_refused(signal, options, message):
    with pytest.raises(ValueError, match=message):
        mc.detection(KEY, signal, P7, 101, TRIALS, noise=mc.White(), **options)


def test_the_bound_is_that_of_each_row_and_the_likelihood_reaches_it(tmp_path):
    gappy = mc.Pattern(7, [0, 1, 2])
    table = mc.sweep(
        KEY, 7 * BAND, [P7, gappy], [1001, 99_999], TRIALS, levels=[1, 10], noise=mc.White(),
        solver=["nnls", "ml"], bound=True, engine="wishart", checkpoint=tmp_path / "run.npz",
    )  # fmt: skip
    np.testing.assert_equal(dict(mc.io.load_run(tmp_path / "run.npz")), dict(table))
    assert table.is_snr
    assert np.isinf(rows(table, pattern="3 of 7 #1")["bound"]).all()
    likelihood = rows(table, pattern="3 of 7 #0", solver="ml")
    for level, length, bound in zip(
        *map(likelihood.get, ("level", "length", "bound")), strict=True
    ):
        scene = 7 * level * BAND + mc.White()
        expected = mc.cramer_rao(scene, P7, length).sum() / (scene.psd(7) ** 2).sum()
        np.testing.assert_allclose(bound, expected, 1e-9)
    assert (abs(likelihood["nmse"] - likelihood["bound"]) < 4 * likelihood["nmse_stderr"]).all()


def test_the_bound_of_scenes_that_vary_is_their_mean():
    signal = mc.Faded(mc.RandomBands([1, 2], 1 / 7, 10, on_grid=True))
    table = mc.sweep(KEY, signal, P7, 101, 300, noise=mc.White(), bound=True, keep=True)
    truths, steering = np.asarray(table.studies[0].truths), np.asarray(P7.steering())
    models = (steering * truths[:, None]) @ steering.conj().T
    fishers = 101 * abs(steering.conj().T @ np.linalg.solve(models, steering[None])) ** 2
    each = np.trace(np.linalg.inv(fishers), axis1=1, axis2=2) / (truths**2).sum(1)
    assert table["bound"] == pytest.approx(each.mean(), 1e-9)
    assert not table.is_snr
    with pytest.raises(ValueError, match="Gaussian"):
        mc.sweep(KEY, mc.Faded(mc.PSK(0.2, 0.05)), P7, 101, 8, noise=mc.White(), bound=True)


def test_the_bound_reaches_past_the_range_of_float32(float32):
    table = mc.sweep(KEY, mc.Faded(BAND), P7, 101, 300, noise=mc.White(), levels=1e6, bound=True)
    # So strong a band is known as well as 101 of its own samples would tell.
    np.testing.assert_allclose(table["bound"], 1 / 101, 0.01)


def test_a_detector_is_not_told_how_its_signal_has_faded():
    wide, options = mc.Bands.from_segments([0, 1, 1, 9, 1, 1, 1]), {"noise": mc.White()}
    faded, plain = (
        mc.detection(KEY, each, P7, 101, TRIALS, false_alarm=0.1, **options).table["threshold"][0]
        for each in (mc.Faded(wide, taps=16), wide)
    )
    assert faded == pytest.approx(plain, 0.015)  # following the fades would sum fewer bins
