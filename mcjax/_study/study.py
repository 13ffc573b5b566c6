"""The result of a simulation."""

import json
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mcjax._study.fingerprint import check_same, without_digests
from mcjax._study.keys import share_trials
from mcjax._study.running_moments import MOST_COVARIANCES, RunningMoments, Totals, merge
from mcjax._support.numerics import or_one
from mcjax._support.pytree import static
from mcjax._theory.accuracy import Accuracy, Segments


class Study(Accuracy):
    """The measured distribution of an estimate, with standard errors, from `simulate`.

    It has the figures of `Moments`, but for `resolved`, and the same `plot`. Each array has one
    entry per segment, or a bin of your own estimator, in ascending frequency.

    If the scene is drawn afresh in each trial, `mean` and `truth` are the means of the trials'
    estimates and of their scenes. The other figures describe each trial's error from its own truth,
    and leave out how the scenes differ.

    Attributes:
        freqs: The centre of each bin, in hertz.
        truth: The signal's mean density over each bin.
        trials: How many were run.
        estimates: Each trial's densities, shaped (trials, bins), if `keep=True` asked for them.
            Otherwise None.
        truths: Each trial's true densities, shaped like `estimates`, if those were kept and the
            scene varies. Otherwise None.
    """

    totals: Totals
    estimates: Float[Array, "trials period"] | None
    trials: int = static()
    keys: tuple[str, ...] = static()
    fingerprint: str | None = static()  # its settings, as JSON
    truths: Float[Array, "trials period"] | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """What was run. Empty for a study run under `jit`, `vmap` or `grad`."""
        return json.loads(self.fingerprint or "{}")

    @property
    def mean(self) -> Segments:
        """The mean of the estimates."""
        estimate, scene = self.totals.estimate, self.totals.scene
        return estimate.mean if scene is None else estimate.mean + scene.mean

    @property
    def variance(self) -> Segments:
        """The sample variance of the estimates."""
        return self.totals.estimate.variance

    @property
    def covariance(self) -> Float[Array, "period period"]:
        """Their sample covariance, shaped (bins, bins). Past 1,024 bins a study keeps none."""
        if self.totals.estimate.cross is None:
            raise ValueError(
                f"a study of more than {MOST_COVARIANCES:,} bins keeps no covariances: "
                "find them from the estimates of keep=True"
            )
        return jnp.asarray(self.totals.estimate.cross) * float(self.trials) / (self.trials - 1.0)

    @property
    def statistic(self) -> RunningMoments | None:
        """The `mean`, `variance` and `stderr` over the trials of your own statistic, or None."""
        return self.totals.statistic

    @property
    def unconverged(self) -> Int[Array, ""]:
        """How many trials the solver left short of its tolerance. They count in every figure."""
        return self.totals.unconverged

    @property
    def mean_stderr(self) -> Segments:
        """The standard error of `bias` about a known truth, and of `mean` if the scene is fixed.

        It includes rounding, which no number of trials averages away.
        """
        sizes = abs(self.mean)
        rounding = jnp.finfo(sizes.dtype).eps * (16 * sizes + 2 * sizes.mean(-1, keepdims=True))
        return jnp.hypot(self.totals.estimate.stderr, rounding)

    @property
    def variance_stderr(self) -> Segments:
        """The standard error of `variance`."""
        n = jnp.asarray(float(self.trials))
        spread = self.totals.estimate.kurtosis - (n - 3) / (n - 1)  # negative if nothing varies
        return self.variance * jnp.sqrt(jnp.maximum(spread, 0) / n)

    @property
    def covariance_stderr(self) -> Float[Array, "period period"]:
        """The standard error of `covariance`.

        It is approximate, as it takes each pair of segments to have an elliptical distribution.
        """
        deviation = jnp.sqrt(self.variance)
        tails = jnp.sqrt(self.totals.estimate.kurtosis / 3)
        scale, weight = (v[..., :, None] * v[..., None, :] for v in (deviation, tails))
        correlation = self.covariance / or_one(scale)
        spread = weight * (1 + 2 * correlation**2) - correlation**2
        return scale * jnp.sqrt(jnp.maximum(spread, 0) / (self.trials - 1.0))

    @property
    def mse_stderr(self) -> Segments:
        """The standard error of `mse`."""
        _, _, second, skewness, kurtosis, _ = self.totals.estimate
        deviation = jnp.sqrt(second)
        spread = second * (kurtosis - 1) + 4 * self.bias * (deviation * skewness + self.bias)
        return deviation * jnp.sqrt(jnp.maximum(spread, 0) / (self.trials - 1.0))

    def merge(self, other: "Study") -> "Study":
        """A new study that pools this and `other`, which has the same settings and another key."""
        if not isinstance(other, Study):
            raise ValueError(f"a study merges only with another Study, not {other!r}")
        check_same(self.fingerprint, other.fingerprint, "merge these studies")
        if share_trials(self.keys, other.keys):
            raise ValueError(
                "cannot merge studies that share a key, or a seed: their trials would count twice"
            )
        mine, theirs = self, other
        if self.totals.scene is not None or other.totals.scene is not None:
            mine, theirs = self._with_scenes(), other._with_scenes()
        totals = jax.tree.map(jnp.asarray, merge(mine.totals, theirs.totals))
        steady = mine._steady_truth if totals.truth is None else totals.truth.mean
        truth = steady if totals.scene is None else steady + totals.scene.mean
        estimates = _stacked(self.estimates, other.estimates)
        trials = self.trials + other.trials
        keys = self.keys + other.keys
        truths = _stacked(self.truths, other.truths)
        return Study(self.freqs, truth, totals, estimates, trials, keys, self.fingerprint, truths)

    @property
    def _steady_truth(self) -> Segments:
        return self.truth if self.totals.scene is None else self.truth - self.totals.scene.mean

    def _with_scenes(self) -> "Study":
        """Bring a study of a varying scene from format 1, which kept no record of the scenes.

        Each counts as the mean, and is NaN in `truths`.
        """
        if self.totals.scene is not None:
            return self
        errors = self.totals.estimate._replace(mean=self.bias)
        zeros = jnp.zeros_like(self.truth)
        scene = RunningMoments(errors.count, self.truth, zeros, zeros, zeros, None)
        truths = None if self.estimates is None else jnp.full_like(self.estimates, jnp.nan)
        return self._replace(
            totals=self.totals._replace(estimate=errors, scene=scene), truths=truths
        )

    def _contents(self) -> dict[str, object]:
        hidden = ("keep", "truth", "statistic")
        settings = {name: value for name, value in self.settings.items() if name not in hidden}
        shown = {name: without_digests(value) for name, value in settings.items()}
        counts = {"trials": f"{self.trials:,}", "unconverged": self.unconverged}
        figures = super()._contents()
        return counts | figures | shown if figures else {}

    def __repr__(self) -> str:
        return f"Study({self.trials:,} trials; {self._summary()})"


def _stacked(mine: Array | None, theirs: Array | None) -> Array | None:
    return None if mine is None or theirs is None else jnp.vstack([mine, theirs])
