"""A data set of any size: what one pass over it shows, its held-out part, and a bounded pool of items to draw from."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from mscn_fast.errors import InputError
from mscn_fast.signals import Signal
from mscn_fast.training.data.sources import Reading, Sources, bytes_of

POOL_BYTES = 96 << 20
_SHARDS_A_POOL = 6
_DRAWS_A_VALUE = 4  # before its shard leaves; fewer, and reading would take the time of training
_MOST_HELD_OUT = 256  # of the items that are held out, those that training is judged on


def is_held_out(index: int, holdout: float) -> bool:
    """With holdout = 1/n, the last item of every n is."""
    every = round(1 / holdout) if holdout else 0
    return bool(every) and index % every == every - 1


def split_items(items: Sequence[Signal], holdout: float) -> tuple[list[Signal], list[Signal]]:
    """(training, validation)."""
    parts: tuple[list[Signal], list[Signal]] = [], []
    for index, item in enumerate(items):
        parts[is_held_out(index, holdout)].append(item)
    return parts


class Corpus:
    """Reads every source once. It keeps the items only while they fit the pool."""

    def __init__(self, sources: Sources) -> None:
        self.sources, self.source_bytes, self.first_items = sources, list[int](), [0]
        self.grids: set[tuple[int, ...]] = set()
        self.quantities: set[tuple[str, str]] = set()
        self.extent = list[tuple[float, float]]()
        self._item_values, self._ranges = list[int](), list[tuple[float, float]]()
        kept, kept_bytes = list[Signal](), 0
        for items in sources.each():
            self.source_bytes.append(bytes_of(items))
            self.first_items.append(self.first_items[-1] + len(items))
            self._item_values += [item.values.size for item in items]
            self.grids |= {item.grid for item in items}
            self.quantities |= {sources.modality.quantity(item) for item in items[:1]}
            for item in items[:1]:
                self._widen(sources.modality.extent(item))
            kept += items
            kept_bytes += self.source_bytes[-1]
            if kept_bytes > POOL_BYTES // (_SHARDS_A_POOL if self._ranges else 1) and not sources.is_in_memory:
                self._ranges.append(sources.modality.value_range(kept))
                kept, kept_bytes = [], 0
        if self._ranges and kept:
            self._ranges.append(sources.modality.value_range(kept))
        self.items = None if self._ranges else kept

    def _widen(self, extent: list[tuple[float, float]]) -> None:
        known = self.extent or extent
        if len(known) != len(extent):
            raise InputError(f"some signals' points have {len(known)} coordinates, and others' have {len(extent)}")
        self.extent = [(min(one[0], other[0]), max(one[1], other[1])) for one, other in zip(known, extent, strict=True)]

    def __len__(self) -> int:
        return self.first_items[-1]

    def training_size(self, holdout: float) -> list[int]:
        """The numbers of items and of values."""
        sizes = [size for index, size in enumerate(self._item_values) if not is_held_out(index, holdout)]
        return [len(sizes), sum(sizes)]

    def value_range(self, holdout: float) -> tuple[float, float]:
        if self.items is not None:
            return self.sources.modality.value_range(split_items(self.items, holdout)[0])
        return min(low for low, _ in self._ranges), max(high for _, high in self._ranges)

    def numbered(self, source: int, reading: Reading) -> Iterator[tuple[int, Signal]]:
        return enumerate(reading.items, self.first_items[source])

    def held_out(self, holdout: float) -> list[Signal]:
        """A bounded number of them, from all over the data."""
        indices = [index for index in range(len(self)) if is_held_out(index, holdout)]
        indices = np.random.default_rng(0).permutation(indices)[:_MOST_HELD_OUT].tolist()
        if self.items is not None:
            return [self.items[index] for index in indices]
        owners, found = np.searchsorted(self.first_items, indices, "right") - 1, list[Signal]()
        for source in dict.fromkeys(owners.tolist()):
            own = [item for index, item in self.numbered(source, self.sources[source]) if index in indices]
            found += [Signal(item.values.copy(), item.side) for item in own]  # a view would hold the whole file
            if bytes_of(found) > POOL_BYTES // _SHARDS_A_POOL:
                break
        return found


class Pool:
    """The training items that are in memory. Shards take turns, in an order that depends only on the values drawn."""

    def __init__(self, corpus: Corpus, holdout: float, seed: int) -> None:
        self._corpus, self._holdout = corpus, holdout
        self._items = [] if corpus.items is None else split_items(corpus.items, holdout)[0]
        self._shards, self._coming = [list[int]()], iter(list[list[Reading]]())
        self._resident = deque[dict[int, Signal]]()
        self._first = self._end = 0  # the turns of the resident shards
        shard_bytes = 0
        for source in np.random.default_rng(seed).permutation(len(corpus.source_bytes)).tolist():
            if shard_bytes >= POOL_BYTES // _SHARDS_A_POOL:
                self._shards.append([])
                shard_bytes = 0
            if corpus.source_bytes[source]:
                self._shards[-1].append(source)
                shard_bytes += corpus.source_bytes[source]
        self._values_a_turn = _DRAWS_A_VALUE * corpus.training_size(holdout)[1] // len(self._shards)
        self._size = max(1, POOL_BYTES * len(self._shards) // sum(corpus.source_bytes))

    def _read_next(self) -> dict[int, Signal]:
        shard = self._shards[self._end % len(self._shards)]
        self._end += 1
        numbered = itertools.chain.from_iterable(map(self._corpus.numbered, shard, next(self._coming)))
        return {index: item for index, item in numbered if not is_held_out(index, self._holdout)}

    def items(self, drawn: int) -> list[Signal]:
        """Once so many values have been drawn. The list stays the same object until it changes."""
        turn = drawn // max(1, self._values_a_turn)
        if self._corpus.items is not None or (self._items and turn == self._first):
            return self._items
        if not (self._items and self._first < turn <= self._end):
            shards = (self._shards[each % len(self._shards)] for each in itertools.count(turn))
            self._coming = self._corpus.sources.read(shards, max(1, torch.get_num_threads() // 2))
            self._resident.clear()
            self._first = self._end = turn
        self._items = []
        for _ in range(turn - self._first):
            self._resident.popleft()
        self._first = turn
        while len(self._resident) < self._size or not any(self._resident):
            if len(self._resident) > len(self._shards):
                raise InputError("the data can no longer be read")
            self._resident.append(self._read_next())
        self._items = [item for shard in self._resident for item in shard.values()]
        return self._items

    def numbers(self) -> list[int]:
        """The places in the corpus of what `items` gave last."""
        if self._corpus.items is None:
            return [index for shard in self._resident for index in shard]
        return [index for index in range(len(self._corpus)) if not is_held_out(index, self._holdout)]

    def close(self) -> None:
        """Ends the workers."""
        self._coming, self._items = iter(()), self._items if self._corpus.items is not None else []
