"""Signals of one size go through the encoder as the items of one, so that each costs little Python."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.tiles import TileBatch
from mscn_fast.codec.transfer import joined_for
from mscn_fast.signals import Modality, Signal

Parts = Sequence[tuple[TileBatch, Codes]]


class Stacks:
    def __init__(self, modality: Modality, signals: Sequence[Signal], device: torch.device) -> None:
        has_items, places = modality.keeps_default("fitting_task"), dict[Hashable, list[int]]()
        for place, signal in enumerate(signals):
            # Side data may steer a whole signal's coordinates.
            kind = signal.values.shape, signal.values.dtype, modality.config.patch or tuple(signal.side.items())
            places.setdefault(kind if has_items and len(signal.values) == 1 else place, []).append(place)
        self._places = list(places.values())
        self.signals = [
            replace(signals[own[0]], values=joined_for(device, [signals[place].values for place in own]))
            if own[1:]
            else signals[own[0]]
            for own in self._places
        ]

    def owners(self, tiles: TileBatch) -> list[int]:
        """The given signal that each of these items of a stack belongs to."""
        places = self._places[tiles.signal]
        return places[tiles.items] if places[1:] else places * tiles.item_count

    def taken_apart(self, parts: Parts, values_a_patch: int) -> list[Parts]:
        """The stacks' parts -> those of each signal that was given."""
        shares = defaultdict[int, list[tuple[TileBatch, Codes]]](list)
        for tiles, codes in parts:
            size, start = tiles.tile.rows * tiles.tile.columns * values_a_patch, 0
            for owner, items in itertools.groupby(self.owners(tiles)):
                end = start + len(list(items))
                own = tiles if len(self._places[tiles.signal]) == 1 else tiles._replace(items=slice(0, 1))
                leftover = codes.leftover and codes.leftover.part(start * size, end * size)
                shares[owner].append((own._replace(signal=owner), codes.grids(start, end)._replace(leftover=leftover)))
                start = end
        return [shares[place] for place in range(len(shares))]

    def shared_out(self, streams: list[list[bytes]], streams_a_tile: int) -> list[list[bytes]]:
        """The stacks' streams, tile by tile and item by item -> those of the signals that were given."""
        shares: dict[int, list[bytes]] = {}
        for places, own in zip(self._places, streams, strict=True):
            table = np.array(own, object).reshape(-1, len(places), streams_a_tile).swapaxes(0, 1)
            shares.update(zip(places, table.reshape(len(places), -1).tolist(), strict=True))
        return [shares[place] for place in range(len(shares))]
