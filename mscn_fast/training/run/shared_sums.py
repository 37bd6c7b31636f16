"""Sums over the processes of one machine, through memory that they share.

A warm start's step takes about ten milliseconds and has five sums. Through gloo's threads and sockets, those take
longer than a second process saves.
"""

import contextlib
import os
import platform
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mscn_fast.errors import TrainingError

_FLOATS, _LINE = 1 << 18, 16  # of one message; of a cache line, which holds a process's count of them
_SPINNING_SECONDS, _PATIENCE = 0.1, 1800.0


class SharedSums:
    """Messages take two places in turn, so that none is overwritten while another process still reads it."""

    def __init__(self, path: str, rank: int, size: int) -> None:
        memory = torch.from_file(path, True, size * (_LINE + 2 * _FLOATS), dtype=torch.float32, device="cpu")
        self._counts = memory[: size * _LINE].view(torch.int64).view(size, -1)[:, 0].numpy()
        self._places, self._rank = memory[size * _LINE :].view(2, size, _FLOATS), rank

    @classmethod
    def among(cls, rank: int, size: int, gathered: Callable[[Any], list[Any]]) -> "SharedSums | None":
        """None unless all are on one x86 machine, whose cores see each other's stores in order."""
        with contextlib.ExitStack() as stack:
            path, own = "", None
            with contextlib.suppress(OSError):
                if rank == 0 and platform.machine() == "x86_64":
                    file = stack.enter_context(tempfile.NamedTemporaryFile(dir="/dev/shm", prefix="mscn-"))
                    os.posix_fallocate(file.fileno(), 0, 4 * size * (_LINE + 2 * _FLOATS))
                    path = file.name
            if os.access(path := gathered(path)[0], os.W_OK):
                own = cls(path, rank, size)
            return own if all(gathered(own is not None)) else None

    def add_up(self, flat: Tensor) -> None:
        """In place. Every process gets the same bits."""
        for part in flat.split(_FLOATS):
            count, began = int(self._counts[self._rank]) + 1, time.perf_counter()
            places = self._places[count % 2, :, : len(part)]
            places[self._rank] = part
            self._counts[self._rank] = count
            while self._counts.min() < count:
                if (waited := time.perf_counter() - began) > _PATIENCE:
                    raise TrainingError("another process of the job no longer answers")
                time.sleep(1e-3) if waited > _SPINNING_SECONDS else os.sched_yield()
            part.copy_(places[0])
            for other in places[1:]:
                part.add_(other)
