"""Draws the pictures of the README and the manual: `./run python docs/_pictures.py`."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import mcjax as mc

FOLDER = Path(__file__).resolve().with_name("pictures")
KEY, SMALL = jax.random.key(0), mc.Pattern(13, [1, 2, 4, 7, 10])
SCENE = mc.White() + mc.Bands([(-0.33, -0.3), (0.135, 0.16), (0.385, 0.415)], [10, 3000, 100])


def panels(columns: int, height: float, **layout: object) -> np.ndarray:
    return plt.subplots(1, columns, figsize=(9, height), layout="constrained", **layout)[1]


def examples() -> None:
    """Each of the README's examples saves its own picture."""
    readme = (FOLDER.parents[1] / "README.md").read_text("utf-8")
    for code in re.findall(r"```python\n(.*?)```", readme, re.S):
        subprocess.run([sys.executable, "-c", code], cwd=FOLDER, check=True)


def sampler() -> None:
    mc.plot.times({"the sampler": SMALL}, panels(1, 3.2), periods=3, by_channel=True)


def folding() -> None:
    fine = 99
    segments = np.asarray(SCENE.psd(13 * fine)).reshape(13, fine)
    freqs = np.fft.fftshift(np.fft.fftfreq(13 * fine)).reshape(13, fine)
    left, right = panels(2, 3.4, width_ratios=(3, 1), sharey=True)
    left.plot(freqs.ravel(), 10 * np.log10(segments.ravel()), "k", linewidth=1, label="density")
    left.vlines((np.arange(14) - 6.5) / 13, -3, 40, "0.8", linewidth=0.7, label="segments' edges")
    right.plot(freqs[6], 10 * np.log10(segments.sum(0)), "k", linewidth=1)
    for colour, index in enumerate(np.flatnonzero(segments.max(1) > 2)):
        level = 10 * np.log10(segments[index])
        style = {"color": f"C{colour}", "alpha": 0.6, "linewidth": 0}
        left.fill_between(freqs[index], level, label=f"signal in segment {index}", **style)
        right.fill_between(freqs[6], level, zorder=-level.max(), **style)
    left.set(title="The band", xlabel="frequency / fs", ylabel="density (dB)", ylim=(-3, 40))
    right.set(title="What one channel sees", xlabel="frequency / fs")
    mc.plot.legend(left)


def lags() -> None:
    for ax, pattern in zip(panels(2, 3.4), [SMALL, mc.Pattern(13, range(5))], strict=True):
        verdict = "identifiable" if pattern.is_identifiable else "not identifiable"
        pattern.plot(ax).set_title(f"offsets {', '.join(map(str, pattern.offsets))}: {verdict}")


def solvers() -> None:
    y = mc.sample(SCENE.draw(KEY, 26_000), SMALL)
    named = {"least squares": "ls", "smoothed likelihood": "smoothed"}
    for ax, (name, solver) in zip(panels(2, 3.8, sharey=True), named.items(), strict=True):
        spectrum = mc.welch(y, SMALL, nperseg=8, solver=solver)
        spectrum.plot(ax, reference=SCENE.psd(8 * 13), reference_label="true spectrum", title=name)


LAYERS = {
    "cli": "the commands",
    "io   plot   figures": "files; pictures; the paper's examples",
    "_detection   _design": "count detections; choose a sampler",
    "_study": "draw trials, solve them, keep totals",
    "_theory": "predict an estimator",
    "_calibration   _reconstruction": "find a board's errors; rebuild the waveform",
    "_estimate": "accumulate, solve, diagnose",
    "_signals": "spectra, and draws at given instants",
    "_sampler": "take samples; give solvers a matrix",
    "_support   exceptions": "checks, numerics and devices",
}
# Each step of a trial: its layer, and what it hands on
STEPS = {
    "Board": ("_sampler", "Instants"),
    "Draw": ("_signals", "values there"),
    "Digitise": ("_sampler", "samples"),
    "Accumulate": ("_estimate", "covariance"),
    "Solve": ("_estimate", "Spectrum"),
    "Sum": ("_study", "Totals"),
}


def architecture() -> None:
    left, right = panels(2, 5, width_ratios=(5, 2))
    colours = dict(zip(["_study", "_estimate", "_signals", "_sampler"], "0123", strict=True))

    def box(ax: plt.Axes, row: int, height: float, layer: str) -> None:
        colour = f"C{colours[layer]}" if layer in colours else "0.5"
        ax.barh(row, 1, height, color=colour, alpha=0.25 if layer in colours else 0.12)

    for row, (layer, job) in enumerate(LAYERS.items()):
        box(left, row, 0.86, layer)
        left.text(0.015, row, layer, va="center", family="monospace", size=9)
        left.text(0.985, row, job, va="center", ha="right", size=9)
    for row, (step, (layer, result)) in enumerate(STEPS.items()):
        box(right, row, 0.5, layer)
        right.text(0.5, row, f"{step}  ({layer})", ha="center", va="center", size=9)
        right.annotate("", (0.2, row + 0.75), (0.2, row + 0.25), arrowprops={"arrowstyle": "->"})
        right.text(0.25, row + 0.5, result, va="center", style="italic", size=9)
    left.set(title="Each layer imports only from those below", ylim=(len(LAYERS) - 0.5, -0.5))
    right.set(title="One trial's way", ylim=(len(STEPS) - 0.2, -0.3))
    for ax in (left, right):
        ax.set_xlim(0, 1)
        ax.set_axis_off()


if __name__ == "__main__":
    examples()
    jax.config.update("jax_enable_x64", True)
    for draw in (sampler, folding, lags, solvers, architecture):
        draw()
        plt.savefig(FOLDER / f"{draw.__name__}.png", dpi=180)
