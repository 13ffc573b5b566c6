"""Prove mcjax on a GPU, and time it beside PyTorch and CuPy.

    python benchmarks/gpu.py --out FILE [STEP ...] [--quick] [--allow-cpu]

It runs from a bare checkout, in one process. Each step appends a line of JSON to FILE as it ends,
whether or not it passed, and a table comes last. A STEP is any part of a step's name, such as
"kernel" or "white, Lagrange".
"""

import argparse
import importlib.metadata
import importlib.util
import json
import os
import platform
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from threading import Lock
from types import SimpleNamespace

ROOT = Path(__file__).resolve().parents[1]
sys.path[1:1] = [str(ROOT)]
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the peers need room too

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

from benchmarks.peers import gpu as gpu_peers  # noqa: E402
from benchmarks.peers.plain import CORES  # noqa: E402
from benchmarks.speed import training  # noqa: E402
from benchmarks.support import gpu_checks, workloads  # noqa: E402

MAIN_JOB = "(101, 25) white, Lagrange"
TRAINING = "training: the guide's step"
# These compile with nothing else running, which gives the time to a first answer.
ALONE = (MAIN_JOB, "(101, 25) band-pass, Lagrange", "study: scene", "study: scene, ml")
QUICK = (
    "theory: white",
    "theory: mixer",
    "kernel: correlogram",
    "kernel: sparse",
    "kernel: examples",
    "search: minimal_pattern",
    "search: sweep of a faded network",
    "search: detection, measured floor",
    f": {MAIN_JOB}",
    TRAINING,
)
# To draw, filter and correlate one sample of white noise. See docs/performance.md.
INSTRUCTIONS_PER_SAMPLE = 162


class Log:
    """Runs steps, and records each one as it ends."""

    def __init__(self, file):
        self.file, self.records, self.lock = file, {}, Lock()
        self.start = time.perf_counter()

    def run(self, name, function):
        start = time.perf_counter()
        try:
            record = {"passed": True, **function()}
        except Exception as error:  # a card may be to hand only once, so the others must still run
            record = {"passed": False, "error": repr(error), "traceback": traceback.format_exc()}
        record["seconds"] = time.perf_counter() - start
        with self.lock:
            self.records[name] = record
            print(json.dumps({"step": name, **record}), file=self.file, flush=True)
            outcome = "ok" if record["passed"] else f"FAILED {record['error'][:200]}"
            print(f"{time.perf_counter() - self.start:4.0f} s  {name}: {outcome}", flush=True)

    def run_all(self, steps, threads):
        if threads == 1:
            for name, function in steps.items():
                self.run(name, function)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(self.run, steps, steps.values()))


def versions():
    device = jax.devices()[0]
    names = {"jax", "jaxlib", "numpy", "torch", "triton"}
    installed = {each.name: each.version for each in importlib.metadata.distributions()}
    wanted = {n: v for n, v in installed.items() if n in names or n.startswith(("cupy", "jax-"))}
    return {
        "device": device.device_kind,
        "runtime": " ".join(device.client.platform_version.split()),
        "cores": CORES,
        "python": platform.python_version(),
        "XLA_FLAGS": os.environ.get("XLA_FLAGS", ""),
        **wanted,
    }


