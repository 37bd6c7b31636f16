"""encode, decode, and their batched forms."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT, EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.model import ModelLike, load_model
from mscn_fast.devices import pick_device
from mscn_fast.files import StrPath, atomic
from mscn_fast.signals import Modality, Signal
from mscn_fast.signals.signal import Array

Device = str | torch.device | None


def as_signal(modality: Modality, source: Any) -> Signal:
    if isinstance(source, Signal):
        return source
    return modality.read(Path(source)) if isinstance(source, str | os.PathLike) else modality.from_memory(source)


def encode_batch(
    images: Iterable[Any],
    quality: float | None = None,
    *,
    bpp: float | None = None,
    psnr: float | None = None,
    model: ModelLike = None,
    effort: int = DEFAULT_EFFORT,
    device: Device = None,
    quantiser: str | None = None,
    bits: int | None = None,
) -> list[bytes]:
    """`encode` for each image. Sizes may differ, and a generator is read only as far as it is needed."""
    if isinstance(images, str | bytes | os.PathLike):
        raise TypeError("encode_batch takes a sequence of images; use encode for one")
    encoder = Encoder(
        load_model(model).on(pick_device(device)), EncodeOptions(quality, bpp, psnr, bits, effort, quantiser)
    )
    return list(encoder.encode(as_signal(encoder.model.modality, image) for image in images))


def encode(
    image: Any,
    quality: float | None = None,
    *,
    bpp: float | None = None,
    psnr: float | None = None,
    model: ModelLike = None,
    effort: int = DEFAULT_EFFORT,
    device: Device = None,
    quantiser: str | None = None,
    bits: int | None = None,
) -> bytes:
    """A path, Pillow image, or HW or HWC array or tensor -> the bytes of a `.mscn` file.

    Give one of `quality` (0 to 100, by default 50), `bpp`, `psnr`, or `bits` (3 to 8, for the paper's
    quantiser). A target that is out of reach gives the nearest file and an `MscnWarning`. `effort`
    (0 to 4) trades time for bytes. With a `model` of another modality, `image` is that kind of signal.
    """
    return encode_batch(
        [image], quality, bpp=bpp, psnr=psnr, model=model, effort=effort, device=device, quantiser=quantiser, bits=bits
    )[0]


def decode_batch(
    blobs: Iterable[bytes], *, model: ModelLike = None, scale: float = 1.0, device: Device = None
) -> list[Array]:
    """`decode` for each file."""
    if isinstance(blobs, bytes | bytearray | memoryview):
        raise TypeError("decode_batch takes a sequence of files' bytes; use decode for one")
    return [
        used.modality.to_memory(signal) for used, signal in decode_signals(blobs, model, scale, pick_device(device))
    ]


def decode(data: bytes, *, model: ModelLike = None, scale: float = 1.0, device: Device = None) -> Array:
    """The bytes of a `.mscn` file -> a NumPy array in the input's shape and dtype, or `scale` times its size."""
    return decode_batch([data], model=model, scale=scale, device=device)[0]


def decode_to_file(
    data: bytes,
    path: StrPath,
    *,
    model: ModelLike = None,
    scale: float = 1.0,
    device: Device = None,
    force: bool = False,
) -> None:
    """Decodes to the signal's own kind of file, with what an array cannot hold: a profile, axes, cameras."""
    [(used, signal)] = decode_signals([data], model, scale, pick_device(device))
    with atomic(path, force=force) as draft:
        used.modality.write(signal, draft)
