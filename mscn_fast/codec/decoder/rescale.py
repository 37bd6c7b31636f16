"""A patch model's picture on a finer or a coarser grid."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.model import Model
from mscn_fast.codec.tiles import TileBatch

Block = tuple[tuple[slice, ...], Tensor]  # where in [count, H, W, C], and the unit values there

_SEAM, _RAMP = 0.5, 2.0  # pixels from a patch's border where the network has no say, and over which it gains all of it
_POINTS_AT_ONCE = 1 << 19


def shrink(filtered: Tensor, grid: Sequence[int]) -> Iterator[Block]:
    """Sampling the network sparsely would alias, so the full picture is averaged down."""
    for index, item in enumerate(filtered):
        planes = [
            functional.interpolate(plane[None, None].float(), tuple(grid), mode="bicubic", antialias=True)[0, 0]
            for plane in item.unbind(-1)
        ]
        yield (slice(index, index + 1),), torch.stack(planes, -1)[None]


class _Axis:
    """The output samples that fall in a run of patches, along one axis."""

    def __init__(self, first: int, count: int, patch: int, old: int, new: int) -> None:
        start, stop = (min(new, math.ceil(edge * patch * new / old - 0.5)) for edge in (first, first + count))
        self.span = slice(start, stop)
        self.places = (torch.arange(start, stop, dtype=torch.float64) + 0.5) * old / new  # in source pixels
        self.owner = (self.places // patch - first).long().clamp(0, count - 1)
        inside = (self.places - (self.owner + first) * patch).float()
        self.weight = ((torch.minimum(inside, patch - inside) - _SEAM) / _RAMP).clamp(0, 1)
        self.slot = torch.arange(len(inside)) - torch.searchsorted(self.owner, self.owner)
        self.local = torch.zeros(count, int(self.slot.max()) + 1 if len(inside) else 0, dtype=torch.float32)
        self.local[self.owner, self.slot] = inside / patch


def _bicubic(picture: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """[H, W, C] at these places, in pixels from its corner."""
    top, left = (max(0, int(places[0]) - 3) for places in (down, across))
    crop = picture[top : int(down[-1]) + 4, left : int(across[-1]) + 4].float()
    x, y = ((across - left) * 2 / crop.shape[1] - 1).float(), ((down - top) * 2 / crop.shape[0] - 1).float()
    places = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1)[None]
    return functional.grid_sample(crop.permute(2, 0, 1)[None], places, "bicubic", "border", False)[0].permute(1, 2, 0)


def _sample_network(model: Model, codes: Codes, down: _Axis, across: _Axis) -> Tensor:
    """One row of patches at the axes' places: [H, W, C]."""
    low, high = model.config.signal.coordinate_range
    y, x = torch.broadcast_tensors(down.local[:, :, None], across.local[:, None, :])
    coords = (low + (high - low) * torch.stack([y, x], -1)).flatten(1, 2).to(model.device)
    shared = bool((coords - coords[0]).abs().max() < 1e-6)  # at whole-number scales
    outputs = model.learner.outputs(model.space.unpack(codes), coords[0] if shared else coords).cpu()
    return outputs.unflatten(1, y.shape[1:])[across.owner[None], down.slot[:, None], across.slot[None]]


def enlarge(
    model: Model, parts: Sequence[tuple[TileBatch, Codes]], raw: Tensor, filtered: Tensor, grid: Sequence[int]
) -> Iterator[Block]:
    """The network's own values between the pixels, plus the filter's interpolated change.

    Neighbouring networks disagree at their border, so there the picture fades to plain interpolation.
    """
    patch, (height, width) = model.config.signal.patch, filtered.shape[1:3]
    at_once = max(1, int(_POINTS_AT_ONCE / (patch**2 * grid[0] * grid[1] / (height * width))))
    for tiles, codes in parts:
        tile = tiles.tile
        for index, item in enumerate(range(tiles.items.start, tiles.items.stop)):
            for row in range(tile.rows):
                down = _Axis(tile.first_row + row, 1, patch, height, grid[0])
                for start in range(0, tile.columns, at_once):
                    across = _Axis(tile.first_column + start, min(at_once, tile.columns - start), patch, width, grid[1])
                    if not len(down.places) or not len(across.places):
                        continue
                    own = codes.select((index, row, slice(start, start + at_once)))
                    detail = _sample_network(model, own, down, across) - _bicubic(raw[item], down.places, across.places)
                    smooth = _bicubic(filtered[item], down.places, across.places)
                    weight = (down.weight[:, None] * across.weight)[..., None]
                    yield (slice(item, item + 1), down.span, across.span), (smooth + weight * detail)[None]
