"""Users' subclasses and estimators, in studies."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers import release
from helpers.sizes import P7

KEY, OTHER = jax.random.key(0), mc.Pattern(7, [1, 2, 6])


class Loud(mc.White):
    def draw(self, key, samples):
        return 10 * super().draw(key, samples)


class LoudWithin(mc.White):
    def _draw(self, key, samples):
        return 10 * super()._draw(key, samples)


class Deaf(mc.White):
    """It ignores its own field of power."""

    def draw(self, key, samples):
        return 10 * jax.random.normal(key, (samples,), complex)


@pytest.mark.parametrize("kind", [Loud, LoudWithin, Deaf])
@pytest.mark.parametrize("engine", ["direct", "samples"])
def test_a_subclass_of_a_model_draws_by_its_own_method(kind, engine):
    with pytest.warns(RuntimeWarning, match="overrides draw but not psd"):
        study = mc.simulate(KEY, 2 * kind() + kind(), P7, 20, 200, engine=engine)
    assert (abs(study.mean - 300) < 4 * study.mean_stderr).all()
    np.testing.assert_allclose((kind() + mc.White(0)).draw(KEY, 140).std(), 10, 0.2)


def test_an_inherited_truth_is_warned_of_only_if_the_estimates_disagree():
    class Uniform(mc.White):
        def draw(self, key, samples):
            return jnp.exp(2j * jnp.pi * jax.random.uniform(key, (samples,)))

    class Louder(mc.RandomBands):
        def draw(self, key, samples):
            return 2 * super().draw(key, samples)

    np.testing.assert_allclose(mc.simulate(KEY, Uniform(), P7, 20, 200).truth, 1)
    with pytest.warns(RuntimeWarning, match="overrides draw but not scene"):
        mc.simulate(KEY, Louder(1, 0.2), P7, 20, 200)


def test_shortcuts_for_a_model_are_not_taken_for_its_subclass():
    with pytest.raises(ValueError, match="Wishart law needs"):
        mc.simulate(KEY, Loud(), P7, 20, 200, engine="wishart")
    with pytest.warns(RuntimeWarning, match="Loud overrides draw but not autocorrelation"):
        mc.moments(Loud(), P7, 20)

    class Whole(Loud):
        def psd(self, bins):
            return 100 * super().psd(bins)

        def autocorrelation(self, lags):
            return 100 * super().autocorrelation(lags)

    found, exact = mc.moments(Whole(), P7, 20), mc.moments(mc.White(100), P7, 20)
    np.testing.assert_allclose([found.mean, found.variance], [exact.mean, exact.variance])


def test_welch_calls_a_subclass_of_the_smoothed_likelihood():
    class Constant(mc.ML):
        def solve(self, covariance, pattern, count):
            return jnp.full((*covariance.shape[:-2], 7), 3.0), jnp.ones(covariance.shape[:-2], bool)

    y = np.random.default_rng(0).normal(size=(3, 200))
    np.testing.assert_allclose(mc.welch(y, P7, nperseg=4, solver=Constant(smoothing=1)).psd, 3)


def own_classes(gain):
    class Own(mc.Solver):
        def solve(self, covariance, pattern, count):
            return gain * covariance[..., 0, :1].real.repeat(7, -1), covariance[..., 0, 0] != 0

    class Tap(mc.Filter):
        def bank(self, pattern):
            return jnp.full((3, 1), gain)

    return {"signal": release.own_model(gain), "solver": Own(), "delay": Tap()}


@pytest.mark.parametrize("name", ["signal", "solver", "delay"])
def test_a_checkpoint_knows_a_subclass_by_what_it_computes(name, tmp_path):
    def run(gain, trials):
        options = {"signal": mc.White(), name: own_classes(gain)[name]}
        path = tmp_path / "s.npz"
        return mc.simulate(KEY, pattern=P7, length=8, trials=trials, checkpoint=path, **options)

    run(1.0, 6)
    with pytest.raises(ValueError, match="code has changed"):
        run(10.0, 8)
    assert run(1.0, 8).trials == 8


@pytest.mark.parametrize("name", ["solver", "delay"])
def test_a_study_takes_a_subclass_on_a_board(name):
    board = mc.Hardware(P7, skew=[0, 0.2, -0.1], noise=0.5)
    options = {"delay": mc.Lagrange(2), name: own_classes(1.0)[name]}
    study = mc.simulate(KEY, mc.White(), board, 8, 6, **options)
    assert np.isfinite(study.mean).all()


def test_a_subclass_that_changes_is_compiled_again(tmp_path):
    gain = [1.0]

    class Scaled(mc.White):
        def draw(self, key, samples):
            return gain[0] * super().draw(key, samples)

        def psd(self, bins):
            return gain[0] ** 2 * super().psd(bins)

    class Boards(mc.Tolerances):
        def draw(self, key):
            return mc.Hardware(P7, gain=gain[0] * jnp.ones(3))

    def means(**options):
        settings = (Scaled(), P7), (mc.White(), Boards(P7, gain=0.1))
        return np.array([mc.simulate(KEY, *setting, 8, 6, **options).mean for setting in settings])

    before = means()
    mc.simulate(KEY, mc.White(), Boards(P7, gain=0.1), 8, 6, checkpoint=tmp_path / "s.npz")
    gain[0] = 3.0
    np.testing.assert_allclose(means(), 9 * before)
    with pytest.raises(ValueError, match="tolerances code has changed"):
        mc.simulate(KEY, mc.White(), Boards(P7, gain=0.1), 8, 8, checkpoint=tmp_path / "s.npz")


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        lambda y, pattern=P7: mc.correlogram(y, pattern),
        lambda y, any_name: mc.correlogram(y, any_name),
        lambda y, pattern=None: mc.correlogram(y, pattern or P7),
    ],
)
def test_an_estimator_that_can_take_the_sampler_gets_it(estimator):
    boards = [P7, OTHER, mc.Hardware(P7, gain=[1, 2, 3])]
    table = mc.sweep(KEY, mc.Bands([(0.1, 0.2)]), boards, 20, 8, solver=["ls", estimator])
    np.testing.assert_allclose(table["nmse"][1::2], table["nmse"][::2], 1e-9)


@pytest.mark.slow
def test_an_estimator_that_may_have_the_wrong_sampler_is_warned_of():
    with pytest.warns(RuntimeWarning, match="takes no pattern"):
        mc.sweep(KEY, mc.White(), [P7, OTHER], 20, 8, solver=lambda y: mc.correlogram(y, P7))

    def estimator(y, pattern=P7):
        return mc.correlogram(y, pattern)

    board = mc.Hardware(P7, gain=10)
    corrected = mc.simulate(KEY, mc.White(), board, 20, 8, estimator=estimator)
    uncorrected = mc.simulate(KEY, mc.White(), board, 20, 8, estimator=estimator, assume=P7)
    np.testing.assert_allclose(uncorrected.mean, 100 * corrected.mean)


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (
            lambda y, loud=False: mc.correlogram(y * (1 + bool(loud)), P7),
            "loud would get the sampler",
        ),
        (lambda y, *, pattern=OTHER: mc.correlogram(y, pattern), "has pattern=Pattern"),
        (partial(mc.correlogram, pattern=OTHER), "has pattern=Pattern"),
    ],
)
def test_an_estimator_of_another_signature_is_refused(estimator, cause):
    with pytest.raises(ValueError, match=cause):
        mc.simulate(KEY, mc.White(), P7, 20, 8, solver=estimator)


@pytest.mark.parametrize(
    "estimator", [partial(mc.correlogram, pattern=P7), lambda *given: mc.correlogram(*given, P7)]
)
def test_an_estimator_with_no_second_parameter_gets_the_samples_alone(estimator):
    found, usual = (mc.simulate(KEY, mc.White(), P7, 20, 8, solver=s) for s in (estimator, "ls"))
    np.testing.assert_allclose(found.mean, usual.mean, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solver", "estimator"])
@pytest.mark.parametrize("given", ["ls", mc.correlogram], ids=["a solver", "a function"])
def test_every_call_takes_solvers_and_estimators_alike(name, given):
    def figures(**method):
        setting = KEY, mc.Bands([(0.1, 0.2)]), P7, 20, 40
        found = mc.detection(*setting, noise=mc.White(), false_alarm=0.5, **method).table
        study, table = mc.simulate(*setting, **method), mc.sweep(*setting, **method)
        return [*study.mean, *table["nmse"], *found["threshold"]]

    np.testing.assert_allclose(figures(**{name: given}), figures(), 1e-9)


def test_a_sweep_refuses_an_assumption_that_one_of_its_estimators_would_ignore():
    solvers = ["ls", lambda y: mc.correlogram(y, P7)]
    with pytest.raises(ValueError, match="would ignore assume"):
        mc.sweep(KEY, mc.White(), P7, 20, 8, solver=solvers, assume=mc.Hardware(P7, gain=2))


def test_a_subclass_is_left_as_it_was_written():
    assert {name for name in vars(Loud) if not name.startswith("__")} <= {
        "draw",
        "_abc_impl",
        "_written",
    }


def test_a_solver_takes_a_board_as_it_takes_a_pattern():
    board, psd = mc.Hardware(P7, skew=[0, 0.2, -0.1]), np.logspace(0, 4, 7)
    steering = np.exp(2j * np.pi * np.outer(board.times, np.arange(7) - 3) / 7)
    covariance = jnp.asarray(steering * psd @ steering.conj().T / 7)
    np.testing.assert_allclose(mc.ML().solve(covariance, board, 100)[0], psd, 1e-5)
    with pytest.raises(ValueError, match="even period"):
        mc.ML().solve(covariance, mc.Hardware(mc.Pattern(6, [0, 1, 3]), skew=board.skew), 100)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mc.White().draw(0, 10),
        lambda: mc.RandomBands(1, 0.1).scene(0),
        lambda: mc.random_pattern(0, 7, 3),
    ],
)
def test_an_integer_is_no_key(call):
    with pytest.raises(ValueError, match=r"such as jax.random.key\(0\), not 0"):
        call()
