"""Every kind of signal, sampler, solver and engine. A member added here joins each law's tests."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mcjax as mc

from helpers.sizes import P7

SIGNALS = {
    "White": mc.White(2),
    "Bands": mc.Bands([(0.11, 0.23), (0.4, 0.47)], [6, 3]),
    "RandomBands": mc.RandomBands(2, 0.1, [3, 8]),
    "Tones": mc.Tones([0.13, -0.3], [1, 0.5]),
    "Filtered": mc.Filtered([1, 0.5j, 0.2], 2),
    "Bursts": mc.Bursts(mc.White(4), 20, 0.4),
    "PSK": mc.PSK(0.2, 0.11),
    "QAM": mc.QAM(0.25, 0.09, real=True),
    "OFDM": mc.OFDM(-0.2, 4, 16),
    "real Bands": mc.Bands([(0.11, 0.23)], 5, real=True),
}
GAINS, SKEWS = np.array([1.2, 0.9, 1]), np.array([0.1, -0.2, 0.05])
# Each is a function of the amplitude of the signals, with which a board's own levels must scale.
SAMPLERS = {
    "Pattern": lambda unit: P7,
    "Hardware": lambda unit: mc.Hardware(P7, GAINS, dc=0.3 * unit, noise=0.2 * unit**2),
    "skewed": lambda unit: mc.Hardware(P7, skew=SKEWS),
    "Tolerances": lambda unit: mc.Tolerances(P7, gain=0.05, skew=0.03, dc=0.1 * unit),
    "quantised": lambda unit: mc.Hardware(P7, jitter=0.02, bits=5, full_scale=7 * unit),
}
SOLVERS = {
    "ls": "ls",
    "ml": "ml",
    "nnls": "nnls",
    "classic": "classic",
    "somp": mc.SOMP(2, floor=True),
    "smoothed": mc.ML(smoothing=1),
    "music": mc.MUSIC(1),
    "function": partial(mc.correlogram, delay=mc.Sinc(4)),
}
# The members that each engine takes. It must refuse the others by name.
ENGINES = {
    "samples": {*SIGNALS, *SAMPLERS, *SOLVERS},
    "direct": {*SIGNALS, *SAMPLERS, *SOLVERS},
    "wishart": {"White", "Bands", "real Bands", "Pattern", "Hardware", "skewed", *SOLVERS}
    - {"function"},
}
LENGTH = 65  # odd, as the Wishart law needs for a real signal with skew


class Case(NamedTuple):
    signal: str
    sampler: str = "Pattern"
    solver: str = "ls"
    engine: str = "samples"

    def __str__(self):
        return "-".join(self)

    @property
    def model(self):
        return SIGNALS[self.signal]

    @property
    def noise(self):
        return mc.White(real=self.model.real)

    @property
    def method(self) -> dict[str, Any]:
        solver = SOLVERS[self.solver]
        return {"estimator" if isinstance(solver, partial) else "solver": solver}


def _cases(engine):
    """The registries side by side, until the signals and the samplers have all had a turn.

    Each case compiles, so the whole product would take an hour.
    """
    signals, samplers, solvers = (
        [name for name in registry if name in ENGINES[engine]]
        for registry in (SIGNALS, SAMPLERS, SOLVERS)
    )
    rows = zip(*map(itertools.cycle, (signals, samplers, solvers)), strict=False)
    count = max(len(signals), len(samplers), len(solvers) * (engine == "samples"))
    return [Case(*row, engine) for row in itertools.islice(rows, count)]


CASES = [case for engine in ENGINES for case in _cases(engine)]
# On these two samplers, and for OFDM, the direct engine mostly runs the default one's code.
CASES = [
    case
    for case in CASES
    if case.engine != "direct"
    or case.signal in ("Bands", "Bursts")
    or (case.sampler not in ("Pattern", "Hardware") and case.signal != "OFDM")
]
