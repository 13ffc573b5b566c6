"""Run a Monte Carlo study, and set it beside the theory."""

import argparse
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from mcjax._estimate.solvers import Solver
from mcjax._sampler import resolve
from mcjax._sampler.delay import Ideal, Lagrange
from mcjax._sampler.hardware import Board, Hardware, as_hardware, nominal_of
from mcjax._sampler.pattern import random_pattern
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._signals import Signal, White
from mcjax._study.checkpoint import checkpointing
from mcjax._study.full_scale import suitable_full_scale
from mcjax._study.request import ENGINES
from mcjax._study.rounds import ROUNDS_EVENT
from mcjax._study.simulate import simulate
from mcjax._study.study import Study
from mcjax._support.checks import check_int
from mcjax._support.devices import default_device
from mcjax._support.display import with_unit
from mcjax._theory.moments import Moments, moments
from mcjax.cli import _options as options, _output as output
from mcjax.figures import band_pass
from mcjax.io import save_study

_SIGNALS = {"white": White, "bandpass": band_pass}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags, whose defaults are the paper's example and its estimator."""
    options.add_pattern(parser, period=101)
    add = parser.add_argument
    add("--signal", choices=_SIGNALS, default="white", help="the paper's two (default: white)")
    add("--real", action="store_true", help="a real signal, not a circular complex one")
    add("--power", type=float, default=1.0, help="of the white noise (default: 1)")
    add("--fs", type=options.rate, default=1.0, help="the Nyquist rate (default: 1)")
    add("--length", type=options.count, help="samples a channel (default: 100,000 / L)")
    add("--trials", type=options.count, default=10_000, help="(default: 10,000)")
    add("--delay", type=options.delay, help=f"{options.DELAYS} (default: lagrange:8)")
    options.add_solver(add, default="classic")
    add("--engine", choices=ENGINES, default="direct", help="(default: direct)")
    about_checkpoint = "save here on the way, and resume from here"
    add("--checkpoint", type=Path, metavar="FILE", help=about_checkpoint)
    add = parser.add_argument_group("impairments, on top of --pattern").add_argument
    add("--gain-error", type=float, metavar="RMS", help="between channels; 0.03 is 3%%")
    add("--phase-error", type=float, metavar="RMS", help="between channels, in radians")
    add("--skew", type=float, metavar="RMS", help="between channels, in Nyquist samples")
    add("--dc", type=float, metavar="RMS", help="between channels")
    add("--noise", type=float, metavar="POWER", help="that each channel adds")
    add("--jitter", type=float, metavar="RMS", help="of each sample, in Nyquist samples")
    add("--bits", type=options.count, help="of the quantiser")
    add("--full-scale", type=float, help="where it clips (default: the best for the signal)")
    add("--fresh-boards", action="store_true", help="draw a board for each trial, not one for all")
    add(
        "--assume",
        choices=("given", "actual", "perfect"),
        default="given",
        help="what the estimator corrects for: --pattern as given, the board with these "
        "impairments, or nothing (default: given)",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the study as .npz")
    options.add_plot(parser, "simulate")
    options.add_common(parser, precision="float32")


def _apply_impairments(
    args: argparse.Namespace, given: Board, signal: Signal, key: jax.Array
) -> tuple[Board | Tolerances, Board]:
    """Return the sampler with the flags' impairments, and the one that the estimator assumes."""
    fixed = options.given(args, "noise", "jitter", "bits", "full_scale")
    board = as_hardware(given).replace(**fixed) if fixed else given
    if args.full_scale is not None and resolve(board).bits is None:
        raise ValueError("--full-scale needs --bits")
    if isinstance(board, Hardware) and board._lacks_full_scale:
        # Each board is still to be drawn, so leave room for three deviations of its errors.
        scale = suitable_full_scale(board, signal) * math.exp(3 * (args.gain_error or 0))
        board = board.replace(full_scale=scale + 3 * (args.dc or 0))
    assumptions = {"given": given, "perfect": nominal_of(resolve(given))}
    if options.given(args, "gain_error", "skew", "dc", "phase_error"):
        dc = (args.dc or 0.0) * (1 if args.real else (1 + 1j) / 2**0.5)
        spread = Tolerances(board, args.gain_error or 0.0, args.skew or 0.0, dc, args.phase_error)
        if args.fresh_boards and args.assume == "actual":
            raise ValueError("the estimator cannot know each trial's board: drop --assume actual")
        if args.fresh_boards:
            return spread, assumptions[args.assume]
        board = spread.draw(key)
    elif args.fresh_boards:
        raise ValueError("--fresh-boards needs --gain-error, --phase-error, --skew or --dc")
    return board, board if args.assume == "actual" else assumptions[args.assume]


def run(args: argparse.Namespace) -> None:
    """Run the study and save it, and only then work out the theory, where there is any."""
    output.check_paths([args.out, args.checkpoint], args.plot, [args.pattern])
    if args.out is not None and args.out.suffix.lower() != ".npz":
        raise ValueError(f"a study is saved as .npz, so --out cannot be {args.out}")
    solver, solver_name = options.solver(args)
    if args.smoothing and not solver.is_likelihood:
        raise ValueError("--smoothing needs --solver ml or smoothed")
    pattern_key, key = jax.random.split(options.key(args))
    pattern = options.given_pattern(args)[0] or random_pattern(pattern_key, *options.size(args))
    signal = _SIGNALS[args.signal](args.power, args.real)
    board_key = jax.random.fold_in(pattern_key, 2**31 - 1)
    board, assume = _apply_impairments(args, pattern, signal, board_key)
    length = 100_000 // pattern.period if args.length is None else args.length
    intended = resolve(pattern)
    delay = args.delay or (Ideal() if args.engine == "wishart" or intended.mixes else Lagrange(8))
    estimator = args.fs, delay, solver
    trials = check_int("--trials", args.trials, least=2)

    with (
        checkpointing(args.checkpoint) as checkpoint,
        _run_times() as runs,
        output.waiting("compiling, then simulating"),
    ):
        resumed = sum(saved.trials for saved in checkpoint.studies) if checkpoint else 0
        start = time.time()
        study = simulate(
            key, signal, board, length, trials, *estimator, assume=assume,
            engine=args.engine, checkpoint=checkpoint, progress=output.is_interactive(),
        )  # fmt: skip
        running = runs[-1] if runs else 0.0  # any before the last are a pilot's
        preparing = time.time() - start - running
    if args.out is not None:
        save_study(args.out, study)
    nominal, tolerances = split_tolerances(board)
    obstacle = _obstacle_to_theory(nominal, tolerances, solver)
    exact = None
    if obstacle is None:
        with output.waiting("working out the theory"):
            exact = moments(signal, nominal, length, *estimator, covariance=False, assume=assume)

    size = f"period {pattern.period}, {pattern.channels} channels"
    output.report(
        sampler=f"{'a mixer of ' * intended.mixes}{size}, {length:,} samples each",
        signal=f"{args.signal}, {'real' if args.real else 'complex'}, power {args.power:g}",
        estimator=f"{delay!r}, solver {solver_name}",
        speed=_speed(trials, resumed, running, preparing),
    )
    if isinstance(board, Hardware | Tolerances):
        flaws = repr(board).replace(f"{nominal_of(intended)!r}, ", "")
        output.report(board=f"{flaws}; estimated with --assume {args.assume}")
    _print_comparison(jax.device_get(study), jax.device_get(exact))
    if obstacle:
        print(f"\nThere is no exact theory for {obstacle}.")
    if args.plot is not None:
        with output.drawing(args.plot, width=11, ncols=2) as (left, right):
            for result in filter(None, (study, exact)):
                result.plot(left, quantity="bias")
                result.plot(right, quantity="variance")
    output.wrote(args.out, args.plot)


def _speed(trials: int, resumed: int, running: float, preparing: float) -> str:
    if resumed == trials:
        return f"all {trials:,} trials came from the checkpoint"
    devices = jax.devices(default_device().platform)
    where = (f"{len(devices)} × " if len(devices) > 1 else "") + devices[0].device_kind
    earlier = f"{resumed:,} trials from the checkpoint, then " if resumed else ""
    return (
        f"{earlier}{trials - resumed:,} trials at {(trials - resumed) / running:,.0f} trials a "
        f"second on {where}, after {preparing:.1f} s of set-up and compiling"
    )


def _obstacle_to_theory(board: Board, tolerances: Tolerances | None, solver: Solver) -> str | None:
    """What rules out exact moments, in words for the user, or None if nothing does."""
    if not solver.is_linear:
        return "this solver"
    if tolerances is not None:
        return "a new board in each trial"
    return "jitter or bits" if resolve(board).flaws & {"jitter", "bits"} else None


def _print_comparison(study: Study, exact: Moments | None) -> None:
    """Print measured and predicted moments for a few segments, then how well all agree."""
    unknown = np.full_like(study.mean, np.nan)
    quantities = {
        "bias": (study.bias, study.mean_stderr, exact.bias if exact else unknown),
        "variance": (study.variance, study.variance_stderr, exact.variance if exact else unknown),
    }
    titles = "".join(f"{'measured ' + name:>25}{'predicted':>12}" for name in quantities)
    freqs, unit = with_unit(np.asarray(study.freqs))
    print(f"\n{f'freq, {unit}':>10}{titles}")
    for row in np.unique(np.linspace(0, len(study.freqs) - 1, 7).astype(int)):
        cells = ""
        for value, stderr, predicted in quantities.values():
            cells += f"{value[row]:.3e} ± {stderr[row]:.1e}".rjust(25) + f"{predicted[row]:>12.3e}"
        print(f"{freqs[row]:>10.4g}" + cells.replace("nan", "  -"))
    if exact is None:
        return
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = [np.sqrt(np.mean(((a - c) / b) ** 2)) for a, b, c in quantities.values()]
    print(
        f"\nOver all {len(study.freqs)} segments, measured and predicted differ by {gaps[0]:.2f} "
        f"(bias) and {gaps[1]:.2f} (variance)\nstandard errors rms; chance alone gives about 1."
    )


@contextmanager
def _run_times() -> Iterator[list[float]]:
    """Collect the seconds of each run of trials, less those in which JAX traces or compiles."""
    runs: list[float] = []
    compiling: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile"):
            compiling.append((start_time, end_time))
        elif event == ROUNDS_EVENT:
            runs.append(_time_outside(compiling, start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield runs
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def _time_outside(spans: list[tuple[float, float]], start: float, end: float) -> float:
    """The time from `start` to `end` that is in none of the `spans`, which may overlap."""
    total = 0.0
    reached = start
    for first, last in sorted([*spans, (end, end)]):
        total += max(first - reached, 0)
        reached = max(reached, last)
    return total
