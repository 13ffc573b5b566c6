"""Work is sized to an accelerator's memory."""

import jax
import pytest

import mcjax as mc
from mcjax._estimate import validate
from mcjax._study import plan
from mcjax._support import devices


def accelerator(gigabytes):
    return devices.Capacity(False, gigabytes * 10**9)


PAPER = plan.Load(samples=25_000, shared=0, solving=0)


def test_chunks_follow_the_memory_of_an_accelerator():
    def chunk(gigabytes):
        return plan.make_plan(PAPER, 2**20, 1, accelerator(gigabytes), None, False).chunk

    assert chunk(64) == 8 * chunk(8)
    assert 2**29 < chunk(8) * 25_000 * plan.BYTES_PER_SAMPLE <= 2**31


@pytest.mark.parametrize("load", [PAPER, plan.Load(25_000, 0, 128 * 101**2)])
def test_a_traced_study_takes_as_many_trials_at_once_as_an_eager_one(load):
    eager, traced = (plan.make_plan(load, 2**20, 1, accelerator(60), None, t) for t in (0, 1))
    assert (traced.chunk, traced.block) == (eager.chunk, eager.block)
    assert traced.block >= 4096


@pytest.mark.parametrize("devices", [1, 3, 8])
@pytest.mark.parametrize("load", [plan.Load(100, 0, 0), PAPER])
def test_an_accelerator_pads_few_trials(load, devices):
    for trials in (1000, 10_000, 16_385, 100_000):
        made = plan.make_plan(load, trials, devices, accelerator(80), None, False)
        blocks = -(-trials // (made.block * devices))
        assert made.block * devices * blocks < 1.07 * trials


@pytest.mark.parametrize("solving", [0, 128 * 101**2])
@pytest.mark.parametrize("capacity", [accelerator(80), devices.Capacity(True, 10**11)])
def test_rounds_stay_short_enough_to_checkpoint(capacity, solving):
    for samples in (25_000, 10**7):
        load = plan.Load(samples, 0, solving)
        made = plan.make_plan(load, 10**9, 1, capacity, None, False)
        assert made.round * load.work < (2**27 if capacity.is_cpu else 2**35)


@pytest.mark.parametrize("gigabytes", [8, 16, 80])
@pytest.mark.slow
def test_batches_of_likelihoods_fit_an_accelerator(float32, monkeypatch, request, gigabytes):
    monkeypatch.setattr(devices, "capacity", lambda *_: accelerator(gigabytes))
    request.addfinalizer(jax.clear_caches)
    jax.clear_caches()  # sizes are chosen while tracing
    pattern = mc.Pattern(1001, [*range(32), *range(63, 1001, 32)])
    stream = mc.WelchStream(pattern, nperseg=256, solver="ml", uncertainty=True)
    finish = jax.jit(lambda stream, state: stream.estimator.solve_and_score(state, None))
    memory = finish.lower(stream, jax.eval_shape(stream.init)).compile().memory_analysis()

    # The guard knows of this much too.
    monkeypatch.setattr(validate, "fits_in_memory", lambda _, size, __: expected.append(size))
    expected = []
    validate.check_size((), 256, pattern.as_geometry(), mc.ML())
    assert memory.temp_size_in_bytes < expected[0] < gigabytes * 1e9
