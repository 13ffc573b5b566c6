"""Reproduce the paper's six figures, each with its numbers as CSV."""

import argparse
from pathlib import Path

from mcjax._support.checks import check_int
from mcjax._support.display import progress_bar
from mcjax._support.messages import require
from mcjax.cli import _options as options, _output as output
from mcjax.figures import paper_figures
from mcjax.io import save_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("figures"), metavar="DIR", help="(default: figures)")
    add("--trials", type=options.count, default=2000, help="for each point (default: 2,000)")
    options.add_common(parser, precision="float32")


def run(args: argparse.Namespace) -> None:
    require("matplotlib", "plot")
    trials = check_int("--trials", args.trials, least=2)
    args.out.mkdir(parents=True, exist_ok=True)
    with progress_bar(6, "figures", True, unit_scale=False) as bar:
        for number, figure in enumerate(paper_figures(options.key(args), trials), 1):
            settings = {"title": figure.title, "y": figure.ylabel, "trials": trials}
            settings |= {"seed": args.seed, "precision": args.precision}
            save_table(args.out / f"figure{number}.csv", figure.columns(), settings)
            with output.drawing(args.out / f"figure{number}.png", width=6.5) as (ax,):
                figure.plot(ax)
            bar.update()
    print(f"wrote figure1 to figure6, as .png and .csv, to {args.out}")
