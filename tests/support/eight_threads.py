"""Every public call, from eight threads at once. It is too slow for each change, so run it apart:

./run pytest -n 0 tests/support/eight_threads.py
"""

import faulthandler
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure

import mcjax as mc

from helpers.sizes import P7, P13, P51

KEY, WHITE = jax.random.key(0), mc.White()
SCENE = WHITE + mc.Bands([(0.1, 0.13)], 100)
BOARD = mc.Hardware(P51, gain=np.linspace(1, 1.1, 12), skew=np.linspace(0, 0.1, 12))


def samples(sampler=P51, records=()):
    x = SCENE.draw(KEY, 51 * 2000 * int(np.prod(records))).reshape(*records, -1)
    return mc.sample(x, sampler)


def streamed(stream, sampler=P51):
    return stream.finish(stream.update(stream.init(), samples(sampler)))


def through_files(folder):
    mc.io.save_pattern(folder / "board.json", BOARD)
    mc.io.save_study(folder / "study.npz", mc.simulate(KEY, WHITE, P7, 65, 100))
    recordings = [mc.io.open_recording(folder / name).read() for name in ("x.npy", "x.mat")]
    return (
        mc.io.load_pattern(folder / "board.json"),
        mc.io.load_study(folder / "study.npz"),
        recordings,
    )


def plotted():
    return mc.welch(samples(), P51).plot(Figure().subplots()).lines[0].get_ydata()


CALLS = {
    "welch": lambda: mc.welch(samples(), P51, uncertainty=True),
    "music": lambda: mc.welch(samples(), P51, solver="music"),
    "somp": lambda: mc.welch(samples(), P51, solver="somp"),
    "nnls": lambda: mc.welch(samples(), P51, solver="nnls", uncertainty=True),
    "correlogram": lambda: mc.correlogram(
        samples(BOARD, (8,)), BOARD, solver="ml", uncertainty=True
    ),
    "under jit": lambda: jax.jit(jax.vmap(mc.welch, (0, None)))(samples(P51, (2,)), P51),
    "spectrogram": lambda: mc.spectrogram(samples(), P51, length=1000),
    "streams": lambda: [
        streamed(mc.WelchStream(P51)),
        streamed(mc.CorrelogramStream(P51, delay=mc.Sinc(4))),
        streamed(mc.CalibrationStream(P51), BOARD),
    ],
    "calibrate": lambda: mc.calibrate(samples(BOARD), P51),
    "reconstruct": lambda: mc.reconstruct(samples(), P51),
    "simulate": lambda: mc.simulate(KEY, SCENE, P51, 500, 300, solver="ml", progress=True),
    "sweep": lambda: mc.sweep(KEY, SCENE, P51, 500, 500, solver=["ls", "music"], rtol=0.5)["nmse"],
    "detection": lambda: mc.detection(KEY, SCENE, P13, 100, 200, noise=WHITE).table["detection"],
    "theory": lambda: [
        mc.moments(SCENE, BOARD, 99),
        mc.cramer_rao(SCENE, P51, 99),
        mc.approximate_variance(WHITE, P51, 99),
        mc.required_length(SCENE, P51, 0.5),
        mc.tolerances(SCENE, P51, error=0.5),
    ],
    "design": lambda: [
        mc.random_pattern(KEY, 51, 12),
        mc.minimal_pattern(KEY, 21).pattern,
        mc.optimize_pattern(KEY, 21, 7, signal=SCENE, solver="ml", steps=20).pattern,
        mc.optimize_timing(KEY, 13, 5, signal=SCENE, steps=20).cost,
        mc.optimize_delay([SCENE], P13, 99, 4, steps=20),
        mc.cost_bound(51, 12),
        mc.relaxed_cost(np.full(51, 0.3)),
        mc.relaxed_variance(np.full(51, 0.3), SCENE),
    ],
    "plot": plotted,
}


def check(call):
    def leaves(_):
        return jax.device_get(jax.tree.leaves(call()))

    faulthandler.dump_traceback_later(600, exit=True)  # no thread could be stopped if it hung
    alone, filters = leaves(0), list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(leaves, range(16)))
    faulthandler.cancel_dump_traceback_later()
    assert warnings.filters == filters
    assert alone
    for found in together:
        for one, other in zip(found, alone, strict=True):
            np.testing.assert_allclose(one, other, 1e-6)


@pytest.mark.filterwarnings("ignore::mcjax.exceptions.McjaxWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_call(name):
    check(CALLS[name])


def test_files(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(1000.0))
    scipy.io.savemat(tmp_path / "x.mat", {"x": np.arange(1000.0)})
    check(lambda: through_files(tmp_path))
