"""Timing a call, and printing the tables that a command line asks for."""

import argparse
import sys
import time

import jax
import numpy as np


def seconds(function, repeats=3):
    """The median time after a first call, and the time of that first call."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return np.median(times[1:]), times[0]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def run(*functions):
    """Call those that the command line names, or else all of them."""
    tables = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"some of {', '.join(tables)}")
    chosen = parser.parse_args().tables or tables
    if unknown := set(chosen) - set(tables):
        parser.error(f"no table is called {unknown.pop()!r}: choose from {', '.join(tables)}")
    for name in chosen:
        print(f"\n{name}", flush=True)
        tables[name]()
