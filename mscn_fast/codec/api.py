"""encode, decode, and their batched forms."""

import os
from collections.abc import Iterable
from typing import Any

import torch

from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT, EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.model import ModelLike, load_model
from mscn_fast.devices import pick_device
from mscn_fast.files import StrPath, atomic
from mscn_fast.signals.modality import as_signal
from mscn_fast.signals.signal import Array

Device = str | torch.device | None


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
    """Compresses many signals, faster than one at a time, and returns their files in order.

    Args:
        images: What `encode` takes, for each. Sizes may differ. A generator is read only as far as it is needed.
        quality, bpp, psnr, model, effort, device, quantiser, bits: As for `encode`.

    Raises:
        TypeError: `images` is a single path.
        MscnError: As for `encode`.
    """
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
    """Compresses one signal to the bytes of a `.mscn` file. Give at most one of `quality`, `bpp`, `psnr` and `bits`.

    Args:
        image: A path, a Pillow image, or an array or tensor [H, W] or [H, W, C] with 1 to 4 channels, in uint8,
            uint16, or float within [0, 1]. With a `model` of another modality, that kind of signal.
        quality: From 0 to 100; by default 50.
        bpp: Bits a pixel, met from below. A target out of reach gives the nearest file and an `MscnWarning`.
        psnr: In dB, met from above, likewise.
        model: A `Model`, a path or a bundled name; by default the bundled photo model.
        effort: From 0 to 4: more time for fewer bytes.
        device: "cpu", "cuda" or "cuda:N".
        quantiser: "context", or the paper's "uniform"; by default the model's own.
        bits: From 3 to 8: the paper's quantiser at this many bits.

    Raises:
        InputError: The signal cannot be read, or does not suit the model.
        ConfigError: An option is out of range, or two conflict.
        ModelError: The model is missing or damaged.
    """
    return encode_batch(
        [image], quality, bpp=bpp, psnr=psnr, model=model, effort=effort, device=device, quantiser=quantiser, bits=bits
    )[0]


def decode_batch(
    blobs: Iterable[bytes], *, model: ModelLike = None, scale: float = 1.0, device: Device = None
) -> list[Array]:
    """Decodes many files, faster than one at a time, and returns their arrays in order.

    Args:
        blobs: Each file's bytes.
        model, scale, device: As for `decode`.

    Raises:
        TypeError: `blobs` is a single file.
        MscnError: As for `decode`.
    """
    if isinstance(blobs, bytes | bytearray | memoryview):
        raise TypeError("decode_batch takes a sequence of files' bytes; use decode for one")
    return [
        used.modality.to_memory(signal) for used, signal in decode_signals(blobs, model, scale, pick_device(device))
    ]


def decode(data: bytes, *, model: ModelLike = None, scale: float = 1.0, device: Device = None) -> Array:
    """Turns the bytes of a `.mscn` file into a NumPy array, in the original's shape and dtype.

    Args:
        data: The file's bytes.
        model: The model that wrote it, as a `Model` or a path. A bundled one is found without this.
        scale: The result's size, as a multiple of the original's.
        device: "cpu", "cuda" or "cuda:N".

    Raises:
        FormatError: The file is damaged, too large, or from a later version.
        ModelError: The model is missing, or is another one.
        ConfigError: The scale or the device is wrong.
    """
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
    """Decodes to the signal's own kind of file, with what an array cannot hold: a profile, axes, cameras.

    Args:
        data, model, scale, device: As for `decode`.
        path: Its suffix picks the format. The file appears whole or not at all.
        force: Whether to replace an existing file.

    Raises:
        FileExistsError: `path` exists, and `force` is off.
        InputError: That format cannot hold the signal.
        MscnError: As for `decode`.
    """
    [(used, signal)] = decode_signals([data], model, scale, pick_device(device))
    with atomic(path, force=force) as draft:
        used.modality.write(signal, draft)
