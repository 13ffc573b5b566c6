"""The laws that every study obeys, whatever its signal, sampler, solver and engine.

1. Scale: samples times c give densities times |c|², and the same rates and relative errors.
2. Units: fs changes only the axes, and a shift by whole segments rolls the result.
3. One law, one answer: a model, a function, a subclass and each engine agree.
4. Wrappers add nothing: a row of `sweep` or `detection`, or a batch of `examples`, is the study
   that it stands for.
5. Gradients match finite differences of the expected result, or else are NaN.
"""

import inspect
from functools import cache, partial
from itertools import combinations, product

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._estimate import solvers
from mcjax._sampler import Sampler
from mcjax._study import request

from helpers.compiling import optimized
from helpers.reference import decibels
from helpers.registries import (
    CASES,
    EACH,
    ENGINES,
    LENGTH,
    REFUSED,
    SAMPLERS,
    SIGNALS,
    SOLVERS,
    Case,
)

KEY, TRIALS, SAMPLES = jax.random.key(0), 512, 7 * LENGTH
DEVIATIONS = 4.5  # of some 600 comparisons, one passes this by chance in 250 runs
# A function or a subclass is drawn in one way, whatever it replaces, so its laws take each member
# in turn. Those of scale, units and one answer take every pair.
SAMPLED = EACH["samples"]


def over(cases):
    """Each case compiles several studies, so all but the plainest are marked slow."""
    marked = [
        pytest.param(c, marks=[pytest.mark.slow] * (c[:3] != ("White", "Pattern", "ls")))
        for c in cases
    ]
    return pytest.mark.parametrize("case", marked, ids=str)


def run(case, signal=None, unit=1.0, **options):
    signal = unit**2 * (case.model + case.noise) if signal is None else signal
    options = {**case.method, "engine": case.engine, "keep": True, **options}
    return mc.simulate(KEY, signal, SAMPLERS[case.sampler](unit), LENGTH, TRIALS, **options)


plain = cache(run)


def assert_alike(a, b, figures=("mean", "variance")):
    for name in figures:
        errors = [getattr(study, f"{name}_stderr") for study in (a, b)]
        if name == "mean":  # its standard error leaves out how the scenes differ
            errors = [np.std(study.estimates, 0) / TRIALS**0.5 for study in (a, b)]
        gap = abs(getattr(a, name) - getattr(b, name))
        assert (gap <= DEVIATIONS * np.hypot(*errors)).all(), name


def test_the_registries_hold_every_public_member():
    def public(base):
        kinds = (getattr(mc, name) for name in mc.__all__)
        return {k for k in kinds if inspect.isclass(k) and issubclass(k, base) and k is not base}

    named = [solvers.SOLVERS[s] if isinstance(s, str) else s for s in SOLVERS.values()]
    assert public(mc.Signal) <= {type(signal) for signal in SIGNALS.values()}
    assert public(mc.Solver) | {*map(type, solvers.SOLVERS.values())} <= {*map(type, named)}
    assert public(Sampler) <= {type(make(1)) for make in SAMPLERS.values()}
    assert {*request.ENGINES} == {*ENGINES}


def test_every_pair_is_tried_or_refused():
    tried = {pair for case in CASES for pair in combinations(case, 2)}
    refused = {(name, engine) for engine in ENGINES for name in ENGINES["direct"] - ENGINES[engine]}
    refused |= {(case.sampler, case.solver) for case in REFUSED}
    registries = combinations((SIGNALS, SAMPLERS, SOLVERS, ENGINES), 2)
    assert tried | refused == {pair for two in registries for pair in product(*two)}


@over(
    [
        Case("White", engine=engine)._replace(**{field: name})
        for engine, taken in ENGINES.items()
        for field, registry in zip(Case._fields, (SIGNALS, SAMPLERS, SOLVERS), strict=False)
        for name in registry
        if name not in taken
    ]
)
def test_what_an_engine_cannot_run_is_refused_by_name(case):
    with pytest.raises(ValueError, match=r"Wishart law|engine='direct'"):
        run(case)


@over(REFUSED)
def test_a_solver_that_cannot_fuse_is_refused_by_name(case):
    with pytest.raises(ValueError, match=f"(?i)'{case.solver}' takes one covariance"):
        run(case)


@over(CASES)
def test_scale(case):
    scaled, usual = run(case, unit=2.0**-9), plain(case)
    np.testing.assert_allclose(scaled.estimates * 4.0**9, usual.estimates, 1e-6, 1e-6)
    np.testing.assert_allclose(scaled.mse / scaled.truth**2, usual.mse / usual.truth**2, 1e-6)


