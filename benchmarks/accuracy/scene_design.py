"""Designs for a scene, on and off the grid, and what Monte Carlo makes of them.

Every figure is length times the mean over segments of squared error over squared density, at
(51, 12).
"""

from functools import partial

import jax
import numpy as np

import mcjax as mc

from benchmarks.support.report import header, row, run

jax.config.update("jax_enable_x64", True)
KEY, LEVELS = jax.random.key(0), np.ones(51)
LEVELS[5:8] += 1e4
LEVELS[30:34] += 1e3
SCENE = mc.Bands.from_segments(LEVELS)
ASKED = {"period": 51, "channels": 12, "signal": SCENE, "weights": "relative", "solver": "ml"}
on_grid, off_grid = (partial(f, **ASKED) for f in (mc.optimize_pattern, mc.optimize_timing))


def bound(board):
    return float((mc.cramer_rao(SCENE, board, 1) / LEVELS**2).mean())


def measured(board, length, trials, signal=SCENE, **options):
    def error(psd):
        return length * ((psd / LEVELS - 1) ** 2).mean()

    study = mc.simulate(KEY, signal, board, length, trials, solver="ml", statistic=error, **options)
    return f"{study.statistic.mean:,.0f} ± {study.statistic.stderr:,.0f}"


def keys():
    header("design", "bound, five keys", "first key's", "Monte Carlo", "with leakage")
    searches = {
        "white noise": lambda key: mc.optimize_pattern(key, 51, 12).pattern,
        'the scene, "ls"': lambda key: on_grid(key, solver="ls", weights=1 / LEVELS**2).pattern,
        'the scene, "ml"': lambda key: on_grid(key).pattern,
        "off the grid": lambda key: off_grid(key).hardware,
    }
    for name, search in searches.items():
        boards = [search(jax.random.key(seed)) for seed in range(5)]
        row(
            name,
            ", ".join(f"{bound(board):,.0f}" for board in boards),
            f"{bound(boards[0]):,.0f}",
            measured(boards[0], 10**8, 4000, engine="wishart"),
            measured(boards[0], 10**5, 40),
        )


def skew(rms=0.02, length=20_000):
    header("design", "exact times", "calibrated boards", "uncalibrated, Monte Carlo")
    designs = {
        "white noise": mc.optimize_pattern(KEY, 51, 12).pattern,
        "plain": off_grid(KEY).hardware,
        "skew": off_grid(KEY, skew=rms).hardware,
        "skew and length": off_grid(KEY, skew=rms, length=length).hardware,
    }
    for name, board in designs.items():
        boards = mc.Tolerances(board, skew=rms)
        known = [bound(boards.draw(key)) for key in jax.random.split(KEY, 200)]
        calibrated = f"{np.mean(known):,.0f} ± {np.std(known) / len(known) ** 0.5:,.0f}"
        row(name, f"{bound(board):,.0f}", calibrated, measured(boards, length, 100))


def family():
    header("design", "on its own scenes", "on fresh ones", "white-noise design")
    scenes = mc.White() + mc.RandomBands(2, 0.05, np.logspace(3, 4))
    for name, search in (("on the grid", on_grid), ("off it", off_grid)):
        for count in (16, 64):
            design = search(KEY, signal=scenes, scenes=count)
            costs = design.cost, design.comparison.cost, design.comparison.white_cost
            row(f"{name}, {count} scenes", *(f"{cost:,.0f}" for cost in costs))


if __name__ == "__main__":
    run(keys, skew, family)
