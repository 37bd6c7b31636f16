"""Screenshots and drawings, which lossless WebP stores in fewer bytes than a network for photos."""

import io
import zlib

import numpy as np
from PIL import Image, features

from mscn_fast.codec.formats.container import WEBP, Header, pack, pack_side
from mscn_fast.codec.formats.side import oldest_version
from mscn_fast.signals import Modality, Signal
from mscn_fast.signals.signal import INDICES, Array

_LONGEST_SIDE = 16383  # WebP's
_RIFF_BYTES = 20  # before the VP8L stream
_SAMPLED_VALUES = 1 << 16
_MOST_SHARE = 0.25  # of its size, that a drawing's sample takes when deflated. A photo's takes about half
_CLEAR_SHARE = 0.6
_MOST_COLOURS = 256
_MOST_GAIN = 4  # of WebP's slow search over its quick one
_SLOWEST_FROM_EFFORT = 3  # that search takes about 15 s a megapixel, and seldom gains


def _share_of_distinct(rows: Array, length: int) -> float:
    """Of the runs of so many bytes, at most 8, that begin at each third one."""
    flat = rows.reshape(-1)
    runs = np.sort(np.ndarray((len(flat) - 8) // 3, "<u8", flat, strides=(3,)) << np.uint64(64 - 8 * length))
    return float(np.count_nonzero(runs[1:] != runs[:-1]) / len(runs))


def _is_plainly_a_photo(pixels: Array) -> bool:
    """Four pairs of rows are enough to clear most: nothing in them repeats, and they have many colours."""
    if pixels[0].size < 1 << 8 or len(pixels) < 16:
        return False
    rows = np.arange(1, 8, 2) * len(pixels) // 8
    sample = np.ascontiguousarray(pixels[rows])
    down = sample - pixels[rows - 1]
    has_colours = pixels.shape[2] == 1 or _share_of_distinct(sample, 3) * sample.size / 3 > _MOST_COLOURS
    return has_colours and _share_of_distinct(np.ascontiguousarray(down[:, 1:] - down[:, :-1]), 8) > _CLEAR_SHARE


def _is_repetitive(rows: Array) -> bool:
    return len(zlib.compress(rows.tobytes(), 1)) < _MOST_SHARE * rows.size + 16


def _looks_drawn(pixels: Array) -> bool:
    """From pairs of rows."""
    if _is_plainly_a_photo(pixels):
        return False
    count = max(1, min(len(pixels) // 2, _SAMPLED_VALUES // pixels[0].size))
    rows = (np.arange(count) * 2 + 1) * len(pixels) // (2 * count)
    sample, slopes = pixels[rows], np.diff(pixels[rows] - pixels[rows - 1], axis=1)
    if _is_repetitive(sample) or _is_repetitive(slopes):
        return True
    is_large_colour = pixels.shape[2] == 3 and sample.size > 48 * _MOST_COLOURS
    return is_large_colour and Image.fromarray(sample).getcolors(_MOST_COLOURS) is not None


def may_be_drawing(modality: Modality, signal: Signal, has_classes: bool = False) -> bool:
    values = signal.values
    is_plain = modality.is_picture and values.dtype == np.uint8 and len(values) == 1 and values.ndim == 4
    return (
        is_plain
        and 1 < min(signal.grid) <= max(signal.grid) <= _LONGEST_SIDE
        and (has_classes or _looks_drawn(values[0]))
    )


def as_webp(signal: Signal, to_beat: float, effort: int, is_exact: bool) -> bytes | None:
    """The file, if it has at most `to_beat` bytes. Unless it `is_exact`, colour that alpha hides may change."""
    if not features.check("webp"):
        return None
    side, pixels = dict(signal.side), signal.values[0]
    if side.pop(INDICES, None):  # these are the colours
        del side["palette"]
    if "alpha" in side:
        pixels = np.dstack([pixels, np.frombuffer(side.pop("alpha"), np.uint8).reshape(signal.grid)])
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    header = Header(b"", WEBP, 0, (1, *pixels.shape), "uint8", modality="image")

    def file(method: int, quality: int) -> bytes:
        image.save(buffer := io.BytesIO(), "WEBP", lossless=True, exact=is_exact, method=method, quality=quality)
        return pack(header, pack_side(side), [buffer.getvalue()[_RIFF_BYTES:]], oldest=oldest_version(side))

    files = [file(1, 25)]
    if len(files[0]) <= _MOST_GAIN * to_beat:
        files += [file(4, 80), file(6, 80), file(4, 100)]
    if effort >= _SLOWEST_FROM_EFFORT and min(map(len, files)) <= 1.5 * to_beat:
        files.append(file(6, 100))
    return best if len(best := min(files, key=len)) <= to_beat else None
