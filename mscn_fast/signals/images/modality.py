"""Images: files, Pillow images, arrays, stacks in .npy and .npz, and CIFAR's binary batches."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mscn_fast.core.arrays import ON_HOST, Either, beside, library_of
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.core.limits import check_points
from mscn_fast.errors import FormatError, InputError
from mscn_fast.signals import metrics
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, as_array, read_array, write_array
from mscn_fast.signals.images.class_maps import looks_like_classes
from mscn_fast.signals.images.hidden_colour import with_hidden_colour_filled
from mscn_fast.signals.images.pillow import FILE_SUFFIXES
from mscn_fast.signals.images.reading import read_image, read_opened
from mscn_fast.signals.images.resampling import resampled_bands
from mscn_fast.signals.images.tiff_layout import TiffLayout, side_on_another_grid, warn_if_place_is_lost
from mscn_fast.signals.images.writing import write_image
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.signal import INDICES, Array, SideData, Signal, no_data_of, without

_CIFAR_PIXELS = 3 * 32 * 32
_OF_RGBA = {1: [0], 2: [0, 3], 3: [0, 1, 2], 4: [0, 1, 2, 3]}  # by the number of channels
_DEEPEST = 65535
_USED_PEAKS = (255, 1023, 4095, 16383, _DEEPEST)  # of the data that uint16 carries


def _peak(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind == "u" else 1.0


def _used_peak(largest: int) -> int:
    return next(peak for peak in _USED_PEAKS if largest <= peak)


def _own_peak(values: Array) -> float:
    return _used_peak(int(values.max())) if values.dtype == np.uint16 else _peak(values.dtype)


def _mapped(values: Array, scale: float, largest: int) -> Array:
    return np.minimum(np.rint(np.arange(_DEEPEST + 1) * scale), largest).astype(np.uint16)[values]


def _check_pixels(pixels: Array) -> None:
    if pixels.dtype.name not in ("uint8", "uint16", "float16", "float32", "float64"):
        raise InputError(f"pixels must be uint8, uint16 or float, not {pixels.dtype}")
    if not pixels.size:
        raise InputError(f"the image is empty: its shape is {list(pixels.shape)}")
    if pixels.dtype.kind == "f":
        low, high = pixels.min(), pixels.max()
        if np.isnan(low):
            raise InputError("the image holds NaN")
        if low < 0 or high > 1:
            raise InputError(f"float pixels must be in the range [0, 1], but these run from {low:g} to {high:g}")


def _signal(pixels: Array, side: SideData, stacked: bool = False) -> Signal:
    _check_pixels(pixels)
    shape = pixels.shape[stacked:]
    if len(shape) not in (2, 3) or (len(shape) == 3 and shape[2] > 4):
        hint = "; it looks channels-first (CHW), so move the first axis last" if shape[:1] <= (4,) else ""
        raise InputError(f"the layout must be HW, or HWC with 1 to 4 channels, not shape {list(shape)}{hint}")
    values = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    values = values if stacked else values[None]
    side = side | ({"stack": b""} if stacked else {}) | ({"channel axis": b""} if shape[2:] == (1,) else {})
    if len(shape) == 2:
        return Signal(values[..., None], side)
    if shape[2] % 2 == 0:
        alpha = values[..., -1].astype(values.dtype.newbyteorder("<")).tobytes()
        return Signal(values[..., :-1], side | {"alpha": alpha})
    return Signal(values, side)


def _alpha(side: SideData, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    if len(side["alpha"]) != np.prod(shape[:-1]) * dtype.itemsize:
        raise FormatError("the alpha plane does not match the image's size")
    return np.frombuffer(side["alpha"], dtype.newbyteorder("<")).reshape(*shape[:-1], 1)


def _hidden(signal: Signal) -> Array | None:
    """[count, H, W], if any pixel is fully transparent."""
    if "alpha" not in signal.side:
        return None
    is_hidden = _alpha(signal.side, signal.values.shape, signal.values.dtype)[..., 0] == 0
    return is_hidden if is_hidden.any() else None


def as_indices(signal: Signal) -> Signal:
    """A picture with a palette, in the form that is stored exactly."""
    side = without(signal.side, INDICES, "alpha")
    is_grey, has_alpha = signal.values.shape[-1] == 1, "alpha" in signal.side
    side["palette"] = bytes([3 - 2 * is_grey + has_alpha]) + side["palette"]
    return Signal(np.frombuffer(signal.side[INDICES], np.uint8).reshape(1, *signal.grid, 1), side)


def has_classes(signal: Signal, trusts_a_palette: bool) -> bool:
    """Whether a picture's values may be labels."""
    if INDICES not in signal.side:
        return looks_like_classes(signal.values)
    is_translucent = bool(set(signal.side["palette"][3::4]) - {0, 255})
    return trusts_a_palette or (not is_translucent and looks_like_classes(as_indices(signal).values))


