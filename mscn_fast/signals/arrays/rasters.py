"""A TIFF that is no plain picture, within a largest error: heights, signed values, or any number of bands."""

from pathlib import Path

from mscn_fast.config import SignalConfig
from mscn_fast.core.files import scratch
from mscn_fast.core.spooling import suffix_by_content
from mscn_fast.signals.arrays.any_array import AnyArray
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, write_array
from mscn_fast.signals.images import tiff_layout as tiff
from mscn_fast.signals.images.modality import Images
from mscn_fast.signals.images.tiff_pictures import is_picture
from mscn_fast.signals.signal import Signal

_DESCRIPTION, _ORIENTATION = 270, 274
_TAGS = (*tiff.PLACE_TAGS, tiff.NO_DATA, tiff.GDAL_NOTES, tiff.COLOUR_MAP, tiff.PROFILE, _DESCRIPTION, _ORIENTATION)


class Rasters(AnyArray):
    name = "raster"
    suffixes = tiff.TIFF_SUFFIXES
    may_be_empty = False

    @classmethod
    def claims(cls, path: Path) -> bool:
        if suffix_by_content(path) not in cls.suffixes:
            return False
        with path.open("rb") as file, tiff.main_page(file) as page:
            return not is_picture(page)

    def read(self, path: Path) -> Signal:
        with path.open("rb") as file, tiff.main_page(file) as page:
            tiff.check_page(page)
            signal = self.from_memory(tiff.samples_of(page, file))
            side = tiff.layout_of(page, _TAGS).side() | tiff.no_data_side(page, signal.values.dtype)
        return Signal(signal.values, signal.side | side)

    def write(self, signal: Signal, path: Path) -> None:
        samples, layout = self.to_memory(signal), tiff.TiffLayout.of(signal.side)
        if path.suffix.lower() in self.suffixes:
            return tiff.write_tiff(samples, layout, path)
        if path.suffix.lower() in ARRAY_SUFFIXES:
            tiff.warn_if_place_is_lost(signal.side, path.suffix)
            return write_array(samples, signal.side, path)
        if layout.bits > 1 and samples.dtype.kind == "u":  # a picture uses all of its type's range
            samples = (samples * ((256**samples.itemsize - 1) / (2**layout.bits - 1))).round().astype(samples.dtype)
        with scratch("raster.tif") as own:
            tiff.write_tiff(samples, layout, own)
            (images := Images(SignalConfig())).write(images.read(own), path)
