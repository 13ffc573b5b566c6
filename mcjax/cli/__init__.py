"""The `mcjax` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import jax

from mcjax import __version__
from mcjax._devices import float64
from mcjax.cli import _calibrate, _design, _estimate, _figures, _simulate


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="mcjax", description="Power spectra from multi-coset samples.")
    parser.add_argument("--version", action="version", version=f"mcjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (_simulate, _estimate, _calibrate, _design, _figures):
        name, summary = module.__name__.rpartition("._")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    if args.command in ("simulate", "figures"):
        _use_every_core()
    precision = float64() if args.precision == "float64" else jax.enable_x64(False)
    try:
        with warnings.catch_warnings(), precision:
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            args.run(args)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"mcjax {args.command}: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _use_every_core() -> None:
    """Make each core a JAX device, unless the user chose a number or JAX has already started."""
    chosen = jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores or 1)