def in_colours(signal: Signal) -> Signal:
    """Undoes `as_indices`, and leaves any other picture as it is."""
    if "palette" not in signal.side or INDICES in signal.side:
        return signal
    indices, (channels, *colours) = signal.values[0, ..., 0], signal.side["palette"] or b"\0"
    if (
        channels not in _OF_RGBA
        or len(colours) % 4
        or indices.dtype != np.uint8
        or 4 * int(indices.max()) >= len(colours)
    ):
        raise FormatError("the picture's palette is damaged")
    pixels = np.array(colours, np.uint8).reshape(-1, 4)[:, _OF_RGBA[channels]][indices]
    pixels = pixels[..., 0] if channels == 1 else pixels
    return _signal(pixels, signal.side | {"palette": bytes(colours), INDICES: indices.tobytes()})


def _with_gaps_restored(signal: Signal) -> Signal:
    """No other value stays at the no-data value."""
    values, mark = signal.values.copy(), no_data_of(signal)
    bits = np.frombuffer(signal.side.get("gaps", b""), np.uint8)
    for value in mark:
        away = -1 if value > _peak(values.dtype) / 2 else 1
        values[values == value] = np.nextafter(value, away * np.inf) if values.dtype.kind == "f" else int(value) + away
        values[np.unpackbits(bits, count=values.size).reshape(values.shape) > 0] = value
    return Signal(values, without(signal.side, "gaps"))


