"""Trials a second: mcjax beside its peers, on whatever device JAX finds.

    python benchmarks/monte_carlo.py [WORD ...]     only the workloads whose names hold a WORD

Each contestant lives in a process of its own, which gives its peak memory. They take turns, so that
a change in the machine's load falls on all alike. Every result is checked against exact theory.
"""

import multiprocessing
import sys
import time
from functools import partial

import numpy as np
import peers
import psutil

REPEATS, SECONDS = 3, 0.5
PAIRS = ((51, 12), (101, 25), (201, 50))


def workloads():
    import jax

    import mcjax as mc

    def make(period, channels, colour, delay, length=None, given=0):
        pattern = mc.random_pattern(jax.random.key(0), period, channels)
        length = length or 100_000 // period
        taps = mc.figures.band_pass().taps if colour == "band-pass" else None
        bank = np.asarray(mc.Lagrange(8).bank(pattern), float) if delay == "Lagrange" else None
        records = mc.White().draw(jax.random.key(1), given * channels * length) if given else None
        records = np.asarray(records).reshape(given, channels, length) if given else None
        return peers.Workload(period, pattern.offsets, length, taps, bank, records)

    for colour in ("white", "band-pass"):
        for pair in PAIRS:
            for delay in ("Lagrange", "ideal") if pair == (101, 25) else ("Lagrange",):
                yield f"{pair} {colour}, {delay}", partial(make, *pair, colour, delay)
    yield "(101, 25) given data, Lagrange", partial(make, 101, 25, "white", "Lagrange", given=512)
    yield "(101, 25) short record, N = 20", partial(make, 101, 25, "white", "Lagrange", 20)


def setting(work):
    import mcjax as mc

    signal = mc.White() if work.taps is None else mc.Filtered(work.taps)
    delay = mc.Ideal() if work.bank is None else mc.Lagrange(8)
    return signal, mc.Pattern(work.period, work.offsets), delay


def mcjax(work, engine="samples"):
    import jax

    jax.config.update("jax_num_cpu_devices", peers.CORES)
    import mcjax as mc

    signal, pattern, delay = setting(work)
    if work.given is not None:
        mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
        given = jax.device_put(work.given, jax.NamedSharding(mesh, jax.P("batch")))

        @jax.jit
        @jax.shard_map(
            mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"), check_vma=False
        )
        def estimate(y):
            return mc.correlogram(y, pattern, 1.0, delay, "classic").psd

    def run(trials):
        if work.given is not None:
            psd = np.asarray(estimate(given))
            return psd.mean(0), psd.var(0, ddof=1)
        key = jax.random.key(0)
        study = mc.simulate(
            key, signal, pattern, work.length, trials, 1, delay, "classic", engine=engine
        )
        return study.mean, study.variance

    return run


def floor(work):
    """Only mcjax's draws and Gram product, in the same loop."""
    import jax

    jax.config.update("jax_num_cpu_devices", peers.CORES)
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


def numba(name, work):
    import numba_peers

    return peers.on_all_cores(getattr(numba_peers, name), work)


PEERS = {
    "plain NumPy": peers.plain_numpy,
    "naive JAX": peers.naive_jax,
    "tuned NumPy": partial(peers.on_all_cores, peers.Tuned),
    "Numba": partial(numba, "Numba"),
    "Numba, SIMD draws": partial(numba, "NumbaVectorised"),
}


def serve(pipe, build, work):
    run = build(work)
    while trials := pipe.recv():
        start = time.perf_counter()
        mean, variance = map(np.asarray, run(trials))
        pipe.send((time.perf_counter() - start, mean, variance))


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
            if build is peers.naive_jax:  # the only one that compiles for each number of trials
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


def check(name, contestant, exact):
    errors = (contestant.mean - exact.mean) / np.sqrt(exact.variance / contestant.trials)
    ratio = (contestant.variance / exact.variance).mean()
    if abs(errors).max() > 5.5 or abs(ratio - 1) > 3 * np.sqrt(2 / contestant.trials):
        raise SystemExit(f"{name} has the wrong statistics: {abs(errors).max()=:.1f} {ratio=:.3f}")


def contest(work):
    import mcjax as mc

    signal, pattern, delay = setting(work)
    exact = mc.moments(signal, pattern, work.length, 1.0, delay, "classic")
    entries = {"mcjax": mcjax, **PEERS}
    if work.taps is None and work.given is None and work.length > 100:
        extra = (
            {"floor": floor}
            if work.bank is not None
            else {"Wishart": partial(mcjax, engine="wishart")}
        )
        entries |= extra
    field = {}
    for name, build in entries.items():
        # mcjax sets up in every call and the peers only once, so it gets a study of usual size.
        trials = {"plain NumPy": 8, "naive JAX": 16}.get(name, 256 if name in PEERS else 4096)
        field[name] = Contestant(
            build, work, trials if work.given is None or trials < 256 else len(work.given)
        )
    for _ in range(REPEATS):
        for contestant in field.values():
            contestant.measure()
    for name, contestant in field.items():
        contestant.close()
        if name != "floor":
            check(name, contestant, exact)
    return field


def main():
    import jax

    multiprocessing.set_start_method("spawn")
    print(f"{jax.devices()[0].device_kind}, {peers.CORES} cores, JAX {jax.__version__}\n")
    print("| workload | implementation | µs a trial | range | ÷ mcjax | first call, s | peak GB |")
    print("| --- " * 7 + "|")
    for title, make in workloads():
        if sys.argv[1:] and not any(word in title for word in sys.argv[1:]):
            continue
        field = contest(make())
        for name, one in field.items():
            median, mine = np.median(one.times), np.median(field["mcjax"].times)
            cells = [title, name, f"{median:,.1f}", f"{min(one.times):,.0f}–{max(one.times):,.0f}"]
            cells += [f"{median / mine:.3g}", f"{one.compile:.1f}", f"{one.memory:.2f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
