"""Any `.mscn` files -> what they hold."""

import io
import itertools
import math
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image, WebPImagePlugin

from mscn_fast.bounded.arrays import read_array
from mscn_fast.codec.decoder.datasets import DecodedDataset
from mscn_fast.codec.decoder.decoders import decoder_for
from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.formats.container import WEBP, Container, why_too_large
from mscn_fast.codec.formats.opening import Opened
from mscn_fast.codec.formats.priors import prior_for
from mscn_fast.codec.formats.side import read_side
from mscn_fast.config import SignalConfig
from mscn_fast.core.devices import HOST
from mscn_fast.errors import ConfigError, FormatError, reraised
from mscn_fast.signals import Modality, Signal, modality_for
from mscn_fast.signals.images.modality import in_colours, rescaled
from mscn_fast.signals.signal import Array

if TYPE_CHECKING:
    import torch

    from mscn_fast.codec.model import ModelLike


class DecodedSignal(NamedTuple):
    modality: Modality
    signal: Signal

    @property
    def suffix(self) -> str:
        return self.modality.output_suffix(self.signal)

    def to_memory(self) -> Array:
        return self.modality.to_memory(self.signal)

    def write(self, path: Path) -> None:
        self.modality.write(self.signal, path)


Decoded = DecodedSignal | DecodedDataset


def _from_webp(container: Container) -> Signal:
    stream, shape = container.payload, container.header.shape
    file = struct.pack("<4sI8sI", b"RIFF", len(stream) + 12, b"WEBPVP8L", len(stream)) + stream
    sizes = int.from_bytes(stream[1:5], "little")
    if shape[:-1] != (1, (sizes >> 14 & 0x3FFF) + 1, (sizes & 0x3FFF) + 1) or shape[-1] > 4:
        raise FormatError("the file is damaged: its picture is not of the stated size")
    with reraised(FormatError, "the file is damaged", OSError, SyntaxError, ValueError, EOFError):
        image: Image.Image = WebPImagePlugin.WebPImageFile(io.BytesIO(file))
        pixels = np.array(image.convert("RGBA"))[None]
    alpha = {"alpha": pixels[..., 3].tobytes()} if shape[-1] % 2 == 0 else {}
    return Signal(np.ascontiguousarray(pixels[..., : 3 if shape[-1] > 2 else 1]), container.side() | alpha)


def _without_network(container: Container, model: "ModelLike", scale: float) -> DecodedSignal:
    header = container.header
    if header.quantiser == WEBP:
        signal = _from_webp(container)
    else:
        values = read_array(container.payload, header.shape, np.dtype(header.dtype), prior_for(header.model, model))
        signal = Signal(values, read_side(container))
    shape, axes = signal.values.shape, len(signal.grid)
    modality = modality_for(SignalConfig(modality=header.modality, dimensions=axes, channels=shape[-1]))
    fits = modality.fixed_axes in (None, axes) and shape[-1] in (modality.fixed_channels or shape[-1:])
    if not (fits and (all(shape) or modality.may_be_empty)):
        raise FormatError(f"the file is damaged: no {header.modality} has the shape {list(shape)}")
    if (grid := modality.scaled_grid(signal.grid, scale) if scale != 1 else signal.grid) == signal.grid:
        return DecodedSignal(modality, signal)
    if not modality.is_picture:
        raise ConfigError("a file with a largest error decodes only at scale 1")
    shape = (signal := in_colours(signal)).values.shape
    if reason := why_too_large((shape[0], *grid, shape[-1])):
        raise ConfigError(f"the scale {scale:g} is too large: {reason}")
    side = modality.scaled_side(signal.side, shape, signal.values.dtype, grid)
    return DecodedSignal(modality, Signal(rescaled(signal.values, grid), side))


def suffix_for(opened: Opened, model: "ModelLike") -> str:
    """That of the decoded file, without decoding it."""
    if not isinstance(opened, Container):
        return DecodedDataset.suffix
    header = opened.header
    modality = (
        decoder_for(header.model, model, HOST).modality
        if header.uses_network
        else modality_for(SignalConfig(modality=header.modality))
    )
    return modality.output_suffix(Signal(np.broadcast_to(np.zeros((), header.dtype), header.shape), opened.side()))


def _uses_network(opened: Opened) -> bool:
    return isinstance(opened, Container) and opened.header.uses_network


def decode_files(
    files: Iterable[Opened], model: "ModelLike", scale: float, device: "torch.device", stays: bool = False
) -> Iterator[Decoded]:
    """If it `stays`, a picture's values may be a tensor on the GPU."""
    if not 0 < scale < math.inf:
        raise ConfigError(f"the scale must be a positive number, not {scale}")
    for uses_network, run in itertools.groupby(files, _uses_network):
        if uses_network:
            containers = (opened for opened in run if isinstance(opened, Container))
            yield from (
                DecodedSignal(used.modality, own)
                for used, own in decode_signals(containers, model, scale, device, stays=stays)
            )
            continue
        for opened in run:
            if isinstance(opened, Container):
                yield _without_network(opened, model, scale)
            else:
                dataset = DecodedDataset(opened, model, device)
                yield dataset if scale == 1 else DecodedSignal(*dataset.rescaled(scale))
