"""How many trials run at once.

A *chunk* of trials is drawn at once, and is sized to the cache of a CPU or the memory of an
accelerator. A *block* of chunks is solved and summed at once. A *round* is some blocks on each
device, in one call; between rounds the host may show progress or save. A CPU's cores each run
whole rounds, in `Stages`, for which a block is only the unit of a round's size.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mcjax._support.batching import BYTES_PER_SAMPLE, CACHED_SAMPLES, power_of_two
from mcjax._support.devices import Capacity

_SHARE = 1 / 4  # of the memory, which a study may take


class Load(NamedTuple):
    samples: int  # held while it is drawn
    shared: int  # entries of the tables that all trials read
    solving: int  # bytes that its solver holds

    @property
    def memory(self) -> int:
        return BYTES_PER_SAMPLE * self.samples + self.solving

    @property
    def work(self) -> int:
        """A trial's rough cost: one for each sample drawn, and for each byte its solver holds."""
        return self.samples + self.solving


class Plan(NamedTuple):
    """The trials in a chunk and in a block, and the blocks that each device runs in a round."""

    chunk: int
    block: int
    blocks: int
    devices: int
    abreast: int  # how many such blocks fit in memory, if `vmap` runs several studies

    @property
    def round(self) -> int:
        return self.block * self.blocks * self.devices

    def rounds(self, trials: range, growing: bool) -> Iterator[range]:
        """The trials of each round. `growing` ones start short, so that threads share even a short
        study. Each depends only on its first trial, so a resumed study adds the same partial sums.
        """
        while trials:
            blocks = max(trials.start // self.block, self.blocks) // 8 or 1
            size = self.block * min(blocks, self.blocks) if growing else self.round
            yield trials[:size]
            trials = trials[size:]


def make_plan(
    load: Load, trials: int, devices: int, capacity: Capacity, chunk: int | None, traced: bool
) -> Plan:
    """Sizes that keep within memory, and a round to under a second. A `traced` study has one."""
    each = -(-trials // devices)
    memory = _SHARE * capacity.memory / (devices if capacity.is_cpu else 1)
    fitting = power_of_two(memory / load.memory)
    if capacity.is_cpu:
        # Beyond one block these do not depend on the number of trials, so neither does the program.
        enough = power_of_two(2 * each - 1)
        # Each block has a fixed cost, for its tables and totals, so it takes a few slow trials.
        few = min(power_of_two(2**25 / load.work), 16)
        block = min(max(power_of_two(2**21 / load.work), few), 1024, enough)
        # Stay in cache, unless the trials share a table so large that reading it is the main cost.
        usual = power_of_two(max(CACHED_SAMPLES, load.shared / 2) / load.samples)
        usual = min(usual, fitting, power_of_two(2**26 / load.work), 1024)
        # The stages of a lone device skip what they do not need, so one chunk suits any study.
        chunk = usual if not chunk and devices == 1 and not traced else min(chunk or usual, enough)
    else:
        # Solving launches many small kernels and holds no samples, so a block is several chunks.
        solvable = min(memory / max(load.solving, 1), 2**34 / load.work)
        block = _even(each, min(max(fitting, power_of_two(solvable) * bool(load.solving)), 2**14))
        chunk = min(chunk or _even(block, fitting), _even(each, 2**31))
        block = max(round(block / chunk), 1) * chunk
    block = -(-block // chunk) * chunk
    needed = -(-each // block)
    if capacity.is_cpu:
        blocks = min(power_of_two(2**25 / block / (load.samples + load.solving / 4)), 64)
    else:
        blocks = min(power_of_two(2**31 / (block * load.work)), 64, power_of_two(2 * needed - 1))
    held = chunk * BYTES_PER_SAMPLE * load.samples + block * load.solving
    return Plan(chunk, block, needed if traced else blocks, devices, power_of_two(memory / held))


def _even(trials: int, most: int) -> int:
    """A block size of up to `most` that pads the trials by under a sixteenth. It is rounded, so
    that similar numbers of trials share a program.
    """
    size = -(-trials // -(-trials // most))
    grain = power_of_two(size / 16)
    return -(-size // grain) * grain
