"""How fast `examples` draws the training guide's batches, and how soon its first step is taken.

Each batch is drawn for the guide's mixer, and for five cosets. Every peer's covariances must agree
with its own labels. Each first step is that of a new process with no cache.
"""

import time

START = time.perf_counter()

import re  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
from functools import partial  # noqa: E402
from pathlib import Path  # noqa: E402
from types import SimpleNamespace  # noqa: E402

import jax  # noqa: E402
import numpy as np  # noqa: E402

import mcjax as mc  # noqa: E402

from benchmarks.support.report import header, row  # noqa: E402

GUIDE = Path(__file__).resolve().parents[2] / "docs" / "guides" / "training.md"
LENGTH, COUNT, REPEATS = 2400, 256, 5


def guide():
    """The guide's definitions. Its blocks that print are the ones that run something."""
    blocks = re.findall(r"^```python\n(.*?)^```", GUIDE.read_text("utf-8"), re.M | re.S)
    names = {"__name__": "guide"}
    exec("".join(block for block in blocks if "print(" not in block), names)
    return SimpleNamespace(**names)


def seconds_of(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def first_step():
    """The seconds of the first step, of the whole process until then, and of each later step."""
    task = guide()
    step = partial(jax.jit(task.step), task.first, 0)
    first = seconds_of(step)
    return first, time.perf_counter() - START, np.median([seconds_of(step) for _ in range(50)])


def check(name, batch, steering):
    """Each covariance, whitened by that of its label, is the identity to within its scatter."""
    _, covariance, truth, occupied = map(np.asarray, batch)
    expected = (steering * truth[:, None]) @ steering.conj().T / steering.shape[1]
    errors = np.linalg.solve(expected, covariance) - np.eye(len(steering))
    scatter = LENGTH * np.einsum("nab,nba->n", errors, errors).real / errors[0].size
    is_right = abs(scatter.mean() - 1) < 5 * scatter.std() / len(scatter) ** 0.5
    if not is_right or not np.array_equal(occupied, truth > 1.01) or (occupied.sum(1) != 6).any():
        raise AssertionError(f"{name} draws other batches")


def contest(task, sampler, engine, peers):
    """The first call's seconds, and the least for an example: eager, under `jit`, and by peers."""

    def draw(key):
        return mc.examples(key, task.scenes, sampler, LENGTH, COUNT, task.noise, engine=engine)

    eager, jitted = partial(draw, task.key), partial(jax.jit(draw), task.key)
    first = seconds_of(eager)
    steering = np.asarray(sampler.steering())
    offsets = np.asarray(sampler.offsets) if isinstance(sampler, mc.Pattern) else None
    calls = {"eager": eager, "jit": jitted}
    calls |= {peer.__name__: partial(peer, steering, offsets, COUNT) for peer in peers}
    for name, call in calls.items():
        check(name, call(), steering)
    # In turn, so that a slow spell of the machine falls on all
    runs = [[seconds_of(call) for call in calls.values()] for _ in range(REPEATS)]
    return first, np.min(runs, 0) / COUNT


def main():
    # Only here, so that gpu.py needs no more than NumPy for its peers
    from benchmarks.peers import training as training_peers

    task = guide()
    samplers = {"mixer": task.start, "cosets": mc.Pattern(40, [2, 4, 5, 10, 20])}
    tuned = {"direct": training_peers.tuned, "wishart": training_peers.bartlett}
    header("batch", "first call, s", "eager, µs", "jit, µs", "plain ÷ jit", "tuned ÷ jit")
    for engine, peer in tuned.items():
        for name, sampler in samplers.items():
            first, times = contest(task, sampler, engine, [training_peers.plain, peer])
            ratios = (f"{each / times[1]:.1f}×" for each in times[2:])
            row(
                f"{name}, {engine}", f"{first:.1f}", *(f"{1e6 * t:.0f}" for t in times[:2]), *ratios
            )

    header("first step, s", "with imports and set-up, s", "each later step, ms")
    for _ in range(REPEATS):
        output = subprocess.check_output([sys.executable, "-m", __spec__.name, "step"])
        first, whole, later = map(float, output.split())
        row(f"{first:.1f}", f"{whole:.1f}", f"{1e3 * later:.0f}")


if __name__ == "__main__":
    print(*first_step()) if sys.argv[1:] else main()
