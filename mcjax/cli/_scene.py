"""The flags of `mcjax design` that describe the scene: the signals to design a sampler for."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from mcjax._signals import Bands, Signal, White
from mcjax.cli import _options as options
from mcjax.io import load_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the scene (default: white noise)").add_argument
    about = "a band so many dB over the floor, such as --band=-0.3:-0.2:40; may be repeated"
    add("--band", type=_band, action="append", metavar="LOW:HIGH:DB", help=about)
    add("--fs", type=options.rate, help="the Nyquist rate, for bands in Hz from the centre")
    add("--real", action="store_true", help="the signal is real, and the bands are mirrored")
    about = "one saved by mcjax estimate --out; repeat it for a family of scenes"
    add("--spectrum", type=Path, action="append", metavar="FILE", help=about)
    add("--solver", choices=("ls", "ml"), help="the one to design for (default: ml for a scene)")
    about = "count each segment's error against its own density, or not (default: relative)"
    add("--weights", choices=("relative", "equal"), help=about)
    add("--worst", action="store_true", help="design for the worst of the scenes, not their mean")


def objective(args: argparse.Namespace) -> dict[str, Any]:
    """The search's keyword arguments that say what to minimise: the scene and the solver."""
    signals = _signals(args)
    if args.minimal and (signals or args.solver or args.off_grid):
        raise ValueError("--minimal takes no scene, --solver or --off-grid")
    if not signals:
        return {"solver": args.solver or "ls"}
    weights = None if args.weights == "equal" else "relative"
    solver = args.solver or "ml"
    return {"signal": signals, "weights": weights, "solver": solver, "worst": args.worst}


def _band(text: str) -> tuple[float, float, float]:
    """Parse LOW:HIGH:DB into the band's edges and its density relative to the noise floor."""
    if text.count(":") != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH:DB, such as 0.1:0.13:30")
    *edges, decibels = text.split(":")
    if not abs(float(decibels)) <= 120:
        raise argparse.ArgumentTypeError(f"a band must be within 120 dB of the floor: {text!r}")
    low, high = map(options.frequency, edges)
    return low, high, 10 ** (float(decibels) / 10)


def _signals(args: argparse.Namespace) -> list[Signal]:
    """A signal model for each scene that the flags describe. The list is empty if none is."""
    if args.band and args.spectrum:
        raise ValueError("give the scene as --band or as --spectrum, not both")
    if not args.band:
        if args.fs or args.real:
            raise ValueError("--fs and --real describe the bands: add --band, or drop them")
        if not args.spectrum and (args.weights or args.worst):
            raise ValueError("--weights and --worst need a scene: add --band or --spectrum")
        return [_saved(path) for path in args.spectrum or ()]
    bands = np.array(args.band)
    return [White(real=args.real) + Bands(bands[:, :2] / (args.fs or 1), bands[:, 2], args.real)]


def _saved(path: Path) -> Signal:
    """A signal model with the spectrum saved in `path`. See `design` in docs/command-line.md."""
    columns, _ = load_table(path)
    if not {"frequency", "psd"} <= set(columns):
        raise ValueError(f"{path} holds no spectrum: name a file from mcjax estimate --out")
    # A density that is estimated below its standard error may be as high as that error.
    psd = np.fmax(columns["psd"], columns.get("stderr", 0))
    if not np.isfinite(psd).all() or not psd.min() > 0:
        raise ValueError(
            f"{path} has bins without a positive density: estimate it again with --solver ml"
        )
    psd = psd / np.median(psd)
    bins = len(psd)
    steps = np.arange(bins // 2 + 1)
    upper = psd[(bins // 2 + steps) % bins]
    if bins < 3 or not np.allclose(upper, psd[bins // 2 - steps], rtol=0.01, atol=0):
        return Bands.from_segments(psd)
    return Bands(np.clip(np.add.outer(steps, [-0.5, 0.5]) / bins, 0, 0.5), upper, real=True)
