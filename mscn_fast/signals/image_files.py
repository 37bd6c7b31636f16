"""Pillow images and image files <-> arrays [H, W] or [H, W, C], looking as they do in a viewer."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from mscn_fast.errors import InputError, MscnWarning
from mscn_fast.extras import require
from mscn_fast.limits import MOST_POINTS
from mscn_fast.signals.signal import Array, SideData

HEIC_SUFFIXES = (".heic", ".heif")
FILE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jfif", ".webp", ".tif", ".tiff", ".bmp", ".gif", ".avif", ".jp2"),
    *(".ppm", ".pgm", ".pbm", ".pnm", *HEIC_SUFFIXES),
)
_PNG_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB")
_KEEPS_PROFILE = (".png", ".jpg", ".jpeg", ".jfif", ".webp", ".tif", ".tiff", ".avif", *HEIC_SUFFIXES)
_KEEPS_ALPHA = (".png", ".webp", ".tif", ".tiff", ".avif", ".jp2", *HEIC_SUFFIXES)
_KEEPS_16_BITS = (".png", ".tif", ".tiff", ".pgm")


def _warn(message: str) -> None:
    warnings.warn(message, MscnWarning, stacklevel=3)


def _enable_format(path: Path) -> None:
    if path.suffix.lower() in HEIC_SUFFIXES:
        require("pillow_heif", "heic").register_heif_opener()


def read_image(path: Path) -> tuple[Array, SideData]:
    _enable_format(path)
    with path.open("rb") as file:
        try:
            with Image.open(file) as image:
                return from_pillow(image)
        except Image.UnidentifiedImageError:
            raise InputError("not an image in a format that Pillow reads") from None
        except (OSError, SyntaxError, EOFError, struct.error, Image.DecompressionBombError) as error:
            raise InputError(f"the image cannot be read: {error}") from None


def _stored_layout(image: Image.Image) -> str:
    """Pillow's name for the file's samples, such as "RGB;16B". It is gone once the pixels are loaded."""
    for tile in getattr(image, "tile", None) or []:
        layout, *rest = tile.args if isinstance(tile.args, tuple) and tile.args else (tile.args,)
        deep = tile.codec_name.startswith("ppm") and rest and isinstance(rest[-1], int) and rest[-1] > 255
        return f"{layout};16B" if deep else str(layout)
    return ""


def _colour_side(image: Image.Image) -> SideData:
    info, side = image.info, {}
    if info.get("icc_profile"):
        return {"icc": bytes(info["icc_profile"])}
    if "gamma" in info and image.format != "BMP":
        side["gAMA"] = struct.pack(">I", round(info["gamma"] * 100_000))
    if len(info.get("chromaticity", ())) == 8:
        side["cHRM"] = struct.pack(">8I", *(round(value * 100_000) for value in info["chromaticity"]))
    if "srgb" in info:
        side["sRGB"] = bytes([info["srgb"]])
    return side


def _to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    _warn(f"{image.mode} was converted to sRGB")
    if profile:
        try:
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            converted = ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
            return converted or image.convert("RGB")
        except (OSError, ImageCms.PyCMSError):
            _warn("the colour profile is damaged and was not used")
    return image.convert("RGB")


def _with_colour_key(pixels: Array, key: object, layout: str) -> Array:
    """PNG can name one colour as transparent, at the file's own bit depth."""
    colour = np.atleast_1d(np.asarray(key))
    if layout in ("L;2", "L;4") and colour[0] < 1 << int(layout[-1]):
        colour = colour * (255 // ((1 << int(layout[-1])) - 1))
    elif layout == "1":
        colour = np.minimum(colour, 1) * 255
    elif layout.startswith("RGB;16"):
        colour = colour >> 8
    pixels = pixels.reshape(*pixels.shape[:2], -1)
    alpha = (pixels != colour).any(-1, keepdims=True).astype(pixels.dtype) * np.iinfo(pixels.dtype).max
    return np.concatenate([pixels, alpha], -1)


def from_pillow(image: Image.Image) -> tuple[Array, SideData]:
    if image.width * image.height > MOST_POINTS:
        raise InputError(f"{image.width}x{image.height} is more than the limit of {MOST_POINTS:,} pixels")
    frames = getattr(image, "n_frames", 1)
    if frames > 1 and image.format == "MPO":
        _warn("only the main picture of this multi-picture JPEG is kept")
    elif frames > 1:
        raise InputError(f"this is an animation or a multi-page file ({frames} frames); only still images are coded")
    layout, side = _stored_layout(image), _colour_side(image)
    image.load()
    if image.getexif().get(0x0112, 1) != 1:
        image = ImageOps.exif_transpose(image)
    deep = any(mark in layout for mark in (";16B", ";16L", ";16N")) or image.info.get("bit_depth", 8) > 8
    if deep and not image.mode.startswith(("I", "F")):
        _warn("precision was reduced to 8 bits a channel: Pillow reads only plain greyscale at 16 bits")
    if image.mode in ("P", "PA"):
        palette = np.reshape(image.getpalette("RGB") or [], (-1, 3))
        grey = bool((palette == palette[:, :1]).all()) and "icc" not in side
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        return np.asarray(image.convert(image.mode.replace("RGB", "L")) if grey else image), side
    key = image.info.get("transparency")
    if image.mode in ("CMYK", "LAB"):
        image, side = _to_srgb(image, side.get("icc")), {}
    elif layout.startswith("LA;16") or image.mode == "La":
        image = image.convert("LA")
    elif image.mode in ("1", "RGBa", "RGBX", "YCbCr", "HSV"):
        image = image.convert({"1": "L", "RGBa": "RGBA"}.get(image.mode, "RGB"))
    pixels = np.asarray(image)
    if image.mode.startswith("I"):
        if pixels.size and (pixels.min() < 0 or pixels.max() > 65535):
            raise InputError(f"32-bit integer pixels from {pixels.min()} to {pixels.max()} do not fit 16 bits")
        pixels = pixels.astype(np.uint16) << (4 if layout == "I;12" else 0)
    if key is not None and not image.mode.endswith("A") and pixels.dtype.kind == "u":
        pixels = _with_colour_key(pixels, key, layout)
    return pixels, side


def to_8_bits(pixels: Array) -> Array:
    if pixels.dtype == np.uint8:
        return pixels
    return np.rint(pixels.astype(np.float32) * (255 / 65535 if pixels.dtype == np.uint16 else 255)).astype(np.uint8)


def to_pillow(pixels: Array, *, deep: bool = True) -> Image.Image:
    """`deep` allows 16-bit greyscale, the one deep layout that Pillow writes everywhere."""
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if pixels.dtype != np.uint8 and not (deep and pixels.dtype == np.uint16 and pixels.ndim == 2):
        _warn(f"precision was reduced from {pixels.dtype} to 8 bits; write a .npy file to keep it")
        pixels = to_8_bits(pixels)
    return Image.fromarray(pixels)


def write_image(pixels: Array, side: SideData, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in FILE_SUFFIXES:
        raise InputError(f"cannot write an image as {suffix or 'a file without a suffix'}; use .png, .tiff or .npy")
    _enable_format(path)
    floating = pixels.dtype == np.float32 and pixels.ndim == 2 and suffix in (".tif", ".tiff")
    image = Image.fromarray(pixels) if floating else to_pillow(pixels, deep=suffix in _KEEPS_16_BITS)
    if image.mode.endswith("A") and suffix not in _KEEPS_ALPHA:
        raise InputError(f"the image has alpha, which {suffix} cannot hold; use .png")
    if "icc" in side and suffix not in _KEEPS_PROFILE:
        _warn(f"{suffix} cannot hold the colour profile")
    chunks = PngImagePlugin.PngInfo()
    for name in _PNG_COLOUR_CHUNKS:
        if name in side:
            chunks.add(name.encode(), side[name])
    options = {".png": {"pnginfo": chunks}, ".webp": {"lossless": True, "exact": True}, ".tif": {}, ".tiff": {}}
    image.save(path, icc_profile=side.get("icc"), **options.get(suffix, {"quality": 95}))  # type: ignore[arg-type]
