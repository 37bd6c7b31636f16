"""Moving data between the CPU and a GPU, and keeping both busy."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.signals.signal import Array

T = TypeVar("T")
U = TypeVar("U")

_CPU_POINTS = 1 << 20
# A GPU's bytes a point, and the most points. The filter's activations take the most, and then the encoder's decisions.
THROUGH_NETWORKS, CODED = (1024, 1 << 25), (160, 1 << 28)


def _points_that_fit(device: "torch.device", bytes_a_point: int, most: int) -> int:
    if device.type != "cuda":
        return _CPU_POINTS
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)  # by torch's own allocator
    return max(1 << 16, min(most, (torch.cuda.mem_get_info(device)[0] + unused) // (2 * bytes_a_point)))


def points_at_once(device: "torch.device") -> int:
    """How many pixels or grid points go through a network together: on a GPU, what half of its free memory holds."""
    return _points_that_fit(device, *THROUGH_NETWORKS)


def points_a_batch(device: "torch.device") -> int:
    """The same for quantising and entropy coding, which need many pictures to fill a GPU."""
    return _points_that_fit(device, *CODED)


def joined_for(device: "torch.device", arrays: Sequence[Array]) -> Array:
    """Along their first axis. For a GPU, bytes go straight into pinned memory, which spares a copy."""
    if device.type != "cuda" or arrays[0].dtype != np.uint8:
        return np.concatenate(arrays)
    with torch.cuda.device(device):
        room = torch.empty(
            sum(map(len, arrays)), *arrays[0].shape[1:], dtype=torch.uint8, device="cpu", pin_memory=True
        )
    return np.concatenate(arrays, out=room.numpy())


def batch_weight(shape: tuple[int, ...]) -> int:
    """The points of a signal with values of this shape, and an allowance for being a signal at all."""
    return math.prod(shape[:-1]) + 256


def batches(items: Iterable[T], weight: Callable[[T], int], limit: int) -> Iterator[list[T]]:
    """Runs of items that weigh at most `limit`, or single heavier ones."""
    batch: list[T] = []
    total = 0
    for item in items:
        if batch and total + weight(item) > limit:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += weight(item)
        if total >= limit:  # now, so that the next large item is not read while this one waits
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def download(*tensors: Tensor) -> Callable[[], list[Tensor]]:
    """Starts copies into pinned memory, and returns the function that waits for them."""
    if all(tensor.is_cpu for tensor in tensors):
        return lambda: list(tensors)
    with torch.cuda.device(tensors[0].device):  # memory is pinned through the current device's context
        copies = [torch.empty_like(t, device="cpu", pin_memory=True).copy_(t, non_blocking=True) for t in tensors]
        done = torch.cuda.current_stream().record_event()

    def wait() -> list[Tensor]:
        done.synchronize()
        return copies

    return wait


def _workers(count: int, device: "torch.device") -> ThreadPoolExecutor:
    """A new thread starts on GPU 0, and would open a context there. These queue their work behind the caller's."""
    if device.type != "cuda":
        return ThreadPoolExecutor(count)
    stream = torch.cuda.current_stream(device)

    def enter() -> None:
        torch.cuda.set_device(device)
        torch.cuda.set_stream(stream)

    return ThreadPoolExecutor(count, initializer=enter)


def prefetched(items: Iterable[T], overlap: bool, device: "torch.device") -> Iterator[T]:
    """With `overlap`, another thread makes the next item while the caller works on this one."""
    if not overlap:
        yield from items
        return
    source = iter(items)

    def make() -> list[T]:
        return list(itertools.islice(source, 1))

    with _workers(1, device) as pool:
        coming = pool.submit(make)
        while made := coming.result():
            coming = pool.submit(make)
            yield made.pop()


def results_in_order(jobs: Iterable[Callable[[], U]], overlap: bool, device: "torch.device") -> Iterator[U]:
    """The jobs' results in order. With `overlap`, threads run them while the next jobs are being made."""
    if not overlap:
        yield from (job() for job in jobs)
        return
    with _workers(2, device) as pool:
        running: deque[Future[U]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > 2:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
