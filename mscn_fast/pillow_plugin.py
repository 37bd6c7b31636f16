"""Lets Pillow open and save `.mscn` files. Torch is imported only to save one."""

import warnings
from typing import IO, Any

from PIL import Image, ImageFile, ImagePalette

from mscn_fast.codec.formats.container import BOUNDED, MAGIC, WEBP, Container, Header, is_archive
from mscn_fast.errors import ConfigError, MscnError, MscnWarning

_OPTIONS = (
    "quality",
    "bpp",
    "psnr",
    "model",
    "effort",
    "device",
    "quantiser",
    "bits",
    "max_error",
    "max_relative_error",
    "max_range_error",
    "metadata",
    "max_pixels",
    "tune",
)
_INFO = {"icc_profile": "icc", "exif": "exif", "xmp": "xmp"}  # Pillow's names, and those of the side data
_NO_IMAGE = "this .mscn file holds no single image; use mscn_fast.decode"


def _picture_shape(header: Header) -> tuple[int, ...]:
    """Height, width and channels."""
    count, *shape = header.shape
    if header.quantiser == BOUNDED and header.modality == "array":
        shape = [*shape[:-1], 1] if len(shape) == 3 else shape[:-1]
    is_picture = header.modality in ("", "image") or (header.modality, header.dtype[:4]) == ("array", "uint")
    allowed = (1, 2, 3, 4) if header.quantiser == WEBP or header.modality == "array" else (1, 3)
    if not is_picture or count != 1 or len(shape) != 3 or shape[2] not in allowed:
        raise OSError(_NO_IMAGE)
    return tuple(shape)


class MscnImageFile(ImageFile.ImageFile):
    """For a model that is not bundled, set `image.model` to its path before the pixels are loaded."""

    format = "MSCN"
    format_description = "Meta-learned sparse compression network"
    model: Any = None

    def _open(self) -> None:
        assert self.fp is not None
        if is_archive(start := self.fp.read(8)):
            raise OSError(_NO_IMAGE)
        try:
            container = Container(start + self.fp.read())
            height, width, channels = _picture_shape(container.header)
            if Image.MAX_IMAGE_PIXELS is not None and height * width > 2 * Image.MAX_IMAGE_PIXELS:
                Image._decompression_bomb_check((width, height))  # now, before the side data is unpacked
            side = container.side()
        except MscnError as error:
            raise OSError(str(error)) from error
        if "netcdf" in side:
            raise OSError(_NO_IMAGE)
        has_alpha = channels % 2 == 0 or bool(side.keys() & {"alpha", "coded alpha"})
        self._size, self._mode = (width, height), ("RGB" if channels > 2 else "L") + "A" * has_alpha
        if self._mode == "L" and container.header.dtype == "uint16":
            self._mode = "I;16"
        if "palette" in side:
            self._mode, colours = "P", side["palette"][1:]
            self.palette = ImagePalette.raw("RGB", b"".join(colours[at : at + 3] for at in range(0, len(colours), 4)))
            self.info |= {"transparency": colours[3::4]} if min(colours[3::4], default=255) < 255 else {}
        self.info |= {name: b"Exif\0\0" * (key == "exif") + side[key] for name, key in _INFO.items() if key in side}
        self._may_draft = container.header.uses_network and "no data" not in side
        self._plan(1.0)

    def _plan(self, scale: float) -> None:
        self._size = max(1, round(self.width * scale)), max(1, round(self.height * scale))
        self.tile = [ImageFile._Tile("mscn", (0, 0, *self._size), 0, (self, scale))]

    def draft(self, mode: str | None, size: tuple[int, int] | None) -> tuple[str, tuple[int, int, float, float]] | None:
        """Before the pixels are loaded: decodes at a quarter or an eighth, if that is no smaller than `size`."""
        if not (self.tile and self._may_draft and size):
            return None
        if (room := min(self.width / max(1, size[0]), self.height / max(1, size[1]))) < 4:
            return None
        self._may_draft = False
        self._plan(1 / 8 if room >= 8 else 1 / 4)
        return self.mode, (0, 0, *self.size)


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        from mscn_fast.codec.decoder.files import DecodedSignal, decode_files
        from mscn_fast.core.devices import HOST
        from mscn_fast.signals.images.writing import to_pillow

        assert self.fd is not None
        try:
            image, scale = self.args
            [decoded] = decode_files([Container(self.fd.read())], image.model, scale, HOST)
            assert isinstance(decoded, DecodedSignal)
            pixels = decoded.signal.values[0] if self.mode == "P" else decoded.to_memory()
        except MscnError as error:
            raise OSError(str(error)) from error
        self.set_as_raw(to_pillow(pixels).tobytes())
        return -1, 0


def _encoding_options(given: dict[str, Any]) -> dict[str, Any]:
    options = {key: given[key] for key in _OPTIONS if key in given}
    unused = given.keys() - {*_OPTIONS, *_INFO, "lossless"}
    if given.get("lossless"):
        if options.get("max_error"):
            raise ConfigError("give only one of lossless and max_error")
        unused |= {"quality"} & options.keys()  # for WebP it is then the effort, so programs pass both
        options = {key: value for key, value in options.items() if key != "quality"} | {"max_error": 0}
    if unused:
        warnings.warn(f"a .mscn file does not honour {' or '.join(sorted(unused))}", MscnWarning, stacklevel=4)
    return options


def _save(image: Image.Image, file: IO[bytes], name: str | bytes) -> None:
    from mscn_fast.codec.api import encode

    given, options = image.encoderinfo, _encoding_options(image.encoderinfo)
    if own := {name: given[name] for name in _INFO if name in given}:
        image = image.copy()
        if own.keys() & {"exif", "xmp"} and not options.get("metadata"):  # then only what was given is kept
            own, options["metadata"] = {"exif": b"", "xmp": b""} | own, True
        image.info |= {name: value.tobytes() if isinstance(value, Image.Exif) else value for name, value in own.items()}
    file.write(encode(image, **options))


def register() -> None:
    Image.register_open("MSCN", MscnImageFile, lambda prefix: prefix.startswith(MAGIC))
    Image.register_decoder("mscn", _Decoder)
    Image.register_save("MSCN", _save)
    Image.register_extension("MSCN", ".mscn")
    Image.register_mime("MSCN", "image/x-mscn")
