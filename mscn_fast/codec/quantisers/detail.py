"""The escape for what no code can express, such as one-pixel colour edges in a drawing.

A patch has more values than latents. What its best code leaves over is kept as a few large cosine
coefficients, where they are worth their bits. Photos rarely have any, except at the finest steps.
"""

import functools
import math
import zlib

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.codes import Leftover
from mscn_fast.errors import FormatError

THRESHOLD = 1.2  # in steps: below it, a coefficient's dozen bits buy less error than they would elsewhere
_PRICE = 0.1  # squared steps a bit
_ENTRY = np.dtype([("gap", "<u4"), ("level", "<i2")])


@functools.cache
def _cosines(length: int) -> Tensor:
    """Orthonormal [frequency, position]."""
    with torch.inference_mode(False):
        steps = torch.arange(length, dtype=torch.float64)
        return torch.nn.functional.normalize(torch.cos(math.pi * steps[:, None] * (steps + 0.5) / length)).float()


def _transform(patches: Tensor, patch: int, inverse: bool) -> Tensor:
    """[n, patch * patch, C], along rows, columns and channels."""
    down, colour = (_cosines(length).to(patches.device) for length in (patch, patches.shape[-1]))
    down, across = (matrix.T if inverse else matrix for matrix in (down, torch.kron(down, colour)))
    return (down @ (patches.reshape(len(patches), patch, -1) @ across.T)).view(patches.shape)


def find_leftovers(residuals: Tensor, patch: int, tiles: int, finest_step: float) -> list[Leftover]:
    """residuals [tiles * patches, patch * patch, C] -> what any step down to the finest could keep."""
    found = []
    for coefficients in _transform(residuals, patch, inverse=False).view(tiles, -1):
        places = (coefficients.abs() > THRESHOLD * finest_step).nonzero().flatten()
        found.append(Leftover(places.int().cpu(), coefficients[places].cpu()))
    return found


def write_detail(leftover: Leftover, step: float) -> bytes:
    """Empty if nothing is worth keeping."""
    values = leftover.values.numpy() / step
    kept = np.abs(values) > THRESHOLD
    values, entries = values[kept], np.empty(kept.sum(), _ENTRY)
    entries["gap"] = np.diff(leftover.places.numpy()[kept], prepend=-1) - 1
    entries["level"] = np.rint(values).clip(-32767, 32767)
    # Byte planes: the high bytes are nearly all alike.
    stream = zlib.compress(entries.view(np.uint8).reshape(-1, _ENTRY.itemsize).T.tobytes(), wbits=-15)
    gain = (np.square(values) - np.square(values - entries["level"])).sum()
    return stream if gain > _PRICE * 8 * (len(stream) + 2) else b""


def read_detail(stream: bytes, step: float, patches: int, patch: int, channels: int) -> Tensor:
    """[patches, patch * patch, channels], to add to the network's outputs."""
    coefficients = np.zeros(patches * patch * patch * channels, np.float32)
    if stream:
        inflater = zlib.decompressobj(-15)
        try:
            planes = inflater.decompress(stream, _ENTRY.itemsize * len(coefficients) + 1)
        except zlib.error as error:
            raise FormatError(f"the file's detail is damaged: {error}") from None
        if not inflater.eof or inflater.unused_data or len(planes) % _ENTRY.itemsize:
            raise FormatError("the file's detail is damaged: it does not end where it should")
        entries = np.frombuffer(np.frombuffer(planes, np.uint8).reshape(_ENTRY.itemsize, -1).T.tobytes(), _ENTRY)
        places = (entries["gap"].astype(np.int64) + 1).cumsum() - 1
        if places.max(initial=0) >= len(coefficients):
            raise FormatError("the file's detail is damaged: it lies outside its tile")
        coefficients[places] = entries["level"] * step
    return _transform(torch.from_numpy(coefficients).view(patches, -1, channels), patch, inverse=True)
