"""A whole NetCDF file -> an archive, a slab at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import IO, NamedTuple

import numpy as np

from mscn_fast.bounded.arrays import ends_of, warn_if_bound_exceeds, write_array
from mscn_fast.bounded.layout import Region
from mscn_fast.codec.decoder.network_slabs import NetworkSlabs
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.encoder.rate_control import warn_if_bpp_is_missed
from mscn_fast.codec.formats.archive import ArchiveWriter, Entry, Index, Method, pack_other_values, packed_index
from mscn_fast.codec.formats.priors import ModelPrior
from mscn_fast.core.progress import listening, tracked
from mscn_fast.core.wire import sized
from mscn_fast.errors import InputError, holding_warnings, warn
from mscn_fast.netcdf.conventions import Numbers, is_numeric
from mscn_fast.netcdf.roles import MapAxes, plane_of
from mscn_fast.netcdf.schema import Source, Variable, shape_of, slab_regions, slab_shape
from mscn_fast.signals import Signal
from mscn_fast.signals.fields.layout import as_items, gap_side

_RAGGED_VALUES = 1 << 16  # in a slab
_NETWORK_VALUES = 1 << 22


class Slab(NamedTuple):
    data: bytes
    max_error: float = 0.0


class Written(NamedTuple):
    size: int
    points: int  # of the chosen variables
    errors: list[tuple[str, float, str]]  # each one's name, the largest error that it reached, and its units


class _Dataset:
    def __init__(self, source: Source, chosen: list[Variable], file: IO[bytes]) -> None:
        self.source, self.chosen, self.writer = source, chosen, ArchiveWriter(file, source.schema)
        self.entries, self.model = list[Entry](), b""
        self._places = {each.path: place for place, each in enumerate(source.schema.variables)}
        self._done, self._total = 0, max(1, sum(variable.size for variable in source.schema.variables))

    def place(self, variable: Variable) -> int:
        return self._places[variable.path]

    def add(
        self,
        variable: Variable,
        method: Method,
        slab: tuple[int, ...],
        code: Callable[[Region], Slab],
        plane: MapAxes | None = None,
    ) -> None:
        sizes, reached, regions = [], 0.0, slab_regions(variable.shape, slab)
        span = self._done / self._total, (self._done + variable.size) / self._total
        for region in tracked(regions, lambda _: 1, len(regions), span):
            with listening(None):
                coded = code(region)
            sizes.append(self.writer.add(coded.data))
            reached = max(reached, coded.max_error)
        self._done += variable.size
        axes, lines = plane or ((), ())
        self.entries.append(
            Entry(self.place(variable), method, slab, sizes, reached, axes, tuple(map(self.place, lines)))
        )

    def add_bounded(self, variable: Variable, max_error: float, tables: ModelPrior) -> None:
        numbers, ends = Numbers(variable), list[float]()
        prior = tables.prior and tables.prior.for_packed(numbers.scale, numbers.offset)

        def code(region: Region) -> Slab:
            stored = self.source.stored(variable, region).view(numbers.dtype)
            is_marked = numbers.is_marked(stored)
            ends.extend(own := ends_of(stored, is_marked) if max_error else [])
            bound = numbers.stored_bound(max(map(abs, own), default=0), max_error)
            coded = write_array(stored, bound, prior, is_marked, numbers.markers, numbers.zero)
            self.model = tables.identity if coded.uses_prior else self.model
            return Slab(bytes([coded.uses_prior]) + coded.data, coded.max_error * abs(numbers.scale))

        self.add(variable, "bounded" if max_error else "exact", slab_shape(variable.shape), code)
        span = max(ends, default=0) - min(ends, default=0)
        warn_if_bound_exceeds(span * abs(numbers.scale), max_error, variable.label)

    def add_the_rest(self) -> None:
        def code(region: Region) -> Slab:
            return Slab(pack_other_values(variable, self.source.stored(variable, region)))

        chosen = {each.path for each in self.chosen}
        for variable in (each for each in self.source.schema.variables if each.path not in chosen):
            if is_numeric(variable):
                self.add_bounded(variable, 0.0, ModelPrior())
            else:
                most = _RAGGED_VALUES if variable.is_ragged else _NETWORK_VALUES // variable.dtype.itemsize + 1
                self.add(variable, "exact", slab_shape(variable.shape, most=most), code)

    def index(self, *coming: Entry) -> Index:
        return Index(self.source.schema, [*self.entries, *coming], list(map(self.place, self.chosen)), self.model)

    def finish(self) -> Written:
        self.writer.finish(self.index())
        reached = {entry.variable: entry.max_error for entry in self.entries}
        errors = [(each.label, reached[self.place(each)], each.text("units")) for each in self.chosen]
        return Written(self.writer.length, sum(variable.size for variable in self.chosen), errors)


def write_bounded(
    source: Source, chosen: list[Variable], max_error: float, tables: ModelPrior, file: IO[bytes]
) -> Written:
    if max_error and not chosen:
        warn("every variable seems to be a coordinate or ancillary, so all are kept exactly; name one as the variable")
    dataset = _Dataset(source, chosen, file)
    dataset.add_the_rest()
    for variable in chosen:
        dataset.add_bounded(variable, max_error, tables)
    return dataset.finish()


def _network_slab(slabs: NetworkSlabs, region: Region, encoder: Encoder, budget: float | None) -> Slab:
    """Missing values and infinities are stored exactly, and the others are kept between their own ends."""
    numbers = slabs.numbers
    stored = slabs.source.stored(slabs.variable, region).view(numbers.dtype)
    is_apart = numbers.is_marked(stored) | np.isinf(stored)
    present = stored[~is_apart]
    ends = np.array([present.min(), present.max()] if present.size else [0, 0], stored.dtype)
    head = ends.astype(ends.dtype.newbyteorder("<")).tobytes()
    head += b"".join(sized(write_array(each, 0).data) for each in (is_apart, stored[is_apart]))
    values = as_items(np.where(is_apart, np.nan, numbers.unpacked(stored)), slabs.plane)
    signal = Signal(values, gap_side(np.isnan(values), slabs.description))
    encoder.model.modality.check_match(signal)
    options = encoder.options
    if budget is not None:
        options = replace(options, bpp=8 * max(1e-3, budget - len(head)) / stored.size)
    [data] = Encoder(encoder.model, options, stores_side=False).encode([signal])
    decoded = slabs.decode(head + data, stored.shape)[~is_apart]
    return Slab(head + data, float(np.abs(numbers.unpacked(decoded) - numbers.unpacked(present)).max(initial=0)))


def _placeholders(dataset: _Dataset, shapes: list[tuple[int, ...]]) -> Iterator[Entry]:
    """Entries that are at least as long as the real ones will be."""
    random = np.random.default_rng(0)
    for variable, slab in zip(dataset.chosen, shapes, strict=True):
        sizes = random.integers(1 << 31, size=len(slab_regions(variable.shape, slab))).tolist()
        yield Entry(dataset.place(variable), "network", slab, sizes, random.random(), (98, 99), (126, 127))


def write_through_network(source: Source, chosen: list[Variable], encoder: Encoder, file: IO[bytes]) -> Written:
    if not chosen:
        raise InputError("the file has no variable with numbers, apart from coordinates")
    dataset, bpp = _Dataset(source, chosen, file), encoder.options.bpp
    coders = [
        NetworkSlabs(source, variable, plane_of(source.schema, variable), encoder.model.decoder) for variable in chosen
    ]
    shapes = [slab_shape(each.variable.shape, each.plane.axes, _NETWORK_VALUES) for each in coders]
    dataset.add_the_rest()
    dataset.model, points = encoder.model.identity, sum(variable.size for variable in chosen)
    overhead = dataset.writer.length + len(packed_index(dataset.index(*_placeholders(dataset, shapes)))) + 8

    def code(region: Region) -> Slab:
        if bpp is None:
            return _network_slab(slabs, region, encoder, None)
        with holding_warnings():  # the whole file is judged below
            return _network_slab(slabs, region, encoder, (bpp / 8 - overhead / points) * math.prod(shape_of(region)))

    for slabs, shape in zip(coders, shapes, strict=True):
        dataset.add(slabs.variable, "network", shape, code, slabs.plane)
    written = dataset.finish()
    if bpp is not None:
        warn_if_bpp_is_missed(bpp, 8 * written.size / points)
    return written