def seconds_of(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def timings(call, seconds):
    """The times of calls that fill so many `seconds`. It must have been called once already."""
    times = []
    while sum(times) < seconds or len(times) < 2:
        times.append(seconds_of(call))
    return np.array(times)


def ceilings(size, seconds):
    matrix = jax.random.normal(jax.random.key(0), (size, size))
    large = jnp.tile(matrix, (16, 1))
    copy = partial(jax.jit(jnp.negative), large)
    product = partial(jax.jit(partial(jnp.matmul, precision="highest")), matrix, matrix)
    jax.block_until_ready((copy(), product()))
    return {
        "copy_TB_per_s": 2 * large.nbytes / np.median(timings(copy, seconds / 4)) / 1e12,
        "float32_Tflop_per_s": 2 * size**3 / np.median(timings(product, seconds / 4)) / 1e12,
    }


class Contest:
    """One workload: mcjax, eager and under `jit`, and its peers."""

    def __init__(self, work, is_small, seconds):
        self.work, self.is_small, self.seconds = work, is_small, seconds
        is_slow = work.solver == "ml" or work.jitter
        usual = 2**13 if work.nperseg else 2**17 if is_slow else 2**20
        self.trials = len(work.given) if work.given is not None else 256 if is_small else usual
        source = jax.random.key(0) if work.given is None else jnp.asarray(work.given)
        task = workloads.task(work)
        self.eager = partial(task, source, self.trials)
        program = gpu_checks.jit(task, static_argnums=1)
        self.compiled = cache(lambda: program.lower(source, self.trials).compile())
        self.jitted = lambda: self.compiled()(source)
        self.exact = cache(self._exact)

    def _exact(self):
        if self.work.has_theory:
            with gpu_checks.on_host():
                return jax.device_get(workloads.theory(self.work))
        # With no theory, the judge is a shorter study on the CPU, with another key.
        trials = 128 if self.work.nperseg else 1024
        with gpu_checks.on_host(double=False):
            return self._result(workloads.task(self.work)(jax.random.key(1), trials), trials)

    def _result(self, moments, trials):
        mean, variance = (np.asarray(each, float) for each in moments)
        return SimpleNamespace(mean=mean, variance=variance, trials=trials)

    def first_calls(self):
        """The seconds to the first answer, which are nearly all compiling."""
        return {"eager_s": seconds_of(self.eager), "jit_s": seconds_of(self.jitted)}

    def prepare(self):
        self.first_calls()
        self.exact()
        return {}

    def _measure(self, name, call, trials):
        error = workloads.check(name, self._result(call(), trials), self.exact())
        times = 1e6 * timings(call, self.seconds) / trials
        return {"us": np.median(times), "range": [times.min(), times.max()], "error": error}

    def mcjax(self):
        memory = self.compiled().memory_analysis()
        return {
            "trials": self.trials,
            "eager": self._measure("mcjax", self.eager, self.trials),
            "jit": self._measure("mcjax under jit", self.jitted, self.trials),
            "peak_GB": (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e9,
        }

    def peer(self, build):
        work = self.work
        fitting = gpu_peers.BATCH_SAMPLES // (len(work.offsets) * work.length)
        batch = 16 if self.is_small else min(2 ** fitting.bit_length(), 2**16)
        batch = self.trials if work.given is not None else batch
        trials = max(self.trials // 4, batch)  # a peer has no set-up to spread over its trials
        start = time.perf_counter()
        run = build(work, batch).fastest()
        first = time.perf_counter() - start
        return {"first_s": first, **self._measure("the peer", partial(run, trials), trials)}


def training_step(is_small, seconds):
    """The training guide's step. Its loss must fall and, on a card, be what the CPU finds."""
    task = training.guide()
    step = gpu_checks.jit(task.step)
    first = seconds_of(partial(step, task.first, 0))
    carry, losses = task.first, []
    for index in range(task.steps // 3 if is_small else task.steps):
        carry, loss = step(carry, index)
        losses.append(float(loss))
    found = gpu_checks.within(0.5, share_of_first_loss=np.mean(losses[-10:]) / losses[0])
    if jax.default_backend() != "cpu":
        with gpu_checks.on_host(double=False):
            own = training.guide()
            exact = float(gpu_checks.jit(own.loss)(own.first[0], jax.random.fold_in(own.key, 0), 0))
        found |= gpu_checks.within(0.05, loss=abs(losses[0] / exact - 1))
    times = timings(partial(step, task.first, 0), seconds)
    return {"first_s": first, "step_ms": 1e3 * np.median(times), **found}


def peak_memory():
    return {"GB": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e9}


def stages(contests, rivals, is_small, seconds):
    """Every step, in groups, with the number of threads that run each group."""

    def named(kind, steps):
        return {f"{kind}: {name}": step for name, step in steps.items()}

    def of_contests(kind, method, titles=contests):
        return named(kind, {title: partial(method, contests[title]) for title in titles})

    opening = {
        "versions": versions,
        "ceilings": partial(ceilings, 512 if is_small else 4096, seconds),
        **of_contests("first speed", Contest.first_calls, ALONE),
        TRAINING: partial(training_step, is_small, seconds),
    }
    # These time nothing, and most of their work is compiling on one core.
    untimed = {
        **named("search", gpu_checks.searches()),
        **named("kernel", gpu_checks.kernels()),
        **named("theory", gpu_checks.studies(2048 if is_small else 2**15)),
        **of_contests("compile for speed", Contest.prepare),
    }
    timed = {**of_contests("speed", Contest.mcjax), "peak memory": peak_memory}
    for title, contest in contests.items():
        if contest.work.has_theory:
            timed |= {f"peer, {n}: {title}": partial(contest.peer, rivals[n]) for n in rivals}
    return [(opening, 1), (untimed, max(CORES * 3 // 4, 1)), (timed, 1)]


def is_chosen(name, args):
    if args.steps:
        return name == "versions" or any(word in name for word in args.steps)
    return not args.quick or ":" not in name or name.endswith(QUICK)


def report(records, contests, rivals):
    def figure(step, *path):
        found = records.get(step, {})
        for name in path:
            found = found.get(name, {})
        return found or np.nan

    for name in filter(records.get, ("versions", "ceilings", TRAINING, "peak memory")):
        print(f"\n{name}: {json.dumps(records[name])}")
    columns = ["workload", "eager, µs", "jit, µs", "first call, s", "peak GB"]
    columns += [f"{name} ÷ eager" for name in rivals]
    timed = [title for title in contests if f"speed: {title}" in records]
    if timed:
        print(f"\n| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|")
    for title in timed:
        eager = figure(f"speed: {title}", "eager", "us")
        cells = [eager, figure(f"speed: {title}", "jit", "us")]
        cells += [figure(f"first speed: {title}", "eager_s")]
        cells += [figure(f"speed: {title}", "peak_GB")]
        cells += [figure(f"peer, {name}: {title}", "us") / eager for name in rivals]
        print(f"| {title} | {' | '.join(f'{cell:.3g}' for cell in cells)} |".replace("nan", "-"))

    # A multiply-add is one instruction, and two operations.
    rate = figure("ceilings", "float32_Tflop_per_s") * 1e6 / 2
    work = contests[MAIN_JOB].work
    floor = INSTRUCTIONS_PER_SAMPLE * len(work.offsets) * work.length / rate
    if np.isfinite(gap := figure(f"speed: {MAIN_JOB}", "eager", "us") / floor):
        print(f"\n{MAIN_JOB} takes {gap:.2f} times its floor, {floor:.3g} µs at the measured rate.")

    failed = [name for name, record in records.items() if not record["passed"]]
    print(f"\nSteps passed: {len(records) - len(failed)} of {len(records)}.", *failed, sep="\n")
    return bool(failed)


def installed_rivals(on_card):
    rivals = {}
    for name, (build, package) in gpu_peers.builders(on_card).items():
        if importlib.util.find_spec(package):
            rivals[name] = build
        else:
            print(f"{name} is left out, as {package} is not installed.")
    return rivals


def main(argv=None):
    add = (parser := argparse.ArgumentParser(description=__doc__.splitlines()[0])).add_argument
    add("steps", nargs="*", metavar="STEP", help="only the steps whose names hold one of these")
    add("--out", type=Path, required=True, metavar="FILE", help="append the JSON lines here")
    add("--quick", action="store_true", help="small steps, and by default only a few")
    add("--allow-cpu", action="store_true", help="run even though JAX has found no GPU")
    args = parser.parse_intermixed_args(argv)
    if not (on_card := jax.default_backend() == "gpu") and not args.allow_cpu:
        parser.error("JAX has found no GPU. To try the steps on the CPU, add --allow-cpu")

    is_small, seconds = args.quick or not on_card, 0.05 if args.quick else 1.0
    contests = {title: Contest(make(), is_small, seconds) for title, make in workloads.workloads()}
    rivals = installed_rivals(on_card)
    planned = stages(contests, rivals, is_small, seconds)
    names = [name for steps, _ in planned for name in steps]
    for word in args.steps:
        if not any(word in name for name in names):
            parser.error("\n  ".join([f"no step's name holds {word!r}. The steps are:", *names]))
    try:
        file = args.out.open("a")
    except OSError as error:
        parser.error(f"cannot write to --out: {error}")

    with file:
        log = Log(file)
        for steps, threads in planned:
            log.run_all({name: steps[name] for name in steps if is_chosen(name, args)}, threads)
    return report(log.records, contests, rivals)


if __name__ == "__main__":
    sys.exit(main())
