"""Arrays [H, W] or [H, W, C] -> Pillow images and image files, with a word on whatever the format cannot hold."""

import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from mscn_fast.core.png import Chunk
from mscn_fast.errors import InputError, reraised, warn
from mscn_fast.signals.images.deep_colour import write_deep_png
from mscn_fast.signals.images.metadata import EXIF_PREFIX
from mscn_fast.signals.images.pillow import FILE_SUFFIXES, HEIC_SUFFIXES, enable_format, to_8_bits
from mscn_fast.signals.images.tiff_layout import TIFF_SUFFIXES, warn_if_place_is_lost
from mscn_fast.signals.images.tiff_pictures import write_tiff_picture
from mscn_fast.signals.signal import Array, SideData, without

_PNG_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")
# The first also keep EXIF and XMP.
_KEEPS_PROFILE = (".png", ".jpg", ".jpeg", ".jfif", ".webp", *TIFF_SUFFIXES, ".avif", *HEIC_SUFFIXES)
_KEEPS_ALPHA = (".png", ".webp", *TIFF_SUFFIXES, ".avif", ".jp2", *HEIC_SUFFIXES)
_KEEPS_16_BITS = (".png", *TIFF_SUFFIXES, ".pgm")
_KEEPS_PALETTE = (".png", ".gif", ".bmp", *TIFF_SUFFIXES)
_NETPBM = (".pgm", ".ppm", ".pnm")
_NAMES = {"icc": "the colour profile", "cICP": "the colour space", "exif": "EXIF", "xmp": "XMP"}
_XMP_TAG = 700


def to_pillow(pixels: Array, *, deep: bool = True) -> Image.Image:
    """`deep` allows 16-bit greyscale, the one deep layout that Pillow has."""
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if pixels.dtype != np.uint8 and not (deep and pixels.dtype == np.uint16 and pixels.ndim == 2):
        message = f"precision was reduced from {pixels.dtype} to 8 bits; write a .npy file to keep it"
        warn(message)
        pixels = to_8_bits(pixels)
    return Image.fromarray(pixels)


def _png_chunks(side: SideData) -> list[Chunk]:
    chunks = [Chunk(name.encode(), side[name]) for name in _PNG_COLOUR_CHUNKS if name in side]
    return chunks + [Chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + side["xmp"]) for _ in side.keys() & {"xmp"}]


def _options(side: SideData, suffix: str) -> dict[str, Any]:
    options: dict[str, Any] = {"icc_profile": side.get("icc")}
    options |= {"exif": EXIF_PREFIX + side["exif"]} if "exif" in side else {}
    options |= {"optimize": False} if suffix == ".gif" else {}  # which would renumber a palette
    if suffix == ".png":
        options["compress_level"] = 4  # for a photo, 3% more bytes than Pillow's default in less than half the time
        options["pnginfo"] = PngImagePlugin.PngInfo()
        for chunk in _png_chunks(side):
            options["pnginfo"].add(chunk.name, chunk.content)
    elif suffix in TIFF_SUFFIXES and "xmp" in side:
        (exif := Image.Exif()).load(options.get("exif", b""))
        exif[_XMP_TAG], options["exif"] = side["xmp"], exif
    elif suffix not in TIFF_SUFFIXES:
        options |= {"lossless": True, "exact": True} if suffix == ".webp" else {"quality": 95}
        options |= {"xmp": side["xmp"]} if "xmp" in side else {}
    return options


def _with_palette(indices: Array, palette: bytes) -> Image.Image:
    image, colours = Image.fromarray(indices), np.frombuffer(palette, np.uint8).reshape(-1, 4)
    image.putpalette(colours[:, :3].tobytes())
    if (colours[:, 3] < 255).any():
        image.info["transparency"] = colours[:, 3].tobytes()
    return image


def _write_counts(pixels: Array, largest: int, path: Path) -> None:
    header = b"P%d\n%d %d\n%d\n" % (5 if pixels.ndim == 2 else 6, *pixels.shape[1::-1], largest)
    path.write_bytes(header + np.minimum(pixels, largest).astype(">u2" if largest > 255 else "u1").tobytes())


def write_image(pixels: Array, side: SideData, path: Path, indices: Array | None = None) -> None:
    """`indices` give the same pixels through the side data's palette."""
    suffix, channels = path.suffix.lower(), (*pixels.shape, 1)[2]
    if suffix not in FILE_SUFFIXES:
        raise InputError(f"cannot write an image as {suffix or 'a file without a suffix'}; use .png, .tiff or .npy")
    if channels % 2 == 0 and suffix not in _KEEPS_ALPHA:
        raise InputError(f"the image has alpha, which {suffix} cannot hold; use .png")
    enable_format(path)
    is_deep_colour = pixels.dtype == np.uint16 and channels > 1
    is_held = dict.fromkeys(_NAMES, suffix in _KEEPS_PROFILE) | {"cICP": suffix == ".png"}
    needs_tags = suffix in TIFF_SUFFIXES and (is_deep_colour or "tiff" in side)
    is_held["exif"] &= not needs_tags
    if suffix not in _KEEPS_PALETTE or (channels % 2 == 0 and suffix != ".png"):
        indices, side = None, without(side, "palette")
    warn_if_place_is_lost(side, suffix)
    if lost := [name for key, name in _NAMES.items() if key in side and not is_held[key]]:
        warn(f"this {suffix} file cannot hold {' or '.join(lost)}; a .png can")
    if is_deep_colour and suffix == ".png":
        chunks = [Chunk(b"iCCP", b"ICC Profile\0\0" + zlib.compress(side["icc"])) for _ in side.keys() & {"icc"}]
        chunks += [Chunk(b"eXIf", side["exif"]) for _ in side.keys() & {"exif"}]
        return write_deep_png(pixels, chunks + _png_chunks(side), path)
    if needs_tags:
        return write_tiff_picture(pixels if indices is None else indices, side, path)
    if suffix in _NETPBM and "maxval" in side:
        return _write_counts(pixels, int.from_bytes(side["maxval"][:2], "little"), path)
    is_floating = pixels.dtype == np.float32 and pixels.ndim == 2 and suffix in TIFF_SUFFIXES
    image = Image.fromarray(pixels) if is_floating else to_pillow(pixels, deep=suffix in _KEEPS_16_BITS)
    image, file = image if indices is None else _with_palette(indices, side["palette"]), io.BytesIO()
    with reraised(InputError, f"the image cannot be written as {suffix}", ValueError, SyntaxError, KeyError):
        Image.preinit()  # the usual formats; loading all takes as long as writing
        kind = Image.EXTENSION.get(suffix) or Image.registered_extensions()[suffix]
        image.save(file, kind, **_options(side, suffix))
    path.write_bytes(file.getbuffer())
