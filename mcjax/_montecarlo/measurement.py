"""From one estimator's spectra, for a block of trials, to the totals that a study keeps."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcjax._montecarlo.estimators import Estimator
from mcjax._montecarlo.keys import map_keys
from mcjax._montecarlo.running_moments import MOST_COVARIANCES, Totals, moments_of
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static
from mcjax.signals import Signal

Rows = Float[Array, "trials bins"]


class Measurement(Pytree):
    """An estimator, and the truth that its spectra are judged by.

    A trial's truth is a `steady` part, which all trials share, plus the trial's own scene if the
    model varies. The spectrum of a user's function counts as steady. Unless the user states it,
    it is the mean periodogram of what the function draws.
    """

    estimator: Estimator
    steady: Float[Array, "bins"] | None  # None until it has been measured
    modelled: Float[Array, "bins"]  # the share of `steady` that models account for
    varying: Signal | None
    statistic: Program | None = None
    reference: Signal | None = None  # a model whose scene the statistic gets in place of the truth
    given_bins: int = static(default=0)  # in that scene
    truth_only: bool = static(default=False)  # skip the estimator, for a pass that finds the truth
    # `settings.users_code`. As it is static, a subclass that has changed is compiled again.
    code: tuple[tuple[str, str], ...] = static(default=())

    @property
    def needs_truth(self) -> bool:
        """Whether the statistic reads the truth, which is the last leaf of its argument."""
        return self.statistic is not None and self.reference is None and self.statistic.reads[-1]

    def __call__(
        self, drawn: Any, keys: PRNGKeyArray, wanted: Bool[Array, "trials"]
    ) -> tuple[Totals, tuple[Rows, Rows | None]]:
        """The totals of the `wanted` trials, then every trial's densities and scene."""
        (observed, periodograms, weights), estimator = drawn, self.estimator
        spectra = estimator.finish(observed)
        geometry, fs = estimator.geometry, estimator.fs
        if self.truth_only:  # the compiler then drops all that led to them
            spectra = jax.tree.map(jnp.zeros_like, spectra)
        psd = jnp.where(geometry.is_valid & ~jnp.isnan(fs), spectra.psd, jnp.nan)

        def scenes_of(signal: Signal, bins: int = estimator.bins) -> Rows:
            each = map_keys(lambda key: signal.scene(key)._densities(bins), keys, keys)
            return (each / fs).astype(psd.dtype)

        scenes = None if self.varying is None else scenes_of(self.varying)
        measured = values = None
        if periodograms is not None:
            measured = (periodograms / fs + self.modelled[None]).astype(psd.dtype)
        if self.statistic is not None:
            steady = jnp.broadcast_to(0.0 if self.steady is None else self.steady, psd.shape)
            truths = steady if scenes is None else steady + scenes
            given = truths if self.reference is None else scenes_of(self.reference, self.given_bins)
            values = jax.vmap(self.statistic)((spectra._replace(psd=psd), given))
            values = values if weights is None else jax.vmap(jnp.multiply)(weights, values)
        # How the scenes differ is no part of the estimator's error.
        less_scene = psd if scenes is None else psd - scenes
        cross = estimator.bins <= max(geometry.period, MOST_COVARIANCES)
        moments = partial(moments_of, wanted=wanted)
        truth, statistic, scene = jax.tree.map(moments, (measured, values, scenes))
        unconverged = (wanted & ~spectra.converged).sum(dtype=jnp.int32)
        errors = moments_of(less_scene, wanted, cross)
        return Totals(errors, truth, statistic, unconverged, scene), (psd, scenes)
