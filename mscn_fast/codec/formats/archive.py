"""The `.mscn` file of a whole NetCDF file: slabs of its variables, and then their index. Needs no torch."""

import itertools
import math
import zlib
from typing import IO, Annotated, Literal

import msgspec
import numpy as np

from mscn_fast.bounded.layout import Array
from mscn_fast.codec.formats.container import archive_start
from mscn_fast.codec.formats.opening import Content
from mscn_fast.core.limits import MOST_POINTS, MOST_SIDE_BYTES
from mscn_fast.core.wire import Reader, inflated, sized
from mscn_fast.errors import FormatError, InputError, reraised
from mscn_fast.netcdf.conventions import is_numeric
from mscn_fast.netcdf.schema import STRING, Length, Part, Schema, Variable, dtype_of, slab_counts

Method = Literal["exact", "bounded", "network"]
_START_BYTES, _PART_BYTES = len(archive_start(2)), 1 << 22


class Entry(Part, frozen=True):
    """A variable's slabs. They lie in the file in the order of the entries."""

    variable: Length  # its place in the schema
    method: Method
    slab: tuple[Annotated[int, msgspec.Meta(ge=1)], ...]
    sizes: list[Length]
    max_error: float = 0.0  # as reached, in the variable's units
    axes: tuple[Length, ...] = ()  # for the network: those of the map
    coordinates: tuple[Length, ...] = ()  # and the places of its latitude and longitude, unless it goes by index


class Index(Part, frozen=True):
    schema: Schema
    entries: list[Entry]
    chosen: list[Length]  # the variables that were picked for coding with loss
    model: bytes  # its identity; empty if the file needs none


def packed_index(index: Index) -> bytes:
    """With its length."""
    plain = msgspec.msgpack.encode(index)
    if len(plain) > MOST_SIDE_BYTES:
        raise InputError(f"the attributes are over the limit of {MOST_SIDE_BYTES:,} bytes")
    packed = zlib.compress(plain, 9, wbits=-15)
    return packed + len(packed).to_bytes(4, "little")


class ArchiveWriter:
    """Never seeks, so the file may be a pipe."""

    def __init__(self, file: IO[bytes], schema: Schema) -> None:
        self._file, self._checksum, self.length = file, 0, 0
        self.add(archive_start(3 if any(variable.is_from_memory for variable in schema.variables) else 2))

    def add(self, data: bytes) -> int:
        self._file.write(data)
        self._checksum, self.length = zlib.crc32(data, self._checksum), self.length + len(data)
        return len(data)

    def finish(self, index: Index) -> None:
        self.add(packed_index(index))
        self.add(self._checksum.to_bytes(4, "little"))


def _check(index: Index) -> None:
    variables = index.schema.variables
    if sorted(entry.variable for entry in index.entries) != list(range(len(variables))) or not index.schema.groups:
        raise ValueError("its entries are not those of its variables")
    for entry in index.entries:
        variable = variables[entry.variable]
        is_whole = len(entry.sizes) == math.prod(slab_counts(variable.shape, entry.slab))
        if not is_whole or math.prod(entry.slab) > MOST_POINTS or len(variable.shape) != len(variable.dimensions):
            raise ValueError(f"the slabs of {variable.label} do not fit its shape")
        is_map = len(set(entry.axes) & set(range(len(variable.shape)))) == len(entry.axes) in (1, 2)
        lines = [variables[place].shape for place in entry.coordinates if is_numeric(variables[place])]
        if entry.method == "network" and not (is_map and lines in ([], [(variable.shape[x],) for x in entry.axes])):
            raise ValueError(f"the map of {variable.label} does not fit its shape")
        is_chosen = entry.method != "exact" or entry.variable in index.chosen
        if not is_numeric(variable) and is_chosen:
            raise ValueError(f"{variable.label} holds no numbers")
    for attributes in [group.attributes for group in index.schema.groups] + [each.attributes for each in variables]:
        for attribute in attributes:
            attribute.value  # noqa: B018
    if any(place >= len(variables) for place in index.chosen):
        raise ValueError("it names a variable that it does not have")


class Archive:
    """A file whose checksum and index are sound. Only the slabs that are asked for are held in memory."""

    def __init__(self, data: Content) -> None:
        self._data, self.version, checksum = data, data[:_START_BYTES][3], 0
        for start in range(0, len(data) - 4, _PART_BYTES):
            checksum = zlib.crc32(data[start : min(start + _PART_BYTES, len(data) - 4)], checksum)
        if len(data) < _START_BYTES + 8 or checksum != int.from_bytes(data[-4:], "little"):
            raise FormatError("the file is damaged or cut short: its checksum does not match")
        end = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
        faults = ValueError, TypeError, IndexError, OverflowError, RecursionError, msgspec.MsgspecError
        with reraised(FormatError, "the file's index is damaged", *faults):
            self.index = msgspec.msgpack.decode(inflated(data[max(0, end) : -8], MOST_SIDE_BYTES), type=Index)
            _check(self.index)
        self.schema, self._starts, start = self.index.schema, {}, _START_BYTES
        for entry in self.index.entries:
            self._starts[entry.variable] = list(itertools.accumulate(entry.sizes, initial=start))
            start += sum(entry.sizes)
        if start != end:
            raise FormatError("the file's index is damaged: the slabs do not fill the file")
        self.entries = {self.schema.variables[entry.variable].path: entry for entry in self.index.entries}
        self.chosen = [self.schema.variables[place] for place in self.index.chosen]

    def slab(self, entry: Entry, number: int) -> memoryview:
        return memoryview(self._data[slice(*self._starts[entry.variable][number : number + 2])])


def pack_other_values(variable: Variable, values: Array) -> bytes:
    """Characters, compounds, strings and ragged arrays."""
    if not variable.is_ragged:
        return zlib.compress(values.tobytes(), wbits=-15)
    is_text = variable.layout == STRING
    each = (x.encode() if is_text else np.asarray(x, dtype_of(variable.layout)).tobytes() for x in values.flat)
    return zlib.compress(b"".join(map(sized, each)), wbits=-15)


def unpack_other_values(variable: Variable, data: memoryview, shape: tuple[int, ...]) -> Array:
    plain = inflated(data, MOST_SIDE_BYTES)
    with reraised(FormatError, f"the values of {variable.label} are damaged", ValueError, TypeError):
        if not variable.is_ragged:
            return np.frombuffer(plain, variable.dtype).reshape(shape)
        reader = Reader(plain)
        contents = [reader.sized() for _ in range(math.prod(shape))]
        is_text = variable.layout == STRING
        each = (x.decode() if is_text else np.frombuffer(x, dtype_of(variable.layout)) for x in contents)
        return np.fromiter(each, object, len(contents)).reshape(shape)
