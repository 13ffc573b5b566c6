"""The studies behind the released checkpoints in `fixtures/`."""

import jax
import jax.numpy as jnp
import numpy as np

import mcjax as mc

from helpers.sizes import P7

KEY = 7


def model():
    coloured = mc.Filtered([1, 0.5]) + mc.Bands([(0.1, 0.2)], 3, real=True)
    return mc.White(0.5) + coloured + mc.Tones(0.3)


def scene(key):
    return 2 * model().draw(key, 56)


def varying_model():
    return mc.White() + mc.RandomBands(1, 0.2, [3, 30])


def own_model(gain=1.0):
    class Own(mc.Signal):
        def psd(self, bins):
            return jnp.full(bins, gain**2)

        def autocorrelation(self, lags):
            return gain**2 * (lags == 0)

        def draw(self, key, samples):
            return gain * jax.random.normal(key, (samples,))

    return Own(real=True)


KINDS = {"model": model, "function": lambda: scene, "scenes": varying_model, "subclass": own_model}
KINDS["direct"] = model


def study(kind, trials, **options):
    statistic = np.max if kind == "function" else None
    key, signal = jax.random.key(KEY), KINDS[kind]()
    return mc.simulate(key, signal, P7, 8, trials, keep=True, statistic=statistic, **options)
