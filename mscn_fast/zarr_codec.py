"""The Zarr v3 codec `mscn`. Zarr finds it through an entry point, so readers import nothing. Needs no torch."""

import asyncio
import copy
import inspect
import math
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayArrayCodec, ArrayBytesCodec
from zarr.codecs import TransposeCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from mscn_fast.bounded.arrays import ends_of, warn_if_bound_exceeds
from mscn_fast.bounded.chunks import bound_for_range, read_chunk, write_on_lattice, write_once
from mscn_fast.bounded.layout import squeezed
from mscn_fast.bounded.limits import ABSOLUTE, KINDS, OF_RANGE, RELATIVE, Given, Limit, Limits, Tolerance
from mscn_fast.bounded.scans import USUAL_EFFORT
from mscn_fast.codec.formats import priors
from mscn_fast.codec.formats.priors import prior_for, prior_of
from mscn_fast.core.files import StrPath
from mscn_fast.core.wire import Reader, sized
from mscn_fast.errors import ConfigError, FormatError, warn
from mscn_fast.netcdf.bounds import as_attributes, limits_by_variable, recorded, warn_of_earlier_loss
from mscn_fast.netcdf.conventions import Numbers
from mscn_fast.netcdf.from_xarray import schema_of
from mscn_fast.netcdf.schema import Variable, slab_regions, slab_shape

NAME = "mscn"
_VALUES_AT_ONCE = 1 << 24
_CHECKED = b"\3"  # a chunk of format version 2 begins with 0 or 4


def _follows_a_filter() -> bool:
    """Zarr does not tell a codec of the others, so this looks into the calls that are putting the array together."""
    frame, lists = inspect.currentframe(), []
    while frame := frame.f_back if frame else None:
        if frame.f_globals.get("__name__", "").startswith("zarr.") and "self" in frame.f_locals:
            lists += [frame.f_locals.get("codecs_parsed_partial"), getattr(frame.f_locals["self"], "codecs", None)]
    codecs = [codec for own in lists if isinstance(own, tuple) for codec in own]
    return any(isinstance(codec, ArrayArrayCodec) and not isinstance(codec, TransposeCodec) for codec in codecs)


