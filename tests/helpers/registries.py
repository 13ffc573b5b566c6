"""Every kind of signal, sampler, solver and engine. A member added here joins each law's tests."""

import itertools
from typing import Any, NamedTuple

import numpy as np

import mcjax as mc

from helpers.sizes import COMPLEX_M7, M7, P7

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
    "Faded": mc.Faded(mc.RandomBands([1, 2], [0.1, 0.15], 8), taps=[1, 0.5], rice=2),
}
GAINS, SKEWS = np.array([1.2, 0.9, 1]), np.array([0.1, -0.2, 0.05])
JITTERS = np.array([0.02, 0.01, 0.03])
# Each is a function of the amplitude of the signals, with which a board's own levels must scale.
SAMPLERS = {
    "Pattern": lambda unit: P7,
    "Hardware": lambda unit: mc.Hardware(P7, GAINS, dc=0.3 * unit, noise=0.2 * unit**2),
    "skewed": lambda unit: mc.Hardware(P7, skew=SKEWS),
    "Tolerances": lambda unit: mc.Tolerances(P7, gain=0.05, skew=0.03, dc=0.1 * unit),
    "quantised": lambda unit: mc.Hardware(P7, jitter=JITTERS, bits=5, full_scale=7 * unit),
    "Mixer": lambda unit: COMPLEX_M7,
    "mixed board": lambda unit: mc.Hardware(
        M7, np.append(GAINS, 1.1), dc=0.1 * unit, noise=0.02 * unit**2
    ),
    "Network": lambda unit: mc.Network(
        [mc.Pattern(7, [0, 1, 2]), mc.Hardware(P7, GAINS, noise=0.2 * unit**2)]
    ),
}


def filtered(y, sampler):
    """A user's estimator. A mixer takes no filter."""
    is_mixer = isinstance(getattr(sampler, "pattern", sampler), mc.Mixer)
    return mc.correlogram(y, sampler, delay=mc.Ideal() if is_mixer else mc.Sinc(4))


SOLVERS = {
    "ls": "ls",
    "ml": "ml",
    "nnls": "nnls",
    "classic": "classic",
    "somp": mc.SOMP(2, floor=True),
    "smoothed": "smoothed",
    "music": mc.MUSIC(1),
    "function": filtered,
    "clomp": mc.CLOMP(2),
}
FUSING = {"ls", "ml", "nnls", "smoothed", "function"}  # a network must refuse the others by name
# The members that each engine takes. It must refuse the others by name.
ENGINES = {
    "samples": {*SIGNALS, *SAMPLERS, *SOLVERS},
    "direct": {*SIGNALS, *SAMPLERS, *SOLVERS},
    "wishart": {"White", "Bands", "RandomBands", "real Bands", *SAMPLERS, *SOLVERS}
    - {"Tolerances", "quantised", "function"},
}
LENGTH = 65  # odd, as the Wishart law needs for a real signal with skew


class Case(NamedTuple):
    signal: str
    sampler: str = "Pattern"
    solver: str = "ls"
    engine: str = "direct"

    def __str__(self):
        return "-".join(self)

    @property
    def is_refused(self):
        return self.sampler == "Network" and self.solver not in FUSING

    @property
    def model(self):
        return SIGNALS[self.signal]

    @property
    def noise(self):
        return mc.White(real=self.model.real)

    @property
    def method(self) -> dict[str, Any]:
        solver = SOLVERS[self.solver]
        return {"estimator" if solver is filtered else "solver": solver}


def every_pair(*registries):
    """Rows that hold every pair of members of three registries, the largest first.

    They are a Latin rectangle. Each row compiles, so the whole product would take an hour.
    """
    first, second, third = map(list, registries)
    assert len(first) >= len(second) >= len(third)
    places = itertools.product(range(len(first)), range(len(second)))
    return [(first[i], second[j], third[(i + j) % len(third)]) for i, j in places]


def _in_turn(engine, members):
    """Far fewer rows, in which each of these members has a turn."""
    taken = [
        [name for name in registry if name in members] for registry in (SIGNALS, SAMPLERS, SOLVERS)
    ]
    rows = zip(*map(itertools.cycle, taken), strict=False)
    return [Case(*row, engine) for row in itertools.islice(rows, max(map(len, taken)))]


EACH = {engine: _in_turn(engine, ENGINES[engine]) for engine in ("samples", "direct")}
# With RandomBands in turn, the real signal would meet the complex mixer, which this engine refuses.
EACH["wishart"] = [
    *_in_turn("wishart", ENGINES["wishart"] - {"RandomBands"}),
    Case("RandomBands", "mixed board", "ls", "wishart"),
]
_ROWS = [
    Case(signal, sampler, solver)
    for signal, solver, sampler in every_pair(SIGNALS, SOLVERS, SAMPLERS)
]
REFUSED = [case for case in _ROWS if case.is_refused]
# A row that is refused tries neither pair with its signal, so each has a row of its own.
PAIRS = [case._replace(sampler="Pattern") if case.is_refused else case for case in _ROWS]
_FUSED = {case.signal for case in PAIRS if case.sampler == "Network"}
PAIRS += [Case(signal, "Network") for signal in SIGNALS if signal not in _FUSED]
CASES = sorted({*PAIRS, *itertools.chain(*EACH.values())})
