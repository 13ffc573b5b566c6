"""Trials a second: mcjax beside its peers, on whatever device JAX finds.

    python -m benchmarks.speed.monte_carlo [WORD ...] [--beside CHECKOUT] [--engines] [--one-core]
                                           [--avx2] [--fastest]

Each contestant lives in a process of its own, which gives its peak memory. They take turns, so that
a change in the machine's load falls on all alike. Every result is checked against exact theory
or, where there is none, against mcjax's.
"""

import argparse
import importlib
import multiprocessing
import os
import sys
import time
import traceback
from functools import partial

import numpy as np
import psutil

from benchmarks.peers import plain
from benchmarks.support.workloads import check, setting, task, theory, workloads

REPEATS, SECONDS = 3, 0.5
AVX2 = {
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+avx,+bmi,+bmi2,+sse4.2",
}


def mcjax(work, engine="direct", checkout=None, cores=None):
    import jax

    if checkout:
        sys.path.insert(0, checkout)
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    source = jax.random.key(0) if work.given is None else jax.numpy.asarray(work.given)
    return partial(task(work, engine), source)


def floor(work):
    """Only mcjax's draws and Gram product, in the same loop."""
    import jax

    import mcjax as mc

    pattern, nothing = (
        setting(work)[1],
        type("Unaligned", (mc.Ideal,), {"align": lambda _, y, p: y}),
    )

    def run(trials):
        study = mc.simulate(
            jax.random.key(0), mc.White(), pattern, work.length, trials, 1, nothing()
        )
        return study.mean, study.variance

    return run


def numba(module, name, work):
    peer = getattr(importlib.import_module(f"benchmarks.peers.{module}"), name)
    return plain.on_all_cores(peer, work)


PEERS = {
    "plain NumPy": plain.plain_numpy,
    "naive JAX": plain.naive_jax,
    "tuned NumPy": partial(plain.on_all_cores, plain.Tuned),
    "Numba": partial(numba, "compiled", "Numba"),
    "Numba, SIMD draws": partial(numba, "compiled", "NumbaVectorised"),
}


def peers_for(work, fastest):
    if work.nperseg:
        return {"Numba and LAPACK": partial(numba, "welch", "Welch")}
    if work.solver == "ml":
        return {"Numba and LAPACK": partial(numba, "likelihood", "Likelihood")}
    if not work.has_theory:
        return {"Numba, direct draws": partial(numba, "scenes", "Scenes")}
    is_plain = work.bands is None and work.matrix is None
    rivals = dict(list(PEERS.items())[3 if fastest else 0 if is_plain else 2 :])
    if work.matrix is not None and work.bands is not None:
        rivals["Numba, direct draws"] = partial(numba, "scenes", "Mixing")
    return rivals


def serve(pipe, build, work):
    try:
        run = build(work)
        while trials := pipe.recv():
            start = time.perf_counter()
            mean, variance = map(np.asarray, run(trials))
            pipe.send((time.perf_counter() - start, mean, variance))
    except Exception:
        traceback.print_exc()
        pipe.close()


class Contestant:
    def __init__(self, build, work, trials):
        self.pipe, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.Process(target=serve, args=(theirs, build, work))
        self.process.start()
        theirs.close()  # so that a crash there raises here
        self.trials, self.times = trials, []
        first, second = self.run()[0], self.run()[0]
        self.compile = max(first - second, 0)
        if work.given is None:
            self.trials = trials * max(round(SECONDS / second), 1)
            if build is plain.naive_jax:  # the only one that compiles for each number of trials
                self.run()

    def run(self):
        self.pipe.send(self.trials)
        return self.pipe.recv()

    def measure(self):
        seconds, self.mean, self.variance = self.run()
        self.times.append(1e6 * seconds / self.trials)

    def close(self):
        main = psutil.Process(self.process.pid)
        family = [main, *main.children(recursive=True)]
        self.memory = sum(map(peak_memory, family)) / 1e9
        for process in family:
            process.terminate()


def peak_memory(process):
    if sys.platform != "linux":
        return process.memory_info().rss
    with open(f"/proc/{process.pid}/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def entries_for(work, args):
    entries = {"mcjax": mcjax}
    if args.engines and work.given is None:
        entries['engine="samples"'] = partial(mcjax, engine="samples")
    if args.one_core:
        entries["one core"] = partial(mcjax, cores=1)
    if args.beside:
        entries["other checkout"] = partial(mcjax, checkout=args.beside)
    entries |= peers_for(work, args.fastest)
    is_plain = work.taps is None and work.given is None and work.length >= 100
    if is_plain and work.solver == "ml" and not work.nperseg:
        entries["Wishart"] = wishart = partial(mcjax, engine="wishart")
        if args.beside:
            entries["Wishart, other checkout"] = partial(wishart, checkout=args.beside)
    elif is_plain and work.has_theory and not args.fastest:
        wishart = {"Wishart": partial(mcjax, engine="wishart")}
        entries |= wishart if work.bank is None else {"floor": floor}
    return entries


def contest(work, args):
    field, rivals = {}, peers_for(work, fastest=False)
    is_slow = work.nperseg or not (work.has_theory or work.solver == "ml")
    for name, build in entries_for(work, args).items():
        # mcjax sets up in every call and the peers only once, so it gets a study of usual size.
        usual = 256 if name in rivals or work.nperseg or work.jitter else 1024 if is_slow else 4096
        trials = {"plain NumPy": 8, "naive JAX": 16}.get(name, usual)
        field[name] = Contestant(
            build, work, trials if work.given is None or trials < 256 else len(work.given)
        )
    for _ in range(REPEATS):
        for contestant in field.values():
            contestant.measure()
    exact = theory(work) if work.has_theory else field["mcjax"]
    for name, contestant in field.items():
        contestant.close()
        # The likelihood sees the leakage that the Wishart engine's periodic record lacks.
        differs = "Wishart" in name and work.solver == "ml"
        if name != "floor" and not differs:
            check(name, contestant, exact)
    return field


def main():
    add = (parser := argparse.ArgumentParser(description=__doc__.splitlines()[0])).add_argument
    add("words", nargs="*", help="only the workloads whose names hold one of these")
    add("--beside", metavar="CHECKOUT", help="also time the mcjax in this folder")
    add("--engines", action="store_true", help='also time engine="samples"')
    add("--one-core", action="store_true", help="also time mcjax on one core")
    add("--avx2", action="store_true", help="hold XLA and Numba to AVX2")
    add("--fastest", action="store_true", help="only the peers that use Numba")
    args = parser.parse_args()
    os.environ.update(AVX2 if args.avx2 else {})
    import jax

    multiprocessing.set_start_method("spawn")
    print(f"{jax.devices()[0].device_kind}, {plain.CORES} cores, JAX {jax.__version__}\n")
    print("| workload | implementation | µs a trial | range | ÷ mcjax | first call, s | peak GB |")
    print("| --- " * 7 + "|")
    for title, make in workloads():
        if args.words and not any(word in title for word in args.words):
            continue
        field = contest(make(), args)
        for name, one in field.items():
            median, mine = np.median(one.times), np.median(field["mcjax"].times)
            cells = [title, name, f"{median:,.1f}", f"{min(one.times):,.0f}–{max(one.times):,.0f}"]
            cells += [f"{median / mine:.3g}", f"{one.compile:.1f}", f"{one.memory:.2f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    try:
        main()
    finally:  # after a failure, idle contestants would keep this process alive
        for child in psutil.Process().children(recursive=True):
            child.terminate()
