"""Codes -> signals: the network, the filter, and decoding at another scale."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.analysis import Piece, pieces_of
from mscn_fast.codec.codes import Codes
from mscn_fast.codec.container import Container, Header, size_objection
from mscn_fast.codec.context import step_size
from mscn_fast.codec.detail import read_detail
from mscn_fast.codec.model import Model
from mscn_fast.codec.rescale import enlarge, shrink
from mscn_fast.codec.tiles import Tile, join_patches, patch_counts, tiles_of
from mscn_fast.codec.transfer import batches, points_at_once
from mscn_fast.errors import ConfigError, FormatError
from mscn_fast.signals import Signal
from mscn_fast.signals.modality import Side

_FILTER_TILE = 48  # patches; with its halo, small enough for the activations to be reused memory
_EXACT_POINTS = 1 << 22


class Coded(NamedTuple):
    """A file, checked against its model and split into streams."""

    header: Header
    side: Side
    parts: list[tuple[Piece, list[bytes]]]

    @classmethod
    def open(cls, container: Container, model: Model) -> "Coded":
        header, signal = container.header, model.config.signal
        if header.quantiser not in model.coders:
            raise FormatError(f"the file uses the {header.quantiser} quantiser, which its model does not have")
        if len(header.shape) != signal.dimensions + 2 or header.shape[-1] not in model.modality.channel_counts:
            raise FormatError(f"the file's shape {list(header.shape)} does not suit its model")
        if header.detail and not (header.quantiser == "context" and signal.patch):
            raise FormatError("the file has detail streams, which need the context quantiser and patches")
        each = model.coders[header.quantiser].streams_a_tile + header.detail
        rows, columns = patch_counts(header.shape[1:-1], signal.patch)
        if objection := size_objection((header.shape[0], rows * columns, model.space.size)):
            raise FormatError(f"the file is refused: as codes, {objection}")
        streams = container.streams(header.shape[0] * each * len(tiles_of(header.shape[1:-1], signal.patch)))
        parts, start = [], 0
        for piece in pieces_of(0, header.shape, model.space, points_at_once(model.device)):
            parts.append((piece, streams[start : start + piece.length * each]))
            start += piece.length * each
        return cls(header, container.side(), parts)

    def codes(self, model: Model) -> Iterable[tuple[Piece, Codes]]:
        header, signal = self.header, model.config.signal
        for piece, streams in self.parts:
            rows, columns = piece.tile.rows, piece.tile.columns
            codes = model.coders[header.quantiser].read(streams[:: 1 + header.detail], header.setting, rows, columns)
            if header.detail and any(streams[1::2]):
                layout = step_size(header.setting), rows * columns, signal.patch, signal.channels
                codes = codes._replace(detail=torch.cat([read_detail(stream, *layout) for stream in streams[1::2]]))
            yield piece, codes


class _Canvas:
    """A patch model's outputs for whole items, before the filter, padded to whole patches."""

    def __init__(self, model: Model, header: Header, keep_codes: bool) -> None:
        self.model, self.header, self.patch = model, header, model.config.signal.patch
        self.rows, self.columns = patch_counts(header.shape[1:-1], self.patch)
        shape = (header.shape[0], self.rows * self.patch, self.columns * self.patch, model.config.signal.channels)
        # Half precision is good to a sixteenth of an 8-bit level, and halves a huge image's memory.
        narrow = np.prod(shape[:-1]) > _EXACT_POINTS and model.modality.name == "image"
        self.raw = torch.empty(shape, dtype=torch.float16 if narrow else torch.float32)
        self.activity = torch.empty((len(self.raw), self.rows, self.columns), dtype=torch.float32)
        self.codes: list[tuple[Piece, Codes]] | None = [] if keep_codes else None
        self.network_only = torch.empty_like(self.raw) if keep_codes and header.detail else self.raw

    def paint(self, piece: Piece, codes: Codes) -> None:
        model, tile = self.model, piece.tile
        coords = model.modality.coordinates((self.patch, self.patch), {}).to(model.device)
        outputs = model.learner.outputs(model.space.unpack(codes), coords)
        region = piece.items, *tile.region(self.patch)
        if self.network_only is not self.raw:
            self.network_only[region] = join_patches(outputs, tile.rows, tile.columns, self.patch)
        outputs = outputs if codes.detail is None else outputs + codes.detail.to(outputs.device)
        self.raw[region] = join_patches(outputs, tile.rows, tile.columns, self.patch)
        if codes.activity is not None:
            self.activity[piece.items, *tile.region()] = codes.activity
        if self.codes is not None:
            self.codes.append((piece, codes._replace(detail=None)))

    def filtered(self, items: slice, tile: Tile) -> Tensor:
        network, device = self.model.filter, self.model.device
        if network is None or self.header.quantiser != "context":
            return self.raw[items, *tile.region(self.patch)].float()
        wide = tile.widened(network.halo, self.rows, self.columns)
        pixels = self.raw[items, *wide.region(self.patch)].to(device, torch.float32)
        steps = pixels.new_full((len(pixels),), step_size(self.header.setting))
        pixels = network(pixels, steps, self.activity[items, *wide.region()].to(device))
        inner = tile._replace(top=tile.top - wide.top, left=tile.left - wide.left)
        return pixels[:, *inner.region(self.patch)].cpu()

    def finish(self, values: np.ndarray, convert: "functools.partial[np.ndarray] | None") -> None:
        """Fills [count, H, W, C] with the filtered pixels."""
        for tile in tiles_of(self.header.shape[1:-1], self.patch, _FILTER_TILE):
            at_once = max(1, (_FILTER_TILE**2) // (tile.rows * tile.columns))
            for start in range(0, len(values), at_once):
                items = slice(start, start + at_once)
                target = values[items, *tile.region(self.patch)]
                unit = self.filtered(items, tile)[:, : target.shape[1], : target.shape[2]].nan_to_num_()
                target[...] = convert(unit) if convert else unit.numpy()


def synthesise(model: Model, coded: Coded, parts: Iterable[tuple[Piece, Codes]], scale: float = 1.0) -> Signal:
    header, side, modality = coded.header, coded.side, model.modality
    count, *native, channels = header.shape
    dtype, grid = np.dtype(header.dtype), modality.scaled_grid(tuple(native), scale)
    if grid != tuple(native):
        if objection := size_objection((count, *grid, channels)):
            raise ConfigError(f"the scale {scale:g} is too large: {objection}")
        side = modality.scaled_side(side, header.shape, dtype, grid)
    values = np.empty((count, *grid, channels), dtype)
    convert = functools.partial(modality.from_unit, dtype=dtype, channels=channels)
    if not model.config.signal.patch:
        for piece, codes in parts:
            adapted = model.space.unpack(codes)
            unit = modality.render(lambda at: model.learner.outputs(adapted, at.to(model.device)).cpu(), grid, side)  # noqa: B023
            values[piece.items] = convert(unit.nan_to_num())
        return modality.restore(Signal(values, side))
    canvas = _Canvas(model, header, keep_codes=scale > 1)
    for piece, codes in parts:
        canvas.paint(piece, codes)
    if grid == tuple(native):
        canvas.finish(values, convert)
        return modality.restore(Signal(values, side))
    filtered = torch.empty((count, *native, canvas.raw.shape[-1]), dtype=canvas.raw.dtype)
    canvas.finish(filtered.numpy(), None)
    blocks = (
        shrink(filtered, grid)
        if canvas.codes is None
        else enlarge(model, canvas.codes, canvas.network_only, filtered, grid)
    )
    for region, unit in blocks:
        values[region] = convert(unit.nan_to_num())
    return modality.restore(Signal(values, side))


def merged(files: Sequence[Coded], model: Model) -> list[tuple[Coded, list[Coded]]]:
    """Neighbouring small files that differ only in their streams, as stacks that decode in one pass."""
    stacks = []
    start = 0
    while start < len(files):
        first, end = files[start], start + 1
        if len(first.parts) == 1 and first.header.shape[0] == 1 and not first.side:
            while end < len(files) and files[end].header == first.header and not files[end].side:
                end += 1
        for group in batches(files[start:end], lambda file: file.parts[0][0].weight, points_at_once(model.device)):
            stacks.append((_stacked(group) if len(group) > 1 else group[0], group))
        start = end
    return stacks


def _stacked(files: Sequence[Coded]) -> Coded:
    header, piece = files[0].header, files[0].parts[0][0]
    header = replace(header, shape=(len(files), *header.shape[1:]))
    streams = [stream for file in files for stream in file.parts[0][1]]
    return Coded(header, {}, [(piece._replace(items=slice(0, len(files))), streams)])
