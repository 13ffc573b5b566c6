"""Saving studies as they run, and resuming them."""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

from mcjax._study.fingerprint import check_same
from mcjax._study.storage import FilePath, Header, Run, read_run, read_study, write_run, write_study
from mcjax._study.study import Study
from mcjax._support.files import check_writable, hidden_beside, locked


class Checkpoint:
    """It holds one study or, given the `settings` of a call that runs many, all of them in turn."""

    def __init__(
        self, path: FilePath, settings: Header | None = None, labels: Header | None = None
    ) -> None:
        """It reads the file if there is one, and refuses that of another call."""
        self.path, self.settings, self.labels = path, settings, labels
        self.due = -math.inf
        self.changed = False
        self.studies: list[Study] = []
        self.running = slice(0, 0)  # the studies that share the present trials
        if not check_writable(path).exists():
            return
        if settings is None:
            self.studies = [read_study(path)]
            return
        saved, _, self.studies = read_run(path)
        if saved["call"] != settings["call"]:
            raise ValueError(f"cannot resume from {path}: it is from a {saved['call']}")
        # A setting that an older format lacks is checked in each study.
        check_same(json.dumps(settings), json.dumps(settings | saved), f"resume from {path}")

    def resume(self, settings: list[str | None], keys: tuple[str, ...], trials: int) -> list[Study]:
        """The next studies, as far as they got. A file that holds any others is left alone."""
        check_same(settings[0], settings[0], "keep a checkpoint")
        self.running = slice(self.running.stop, self.running.stop + len(settings))
        reader = "load_study" if self.settings is None else "load_run"
        action = f"resume from {self.path} (mcjax.io.{reader} reads it as it is)"
        for saved, own in zip(self.studies[self.running], settings, strict=False):
            check_same(own, saved.fingerprint, action)
            if saved.keys != keys:
                raise ValueError(f"cannot resume from {self.path}: it was run with a different key")
            if saved.trials > trials:
                raise ValueError(
                    f"{self.path} already holds {saved.trials:,} trials, more than the {trials:,} "
                    "asked for: ask for at least as many"
                )
        return self.studies[self.running]

    @property
    def has_more(self) -> bool:
        """Whether the file holds studies that have not been resumed yet."""
        return len(self.studies) > self.running.stop

    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def update(self, studies: list[Study]) -> None:
        self.studies[self.running] = studies
        self.changed = True
        if self.is_due():
            self.save()

    def save(self) -> None:
        start = time.monotonic()
        if self.changed and jax.process_index() == 0:
            if self.settings is None:
                write_study(self.path, *self.studies)
            else:
                write_run(self.path, Run(self.settings, self.labels or {}, self.studies))
        self.changed = False
        # Every ten seconds, or less often if saving would take over a twentieth of the time.
        self.due = start + max(10, 20 * (time.monotonic() - start))


@contextmanager
def checkpointing(
    path: FilePath | Checkpoint | None, settings: Header | None = None, labels: Header | None = None
) -> Iterator[Checkpoint | None]:
    """A checkpoint that no other call may use meanwhile, or None. It is saved however this ends."""
    if isinstance(path, Checkpoint | None):
        yield path
        return
    with ExitStack() as stack:
        target = check_writable(path)
        # A finished study can be read from a folder that nothing can write to.
        if jax.process_index() == 0 and os.access(target.parent, os.W_OK):
            try:
                stack.enter_context(locked(hidden_beside(target, ".running"), wait=False))
            except TimeoutError:
                raise ValueError(
                    f"another study is running with the checkpoint {path}: wait for it to end, "
                    "or give each study its own"
                ) from None
        checkpoint = Checkpoint(path, settings, labels)
        stack.callback(checkpoint.save)
        yield checkpoint
