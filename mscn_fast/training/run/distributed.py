"""The processes of a `torchrun` job, or the one process outside it."""

import contextlib
import importlib
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from mscn_fast.training.run.shared_sums import SharedSums


class World(NamedTuple):
    rank: int = 0
    size: int = 1
    sums: SharedSums | None = None

    @classmethod
    def from_environment(cls) -> "World":
        """A RANK that is left over from something else does not count: a launcher also says where to meet."""
        if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys() or os.environ["WORLD_SIZE"] == "1":
            return cls()
        return cls(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]))

    @classmethod
    def of_torchrun(cls) -> "World":
        """For work that is shared without a meeting, where nothing would show that the others do not exist."""
        return cls.from_environment() if "TORCHELASTIC_RUN_ID" in os.environ else cls()

    def on(self, device: torch.device) -> "World":
        """Once the processes have met."""
        return (
            self._replace(sums=SharedSums.among(*self[:2], self.gathered))
            if device.type == "cpu" and self.size > 1
            else self
        )

    @property
    def close(self) -> "World":
        """Those that share work of a millisecond or less: all if they add up through memory, or else this one alone."""
        return self if self.sums else World()

    def shard(self, count: int) -> range:
        """This process's places among `count`."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def all_reduce(self, tensors: Sequence[Tensor]) -> None:
        """Sums each tensor over the processes, in place, with one message."""
        if self.size > 1:
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            self.sums.add_up(flat) if self.sums and flat.dtype == torch.float32 else distributed.all_reduce(flat)
            for tensor, part in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
                tensor.copy_(part.view_as(tensor))

    def gathered(self, value: Any) -> list[Any]:
        """Every process's value, on every process."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values

    def broadcast(self, value: Any) -> Any:
        """Rank 0's value, on every process."""
        box = [value]
        if self.size > 1:
            distributed.broadcast_object_list(box)
        return box[0]


def _keep_torch_from_holding_the_group() -> None:
    """Imports, with no group in sight, a module that torch's optimisers would import later.

    Its functions take the group of that moment as a default argument, so that the group and its threads outlive
    `destroy_process_group`. A thread that frees its last message while Python exits aborts the process, and torchrun
    then kills rank 0, which may not have written the model yet.
    """
    group, distributed.group.WORLD = distributed.group.WORLD, None
    try:
        importlib.import_module("torch.distributed.nn.functional")
    finally:
        distributed.group.WORLD = group


@contextlib.contextmanager
def process_group(device: torch.device) -> Iterator[World]:
    """Joins the caller's group, or torchrun's, if there is one."""
    if distributed.is_available() and distributed.is_initialized():
        _keep_torch_from_holding_the_group()
        yield World(distributed.get_rank(), distributed.get_world_size()).on(device)
        return
    world = World.from_environment()
    if world.size == 1:
        yield world
        return
    _keep_torch_from_holding_the_group()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # torchrun keeps its store across restarts, and a dead attempt's addresses are still in it.
    store, rank, size = next(distributed.rendezvous("env://"))
    store = distributed.PrefixStore(f"attempt{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}", store)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", store=store, rank=rank, world_size=size)
    try:
        yield world.on(device)
    finally:
        distributed.destroy_process_group()
