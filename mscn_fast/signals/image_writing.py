"""Arrays [H, W] or [H, W, C] -> Pillow images and image files, with a word on whatever the format cannot hold."""

import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from mscn_fast.errors import InputError, MscnWarning
from mscn_fast.png import Chunk
from mscn_fast.signals.deep_colour import write_deep_png, write_deep_tiff
from mscn_fast.signals.image_files import FILE_SUFFIXES, HEIC_SUFFIXES, enable_format, to_8_bits
from mscn_fast.signals.image_metadata import EXIF_PREFIX
from mscn_fast.signals.signal import Array, SideData

_TIFF = (".tif", ".tiff")
_PNG_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")
_KEEPS_PROFILE = (".png", ".jpg", ".jpeg", ".jfif", ".webp", *_TIFF, ".avif", *HEIC_SUFFIXES)  # and EXIF, and XMP
_KEEPS_ALPHA = (".png", ".webp", *_TIFF, ".avif", ".jp2", *HEIC_SUFFIXES)
_KEEPS_16_BITS = (".png", *_TIFF, ".pgm")
_NAMES = {"icc": "the colour profile", "cICP": "the colour space", "exif": "EXIF", "xmp": "XMP"}
_XMP_TAG = 700


def to_pillow(pixels: Array, *, deep: bool = True) -> Image.Image:
    """`deep` allows 16-bit greyscale, the one deep layout that Pillow has."""
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if pixels.dtype != np.uint8 and not (deep and pixels.dtype == np.uint16 and pixels.ndim == 2):
        message = f"precision was reduced from {pixels.dtype} to 8 bits; write a .npy file to keep it"
        warnings.warn(message, MscnWarning, stacklevel=2)
        pixels = to_8_bits(pixels)
    return Image.fromarray(pixels)


def _png_chunks(side: SideData) -> list[Chunk]:
    chunks = [Chunk(name.encode(), side[name]) for name in _PNG_COLOUR_CHUNKS if name in side]
    return chunks + [Chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + side["xmp"]) for _ in side.keys() & {"xmp"}]


def _options(side: SideData, suffix: str) -> dict[str, Any]:
    options: dict[str, Any] = {"icc_profile": side.get("icc")}
    options |= {"exif": EXIF_PREFIX + side["exif"]} if "exif" in side else {}
    if suffix == ".png":
        options["pnginfo"] = PngImagePlugin.PngInfo()
        for chunk in _png_chunks(side):
            options["pnginfo"].add(chunk.name, chunk.content)
    elif suffix in _TIFF and "xmp" in side:
        (exif := Image.Exif()).load(options.get("exif", b""))
        exif[_XMP_TAG], options["exif"] = side["xmp"], exif
    elif suffix not in _TIFF:
        options |= {"lossless": True, "exact": True} if suffix == ".webp" else {"quality": 95}
        options |= {"xmp": side["xmp"]} if "xmp" in side else {}
    return options


def write_image(pixels: Array, side: SideData, path: Path) -> None:
    suffix, channels = path.suffix.lower(), (*pixels.shape, 1)[2]
    if suffix not in FILE_SUFFIXES:
        raise InputError(f"cannot write an image as {suffix or 'a file without a suffix'}; use .png, .tiff or .npy")
    if channels % 2 == 0 and suffix not in _KEEPS_ALPHA:
        raise InputError(f"the image has alpha, which {suffix} cannot hold; use .png")
    enable_format(path)
    is_deep_colour = pixels.dtype == np.uint16 and channels > 1
    is_held = dict.fromkeys(_NAMES, suffix in _KEEPS_PROFILE) | {"cICP": suffix == ".png"}
    is_held["exif"] &= not (is_deep_colour and suffix in _TIFF)
    if lost := [name for key, name in _NAMES.items() if key in side and not is_held[key]]:
        warnings.warn(f"this {suffix} file cannot hold {' or '.join(lost)}; a .png can", MscnWarning, stacklevel=2)
    if is_deep_colour and suffix == ".png":
        chunks = [Chunk(b"iCCP", b"ICC Profile\0\0" + zlib.compress(side["icc"])) for _ in side.keys() & {"icc"}]
        chunks += [Chunk(b"eXIf", side["exif"]) for _ in side.keys() & {"exif"}]
        return write_deep_png(pixels, chunks + _png_chunks(side), path)
    if is_deep_colour and suffix in _TIFF:
        return write_deep_tiff(pixels, side.get("icc"), side.get("xmp"), path)
    is_floating = pixels.dtype == np.float32 and pixels.ndim == 2 and suffix in _TIFF
    image = Image.fromarray(pixels) if is_floating else to_pillow(pixels, deep=suffix in _KEEPS_16_BITS)
    try:
        image.save(path, **_options(side, suffix))
    except (ValueError, SyntaxError, KeyError) as error:
        raise InputError(f"the image cannot be written as {suffix}: {error}") from None
