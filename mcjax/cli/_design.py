"""Find a sampler of low variance, for white noise or for a scene."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from mcjax import plot
from mcjax._design.grid.minimal import minimal_pattern
from mcjax._design.grid.optimize import optimize_pattern
from mcjax._design.result import Comparison, Design, TimingDesign
from mcjax._design.timing.optimize import optimize_timing
from mcjax._sampler.hardware import Board
from mcjax._sampler.pattern import Pattern
from mcjax._signals import Bands, Signal, White
from mcjax.cli import _options as options
from mcjax.io import load_table, save_pattern

_DRAWS = 2000  # random patterns that a design is compared with


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_size(parser, period=51)
    add = parser.add_argument
    add("--minimal", action="store_true", help="use as few channels as can be found")
    add("--required", type=options.integers, default=[], help="offsets that must be used, as 0,5")
    add("--forbidden", type=options.integers, default=[], help="offsets that must not be")
    add("--spacing", type=options.count, default=1, help="least distance between offsets")
    add("--budget", type=float, default=1.0, help="multiplies the work of the search (default: 1)")
    add("--out", type=Path, metavar="FILE", help="save the pattern as JSON, for --pattern")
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
    add = parser.add_argument_group("times off the grid, in Nyquist samples").add_argument
    add("--off-grid", action="store_true", help="let the channels sample at any times")
    add("--gap", type=float, help="the least time between two channels")
    add("--step", type=float, help="round the times to multiples of this")
    add("--fixed", type=options.reals, help="times that must be used, as 0,2.5")
    add("--skew", type=float, help="the rms by which a built board misses each time")
    add("--length", type=options.count, help="samples a channel, if boards stay uncalibrated")
    options.add_plot(parser, "design")
    options.add_common(parser, precision="float32")


def run(args: argparse.Namespace) -> None:
    options.check_outputs([args.out], args.plot, args.spectrum or ())
    key, (period, channels) = options.key(args), options.size(args)
    objective, constraints = _objective(args), _constraints(args)
    with options.waiting("compiling and searching"):
        if args.minimal:
            design: Design | TimingDesign = minimal_pattern(key, period, budget=args.budget)
        else:
            search: Any = optimize_timing if args.off_grid else optimize_pattern
            design = search(key, period, channels, budget=args.budget, **objective, **constraints)

    board: Board = design.hardware if isinstance(design, TimingDesign) else design.pattern
    if args.out is not None:
        notes: dict[str, Any] = {"cost": design.cost, "solver": design.solver}
        notes |= {"bound": design.bound} if isinstance(design, Design) else {}
        save_pattern(args.out, board, **notes, seed=args.seed, **constraints)
    if isinstance(design, TimingDesign):
        _report_times(design)
    else:
        _report_offsets(design, args)
    if design.comparison is not None:
        _report_comparison(design.comparison, design.solver, objective.get("weights") == "relative")
    if args.plot is not None:
        _draw(args.plot, design, board)
    options.wrote(args.out, args.plot)


def _objective(args: argparse.Namespace) -> dict[str, Any]:
    signals = _signals(args)
    if args.minimal and (signals or args.solver or args.off_grid):
        raise ValueError("--minimal takes no scene, --solver or --off-grid")
    if not signals:
        return {"solver": args.solver or "ls"}
    weights = None if args.weights == "equal" else "relative"
    solver = args.solver or "ml"
    return {"signal": signals, "weights": weights, "solver": solver, "worst": args.worst}


def _constraints(args: argparse.Namespace) -> dict[str, Any]:
    is_limited = args.required or args.forbidden or args.spacing != 1
    if args.minimal and (is_limited or args.channels is not None):
        raise ValueError("--minimal takes no --channels, --required, --forbidden or --spacing")
    timing = options.given(args, "gap", "step", "fixed", "skew", "length")
    if not args.off_grid:
        if timing:
            raise ValueError(f"--{next(iter(timing))} is for times off the grid: add --off-grid")
        return {"required": args.required, "forbidden": args.forbidden, "spacing": args.spacing}
    if is_limited:
        raise ValueError(
            "--off-grid takes --fixed and --gap, in place of --required, --forbidden and --spacing"
        )
    return timing


def _report_offsets(design: Design, args: argparse.Namespace) -> None:
    pattern, bound = design.pattern, float(design.bound or 0)
    fewest = f", {'proven' if design.proven else 'not proven'} least" if args.minimal else ""
    options.report(sampler=f"period {pattern.period}, {pattern.channels} channels{fewest}")
    options.report(offsets=",".join(map(str, pattern.offsets.tolist())))
    if design.comparison is None:
        excess = max(design.cost / bound - 1, 0) if bound else 0
        options.report(cost=f"{design.cost:.5g}, {excess:.2%} above the bound of {bound:.5g}")
        options.report(random=_against_random(pattern, args.seed))


def _report_times(design: TimingDesign) -> None:
    board = design.hardware
    options.report(sampler=f"period {board.period}, {board.channels} channels, off the grid")
    options.report(times=",".join(f"{time:.6g}" for time in np.asarray(board.times)))
    if design.cost_without_gap is not None:
        options.report(gap=f"multiplies the cost by {design.cost / design.cost_without_gap:.3g}")


def _report_comparison(comparison: Comparison, solver: str | None, relative: bool) -> None:
    boards = f", on {comparison.fresh_boards} fresh boards" if comparison.fresh_boards else ""
    kind = "relative squared error" if relative else "squared error"
    options.report(cost=f"{comparison.cost:.5g} for solver {solver}: length × mean {kind}{boards}")
    if comparison.white is not None:
        options.report(
            white=f"a design for white noise costs {comparison.white_cost:.5g} here, which is "
            f"{comparison.white_cost / comparison.cost:.3g} times as much"
        )


def _draw(path: Path, design: Design | TimingDesign, board: Board) -> None:
    if (comparison := design.comparison) is None:
        with options.drawing(path, width=11, ncols=2) as (left, right):
            board.plot(left)
            design.plot(right)
        return
    rows: Any = {} if comparison.white is None else {"white-noise design": comparison.white}
    with options.drawing(path, width=10, nrows=2, height_ratios=(1, 4)) as (above, below):
        plot.times(rows | {"this design": board}, above)
        comparison.plot(below)


def _against_random(pattern: Pattern, seed: int) -> str:
    generator, size = np.random.default_rng(seed), (pattern.period, pattern.channels)
    draws = (Pattern(size[0], generator.choice(*size, replace=False)) for _ in range(_DRAWS))
    usable = [cost for draw in draws if np.isfinite(cost := draw.cost)]
    if not usable:
        return f"none of {_DRAWS:,} random patterns is usable"
    gain = 1 - (pattern.cost + 1 / size[1]) / (np.median(usable) + 1 / size[1])
    share = len(usable) / _DRAWS
    return f"{share:.1%} are usable; this has {gain:.1%} less variance than their median"


def _band(text: str) -> tuple[float, float, float]:
    if text.count(":") != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH:DB, such as 0.1:0.13:30")
    *edges, decibels = text.split(":")
    if not abs(float(decibels)) <= 120:
        raise argparse.ArgumentTypeError(f"a band must be within 120 dB of the floor: {text!r}")
    low, high = map(options.frequency, edges)
    return low, high, 10 ** (float(decibels) / 10)


def _signals(args: argparse.Namespace) -> list[Signal]:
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
    """A signal model with the spectrum saved in `path`. See "design" in docs/command-line.md."""
    columns, _ = load_table(path)
    if not {"frequency", "psd"} <= set(columns):
        raise ValueError(f"{path} holds no spectrum: name a file from mcjax estimate --out")
    # A density that is estimated below its standard error may be as high as that error.
    psd = np.fmax(columns["psd"], columns.get("stderr", 0))
    if not np.isfinite(psd).all() or not psd.min() > 0:
        raise ValueError(
            f"{path} has bins without a positive density: estimate it again with --solver ml"
        )
    psd, bins = psd / np.median(psd), len(psd)
    steps = np.arange(bins // 2 + 1)
    upper = psd[(bins // 2 + steps) % bins]
    if bins < 3 or not np.allclose(upper, psd[bins // 2 - steps], rtol=0.01, atol=0):
        return Bands.from_segments(psd)
    return Bands(np.clip(np.add.outer(steps, [-0.5, 0.5]) / bins, 0, 0.5), upper, real=True)
