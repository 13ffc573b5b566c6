"""Samplers that an optimiser moves: times that cross offsets, and mixers that harden to signs."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import mcjax as mc

from helpers.sizes import CHIPS, COMPLEX_M7, M7, P7

RNG = np.random.default_rng(0)
WIDE = mc.Mixer.from_chips(CHIPS[:2], segments=3)
EVEN = mc.Mixer.from_chips([[1, 1, -1, 1, -1, -1, 1, 1], [1, -1, 1, 1, 1, -1, -1, 1]], segments=2)


def test_the_offsets_are_the_nearest_distinct_ones_traced_or_not():
    rows = np.random.default_rng(1).uniform(-1, 8, (200, 5))
    traced = jax.jit(jax.vmap(lambda times: mc.Hardware.from_times(7, times)))(rows)
    np.testing.assert_allclose(traced.times, rows, atol=1e-12)
    for times, offsets in zip(rows, np.asarray(traced.offsets), strict=True):
        _, best = linear_sum_assignment((times[:, None] - np.arange(7)) ** 2)
        assert mc.Hardware.from_times(7, times).offsets.tolist() == [*best] == [*offsets]


def test_whole_times_are_a_pattern():
    assert mc.Hardware.from_times(7, [0, 1, 3]) == mc.Hardware(P7)


@pytest.mark.slow
def test_nothing_jumps_as_times_pass_offsets_each_other_and_the_end_of_the_period():
    y = np.exp(2j * np.pi * 0.25 * np.arange(64))  # a tone at 1/28 cycle a Nyquist sample

    @jax.jit
    def covariance(times):
        samples = np.exp(2j * np.pi / 28) ** times[:, None] * y[None]
        return mc.covariance(samples, mc.Hardware.from_times(7, times))

    for time in np.linspace(-2.05, 9.05, 38):
        np.testing.assert_allclose(covariance(np.array([time, 2.2, 6.4])), 1, atol=1e-9)
    assert np.isnan(covariance(np.array([14.5, 2.2, 6.4]))).all()


@pytest.mark.parametrize(
    ("times", "message"),
    [([[0, 1]], "1-D"), ([0, np.nan], "finite"), ([0, 1j], "real"), (range(8), "no room for 8")],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        mc.Hardware.from_times(7, times)


@pytest.mark.parametrize(("period", "segments"), [(7, 1), (8, 1), (7, 3), (8, 2), (8, 8), (1, 1)])
def test_a_mixer_gives_its_chips_back(period, segments):
    chips = RNG.normal(size=(max(period // segments // 2, 1), period))
    np.testing.assert_allclose(mc.Mixer.from_chips(chips, segments).chips, chips)
    rounded = mc.Mixer(mc.Mixer.from_chips(np.sign(chips), segments).matrix.astype(np.complex64))
    assert np.array_equal(rounded.chips, np.sign(chips))


@pytest.mark.parametrize("size", [0, 0.3, 1e3, 1e200])
@pytest.mark.parametrize(
    ("start", "field"),
    [(M7, "chips"), (WIDE, "chips"), (EVEN, "chips"), (M7, "matrix"), (COMPLEX_M7, "matrix")],
    ids=str,
)
def test_any_step_leaves_a_mixer_of_the_same_kind_and_power(start, field, size):
    parameters, build = start.trainable(field)
    assert not np.iscomplexobj(parameters[field])
    moved = build({field: parameters[field] + size * RNG.normal(size=parameters[field].shape)})
    assert (moved.real, moved.matrix.shape) == (start.real, start.matrix.shape)
    assert np.allclose(moved.matrix, start.matrix) == (size == 0)
    powers = [np.linalg.norm(getattr(each, field), axis=1) for each in (moved, start)]
    np.testing.assert_allclose(*powers)


def test_hardness_leads_smoothly_to_exact_signs():
    start = mc.Mixer.from_chips(3 * RNG.normal(size=(4, 7)))
    parameters, build = start.trainable("chips")
    signs = np.sign(start.chips)
    gaps = [abs(build(parameters, h).chips - signs).mean() for h in (0, 0.5, 0.9, 0.9999)]
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] < 1e-3
    assert build(parameters, 1) == mc.Mixer.from_chips(signs)
    assert (M7.trainable("chips")[1]({"chips": -np.array(CHIPS)}, 1).chips == 1).all()

    slopes = jax.jit(jax.grad(lambda own, hardness: build(own, hardness).matrix.real.sum()))
    assert [bool(slopes(parameters, h)["chips"].any()) for h in (0.0, 0.9, 1.0)] == [1, 1, 0]
    assert np.isnan(jax.jit(build)(parameters, 1.5).matrix).all()


def test_a_board_trains_its_mixer_beside_its_own_fields():
    parameters, build = mc.Hardware(M7, noise=0.1, bits=8, full_scale=2).trainable("gain", "chips")
    flips = np.where(np.eye(4, 7), -3.0 * np.array(CHIPS), 0)
    board = build({"gain": parameters["gain"] + np.log(2), "chips": flips}, hardness=1)
    assert np.array_equal(board.pattern.chips, np.where(np.eye(4, 7), -1, 1) * CHIPS)
    np.testing.assert_allclose([board.gain, board.noise], [[2] * 4, [0.1] * 4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: M7.trainable(), "name one field"),
        (lambda: M7.trainable("chips", "matrix"), "name one field"),
        (lambda: COMPLEX_M7.trainable("chips"), "no real chips"),
        (lambda: mc.Hardware(P7).trainable("chips"), "name some fields"),
        (lambda: jax.jit(lambda mixer: mixer.chips)(M7), "traced mixer"),
        (lambda: M7.trainable("chips")[1](np.zeros((4, 7))), "must be a dict"),
        (lambda: M7.trainable("chips")[1]({"gain": 0}), r"must be \('chips',\)"),
        (lambda: M7.trainable("chips")[1]({"chips": np.zeros((7, 4))}), r"shape \(4, 7\)"),
        (lambda: M7.trainable("chips")[1]({"chips": np.full((4, 7), np.nan)}), "finite"),
        (lambda: M7.trainable("chips")[1]({"chips": np.zeros((4, 7))}, 10), "from 0 to 1"),
        (lambda: M7.trainable("matrix")[1]({"matrix": np.zeros((2, 4, 7))}, 1), "no chips"),
        (lambda: mc.Hardware(P7).trainable("gain")[1]({"gain": np.zeros(3)}, 1), "no chips"),
    ],
)
def test_what_cannot_be_trained_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
