"""Codes -> signals: the network, the filter, and decoding at another scale."""

import functools
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.decoder.parsing import ParsedFile
from mscn_fast.codec.formats.container import Header, why_too_large
from mscn_fast.codec.model import Model
from mscn_fast.codec.quantisers.context import step_size
from mscn_fast.codec.tiles import Tile, TileBatch, join_patches, patch_counts, tiles_of
from mscn_fast.errors import ConfigError
from mscn_fast.meta.learner import Adapted
from mscn_fast.progress import tracked
from mscn_fast.signals import Signal
from mscn_fast.signals.resampling import resampled_bands

_FILTER_TILE = 48  # patches; with its halo, small enough for the activations to be reused memory
_EXACT_POINTS = 1 << 22


class _Canvas:
    """A patch model's outputs for whole items, before the filter, padded to whole patches."""

    def __init__(self, model: Model, header: Header) -> None:
        self.model, self.header, self.patch = model, header, model.config.signal.patch
        self.rows, self.columns = patch_counts(header.shape[1:-1], self.patch)
        shape = (header.shape[0], self.rows * self.patch, self.columns * self.patch, model.config.signal.channels)
        # Half precision is good to a sixteenth of an 8-bit level, and halves a huge image's memory.
        narrow = np.prod(shape[:-1]) > _EXACT_POINTS and model.modality.name == "image"
        self.raw = torch.empty(shape, dtype=torch.float16 if narrow else torch.float32)
        self.activity = torch.empty((len(self.raw), self.rows, self.columns), dtype=torch.float32)

    def paint(self, tiles: TileBatch, codes: Codes) -> None:
        model, tile = self.model, tiles.tile
        coords = model.modality.coordinates((self.patch, self.patch), {}).to(model.device)
        outputs = model.learner.outputs(model.space.unpack(codes), coords)
        outputs = outputs if codes.detail is None else outputs + codes.detail.to(outputs.device)
        self.raw[tiles.items, *tile.region(self.patch)] = join_patches(outputs, tile.rows, tile.columns, self.patch)
        if codes.activity is not None:
            self.activity[tiles.items, *tile.region()] = codes.activity

    def filtered(self, items: slice, tile: Tile) -> Tensor:
        network, device = self.model.filter, self.model.device
        if network is None or self.header.quantiser != "context":
            return self.raw[items, *tile.region(self.patch)].float()
        wide = tile.widened(network.halo, self.rows, self.columns)
        pixels = self.raw[items, *wide.region(self.patch)].to(device, torch.float32)
        steps = pixels.new_full((len(pixels),), step_size(self.header.setting))
        pixels = network.fused(pixels, steps, self.activity[items, *wide.region()].to(device))
        inner = tile._replace(
            first_row=tile.first_row - wide.first_row, first_column=tile.first_column - wide.first_column
        )
        return pixels[:, *inner.region(self.patch)].cpu()

    def finish(self, values: np.ndarray, convert: "functools.partial[np.ndarray] | None") -> None:
        """Fills [count, H, W, C] with the filtered pixels."""
        tiles = tiles_of(self.header.shape[1:-1], self.patch, _FILTER_TILE)
        for tile in tracked(tiles, lambda _: 1, len(tiles), (0.7, 1)):
            at_once = max(1, (_FILTER_TILE**2) // (tile.rows * tile.columns))
            for start in range(0, len(values), at_once):
                items = slice(start, start + at_once)
                target = values[items, *tile.region(self.patch)]
                unit = self.filtered(items, tile)[:, : target.shape[1], : target.shape[2]].nan_to_num_()
                target[...] = convert(unit) if convert else unit.numpy()


def _outputs(model: Model, adapted: Adapted, coords: Tensor) -> Tensor:
    return model.learner.outputs(adapted, coords.to(model.device)).cpu()


def synthesise(
    model: Model, parsed: ParsedFile, parts: Iterable[tuple[TileBatch, Codes]], scale: float = 1.0
) -> Signal:
    header, side, modality = parsed.header, parsed.side, model.modality
    count, *native, channels = header.shape
    dtype, grid = np.dtype(header.dtype), modality.scaled_grid(tuple(native), scale)
    if grid != tuple(native):
        if reason := why_too_large((count, *grid, channels)):
            raise ConfigError(f"the scale {scale:g} is too large: {reason}")
        side = modality.scaled_side(side, header.shape, dtype, grid)
    values = np.empty((count, *grid, channels), dtype)
    convert = functools.partial(modality.from_unit, dtype=dtype, channels=channels)
    if not model.config.signal.patch:
        for tiles, codes in parts:
            unit = modality.render(functools.partial(_outputs, model, model.space.unpack(codes)), grid, side)
            values[tiles.items] = convert(unit.nan_to_num())
        return modality.restore(Signal(values, side))
    canvas = _Canvas(model, header)
    for tiles, codes in parts:
        canvas.paint(tiles, codes)
    if grid == tuple(native):
        canvas.finish(values, convert)
        return modality.restore(Signal(values, side))
    filtered = torch.empty((count, *native, canvas.raw.shape[-1]), dtype=canvas.raw.dtype)
    canvas.finish(filtered.numpy(), None)
    if modality.name == "image":
        filtered.clamp_(0, 1)
    # Sampling the network between the pixels would add no detail, only grain, and seams at the patches' borders.
    for region, band in resampled_bands(filtered.numpy(), grid):
        values[region] = convert(torch.from_numpy(band).nan_to_num_())
    return modality.restore(Signal(values, side))
