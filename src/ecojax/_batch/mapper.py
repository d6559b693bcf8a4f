"""One compiled program that maps a function over any number of rows."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._compilation.kernels import Executable, executable
from .._graph.adapter import Traced
from .._support.arrays import Count
from .._support.machine import cores, free_memory

# A vmap waits for its slowest lane and must fit in the cache, so it is narrow on a CPU.
CPU_LANES = 16
# A GPU needs it wide. There are few widths, so that sweeps share a compilation. Wider ones can take minutes to compile.
DEVICE_LANES = (2**11, 2**15)
# The results of one call take up to this on a CPU, and so many times as much on another device.
_BLOCK_BYTES = 2**24
_DEVICE_BLOCKS = 32
# The share of a device's memory that calls may take, and by how much a program is narrowed if it cannot be compiled.
_MEMORY_SHARE, _AFTER_REFUSAL = 0.5, 8.0
# The most rows in a chunk for a CPU, and the bytes of results from which a row counts as large.
_MOST_ROWS, _LARGE_ROW = 4096, 2**14
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# A long loop that is not joined into one function compiles in 60% of the time, and runs at 65% of the speed.
_SEPARATE_LOOPS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


def memory_of(device: Any) -> float:
    """The bytes that one call may take. On a CPU there is a call on each core, and elsewhere there are two."""
    if device.platform == "cpu":
        return _MEMORY_SHARE * free_memory() / cores()
    return _MEMORY_SHARE * (device.memory_stats() or {}).get("bytes_limit", math.inf) / 2


class Appetite(NamedTuple):
    """A chunk is best a multiple of `wide` rows, and has at most `most`."""

    wide: int
    most: int


class Mapper:
    """`fn(shared, row)` for each row of a tree of arrays, as NumPy arrays.

    The program takes a block of rows: several rounds of a vmap on each device. Rounds beyond the last row are skipped.
    Making a mapper traces `fn`. It is compiled on first use, unless the same program has been compiled before.
    One that is for `brief` use compiles sooner and runs more slowly. `count` is about the number of rows in all.
    """

    def __init__(
        self,
        fn: Callable[[Any, Any], Any],
        shared: Any,
        row: Any,
        lanes: int | None = None,
        devices: Sequence[Any] | None = None,
        brief: bool = False,
        count: int = 1,
    ) -> None:
        self._options = {**_WIDE_VECTORS, **(_SEPARATE_LOOPS if brief else {})}
        self.devices = list(devices or jax.local_devices())
        self.on_cpu = self.devices[0].platform == "cpu"
        self._examples = jax.tree.map(lambda v: jax.ShapeDtypeStruct(np.shape(v), np.asarray(v).dtype), (shared, row))
        self.traced = Traced(fn, *self._examples)
        self.shapes = self.traced.shapes
        self.row_bytes = sum(s.size * s.dtype.itemsize for s in jax.tree.leaves(self.shapes))
        fitting = max(1, _BLOCK_BYTES // max(self.row_bytes, 1))
        if self.on_cpu:
            self.lanes = lanes or min(CPU_LANES, fitting)
        else:
            enough = (width for width in DEVICE_LANES if width * len(self.devices) >= count)
            self.lanes = lanes or min(next(enough, DEVICE_LANES[-1]), _DEVICE_BLOCKS * fitting)
        self.rounds = int(np.clip(fitting // self.lanes, 1, 32)) if self.on_cpu else 1
        self._program: Executable | None = None
        self._is_sized, self._sizing = lanes is not None, threading.Lock()

    @property
    def fingerprint(self) -> str:
        """See `Traced.fingerprint`."""
        return self.traced.fingerprint

    def _on_device(self, shared: Any, rows: Any, active: Count) -> Any:
        def work(part: Any) -> Any:
            if self.lanes == 1:
                return jax.tree.map(lambda v: v[None], self.traced(shared, jax.tree.map(lambda v: v[0], part)))
            return jax.vmap(self.traced, (None, 0))(shared, part)

        def advance(k: Count, out: Any) -> Any:
            new = work(jax.tree.map(lambda v: v[k, 0], rows))
            return jax.tree.map(lambda whole, v: lax.dynamic_update_index_in_dim(whole, v[None], k, 0), out, new)

        blank = jax.tree.map(lambda s: jnp.zeros((self.rounds, 1, self.lanes, *s.shape), s.dtype), self.shapes)
        return lax.fori_loop(0, active, advance, blank)

    def trace(self) -> Any:
        """The traced program, for the rows of one block."""
        shared, row = self._examples
        rows = jax.tree.map(
            lambda s: jax.ShapeDtypeStruct((self.rounds, len(self.devices), self.lanes, *s.shape), s.dtype), row
        )
        mesh, split, whole = Mesh(np.array(self.devices), ("points",)), PartitionSpec(None, "points"), PartitionSpec()
        run = self._on_device
        if len(self.devices) > 1:
            run = jax.shard_map(run, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False)
        shardings = tuple(NamedSharding(mesh, spec) for spec in (whole, split, whole))
        return jax.jit(run, in_shardings=shardings).trace(shared, rows, jax.ShapeDtypeStruct((), np.int64))

    def prepare(self) -> Executable:
        """The executable, which begins to compile if it has not yet."""
        if self._program is None:
            key = (self.traced, self.lanes, self.rounds, *self.devices, *self._options)
            self._program = executable(key, self.trace, self.devices[0], **self._options)
        return self._program

    def _sized(self) -> Executable:
        """The executable, with fewer lanes if it would not fit in memory. A number that was asked for is kept."""
        with self._sizing:
            while not self._is_sized:
                try:
                    excess = self.prepare().bytes_needed / memory_of(self.devices[0])
                except jax.errors.JaxRuntimeError:
                    # A device's compiler refuses a program that is far too large.
                    if self.on_cpu or self.lanes == 1:
                        raise
                    excess = _AFTER_REFUSAL
                self._is_sized = excess <= 1 or self.lanes == 1
                if not self._is_sized:
                    self.lanes, self._program = max(1, self.lanes >> math.ceil(math.log2(excess))), None
            return self.prepare()

    def appetite(self) -> Appetite:
        """The chunks that suit it, once it has compiled."""
        self._sized()
        wide = self.lanes * len(self.devices)
        most = _MOST_ROWS if self.on_cpu else wide
        return Appetite(wide, min(most, 4 * self.rounds * wide) if self.row_bytes > _LARGE_ROW else most)

    def __call__(self, shared: Any, rows: Any) -> Any:
        program = self._sized()
        count, wide = len(jax.tree.leaves(rows)[0]), len(self.devices) * self.lanes
        block, shared, parts = self.rounds * wide, jax.tree.map(np.asarray, shared), []

        def block_of(values: np.ndarray, first: int) -> np.ndarray:
            chosen = np.asarray(values)[first : first + block]
            if len(chosen) < block:
                # Spare lanes repeat the last row, so that they take no longer than it does.
                chosen = np.concatenate([chosen, np.broadcast_to(chosen[-1], (block - len(chosen), *chosen.shape[1:]))])
            return chosen.reshape(self.rounds, len(self.devices), self.lanes, *chosen.shape[1:])

        for first in range(0, count, block):
            used = min(block, count - first)
            out = program(shared, jax.tree.map(partial(block_of, first=first), rows), np.int64(-(-used // wide)))
            parts.append(jax.tree.map(lambda v, used=used: np.asarray(v).reshape(block, *v.shape[3:])[:used], out))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *v: np.concatenate(v), *parts)
