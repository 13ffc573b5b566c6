"""Time and peak memory (as Linux counts it) of `mcjax estimate` on raw captures of 0.4 and 4 GB."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

OFFSETS = "2,14,15,16,29,32,36,38,40,43,47,48"

if __name__ == "__main__":
    block = np.random.default_rng(0).standard_normal(10**6, "f4").tobytes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "capture.cf32"
        for blocks in (1, 100, 1000):  # the first shows the fixed cost of starting and compiling
            with path.open("wb") as file:
                file.writelines([block] * blocks)
            command = ["estimate", path, "--fs", "10M", "--period", "51", "--offsets", OFFSETS]
            start = time.perf_counter()
            process = subprocess.Popen([sys.executable, "-m", "mcjax", *command])
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
            print(
                f"{4 * blocks} MB: {seconds:.1f} s, {usage.ru_maxrss / 1e6:.2f} GB, exit {status}"
            )
