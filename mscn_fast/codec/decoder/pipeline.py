"""Files -> signals, as a stream."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from mscn_fast.codec.decoder.decoders import decoder_for
from mscn_fast.codec.decoder.parsing import ParsedFile, codes_together, stack_alike
from mscn_fast.codec.decoder.synthesis import Parts, needs_side, synthesise_together
from mscn_fast.codec.for_decoding import Decoder
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.patch_network import can_serve
from mscn_fast.codec.transfer import batch_weight, batches, points_a_batch, points_at_once, prefetched
from mscn_fast.core.devices import pick_device
from mscn_fast.ops.coding.placement import pictures_suit_a_gpu
from mscn_fast.signals import Signal
from mscn_fast.signals.signal import SideData

if TYPE_CHECKING:
    import torch

    from mscn_fast.codec.model import ModelLike


class _Batch(NamedTuple):
    model: Decoder
    sides: list[SideData]  # of each file
    stacks: list[tuple[ParsedFile, Parts]]
    places: Sequence[list[int]]  # of each stack's files


def _decoder(containers: list[Container], model: "ModelLike", device: "torch.device") -> Decoder:
    identity, points = containers[0].header.model, sum(math.prod(own.header.shape[:-1]) for own in containers)
    if device.type == "cuda" and not pictures_suit_a_gpu(points):
        on_host = decoder_for(identity, model, pick_device("cpu"))
        if can_serve(on_host.config):
            return on_host
    return decoder_for(identity, model, device)


def _batches(
    blobs: Iterable[bytes | Container], model: "ModelLike", scale: float, device: "torch.device"
) -> Iterator[_Batch]:
    limit = points_a_batch(device)
    opened = (blob if isinstance(blob, Container) else Container(blob) for blob in blobs)
    for containers in batches(opened, lambda container: batch_weight(container.header.shape), limit):
        for _, group in itertools.groupby(containers, lambda container: container.header.model):
            loaded = _decoder(same := list(group), model, device)
            at_once = points_at_once(loaded.device)
            files = [ParsedFile.open(each, loaded, limit=at_once) for each in same]
            stacks, places = zip(
                *stack_alike(files, at_once, functools.partial(needs_side, loaded, scale)), strict=True
            )
            if sum(tiles.points for file in files for tiles, _ in file.parts) > limit:
                parts: Sequence[Parts] = [stack.codes(loaded) for stack in stacks]
            else:
                with loaded.working():
                    parts = codes_together(stacks, loaded)
            yield _Batch(loaded, [file.side for file in files], list(zip(stacks, parts, strict=True)), places)


def decode_signals(
    blobs: Iterable[bytes | Container],
    model: "ModelLike",
    scale: float,
    device: "torch.device",
    overlap: bool | None = None,
    stays: bool = False,
) -> Iterator[tuple[Decoder, Signal]]:
    """With `overlap`, the default on a GPU, a thread does the next files' entropy decoding meanwhile."""
    overlap = device.type == "cuda" if overlap is None else overlap
    for loaded, sides, stacks, places in prefetched(_batches(blobs, model, scale, device), overlap, device):
        with loaded.working():
            made = synthesise_together(loaded, stacks, scale, stays)
        signals = {
            place: Signal(stack.values[index : index + 1], stack.side | sides[place]) if own[1:] else stack
            for own, stack in zip(places, made, strict=True)
            for index, place in enumerate(own)
        }
        yield from ((loaded, signals.pop(place)) for place in range(len(sides)))
