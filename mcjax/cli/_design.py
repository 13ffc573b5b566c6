"""Find a sampler of low variance, for white noise or for a scene."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mcjax import plot
from mcjax._design.grid.minimal import minimal_pattern
from mcjax._design.grid.optimize import optimize_pattern
from mcjax._design.mixer.optimize import optimize_mixer
from mcjax._design.result import Comparison, Design, MixerDesign, TimingDesign
from mcjax._design.timing.optimize import optimize_timing
from mcjax._sampler.hardware import Hardware
from mcjax._sampler.pattern import Pattern
from mcjax.cli import _options as options, _output as output, _scene
from mcjax.io import save_pattern

_DRAWS = 2000  # random patterns that a design is compared with


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the search on the grid, of the scene, and of the other searches."""
    options.add_size(parser, period=51)
    add = parser.add_argument
    add("--minimal", action="store_true", help="use as few channels as can be found")
    add("--required", type=options.integers, default=[], help="offsets that must be used, as 0,5")
    add("--forbidden", type=options.integers, default=[], help="offsets that must not be")
    add("--spacing", type=options.count, default=1, help="least distance between offsets")
    add("--budget", type=float, default=1.0, help="multiplies the work of the search (default: 1)")
    add("--out", type=Path, metavar="FILE", help="save the sampler as JSON, for --pattern")
    _scene.add_arguments(parser)
    add = parser.add_argument_group("times off the grid, in Nyquist samples").add_argument
    add("--off-grid", action="store_true", help="let the channels sample at any times")
    add("--gap", type=float, help="the least time between two channels")
    add("--step", type=float, help="round the times to multiples of this")
    add("--fixed", type=options.reals, help="times that must be used, as 0,2.5")
    add("--skew", type=float, help="the rms by which a built board misses each time")
    add("--length", type=options.count, help="samples a channel, if boards stay uncalibrated")
    add = parser.add_argument_group("a modulated wideband converter").add_argument
    add("--mixer", action="store_true", help="learn its signs, in place of offsets")
    add("--segments", type=options.count, help="the width of a branch, and so its channels")
    add("--noise", type=float, metavar="POWER", help="that each channel adds, for a floor of 1")
    options.add_plot(parser, "design")
    options.add_common(parser, precision="float32")


def run(args: argparse.Namespace) -> None:
    """Run the search that the flags choose, and save its result before anything is printed."""
    output.check_paths([args.out], args.plot, args.spectrum or ())
    key = options.key(args)
    period, channels = options.size(args)
    objective = _scene.objective(args)
    constraints = _constraints(args)
    design: Design | TimingDesign | MixerDesign
    search: Callable[..., Design | TimingDesign | MixerDesign]
    search = (
        optimize_mixer if args.mixer else optimize_timing if args.off_grid else optimize_pattern
    )
    with output.waiting("compiling and searching"):
        if args.minimal:
            design = minimal_pattern(key, period, budget=args.budget)
        else:
            design = search(key, period, channels, budget=args.budget, **objective, **constraints)
    if isinstance(design, MixerDesign):
        _finish_mixer(design, args, constraints, objective.get("weights") == "relative")
        return

    board = design.hardware if isinstance(design, TimingDesign) else design.pattern
    if args.out is not None:
        bound = {"bound": design.bound} if isinstance(design, Design) else {}
        notes = {"cost": design.cost, "solver": design.solver, **bound, "seed": args.seed}
        save_pattern(args.out, board, **notes, **constraints)
    if isinstance(design, TimingDesign):
        _report_times(design)
    else:
        _report_offsets(design, args)
    if design.comparison is not None:
        _report_comparison(design.comparison, design.solver, objective.get("weights") == "relative")
    if args.plot is not None:
        _draw(args.plot, design, board)
    output.wrote(args.out, args.plot)


def _constraints(args: argparse.Namespace) -> dict[str, Any]:
    """The search's keyword arguments that restrict the offsets, the times or the mixer."""
    is_limited = args.required or args.forbidden or args.spacing != 1
    if args.minimal and (is_limited or args.channels is not None):
        raise ValueError("--minimal takes no --channels, --required, --forbidden or --spacing")
    timing = options.given(args, "gap", "step", "fixed", "skew", "length")
    mixing = options.given(args, "segments", "noise")
    if args.mixer:
        if is_limited or timing or args.off_grid or args.minimal:
            raise ValueError("--mixer has no offsets or times, so it takes no flag about those")
        return mixing
    if mixing:
        raise ValueError(f"--{next(iter(mixing))} is for a mixer: add --mixer")
    if not args.off_grid:
        if timing:
            raise ValueError(f"--{next(iter(timing))} is for times off the grid: add --off-grid")
        return {"required": args.required, "forbidden": args.forbidden, "spacing": args.spacing}
    if is_limited:
        raise ValueError(
            "--off-grid takes --fixed and --gap, in place of --required, --forbidden and --spacing"
        )
    return timing


