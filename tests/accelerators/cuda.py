"""Everything compiles for NVIDIA's cards, with default flags. `.ci/cuda` runs these."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest

import mcjax as mc
from mcjax._study.fused import HAS_KERNEL

from benchmarks.support import cards
from helpers.kernels import KERNELS, KEY, PATTERN, SCENE, STEERED, arguments


@pytest.fixture(params=cards.CARDS)
def card(request):
    return cards.CARDS[request.param]


@pytest.fixture(params=["float32", "float64"], autouse=True)
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield


def check(card, compiled):
    assert "kind=k" in compiled.as_text()
    assert cards.peak_memory(compiled) < card.usable_memory


@pytest.mark.parametrize("direction", ["forward", "grad"])
@pytest.mark.parametrize("name", KERNELS)
def test_kernel(card, name, direction):
    def results(*given):
        return jax.tree.leaves(KERNELS[name](*given))

    def total(*given):
        inexact = (x for x in results(*given) if jnp.issubdtype(jnp.result_type(x), jnp.inexact))
        return sum(jnp.sum(x).real for x in inexact)

    if (name, direction) == ("calibrate", "grad"):
        pytest.skip("it iterates to convergence, and has no rule for reverse mode")
    function = results if direction == "forward" else jax.grad(total, (0, 1))
    with cards.planning_for(card):
        check(card, cards.compile_for(card, function, *arguments()))


@pytest.mark.parametrize("name", STEERED)
def test_search(card, name):
    if name in ("timing", "chips") and not jax.config.jax_enable_x64:
        pytest.skip("it always runs in float64")
    module, function, call = STEERED[name]
    with cards.planning_for(card):
        given, named = cards.first_call(module, function, call)
        program = getattr(module, function).sized(1, *given, **named).function
        program = program.trace(*given, **named).jaxpr
        run = jax.extend.core.jaxpr_as_fun(program)
        check(card, cards.compile_for(card, run, *program.in_avals))


@pytest.mark.parametrize("count", [1, 8], ids=["one", "eight"])
def test_long_study(card, count):
    """On eight devices it also keeps its estimates."""
    solver = "ml" if count == 1 else "ls"
    study = partial(mc.simulate, KEY, SCENE, PATTERN, 2000, 10**6, solver=solver, keep=count > 1)
    check(card, cards.compile_study(card, study, count)[0])


def test_rare_false_alarms_in_every_segment(card):
    signal = mc.Bands([(0.1, 0.13)])
    options = {"noise": mc.White(), "solver": "ml", "engine": "wishart", "per_segment": True}
    study = partial(mc.detection, KEY, signal, PATTERN, 2000, 8192, false_alarm=1e-9, **options)
    check(card, cards.compile_study(card, study)[0])


def test_the_gradient_of_a_long_study_fits(card):
    def variance(level):
        return mc.simulate(KEY, level * SCENE, PATTERN, 2000, 10**6).variance.sum()

    with cards.planning_for(card):
        check(card, cards.compile_for(card, jax.grad(variance), arguments()[0]))


@pytest.mark.parametrize("count", [1, 8], ids=["one", "eight"])
def test_only_a_hopper_card_in_float32_gets_the_fused_kernel(card, count):
    study = partial(mc.simulate, KEY, mc.White(), PATTERN, 2000, 10**6, delay=mc.Lagrange(8))
    check(card, compiled := cards.compile_study(card, study, count)[0])
    suits = HAS_KERNEL and card.capability == (9, 0) and not jax.config.jax_enable_x64
    assert ("mosaic_gpu" in compiled.as_text()) == suits
