"""A study's second stage: solving what was drawn, and summing the errors into totals."""

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from mcjax._estimate.spectrum import Spectrum
from mcjax._signals import Signal
from mcjax._study.engines import Drawn
from mcjax._study.functions import TrialEstimator
from mcjax._study.keys import map_keys
from mcjax._study.running_moments import RunningMoments, Totals, moments_of
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static

Rows = Float[Array, "trials bins"]


class Solved(NamedTuple):
    """Some trials that have been solved, as a statistic sees them."""

    spectra: Spectrum
    truths: Rows
    keys: PRNGKeyArray
    wanted: Bool[Array, "trials"]  # the others are padding
    weights: Float[Array, "trials"] | None  # from importance sampling, which only detection uses


class Statistic(Pytree, ABC):
    """Some figures of each trial, whose moments a study keeps beside those of the errors."""

    @abstractmethod
    def moments(self, trials: Solved) -> RunningMoments: ...

    @property
    @abstractmethod
    def largest_array(self) -> int:
        """The entries that it holds for one trial."""

    @property
    def reads_truth(self) -> bool:
        return False


class UserStatistic(Statistic):
    program: Program

    def moments(self, trials: Solved) -> RunningMoments:
        return moments_of(jax.vmap(self.program)((trials.spectra, trials.truths)), trials.wanted)

    @property
    def largest_array(self) -> int:
        return self.program.largest_array

    @property
    def reads_truth(self) -> bool:
        return self.program.reads[-1]  # the last leaf of its argument


class Measurement(Pytree):
    """An estimator, and the truth that its spectra are judged by.

    A trial's truth is a `steady` part, which all trials share, plus the trial's own scene if the
    model varies. The spectrum of a user's function counts as steady. Unless the user states it,
    it is the mean periodogram of what the function draws.
    """

    estimator: TrialEstimator
    steady: Float[Array, "bins"] | None  # None until it has been measured
    modelled: Float[Array, "bins"]  # the share of `steady` that models account for
    varying: Signal | None
    fs: Float[Array, ""]  # the estimator's, so that `tally` needs nothing else of it
    has_covariance: bool = static()  # whether that of the bins is kept
    statistic: Statistic | None = None
    truth_only: bool = static(default=False)  # skip the estimator, for a pass that finds the truth

    @property
    def bins(self) -> int:
        return len(self.modelled)

    @property
    def needs_truth(self) -> bool:
        return self.statistic is not None and self.statistic.reads_truth

    @property
    def awaits_truth(self) -> bool:
        """Whether its statistic reads a truth that has yet to be measured."""
        return self.steady is None and self.needs_truth

    def tally(
        self, spectra: Spectrum, drawn: Drawn, keys: PRNGKeyArray, wanted: Bool[Array, "trials"]
    ) -> tuple[Totals, Rows | None]:
        """The totals of the `wanted` trials, and every trial's scene."""
        psd, fs = spectra.psd, self.fs
        scenes = measured = statistic = None
        if self.varying is not None:
            scenes = (scenes_of(self.varying, keys, self.bins) / fs).astype(psd.dtype)
        if drawn.periodograms is not None:
            measured = (drawn.periodograms / fs + self.modelled[None]).astype(psd.dtype)
        if self.statistic is not None:
            steady = jnp.broadcast_to(0.0 if self.steady is None else self.steady, psd.shape)
            truths = steady if scenes is None else steady + scenes
            statistic = self.statistic.moments(Solved(spectra, truths, keys, wanted, drawn.weights))

        # How the scenes differ is no part of the estimator's error.
        less_scene = psd if scenes is None else psd - scenes
        errors = moments_of(less_scene, wanted, self.has_covariance)
        moments = partial(moments_of, wanted=wanted)
        truth, scene = jax.tree.map(moments, (measured, scenes))
        unconverged = (wanted & ~spectra.converged).sum(dtype=jnp.int32)
        return Totals(errors, truth, statistic, unconverged, scene), scenes


def solved(estimator: TrialEstimator, sums: PyTree, truth_only: bool) -> Spectrum:
    """Some trials' spectra. They are NaN if the estimator was made from invalid traced values."""
    spectra = estimator.solve(sums)
    if truth_only:  # the compiler then drops all that led to them
        spectra = jax.tree.map(jnp.zeros_like, spectra)
    valid = estimator.geometry.is_valid & ~jnp.isnan(estimator.fs)
    return spectra._replace(psd=jnp.where(valid, spectra.psd, jnp.nan))


def scenes_of(signal: Signal, keys: PRNGKeyArray, bins: int) -> Rows:
    """The densities of the scene that each trial's key draws, at a rate of one."""
    return map_keys(lambda key: signal.scene(key)._densities(bins), keys, keys)
