"""The `mcjax` command."""

import argparse
import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from mcjax import __version__

_COMMANDS = ("simulate", "estimate", "calibrate", "design", "figures")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    if argv is not None:
        return _run(_parsed(argv), owns_process=False)
    # Importing and tracing make a million objects and keep nearly all. Searching them for garbage,
    # on the way and again at exit, would take over a second.
    gc.set_threshold(3_000_000)
    try:
        return _run(_parsed(sys.argv[1:]), owns_process=True)
    finally:
        gc.freeze()


def _parsed(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="mcjax", description="Power spectra from multi-coset samples.")
    parser.add_argument("--version", action="version", version=f"mcjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in argv[:1] if argv and argv[0] in _COMMANDS else _COMMANDS:
        summary = (module := importlib.import_module(f"mcjax.cli._{name}")).__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _run(args: argparse.Namespace, owns_process: bool) -> int:
    import jax

    from mcjax._support.devices import float64
    from mcjax.cli import _cache, _compiler, _options

    if args.command in ("simulate", "figures"):
        _compiler.use_every_core()
    elif owns_process and args.command != "design":
        _compiler.use_quick_generator()
    try:
        with (
            warnings.catch_warnings(),
            float64() if args.precision == "float64" else jax.enable_x64(False),
            _compiler.configured(jax_traceback_in_locations_limit=0),
            _cache.kept(not args.no_cache) as args.kept,
        ):
            warnings.showwarning = lambda message, *_: _options.aside(f"warning: {message}")
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            args.run(args)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"mcjax {args.command}: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
