"""What a user waits for, in fresh processes with no cache.

    python -m benchmarks.speed.first_calls [JOB ...] [--beside CHECKOUT] [--turns N]

With a checkout, the two take turns, and the last column is this one's time over the other's.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
OPENING = """
import json, time, jax, mcjax as mc

key, found = jax.random.key(0), {}

def timed(name, call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    found[name] = time.perf_counter() - start
"""
SMALL = """
pattern = mc.Pattern(19, [3, 9, 10, 11, 13, 16, 18])
setting = key, mc.RandomBands(3, width=1 / 19, on_grid=True), pattern
shared = {"noise": mc.White(), "solver": ["ls", "ml"]}
"""
SCRIPTS = {
    "estimates": """
pattern = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])
signal = mc.White() + mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 1000, 5])
y = jax.block_until_ready(mc.sample(signal.draw(key, 51 * 2000), pattern))
calls = {
    "welch": lambda: mc.welch(y, pattern, solver=mc.ML(smoothing=1), uncertainty=True),
    "calibrate": lambda: mc.calibrate(y, pattern),
    "reconstruct": lambda: mc.reconstruct(y, pattern),
}
for name, call in calls.items():
    timed(name, call)
for name, call in calls.items():
    timed(f"{name}, again", call)
""",
    "sweep": SMALL
    + """
for name, lengths in ("sweep", [25, 100, 400]), ("again", [25, 100, 400]), ("new", [50, 200]):
    timed(name, lambda: mc.sweep(*setting, lengths, 500, levels=10, **shared)["nmse"])
found["sweep, again"], found["sweep, two new lengths"] = found.pop("again"), found.pop("new")
""",
    "detection": SMALL
    + """
timed("detection", lambda: mc.detection(*setting, 100, 500, levels=[0.1, 0.3, 1], **shared).table)
""",
    "timing": 'timed("optimize_timing", lambda: mc.optimize_timing(key, 19, 6, gap=1.6).cost)',
    "designs": """
scene = mc.White() + mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 1000, 5])
goal = {"signal": scene, "weights": "relative", "solver": "ml"}
timed("optimize_pattern, white", lambda: mc.optimize_pattern(key, 201, 25).cost)
timed("optimize_pattern, a scene", lambda: mc.optimize_pattern(key, 51, 12, **goal).cost)
timed("optimize_mixer, a scene", lambda: mc.optimize_mixer(key, 51, 12, **goal).cost)
""",
}
JOBS = ("readme", *SCRIPTS, "command")


def run(arguments, checkout, folder, is_cached=False):
    """The seconds that a fresh Python takes, and what it prints."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "MPLBACKEND": "Agg"}
    environment |= {"JAX_ENABLE_COMPILATION_CACHE": str(is_cached), "XDG_CACHE_HOME": folder}
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)
    return time.perf_counter() - start, output


def measure(job, checkout):
    with tempfile.TemporaryDirectory() as folder:
        if job == "readme":  # this one's, for either checkout
            readme = (ROOT / "README.md").read_text("utf-8")
            examples = re.findall(r"^### (.*?)\n.*?```python\n(.*?)```", readme, re.S | re.M)
            return {title: run(["-c", code], checkout, folder)[0] for title, code in examples}
        if job == "command":
            np.random.default_rng(0).standard_normal(150_000, "f4").tofile(f"{folder}/one.cf32")
            command = ["-m", "mcjax", "estimate", "one.cf32", "--fs", "1M"]
            names = "mcjax estimate", "mcjax estimate, from its cache"
            return {name: run(command, checkout, folder, is_cached=True)[0] for name in names}
        script = "\n".join([OPENING, SCRIPTS[job], "print(json.dumps(found))"])
        return json.loads(run(["-c", script], checkout, folder)[1])


def main():
    add = (parser := argparse.ArgumentParser(description=__doc__.splitlines()[0])).add_argument
    add("jobs", nargs="*", metavar="JOB", help=f"some of {', '.join(JOBS)}")
    add("--beside", type=Path, metavar="CHECKOUT", help="also time the mcjax in this folder")
    add("--turns", type=int, default=3, metavar="N")
    args = parser.parse_args()
    checkouts = [ROOT, args.beside.resolve()] if args.beside else [ROOT]
    for job in args.jobs or JOBS:
        turns = [[measure(job, checkout) for checkout in checkouts] for _ in range(args.turns)]
        for name in turns[0][0]:
            mine, *theirs = np.transpose([[each[name] for each in turn] for turn in turns])
            line = f"{name:<32}{np.median(mine):6.2f} ({mine.min():.2f} to {mine.max():.2f})"
            beside = (f"{np.median(each):7.2f}{np.median(mine / each):6.2f}" for each in theirs)
            print(line, *beside, flush=True)


if __name__ == "__main__":
    main()
