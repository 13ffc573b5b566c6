"""A model of studies on a GPU, read from the programs that XLA compiles for it. Nothing is timed.

    JAX_PLATFORMS=cpu python -m benchmarks.speed.gpu_model [STUDY ...] [--cards H100 ...]
                                                           [--jit] [--kernels]

It needs `jax[cuda13]`, and is for weighing a change when no card is to hand. gpu.py measures one.
The model cannot see inside the fused kernel for white noise, so it takes XLA's program instead.
On an H100, XLA's programs took two to three times as long as it says.

A kernel is taken to read each input once and to write each output once, with no help from the
cache. It takes as long as its bytes, its operations or its launch, whichever is slowest. A loop
runs for as many turns as its slowest trial needs, as counted on this CPU.
"""

import argparse
import math
import re
from collections import defaultdict
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import mcjax as mc
from mcjax._study import fused

from benchmarks.support import cards

LAUNCH, WAIT = 4e-6, 20e-6  # assumed seconds for a launch, and for the host to read a predicate
COUNTED = 8192  # trials whose loops are counted
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "partition-id"}
SLICES = {"slice", "dynamic-slice", "gather"}
MOVES = FREE | SLICES | {"broadcast", "transpose", "reshape", "copy", "concatenate", "pad", "iota"}
MOVES |= {"real", "imag", "complex", "dynamic-update-slice"}
# Beside its own kernel, each of these first makes arrays of pointers to the batch's matrices.
LAUNCHES = {"triangularSolve": 3, "potrf": 2, "cholesky": 2, "getrf": 2, "geqrf": 3}
ARRAY = re.compile(r"\b(pred|[sufc]\d+)\[([\d,]*)\]")
INSTRUCTION = re.compile(r"\s*(ROOT )?%(\S+) = (.*?) ([a-z][a-z\d-]*)\((.*?)\)(,.*|)$")


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: list  # of instructions
    rest: str
    number: int | None  # a parameter's

    @property
    def source(self):
        return self.operands[0].source if self.opcode == "bitcast" else self.name

    @property
    def arrays(self):
        """The type and the sizes of each result."""
        found = ARRAY.findall(self.shape)
        return [(kind, [int(n) for n in sizes.split(",") if n]) for kind, sizes in found]

    @property
    def sizes(self):
        return self.arrays[0][1]

    @property
    def bytes(self):
        """Those of its results, but for a library's workspace."""
        arrays = self.arrays[:1] if self.opcode == "custom-call" else self.arrays
        return sum(
            math.prod(n) * (1 if kind == "pred" else int(kind[1:]) // 8) for kind, n in arrays
        )

    def called(self, *roles):
        found = re.findall(rf"\b(?:{'|'.join(roles)})=(%[\w.-]+|{{.*?}})", self.rest)
        return re.findall(r"%([\w.-]+)", " ".join(found))


def parse(text):
    """The instructions of each computation, of which the last is its result."""
    computations, known = {}, {}
    for line in text.splitlines():
        if start := re.match(r"(ENTRY )?%(\S+) \(.*{$", line):
            current = computations["ENTRY" if start[1] else start[2]] = []
        elif found := INSTRUCTION.match(line):
            _, name, shape, opcode, operands, rest = found.groups()
            number = int(operands) if opcode == "parameter" else None
            operands = [known[each] for each in re.findall(r"%([\w.-]+)", operands)]
            known[name] = Instruction(name, shape, opcode, operands, rest, number)
            current.append(known[name])
    return computations


def operations(step):
    """Real multiplications and additions, or their like."""
    if step.opcode in MOVES:
        return 0
    count, is_complex = math.prod(step.sizes), step.arrays[0][0].startswith("c")
    if inner := re.search(r'lhs_contracting_dim\w*\W+([\d",]*)', step.rest):
        summed = (step.operands[0].sizes[int(axis)] for axis in re.findall(r"\d+", inner[1]))
        return count * math.prod(summed) * (8 if is_complex else 2)
    if step.opcode == "fft":
        return 5 * count * math.log2(max(step.sizes[-1], 2))
    if step.opcode == "custom-call":  # a triangular solve, or a third of that for a factorisation
        work = count * step.operands[0].sizes[-1] * (4 if is_complex else 1)
        return work if "triangularSolve" in step.rest else work / 3
    return (
        math.prod(step.operands[0].sizes) if step.opcode == "reduce" else count * (1 + is_complex)
    )


def fused_bytes(fusion, body):
    """What a fusion moves. A slice reads only its part, and an update in place writes only its."""
    users = defaultdict(list)
    for step in body:
        for operand in step.operands:
            users[operand.name].append(step)

    def read(array):
        def part(user):
            first = user.operands[0].name == array.name
            if user.opcode == "bitcast":
                return read(user)
            if first and user.opcode == "dynamic-update-slice":
                return 0
            return user.bytes if first and user.opcode in SLICES else array.bytes

        return min(array.bytes, sum(map(part, users[array.name])))

    def written(step):
        if step.opcode in ("tuple", "bitcast"):
            return sum(map(written, step.operands))
        return (step.operands[1] if step.opcode == "dynamic-update-slice" else step).bytes

    inputs = defaultdict(int)  # one array may be passed twice
    for step in body:
        if step.opcode == "parameter":
            given = fusion.operands[step.number].source
            inputs[given] = max(inputs[given], read(step))
    return written(body[-1]) + sum(inputs.values())


def kernels(computations, turns, name="ENTRY", times=1):
    """Each kernel, how often it runs, and its launches, waits, bytes and operations each time."""

    def within_fusion(step):
        return sum(
            within_fusion(inner) if inner.opcode == "fusion" else operations(inner)
            for inner in computations[step.called("calls")[0]]
        )

    for step in computations[name]:
        within = partial(kernels, computations, turns)
        if step.opcode == "while":
            known = re.search(r'known_trip_count":{"n":"(\d+)', step.rest)
            count = int(known[1]) if known else turns(step)
            yield step, times, (0, 0 if known else count + 1, 0, 0)
            yield from within(step.called("body")[0], times * count)
            yield from () if known else within(step.called("condition")[0], times * (count + 1))
        elif step.opcode == "conditional":  # it is taken to run its longest branch
            names = step.called("branch_computations", "true_computation", "false_computation")
            yield step, times, (0, 1, 0, 0)
            yield from max((list(within(branch, times)) for branch in names), key=len)
        elif step.opcode in ("call", "async-start"):
            yield from within(step.called("to_apply", "calls")[0], times)
        elif step.opcode == "fusion":
            moved = fused_bytes(step, computations[step.called("calls")[0]])
            yield step, times, (1, 0, moved, within_fusion(step))
        elif step.opcode not in FREE and not step.opcode.endswith("-done"):
            launches = next((n for word, n in LAUNCHES.items() if word in step.rest[:60]), 1)
            moved = step.bytes + sum({each.source: each.bytes for each in step.operands}.values())
            yield step, times, (launches, 0, moved, operations(step))


@contextmanager
def counting_turns(counts):
    """Note in `counts` the turns that each loop of the likelihood takes."""
    while_loop = jax.lax.while_loop

    def counted(condition, body, state):
        name = "newton" if hasattr(state, "damping") else "warm-up"
        state, turns = while_loop(
            lambda both: condition(both[0]), lambda both: (body(both[0]), both[1] + 1), (state, 0)
        )
        jax.debug.callback(lambda turns: counts[name].append(int(turns)), turns)
        return state

    jax.clear_caches()
    with mock.patch.object(jax.lax, "while_loop", counted):
        yield


def turns_of(counts, loop):
    """The mean turns of a batch, in a loop of the likelihood.

    Newton's loop holds many more values for each trial than the warm-up's.
    """
    widths = [sizes[0] for _, sizes in loop.arrays if len(sizes) == 1]
    found, width = counts["newton" if len(widths) > 4 else "warm-up"], max(widths, key=widths.count)
    return np.resize(found[-COUNTED:], (max(COUNTED // width, 1), width)).max(1).mean()


def studies():
    key = jax.random.key(0)
    bands = mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 1000, 5])
    study = partial(mc.simulate, key, pattern=mc.random_pattern(key, 101, 25), length=990)
    return {
        "white": partial(study, mc.White(), delay=mc.Lagrange(8)),
        "band-pass": partial(study, mc.figures.band_pass(), delay=mc.Lagrange(8)),
        "ml": partial(study, mc.White() + bands, solver="ml"),
        "random-ml": partial(study, mc.White() + mc.RandomBands(3, 0.04, 100), solver="ml"),
    }


def main():
    add = (parser := argparse.ArgumentParser(description=__doc__.splitlines()[0])).add_argument
    add("names", nargs="*", default=["white", "band-pass", "ml", "random-ml"])
    add("--cards", nargs="+", default=list(cards.CARDS), choices=cards.CARDS)
    add("--jit", action="store_true", help="model each study as it is under jit")
    add("--kernels", action="store_true", help="also list the kernels that move the most bytes")
    args = parser.parse_args()
    fused.HAS_KERNEL = False
    print(f"A model, not a measurement. JAX {jax.__version__}; figures are for one trial.\n")
    columns = "study", "card", "batch", "launches", "waits", "MB", "Mflop", "µs", "peak GB", "fits"
    print(f"| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|")
    for name in args.names:
        study, counts = studies()[name], defaultdict(list)
        if "solver" in study.keywords:
            run = partial(study, trials=COUNTED)
            with counting_turns(counts):
                jax.block_until_ready((jax.jit(run) if args.jit else run)())
        for title in args.cards:
            card = cards.CARDS[title]
            run = partial(study, trials=10**6)
            run = partial(jax.eval_shape, run) if args.jit else run
            compiled, plan = cards.compile_study(card, run)
            found = list(kernels(parse(compiled.as_text()), partial(turns_of, counts)))
            costs = (
                np.array([times * np.array(cost, float) for _, times, cost in found]) / plan.round
            )
            rates = np.array([LAUNCH, 0, 1 / card.bandwidth, 1 / card.flops])
            seconds = (costs * rates).max(1).sum() + WAIT * costs[:, 1].sum()
            peak = cards.peak_memory(compiled)
            figures = *costs.sum(0) / [1, 1, 1e6, 1e6], 1e6 * seconds, peak / 1e9
            cells = (
                name,
                title,
                plan.block,
                *(f"{x:.3g}" for x in figures),
                peak < card.usable_memory,
            )
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
            for index in np.argsort(-costs[:, 2])[: 30 * args.kernels]:
                step, times, _ = found[index]
                source = re.search(r'op_name=".*?([^"]{,50})"|$', step.rest)[1]
                shape = re.sub(r"{.*?}", "", step.shape)[:70]
                runs = f"{costs[index, 2] / 1e6:8.3f} MB in {times / plan.blocks:4.1f} runs:"
                print(runs, step.name, shape, source)


if __name__ == "__main__":
    main()