def _read_cifar(path: Path) -> tuple[Array, SideData]:
    """Records of one label byte (CIFAR-10) or two (CIFAR-100), then three 32x32 planes."""
    check_points(path.stat().st_size // (2 + _CIFAR_PIXELS) * 32 * 32)
    content = np.fromfile(path, np.uint8)
    for labels in (1, 2):
        if content.size and content.size % (labels + _CIFAR_PIXELS) == 0:
            records = content.reshape(-1, labels + _CIFAR_PIXELS)
            pixels = records[:, labels:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
            return pixels, {"suffix": b".bin", "labels": records[:, :labels].tobytes()}
    raise InputError("not a CIFAR batch: its size is no multiple of 3073 or 3074 bytes")


def _write_cifar(signal: Signal, path: Path) -> None:
    count, labels = len(signal.values), signal.side.get("labels", b"")
    if signal.values.shape[1:] != (32, 32, 3) or len(labels) not in (count, 2 * count):
        raise InputError("only a CIFAR batch at its own size can be written as .bin; use .npy")
    planes = signal.values.transpose(0, 3, 1, 2).reshape(count, -1)
    path.write_bytes(np.hstack([np.frombuffer(labels, np.uint8).reshape(count, -1), planes]).tobytes())


def _resized_for_training(values: Array, grid: Sequence[int]) -> Array:
    peak = _peak(values.dtype)
    planes = torch.from_numpy(values.astype(np.float32)).permute(0, 3, 1, 2)
    planes = torch.nn.functional.interpolate(planes, tuple(grid), mode="bilinear", antialias=True).clamp_(0, peak)
    return (planes.round_() if peak > 1 else planes).permute(0, 2, 3, 1).numpy().astype(values.dtype)


def as_pixels(unit: Either, peak: float, channels: int) -> Either:
    """Unit values, as floats from 0 to the `peak`. Above a peak of 1 they are whole."""
    library = library_of(unit)
    scaled = (unit.mean(-1)[..., None] if channels == 1 else unit) * peak
    library.clip(scaled, 0, peak, out=scaled)
    return library.round(scaled, out=scaled) if peak > 1 else scaled


def rescaled(values: Array, grid: Sequence[int]) -> Array:
    """Images [count, H, W, C] on another `grid`, in their own type."""
    peak, result = _peak(values.dtype), np.empty((len(values), *grid, values.shape[-1]), values.dtype)
    for region, band in resampled_bands(values, grid):
        result[region] = (band.round() if peak > 1 else band).clip(0, peak)
    return result


class Images(Modality):
    """Greyscale runs through a colour model as three equal channels. Alpha travels as side data."""

    name = "image"
    suffixes = (*FILE_SUFFIXES, *ARRAY_SUFFIXES, ".bin")
    preset = "images"
    is_picture, gains_from_a_mean = True, False
    fixed_axes, fixed_channels = 2, (1, 3)

    def read(self, path: Path) -> Signal:
        if path.suffix.lower() == ".bin":
            return _signal(*_read_cifar(path), stacked=True)
        if path.suffix.lower() in ARRAY_SUFFIXES:
            array, side = read_array(path, self.config.variable)
            if array.ndim == 3 and array.shape[0] > 4 and array.shape[2] > 4:
                return _signal(array, side, stacked=True)
            return _signal(array, side, stacked=array.ndim == 4)
        return _signal(*read_image(path))

    def write(self, signal: Signal, path: Path) -> None:
        suffix, pixels, signal = path.suffix.lower(), self.to_memory(signal), in_colours(signal)
        if suffix == ".bin":
            _write_cifar(signal, path)
        elif suffix in ARRAY_SUFFIXES:
            warn_if_place_is_lost(signal.side, suffix)
            write_array(pixels, signal.side, path)
        elif "stack" in signal.side or len(signal.values) > 1:
            raise InputError(f"this is a stack of {len(signal.values)} images; write it as .npy or .npz")
        else:
            indices = as_indices(signal).values[0, ..., 0] if INDICES in signal.side else None
            write_image(pixels, signal.side, path, indices)

    def output_suffix(self, signal: Signal) -> str:
        if "maxval" in signal.side:
            return ".pgm" if signal.values.shape[-1] == 1 else ".ppm"
        return ".tif" if TiffLayout.of(signal.side).tags else super().output_suffix(signal)

    def from_memory(self, source: Any) -> Signal:
        if isinstance(source, Image.Image):
            return _signal(*read_opened(source))
        if not isinstance(source, Tensor | np.ndarray):
            raise InputError(
                f"an image must be a path, a Pillow image, an array or a tensor, not {type(source).__name__}"
            )
        return _signal(as_array(source), {})

    def to_memory(self, signal: Signal) -> Array:
        pixels, side = (signal := in_colours(signal)).values, signal.side
        if "alpha" in side:
            pixels = np.concatenate([pixels, _alpha(side, pixels.shape, pixels.dtype)], -1)
        pixels = pixels[..., 0] if pixels.shape[-1] == 1 and "channel axis" not in side else pixels
        return pixels if "stack" in side or len(pixels) > 1 else pixels[0]

    @property
    def channel_counts(self) -> tuple[int, ...]:
        return 1, self.config.channels

    def check_match(self, signal: Signal) -> None:
        """Every picture is within the range."""

    def for_network(self, signal: Signal) -> Signal:
        """Hidden colour is smoothed away, and data with fewer than 16 bits is stretched over all of them."""
        values, side = signal.values, without(signal.side, "palette", INDICES)
        if "no data" in side:
            side["gaps"] = np.packbits(np.isin(values, no_data_of(signal))).tobytes()
        if (is_hidden := _hidden(signal)) is not None:
            values = with_hidden_colour_filled(values, is_hidden)
        if values.dtype == np.uint16 and (peak := _used_peak(largest := int(signal.values.max()))) < _DEEPEST:
            values, side = _mapped(values, _DEEPEST / peak, _DEEPEST), side | {"peak": largest.to_bytes(2, "little")}
        return Signal(values, side)

    def restore(self, signal: Signal) -> Signal:
        if "peak" in signal.side and signal.values.dtype == np.uint16:
            largest = int.from_bytes(signal.side["peak"][:2], "little")
            values = _mapped(signal.values, _used_peak(largest) / _DEEPEST, largest)
            signal = Signal(values, without(signal.side, "peak"))
        return _with_gaps_restored(signal) if "gaps" in signal.side else signal

    def coding_error(self, original: Signal, decoded: Signal) -> float:
        """Against the data's own peak, over the pixels that can be seen."""
        seen = ... if (is_hidden := _hidden(original)) is None else ~is_hidden
        error = metrics.mean_squared_error(original.values[seen], decoded.values[seen], self.to_unit)
        return error * (_peak(original.values.dtype) / _own_peak(original.values)) ** 2

    def prepare(self, signal: Signal) -> Signal:
        values = _resized_for_training(signal.values, self.config.resize) if self.config.resize else signal.values
        if self.config.crop:
            height, width = self.config.crop
            top, left = (values.shape[1] - height) // 2, (values.shape[2] - width) // 2
            if top < 0 or left < 0:
                raise InputError(f"the image is smaller than signal.crop = {list(self.config.crop)}")
            values = values[:, top : top + height, left : left + width]
        return Signal(self.for_network(Signal(values)).values)

    def value_range(self, signals: Sequence[Signal]) -> tuple[float, float]:
        return 0.0, 1.0

    def to_unit(self, values: Array) -> Tensor:
        unit = torch.from_numpy(values.astype(np.float32)).div_(_peak(values.dtype))
        return unit.expand(*unit.shape[:-1], self.config.channels)

    def from_unit(self, unit: Tensor, dtype: np.dtype[Any], channels: int) -> Array:
        return np.asarray(as_pixels(beside(unit, ON_HOST), _peak(dtype), channels), dtype)

    def scaled_side(
        self, side: SideData, shape: tuple[int, ...], dtype: np.dtype[Any], grid: tuple[int, ...]
    ) -> SideData:
        side = side_on_another_grid(without(side, "palette", INDICES))
        if "alpha" not in side:
            return side
        return side | {"alpha": rescaled(_alpha(side, shape, dtype), grid).astype(dtype.newbyteorder("<")).tobytes()}