def _finish_mixer(
    design: MixerDesign, args: argparse.Namespace, constraints: dict[str, Any], relative: bool
) -> None:
    """Save the mixer, with its chips as a note, and then print and draw it."""
    mixer = design.mixer
    if args.out is not None:
        notes = {"chips": design.chips.astype(int), "cost": design.cost, "solver": design.solver}
        save_pattern(args.out, mixer, **notes, seed=args.seed, **constraints)
    output.report(sampler=f"a mixer of period {mixer.period}, {mixer.channels} channels")
    for branch, chips in enumerate(design.chips):
        output.report(**{f"branch {branch}": "".join(np.where(chips > 0, "+", "-"))})
    output.report(cost=_cost_in_words(design.cost, design.solver, relative))
    times = f"{design.random_cost / design.cost:.3g} times as much"
    output.report(random=f"the median of random signs is {design.random_cost:.5g}, or {times}")
    if args.plot is not None:
        with output.drawing(args.plot, width=11, ncols=2) as (left, right):
            mixer.plot(left)
            design.plot(right)
    output.wrote(args.out, args.plot)


def _cost_in_words(cost: float, solver: str | None, relative: bool) -> str:
    kind = "relative squared error" if relative else "squared error"
    return f"{cost:.5g} for solver {solver}: length × mean {kind}"


def _report_offsets(design: Design, args: argparse.Namespace) -> None:
    pattern = design.pattern
    fewest = f", {'proven' if design.proven else 'not proven'} least" if args.minimal else ""
    output.report(sampler=f"period {pattern.period}, {pattern.channels} channels{fewest}")
    output.report(offsets=",".join(map(str, pattern.offsets.tolist())))
    if design.comparison is None:
        bound = float(design.bound or 0)
        excess = max(design.cost / bound - 1, 0) if bound else 0
        output.report(cost=f"{design.cost:.5g}, {excess:.2%} above the bound of {bound:.5g}")
        output.report(random=_against_random(pattern, args.seed))


def _report_times(design: TimingDesign) -> None:
    board = design.hardware
    output.report(sampler=f"period {board.period}, {board.channels} channels, off the grid")
    output.report(times=",".join(f"{time:.6g}" for time in np.asarray(board.times)))
    if design.cost_without_gap is not None:
        output.report(gap=f"multiplies the cost by {design.cost / design.cost_without_gap:.3g}")


def _report_comparison(comparison: Comparison, solver: str | None, relative: bool) -> None:
    """Print the design's cost on its scene, and that of a design for white noise."""
    boards = f", on {comparison.fresh_boards} fresh boards" if comparison.fresh_boards else ""
    output.report(cost=_cost_in_words(comparison.cost, solver, relative) + boards)
    if comparison.white is not None:
        output.report(
            white=f"a design for white noise costs {comparison.white_cost:.5g} here, which is "
            f"{comparison.white_cost / comparison.cost:.3g} times as much"
        )


def _draw(path: Path, design: Design | TimingDesign, board: Pattern | Hardware) -> None:
    """Plot the lags and the search's progress or, for a scene, the times and the errors."""
    comparison = design.comparison
    if comparison is None:
        with output.drawing(path, width=11, ncols=2) as (left, right):
            board.plot(left)
            design.plot(right)
        return
    white = {} if comparison.white is None else {"white-noise design": comparison.white}
    with output.drawing(path, width=10, nrows=2, height_ratios=(1, 4)) as (above, below):
        plot.times({**white, "this design": board}, above)
        comparison.plot(below)


def _against_random(pattern: Pattern, seed: int) -> str:
    """A sentence that compares the pattern's variance with that of random ones of its size."""
    period, channels = pattern.period, pattern.channels
    generator = np.random.default_rng(seed)
    draws = (generator.choice(period, channels, replace=False) for _ in range(_DRAWS))
    usable = list(filter(np.isfinite, (Pattern(period, offsets).cost for offsets in draws)))
    if not usable:
        return f"none of {_DRAWS:,} random patterns is usable"
    gain = 1 - (pattern.cost + 1 / channels) / (np.median(usable) + 1 / channels)
    share = len(usable) / _DRAWS
    return f"{share:.1%} are usable; this has {gain:.1%} less variance than their median"
