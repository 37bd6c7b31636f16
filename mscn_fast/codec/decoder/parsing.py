"""A file's container -> its codes."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.for_decoding import Decoder
from mscn_fast.codec.formats.container import Container, Header, why_too_large
from mscn_fast.codec.formats.side import read_side
from mscn_fast.codec.quantisers.detail import as_details, read_details
from mscn_fast.codec.quantisers.steps import step_size
from mscn_fast.codec.tiles import TileBatch, patch_counts, tile_batches, tiles_of
from mscn_fast.codec.transfer import batches, points_at_once
from mscn_fast.core.progress import tracked
from mscn_fast.errors import FormatError
from mscn_fast.ops.coding.operators import Stored
from mscn_fast.signals.signal import SideData


class ParsedFile(NamedTuple):
    """A file, checked against its model and split into streams."""

    header: Header
    side: SideData
    parts: list[tuple[TileBatch, list[bytes]]]
    settings: list[int]  # of each item, as are the tilts. They differ only in a stack of files
    tilts: list[int]

    @classmethod
    def open(cls, container: Container, model: Decoder, side: SideData | None = None, limit: int = 0) -> "ParsedFile":
        """Given `side` data takes the place of the file's own. A part has about `limit` points at most."""
        header, signal = container.header, model.config.signal
        if header.quantiser not in model.readers:
            raise FormatError(f"the file uses the {header.quantiser} quantiser, which its model does not have")
        if len(header.shape) != signal.dimensions + 2 or header.shape[-1] not in model.modality.channel_counts:
            raise FormatError(f"the file's shape {list(header.shape)} does not suit its model")
        if header.detail and not (header.quantiser == "context" and signal.patch):
            raise FormatError("the file has detail streams, which need the context quantiser and patches")
        if header.tilt and header.quantiser != "context":
            raise FormatError("the file has a tilt, which needs the context quantiser")
        each = model.readers[header.quantiser].streams_a_tile + header.detail
        rows, columns = patch_counts(header.shape[1:-1], signal.patch)
        if reason := why_too_large((header.shape[0], rows * columns, model.size)):
            raise FormatError(f"the file is refused: as codes, {reason}")
        streams = container.streams(header.shape[0] * each * len(tiles_of(header.shape[1:-1], signal.patch)))
        parts, start = [], 0
        for tiles in tile_batches(0, header.shape, signal.patch, model.slots, limit or points_at_once(model.device)):
            parts.append((tiles, streams[start : start + tiles.item_count * each]))
            start += tiles.item_count * each
        side, count = read_side(container) if side is None else side, header.shape[0]
        return cls(header, side, parts, [header.setting] * count, [header.tilt] * count)

    def codes(self, model: Decoder) -> Iterator[tuple[TileBatch, Codes]]:
        """A part at a time, so that a huge file's codes are never all in memory."""
        for part in tracked(self.parts, lambda _: 1, len(self.parts), (0, 0.7)):
            yield from codes_together([self._replace(parts=[part])], model)[0]


def codes_together(files: Sequence[ParsedFile], model: Decoder) -> list[list[tuple[TileBatch, Codes]]]:
    """Those of each file, from one call of each quantiser."""
    stored = defaultdict[str, list[Stored]](list)
    for header, _, parts, settings, tilts in files:
        for (_, items, tile, _), streams in parts:
            own = Stored(streams[:: 1 + header.detail], settings[items], tile.rows, tile.columns, tilts[items])
            stored[header.quantiser].append(own)
    read = {name: iter(model.readers[name].read(own)) for name, own in stored.items()}
    return with_details(files, [next(read[file.header.quantiser]) for file in files for _ in file.parts], model)


def with_details(
    files: Sequence[ParsedFile], codes: list[Codes], model: Decoder
) -> list[list[tuple[TileBatch, Codes]]]:
    """From the codes of all the files' parts in turn."""
    patch, channels = model.config.signal.patch_grid, model.config.signal.channels
    stored = [
        read_details(
            streams[1::2],
            map(step_size, settings[tiles.items]),
            tiles.tile.rows * tiles.tile.columns * math.prod(patch) * channels,
        )
        if header.detail
        else None
        for header, _, parts, settings, _ in files
        for tiles, streams in parts
    ]
    details = as_details(stored, patch, channels, model.like)
    whole = (own._replace(detail=detail) for own, detail in zip(codes, details, strict=True))
    return [[(tiles, next(whole)) for tiles, _ in file.parts] for file in files]


def stack_alike(
    files: Sequence[ParsedFile], limit: int, needs_side: Callable[[SideData], bool]
) -> list[tuple[ParsedFile, list[int]]]:
    """Joins small files of one size, so that each costs little Python. Gives each stack, and its files' places."""
    alike = defaultdict[Hashable, list[int]](list)
    for place, (header, side, parts, *_) in enumerate(files):
        kind = header.shape, header.dtype, header.quantiser, header.quantiser == "context" or header.setting
        alike[kind if len(parts) == header.shape[0] == 1 and not needs_side(side) else place].append(place)
    groups = (own for places in alike.values() for own in batches(places, lambda x: files[x].parts[0][0].points, limit))
    return [(_stacked([files[place] for place in own]) if own[1:] else files[own[0]], own) for own in groups]


def _stacked(files: Sequence[ParsedFile]) -> ParsedFile:
    header, tiles, detail = files[0].header, files[0].parts[0][0], any(file.header.detail for file in files)
    header = replace(header, shape=(len(files), *header.shape[1:]), detail=detail)
    streams = [x for file in files for x in (*file.parts[0][1], *[b""] * (detail and not file.header.detail))]
    settings, tilts = [file.header.setting for file in files], [file.header.tilt for file in files]
    return ParsedFile(header, {}, [(tiles._replace(items=slice(0, len(files))), streams)], settings, tilts)
