"""Where training items come from: files, a torch Dataset, or signals in memory. DataLoader workers read them."""

import contextlib
import itertools
import multiprocessing
import os
import pickle
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from mscn_fast.errors import InputError, holding_warnings, warn
from mscn_fast.signals import Modality, Signal
from mscn_fast.signals.elements import channels_last, content_of
from mscn_fast.signals.modality import as_signal

MOST_STREAMED_BYTES = 4 << 30
_MOST_WORKERS, _FEWEST_FOR_WORKERS = 4, 8
_BYTES_A_MESSAGE = 1 << 20
_BYTES_AN_ITEM = 512  # of Python's own objects


class Reading(NamedTuple):
    """One source's items, or why it has none. Warnings travel along, because a worker's would be lost."""

    items: list[Signal]
    notes: list[str]
    error: str = ""


def bytes_of(items: Iterable[Signal]) -> int:
    return sum(item.values.nbytes + _BYTES_AN_ITEM for item in items)


class _Spool(Sequence[Any]):
    """An IterableDataset's elements in a temporary file, because training needs them again and in any order."""

    def __init__(self, elements: Iterable[Any]) -> None:
        self._file, self._edges = tempfile.TemporaryFile(), [0]  # noqa: SIM115
        for element in elements:
            content = content_of(element)
            self._file.write(pickle.dumps(content.detach().cpu().clone() if isinstance(content, Tensor) else content))
            self._edges.append(self._file.tell())
            if self._edges[-1] > MOST_STREAMED_BYTES:
                warn(f"training on the stream's first {len(self):,} elements")
                break
        self._file.flush()

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __getitem__(self, index: Any) -> Any:
        start, end = self._edges[index], self._edges[index + 1]
        return pickle.loads(os.pread(self._file.fileno(), end - start, start))

    def __del__(self) -> None:
        self._file.close()


def indexable(data: Any) -> Any:
    """A path, or something with a length and an index."""
    if isinstance(data, str | os.PathLike):
        return Path(data)
    is_indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if is_indexed and not isinstance(data, IterableDataset):
        return data
    if not isinstance(data, Iterable):
        raise InputError(f"the data must be a path, signals, or a Dataset with a length, not {type(data).__name__}")
    return _Spool(data)


def _as_it_is(readings: list[Reading]) -> list[Reading]:
    return readings


def _end_with_parent(worker: int) -> None:
    """torch's own check does not free a worker that is waiting to send its last batch."""
    parent = multiprocessing.parent_process()

    def watch() -> None:
        while parent and os.getppid() == parent.pid:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Sources(Dataset[Reading]):
    """The files below a path, or the elements of something `indexable`."""

    def __init__(self, modality: Modality, data: Any) -> None:
        self.modality, self.path = modality, data if isinstance(data, Path) else None
        if self.path is not None and not self.path.exists():
            raise InputError(f"{self.path} does not exist")
        self._elements = data if self.path is None else modality.find(self.path)
        # Then holding every item costs nothing more.
        self.is_in_memory = len(self) == 1 or (
            isinstance(data, list | tuple) and all(isinstance(x, Signal) for x in data)
        )

    def __len__(self) -> int:
        return len(self._elements)

    def __getitem__(self, index: int) -> Reading:
        modality = self.modality
        with holding_warnings() as notes:
            try:
                content = channels_last(content_of(self._elements[index]), modality)
                signal = modality.prepare(as_signal(modality, content))
                modality.check(signal)
                items = modality.items(signal)
            except (InputError, OSError) as error:
                return Reading([], [], str(error).removeprefix(f"{self._elements[index]}: " if self.path else ""))
        return Reading(items, notes)

    def settings(self) -> dict[str, Any]:
        """Those of the first source that can be read. `each` reports the others."""
        for index in range(len(self)):
            with holding_warnings(), contextlib.suppress(InputError, OSError):
                content = channels_last(content_of(self._elements[index]), self.modality, any_count=True)
                if isinstance(content, Signal):
                    break
                return self.modality.settings_for(Path(content) if isinstance(content, str | os.PathLike) else content)
        return {}

    def read(self, batches: Iterable[Sequence[int]], workers: int = _MOST_WORKERS) -> Iterator[list[Reading]]:
        """Each worker holds one batch ahead."""
        if self.is_in_memory or len(self) < _FEWEST_FOR_WORKERS or multiprocessing.current_process().daemon:
            return ([self[index] for index in batch] for batch in batches)
        loader: Any = DataLoader(
            self,
            batch_sampler=batches,  # type: ignore[arg-type]
            num_workers=min(workers, _MOST_WORKERS, len(os.sched_getaffinity(0))),
            collate_fn=_as_it_is,
            prefetch_factor=1,
            worker_init_fn=_end_with_parent,
            multiprocessing_context="fork",  # which also serves classes that cannot be pickled
            generator=torch.Generator().manual_seed(0),
        )
        return iter(loader)

    def _checked(self, index: int, reading: Reading) -> list[Signal]:
        for note in reading.notes:
            warn(note)
        if reading.error:
            name = f"element {index}" if self.path is None else self._elements[index]
            if self.path in (None, name):
                raise InputError(f"{name}: {reading.error}")
            warn(f"left out {name}: {reading.error}")
        return reading.items

    def each(self) -> Iterator[list[Signal]]:
        """Every source's items, in order. In a folder, an unreadable file is reported and gives none."""
        found = False
        if len(self):
            first = self[0]
            at_once = max(1, min(64, _BYTES_A_MESSAGE // (bytes_of(first.items) or _BYTES_A_MESSAGE)))
            batches = [range(start, min(len(self), start + at_once)) for start in range(1, len(self), at_once)]
            for index, reading in enumerate(
                itertools.chain([first], itertools.chain.from_iterable(self.read(batches)))
            ):
                found |= bool(reading.items)
                yield self._checked(index, reading)
        if not found and self.path is None:
            raise InputError("there are no signals to train on")
        if not found:
            raise InputError(f"{self.path} holds no readable {self.modality.name} data")


def load_items(modality: Modality, path: Path) -> list[Signal]:
    """Every item under a path, in memory."""
    return [item for items in Sources(modality, path).each() for item in items]
