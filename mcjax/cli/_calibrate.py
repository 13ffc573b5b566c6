"""Find the gain, skew, dc and noise of each channel from a recording, with no test tone."""

import argparse
from pathlib import Path

from mcjax._sampler import FrontEnd
from mcjax._support.checks import check_int
from mcjax.cli import _options as options, _output as output, _source
from mcjax.io import save_pattern


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _source.add_arguments(parser)
    add = parser.add_argument
    add("--nperseg", type=options.count, default=8, help="bins a segment (default: 8)")
    about_phase = "fit complex gains (default: if the data call for it)"
    add("--phase", action=argparse.BooleanOptionalAction, help=about_phase)
    about_noise = "fit each channel's own noise (default: if the data call for it)"
    add("--noise", action=argparse.BooleanOptionalAction, help=about_noise)
    add("--out", type=Path, metavar="FILE", help="save the board as JSON, for --pattern")
    options.add_plot(parser, "calibrate")
    options.add_common(parser, precision="float64")


def run(args: argparse.Namespace) -> None:
    """Fit the board, and save it before anything is printed, since printing may fail."""
    nperseg = check_int("--nperseg", args.nperseg, least=3, most=1024)
    capture = _source.Capture(args)
    fit = capture.calibrate(nperseg, phase=args.phase, noise=args.noise)
    has_phase = capture.recording.is_complex and args.phase is not False
    names = fit._kinds(has_phase)

    if args.out is not None:
        notes = {f"{name}_stderr": getattr(fit, f"{name}_stderr") for name in names}
        notes |= {"determined": fit.determined, "misfit": fit.misfit, "file": args.file.name}
        notes[_source.INTERLEAVED] = _is_interleaved(capture.front_end)
        save_pattern(args.out, fit.hardware, **notes)
    capture.describe()
    output.report(misfit=f"{fit.misfit:.3g}, against 1 for a stationary Gaussian signal")
    _print_table(fit._columns(has_phase))
    if args.plot is not None:
        with output.drawing(args.plot, width=3.6 * len(names), ncols=len(names)) as axes:
            for ax, name in zip(axes, names, strict=True):
                fit.plot(ax, quantity=name)
    output.wrote(args.out, args.plot)


def _is_interleaved(simulated: FrontEnd | None) -> bool:
    """Whether the flaws that were found must be those of a Nyquist-rate recording itself."""
    return simulated is not None and not simulated.flaws and not simulated.mixes


def _print_table(table: dict[str, list[str]]) -> None:
    columns = [[title, *cells] for title, cells in table.items()]
    widths = [max(map(len, column)) for column in columns]
    print()
    for row in zip(*columns, strict=True):
        print("   ".join(map(str.rjust, row, widths)))
    print("\n± is one standard error. Whatever is undetermined or within chance stays nominal.")
