"""A whole NetCDF file -> an archive, a slab at a time."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np

from mscn_fast.bounded.arrays import ends_of, warn_if_bound_exceeds, write_array
from mscn_fast.bounded.layout import Region, squeezed
from mscn_fast.bounded.limits import ABSOLUTE, EXACT, OF_RANGE, RELATIVE, Limit
from mscn_fast.bounded.threads import in_parallel
from mscn_fast.codec.decoder.network_slabs import NetworkSlabs
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.encoder.rate_control import missed_bpp
from mscn_fast.codec.formats.archive import (
    END_BYTES,
    SLAB_BYTES,
    ArchiveWriter,
    Entry,
    Index,
    Method,
    pack_other_values,
    packed_index,
)
from mscn_fast.codec.formats.priors import ModelPrior
from mscn_fast.core.limits import MOST_POINTS
from mscn_fast.core.progress import listening, tracked
from mscn_fast.core.wire import sized
from mscn_fast.errors import ConfigError, InputError, holding_warnings, warn
from mscn_fast.netcdf.bounds import recorded_for, warn_of_earlier_loss
from mscn_fast.netcdf.conventions import Numbers, is_numeric
from mscn_fast.netcdf.roles import plane_of
from mscn_fast.netcdf.schema import Schema, Source, Variable, shape_of, slab_regions, slab_shape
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
    errors: list[tuple[str, str]]  # each one's name, and the largest error that it reached, or nothing if it is exact


def _check_chunks(schema: Schema, chunks: Mapping[str, int]) -> None:
    known = dict.fromkeys(dimension.name for group in schema.groups for dimension in group.dimensions)
    if wrong := [name for name in chunks if name not in known]:
        raise InputError(
            f"chunks names the dimension {wrong[0]!r}, which is not there; choose from: {', '.join(known)}"
        )


class _Dataset:
    def __init__(self, source: Source, chosen: list[Variable], options: EncodeOptions, file: IO[bytes]) -> None:
        self._chunks, self._effort = options.chunks or {}, int(options.effort)
        _check_chunks(source.schema, self._chunks)
        self.source, self.chosen, self.writer = source, chosen, ArchiveWriter(file)
        self.entries, self.model = list[Entry](), b""
        self._places = {each.path: place for place, each in enumerate(source.schema.variables)}
        self._done, self._total = 0, max(1, sum(variable.size for variable in source.schema.variables))

    def place(self, variable: Variable) -> int:
        return self._places[variable.path]

    def slab_for(self, variable: Variable, whole_axes: tuple[int, ...] = (), most: int = 0) -> tuple[int, ...]:
        """Where the caller has named any of its dimensions, the others stay whole. A coordinate is never cut so."""
        if not self._chunks.keys() & set(variable.dimensions) or variable.dimensions == [variable.name]:
            return slab_shape(variable.shape, whole_axes, most)
        wanted = zip((self._chunks.get(name, -1) for name in variable.dimensions), variable.shape, strict=True)
        slab = tuple(max(1, length if own < 0 else min(int(own), length)) for own, length in wanted)
        if math.prod(slab) > MOST_POINTS:
            raise ConfigError(
                f"a chunk of {variable.label} would have over {MOST_POINTS:,} values; name more dimensions"
            )
        return slab

    def add(
        self, variable: Variable, method: Method, slab: tuple[int, ...], code: Callable[[Region], Slab], **fields: Any
    ) -> None:
        """A network has threads of its own. The `fields` are the entry's."""

        def quietly(region: Region) -> Slab:
            with listening(None):
                return code(region)

        sizes, reached, regions = [], 0.0, slab_regions(variable.shape, slab)
        span = self._done / self._total, (self._done + variable.size) / self._total
        with contextlib.closing(in_parallel(quietly, regions, int(method == "network"))) as slabs:
            for coded in tracked(slabs, lambda _: 1, len(regions), span):
                sizes.append(self.writer.add(coded.data))
                reached = max(reached, coded.max_error)
        self._done += variable.size
        self.entries.append(Entry(self.place(variable), method, slab, sizes, reached, **fields))
        warn_of_earlier_loss(variable.label, variable.text("units"), recorded_for(variable), self.entries[-1].tolerance)

    def _span(self, variable: Variable) -> float:
        """That of its values, in its units. It takes a pass of its own."""
        numbers, ends = Numbers(variable), list[float]()
        for region in slab_regions(variable.shape, slab_shape(variable.shape)):
            stored = self.source.stored(variable, region).view(numbers.dtype)
            ends += ends_of(stored, numbers.is_marked(stored))
        return min((max(ends, default=0) - min(ends, default=0)) * abs(numbers.scale), sys.float_info.max)

    def add_bounded(self, variable: Variable, limit: Limit, tables: ModelPrior) -> None:
        numbers, ends, is_relative = Numbers(variable), list[float](), limit.kind == RELATIVE
        bound = limit.value * self._span(variable) if limit.kind == OF_RANGE else limit.value
        prior = None if is_relative else tables.prior and tables.prior.for_packed(numbers.scale, numbers.offset)

        def code(region: Region) -> Slab:
            stored = self.source.stored(variable, region).view(numbers.dtype)
            is_marked = numbers.is_marked(stored)
            ends.extend(own := ends_of(stored, is_marked) if bound else [])
            largest = max(map(abs, own), default=0)
            allowed, relative = (
                (bound, numbers.relative(largest)) if is_relative else (numbers.stored_bound(largest, bound), None)
            )
            coded = write_array(
                stored, allowed, prior, is_marked, numbers.markers, numbers.zero, self._effort, relative
            )
            if coded.uses_prior:
                self.model = tables.identity
            return Slab(
                bytes([coded.uses_prior]) + coded.data, coded.max_error * (1 if is_relative else abs(numbers.scale))
            )

        # A model's grids stay whole.
        axes = len(squeezed(prior.shape)) if prior is not None and prior.suits(variable.shape) else 0
        whole_axes = [axis for axis, length in enumerate(variable.shape) if length > 1][-axes:] if axes else []
        fields = {"kind": limit.kind, "asked": limit.value, "bound": bound} if bound else {}
        self.add(variable, "bounded" if bound else "exact", self.slab_for(variable, tuple(whole_axes)), code, **fields)
        if limit.kind == ABSOLUTE:
            span = max(ends, default=0) - min(ends, default=0)
            warn_if_bound_exceeds(span * abs(numbers.scale), bound, variable.label)

    def add_the_rest(self) -> None:
        def code(region: Region) -> Slab:
            return Slab(pack_other_values(variable, self.source.stored(variable, region)))

        chosen = {each.path for each in self.chosen}
        for variable in (each for each in self.source.schema.variables if each.path not in chosen):
            if is_numeric(variable):
                self.add_bounded(variable, EXACT, ModelPrior())
            else:
                most = _RAGGED_VALUES if variable.is_ragged else _NETWORK_VALUES // variable.dtype.itemsize + 1
                self.add(variable, "exact", slab_shape(variable.shape, most=most), code)

    def index(self, *coming: Entry) -> Index:
        return Index(self.source.schema, [*self.entries, *coming], list(map(self.place, self.chosen)), self.model)

    def finish(self, may_repeat: bool = True) -> Written:
        self.writer.finish(self.index(), may_repeat)
        entries = {entry.variable: entry for entry in self.entries}
        errors = [(each.label, entries[self.place(each)].reached(each.text("units"))) for each in self.chosen]
        return Written(self.writer.length, sum(variable.size for variable in self.chosen), errors)


