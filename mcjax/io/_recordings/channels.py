"""Choosing among a file's channels: one of them, pairs as I and Q, or all as cosets."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from mcjax._support.messages import listed
from mcjax.io._errors import option
from mcjax.io._recordings.source import ReadRequest, Source

_IN_PHASE = re.compile(r"(?<![a-z])(i|re|real|in.?phase)(?![a-z])", re.I)
_QUADRATURE = re.compile(r"(?<![a-z])(q|im|imag|imaginary|quadrature)(?![a-z])", re.I)


def choose_channels(source: Source, request: ReadRequest) -> Int[np.ndarray, "channels *parts"]:
    """The index of the stored channel for each row of the recording, or of its I and its Q."""
    if request.channel is not None:
        channel = 0 if source.is_chosen else request.channel
        return np.array([find_channel(channel, source.channels, source.names)])
    wanted = request.stored_channels(source.is_complex)
    if source.channels != wanted:
        raise ValueError(_wrong_count_message(source, request, wanted))
    if not request.iq or source.is_complex:
        return np.arange(wanted)
    pairs = titled_pairs(source.names)
    return pairs if pairs.size == wanted else np.arange(wanted).reshape(-1, 2)


def find_channel(
    channel: int | str, count: int, names: Sequence[str], aliases: Sequence[str] = ()
) -> int:
    """Which of so many channels was asked for, by number, by title or by a second name."""
    if isinstance(channel, int):
        found = [channel] if channel < count else []
    else:
        # The exact title wins; failing that, neither case nor a unit in brackets matters.
        found = (
            [index for index, name in enumerate(names) if name == channel]
            or [index for index, name in enumerate(names) if _key(name) == _key(channel)]
            or [index for index, name in enumerate(aliases) if _key(name) == _key(channel)]
        )
    if len(found) == 1:
        return found[0]
    cause = f"several channels are called {channel!r}" if found else f"no channel {channel!r}"
    raise ValueError(f"{cause}: set {option('channel')} to one of {_candidates(count, names)}")


def _key(name: str) -> str:
    """A title without its case or any unit in brackets, for comparing."""
    return re.split(r"[(\[]", name)[0].strip().casefold()


def titled_pairs(names: Sequence[str]) -> Int[np.ndarray, "pairs 2"]:
    """The index of each I and its Q, if the titles say which those are."""
    in_phase = [index for index, name in enumerate(names) if _IN_PHASE.search(name)]
    quadrature = [index for index, name in enumerate(names) if _QUADRATURE.search(name)]
    are_pairs = len(in_phase) == len(quadrature) and not {*in_phase} & {*quadrature}
    return np.array([in_phase, quadrature] if are_pairs else [[], []], int).T


def _candidates(count: int, names: Sequence[str]) -> str:
    return listed([f"{index} {name!r}" for index, name in enumerate(names)] or range(count))


def _wrong_count_message(source: Source, request: ReadRequest, wanted: int) -> str:
    count = source.channels
    found = (
        f"the file holds {count} channel{'s' * (count > 1)} ({_candidates(count, source.names)})"
    )
    could_pair = not (request.iq or source.is_complex) and count == 2 * wanted
    if request.cosets:
        remedy = f"pair them with {option('iq')}" if could_pair else f"correct {option('cosets')}"
        how = " as I and Q" if wanted != request.cosets else ""
        return f"{found}, but {request.cosets} cosets{how} take {wanted}: {remedy}"
    if wanted == 2:
        return f"{found}, but I and Q take 2: leave out {option('iq')}"
    pair = f"take them as I and Q with {option('iq')}, " if could_pair else ""
    return (
        f"{found}: choose one with {option('channel')}, {pair}"
        f"or declare a multi-coset capture with {option('cosets')}"
    )
