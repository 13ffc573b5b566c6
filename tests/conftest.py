import gc
import math
import os
from functools import cache
from pathlib import Path

from helpers import compilation_cache
from helpers.paths import ROOT

# These must come before JAX loads. Workers and other child processes inherit them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the others' cores
# glibc would hand each large array back to the kernel, and the next would fault it in again.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    "glibc.malloc.mmap_max=0:glibc.malloc.arena_max=1:glibc.malloc.trim_threshold=1000000000",
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(compilation_cache.folder()))
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each takes 75% of a card
# A child process must find this tree's mcjax, installed or not.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))

import jax
import pytest
from hypothesis import settings

from mcjax._support import compiler
from mcjax._support.compiler import OPTIONS, QUICK
from mcjax._support.devices import on_cpu
from mcjax._support.xla import AGAINST_HANGING

pytest.register_assert_rewrite("helpers.checks", "helpers.recorders")
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
# The suite comes back to more programs than a user would. See `make_room_to_compile`.
compiler._program = cache(compiler._program.__wrapped__)
compiler._BETWEEN_CLEARINGS = math.inf
gc.set_threshold(200_000, 100)  # tracing makes many objects, and keeps nearly all
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("quick")


def checks_a_card(config):
    return config.option.markexpr.split()[:1] == ["card"]


def pytest_configure(config):
    # Nearly all the time goes on compiling programs that then run once. So on a CPU the library's
    # options for a small job hold for every program here, the tests' own too.
    # The choice is for the whole run, as JAX would reuse a program compiled under the other.
    options = AGAINST_HANGING | ({} if checks_a_card(config) else OPTIONS[QUICK])
    flags = (f"--{name}={str(value).lower()}" for name, value in options.items())
    # XLA reads these as its first device starts. They do not touch a card's programs.
    os.environ.setdefault("XLA_FLAGS", " ".join(flag for flag in flags if "_cpu_" in flag))
    if not checks_a_card(config):
        jax.config.update("jax_disable_most_optimizations", on_cpu())
    if "PYTEST_XDIST_WORKER" not in os.environ:  # once a run
        compilation_cache.tidy(compilation_cache.folder())


# Each worker starts on its own run of this order, and later takes from the end of another's. So
# folders that share shapes stay on one worker, and are traced once. `io` compiles nothing and has
# many tests, so the cut between two workers falls in it.
ORDER = [
    *("estimate", "solvers", "diagnostics", "precision", "sampler", "cli", "calibration"),
    *("reconstruction", "design", "io"),
    *(
        "laws",
        "study",
        "theory",
        "signals",
        "releases",
        "plot",
        "support",
        "accelerators",
        "manual",
    ),
]


def pytest_collection_modifyitems(items):
    places = {folder: place for place, folder in enumerate(ORDER)}

    def place(item):
        folder = item.path.parent.name
        # The laws of one case share its programs, so they run together.
        case = item.name.partition("[")[2] if folder == "laws" else ""
        return places.get(folder, len(ORDER)), case

    items.sort(key=place)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and not on_cpu():
        pytest.skip("the default device is not a CPU")
    if item.get_closest_marker("slow"):  # the laws compile more in one module than a process holds
        make_room_to_compile()


def pytest_unconfigure():
    gc.freeze()  # or else exit would search them all once more


def make_room_to_compile():
    """Linux allows a process 65,530 mappings, and each compiled kernel holds a few."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 45_000:
        compiler.forget()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def room_for_a_module():
    make_room_to_compile()


@pytest.fixture
def float32():
    """JAX's default precision, for one test."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def float32_for_a_card(request):
    """In the ordinary run on a CPU, a test marked `card` keeps its own precision."""
    if request.node.get_closest_marker("card") and (checks_a_card(request.config) or not on_cpu()):
        request.getfixturevalue("float32")


@pytest.fixture
def recordings():
    if "MCJAX_RECORDINGS" not in os.environ:
        pytest.skip("MCJAX_RECORDINGS is not set")
    return Path(os.environ["MCJAX_RECORDINGS"])
