"""Importance sampling by exponential tilting.

A linear detector's score is T = tr(Q R̂). In each run of the Wishart law, R̂ = F W Fᴴ with W white,
so T is a sum of independent gamma variates, weighted by the eigenvalues λ of FᴴQF. Multiplying the
density by exp(θT) stretches W's triangle along each eigenvector by (1 − θλ)^(−½), and divides by
exp K(θ), where K(θ) = −Σ n log(1 − θλ). The few bins that hold an edge are left as they are.

Each trial draws θ from a ladder of 128 rungs, and with `per_segment` also the empty segment whose
score is tilted. Its weight is 1 / Σ π exp(θT − K(θ)), over all rungs and scores, whose chances are
π. That is the plain density over the mixture's, so the weighted share of alarms is unbiased
whatever Q is. The chances give each decade of the rate as many trials, by Chernoff's bound, and a
tenth go to θ = 0.

The likelihood is not linear, and its score stops following a tilt that drives another density below
zero. With C the covariance of its errors Δ, the likeliest false alarm minimises ΔᵀC⁻¹Δ, given the
rise in the score and that no density is negative. The dual of that is a non-negative least-squares
problem. Q is the solver's linearisation at that point, along the dual's solution.
"""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.whole_record import WholeRecord
from mcjax._signals import Signal
from mcjax._study.engines import Drawn, Engine
from mcjax._study.functions import TrialEstimator
from mcjax._study.job import Job
from mcjax._study.keys import OWN_STREAM
from mcjax._study.wishart import Wishart
from mcjax._study.wishart_laws import Law
from mcjax._support.devices import fits_in_memory
from mcjax._support.numerics import einsum, gram
from mcjax._support.precision import widened

# About how far each rung moves a score's mean, in its standard deviations
_RUNGS = np.append(0, np.geomspace(0.1, 300, 127))
_UNTILTED = 0.1  # the share of plain trials, which keeps every weight under 10


class Tilt(NamedTuple):
    """A request to draw high scores often, down to those that have the rate `false_alarm`."""

    bands: Float[np.ndarray, "scores period"]  # each score's weights on the segments' densities
    false_alarm: float


def tilted(job: Job, tilt: Tilt, weighted: bool) -> Job:
    """A job of the Wishart engine, with that engine tilted."""
    plain = cast(Wishart, job.experiment.engine)
    law = cast(Law, plain.flat_law or plain.cut_law)
    estimators = (cast(Estimator, each.estimator) for each in job.experiment.measurements)
    with job.mesh.at_home():
        ladders = [_ladder(law, each, job.setup.signal, tilt) for each in estimators]
        engine = Tilted(law, ladders, jnp.asarray(weighted))
    sources = tuple(range(len(ladders)))  # each solver now has trials of its own
    return job._replace(experiment=job.experiment._replace(engine=engine, sources=sources))


class Tilted(Engine):
    """The Wishart engine, with a mixture of tilts for each estimator, and weighted trials."""

    is_weighted: ClassVar[bool] = True
    law: Law
    ladders: list["_Ladder"]
    weighted: Bool[Array, ""]

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]:
        def draw(ladder: _Ladder, key: PRNGKeyArray) -> Drawn:
            triangles, spares = self.law.white(key)
            triangles, weight = ladder(jax.random.fold_in(key, OWN_STREAM), triangles)
            covariance = self.law.covariance(key, triangles, spares)
            return Drawn(covariance, weights=jnp.where(self.weighted, weight, 1))

        return [jax.vmap(partial(draw, ladder))(keys) for ladder in self.ladders]


class _Ladder(NamedTuple):
    """A mixture of laws. In each, the plain density is multiplied by exp(θ T) for one score T."""

    forms: Inexact[Array, "scores runs channels channels"]  # T = Σ tr(form · white Gram matrix)
    eigenvalues: Float[Array, "scores runs channels"]  # times the scale of the white gamma laws
    eigenvectors: Inexact[Array, "scores runs channels channels"]
    thetas: Float[Array, "scores rungs"]
    cumulants: Float[Array, "scores rungs"]  # log E exp(θ T)
    chances: Float[Array, "scores rungs"]

    def __call__(self, key: PRNGKeyArray, triangles: Array) -> tuple[Array, Float[Array, ""]]:
        """Tilt white Bartlett triangles. Their weight is the plain density over the mixture's."""
        chosen = jax.random.choice(key, self.chances.size, p=self.chances.ravel())
        score, rung = jnp.unravel_index(chosen, self.chances.shape)
        stretch = (1 - self.thetas[score, rung] * self.eigenvalues[score]) ** -0.5
        columns = triangles.reshape(self.forms.shape[1:])
        tilted = einsum("rab,rbn->ran", self.eigenvectors[score], stretch[..., None] * columns)
        scores = einsum("srab,rba->s", self.forms, gram(tilted)).real
        logs = jnp.log(self.chances) + self.thetas * scores[:, None] - self.cumulants
        return tilted.reshape(triangles.shape), jnp.exp(-jax.nn.logsumexp(logs))


