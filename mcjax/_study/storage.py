"""Saved studies and checkpoints: .npz archives of plain arrays, with a JSON header."""

import json
import math
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._study.fingerprint import check_same
from mcjax._study.running_moments import RunningMoments, Totals
from mcjax._study.study import Study
from mcjax._support.checks import ENABLE_X64, is_traced, warn
from mcjax._support.files import check_writable, load, read_archive, replacing
from mcjax.exceptions import PrecisionWarning

_FORMAT, _VERSION = "mcjax-study", 2
_RUN = "mcjax-run", 1  # the studies of one sweep or detection
_MOMENTS = ("estimate", "truth", "statistic", "scene")


def save_study(path: str | os.PathLike[str], study: Study) -> None:
    """Write a study with its settings, whole or not at all.

    Use it to keep a finished or merged study. `simulate(checkpoint=...)` writes the same file as
    it runs. See "Checkpoints and saved studies" in docs/simulation.md.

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
    _write(path, *_packed(study))


def save_run(path: str | os.PathLike[str], settings: Any, studies: list[Study]) -> None:
    headers, arrays = zip(*map(_packed, studies), strict=True)
    header = {"format": _RUN[0], "version": _RUN[1], "settings": settings, "studies": headers}
    _write(path, header, {f"{i}/{k}": v for i, own in enumerate(arrays) for k, v in own.items()})


def load_run(path: str | os.PathLike[str]) -> tuple[Any, list[Study]]:
    def run(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, list[Study]]:
        each: Any = defaultdict(dict)
        for name, array in arrays.items():
            index, field = name.split("/")
            each[int(index)][field] = array
        return header["settings"], [_study(own, each[i]) for i, own in enumerate(header["studies"])]

    return load(path, "the checkpoint of a sweep or a detection", _RUN, read_archive, run)


def _packed(study: Study) -> tuple[dict[str, Any], dict[str, Any]]:
    # Version 2 adds the scenes, so without them the file suits earlier releases too.
    version = 1 if study.totals.scene is None else _VERSION
    header = {"format": _FORMAT, "version": version, "trials": study.trials, "keys": study.keys}
    arrays: dict[str, Any] = {
        "freqs": study.freqs,
        "truth": study.truth,
        "estimates": study.estimates,
        "truths": study.truths,
        "unconverged": study.unconverged,
    }
    for name in _MOMENTS:
        if (running := getattr(study.totals, name)) is not None:
            arrays |= {f"{name}.{field}": value for field, value in running._asdict().items()}
    return header | {"settings": study.settings}, arrays


def _write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    present = {name: value for name, value in arrays.items() if value is not None}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=json.dumps(header), **present)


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
    return load(path, "a saved study", (_FORMAT, _VERSION), read_archive, _study)


def _study(header: dict[str, Any], arrays: dict[str, Any]) -> Study:
    def running(name: str) -> Any:
        if name != "estimate" and f"{name}.count" not in arrays:
            return None
        moments = [arrays[f"{name}.{field}"] for field in RunningMoments._fields[:-1]]
        return RunningMoments(*moments, arrays.get(f"{name}.cross"))  # type: ignore[call-arg]

    estimate, truth, statistic, scene = map(running, _MOMENTS)
    totals = Totals(estimate, truth, statistic, arrays["unconverged"], scene)
    limits, peak = jnp.finfo(jnp.result_type(float)), float(totals.estimate.second.max())
    if peak and not float(limits.tiny) * 1e4 < peak < float(limits.max):
        warn(
            PrecisionWarning,
            f"this study's variances are beyond the range of {limits.dtype}, so its standard "
            f"errors and merges will be wrong without {ENABLE_X64}",
        )
    fingerprint = json.dumps(header["settings"]) if header["settings"] else None
    trials, keys, estimates = header["trials"], tuple(header["keys"]), arrays.get("estimates")
    freqs, truth, truths = arrays["freqs"], arrays["truth"], arrays.get("truths")
    return Study(freqs, truth, totals, estimates, trials, keys, fingerprint, truths)


class Checkpoint:
    """It holds one study or, given the `settings` of a call that runs many, all of them in turn."""

    def __init__(self, path: str | os.PathLike[str], settings: Any = None) -> None:
        self.path, self.settings, self.due, self.changed = path, settings, -math.inf, False
        self.studies: list[Study] = []
        self.running = slice(0, 0)  # the studies that share the present trials
        if check_writable(path).exists():
            saved, self.studies = load_run(path) if settings else ({}, [load_study(path)])
            if settings and saved["call"] != settings["call"]:
                raise ValueError(f"cannot resume from {path}: it is from a {saved['call']}")
            check_same(json.dumps(settings or {}), json.dumps(saved), f"resume from {path}")

    def resume(self, fingerprints: list[Any], keys: tuple[str, ...], trials: int) -> list[Study]:
        """The next studies, as far as they got. A file that holds any others is left alone."""
        check_same(fingerprints[0], fingerprints[0], "keep a checkpoint")
        self.running = slice(self.running.stop, self.running.stop + len(fingerprints))
        for saved, fingerprint in zip(self.studies[self.running], fingerprints, strict=False):
            check_same(fingerprint, saved.recipe, f"resume from {self.path}")
            if saved.keys != keys:
                raise ValueError(f"cannot resume from {self.path}: it was run with a different key")
            if saved.trials > trials:
                raise ValueError(
                    f"{self.path} already holds {saved.trials:,} trials, more than the {trials:,} "
                    "asked for: ask for at least as many"
                )
        return self.studies[self.running]

    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def update(self, studies: list[Study]) -> None:
        self.studies[self.running], self.changed = studies, True
        if self.is_due() or not self.settings:
            self.save()

    def save(self) -> None:
        start = time.monotonic()
        if self.changed and jax.process_index() == 0:
            if self.settings:
                save_run(self.path, self.settings, self.studies)
            else:
                save_study(self.path, *self.studies)
        # Every ten seconds, or less often if saving would take over a twentieth of the time.
        self.due, self.changed = start + max(10, 20 * (time.monotonic() - start)), False


@contextmanager
def checkpointing(path: str | os.PathLike[str] | None, **settings: Any) -> Iterator[Any]:
    """A checkpoint for a call with many studies, or None. It is saved however the call ends."""
    checkpoint = None if path is None else Checkpoint(path, settings)
    try:
        yield checkpoint
    finally:
        if checkpoint:
            checkpoint.save()