@dataclass(frozen=True)
class MscnCodec(ArrayBytesCodec):
    """A serializer that keeps every value within a bound.

    Give one of the three bounds.

    Args:
        max_error: In the units of the stored values. 0 is lossless.
        model: A model file whose tables make the chunks smaller.
        keep: Values that mark gaps, such as -999: they stay exact, and no other value becomes one. So do each
            chunk's ends and plateaus. `encoding_for` fills this in for an xarray Dataset.
        rewritable: Whether the bound holds however often a part of a chunk is written, as appending does. Turn it
            off for smaller chunks if each is written only once, and whole.
        max_relative_error: As a share of each value.
        max_range_error: As a share of each chunk's own range. `encoding_for` takes the whole variable's.
        effort: From 0 to 4: more time for fewer bytes.
        embed: Whether the store holds the model's tables. Otherwise readers need the model at the same path.
        tables: Those tables, as a store holds them.

    Raises:
        ConfigError: There is not exactly one bound, or it is negative or not finite.
        ModelError: The model is missing or damaged.
    """

    is_fixed_size = False
    limit: Limit
    model: str | None
    keep: tuple[float, ...]
    rewritable: bool
    effort: int
    tables: str = field(repr=False)
    _is_filtered: bool = field(default=False, init=False, repr=False)

    def __init__(
        self,
        max_error: float | None = None,
        model: StrPath | None = None,
        keep: Iterable[float] = (),
        rewritable: bool = True,
        *,
        max_relative_error: float | None = None,
        max_range_error: float | None = None,
        effort: int = USUAL_EFFORT,
        embed: bool = True,
        tables: str = "",
    ) -> None:
        limits = Limits.of(max_error, max_relative_error, max_range_error)
        if limits is None or limits.plain is None or limits.named:
            raise ConfigError(f"give a number for one of {', '.join(KINDS)}; encoding_for takes one for each variable")
        if not (model is None or isinstance(model, str | os.PathLike)):
            raise ConfigError("the model must be a file, because the store records its path; use model.save first")
        if effort not in range(5):
            raise ConfigError("effort must be a whole number from 0 to 4")
        object.__setattr__(self, "limit", limits.plain)
        object.__setattr__(self, "model", None if model is None else os.fspath(model))
        object.__setattr__(self, "keep", tuple(float(value) for value in keep if math.isfinite(value)))
        object.__setattr__(self, "rewritable", bool(rewritable))
        object.__setattr__(self, "effort", int(effort))
        object.__setattr__(self, "tables", tables or (priors.as_text(model) if embed and model is not None else ""))

    @property
    def max_error(self) -> float | None:
        return self.limit.value if self.limit.kind == ABSOLUTE else None

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**({"embed": False} | data["configuration"]))

    def to_dict(self) -> dict[str, Any]:
        given = {"model": self.model, "keep": list(self.keep), "rewritable": self.rewritable, "tables": self.tables}
        changed: dict[str, Any] = {key: value for key, value in given.items() if value not in (None, [], True, "")}
        changed |= {} if self.effort == USUAL_EFFORT else {"effort": self.effort}
        return {"name": NAME, "configuration": {self.limit.kind: self.limit.value, **changed}}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> Self:
        if not (self.limit.value and _follows_a_filter()):
            return self
        object.__setattr__(own := copy.copy(self), "_is_filtered", True)
        return own

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        if (native := dtype.to_native_dtype()).kind not in "biuf":
            raise ConfigError(f"the mscn codec takes floats, integers and booleans, not {native}")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("a chunk's size depends on its values")

    def _model(self) -> Any:
        return priors.from_text(self.tables) if self.tables else self.model

    def _settings(self, spec: ArraySpec) -> bytes:
        """A checksum of all that decides what a chunk's bytes mean."""
        dtype, shape = spec.dtype.to_native_dtype().name, ",".join(map(str, spec.shape))
        text = f"{self.limit.kind} {dtype} {shape} ".encode() + struct.pack("<d", self.limit.value)
        return zlib.crc32(text).to_bytes(4, "little")

    def _encode_sync(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        tables, values = prior_of(self._model()), chunk_array.as_numpy_array()
        values = values.astype(values.dtype.newbyteorder("="), copy=False).reshape(chunk_spec.shape)
        if self._is_filtered:
            warn("a filter before the mscn codec could magnify its errors, so the values are stored exactly")
        if tables.prior is not None and not tables.prior.suits(values.shape):
            grid = list(squeezed(tables.prior.shape))
            warn(f"the model is not used, because a chunk is no stack of its grids {grid}")
        write, fill = write_on_lattice if self.rewritable else write_once, chunk_spec.fill_value
        (kind, bound), own_bound = self.limit._replace(value=0.0) if self._is_filtered else self.limit, b""
        if kind == OF_RANGE:
            bound = bound_for_range(values, bound, [*self.keep, fill], self.rewritable)
            own_bound = struct.pack("<d", bound)
        coded = write(values, bound, tables.prior, self.keep, fill, self.effort, kind == RELATIVE)
        head = _CHECKED + self._settings(chunk_spec) + own_bound
        body = head + sized(tables.identity if coded.uses_prior else b"") + coded.data
        return chunk_spec.prototype.buffer.from_bytes(body + zlib.crc32(body).to_bytes(4, "little"))

    def _decode_sync(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        data, dtype = chunk_bytes.to_bytes(), chunk_spec.dtype.to_native_dtype().newbyteorder("=")
        if len(data) < 6 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
            raise FormatError("a chunk is damaged or cut short: its checksum does not match")
        reader, (kind, bound) = Reader(data[:-4]), self.limit
        if data[:1] == _CHECKED and reader.take(5)[1:] != self._settings(chunk_spec):
            raise FormatError(
                "a chunk was written with other settings than the store now has: its bound, type or shape"
            )
        if kind == OF_RANGE and not 0 <= (bound := struct.unpack("<d", reader.take(8))[0]) < math.inf:
            raise FormatError("a chunk's own bound is impossible")
        prior = prior_for(reader.sized(), self._model())
        values = read_chunk(reader.take(reader.left), chunk_spec.shape, dtype, bound, prior, kind == RELATIVE)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(values)

    async def _encode_single(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        return await asyncio.to_thread(self._encode_sync, chunk_array, chunk_spec)

    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        return await asyncio.to_thread(self._decode_sync, chunk_bytes, chunk_spec)


def _for_variable(dataset: Any, own: Variable, limit: Limit, options: dict[str, Any]) -> tuple[MscnCodec, Tolerance]:
    numbers, variable, (kind, bound) = Numbers(own), dataset.variables[own.name], limit
    # Unless the Dataset was opened with mask_and_scale=False, there is neither packing nor a marker but NaN.
    marks = [float(np.asarray(mark).view(variable.dtype)) for mark in numbers.masked]
    is_reread = numbers.dtype != variable.dtype  # as unsigned, so that near numbers may mean far ones
    if kind == RELATIVE and not (is_reread or numbers.is_packed):
        return MscnCodec(None, keep=marks, max_relative_error=bound, **options), Tolerance(relative=bound)
    is_lazy, ends = variable.chunks is not None and kind != OF_RANGE, list[float]()
    for region in () if is_lazy else slab_regions(variable.shape, slab_shape(variable.shape, most=_VALUES_AT_ONCE)):
        stored = variable[region].values.view(numbers.dtype)
        ends += ends_of(stored, numbers.is_missing(stored))
    span = (max(ends, default=0) - min(ends, default=0)) * abs(numbers.scale)
    bound = 0.0 if kind == RELATIVE or is_reread else bound * span if kind == OF_RANGE else bound
    warn_if_bound_exceeds(span, bound, own.name)
    largest = float((np.finfo if numbers.dtype.kind == "f" else np.iinfo)(numbers.dtype).max)
    stored_bound = numbers.stored_bound(largest if is_lazy else max(map(abs, ends), default=0), bound)
    return MscnCodec(stored_bound, keep=marks, **options), Tolerance(bound)


def _earlier(variable: Any) -> Tolerance:
    """By its attributes, or else by the codec of the store that it was opened from."""
    codec = variable.encoding.get("serializer")
    if any(told := recorded(variable.attrs)) or not isinstance(codec, MscnCodec):
        return told
    kind, bound = codec.limit
    scale = abs(float(variable.encoding.get("scale_factor", 1)))
    return Tolerance(bound * scale * (kind == ABSOLUTE), bound * (kind == RELATIVE))


def _planned(
    dataset: Any, bounds: Sequence[Given], options: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any], Tolerance]]:
    """Each variable's name, its encoding, and how far it will then be from the first original."""
    if (limits := Limits.of(*bounds)) is None:
        raise ConfigError(f"give one of {', '.join(KINDS)}")
    for own, limit in limits_by_variable(schema_of(dataset), limits):
        variable, (codec, added) = dataset.variables[own.name], _for_variable(dataset, own, limit, options)
        warn_of_earlier_loss(own.name, own.text("units"), _earlier(variable), added)
        layout = {key: variable.encoding[key] for key in ("chunks", "shards") if variable.encoding.get(key)}
        yield own.name, layout | {"serializer": codec, "compressors": None}, _earlier(variable).then(added)


def encoding_for(
    dataset: Any,
    max_error: Given = None,
    *,
    max_relative_error: Given = None,
    max_range_error: Given = None,
    **options: Any,
) -> dict[str, dict[str, Any]]:
    """The `encoding` for an xarray Dataset's `to_zarr`, with which gaps stay gaps and bounds are in the data's units.

    Args:
        dataset: Variables that xarray has unpacked are stored as floats, with NaN for their gaps.
        max_error, max_relative_error, max_range_error: As for `encode`. A range takes a pass over the values.
        options: `model`, `rewritable`, `effort` and `embed`, as for `MscnCodec`.

    Raises:
        InputError: A name is not that of a variable with numbers.
        ConfigError: A bound is negative or not finite.
    """
    return {name: own for name, own, _ in _planned(dataset, (max_error, max_relative_error, max_range_error), options)}


def with_bounds(
    dataset: Any,
    max_error: Given = None,
    *,
    max_relative_error: Given = None,
    max_range_error: Given = None,
    **options: Any,
) -> Any:
    """A copy of the Dataset for `to_zarr`, with the encoding of `encoding_for` and attributes for the bounds."""
    result = dataset.copy()
    for name, encoding, tolerance in _planned(dataset, (max_error, max_relative_error, max_range_error), options):
        result.variables[name].encoding = encoding
        result.variables[name].attrs |= as_attributes(tolerance)
    return result
