"""Lets Pillow open and save `.mscn` files. Torch is imported only when pixels are needed."""

from typing import IO, Any

from PIL import Image, ImageFile

from mscn_fast.codec.formats.container import MAGIC, Container
from mscn_fast.errors import MscnError

_OPTIONS = ("quality", "bpp", "psnr", "model", "effort", "device", "quantiser", "bits")


class MscnImageFile(ImageFile.ImageFile):
    """For a model that is not bundled, set `image.model` to its path before the pixels are loaded."""

    format = "MSCN"
    format_description = "Meta-learned sparse compression network"
    model: Any = None

    def _open(self) -> None:
        assert self.fp is not None
        try:
            container = Container(self.fp.read())
            side = container.side()
        except MscnError as error:
            raise OSError(str(error)) from error
        shape = container.header.shape
        if len(shape) != 4 or shape[0] != 1 or shape[3] not in (1, 3) or "netcdf" in side:
            raise OSError("this .mscn file holds no single image; use mscn_fast.decode")
        self._size = shape[2], shape[1]
        self._mode = ("RGB" if shape[3] == 3 else "L") + ("A" if "alpha" in side else "")
        if self._mode == "L" and container.header.dtype == "uint16":
            self._mode = "I;16"
        if "icc" in side:
            self.info["icc_profile"] = side["icc"]
        self.tile = [ImageFile._Tile("mscn", (0, 0, *self._size), 0, (self,))]


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        from mscn_fast.codec.api import decode
        from mscn_fast.signals.image_files import to_pillow

        assert self.fd is not None
        try:
            pixels = decode(self.fd.read(), model=self.args[0].model)
        except MscnError as error:
            raise OSError(str(error)) from error
        self.set_as_raw(to_pillow(pixels).tobytes())
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], name: str | bytes) -> None:
    from mscn_fast.codec.api import encode

    options = image.encoderinfo
    if "icc_profile" in options:
        image = image.copy()
        image.info["icc_profile"] = options["icc_profile"]
    file.write(encode(image, **{key: options[key] for key in _OPTIONS if key in options}))


def register() -> None:
    Image.register_open("MSCN", MscnImageFile, lambda prefix: prefix.startswith(MAGIC))
    Image.register_decoder("mscn", _Decoder)
    Image.register_save("MSCN", _save)
    Image.register_extension("MSCN", ".mscn")
    Image.register_mime("MSCN", "image/x-mscn")
