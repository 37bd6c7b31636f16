"""Files -> signals, as a stream."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from mscn_fast.codec.decoder.decoders import decoder_for
from mscn_fast.codec.decoder.parsing import ParsedFile, codes_together, stack_alike
from mscn_fast.codec.decoder.synthesis import Parts, synthesise_together
from mscn_fast.codec.for_decoding import Decoder
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.transfer import batch_weight, batches, points_at_once, prefetched
from mscn_fast.signals import Signal

if TYPE_CHECKING:
    import torch

    from mscn_fast.codec.model import ModelLike

_Batch = tuple[Decoder, list[tuple[ParsedFile, Parts]], list[int]]  # stacks, and the number of files in each


def _batches(blobs: Iterable[bytes | Container], model: "ModelLike", device: "torch.device") -> Iterator[_Batch]:
    limit = points_at_once(device)
    opened = (blob if isinstance(blob, Container) else Container(blob) for blob in blobs)
    for containers in batches(opened, lambda container: batch_weight(container.header.shape), limit):
        for identity, same in itertools.groupby(containers, lambda container: container.header.model):
            loaded = decoder_for(identity, model, device)
            stacks, counts = zip(*stack_alike([ParsedFile.open(each, loaded) for each in same], loaded), strict=True)
            if sum(tiles.points for stack in stacks for tiles, _ in stack.parts) > limit:
                parts: Sequence[Parts] = [stack.codes(loaded) for stack in stacks]
            else:
                with loaded.working():
                    parts = codes_together(stacks, loaded)
            yield loaded, list(zip(stacks, parts, strict=True)), list(counts)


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
    for loaded, stacks, counts in prefetched(_batches(blobs, model, device), overlap, device):
        with loaded.working():
            signals = synthesise_together(loaded, stacks, scale, stays)
        for signal, count in zip(signals, counts, strict=True):
            yield from ((loaded, item) for item in (signal.items() if count > 1 else [signal]))
