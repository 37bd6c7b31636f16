"""The escape for what no code can express, such as one-pixel colour edges in a drawing.

A patch has more values than latents. What its best code leaves over is kept as a few large cosine
coefficients, where they are worth their bits. Photos rarely have any, except at the finest steps.
"""

import functools
import itertools
import math
import zlib
from collections.abc import Iterable, Sequence

import numpy as np

from mscn_fast.codec.codes import Detail, Leftover
from mscn_fast.codec.transfer import download
from mscn_fast.core.arrays import Either, beside
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.core.wire import inflated
from mscn_fast.errors import FormatError
from mscn_fast.signals.signal import Array

THRESHOLD = 1.2  # in steps: below it, a coefficient's dozen bits buy less error than they would elsewhere
_PRICE = 0.1  # squared steps a bit
_ENTRY = np.dtype([("gap", "<u4"), ("level", "<i2")])


def _cosines(length: int) -> Array:
    """Orthonormal [frequency, position]."""
    waves: Array = np.cos(math.pi * np.arange(length)[:, None] * (np.arange(length) + 0.5) / length)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


@functools.cache
def _matrices(grid: tuple[int, ...], channels: int, device: "torch.device | None") -> list[Either]:
    """For a patch's first axis, and for its others and its channels together. Without a `device` they are NumPy's."""
    first, *others = map(_cosines, (*grid, channels))
    both = [x.astype(np.float32) for x in (first, functools.reduce(np.kron, others))]
    if device is None:
        return both
    with torch.inference_mode(False):
        return [torch.from_numpy(matrix).to(device) for matrix in both]


def _transform(patches: Either, grid: tuple[int, ...], inverse: bool) -> Either:
    """[n, points, C], along each axis of a patch's `grid` and its channels."""
    matrices = _matrices(grid, patches.shape[-1], patches.device if isinstance(patches, Tensor) else None)
    down, across = (matrix.T if inverse else matrix for matrix in matrices)
    return (down @ (patches.reshape(-1, grid[0], len(across)) @ across.T)).reshape(patches.shape)


def find_leftover(residuals: Tensor, grid: tuple[int, ...], finest_step: float) -> Leftover:
    """residuals [patches, points, C] -> what any step down to the finest could keep."""
    coefficients, least = _transform(residuals, grid, inverse=False).flatten(1), THRESHOLD * finest_step
    patches = (coefficients.amax(1).maximum(-coefficients.amin(1)) > least).nonzero()[:, 0]
    rows, columns = (coefficients[patches].abs() > least).nonzero().T
    places = patches[rows] * coefficients.shape[1] + columns
    return Leftover(*(each.numpy() for each in download(places, coefficients.flatten()[places])()))


def write_details(leftover: Leftover, step: float, grids: int, size: int, slack: float = 1.0) -> list[bytes]:
    """A stream for each of the grids, which have `size` values. It is empty if nothing is worth keeping.

    An error counts as `slack` times smaller than it is.
    """
    kept = np.abs(leftover.values / step) > THRESHOLD * slack
    leftover, streams = Leftover(leftover.places[kept], leftover.values[kept]), [b""] * grids
    for grid in np.unique(leftover.places // size).tolist():
        streams[grid] = _write(leftover.part(grid * size, (grid + 1) * size), step)
    return streams


def _write(leftover: Leftover, step: float) -> bytes:
    values, entries = leftover.values / step, np.empty(len(leftover.values), _ENTRY)
    entries["gap"] = np.diff(leftover.places, prepend=-1) - 1
    entries["level"] = np.rint(values).clip(-32767, 32767)
    # Byte planes: the high bytes are nearly all alike.
    stream = zlib.compress(entries.view(np.uint8).reshape(-1, _ENTRY.itemsize).T.tobytes(), wbits=-15)
    gain = (np.square(values) - np.square(values - entries["level"])).sum()
    return stream if gain > _PRICE * 8 * (len(stream) + 2) else b""


def _read(stream: bytes, step: float, first: int, size: int) -> Leftover:
    if len(planes := inflated(stream, _ENTRY.itemsize * size)) % _ENTRY.itemsize:
        raise FormatError("the file's detail is damaged: it does not end where it should")
    entries = np.frombuffer(np.frombuffer(planes, np.uint8).reshape(_ENTRY.itemsize, -1).T.tobytes(), _ENTRY)
    places = (entries["gap"].astype(np.int64) + 1).cumsum() - 1
    if places.max(initial=0) >= size:
        raise FormatError("the file's detail is damaged: it lies outside its tile")
    return Leftover(first + places, entries["level"] * step)


def read_details(streams: Sequence[bytes], steps: Iterable[float], size: int) -> Leftover | None:
    """Of grids with `size` values each."""
    each = enumerate(zip(streams, steps, strict=True))
    found = [_read(stream, step, grid * size, size) for grid, (stream, step) in each if stream]
    return Leftover(*map(np.concatenate, zip(*found, strict=True))) if found else None


def as_details(
    stored: Sequence[Leftover | None], patch: tuple[int, ...], channels: int, like: Either
) -> list[Detail | None]:
    """All of them cross to the device of `like` together."""
    size, places, coefficients = math.prod(patch) * channels, [], []
    for own in filter(None, stored):
        patches, rows = np.unique(own.places // size, return_inverse=True)
        places.append(patches)
        coefficients.append(np.zeros((len(patches), size), np.float32))
        coefficients[-1][rows, own.places % size] = own.values
    if not places:
        return [None] * len(stored)
    chosen, joined = (beside(np.concatenate(each), like) for each in (places, coefficients))
    pixels = _transform(joined.reshape(-1, math.prod(patch), channels), patch, inverse=True)
    spans = itertools.pairwise(itertools.accumulate(map(len, places), initial=0))
    details = (Detail(chosen[start:end], pixels[start:end]) for start, end in spans)
    return [own and next(details) for own in stored]
