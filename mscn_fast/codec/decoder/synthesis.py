"""Codes -> signals: the network, the filter, and decoding at another scale."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.decoder.parsing import ParsedFile
from mscn_fast.codec.for_decoding import Decoder
from mscn_fast.codec.formats.container import Header, why_too_large
from mscn_fast.codec.levels import has_levels
from mscn_fast.codec.tiles import Tile, TileBatch, patch_counts, put_patches, tiles_of
from mscn_fast.codec.transfer import download, points_a_batch, points_at_once
from mscn_fast.core.arrays import ON_HOST, Either, as_type, beside, is_on_gpu, made_finite, new_empty
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.core.progress import tracked
from mscn_fast.errors import ConfigError
from mscn_fast.ops.coding.filtering import EngineFilter, halo_of
from mscn_fast.signals import Signal
from mscn_fast.signals.images.modality import Images, as_pixels
from mscn_fast.signals.images.resampling import resampled_bands
from mscn_fast.signals.signal import Array, SideData

Parts = Iterable[tuple[TileBatch, Codes]]
ROUGH_SCALE = 0.25  # up to it, a picture is too small to show what the filter mends
_FILTER_TILE = 48  # patches; with its halo, small enough for the activations to be reused memory
_ADDED_BY_THE_HOST = {"alpha", "gaps", "palette", "peak"}  # side data
_EXACT_POINTS = 1 << 22
_NARROW_UNIT = 1 << 13  # in 16 bits, it is good to a 64th of an 8-bit level, and halves a huge image's memory


def needs_side(model: Decoder, scale: float, side: SideData) -> bool:
    """Whether a file's values may depend on its side data."""
    return bool(side) and not (type(model.modality) is Images and scale == 1 and _ADDED_BY_THE_HOST.isdisjoint(side))


def _store(target: Either, region: tuple[slice, ...], unit: Either) -> None:
    if target.itemsize == 2:
        unit = as_type((made_finite(unit).clip(-3, 3) * _NARROW_UNIT).round(), "int16")
    target[region] = beside(unit, target)


def _as_unit(stored: Either) -> Either:
    return as_type(stored, "float32") / _NARROW_UNIT if stored.itemsize == 2 else stored


def _patches(model: Decoder, codes: Codes) -> Either:
    outputs = model.network(codes)
    if codes.detail is not None:
        outputs[codes.detail.patches] += codes.detail.pixels
    return outputs


