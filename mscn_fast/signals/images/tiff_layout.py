"""A TIFF's samples as they are stored, and the tags that say what they mean and where they lie. Through tifffile."""

import contextlib
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np
from PIL import Image

from mscn_fast.core.extras import require
from mscn_fast.core.files import writing
from mscn_fast.core.limits import MOST_VALUES, check_points
from mscn_fast.errors import FormatError, InputError, reraised, warn
from mscn_fast.signals.signal import Array, SideData, without

TIFF_SUFFIXES = (".tif", ".tiff")
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, YCBCR = 0, 1, 2, 3, 6  # photometric interpretations
ASSOCIATED_ALPHA, ALPHA = 1, 2  # kinds of extra sample
PLACE_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)  # GeoTIFF's, and a satellite's camera
NO_DATA, GDAL_NOTES, COLOUR_MAP, PROFILE, XMP = 42113, 42112, 320, 34675, 700
_JPEG = 7


class TiffLayout(msgspec.Struct, omit_defaults=True):
    photometric: int = BLACK_IS_ZERO
    extra_samples: tuple[int, ...] = ()
    is_planar: bool = False  # the bands are the first axis
    bits: int = 0  # if fewer than the values' type has
    tags: dict[int, tuple[int, int, bytes]] = {}  # the type, the count, and the content in little-endian order
    resolution: tuple[float, float] | None = None
    resolution_unit: int | None = None

    @classmethod
    def of(cls, side: SideData) -> "TiffLayout":
        with reraised(FormatError, "the TIFF's tags are damaged", msgspec.MsgspecError, ValueError):
            return msgspec.msgpack.decode(side["tiff"], type=cls) if "tiff" in side else cls()

    def side(self) -> SideData:
        return {} if self == TiffLayout() else {"tiff": msgspec.msgpack.encode(self)}


@contextlib.contextmanager
def main_page(file: IO[bytes]) -> Iterator[Any]:
    import tifffile

    file.seek(0)
    unreadable = reraised(InputError, "the image cannot be read", tifffile.TiffFileError, struct.error, IndexError)
    with unreadable, tifffile.TiffFile(file, name="the file") as tiff:
        yield tiff.pages.first


def check_page(page: Any) -> None:
    """Before its samples are read."""
    others = list(page.parent.pages)[1:]
    if count := sum(not (other.is_reduced or other.is_mask) for other in others):
        raise InputError(f"this is an animation or a multi-page file ({count + 1} frames); only still images are coded")
    if page.imagedepth > 1 or (page.parent.imagej_metadata or {}).get("images", 1) > 1:
        raise InputError("this is a stack of images in one page; only still images are coded")
    check_points(page.imagelength * page.imagewidth)
    if page.size > MOST_VALUES:
        raise InputError(f"its shape {list(page.shape)} is over the limit of {MOST_VALUES:,} values")
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > page.parent.filehandle.size:
        raise InputError("the image is cut short")
    if any(other.is_mask for other in others):
        warn("its mask of valid pixels is lost")
    elif others or page.subifds:
        warn("its smaller copies are left out")


def samples_of(page: Any, file: IO[bytes]) -> Array:
    import tifffile

    is_packed = page.bitspersample not in (1, 8, 16, 32, 64, 128)
    if is_packed or page.compression not in tifffile.TIFF.DECOMPRESSORS or page.predictor > 2:
        # The usual height maps, which Pillow reads rightly, need no extra.
        is_plain = page.ndim == 2 and page.parent.byteorder == "<" and "Orientation" not in page.tags
        if is_plain and not is_packed and page.photometric == BLACK_IS_ZERO and page.dtype in ("i2", "i4", "f4"):
            return np.asarray(Image.open(file), page.dtype)
        require("imagecodecs", "tiff")
    return page.asarray()


def tags_of(page: Any, codes: tuple[int, ...]) -> dict[int, tuple[int, int, bytes]]:
    def content(tag: Any) -> bytes:
        (handle := page.parent.filehandle).seek(tag.valueoffset)
        word = f"u{struct.calcsize('<' + tag.dataformat[-1])}"
        return np.frombuffer(handle.read(tag.valuebytecount), page.parent.byteorder + word).astype(f"<{word}").tobytes()

    return {tag.code: (int(tag.dtype), tag.count, content(tag)) for tag in map(page.tags.get, codes) if tag}


def no_data_side(page: Any, dtype: np.dtype[Any]) -> SideData:
    """The value that marks gaps, if the samples can have it."""
    with contextlib.suppress(ValueError, OverflowError), np.errstate(over="ignore"):
        text = str(page.tags.valueof(NO_DATA)).replace(",", ".")
        number = int(text) if text.lstrip("-").isdecimal() else float(text)
        if math.isfinite(number) and (dtype.kind == "f" or number == int(number)):
            return {
                "no data": np.array(number if dtype.kind == "f" else int(number), dtype.newbyteorder("<")).tobytes()
            }
    return {}


def layout_of(page: Any, codes: tuple[int, ...]) -> TiffLayout:
    """Of what `samples_of` gives, with these tags."""
    photometric = RGB if (page.photometric, page.compression) == (YCBCR, _JPEG) else int(page.photometric)
    return TiffLayout(
        photometric,
        tuple(map(int, page.extrasamples)),
        page.axes.startswith("S"),
        page.bitspersample if isinstance(page.bitspersample, int) and page.bitspersample % 8 else 0,
        tags_of(page, codes),
        page.resolution,
        int(page.resolutionunit),
    )


def write_tiff(samples: Array, layout: TiffLayout, path: Path) -> None:
    import tifffile

    tags = dict(layout.tags)
    with reraised(InputError, "the image cannot be written as TIFF", ValueError, KeyError, TypeError, struct.error):
        colours = np.frombuffer(tags.pop(COLOUR_MAP)[2], "<u2").reshape(3, -1) if COLOUR_MAP in tags else None
        with writing(path) as file:
            tifffile.imwrite(
                file,
                samples,
                byteorder="<",
                photometric=layout.photometric,
                planarconfig=None if samples.ndim == 2 else "separate" if layout.is_planar else "contig",
                extrasamples=layout.extra_samples or None,
                colormap=colours,
                resolution=layout.resolution,
                resolutionunit=layout.resolution_unit,
                extratags=[(code, *tag, True) for code, tag in tags.items()],
                metadata=None,
            )


def warn_if_place_is_lost(side: SideData, suffix: str) -> None:
    if suffix not in TIFF_SUFFIXES and TiffLayout.of(side).tags.keys() & {*PLACE_TAGS, NO_DATA}:
        warn(f"this {suffix} file cannot hold GeoTIFF's place or no-data value; a .tif can")


def side_on_another_grid(side: SideData) -> SideData:
    layout = TiffLayout.of(side)
    if layout.tags.keys() & {*PLACE_TAGS, NO_DATA}:
        warn("at another scale, GeoTIFF's place and no-data value are left out")
    return without(side, "tiff", "no data", "gaps")
