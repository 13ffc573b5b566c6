"""Samplers that mix the segments: the modulated wideband converter, and any other matrix."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, DTypeLike

from mcjax._sampler import FrontEnd, Geometry, Sampler
from mcjax._sampler.chips import Chips, at_unit_rms, chip_matrix, chips_of, hardened, row_rms
from mcjax._sampler.mixing import is_symmetric, mirrors
from mcjax._sampler.pattern import MAX_PERIOD
from mcjax._sampler.trainable import Build, Parameters, changes_in, check_hardness, parameters_for
from mcjax._support.checks import check_array, check_int, is_traced
from mcjax._support.display import Axes
from mcjax._support.pytree import static


class Mixer(Sampler):
    """A sampler whose channel `a` is the sum over segments of `matrix[a, l]` times segment `l`.

    Each segment is moved to baseband, and sampled once a period. So a mixer needs no delay filter.
    It goes wherever a `Pattern` goes. `from_chips` makes a modulated wideband converter, and
    `optimize_mixer` chooses its signs. For a loss of your own, use `trainable`. Mixers of one size
    stack, for `vmap`, and `jax.grad` takes the matrix. See docs/mixers.md.

    Args:
        matrix: Shaped (channels, period), with the segments in ascending frequency. It plays the
            part of `Pattern.steering()`.
        real: Whether the circuit is real, so that a real signal gives real samples. Opposite
            segments must then have conjugate columns. Otherwise all samples are complex.

    Attributes:
        period: The number of segments, and the Nyquist samples for each one that a channel takes.

    Examples:
        Two channels, which each add two segments:

        >>> mixer = mc.Mixer([[1, 1, 0], [0, 1, 1j]])
        >>> print(mixer, mc.sample(np.ones(6), mixer).real.tolist())
        Mixer(period=3, channels=2) [[1.0, 1.0], [1.0, 1.0]]
    """

    matrix: Complex[Array, "channels period"]
    real: bool = static()

    def __init__(self, matrix: ArrayLike, *, real: bool = False) -> None:
        # A bad matrix is refused. A traced one turns every result into NaN instead.
        values = check_array("matrix", matrix, ndim=2)
        channels, period = values.shape
        if channels > period:
            raise ValueError(
                f"matrix must be shaped (channels, period), with no more channels than segments, "
                f"but has shape {values.shape}: transpose it, or drop some rows"
            )
        if real and not is_traced(values) and not is_symmetric(values):
            raise ValueError(
                "in a real circuit, the columns of opposite segments are conjugates, and these are "
                "not: drop real=True"
            )
        if is_traced(values):
            values = values.astype(jnp.result_type(values, 1j))
        else:
            values = values.astype(complex)
            values.flags.writeable = False
        self._set(period=check_int("the period", period, most=MAX_PERIOD))
        self._set(matrix=values, real=bool(real))

    @classmethod
    def from_chips(cls, chips: ArrayLike, segments: int = 1) -> "Mixer":
        """A modulated wideband converter (Mishali and Eldar, IEEE JSTSP 4, 2010).

        Each branch multiplies the signal by a repeating waveform, filters it and samples it.

        Args:
            chips: The waveforms, shaped (branches, period). Each chip lasts one Nyquist sample.
                They are usually ±1, but may be any numbers, and may be traced.
            segments: How many segments wide each branch's filter is. A branch then counts as that
                many channels, in ascending frequency. One wide branch is a random demodulator.
                An odd number gives a low-pass filter. An even one gives a complex filter that lies
                half a segment lower, since no matrix describes a low-pass one of that width.

        Returns:
            A `Mixer` of `branches * segments` channels. It is `real` if the chips are, the period
                is odd and `segments` is 1.

        Examples:
            >>> chips = np.random.default_rng(0).choice([-1, 1], (4, 45))
            >>> mc.Mixer.from_chips(chips, segments=3)
            Mixer(period=45, channels=12)
        """
        values = check_array("chips", chips, ndim=2)
        branches, period = values.shape
        segments = check_int("segments", segments)
        if branches * segments > period:
            raise ValueError(
                f"chips must be shaped (branches, period), and {branches} branches with "
                f"segments={segments} are more channels than a period of {period} has segments: "
                "transpose the chips, or use fewer"
            )
        real = segments == 1 and period % 2 == 1 and not jnp.iscomplexobj(values)
        return cls(chip_matrix(values, segments), real=real)

    @property
    def chips(self) -> Chips:
        """The real chips from which `from_chips` makes this mixer. It raises if there are none."""
        return self._chips()[0]

    def _chips(self) -> tuple[Chips, int]:
        if is_traced(self):
            raise ValueError(
                "a traced mixer's chips cannot be found: take them outside jit or grad"
            )
        return chips_of(np.asarray(self._front_end().nominal.matrix))

    def trainable(self, *fields: str) -> tuple[Parameters, Build["Mixer"]]:
        """Parameters for an optimiser, and a function that makes a valid mixer of any such.

        They start at zero, which stands for this mixer, and are added to its chips or its matrix.
        Each row is then scaled back to the power that it had, so that none grows to beat a board's
        noise. A `real` mixer stays real.

        For chips, `build(parameters, hardness)` also pushes each towards its sign. Raise `hardness`
        from 0 to 1 as you train. At 1 the chips are exactly ±1, and have no gradient. A traced
        one outside that range gives NaN.

        Args:
            *fields: "chips" or "matrix". The matrix has a parameter for each part of each entry.

        Returns:
            `parameters, build`: a dict with one real array, and the function.

        Examples:
            >>> parameters, build = mc.Mixer.from_chips([[1, -1, 1]]).trainable("chips")
            >>> moved = {"chips": parameters["chips"] - np.array([[1.5, 0, 0]])}
            >>> print(build(moved).chips.round(2), build(moved, hardness=1).chips)
            [[-0.58 -1.15  1.15]] [[-1. -1.  1.]]
        """
        if fields not in (("chips",), ("matrix",)):
            raise ValueError(f"name one field to train, 'chips' or 'matrix', not {fields}")
        (name,) = fields
        nominal = self._front_end().nominal
        start, segments = self._chips() if name == "chips" else (cast(Array, nominal.matrix), 0)
        sizes = row_rms(start)

        def build(parameters: Parameters, hardness: ArrayLike = 0.0) -> Mixer:
            rows = start + check_array(name, changes_in(parameters, {name: start})[name])
            hardness = check_hardness(hardness, fields)
            if name == "chips":
                matrix = chip_matrix(sizes ** (1 - hardness) * hardened(rows, hardness), segments)
            elif nominal.keeps_real:
                matrix = sizes * at_unit_rms(rows + rows[:, mirrors(self.period)].conj())
            else:
                matrix = sizes * at_unit_rms(rows)
            return Mixer(matrix, real=nominal.keeps_real)

        return parameters_for({name: start}), build

    @property
    def _geometry(self) -> Geometry:
        return Geometry.of_matrix(self.matrix, self.real)

    def _front_end(self) -> FrontEnd:
        if np.ndim(self.matrix) != 2:
            raise ValueError("this is a stack of mixers: map over it with jax.vmap")
        matrix = Mixer(self.matrix).matrix  # JAX rebuilds a mixer without the constructor's checks
        real = self.real and (is_traced(matrix) or bool(is_symmetric(matrix)))
        return FrontEnd(Geometry.of_matrix(matrix, real))

    def steering(self, dtype: DTypeLike = complex) -> Complex[Array, "channels period"]:
        """The matrix, as `Pattern.steering` gives a pattern's."""
        return self._geometry.steering(dtype)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw each channel's gain in each segment; `mcjax.plot.mixer` lists the options."""
        from mcjax import plot

        return plot.mixer(self, ax, **options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mixer):
            return NotImplemented
        return self.real == other.real and np.array_equal(self.matrix, other.matrix)

    def __hash__(self) -> int:
        return hash((self.real, np.shape(self.matrix)))

    def __repr__(self) -> str:
        channels = self.channels if np.ndim(self.matrix) > 1 else "?"  # a leaf may be a placeholder
        return f"Mixer(period={self.period}, channels={channels}{', real=True' * self.real})"
