"""JPEG, WebP, JPEG 2000, AVIF and JPEG XL through Pillow, each at its strongest plain settings."""

import contextlib
import importlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, features

from mscn_fast.signals.signal import Array


class ClassicalCodec(NamedTuple):
    name: str
    format: str
    feature: str
    settings: tuple[float, ...]  # from small files to large
    options: Callable[[float], dict[str, Any]]
    is_for_looks: bool = False

    def encode(self, pixels: Array, setting: float) -> bytes:
        buffer = io.BytesIO()
        Image.fromarray(pixels).save(buffer, self.format, **self.options(setting))
        return buffer.getvalue()

    @staticmethod
    def decode(data: bytes) -> Array:
        with Image.open(io.BytesIO(data)) as image:
            return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))


JPEG = ClassicalCodec(
    "JPEG", "JPEG", "jpg", (4, 8, 15, 25, 45, 65, 80, 92), lambda q: {"quality": int(q), "optimize": True}
)
WEBP = ClassicalCodec("WebP", "WEBP", "webp", (0, 3, 12, 30, 55, 78, 90), lambda q: {"quality": int(q), "method": 6})
# Its setting is the rate in bits a pixel.
JPEG_2000 = ClassicalCodec(
    "JPEG 2000",
    "JPEG2000",
    "jpg_2000",
    (0.06, 0.12, 0.25, 0.5, 0.8, 1.3, 2.2),
    lambda bpp: {"quality_mode": "rates", "quality_layers": [24 / bpp], "irreversible": True, "mct": 1},
)


def _avif(name: str, settings: tuple[float, ...], **options: Any) -> ClassicalCodec:
    return ClassicalCodec(
        name, "AVIF", "avif", settings, lambda q: {"quality": int(q), "subsampling": "4:4:4", **options}
    )


# At its defaults AVIF is tuned for looks. We are timed against that one, and judged by PSNR against the others.
AVIF_DEFAULTS = _avif("AVIF, defaults", (2, 12, 25, 38, 50, 65, 82))._replace(is_for_looks=True)
AVIF = _avif("AVIF", (2, 12, 22, 32, 44, 58, 76), advanced={"tune": "psnr"})
# Seconds a photo, so only at the qualities that reach to the top of the BD-rate's range.
SLOW_AVIF = _avif("AVIF, speed 4", AVIF.settings[:5], advanced={"tune": "psnr"}, speed=4)
# It too is tuned for looks, and has no setting for PSNR. Its feature is a plugin's module.
JPEG_XL = ClassicalCodec(
    "JPEG XL", "JXL", "pillow_jxl", (0, 8, 20, 40, 62, 78, 90), lambda q: {"quality": int(q), "effort": 7}, True
)


def available_codecs() -> list[ClassicalCodec]:
    codecs = [
        codec for codec in (JPEG, WEBP, JPEG_2000, AVIF, SLOW_AVIF, AVIF_DEFAULTS) if features.check(codec.feature)
    ]
    with contextlib.suppress(ImportError):
        importlib.import_module(JPEG_XL.feature)
        codecs.append(JPEG_XL)
    return codecs
