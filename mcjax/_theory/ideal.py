"""Exact moments of R̂ as sums over DFT bins.

The ideal delay multiplies bin k of channel a's unitary DFT by the ramp ρ_a(k) = exp(−2πj c_a
f_k / L), where f_k = k/N lies in [−1/2, 1/2). So K(k, m)[a, b] = ρ_a(k) C_d(k, m) ρ_b(m)*. With
ω = exp(2πj/N),

    C_d(k, m) = Σ_t r_d(t) ω^(−kt) · (1/N) Σ_u ω^((m−k)u),    |t| < N,

where u runs over the N − |t| times at which both u and u + t lie in the record. The mean is E
R̂ = Σ_k K(k, k) / N.

A real channel has Y(m)* = Y(−m), so the mirrored pairing is the same sum with m renamed −m. The one
exception is the bin at −1/2 of an even length. It is its own mirror, so its conjugate has the ramp
of +1/2.

Summing the inner series gives

    C_d(k, k) = D_d(k) = Σ_t (1 − |t|/N) r_d(t) ω^(−kt),
    C_d(k, m) = (G_d(k) − G_d(m)) / (N (1 − ω^(m−k))),    G_d(k) = Σ_t sign(t) r_d(t) ω^(−kt).

The code calls D `diagonal` and jG `signed`. Folding t modulo N makes each one FFT. Write v_k and
w_m for the probes with their ramps. Then

    v_kᴴ (G(k) − G(m)) w_m = Σ_i α_i(k) β_i(m),    α = (v_kᴴG(k), v_kᴴ),    β = (w_m, −G(m) w_m),

over 2q factors. Its square is Σ_ij (α_i α_j*)(k) · (β_i β_j*)(m), and the weight 1/(4N²
sin²(π(k − m)/N)) depends on k − m alone. So each term is a circular convolution, and the DFT of
that weight, with zero at k = m, is (1 − 1/N²)/12 − (t/N)(1 − t/N)/2. Both products are Hermitian in
i and j. For Hermitian H and J, Σ H_ij J_ij = Σ (Re H + Im H)_ij (Re J − Im J)_ij, so the work is in
real numbers.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler.delay import Ideal
from mcjax._support.numerics import einsum, phasor
from mcjax._theory.isserlis import Pairing, Square, summed
from mcjax._theory.outputs import Source
from mcjax._theory.quadrature import BinRule, Correlation, folded_fft


def mean(source: Source, rule: BinRule) -> Covariance:
    """E R̂: the mean over the bins of each one's aligned covariance."""
    present = 1 - abs(rule.shifts) / rule.length

    def aligned(apart: Array, correlation: Correlation) -> Complex[Array, ""]:
        if rule.bins is None:
            ramp = phasor(-rule.frequencies * (apart / source.geometry.period))
            return (rule.weights * ramp * rule.transform(present * correlation)).sum()
        ramp = phasor(-jnp.fft.fftfreq(rule.reach) * (apart / source.geometry.period))
        return (ramp * folded_fft(present * correlation)).mean()  # an FFT gives every bin

    return source.map_pairs(aligned, rule.shifts)


def covariance(pairing: Pairing, rule: BinRule) -> Square:
    """One pairing's part of the covariance between the powers at the probes."""
    missing = abs(rule.shifts) / rule.length
    # The factor j makes G, like D, the conjugate of that for the reversed pair of channels.
    sign = 1j * jnp.sign(rule.shifts) * (rule.shifts > -rule.reach)

    def transforms(_: Array, correlation: Correlation) -> list[Complex[Array, "nodes"]]:
        return [rule.transform(taper * correlation) for taper in (1 - missing, sign, missing)]

    diagonal, signed, ends = pairing.source.map_pairs(transforms, rule.shifts)
    geometry = pairing.source.geometry
    ramp = Ideal().response(geometry, rule.frequencies)
    other = Ideal().response(geometry, rule.mirrors).conj() if pairing.mirrored else ramp.conj()

    def at_one_node(pairs: Complex[Array, "channels channels nodes"], weights: Array) -> Square:
        blocks = jnp.moveaxis(ramp[:, None] * pairs * other[None], -1, 0)
        return summed(pairing.energy, blocks[:, None], weights[:, None])

    total = at_one_node(diagonal, rule.weights)
    if rule.bins is None:  # the unequal bins of one node, which a graded rule has in `coupling`
        total += at_one_node(ends, rule.weights * (rule.weights * rule.length - 1))

    # vᴴ (G(k) - G(m)) w is Σ α(v, k) β(w, m) over 2q factors, so its square is a sum of products
    # too, and each of them is a convolution over the bins.
    left, right = pairing.sides
    left = left[:, :, None] * ramp[:, None]
    right = right[:, :, None] * other[:, None]
    alphas = jnp.concatenate([einsum("avk,abk->bvk", left, signed), left])
    betas = jnp.concatenate([right, -einsum("abm,bwm->awm", signed, right)])

    def unequal(alpha: Complex[Array, "probes nodes"], beta: Array) -> Square:
        # Over all pairs of factors both products are Hermitian, so real numbers hold them.
        first, second = alpha[None] * alphas.conj(), beta[None] * betas.conj()
        coupled = rule.couple(second.real - second.imag)
        return einsum("ivk,iwk->vw", first.real + first.imag, coupled)

    return (total + summed(unequal, alphas, betas)) / rule.length
