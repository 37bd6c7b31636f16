"""encode, decode, and their batched forms."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, TYPE_CHECKING, Any

from mscn_fast.bounded.limits import Given
from mscn_fast.codec.decoder.files import Decoded, decode_files
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT, EncodeOptions
from mscn_fast.codec.formats.opening import MscnFileLike, open_coded
from mscn_fast.core import lazy
from mscn_fast.core.arrays import beside
from mscn_fast.core.devices import decoding_device, pick_device
from mscn_fast.core.files import Inputs, StrPath, atomic, copied_to
from mscn_fast.netcdf.from_xarray import file_behind
from mscn_fast.signals.signal import Array

if TYPE_CHECKING:
    import torch

    from mscn_fast.codec.encoder.files import FileEncoder
    from mscn_fast.codec.model import ModelLike

    Device = str | torch.device | None
else:  # for tools that evaluate the annotations
    Device = ModelLike = Any


def _encoder(
    model: ModelLike = None, device: Device = None, variable: str | Iterable[str] | None = (), **options: Any
) -> FileEncoder:
    lazy.load()
    from mscn_fast.codec.encoder.files import FileEncoder

    variables = (variable,) if isinstance(variable, str) else tuple(variable or ())
    return FileEncoder(model, EncodeOptions(variables=variables, **options), pick_device(device))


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
    max_error: Given = None,
    variable: str | Iterable[str] = (),
    resolution: int | None = None,
    metadata: bool = False,
    max_pixels: int | None = None,
    tune: str | None = None,
    max_relative_error: Given = None,
    max_range_error: Given = None,
    chunks: Mapping[str, int] | None = None,
) -> list[bytes]:
    """Compresses many signals, faster than one at a time, and returns their files in order.

    Args:
        images: What `encode` takes, for each. Sizes may differ. A generator is read only as far as it is needed.
        quality, bpp, psnr, model, effort, device, quantiser, bits: As for `encode`.
        max_error, variable, resolution, metadata, max_pixels, tune: Likewise.
        max_relative_error, max_range_error, chunks: Likewise.

    Raises:
        TypeError: `images` is a single path.
        MscnError: As for `encode`.
    """
    if isinstance(images, str | bytes | os.PathLike):
        raise TypeError("encode_batch takes a sequence of images; use encode for one")
    options = {"quality": quality, "bpp": bpp, "psnr": psnr, "bits": bits, "max_error": max_error, "effort": effort}
    reading = {"resolution": resolution, "metadata": metadata, "max_pixels": max_pixels, "chunks": chunks}
    options |= {"max_relative_error": max_relative_error, "max_range_error": max_range_error}
    return list(_encoder(model, device, variable, quantiser=quantiser, tune=tune, **options, **reading).encode(images))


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
    max_error: Given = None,
    variable: str | Iterable[str] = (),
    resolution: int | None = None,
    metadata: bool = False,
    max_pixels: int | None = None,
    tune: str | None = None,
    max_relative_error: Given = None,
    max_range_error: Given = None,
    chunks: Mapping[str, int] | None = None,
) -> bytes:
    """Compresses one signal to the bytes of a `.mscn` file.

    Give at most one of `quality`, `bpp`, `psnr`, `bits` and the bounds. Each of the three bounds is a number, or for a
    NetCDF file a mapping from variable to number. Different variables may have different kinds.

    Args:
        image: A path, a binary file, a Pillow image, or an array or tensor [H, W] or [H, W, C] with 1 to 4 channels,
            in uint8, uint16, or float within [0, 1]. With a `model` of another modality, that kind of signal.
            With a bound, also any numeric array, NetCDF file or xarray object.
        quality: From 0 to 100; by default 50.
        bpp: Bits a pixel, met from below. A target out of reach gives the nearest file and an `MscnWarning`.
        psnr: In dB, met from above, likewise.
        model: A `Model`, a path or a bundled name; by default the bundled photo model.
        effort: From 0 to 4: more time for fewer bytes.
        device: "cpu", "cuda" or "cuda:N".
        quantiser: "context", or the paper's "uniform"; by default the model's own.
        bits: From 3 to 8: the paper's quantiser at this many bits.
        max_error: No value comes back further off than this, in the signal's own units. 0 is lossless.
        variable: The name, or the names, of what a NetCDF or .npz file has coded with loss.
        resolution: The points along each axis at which a mesh is sampled.
        metadata: Whether to keep an image's EXIF and XMP.
        max_pixels: Refuses a signal with more pixels or points.
        tune: "looks" spends the bytes where the eye sees errors, and "psnr" where they lower the squared error most.
            By default photos get the first, unless `psnr` is given.
        max_relative_error: No value is off by more than this share of itself. Zeros and signs are kept.
        max_range_error: No value is off by more than this share of its variable's range. As a number, it holds for
            every data variable.
        chunks: For a NetCDF file, the length along each named dimension of the parts that are read on their own.

    Raises:
        InputError: The signal cannot be read, or does not suit the model.
        ConfigError: An option is out of range, or two conflict.
        ModelError: The model is missing or damaged.
    """
    options = {"quality": quality, "bpp": bpp, "psnr": psnr, "bits": bits, "max_error": max_error, "effort": effort}
    reading = {"resolution": resolution, "metadata": metadata, "max_pixels": max_pixels, "chunks": chunks}
    options |= {"max_relative_error": max_relative_error, "max_range_error": max_range_error}
    [data] = _encoder(model, device, variable, quantiser=quantiser, tune=tune, **options, **reading).encode([image])
    return data


def encode_to_file(source: Any, path: StrPath | IO[bytes], *, force: bool = False, **options: Any) -> None:
    """Compresses one signal into a file. A NetCDF file streams, so neither it nor the result need fit in memory.

    Args:
        source, options: As for `encode`.
        path: A path, where the file appears whole or not at all, or a binary file.
        force: Whether to replace an existing file.

    Raises:
        FileExistsError: `path` exists, and `force` is off.
        MscnError: As for `encode`.
    """
    encoder = _encoder(**options)
    if isinstance(path, str | os.PathLike):
        Inputs([source, file_behind(source), options.get("model")]).protect(path)
    target = atomic(path, force=force) if isinstance(path, str | os.PathLike) else copied_to(path, "")
    with target as draft, draft.open("wb") as file, encoder.opened(source) as own:
        if encoder.is_dataset(own):
            encoder.write_dataset(own, file)
        else:
            file.writelines(encoder.encode([own]))


def _decoded(
    files: Iterable[MscnFileLike],
    model: ModelLike,
    scale: float,
    device: Device,
    max_pixels: int | None,
    stays: bool = False,
) -> Iterator[Decoded]:
    return decode_files(
        (open_coded(file, max_pixels, scale) for file in files), model, scale, decoding_device(device), stays
    )


def decode_batch(
    blobs: Iterable[MscnFileLike],
    *,
    model: ModelLike = None,
    scale: float = 1.0,
    device: Device = None,
    max_pixels: int | None = None,
    tensors: bool = False,
) -> list[Any]:
    """Decodes many files, faster than one at a time, and returns their arrays in order.

    Args:
        blobs: What `decode` takes, for each.
        model, scale, device, max_pixels: As for `decode`.
        tensors: Whether to give torch tensors on the `device` instead. 8-bit pictures then never leave a GPU.

    Raises:
        TypeError: `blobs` is a single file.
        MscnError: As for `decode`.
    """
    if isinstance(blobs, bytes | bytearray | memoryview | str | os.PathLike) or hasattr(blobs, "read"):
        raise TypeError("decode_batch takes a sequence of files; use decode for one")
    like = lazy.load().empty(0, device=pick_device(device)) if tensors else None
    arrays = (decoded.to_memory() for decoded in _decoded(blobs, model, scale, device, max_pixels, tensors))
    return [array if like is None else beside(array, like) for array in arrays]


def decode(
    data: MscnFileLike,
    *,
    model: ModelLike = None,
    scale: float = 1.0,
    device: Device = None,
    max_pixels: int | None = None,
) -> Array:
    """Turns a `.mscn` file into a NumPy array, in the original's shape and dtype.

    Of a NetCDF file it gives the first variable that was coded with loss, with NaN where values are missing.

    Args:
        data: The file's bytes, its path, or a binary file.
        model: The model that wrote it, as a `Model` or a path. A bundled one is found without this.
        scale: The result's size, as a multiple of the original's. Up to 0.25, a picture takes less time.
        device: "cpu", "cuda" or "cuda:N".
        max_pixels: Refuses, before any work, a file that decodes to more pixels or points.

    Raises:
        FormatError: The file is damaged, too large, or from a later version.
        ModelError: The model is missing, or is another one.
        ConfigError: The scale or the device is wrong.
    """
    [decoded] = _decoded([data], model, scale, device, max_pixels)
    return decoded.to_memory()


def decode_to_file(
    data: MscnFileLike,
    path: StrPath | IO[bytes],
    *,
    model: ModelLike = None,
    scale: float = 1.0,
    device: Device = None,
    force: bool = False,
    max_pixels: int | None = None,
) -> None:
    """Decodes to the signal's own kind of file, with what an array cannot hold: a profile, other variables, cameras.

    Args:
        data, model, scale, device, max_pixels: As for `decode`.
        path: Its suffix picks the format. The file appears whole or not at all. A binary file gets the usual format.
        force: Whether to replace an existing file.

    Raises:
        FileExistsError: `path` exists, and `force` is off.
        InputError: That format cannot hold the signal, or `path` is the file or the model that is read.
        MscnError: As for `decode`.
    """
    if isinstance(path, str | os.PathLike):
        Inputs([data, model]).protect(path)
    [decoded] = _decoded([data], model, scale, device, max_pixels)
    is_path, suffix = isinstance(path, str | os.PathLike), decoded.suffix
    with atomic(path, force=force, suffix=suffix) if is_path else copied_to(path, suffix) as draft:  # type: ignore[arg-type]
        decoded.write(draft)
