"""The devices that run a study, and moving arrays to and from them."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from mcjax._support import devices
from mcjax._support.checks import is_traced
from mcjax._support.xla import no_mesh


class DeviceMesh(NamedTuple):
    """The devices among which a study's trials are dealt, on one host or several."""

    shared: Mesh | None  # None for one device, or for a mesh that the caller has set
    home: jax.Device  # this process's first device, which gets the result
    traced: bool  # under `jit`, `vmap` or `grad`: one program, with no host to pool its totals

    @staticmethod
    def of(chosen: Sequence[jax.Device] | None, traced: bool) -> "DeviceMesh":
        """The `chosen` devices, checked, or by default all those of the default platform."""
        usual = devices.default_device()
        if traced and not jax.sharding.get_abstract_mesh().empty:
            if chosen is not None:
                raise ValueError(
                    "a traced study runs on the mesh of its jax.set_mesh or shard_map: drop devices"
                )
            return DeviceMesh(None, usual, traced)
        members = jax.devices(usual.platform) if chosen is None else chosen
        if not isinstance(members, Sequence | np.ndarray) or not len(members):
            raise ValueError("devices is empty or not a list: give at least one, or None for all")
        if not all(isinstance(member, jax.Device) for member in members):
            raise ValueError(f"devices must come from jax.devices(), not {chosen!r}")
        if len(set(members)) < len(members) or len({member.platform for member in members}) > 1:
            raise ValueError(f"devices must be distinct and of one platform, not {chosen!r}")
        own = [member for member in members if member.process_index == jax.process_index()]
        if not own:
            raise ValueError("none of these devices belongs to this process")
        alone = len(members) == 1 and (chosen is None or not traced)
        return DeviceMesh(None if alone else Mesh(np.array(members), ("device",)), own[0], traced)

    @property
    def size(self) -> int:
        return 1 if self.shared is None else self.shared.size

    @property
    def spans_hosts(self) -> bool:
        return self.shared is not None and self.shared.is_multi_process

    def at_home(self) -> ExitStack:
        """A context in which small jobs run on `home`, whatever mesh the caller has set."""
        stack = ExitStack()
        if self.home != devices.default_device():
            stack.enter_context(jax.default_device(self.home))
        if not self.traced and not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(no_mesh())
        return stack

    def capacity(self) -> devices.Capacity:
        """The capacity of the smallest device on any host, so that all hosts make the same plan."""
        own = [self.home] if self.shared is None else self.shared.local_devices
        least = min(map(devices.capacity, own))
        if not self.spans_hosts:
            return least
        megabytes = np.full(self.size, least.memory >> 20, np.int32)
        with jax.ensure_compile_time_eval():
            stated = self.collect(self._spread(megabytes, PartitionSpec("device")))
        return least._replace(memory=int(stated.min()) << 20)

    def send(self, tree: PyTree) -> PyTree:
        """A copy on each device, made once for all the rounds."""
        if self.traced:
            return tree
        if self.spans_hosts:
            return jax.tree.map(lambda leaf: self._spread(leaf, PartitionSpec()), tree)
        return jax.device_put(tree, self.shared and NamedSharding(self.shared, PartitionSpec()))

    def collect(self, tree: PyTree) -> PyTree:
        if self.spans_hosts:
            # Finish first: a CPU device that waits long in a collective aborts the process.
            everywhere = NamedSharding(self.shared, PartitionSpec())  # type: ignore[arg-type]
            tree = jax.jit(_same, out_shardings=everywhere)(jax.block_until_ready(tree))
        return jax.device_get(tree)

    def _spread(self, leaf: PyTree, spec: PartitionSpec) -> PyTree:
        if not isinstance(leaf, np.ndarray | jax.Array):
            return leaf
        sharding = NamedSharding(self.shared, spec)  # type: ignore[arg-type]
        return jax.make_array_from_callback(leaf.shape, sharding, jax.device_get(leaf).__getitem__)


def uncommitted(tree: PyTree) -> PyTree:
    def free(leaf: PyTree) -> PyTree:
        committed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        return jax.device_get(leaf) if committed else leaf

    return jax.tree.map(free, tree)


def _same(tree: PyTree) -> PyTree:
    return tree
