"""Sampler design: cost over bound by each method, and the fewest channels for each period.

python benchmarks/design.py [defaults] [methods] [minimal] [--quick]
"""

import argparse
import time
from functools import partial

import jax
import numpy as np

import mcjax as mc

TARGETS = {
    (51, 12): 1.0,
    (101, 14): 1.023,
    (101, 25): 1.013,
    (201, 25): 1.054,
    (201, 50): 1.0052,
    (401, 45): 1.036,
}
OTHERS = [(57, 8), (73, 9), (91, 10), (133, 12), (64, 12), (128, 20), (200, 25), (1001, 60)]
METHODS = {"gradient": {"polish": False}, "polish": {"steps": 0}, "both": {}}

# OEIS A283297: the periods that each number of channels serves.
LISTED = {
    1: [1],
    2: [2, 3],
    3: range(4, 8),
    4: range(8, 14),
    5: [*range(14, 20), 21],
    6: [20, *range(22, 29), 31],
    7: [29, 30, *range(32, 38), 39],
    8: [38, *range(40, 52), 57],
    9: [*range(52, 57), *range(58, 66), 73],
    10: [*range(66, 73), *range(74, 80), 91],
    11: [*range(80, 91), 92],
    12: range(93, 101),
}


def timed(function, *args, **options):
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def ratio(seed, period, channels, **options):
    try:
        design = mc.optimize_pattern(jax.random.key(seed), period, channels, **options)
    except ValueError:  # nothing identifiable came up
        return np.inf
    return design.cost / design.bound


def best_of_random(seed, period, channels, seconds):
    rng, best, stop = np.random.default_rng(seed), np.inf, time.perf_counter() + seconds
    while time.perf_counter() < stop:
        taken = rng.permuted(np.tile(np.arange(period) < channels, (1024, 1)), axis=1)
        counts = np.fft.irfft(np.abs(np.fft.rfft(taken)) ** 2, period)[:, 1:].round()
        best = (1 / counts[counts.all(1)]).sum(1).min(initial=best)
    return best / mc.cost_bound(period, channels)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def defaults(sizes, keys):
    """The first key runs twice, so the difference is compilation."""
    header("size", "target", "best", "median", "worst", "first call, s", "of which compiling, s")
    for size in sizes:
        jax.clear_caches()
        _, cold = timed(ratio, 0, *size)
        ratios, times = zip(*(timed(ratio, seed, *size) for seed in range(keys)), strict=True)
        spread = (f"{value:.4f}" for value in (min(ratios), np.median(ratios), max(ratios)))
        row(size, TARGETS.get(size, ""), *spread, f"{cold:.1f}", f"{cold - times[0]:.1f}")


def methods(sizes, keys, seconds):
    """Median cost over bound, with the work of each method scaled to take `seconds`."""
    header("size", *METHODS, "best of random")
    for size in sizes:
        cells = []
        for options in METHODS.values():
            run = partial(ratio, period=size[0], channels=size[1], **options)
            run(0)  # compiles
            # A run that meets the bound stops early, so time the slowest of a few.
            slowest = max(timed(run, seed)[1] for seed in range(min(keys, 2)))
            scale = min(seconds / slowest, 20)
            if "polish" in options:  # more descents help more than longer ones
                results = [repeated(run, seed, seconds) for seed in range(keys)]
            else:
                results = [timed(run, seed, budget=scale) for seed in range(keys)]
            value, took = np.median(results, axis=0)
            cells.append(f"{value:.4f} ({took:.1f} s)")
        random = np.median([best_of_random(seed, *size, seconds) for seed in range(keys)])
        row(size, *cells, f"{random:.4f} ({seconds:.1f} s)")


def repeated(run, seed, seconds):
    """The best of as many runs as fit in `seconds`, and the time that they took."""
    results = [timed(run, 1000 * seed)]
    while min(results)[0] > 1 + 1e-9 and sum(t for _, t in results) + results[0][1] / 2 < seconds:
        results.append(timed(run, 1000 * seed + len(results)))
    return min(results)[0], sum(t for _, t in results)


def minimal(longest):
    header("channels listed", "periods", "needed more", "needed fewer", "proven", "slowest, s")
    for listed, periods in LISTED.items():
        if not (periods := [period for period in periods if period <= longest]):
            break
        runs = {period: timed(mc.minimal_pattern, jax.random.key(0), period) for period in periods}
        excess = {period: run[0].pattern.channels - listed for period, run in runs.items()}
        more = [period for period in periods if excess[period] > 0]
        fewer = [period for period in periods if excess[period] < 0]
        proven = sum(design.proven for design, _ in runs.values())
        slowest = max(took for _, took in runs.values())
        row(listed, len(periods), more or "none", fewer or "none", proven, f"{slowest:.1f}")
    design, took = timed(mc.minimal_pattern, jax.random.key(0), 1001)
    print(f"\nPeriod 1,001: {design.pattern.channels} channels in {took:.3f} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="defaults, methods or minimal; all if none")
    parser.add_argument("--keys", type=int, default=3, help="keys to try at each size")
    parser.add_argument("--seconds", type=float, default=4.0, help="time for each method")
    parser.add_argument("--quick", action="store_true", help="one tiny size, as a smoke test")
    args = parser.parse_args()
    sizes, others = ([(13, 5)], []) if args.quick else (list(TARGETS), OTHERS)
    keys, seconds = (1, 0.1) if args.quick else (args.keys, args.seconds)
    tables = {
        "defaults": partial(defaults, sizes + others, keys),
        "methods": partial(methods, sizes, keys, seconds),
        "minimal": partial(minimal, 21 if args.quick else 100),
    }
    if unknown := set(args.tables) - set(tables):
        parser.error(f"unknown tables {sorted(unknown)}: choose from {list(tables)}")
    for name in args.tables or tables:
        tables[name]()


if __name__ == "__main__":
    main()