def _snapshots(estimator: Estimator) -> float:
    return cast(WholeRecord, estimator.accumulator).count


def _ladder(law: Law, estimator: Estimator, signal: Signal, tilt: Tilt) -> _Ladder:
    """Each score's form in the white draws, and tilts of it that reach down to the false alarms."""
    factors, shapes, scale = (np.asarray(part) for part in law.runs())
    size = len(tilt.bands) * factors[..., 0].size * (80 * factors.shape[-1] + 32 * len(_RUNGS))
    fits_in_memory("importance sampling", size, "use a shorter period or fewer bands")
    if not estimator.geometry.is_identifiable:
        raise ValueError("importance sampling needs a pattern that sees every lag")
    covariance = np.einsum("r,rab,rcb->ac", scale * shapes, factors, factors.conj())
    forms = _forms(estimator, widened(signal.psd(estimator.geometry.period)), covariance, tilt)
    forms = factors.conj().mT @ (forms.real if signal.real else forms)[:, None] @ factors
    forms /= abs(forms).max()
    eigenvalues, eigenvectors = np.linalg.eigh(scale * forms)

    # Each score is a sum of independent gamma variables, with these `shapes` and `sizes`.
    sizes = eigenvalues.reshape(len(forms), 1, -1)
    shapes = np.repeat(shapes.astype(float), factors.shape[-1])
    thetas = _RUNGS / (np.sqrt(sizes**2 @ shapes) + _RUNGS * sizes.max(-1))
    products = thetas[..., None] * sizes
    cumulants = -np.log1p(-products) @ shapes
    means = (sizes / (1 - products)) @ shapes
    chances = _chances(means - means[:, :1], cumulants - thetas * means, tilt.false_alarm)
    tables = forms, eigenvalues, eigenvectors, thetas, cumulants, chances
    return _Ladder(*map(jnp.asarray, tables))


def _forms(estimator: Estimator, psd: np.ndarray, covariance: np.ndarray, tilt: Tilt) -> np.ndarray:
    """For each score, a matrix Q such that it rises with tr(Q R), where R is a trial's covariance.

    The likelihood is not linear. It is linearised at its likeliest false alarm, which is found as
    if its errors were Gaussian, and leaves no density negative.
    """
    from scipy.optimize import nnls  # slow to import, and seldom needed

    def readout(about: np.ndarray) -> tuple[np.ndarray, ...]:
        geometry = estimator.geometry.scale_noise(1 / about.mean())
        unit = jnp.asarray(about / about.mean() + 1e-6)
        return tuple(map(widened, estimator.solver.linearize(unit, geometry)))

    probes, weights = readout(psd)
    if estimator.solver.is_linear:
        return (probes * (tilt.bands @ weights)[:, None]) @ probes.conj().T
    powers = abs(probes.conj().T @ covariance @ probes) ** 2 / _snapshots(estimator)
    errors = weights @ powers @ weights.T
    forms = []
    root = np.linalg.cholesky(errors + 1e-9 * np.diag(errors.diagonal()))
    for band in tilt.bands:
        theta = np.sqrt(-2 * np.log(tilt.false_alarm) / (band @ errors @ band))
        aim = band + nnls(root.T, -root.T @ band - np.linalg.solve(root, psd) / theta)[0]
        probes, weights = readout(np.maximum(psd + theta * errors @ aim, psd / 20))
        forms.append((probes * (aim @ weights)) @ probes.conj().T)
    return np.array(forms)


def _chances(
    rises: Float[np.ndarray, "scores rungs"], log_rates: np.ndarray, false_alarm: float
) -> Float[np.ndarray, "scores rungs"]:
    """As many trials for each decade of the rate, shared among the scores as their alarms are.

    A rung raises its score's mean by `rises`. Chernoff's bound gives the rate of so high a score.
    """
    each = [np.exp(np.interp(rises, *own)) for own in zip(rises, log_rates, strict=True)]
    shares = -np.diff(np.exp(log_rates)) / np.maximum(np.mean(each, 0)[:, 1:], false_alarm)
    plain = np.full((len(rises), 1), _UNTILTED / len(rises))
    return np.hstack([plain, (1 - _UNTILTED) * shares / shares.sum()])
