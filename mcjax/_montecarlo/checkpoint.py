"""The file that a running call saves its studies to, and resumes from."""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from mcjax._montecarlo.fingerprint import check_same
from mcjax._montecarlo.storage import load_run, load_study, save_run, save_study
from mcjax._montecarlo.study import Study
from mcjax._support.files import check_writable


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