@over([case for case in CASES if case.solver != "function"])  # a function sets its own rate
def test_fs_changes_only_the_axes(case):
    found, usual = run(case, fs=2.4e6), plain(case)
    np.testing.assert_allclose(found.freqs, 2.4e6 * usual.freqs)
    np.testing.assert_allclose(found.estimates * 2.4e6, usual.estimates, 1e-9, 1e-12)
    assert decibels(found.truth * 2.4e6, usual.truth) < 1e-9
    assert decibels(found.mse * 2.4e6**2, usual.mse) < 1e-9


@cache
def as_function(case, segments=0):
    model = case.model + case.noise
    samples = SAMPLES if case.sampler == "Pattern" else SAMPLES + 1050  # with guards
    shift = 1 if model.real else np.exp(2j * np.pi * segments * np.arange(samples) / 7)
    return run(case, lambda key: model.draw(key, samples) * shift)


@over(SAMPLED)
def test_a_function_that_draws_the_same_gives_the_same(case):
    # Nothing tells a study that a function's scene varies, so that counts in its variance.
    assert_alike(as_function(case), plain(case), ("mean", "variance")[: 2 - case.model.varies])


# A mixer's matrix must roll too: see test_mixers.py.
@over([case for case in SAMPLED if not case.model.real and "mixe" not in case.sampler.lower()])
def test_a_shift_by_whole_segments_rolls_the_result(case):
    shifted, usual = as_function(case, 3), as_function(case)
    assert decibels(shifted.truth, np.roll(usual.truth, 3)) < 1e-9
    gaps = np.asarray(shifted.estimates) - np.roll(usual.estimates, 3, axis=1)
    if case.sampler == "Pattern":
        assert abs(gaps).max() < 1e-5
    # A board's noise and skew meet the shifted record differently, so only the law is the same.
    assert (abs(gaps.mean(0)) <= 1e-5 + DEVIATIONS * gaps.std(0) / TRIALS**0.5).all()


def recast(model, kind):
    """The same fields, in another class."""
    copy = object.__new__(kind)
    vars(copy).update(vars(model))
    return copy


@over(SAMPLED)
def test_a_subclass_is_what_its_methods_say(case):
    class Louder(type(case.model)):
        def psd(self, bins):
            return 4 * super().psd(bins)

        def draw(self, key, samples):
            return 2 * super().draw(key, samples)

    class LouderScenes(type(case.model)):
        def psd(self, bins):
            return 4 * super().psd(bins)

        def scene(self, key):  # which `draw` follows
            return 4 * super().scene(key)

    louder = recast(case.model / 4, LouderScenes if case.model.varies else Louder)
    found, usual = run(case, louder + case.noise), plain(case)
    assert decibels(found.truth, usual.truth) < 1e-9
    assert_alike(found, usual)


@over([case for case in CASES if case.engine != "samples"])
def test_engines_agree(case):
    # They may differ by the leakage of a finite record, which is slight in these scenes.
    assert_alike(plain(case), plain(case._replace(engine="samples")))


def first_with_each(*fields):
    """Fewer cases, in which every member of these registries still has a turn."""
    cases = [case for engine in ENGINES for case in EACH[engine]]
    firsts = {getattr(case, field): case for field in fields for case in reversed(cases)}
    return [case for case in cases if case in firsts.values()]


@over(first_with_each("sampler", "solver", "engine"))  # it only scales the signal, as in law 1
def test_a_row_of_a_sweep_is_its_study(case):
    sampler, solver = SAMPLERS[case.sampler](1.0), SOLVERS[case.solver]
    table = mc.sweep(
        KEY, case.model / 2, sampler, LENGTH, TRIALS,
        levels=[2], noise=case.noise, solver=solver, engine=case.engine,
    )  # fmt: skip
    row, usual = table.studies[0], plain(case)
    if case.solver in ("music", "clomp"):  # which a sweep scores with their floors
        usual = run(case, solver=type(solver)(solver.bands, floor=True))
    assert decibels(row.mse, usual.mse) < 1e-6
    truths = np.atleast_2d(usual.truth if usual.truths is None else usual.truths)
    nmse = ((np.asarray(usual.estimates) - truths) ** 2).sum(1) / (truths**2).sum(1)
    np.testing.assert_allclose(table["nmse"], nmse.mean(), 1e-6)


@over([*EACH["direct"][: len(SAMPLERS)], EACH["samples"][1], EACH["wishart"][-1]])
def test_examples_are_the_trials_of_their_study(case):
    sampler, usual = SAMPLERS[case.sampler](1.0), plain(case._replace(solver="ls"))
    batch = mc.examples(KEY, case.model, sampler, LENGTH, 8, case.noise, engine=case.engine)
    truths = usual.truth if usual.truths is None else usual.truths[:8]
    assert decibels(batch.truth, truths) < 1e-9
    assumed = getattr(sampler, "nominal", sampler)
    if case.engine == "wishart":
        psd, _ = solvers.SOLVERS["ls"].solve(batch.covariance, assumed, LENGTH)
    else:
        np.testing.assert_allclose(mc.covariance(batch.samples, assumed), batch.covariance, 0, 1e-9)
        psd = jax.jit(lambda y: mc.correlogram(y, assumed).psd)(batch.samples)
    np.testing.assert_allclose(psd, usual.estimates[:8], 1e-7, 1e-9)


