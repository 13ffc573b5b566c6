"""Monte Carlo confirms what design predicts."""

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.checks import check_agreement
from helpers.sizes import P13

KEY = jax.random.key(0)


@pytest.mark.card
def test_a_designed_pattern_gains_what_its_cost_predicts(float32):
    patterns = (
        mc.optimize_pattern(KEY, 21, 7, steps=0).pattern,
        mc.Pattern(21, [0, 1, 2, 3, 4, 5, 11]),
    )
    measured = [
        mc.simulate(KEY, mc.White(), p, 50, 20_000, statistic=square_error).statistic
        for p in patterns
    ]
    predicted = (1 / 7 + patterns[0].cost) / (1 / 7 + patterns[1].cost)
    stderr = np.hypot(*(tally.stderr / tally.mean for tally in measured))
    assert predicted < 0.85
    assert abs(measured[0].mean / measured[1].mean / predicted - 1) < 4 * stderr


def square_error(psd):
    return ((psd - 1) ** 2).mean()


@pytest.mark.slow
@pytest.mark.card
def test_designed_filters_beat_their_start_and_lagrange_on_new_spectra(float32):
    pattern, length = P13, 1000
    family = [mc.Filtered(reference.noise(seed, 20)) for seed in range(14)]
    designed = mc.optimize_delay(family[:12], pattern, length, 4, steps=10)
    for signal in family[12:]:
        errors = []
        for delay in (
            designed,
            *(mc.FIR(kind(4).bank(pattern)) for kind in (mc.Sinc, mc.Lagrange)),
        ):
            study = mc.simulate(KEY, signal, pattern, length, 1000, delay=delay)
            exact = mc.moments(signal, pattern, length, delay=delay)
            check_agreement(study, exact, 4.5, ["mse"])
            errors.append((study.mse.sum(), study.mse_stderr.sum(), exact.mse.sum()))
        assert errors[0][0] + 2 * errors[0][1] < errors[2][0] - 2 * errors[2][1]
        assert errors[0][2] < 0.9 * errors[1][2]  # the search starts at Sinc, so it must have moved
