"""The boundary at which a user's sampler becomes a `FrontEnd`."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Array, Bool, Float, Real

from mcjax._sampler.front_end import FrontEnd
from mcjax._sampler.geometry import Geometry
from mcjax._support.checks import is_traced, is_users
from mcjax._support.devices import fits_in_memory
from mcjax._support.messages import listed
from mcjax._support.pytree import Pytree, static

SIGNS_OF_A_MIXER = (
    "one bit loses each channel's power, which for a mixer is part of the spectrum: use more "
    "bits, or an estimator of your own"
)


class Sampler(Pytree, ABC):
    """What `Pattern`, `Mixer`, `Hardware` and `Network` have in common."""

    period: int = static()

    @property
    @abstractmethod
    def _geometry(self) -> Geometry:
        """Its times or its matrix, for the figures below. It may be a stack of samplers."""

    @abstractmethod
    def _front_end(self) -> FrontEnd:
        """Raises for a stack."""

    @property
    def _members(self) -> "tuple[Sampler, ...]":
        """The samplers that take its samples: a network's sensors, or else itself."""
        return (self,)

    @property
    def channels(self) -> int:
        """How many samples it keeps in each period."""
        return self._geometry.channels

    @property
    def times(self) -> Real[Array, "channels"]:
        """When each channel samples: its offset plus any skew, in Nyquist samples.

        A mixer's channels all sample at zero.
        """
        return self._geometry.times

    @property
    def lag_counts(self) -> Real[Array, "period"]:
        """How many ordered pairs of channels see each lag. The more even, the lower the variance.

        On a board, a pair of channels between two lags is shared among those around it.

        Examples:
            >>> mc.Pattern(7, [0, 1, 3]).lag_counts.tolist()
            [3, 1, 1, 1, 1, 1, 1]
        """
        return self._geometry.lag_counts

    @property
    def is_identifiable(self) -> Bool[Array, ""]:
        """Whether every lag is seen, which is when the paper's system has full rank.

        The linear solvers and the error bars need this.
        """
        return self._geometry.is_identifiable

    @property
    def cost(self) -> Float[Array, ""]:
        """The sum of `1 / lag_counts` over the nonzero lags: lower means less variance.

        Use it to rank patterns of one size. It is infinite if a lag is missed. For a board or a
        mixer, it is the figure that its true times or its matrix give to the variance of "ls" for
        white noise.
        """
        return self._geometry.cost

    def as_geometry(self) -> Geometry:
        """For a solver's methods, which users may also call with a sampler of their own."""
        geometry = self._front_end().geometry
        if geometry.splits_a_segment:
            raise ValueError(
                "with an even period, skew splits the first segment between the ends of the band: "
                "use correlogram, which folds it"
            )
        return geometry


def resolve(sampler: object, *, fusing: bool = False) -> FrontEnd:
    """The front end of a public call's `pattern` argument. Nothing below asks what that was.

    Only a call that is `fusing` takes a network.
    """
    if not isinstance(sampler, Sampler):
        raise ValueError(
            f"pattern must be a Pattern(period, offsets), a Mixer or a Hardware, not {sampler!r}. "
            "Of a design, pass its .pattern or .mixer. Tolerances describe many boards: draw one "
            "with .draw(key)"
        )
    if is_users(getattr(type(sampler), "steering", resolve)):
        raise ValueError(
            f"{type(sampler).__name__} overrides steering, which would not change its samples: "
            "give that matrix to Mixer(matrix) instead"
        )
    board = sampler._front_end()
    if board.is_network and not fusing:
        raise not_for_networks("this call")
    return board


def not_for_networks(what: str) -> ValueError:
    return ValueError(
        f"{what} takes one sampler, and no Network: use it on each of network.sensors, or see "
        "docs/networks.md for what a network can do"
    )


def check_solvable(board: FrontEnd) -> None:
    """Raise if no solver could find a mixer's spectrum."""
    if not board.mixes:
        return
    if board.bits is not None and np.min(board.bits) == 1:
        raise ValueError(SIGNS_OF_A_MIXER)
    if not is_traced(board.nominal.matrix) and not board.nominal.is_valid:
        missed = listed(np.flatnonzero(~board.nominal.reaches))
        raise ValueError(
            f"the matrix is not identifiable: segment {missed} reaches no channel. If that is the "
            "middle one, each branch's chips sum to zero"
        )


def _check_rows(geometry: Geometry) -> None:
    """Raise if a few strong rows are all that keep the matrix from being identifiable."""
    matrix = np.asarray(geometry.matrix)
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    if sizes.all() and geometry._replace(matrix=matrix / sizes).is_identifiable:
        raise ValueError(
            f"the matrix's rows differ {sizes.max() / sizes.min():.3g}-fold in size, so the weak "
            "ones are lost: divide each by its size, and give that as Hardware(mixer, gain=sizes)"
        )


def check_identifiable(board: FrontEnd) -> None:
    """Raise if the sampler is known to leave some segment's density undetermined."""
    geometry = board.geometry
    if is_traced((board.offsets, geometry.matrix)):
        return
    otherwise = "for a sparse spectrum, solvers 'nnls' and 'ml' accept it"
    if board.mixes:
        check_solvable(board)
        if not geometry.is_identifiable:
            _check_rows(geometry)
            raise ValueError(
                f"the matrix is not identifiable: it shows only {geometry.rank} combinations of "
                f"{board.period} densities. Add channels; {otherwise}"
            )
    elif "skew" not in board.flaws:
        missing = np.flatnonzero(board.nominal.lag_counts == 0)
        if missing.size:
            kind = "network" if board.is_network else "pattern"
            cure = (
                "sensors that see them" if board.is_network else "channels or use optimize_pattern"
            )
            raise ValueError(
                f"the {kind} is not identifiable: it misses lags {listed(missing)}. Add {cure}; "
                f"{otherwise}"
            )
    elif not is_traced(board.skew):
        fits_in_memory("a skewed board", 64 * board.period**2, "use a smaller period")
        if not geometry.is_identifiable:
            times = np.asarray(board.offsets) + np.asarray(board.skew)
            apart = (times[:, None] - times + 0.01) % board.period
            sensors = np.arange(board.channels) // board.sensor_channels
            coincide = (apart < 0.02) & (sensors[:, None] == sensors)
            twins = [f"{a} and {b}" for a, b in np.argwhere(np.triu(coincide, 1))]
            cause = f"channels {listed(twins)} coincide" if twins else "they leave a lag unseen"
            raise ValueError(
                f"the board's times, offsets + skew, make the system singular: {cause}. Move or "
                f"add a channel; {otherwise}"
            )
