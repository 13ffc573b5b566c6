"""What a network of four sensors costs, as a ratio to one of them in the same run.

Each sensor keeps 12 samples of every 51, for a length of 2,000. Each first answer is that of a new
process.
"""

import subprocess
import sys
import time

import jax
import numpy as np

import mcjax as mc

from benchmarks.support.report import header, row

KEY, LENGTH, SENSORS, REPEATS = jax.random.key(0), 2000, 4, 5
BANDS = mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 1000, 5])
RANDOM = mc.RandomBands(3, 0.04, [10, 100, 1000])
STUDIES = {  # the signal, the options, and the trials that take one sensor about half a second
    "white": (mc.White(), {}, 2048),
    "bands": (BANDS + mc.White(), {}, 1024),
    "bands, ml": (BANDS + mc.White(), {"solver": "ml"}, 512),
    "RandomBands, flat fading": (mc.Faded(RANDOM) + mc.White(), {}, 512),
    "RandomBands, 8 taps": (mc.Faded(RANDOM, 8) + mc.White(), {}, 512),
    "bands, mixers": (BANDS + mc.White(), {}, 1024),
    "white, Wishart": (mc.White(), {"engine": "wishart"}, 2**16),
}


def sampler(name, kind):
    if "mixers" in name:
        chips = np.random.default_rng(0).choice([-1, 1], (SENSORS, 12, 51))
        sensors = [mc.Mixer.from_chips(each) for each in chips]
    else:
        sensors = [mc.random_pattern(key, 51, 12) for key in jax.random.split(KEY, SENSORS)]
    networks = {"equal": sensors[:1] * SENSORS, "unlike": sensors}
    return sensors[0] if kind == "one" else mc.Network(networks[kind])


def seconds(name, sampler, trials):
    signal, options, _ = STUDIES[name]
    start = time.perf_counter()
    jax.block_until_ready(mc.simulate(KEY, signal, sampler, LENGTH, trials, **options))
    return time.perf_counter() - start


def first_answer(name, kind):
    return float(subprocess.check_output([sys.executable, "-m", __spec__.name, name, kind]))


def main():
    kinds = "one", "equal", "unlike"
    header("study", "one, µs a trial", "four equal", "four unlike", "first answers, s")
    for name, (*_, trials) in STUDIES.items():
        samplers = [sampler(name, kind) for kind in kinds]
        # In turn, so that a slow spell of the machine falls on all three
        runs = [[seconds(name, each, trials) for each in samplers] for _ in range(REPEATS + 1)]
        one, *others = np.min(runs[1:], 0)
        firsts = ", ".join(f"{first_answer(name, kind):.1f}" for kind in kinds)
        row(name, f"{1e6 * one / trials:.0f}", *(f"{each / one:.1f}×" for each in others), firsts)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(seconds(sys.argv[1], sampler(*sys.argv[1:]), 100))
    else:
        main()