def write_bounded(
    source: Source, chosen: list[tuple[Variable, Limit]], tables: ModelPrior, options: EncodeOptions, file: IO[bytes]
) -> Written:
    if not chosen and options.limits and options.limits.plain and options.limits.plain.value:
        warn("every variable seems to be a coordinate or ancillary, so all are kept exactly; name one as the variable")
    dataset = _Dataset(source, [variable for variable, _ in chosen], options, file)
    dataset.add_the_rest()
    for variable, limit in chosen:
        dataset.add_bounded(variable, limit, tables)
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
        options = replace(options, bpp=8 * max(1e-3, budget - len(head) - SLAB_BYTES) / stored.size)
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
    dataset, bpp = _Dataset(source, chosen, encoder.options, file), encoder.options.bpp
    coders = [
        NetworkSlabs(source, variable, plane_of(source.schema, variable), encoder.model.decoder) for variable in chosen
    ]
    shapes = [dataset.slab_for(each.variable, each.plane.axes, _NETWORK_VALUES) for each in coders]
    for each, shape in zip(coders, shapes, strict=True):
        if any(shape[axis] < each.variable.shape[axis] for axis in each.plane.axes):
            raise ConfigError(f"the network takes whole maps, so chunks may not cut those of {each.variable.label}")
    dataset.add_the_rest()
    dataset.model, points = encoder.model.identity, sum(variable.size for variable in chosen)
    overhead = dataset.writer.length + len(packed_index(dataset.index(*_placeholders(dataset, shapes)))) + END_BYTES

    def code(region: Region) -> Slab:
        if bpp is None:
            return _network_slab(slabs, region, encoder, None)
        with holding_warnings():  # the whole file is judged below
            return _network_slab(slabs, region, encoder, (bpp / 8 - overhead / points) * math.prod(shape_of(region)))

    for slabs, shape in zip(coders, shapes, strict=True):
        dataset.add(
            slabs.variable,
            "network",
            shape,
            code,
            axes=slabs.plane.axes,
            coordinates=tuple(map(dataset.place, slabs.plane.coordinates)),
        )
    written = dataset.finish(may_repeat=bpp is None)
    if bpp is not None and (missed := missed_bpp(bpp, 8 * written.size / points)):
        warn(missed)
    return written