class _Canvas:
    """A patch model's outputs for whole items, before the filter, padded to whole patches."""

    def __init__(self, model: Decoder, header: Header, parts: Parts, filters: bool = True) -> None:
        self.model, self.header, self.patch = model, header, model.config.signal.patch
        self.filter = model.filter if filters and header.quantiser == "context" else None
        self.rows, self.columns = patch_counts(header.shape[1:-1], self.patch)
        shape = (header.shape[0], self.rows * self.patch, self.columns * self.patch, model.config.signal.channels)
        points = math.prod(shape[:-1])
        self.dtype = "int16" if points > _EXACT_POINTS and model.modality.is_picture else "float32"
        like = model.like if is_on_gpu(model.like) and points <= points_a_batch(model.device) else ON_HOST
        self.raw = new_empty(like, shape, self.dtype)
        self.activity = new_empty(like, (len(self.raw), self.rows, self.columns), "float32")
        self.steps = new_empty(like, (len(self.raw),), "float32")
        for tiles, codes in parts:
            self._paint(tiles, codes)

    def _paint(self, tiles: TileBatch, codes: Codes) -> None:
        outputs, tile = _patches(self.model, codes), tiles.tile
        cells = self.raw.reshape(len(self.raw), self.rows, self.patch, self.columns, -1).swapaxes(2, 3)
        _store(cells, (tiles.items, *tile.region()), outputs.reshape(-1, tile.rows, tile.columns, *cells.shape[3:]))
        if codes.activity is not None:
            self.activity[tiles.items, *tile.region()] = beside(codes.activity, self.activity)
            self.steps[tiles.items] = beside(codes.steps, self.steps)

    def _filtered(self, items: slice, tile: Tile, *dtype: str) -> Either:
        if self.filter is None:
            return _as_unit(self.raw[items, *tile.region(self.patch)])
        like, halo = self.model.like, halo_of(self.model.config.coding.filter_blocks, self.patch)
        wide = tile.widened(halo, self.rows, self.columns)
        pixels = _as_unit(beside(self.raw[items, *wide.region(self.patch)], like))
        hints = beside(self.steps[items], like), beside(self.activity[items, *wide.region()], like)
        pixels = self.filter(pixels, *hints, *dtype)
        inner = tile._replace(
            first_row=tile.first_row - wide.first_row, first_column=tile.first_column - wide.first_column
        )
        return pixels[:, *inner.region(self.patch)]

    def regions(self, *dtype: str) -> Iterator[tuple[tuple[slice, ...], Either]]:
        """Places in [count, H, W], and the filtered pixels there. The engine's filter takes a `dtype` for them."""
        count, height, width, _ = self.header.shape
        tiles, device = tiles_of((height, width), self.patch, _FILTER_TILE), self.model.device
        patches = points_at_once(device) // self.patch**2 if device.type == "cuda" else _FILTER_TILE**2
        for tile in tracked(tiles, lambda _: 1, len(tiles), (0.7, 1)):
            at_once, (down, across) = max(1, patches // (tile.rows * tile.columns)), tile.region(self.patch)
            for start in range(0, count, at_once):
                items = slice(start, start + at_once)
                unit = self._filtered(items, tile, *dtype)[:, : height - down.start, : width - across.start]
                yield (items, down, across), unit if dtype else made_finite(unit)

    def levels(self) -> Either:
        """An 8-bit picture's values."""
        levels = new_empty(self.raw, self.header.shape, "uint8")
        if isinstance(self.filter, EngineFilter) and levels.shape[-1] == self.raw.shape[-1]:
            for region, own in self.regions("uint8"):
                levels[region] = own
        else:
            for region, unit in self.regions():
                levels[region] = beside(as_pixels(unit, 255, self.header.shape[-1]), levels)
        return levels


def _outputs(model: Decoder, codes: Codes, coords: Tensor) -> Tensor:
    outputs: Tensor = model.network(codes, coords.to(model.device))
    return outputs.cpu()


def _from_unit(model: Decoder, header: Header, unit: Either) -> Array:
    """A modality is owed a tensor. Our own for pictures does without."""
    own = beside(unit, ON_HOST)
    given = own if type(model.modality) is Images else torch.from_numpy(own)
    return model.modality.from_unit(given, np.dtype(header.dtype), header.shape[-1])


def synthesise(model: Decoder, parsed: ParsedFile, parts: Parts, scale: float = 1.0) -> Signal:
    header, side, modality = parsed.header, parsed.side, model.modality
    count, *native, channels = header.shape
    dtype, grid = np.dtype(header.dtype), modality.scaled_grid(tuple(native), scale)
    if grid != tuple(native):
        if reason := why_too_large((count, *grid, channels)):
            raise ConfigError(f"the scale {scale:g} is too large: {reason}")
        side = modality.scaled_side(side, header.shape, dtype, grid)
    values, convert = np.empty((count, *grid, channels), dtype), functools.partial(_from_unit, model, header)
    if not model.config.signal.patch:
        for tiles, codes in parts:
            unit = modality.render(functools.partial(_outputs, model, codes), grid, side)
            values[tiles.items] = convert(unit.nan_to_num())
        return modality.restore(Signal(values, side))
    if len(grid) != 2:  # only planes have a filter, and can be resampled
        if grid != tuple(native):
            raise ConfigError("a line or a volume in patches decodes only at scale 1")
        for tiles, codes in parts:
            patches = convert(made_finite(_patches(model, codes)))
            put_patches(values[tiles.items], model.config.signal.patch, tiles.tile, patches)
        return modality.restore(Signal(values, side))
    is_rough = modality.is_picture and scale <= ROUGH_SCALE
    canvas = _Canvas(model, header, parts, filters=not is_rough)
    if grid == tuple(native):
        for region, unit in canvas.regions():
            values[region] = convert(unit)
        return modality.restore(Signal(values, side))
    filtered = np.empty((count, *native, canvas.raw.shape[-1]), canvas.dtype)
    for region, unit in canvas.regions():
        _store(filtered, region, unit.clip(0, 1) if modality.is_picture else unit)
    # Sampling the network between the pixels would add no detail, only grain, and seams at the patches' borders.
    for rows, band in resampled_bands(filtered, grid, is_rough):
        values[rows] = convert(made_finite(band / _NARROW_UNIT if filtered.itemsize == 2 else band))
    return modality.restore(Signal(values, side))


def synthesise_together(
    model: Decoder, files: Sequence[tuple[ParsedFile, Parts]], scale: float, stays: bool = False
) -> list[Signal]:
    """8-bit pictures leave a GPU in one transfer. If it `stays`, one that the host has nothing to add to does not."""
    are_levels = all(has_levels(model.modality, np.dtype(parsed.header.dtype)) for parsed, _ in files)
    if not (are_levels and model.config.signal.patch and scale == 1):
        return [synthesise(model, parsed, parts, scale) for parsed, parts in files]
    pictures = [_Canvas(model, parsed.header, parts).levels() for parsed, parts in files]
    leaving = [
        is_on_gpu(picture) and not (stays and _ADDED_BY_THE_HOST.isdisjoint(parsed.side))
        for picture, (parsed, _) in zip(pictures, files, strict=True)
    ]
    if on_gpu := [picture.flatten() for picture in itertools.compress(pictures, leaving)]:
        shares = iter(download(torch.cat(on_gpu))()[0].split(list(map(len, on_gpu))))
        # Copies, so that the caller holds no pinned memory. torch makes them on all its threads.
        pictures = [
            next(shares).view(own.shape).clone().numpy() if leaves else own
            for own, leaves in zip(pictures, leaving, strict=True)
        ]
    signals = (Signal(picture, parsed.side) for picture, (parsed, _) in zip(pictures, files, strict=True))
    return list(map(model.modality.restore, signals))
