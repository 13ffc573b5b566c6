"""What a notebook's user waits for, in fresh processes with no cache.

    python benchmarks/first_calls.py [CHECKOUT ...]

It takes turns with the mcjax in any other checkouts, and gives each one's time over this one's.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT, TURNS = Path(__file__).resolve().parents[1], 3
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
CALLS = """
import json, time, jax, mcjax as mc

pattern = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])
signal = mc.White() + mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 1000, 5])
y = jax.block_until_ready(mc.sample(signal.draw(jax.random.key(0), 51 * 2000), pattern))
calls = {
    "welch": lambda: mc.welch(y, pattern, solver=mc.ML(smoothing=1), uncertainty=True),
    "calibrate": lambda: mc.calibrate(y, pattern),
    "reconstruct": lambda: mc.reconstruct(y, pattern),
}

def seconds(call, times):
    start = time.perf_counter()
    for _ in range(times):
        jax.block_until_ready(call())
    return time.perf_counter() - start

first = {name: seconds(call, 1) for name, call in calls.items()}
more = {f"{name}, 101 calls": first[name] + seconds(call, 100) for name, call in calls.items()}
print(json.dumps({"the three first calls": sum(first.values())} | first | more))
"""


def run(code, checkout):
    environment = os.environ | {"PYTHONPATH": str(Path(checkout).resolve()), "MPLBACKEND": "Agg"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment)
        return time.perf_counter() - start, output


def measure(checkout):
    return {"the README's example": run(EXAMPLE, checkout)[0]} | json.loads(run(CALLS, checkout)[1])


def main(*others):
    turns = [[measure(checkout) for checkout in (ROOT, *others)] for _ in range(TURNS)]
    for name in turns[0][0]:
        mine, *theirs = np.transpose([[each[name] for each in turn] for turn in turns])
        ratios = "".join(f"  {np.median(each / mine):.2f}" for each in theirs)
        print(f"{name:<24}{np.median(mine):5.1f} s ({mine.min():.1f} to {mine.max():.1f}){ratios}")


if __name__ == "__main__":
    main(*sys.argv[1:])
