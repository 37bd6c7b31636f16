"""8-bit pictures cross to a GPU as bytes, and become floats only there."""

from typing import Any

import numpy as np

from mscn_fast.codec.tiles import Tile, cut_patches, patches_of
from mscn_fast.codec.transfer import joined_for
from mscn_fast.core.arrays import upload
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.signals import Modality
from mscn_fast.signals.images.modality import Images
from mscn_fast.signals.signal import Array

_SPREADING_ROUNDS = 32


def has_levels(modality: Modality, dtype: np.dtype[Any]) -> bool:
    """A subclass may convert in a way of its own."""
    return type(modality) is Images and dtype == np.uint8


def _filled(patches: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Patches share their points, so none can leave one out. A missing value takes after its neighbours instead."""
    if not (has_gaps := patches.sum((1, 2)).isnan()).any():
        return patches
    known = patches[has_gaps].mT
    guess = known.nanmean(2, keepdim=True).nan_to_num(0.5).expand_as(known).unflatten(2, grid)
    known, blur = known.unflatten(2, grid), getattr(torch.nn.functional, f"avg_pool{len(grid)}d")
    for _ in range(_SPREADING_ROUNDS * (grid[0] > 2)):
        guess = blur(guess.where(known.isnan(), known), 3, 1, 1, count_include_pad=False)
    patches[has_gaps] = guess.where(known.isnan(), known).flatten(2).mT
    return patches


def patches_on(modality: Modality, tiles: list[tuple[Array, Tile]], device: "torch.device") -> Tensor:
    """For values [B, *grid, C] with a tile of them each: all their patches in unit values, after one transfer."""
    patch, channels = modality.config.patch, tiles[0][0].shape[-1]
    if not all(has_levels(modality, own.dtype) and own.shape[-1] == channels for own, _ in tiles):
        joined = torch.cat([modality.to_unit(patches_of(own, patch, tile)) for own, tile in tiles])
        return upload(_filled(joined, modality.config.patch_grid), device)
    regions = [own[:, *tile.region(patch)] for own, tile in tiles]
    flat = [np.require(own, requirements=["C", "W"]).reshape(-1) for own in regions]
    moved = upload(torch.from_numpy(joined_for(device, flat) if flat[1:] else flat[0]), device).split([*map(len, flat)])
    patches = [cut_patches(own.view(region.shape), patch) for own, region in zip(moved, regions, strict=True)]
    unit: Tensor = (torch.cat(patches) if patches[1:] else patches[0]).float().div_(255)
    return unit.expand(*unit.shape[:-1], modality.config.channels)
