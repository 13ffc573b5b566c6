"""Running a study round by round, with its progress and its checkpoint."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._montecarlo import kernel
from mcjax._montecarlo.keys import describe_key
from mcjax._montecarlo.plan import Plan
from mcjax._montecarlo.storage import Checkpoint
from mcjax._montecarlo.study import Study
from mcjax._montecarlo.team import Team
from mcjax._progress import progress_bar


class Job(NamedTuple):
    experiment: kernel.Experiment
    draws: PRNGKeyArray  # the key, in the form that the signal needs
    plan: Plan
    team: Team
    keep: bool
    freqs: Float[Array, "bins"]
    recipe: str | None

    def run(
        self, key: PRNGKeyArray, trials: int, path: str | os.PathLike[str] | None, progress: bool
    ) -> Study:
        experiment, draws, plan, team, keep, freqs, recipe = self
        keys = () if team.traced else (describe_key(key),)

        def study(totals: kernel.Totals, kept: list[Any], done: int) -> Study:
            truth: Any = experiment.expected if totals.truth is None else totals.truth.mean
            join = jnp.concatenate if team.traced else np.concatenate
            totals, estimates = jax.tree.map(jnp.asarray, (totals, join(kept) if keep else None))
            return Study(freqs, truth, totals, estimates, done, keys, recipe)

        saver = path if isinstance(path, Checkpoint | None) else Checkpoint(path)
        saved = saver.resume(recipe, keys, trials) if saver else None
        totals, done = (saved.totals, saved.trials) if saved else (None, 0)
        kept = [saved.estimates] if saved else []
        sent, draws = team.send((experiment, draws))
        with progress_bar(trials, "trials", progress and not team.traced, initial=done) as bar:
            for first in range(done, trials, plan.round):
                done = min(first + plan.round, trials)
                new, estimates = kernel.run_round(sent, draws, first, done, plan, team, keep)
                totals = new if totals is None else kernel.merge(totals, new)
                kept += [estimates] if keep else []
                if not team.traced and not np.isfinite(totals.estimate.mean).all():
                    break
                if saver and (saver.is_due() or done == trials):
                    saver.save(study(totals, kept, done))
                bar.update(done - first)
        assert totals is not None
        return study(totals, kept, done)
