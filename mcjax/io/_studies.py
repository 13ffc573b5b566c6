"""Studies on disk, and the checkpoints of sweeps and detections."""

import os

from mcjax._detection.counting import detection_of
from mcjax._detection.roc import Detection
from mcjax._study.storage import read_run, read_study, write_study
from mcjax._study.study import Study
from mcjax._study.sweep import Sweep, sweep_of
from mcjax._support.checks import is_traced


def save_study(path: str | os.PathLike[str], study: Study) -> None:
    """Write a study with its settings, whole or not at all.

    Use it to keep a finished or merged study. `simulate(checkpoint=...)` writes the same file as
    it runs. See "Saved studies" in docs/files.md.

    Args:
        path: The file, an `.npz` archive of plain arrays. One that exists is replaced.
        study: A concrete `Study`.

    Examples:
        >>> key, pattern = jax.random.key(0), mc.Pattern(7, [0, 1, 3])
        >>> mc.io.save_study("study.npz", mc.simulate(key, mc.White(), pattern, 100, 1000))
        >>> mc.io.load_study("study.npz").settings["offsets"]
        [0, 1, 3]
    """
    if is_traced(study):
        raise ValueError("cannot save a study inside jit, vmap or grad: return it first")
    write_study(path, study)


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a saved study, to look at it or to `merge` it with another.

    Args:
        path: A file that `save_study` or a checkpoint wrote.

    Returns:
        The `Study`, at the precision it was saved in.

    Examples:
        >>> key, pattern = jax.random.key(0), mc.Pattern(7, [0, 1, 3])
        >>> study = mc.simulate(key, mc.White(), pattern, 100, 1000, checkpoint="checkpoint.npz")
        >>> mc.io.load_study("checkpoint.npz").trials
        1000
    """
    return read_study(path)


def load_run(path: str | os.PathLike[str]) -> Sweep | Detection:
    """Read the checkpoint of a sweep or a detection, without repeating its call.

    Args:
        path: A file that `checkpoint=` wrote.

    Returns:
        A `Sweep` of the rows so far, or the `Detection`, which must be finished.

    Examples:
        >>> key, pattern = jax.random.key(0), mc.Pattern(7, [0, 1, 3])
        >>> table = mc.sweep(key, mc.White(), pattern, 100, 1000, checkpoint="sweep.npz")
        >>> print(mc.io.load_run("sweep.npz")["nmse"] == table["nmse"])
        [ True]
    """
    run = read_run(path)
    return sweep_of(run) if run.settings["call"] == "sweep" else detection_of(run)
