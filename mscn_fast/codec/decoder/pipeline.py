"""Files -> signals, as a stream."""

import itertools
import math
from collections.abc import Iterable, Iterator

import torch

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.decoder.parsing import ParsedFile, stack_alike
from mscn_fast.codec.decoder.synthesis import synthesise
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.model import Model, ModelLike, model_for
from mscn_fast.codec.precision import full_precision
from mscn_fast.codec.tiles import TileBatch
from mscn_fast.codec.transfer import batch_weight, batches, points_at_once, prefetched
from mscn_fast.signals import Signal

_Stack = tuple[Model, ParsedFile, int, Iterable[tuple[TileBatch, Codes]]]


def _stacks(
    blobs: Iterable[bytes | Container], model: ModelLike, device: torch.device, overlap: bool
) -> Iterator[_Stack]:
    limit = points_at_once(device)
    opened = (blob if isinstance(blob, Container) else Container(blob) for blob in blobs)
    for containers in batches(opened, lambda container: batch_weight(container.header.shape), limit):
        for identity, same in itertools.groupby(containers, lambda container: container.header.model):
            loaded = model_for(identity, model).on(device)
            files = [ParsedFile.open(container, loaded) for container in same]
            for stack, count in stack_alike(files, loaded):
                parts = stack.codes(loaded)
                # A huge file is read a tile at a time instead, so that its codes are never all in memory.
                if overlap and math.prod(stack.header.shape[:-1]) <= limit:
                    with full_precision(device):
                        parts = list(parts)
                yield loaded, stack, count, parts


def decode_signals(
    blobs: Iterable[bytes | Container],
    model: ModelLike,
    scale: float,
    device: torch.device,
    overlap: bool | None = None,
) -> Iterator[tuple[Model, Signal]]:
    """With `overlap`, the default on a GPU, a thread does the next files' entropy decoding meanwhile."""
    overlap = device.type == "cuda" if overlap is None else overlap
    for loaded, stack, count, parts in prefetched(_stacks(blobs, model, device, overlap), overlap, device):
        with full_precision(device):
            signal = synthesise(loaded, stack, parts, scale)
        yield from ((loaded, item) for item in (signal.items() if count > 1 else [signal]))
