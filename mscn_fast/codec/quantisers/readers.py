"""Each quantiser's way from streams to codes. With NumPy's arrays for its tables, a reader needs no torch."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from mscn_fast.codec.codes import Basis, Codes
from mscn_fast.codec.quantisers.steps import step_sizes
from mscn_fast.core.arrays import Either, as_type, beside, library_of
from mscn_fast.errors import FormatError
from mscn_fast.ops.coding import lanes
from mscn_fast.ops.coding import operators as coding
from mscn_fast.ops.coding.operators import Grids, Stored
from mscn_fast.ops.coding.placement import context_suits_a_gpu

T = TypeVar("T")
BITS = range(3, 9)
Groups = dict[tuple[int, ...], list[int]]


def by_size(sizes: Iterable[tuple[int, ...]]) -> Groups:
    """The places of the parts that one call can take together."""
    places: Groups = {}
    for place, size in enumerate(sizes):
        places.setdefault(size, []).append(place)
    return places


class UniformReader:
    """A tile is one stream, after its pattern's stream if there are `slots` with gates of their own."""

    def __init__(self, tables: Mapping[str, Either], size: int, slots: int, clip: float, like: Either) -> None:
        self.tables, self.clip, self._size, self._slots = tables, clip, size, slots
        self.streams_a_tile = 2 if slots else 1
        expected: dict[str, tuple[int, ...]] = {"mean": (size,), "deviation": (size,)}
        expected |= {f"frequencies{bits}": (1, 1 << bits) for bits in BITS}
        expected |= {"pattern": (slots, 2)} if slots else {}
        for name, shape in expected.items():
            table, counts, library = tables[name], len(shape) == 2, library_of(tables[name])
            if table.shape != shape or table.dtype != (library.int32 if counts else library.float32):
                raise ValueError(f"the table {name} has the wrong shape or type")
            if counts and ((table < 1).any() or (table.sum(1) != coding.SLOTS).any()):
                raise ValueError(f"the table {name} is no distribution")
        self._moments = beside(tables["mean"], like), beside(tables["deviation"], like)

    def read(self, parts: Sequence[Stored]) -> list[Codes]:
        return [self._read(part.streams, part.settings[0], part.rows, part.columns) for part in parts]

    def _read(self, streams: Sequence[bytes], setting: int, rows: int, columns: int) -> Codes:
        if setting not in BITS:
            raise FormatError(f"the file is damaged: it claims {setting} bits a number")

        def symbols(own: Sequence[bytes], name: str, size: int) -> Either:
            read = [coding.read_static(stream, self.tables[name], rows * columns, size) for stream in own]
            return library_of(read[0]).concat(read)

        pattern = None
        if self._slots:
            pattern, streams = symbols(streams[::2], "pattern", self._slots) > 0, streams[1::2]
            if (pattern.sum(1) != self._size).any():
                raise FormatError("the file is damaged: a pattern opens the wrong number of gates")
        levels = beside(symbols(streams, f"frequencies{setting}", self._size), self._moments[0])
        numbers = coding.dequantise_uniform(levels, *self._moments, self.clip, setting)
        return Codes(numbers, pattern).shaped(len(streams), rows, columns)


class ContextReader:
    """It gives codes beside `like`. It reads on the host, or where the `device_tables` are if that is quicker."""

    streams_a_tile = 1

    def __init__(
        self,
        tables: coding.Tables,
        size: int,
        basis: Basis | None,
        like: Either,
        device_tables: coding.Tables | None = None,
    ) -> None:
        if tables["filters"].shape[1] != size:
            raise ValueError("the context tables do not match the code's size")
        self.basis, self._like, self._tables = basis, like, [tables, *([device_tables] if device_tables else [])]

    def _place_for(self, grids: int, rows: int, columns: int, lanes: int) -> int:
        """An index into `_tables`."""
        return int(len(self._tables) > 1 and context_suits_a_gpu(grids, rows, columns, lanes))

    def synthesise(self, grids: Grids) -> Codes:
        steps, activity = step_sizes(grids.steps), library_of(grids.symbols).count_nonzero(grids.symbols, -1)
        values, steps, activity = (beside(each, self._like) for each in (grids.values, steps, activity))
        numbers = as_type(values, "float32")
        numbers *= steps.reshape(-1, 1, 1, 1) / 16
        if self.basis is not None:
            numbers = self.basis.synthesise(numbers.reshape(-1, values.shape[-1])).reshape(values.shape)
        return Codes(numbers, activity=activity, steps=steps)

    def _shared_out(self, groups: Groups, joined: Sequence[Grids], counts: list[int]) -> list[Codes]:
        """Each group's grids -> each part's codes."""
        codes = {}
        for places, whole in zip(groups.values(), map(self.synthesise, joined), strict=True):
            for place, end in zip(places, itertools.accumulate(counts[place] for place in places), strict=True):
                codes[place] = whole.grids(end - counts[place], end)
        return [codes[place] for place in range(len(counts))]

    def _in_places(self, work: Callable[..., list[T]], jobs: list[Any], places: list[int]) -> list[T]:
        """work(tables, jobs) once for each place, with the results in the jobs' order."""
        done = {
            place: iter(work(self._tables[place], [job for job, own in zip(jobs, places, strict=True) if own == place]))
            for place in set(places)
        }
        return [next(done[place]) for place in places]

    def read(self, parts: Sequence[Stored]) -> list[Codes]:
        groups, stored = by_size((part.rows, part.columns) for part in parts), []
        for (rows, columns), places in groups.items():
            own = [parts[place] for place in places]
            streams, settings = [x for part in own for x in part.streams], [x for part in own for x in part.settings]
            tilts = [x for part in own for x in part.tilts or [0] * len(part.streams)]
            stored.append(Stored(streams, settings, rows, columns, tilts))
        where = [self._place_for(len(x.streams), x.rows, x.columns, lanes.fewest(x.streams)) for x in stored]
        joined = self._in_places(coding.read_context, stored, where)
        return self._shared_out(groups, joined, [len(part.streams) for part in parts])
