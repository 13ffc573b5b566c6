"""Designs for white noise: their cost over its bound, and the fewest channels for each period."""

import jax

import mcjax as mc

from benchmarks.support.report import header, row, run

SIZES = [(51, 12), (57, 8), (64, 12), (73, 9), (91, 10), (101, 14), (101, 25), (128, 20)]
SIZES += [(133, 12), (200, 25), (201, 25), (201, 50), (401, 45), (1001, 60)]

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


def defaults():
    header("size", "cost over bound, for three keys")
    for size in SIZES:
        designs = (mc.optimize_pattern(jax.random.key(seed), *size) for seed in range(3))
        row(size, ", ".join(f"{design.cost / design.bound:.4f}" for design in designs))


def minimal():
    header("channels listed", "periods that needed more", "that needed fewer", "not proven")
    for listed, periods in LISTED.items():
        designs = {period: mc.minimal_pattern(jax.random.key(0), period) for period in periods}
        more = [period for period in periods if designs[period].pattern.channels > listed]
        fewer = [period for period in periods if designs[period].pattern.channels < listed]
        row(listed, more, fewer, [period for period in periods if not designs[period].proven])


if __name__ == "__main__":
    run(defaults, minimal)
