"""Time and peak memory (as Linux counts it) of `mcjax estimate`, on raw captures of up to 4 GB."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def estimate(file, folder):
    """Seconds and gigabytes, with the cache in `folder`."""
    command = [sys.executable, "-m", "mcjax", "estimate", Path(file).resolve(), "--fs", "1M"]
    environment = os.environ | {"XDG_CACHE_HOME": folder}
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"the command failed on {file}")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def large():
    block = np.random.default_rng(0).standard_normal(10**6, "f4").tobytes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "capture.cf32"
        for blocks in (1, 100, 1000):
            with path.open("wb") as file:
                file.writelines([block] * blocks)
            print("{} MB: {:.1f} s, {:.2f} GB".format(4 * blocks, *estimate(path, folder)))


if __name__ == "__main__":
    large()