@over([Case("Filtered", "quantised", "somp")])
def test_a_row_of_a_detection_is_its_studies_at_any_scale(case):
    def detect(unit):
        return mc.detection(
            KEY, unit**2 * case.model, SAMPLERS[case.sampler](unit), LENGTH, TRIALS, levels=0.1,
            noise=unit**2 * case.noise, solver=SOLVERS[case.solver], false_alarm=0.1,
            band=(0.1, 0.45),
        ).table  # fmt: skip

    table = detect(1.0)
    np.testing.assert_allclose(detect(2.0**9)["detection"], table["detection"], atol=1 / TRIALS)
    sampler = SAMPLERS[case.sampler](1.0)
    absent, present = (
        mc.simulate(
            key, level * case.model + case.noise, sampler, LENGTH, TRIALS, keep=True, **case.method
        ).estimates[:, 4:].sum(1)
        for key, level in zip(jax.random.split(KEY), (0, 0.1), strict=True)
    )  # fmt: skip
    # The threshold lies between the highest score on noise that fails and the lowest that passes.
    passed = round(table["false_alarm"][0] * TRIALS)
    lowest, highest = np.sort(absent)[[-passed - 1, -passed]]
    assert np.mean(present > highest) <= table["detection"][0] <= np.mean(present > lowest)
    assert 0.15 < table["detection"][0] < 0.99


@pytest.mark.slow
@optimized()
def test_rare_alarms_in_segments_ignore_scale_and_a_shift_by_whole_segments():
    def detect(unit, shift):
        signal = mc.Bands.from_segments(unit**2 * np.roll([0, 3.0, 0, 0, 1, 0, 0], shift))
        return mc.detection(
            KEY, signal, SAMPLERS["Pattern"](unit), LENGTH, TRIALS, noise=mc.White(unit**2),
            levels=2, false_alarm=1e-6, engine="wishart", per_segment=True,
        ).table  # fmt: skip

    usual, scaled, shifted = detect(1.0, 0), detect(2.0**-9, 0), detect(1.0, 3)
    for name in ("threshold", "false_alarm", "detection", "support"):
        np.testing.assert_allclose(scaled[name], usual[name], 1e-6)
    np.testing.assert_allclose(shifted["threshold"], usual["threshold"], 0.01)
    assert 0.1 < usual["detection"][0] < 0.9
    assert (
        abs(shifted["detection"] - usual["detection"]) <= 1.5 * (usual["upper"] - usual["lower"])
    ).all()


@over(
    [Case(name) for name in SIGNALS]
    + [EACH["samples"][1], *EACH["direct"][2:4], EACH["wishart"][1]]
)
def test_gradients(case):
    case = case._replace(solver="ls")
    # Changes of 1% are small to a level, but would turn a carrier's phase many times in a record.
    steps = {"frequency": 1e-4, "frequencies": 1e-4, "symbol_rate": 1e-4}
    board = SAMPLERS[case.sampler](1.0)
    paths, tree = jax.tree.flatten_with_path(case.model)
    names, leaves = [path[-1].name for path, _ in paths], [np.asarray(x) for _, x in paths]

    @partial(jax.jit, static_argnums=2)
    def along(leaves, directions, in_duty):
        def estimates(leaves):
            # Even a step of zero in a leaf without a derivative gives NaN.
            held = [
                x if in_duty or name != "duty" else jax.lax.stop_gradient(x)
                for name, x in zip(names, leaves, strict=True)
            ]
            signal = tree.unflatten(held) + case.noise
            return mc.simulate(
                KEY, signal, board, LENGTH, TRIALS, engine=case.engine, keep=True
            ).estimates

        return jax.jvp(estimates, (leaves,), (directions,))

    for index, name in enumerate(names):
        moves = [steps.get(name, 0.01) * x * (i == index) for i, x in enumerate(leaves)]
        slopes = np.asarray(along(leaves, moves, name == "duty")[1])
        if name == "duty":
            assert np.isnan(slopes).all()
            continue
        moved = ([x + sign * m for x, m in zip(leaves, moves, strict=True)] for sign in (1, -1))
        up, down = (np.asarray(along(each, moves, False)[0]) for each in moved)
        gaps, size = slopes - (up - down) / 2, abs(up - down).mean() / 2
        assert size > 0, f"{name} changes nothing"
        assert (abs(gaps.mean(0)) <= 0.01 * size + DEVIATIONS * gaps.std(0) / TRIALS**0.5).all()
