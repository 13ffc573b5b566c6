"""The `mcjax` command. Each subcommand is a module, with `add_arguments` and `run`."""

import argparse
import gc
import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from mcjax import __version__
from mcjax.cli import _plugins, _process

_COMMANDS = ("simulate", "estimate", "calibrate", "design", "figures", "selftest")


class _Parser(argparse.ArgumentParser):
    """A parser that reports an error in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    Without `argv` it reads `sys.argv`, and may change settings that affect the whole process.
    """
    if argv is not None:
        return _run(_parse(argv))
    # Importing and tracing create a million objects, nearly all long-lived. Garbage collection
    # passes over them, during the run and again at exit, would take over a second.
    gc.set_threshold(3_000_000)
    # On some processors XLA logs a false error for each program that it loads from the cache
    # (openxla/xla#44565). A real failure also raises an exception.
    if not _plugins.in_use():  # a card's errors may show only in that log
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stdout, sys.stderr = _process.SafeStream(sys.stdout), _process.SafeStream(sys.stderr)
    # An exception amid the imports may come out as another, and there is nothing to tidy yet.
    _process.when_stopped(signal.SIG_DFL)
    try:
        args = _parse(sys.argv[1:])
        _process.exit_when_stopped()
        return _run(args)
    finally:
        gc.freeze()


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the flags. Only the command that is named is imported, to start quickly."""
    parser = _Parser(prog="mcjax", description="Spectral density from multi-coset samples.")
    parser.add_argument("--version", action="version", version=f"mcjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in argv[:1] if argv and argv[0] in _COMMANDS else _COMMANDS:
        module = importlib.import_module(f"mcjax.cli._{name}")
        summary = module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _run(args: argparse.Namespace) -> int:
    """Set JAX up for the command, run it, and report an expected error in one line."""
    import jax
    from tqdm import tqdm

    from mcjax._support.checks import check_int
    from mcjax._support.devices import float64
    from mcjax._support.messages import printable
    from mcjax.cli import _cache

    try:
        with (
            warnings.catch_warnings(),
            float64() if args.precision == "float64" else jax.enable_x64(False),
            _cache.configured(jax_traceback_in_locations_limit=0),
            _cache.kept(not args.no_cache) as args.cache_folder,
        ):
            # tqdm keeps the line clear of any progress bar.
            warnings.showwarning = lambda message, *_: tqdm.write(f"warning: {message}", sys.stderr)
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            check_int("--seed", args.seed, least=0, most=2**32 - 1)
            args.run(args)
        return 0
    except (ValueError, OSError, ImportError) as error:
        message = str(error)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        # XLA calls it INTERNAL if the allocation fails after the call has returned.
        if not re.search("MemoryError|RESOURCE_EXHAUSTED|Out of memory", repr(error)):
            raise
        message = "ran out of memory: use a shorter record, or a smaller period or filter"
    except KeyboardInterrupt:
        return 130
    print(printable(f"mcjax {args.command}: {' '.join(message.split())}"), file=sys.stderr)
    return 1
