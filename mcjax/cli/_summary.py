"""The rows of `estimate`'s summary that describe the spectrum."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mcjax._estimate.spectrum import Spectrum
from mcjax.cli import _output as output
from mcjax.cli._source import Capture


def summarize(
    solver: str, capture: Capture, spectrum: Spectrum, reference: np.ndarray | None
) -> None:
    """Print the report. `reference` is the full-rate spectrum, if the file gives one."""
    freqs, psd = map(np.asarray, spectrum)
    # Of a real signal's two equal peaks, name the positive one.
    peak = np.where((freqs >= 0) | capture.recording.is_complex, psd, -np.inf).argmax()
    unit = "dB/Hz" if capture.has_rate else "dB"
    height = f"{10 * np.log10(psd[peak]):.1f} {unit}" if psd[peak] > 0 else "zero"
    width = capture.fs / len(psd)
    bins = f"{len(psd):,} bins of {capture.frequencies(width, digits=6)} by solver {solver}"
    digits = max(7, 3 + int(np.log10(1 + abs(capture.center) / width)))  # to name a bin
    freqs = capture.center + freqs.astype(float)
    in_words = partial(capture.frequencies, digits=digits)
    output.report(spectrum=f"{bins}; peak {height} at {in_words(freqs[peak])}")
    if spectrum.misfit is not None and np.isfinite(spectrum.misfit):
        output.report(misfit=f"{spectrum.misfit:,.1f} (about 1 where the model holds)")
    limited = None if spectrum.stderr is None else np.asarray(spectrum.upper_limit)
    if limited is not None and limited.any():
        output.report(limits=_describe_upper_limits(limited, freqs, in_words))
    if reference is not None and reference.any():
        error = np.linalg.norm(psd - reference) / np.linalg.norm(reference)
        close = np.mean((psd >= reference / 2) & (psd <= reference * 2))
        distance = f"{error:.1%} (relative L2) from the full-rate spectrum"
        output.report(error=f"{distance}; {close:.0%} of bins within 3 dB")


def _describe_upper_limits(
    limited: np.ndarray, freqs: np.ndarray, in_words: Callable[..., str]
) -> str:
    """Say how many bins are only upper limits, and where their three longest runs lie."""
    runs = np.flatnonzero(np.diff(limited, prepend=False, append=False)).reshape(-1, 2)
    longest = np.sort(runs[np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:3]], axis=0)
    ends = (np.unique(freqs[[start, stop - 1]]) for start, stop in longest)  # one, for a lone bin
    where = ", ".join(in_words(*each) for each in ends)
    where += " and elsewhere" if len(runs) > 3 else ""
    return f"{limited.sum():,} of {len(limited):,} bins give only upper limits: {where}"
