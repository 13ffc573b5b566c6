"""The flags that the commands share, and the parsers of their values."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from mcjax._estimate.solvers import ML, SOLVERS, Solver
from mcjax._sampler.delay import Delay, Ideal, Lagrange, Sinc
from mcjax._sampler.hardware import Board
from mcjax._sampler.pattern import Pattern, fewest_channels
from mcjax._support.checks import check_int
from mcjax.io import parse_rate
from mcjax.io._pattern import load_with_notes, sampler_fields

MAX_PERIOD, MAX_CHANNELS = 2048, 512
DELAYS = "ideal, sinc:TAPS or lagrange:TAPS"  # for help texts

# argparse quotes the names of the parsers below in its errors, as in "invalid count value".


def count(text: str) -> int:
    """A whole number, which may be written as 1e5."""
    return check_int("it", float(text), least=0)


def integers(text: str) -> list[int]:
    return [int(word) for word in _words(text)]


def reals(text: str) -> list[float]:
    return [float(word) for word in _words(text)]


def _words(text: str) -> list[str]:
    return text.strip("[]").replace(",", " ").split()


def rate(text: str) -> float:
    """A positive number of hertz, which may be written as 2.4M."""
    try:
        return parse_rate(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def frequency(text: str) -> float:
    """Like `rate`, but it may also be zero or negative."""
    size = text.strip().removeprefix("-")
    value = 0.0 if size and not size.strip("0.") else rate(size)
    return -value if text.strip().startswith("-") else value


def delay(text: str) -> Delay:
    name, _, taps = text.lower().partition(":")
    if text.lower() == "ideal":
        return Ideal()
    if name in ("lagrange", "sinc") and taps.isdecimal() and int(taps):
        return (Lagrange if name == "lagrange" else Sinc)(int(taps))
    raise argparse.ArgumentTypeError(f"{text!r} is not ideal, lagrange:TAPS or sinc:TAPS")


def add_common(parser: argparse.ArgumentParser, precision: str) -> None:
    add = parser.add_argument
    add("--seed", type=count, default=0, help="the random seed (default: 0)")
    about_precision = "the arithmetic (default: %(default)s)"
    add("--precision", choices=("float32", "float64"), default=precision, help=about_precision)
    add("--no-cache", action="store_true", help="neither use nor keep compiled programs")


def add_plot(parser: argparse.ArgumentParser, name: str) -> None:
    about = "draw the result to a .png, .pdf or .svg (default: %(const)s)"
    default = Path(f"mcjax-{name}.png")
    parser.add_argument("--plot", nargs="?", type=Path, const=default, metavar="FILE", help=about)


def add_solver(add: Callable[..., object], default: str) -> None:
    add("--solver", choices=SOLVERS, default=default, help="as in Python (default: %(default)s)")
    add("--smoothing", type=float, help="the prior's weight: 1 for smoothed, and 0 for ml")


def solver(args: argparse.Namespace) -> tuple[Solver, str]:
    """The solver, and its name for a summary."""
    named = SOLVERS[args.solver]
    if args.smoothing is None or not named.is_likelihood:
        return named, args.solver
    return ML(smoothing=args.smoothing), f"ml with smoothing {args.smoothing:g}"


def add_size(parser: argparse._ActionsContainer, period: int) -> None:
    add = parser.add_argument
    add("--period", type=count, help=f"Nyquist samples a period, L (default: {period})")
    add("--channels", type=count, help="channels, q (default: about L/4)")
    parser.set_defaults(default_period=period)


def add_pattern(parser: argparse.ArgumentParser, period: int) -> None:
    group = parser.add_argument_group("the sampler")
    add_size(group, period)
    add = group.add_argument
    add("--offsets", type=integers, help="your own, such as 0,1,3,9, with --period")
    add("--pattern", type=Path, metavar="FILE", help="a pattern or mixer, from design or calibrate")


def values(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: vars(args)[name] for name in names}


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Like `values`, but only of the flags that the user gave."""
    return {name: value for name, value in values(args, *names).items() if value is not None}


def key(args: argparse.Namespace) -> jax.Array:
    return jax.random.key(args.seed)


def size(args: argparse.Namespace) -> tuple[int, int]:
    """The period and the number of channels, from the flags or by default."""
    period = args.default_period if args.period is None else args.period
    check_int("--period", period, most=MAX_PERIOD)
    default = min(max(period // 4, fewest_channels(period) + 1), period)
    channels = default if args.channels is None else args.channels
    return period, check_int("--channels", channels, most=min(period, MAX_CHANNELS))


def given_pattern(args: argparse.Namespace) -> tuple[Board | None, object]:
    """The pattern that --pattern or --offsets gives, if either does, and its file's notes."""
    if args.pattern is not None:
        pattern, notes = load_with_notes(args.pattern)
    elif args.offsets is None:
        return None, None
    elif args.period is None:
        raise ValueError("--offsets needs --period too")
    else:
        pattern, notes = Pattern(args.period, args.offsets), None
    actual = (pattern.period, pattern.channels, sampler_fields(pattern).get("offsets"))
    for flag, value in zip(("period", "channels", "offsets"), actual, strict=True):
        if vars(args)[flag] not in (None, value):
            has = f"the pattern has {flag} {value}" if value else "a mixer has no offsets"
            raise ValueError(f"{has}, which --{flag} contradicts: drop it")
    check_int("the pattern's period", pattern.period, most=MAX_PERIOD)
    check_int("the pattern's channels", pattern.channels, most=MAX_CHANNELS)
    return pattern, notes
